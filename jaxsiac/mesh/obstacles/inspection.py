"""Sampling an obstacle, and telling whether a mesh can hold it."""

import contextlib
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...support.annotations import Function
from ...support.arrays import as_fields
from ...support.numbers import label
from ...support.printing import warn
from ..mesh import AXES, Mesh
from .cutting import Corners, corners_of
from .shapes import AbstractShape

# An obstacle is searched for on about this many points.
_POINTS = 500_000
# A part counts as thin if it reaches this many subcells from all that is thick. Less is a sharp tip or edge.
_TIP = 10
# A body is slender if it is this many times as long as it is thick, and then needs this many subcells across.
_SLENDER = 5
_SLENDER_SUBCELLS = 4
_BODY_FITTED = "For a wing section, use the body-fitted aerofoil_mesh."


def sampled_on(obstacle: Function, axes: Sequence[np.ndarray], dtype: DTypeLike) -> Corners:
    """φ on the grid with these positions along each axis."""
    shape = tuple(map(len, axes))
    x = np.meshgrid(*(a.astype(dtype) for a in axes), indexing="ij", sparse=True)
    # A plain function may be written in NumPy. A module's parameters are traced, and its points had better be too.
    is_plain = isinstance(obstacle, jax.tree_util.Partial)
    xp: ModuleType = np if is_plain else jnp
    with jax.ensure_compile_time_eval() if is_plain else contextlib.nullcontext():
        phi = as_fields(obstacle(*(xp.broadcast_to(a, shape) for a in x)), shape, dtype, "The obstacle")
    if len(phi) != 1:
        raise ValueError(
            f"The obstacle gave {len(phi)} values at each point. Return one, which is negative in the solid."
        )
    return phi[0]


def check_obstacle(obstacle: Function, mesh: Mesh, count: int, periodic: Sequence[bool]) -> None:
    """Raise or warn unless elements of `count` subcells an axis can hold it."""
    axes = corners_of(mesh.edges, count)
    dtype = jax.dtypes.canonicalize_dtype(float)
    if isinstance(phi := sampled_on(obstacle, axes, dtype), jax.core.Tracer):
        return
    values = np.asarray(phi)
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"The obstacle is not finite at {_place(axes, index)}. Define it on the whole mesh.")
    if not (values > 0).any():
        raise ValueError(
            "The obstacle leaves no fluid on the mesh. It must be negative in the solid and positive in the fluid; "
            "change its sign, or shrink it."
        )
    for axis in np.flatnonzero(periodic).tolist():
        _check_seam(values, axes, axis)
    finer = int(np.clip((_POINTS / values.size) ** (1 / mesh.dim), 2, 16))
    axes = corners_of(mesh.edges, count * finer)
    solid = np.asarray(sampled_on(obstacle, axes, dtype)) < 0
    if solid.any():
        _warn_if_thin(solid, axes, finer, mesh)
    else:
        _warn_unseen(obstacle, mesh, count, axes)


def _check_seam(phi: np.ndarray, axes: Sequence[np.ndarray], axis: int) -> None:
    """Raise if a body crosses one of two joined boundaries, and does not come back through the other."""
    from scipy import ndimage

    low, high = (phi.take([end], axis) < 0 for end in (0, -1))
    # Rounding may move an edge by one point.
    near = np.ones((3,) * phi.ndim, bool)
    for end, (own, other) in enumerate(((low, high), (high, low))):
        is_cut = own & ~ndimage.binary_dilation(other, near)
        if is_cut.any():
            index = np.argwhere(is_cut)[0]
            index[axis] = -end
            raise ValueError(
                f"The obstacle crosses a periodic boundary near {_place(axes, index)}, and does not come back through "
                "the opposite one. Add its image there, as in body | shifted_body; or move it, or give those two "
                "boundaries a condition."
            )


