"""References given by values on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ...mesh.mesh import AXES, axes_of, covers
from ...solver.solution import Solution
from ...support.annotations import Function, Vector
from ...support.arrays import as_fields
from ...support.numbers import time_index


class Reference:
    """A reference solution given by values on a grid, which are interpolated linearly.

    Use it to give arrays from another code to `tune` or `Target`; for a file, use `read_reference`. Beyond the grid the
    last value holds for half a spacing, as suits cell centres.

    Args:
        ts: the times.
        x: one increasing array in 1D, else a list with one array for each axis.
        us: the conserved fields, of shape (times, fields, *grid). A scalar law may leave out the axis of fields.

    Raises:
        ValueError: if the shapes differ, the positions do not increase, or a value is not finite.
    """

    ts: Vector
    x: tuple[Vector, ...]
    us: Float[np.ndarray, "times fields *grid"]

    def __init__(self, ts: ArrayLike | Sequence[float], x: Any, us: Any) -> None:
        self.ts = np.atleast_1d(np.asarray(ts, float))
        self.x = tuple(axes_of(x))
        for name, axis in zip(AXES, self.x, strict=False):
            if axis.ndim != 1 or len(axis) < 2 or not np.all(np.diff(axis) > 0):
                raise ValueError(f"A reference's {name} must be one increasing array of two or more positions.")
        grid = tuple(map(len, self.x))
        given = np.asarray(us, float)
        self.us = given[:, None] if given.ndim == 1 + len(grid) else given
        if self.us.shape[:1] + self.us.shape[2:] != (len(self.ts), *grid):
            needed = ", ".join(map(str, (len(self.ts), "fields", *grid)))
            raise ValueError(f"A reference's us has shape {given.shape}, but its ts and x need ({needed}).")
        if not np.isfinite(self.us).all():
            index = tuple(np.argwhere(~np.isfinite(self.us))[0].tolist())
            raise ValueError(f"A reference must be finite, but us{list(index)} is {self.us[index]}. Fill the gap.")

    def __call__(self, t: float, *x: ArrayLike) -> Float[np.ndarray, "fields *points"]:
        """The values at one of the times `ts`."""
        from scipy.interpolate import RegularGridInterpolator

        if len(x) != len(self.x):
            raise ValueError(f"The reference is {len(self.x)}D, but the points are {len(x)}D.")
        inside = []
        for name, axis, points in zip(AXES, self.x, np.broadcast_arrays(*x), strict=False):
            if not covers(axis, points.min(), points.max()):
                raise ValueError(
                    f"The reference covers {name} from {axis[0]:g} to {axis[-1]:g}, but is needed from "
                    f"{points.min():g} to {points.max():g}. Extend it, or shrink the mesh."
                )
            inside.append(np.clip(points, axis[0], axis[-1]).astype(float))
        values = np.moveaxis(self.us[time_index(self.ts, t)], 0, -1)
        joined = RegularGridInterpolator(self.x, values)(np.stack(inside, -1).reshape(-1, len(x)))
        return joined.T.reshape(-1, *inside[0].shape)

    def __repr__(self) -> str:
        grid = " × ".join(str(len(axis)) for axis in self.x)
        return f"Reference of {self.us.shape[1]} field(s) on {grid} points, at {len(self.ts)} time(s)"


# A grid, a finer run, or a function f(t, *x).
AnyReference = Reference | Solution | Function


def sample(reference: AnyReference, t: float, x: Sequence[np.ndarray]) -> Float[np.ndarray, "fields *points"]:
    """Any kind of reference at one time and at these points."""
    if isinstance(reference, Solution):
        return np.asarray(reference.space.evaluate(reference.us[reference.row(t)], *x))
    if not callable(reference):
        raise TypeError(
            "A reference must be a Reference, a Solution or a function f(t, *x); got "
            f"{type(reference).__name__}. Wrap arrays as Reference(ts, x, us)."
        )
    return np.asarray(as_fields(reference(t, *x), x[0].shape, float, "The reference"))
