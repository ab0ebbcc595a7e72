"""The state at fixed points, at every step."""

import dataclasses
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..mesh.mesh import AXES, Mesh
from ..support.annotations import Numeric
from ..support.arguments import is_traced
from .solution import Probes, Solution

MAX_PROBES = 10_000


def probe_points(points: Numeric, mesh: Mesh, dtype: DTypeLike) -> Float[Array, "probes dim"]:
    """The points, one a row, or an error."""
    xp: ModuleType = jnp if is_traced(points) else np
    x = xp.atleast_1d(xp.asarray(points, dtype))
    x = x.reshape(-1, mesh.dim) if x.ndim == 1 and mesh.dim in (1, len(x)) else x
    if x.ndim != 2 or x.shape[1] != mesh.dim or not 0 < len(x) <= MAX_PROBES:
        raise ValueError(f"probes must list 1 to {MAX_PROBES} points of {mesh.dim} coordinate(s); got shape {x.shape}.")
    for name, along, (low, high) in zip(AXES, x.T, mesh.bounds, strict=False) if xp is np else ():
        if (outside := along[~(np.abs(np.clip(along, low, high) - along) <= 1e-6 * (high - low))]).size:
            raise ValueError(
                f"A probe at {name} = {outside[0]:g} lies outside the mesh, [{low:g}, {high:g}]. Move it in."
            )
    return x


def with_probes(solution: Solution, x: Float[Array, "probes dim"], keep_history: bool) -> Solution:
    """The solution with its probes taken out of the history, whose rows start steps, and closed by the last state."""
    history = solution.history
    assert history is not None
    last = (jnp.where(solution.ok, solution.ts[-1], jnp.nan), solution.space.evaluate(solution.us[-1], *x.T))
    # In a traced run the last row is a filler, unless the run took every step that it may.
    t, us = (
        jnp.concatenate([rows, rows[-1:] if len(rows) else end[None]]).at[solution.steps].set(end)
        for rows, end in zip((history.t, jnp.asarray(history.probes)), last, strict=True)
    )
    kept = dataclasses.replace(history, probes=None) if keep_history else None
    return dataclasses.replace(solution, history=kept, probes=Probes(jnp.asarray(x), t, us))