def _warn_if_thin(solid: np.ndarray, axes: Sequence[np.ndarray], finer: int, mesh: Mesh) -> None:
    from scipy import ndimage

    # A solid that meets a side goes on beyond it.
    depth = ndimage.distance_transform_edt(solid)
    thick = 2 * depth - 1 > finer
    thin = solid & (ndimage.distance_transform_edt(~thick) > _TIP * finer) if thick.any() else solid
    if thin.any():
        where = np.unravel_index(np.argmax(np.where(thin, depth, 0)), depth.shape)
        _warn_thin(_place(axes, where), (2 * depth[where] - 1) / finer, mesh)
        return
    bodies, _ = ndimage.label(solid, np.ones((3,) * solid.ndim))
    for body, box in enumerate(ndimage.find_objects(bodies), 1):
        own = np.where(bodies[box] == body, depth[box], 0)
        across = (2 * own.max() - 1) / finer
        is_free = all(part.start > 0 and part.stop < size for part, size in zip(box, solid.shape, strict=True))
        if is_free and across < _SLENDER_SUBCELLS and max(own.shape) / finer > _SLENDER * across:
            thickest = np.add(np.unravel_index(np.argmax(own), own.shape), [part.start for part in box])
            warn(
                f"Near {_place(axes, thickest)} a slender body is only {across:.1f} subcells thick. Its edges leak, "
                f"which can cost a third of its lift. {_BODY_FITTED} Or use {_SLENDER_SUBCELLS} subcells across it."
            )
            return


def _warn_thin(place: str, subcells: float, mesh: Mesh) -> None:
    factor = math.ceil(3 / subcells)
    warn(
        f"Near {place} the obstacle is thinner than a subcell, so flow can pass through it. Three subcells across "
        f"need a mesh of about {[n * factor for n in mesh.elements]} elements, or one as fine there. {_BODY_FITTED}"
    )


def _warn_unseen(obstacle: Function, mesh: Mesh, count: int, axes: Sequence[np.ndarray]) -> None:
    """No point of the mesh was solid. A descent from the lowest value finds a body that is tiny or elsewhere."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    low, high = np.array(mesh.bounds).T
    spacing = float(min(w.min() for w in mesh.widths)) / count
    centre = (low + high) / 2
    reach = (high - low) / 2
    found = None
    for grown in (1, 4, 32):
        at = centre
        half = grown * reach
        grid = list(axes)
        for step in range(8):
            if step or grown > 1:
                grid = [np.linspace(a - h, a + h, 33) for a, h in zip(at, half, strict=True)]
            values = np.nan_to_num(np.asarray(sampled_on(obstacle, grid, dtype)), nan=np.inf)
            index = np.unravel_index(np.argmin(values), values.shape)
            at = np.array([a[i] for a, i in zip(grid, index, strict=True)])
            half = 2 * np.array([a[1] - a[0] for a in grid])
            if values[index] < 0:
                found = (at, grid, values < 0)
                break
        if found:
            break
    if found and np.all((low < found[0]) & (found[0] < high)):
        at, grid, solid = found
        across = min(solid.sum(axis).max() * (a[1] - a[0]) for axis, a in enumerate(grid))
        _warn_thin(_place([[x] for x in at], [0] * mesh.dim), min(across / spacing, 1.0), mesh)
        return
    box = obstacle.extent() if isinstance(obstacle, AbstractShape) else None
    if box is None and found:
        box = _extent(obstacle, found[0], reach)
    remedy = "Check that it is negative in the solid."
    if box is not None and len(box) == mesh.dim:
        bounds = np.c_[np.minimum(low, box[:, 0] - reach / 4), np.maximum(high, box[:, 1] + reach / 4)]
        remedy = f"Move it, or use a mesh with bounds such as {list(map(_short, bounds))}."
    warn(f"The obstacle lies outside the mesh, {list(mesh.bounds)}, and so has no effect. {remedy}")


def _extent(obstacle: Function, inside: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A box around the solid that holds this point, as far as a few widenings find its ends."""
    for grown in (1, 4, 16):
        grid = [np.linspace(a - h, a + h, 65) for a, h in zip(inside, grown * reach, strict=True)]
        solid = np.asarray(sampled_on(obstacle, grid, jax.dtypes.canonicalize_dtype(float))) < 0
        solid[(32,) * len(grid)] = True
        ends = [np.flatnonzero(_any_along(solid, axis))[[0, -1]] for axis in range(len(grid))]
        if np.min(ends) > 0 and np.max(ends) < 64:
            return np.array([a[i + np.array([-1, 1])] for a, i in zip(grid, ends, strict=True)])
    return np.c_[inside - reach, inside + reach]


def _any_along(solid: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(solid.any(tuple(a for a in range(solid.ndim) if a != axis)))


def _short(pair: np.ndarray) -> tuple[float, ...]:
    return tuple(float(label(x, pair, 3)) for x in pair.tolist())


def _place(axes: Sequence[Any], index: Any) -> str:
    return ", ".join(
        f"{name} = {label(float(a[i]), [a[0], a[-1]], 4)}" for name, a, i in zip(AXES, axes, index, strict=False)
    )
