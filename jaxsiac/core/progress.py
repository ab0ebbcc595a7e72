"""Progress bars."""

import sys
from typing import Any

_PATIENCE = 2.0


def progress_bar(show: bool | None, total: float, label: str, counts: bool = True, initial: float = 0) -> Any:
    """A bar that shows always (True), never (False), or after a wait and only to a person (None)."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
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
