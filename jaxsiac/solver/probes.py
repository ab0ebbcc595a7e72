"""The state at fixed points, at every step."""

import dataclasses
import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..equations.quantities import quantity
from ..mesh.mesh import AXES, position_dtype
from ..scheme import Scheme
from ..spaces.common.base import AbstractSpace
from ..spaces.common.expansion import origin_of
from ..support.annotations import Numeric
from ..support.arguments import is_traced
from ..support.arrays import offset_from
from .solution import Probes, Solution

MAX_PROBES = 10_000
# These are roots, which have no derivative at rest.
_ROOTS = ("speed", "mach", "froude")


class ProbePoints(NamedTuple):
    """Points, one a row; the same in the mesh's box, from `origin_of` it, in the run's dtype; and any names."""

    x: Float[Array, "probes dim"]
    offsets: Float[Array, "probes dim"]
    names: tuple[str, ...] | None


def probe_points(points: Numeric | Mapping[str, Numeric], space: AbstractSpace, dtype: DTypeLike) -> ProbePoints:
    """The checked points, from a list or from a mapping by name."""
    mesh = space.mesh
    names = None
    if isinstance(points, Mapping):
        names = tuple(map(str, points))
        for name, point in points.items():
            if re.search(r"[\0\ud800-\udfff]", str(name)):
                raise ValueError(
                    f"No file can hold the name of the probe {name!r}. Take the NUL or stray byte out of it."
                )
            if np.size(point) != mesh.dim:  # type: ignore[arg-type]
                raise ValueError(f"The probe {name!r} needs {mesh.dim} coordinate(s); got {point!r}.")
        points = [point if np.ndim(point) else [point] for point in points.values()]  # type: ignore[arg-type]
    xp: ModuleType = jnp if is_traced(points) else np
    x = xp.atleast_1d(xp.asarray(points, position_dtype(mesh, dtype) if xp is np else dtype))
    x = x.reshape(-1, mesh.dim) if x.ndim == 1 and mesh.dim in (1, len(x)) else x
    if x.ndim != 2 or x.shape[1] != mesh.dim or not 0 < len(x) <= MAX_PROBES:
        raise ValueError(f"probes must list 1 to {MAX_PROBES} points of {mesh.dim} coordinate(s); got shape {x.shape}.")
    if mesh.mapping is not None:
        xi = space.box_coordinates(list(x.T), "A probe")
        return ProbePoints(x, (xi.T - np.array(origin_of(mesh), xi.dtype)[None]).astype(dtype), names)
    for axis, along, (low, high) in zip(AXES, x.T, mesh.bounds, strict=False) if xp is np else ():
        if (outside := np.flatnonzero(~(np.abs(np.clip(along, low, high) - along) <= 1e-6 * (high - low)))).size:
            which = "A probe" if names is None else f"The probe {names[outside[0]]!r}"
            raise ValueError(
                f"{which} at {axis} = {along[outside[0]]:.10g} lies outside the mesh, [{low:.10g}, {high:.10g}]. "
                "Move it in."
            )
    if xp is np:
        return ProbePoints(x, (x - np.array(origin_of(mesh))).astype(dtype), names)
    offsets = [offset_from(origin, along, dtype) for origin, along in zip(origin_of(mesh), x.T, strict=True)]
    return ProbePoints(x, jnp.stack(offsets, 1), names)


def at_last_state(solution: Solution, offsets: Float[Array, "probes dim"]) -> Float[Array, "rows probes"]:
    """The fields of a solution's last state at the probes. Over a bed one more row is the water level."""
    return solution.space.probed(solution.space.on_box(solution.us[-1]), solution.bed, offsets)


def probed_quantity(scheme: Scheme, name: str, probed: Float[Array, "rows *points"]) -> Float[Array, "*points"]:
    """A quantity from the rows that probes record, with a finite derivative also in fluid at rest."""
    u = probed[: len(scheme.fields)]
    if name == "water_level" and len(probed) > len(u):
        return probed[-1]
    if name not in _ROOTS:
        return quantity(scheme.fields, scheme.equation, name, u)
    is_at_rest = quantity(scheme.fields, scheme.equation, name, u) == 0
    moving = jnp.where(is_at_rest[None], 1.0, u)
    return jnp.where(is_at_rest, 0.0, quantity(scheme.fields, scheme.equation, name, moving))


def with_steady_probes(solution: Solution, points: ProbePoints) -> Solution:
    """A steady solution, with one row of probes."""
    return _with_series(solution, points, solution.ts, at_last_state(solution, points.offsets)[None])


def with_probes(solution: Solution, points: ProbePoints, keep_history: bool) -> Solution:
    """The solution with its probes taken out of the history, whose rows start steps, and closed by the last state."""
    history = solution.history
    assert history is not None
    values = at_last_state(solution, points.offsets)
    last = (jnp.where(solution.ok, solution.ts[-1], jnp.nan), values)
    # In a traced run the last row is a filler, unless the run took every step that it may.
    t, us = (
        jnp.concatenate([rows, rows[-1:] if len(rows) else end[None]]).at[solution.steps].set(end)
        for rows, end in zip((history.t, jnp.asarray(history.probes)), last, strict=True)
    )
    kept = dataclasses.replace(history, probes=None) if keep_history else None
    return _with_series(dataclasses.replace(solution, history=kept), points, t, us)


def _with_series(solution: Solution, points: ProbePoints, t: Array, us: Float[Array, "times rows probes"]) -> Solution:
    fields = len(solution.fields)
    x: Any = points.x if points.x.dtype != us.dtype else jnp.asarray(points.x)
    probes = Probes(x, t, us[:, :fields], us[:, fields] if us.shape[1] > fields else None, points.names)
    return dataclasses.replace(solution, probes=probes)
