"""Progress bars, and word of a compilation."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_PATIENCE = 2.0
# A compiled loop cannot hold a bar, so its callbacks find the open one here.
_OPEN: list[Any] = []
_LOCK = threading.Lock()


def is_watched() -> bool:
    """Whether a person sees the output, in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Audience(NamedTuple):
    """Whether the call under way may announce its compilations, and what it has said."""

    listening: bool
    told: set[str]


_AUDIENCE: contextvars.ContextVar[_Audience | None] = contextvars.ContextVar("audience", default=None)
# JAX may differentiate a run after the call that traced it has returned. That call's `progress=False` still holds.
_SILENCED = contextvars.ContextVar("silenced", default=False)


@contextlib.contextmanager
def announcing(show: bool | None) -> Iterator[None]:
    """Make `announce` speak always (True), never (False), or only to a person (None). The outermost call decides."""
    if _AUDIENCE.get() is not None:
        yield
        return
    _SILENCED.set(show is False)
    token = _AUDIENCE.set(_Audience(is_watched() if show is None else show, set()))
    try:
        yield
    finally:
        _AUDIENCE.reset(token)


def announce(text: str) -> None:
    """Say, once a call, why nothing seems to happen."""
    audience = _AUDIENCE.get() or _Audience(is_watched() and not _SILENCED.get(), set())
    if audience.listening and text not in audience.told and sys.stderr is not None:
        from tqdm import tqdm

        audience.told.add(text)
        tqdm.write(text, file=sys.stderr)
        sys.stderr.flush()


def show_phase(phase: str, done: Any) -> None:
    """Move the bar of a compiled loop to this many hundredths. Another phase, or a step back, starts a new one."""
    done = int(np.max(done))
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
