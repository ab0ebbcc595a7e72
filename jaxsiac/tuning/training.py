"""From the arguments of `tune` to the windows that are trained on, and those that are only scored."""

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..analysis.references.runs import AbstractRuns, ListedRuns
from ..analysis.references.stored import StoredRuns
from ..scheme import Scheme
from ..support.annotations import Options
from ..support.arguments import whole_number
from .objective import GROUP, Members
from .windows import Window, Windows


class Training(NamedTuple):
    """The windows that are trained on, how many a trial takes and in what order, and those that choose the best."""

    windows: Windows
    batch_size: int | None
    seed: int
    validation: tuple[Windows, Sequence[Window]] | None


def is_path(value: object) -> bool:
    """Whether an argument names a data set."""
    return isinstance(value, str | os.PathLike)


def set_up(
    scheme: Scheme,
    data: tuple[Any, Any, Mapping[str, Any] | None],
    validation: Any,
    batch_size: int | None,
    window: int | None,
    seed: int,
    field: str | int,
    ts: Any,
    t0: float,
    stepping: Options,
) -> Training:
    """`data` is (u0, reference, run_parameters), and `stepping` holds the other arguments of `control_of`."""

    def runs_of(u0: Any, reference: Any = None, run_parameters: Mapping[str, Any] | None = None) -> AbstractRuns:
        if not (is_path(u0) or is_path(reference)):
            if reference is None:
                raise TypeError("tune needs a reference, or the path of a data set.")
            return ListedRuns(scheme, u0, reference, run_parameters, ts, t0, window is not None)
        if (u0 is not None and reference is not None) or run_parameters:
            raise ValueError("A data set holds its runs' initial states and parameters. Give its path alone.")
        return StoredRuns(scheme, reference if u0 is None else u0, ts)

    def windows_of(runs: AbstractRuns, chosen: range | None = None) -> Windows:
        return Windows(scheme, runs, range(runs.count) if chosen is None else chosen, window, field, stepping)

    runs = runs_of(*data)
    held_out = _held_out(validation, runs.count)
    windows = windows_of(runs, range(runs.count - held_out))
    if batch_size is not None and whole_number("batch_size", batch_size) > windows.count:
        raise ValueError(f"batch_size is {batch_size}, but there are only {windows.count} to train on. Lower it.")
    if held_out:
        others = windows_of(runs, range(runs.count - held_out, runs.count))
    elif is_path(validation) or (isinstance(validation, tuple | list) and len(validation) in (2, 3)):
        others = windows_of(runs_of(validation) if is_path(validation) else runs_of(*validation))
        if lacking := set(runs.values) - set(others.runs.values):
            raise ValueError(f"The validation runs lack their own {lacking.pop()}. Give (u0, reference, parameters).")
        first_members(others)
    elif validation is not None:
        raise TypeError("validation must be (u0, reference), the path of a data set, or how many runs to hold out.")
    else:
        # Without validation runs, a fixed choice of the training's own windows chooses the best point.
        own = (windows, windows.minibatch(0, min(GROUP, windows.count), seed + 1))
        return Training(windows, batch_size, seed, None if batch_size is None else own)
    return Training(windows, batch_size, seed, (others, others.tiling()))


def _held_out(validation: Any, count: int) -> int:
    """How many of the last runs a number or a share holds out."""
    if not isinstance(validation, numbers.Real):
        return 0
    is_share = 0 < float(validation) < 1
    held_out = int(np.ceil(float(validation) * count)) if is_share else whole_number("validation", validation)
    if held_out >= count:
        raise ValueError(f"validation holds out {held_out} of {count} runs, which leaves none to train on. Lower it.")
    return held_out


def first_members(windows: Windows) -> Members:
    """The first group. If none of it loads, the fault is in the arguments and not in a run."""
    group = next(windows.groups(windows.tiling()))
    if group.members is None:
        raise ValueError(group.faults[0])
    return group.members
