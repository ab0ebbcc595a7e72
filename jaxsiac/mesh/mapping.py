"""Calling a mesh's mapping, and refusing one that folds."""

import contextlib
import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..support.annotations import Function, Vector
from ..support.arguments import is_traced
from ..support.numbers import label

# A mapping is searched for folds on this many cells an element, along each axis.
_PARTS = 4


def namespace_of(values: Any) -> Any:
    """NumPy for known values, which keeps their float64 and compiles nothing; else JAX's."""
    xp: ModuleType = jnp if is_traced(values) else np
    return xp


def mapped(mapping: Function, xi: Sequence[np.ndarray]) -> Any:
    """The positions of points with these mesh coordinates, of shape (dimensions, *points)."""
    xi = np.broadcast_arrays(*xi)
    # A plain function may be written in NumPy.
    with jax.ensure_compile_time_eval() if isinstance(mapping, jax.tree_util.Partial) else contextlib.nullcontext():
        x = mapping(*xi)
    rows = list(x) if isinstance(x, list | tuple) or np.ndim(x) > xi[0].ndim else [x]
    if len(rows) != len(xi) or any(np.ndim(row) not in (0, xi[0].ndim) for row in rows):
        raise ValueError(
            f"The mapping must return {len(xi)} coordinates, each shaped like its arguments, "
            "as in lambda xi, eta: (xi, eta + 0.1 * jnp.sin(xi))."
        )
    xp = namespace_of(rows)
    return xp.stack([xp.broadcast_to(xp.asarray(row, float), xi[0].shape) for row in rows])


def determinant(columns: Sequence[Any]) -> Any:
    """That of two or three vectors, each with its components on the first axis."""
    if len(columns) == 2:
        a, b = columns
        return a[0] * b[1] - a[1] * b[0]
    a, b, c = columns
    return sum(a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))


def check_mapping(mapping: Function, edges: Sequence[Vector]) -> None:
    """Raise, naming the place, if the mapping is not finite or turns a part of the mesh inside out."""
    steps = [np.interp(np.arange(_PARTS * (len(e) - 1) + 1) / _PARTS, np.arange(len(e)), e) for e in edges]
    x = mapped(mapping, np.meshgrid(*steps, indexing="ij"))
    if is_traced(x):
        return
    if not np.isfinite(x).all():
        index = np.argwhere(~np.isfinite(x).all(0))[0]
        place = ", ".join(f"{step[i]:.6g}" for step, i in zip(steps, index, strict=True))
        raise ValueError(f"The mapping is not finite at the mesh coordinates ({place}). Define it on all of the box.")
    corners = list(itertools.product((0, 1), repeat=len(edges)))
    shifted = [x[:, *(slice(i, None if i else -1) for i in corner)] for corner in corners]
    columns = [sum((2 * c[a] - 1) * s for c, s in zip(corners, shifted, strict=True)) for a in range(len(edges))]
    volumes = determinant(columns)
    is_folded = ~(volumes * np.sign(np.sign(volumes).sum() or 1) > 0)
    if is_folded.any():
        index = np.argwhere(is_folded)[0]
        raise ValueError(
            f"The mapping folds or collapses near {place_text(np.mean(shifted, 0)[:, *index], x)}, in element "
            f"{', '.join(map(str, index // _PARTS))}: its Jacobian changes sign or vanishes. Make it one-to-one."
        )


def place_text(point: Any, points: np.ndarray) -> str:
    """A position for a message, with the digits that it needs among these points."""
    rows = zip("xyz", point, points.reshape(len(points), -1), strict=False)
    return ", ".join(f"{name} = {label(float(x), [row.min(), row.max()], 5)}" for name, x, row in rows)
