"""Progress bars."""

import sys
import threading
from typing import Any

_PATIENCE = 2.0
# A compiled loop cannot hold a bar, so its callbacks find the open one here.
_OPEN: list[Any] = []
_LOCK = threading.Lock()


def is_watched() -> bool:
    """Whether a person sees the output, in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def show_phase(phase: str, done: Any) -> None:
    """Move the bar of a compiled loop to this many hundredths. Another phase, or a step back, starts a new one."""
    done = int(done)
    with _LOCK:
        if _OPEN and (_OPEN[0].desc != phase or done < _OPEN[0].n):
            _OPEN.pop().close()
        if not _OPEN:
            _OPEN.append(progress_bar(True, 100, phase, counts=False))
            _OPEN[0].leave = False
        _OPEN[0].update(done - _OPEN[0].n)
        if done >= 100:
            _OPEN.pop().close()


def progress_bar(show: bool | None, total: float, label: str, counts: bool = True, initial: float = 0) -> Any:
    """A bar that shows always (True), never (False), or after a wait and only to a person (None)."""
    from tqdm import tqdm

    watched = is_watched()
    count = "{n_fmt}/{total_fmt} " if counts else ""
    return tqdm(
        total=total,
        initial=initial,
        desc=label,
        disable=not (watched if show is None else show),
        delay=0 if show else _PATIENCE,
        mininterval=0.2 if watched else 2.0,
        bar_format="{desc} {percentage:3.0f}%|{bar:20}| " + count + "[{elapsed}<{remaining}{postfix}]",
    )
