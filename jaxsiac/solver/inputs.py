"""Checks on the arguments of `solve`, for those whose values are known."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ..equations.boundaries import AbstractBoundary, named_sides
from ..mesh.mesh import AXES
from ..scheme import Scheme
from ..support.annotations import Numeric, ScalarLike, State
from ..support.arguments import is_traced, number, whole_number
from ..support.numbers import label
from ..support.printing import warn
from ..support.sharding import on_host
from ..support.subclassing import is_users_part
from .march import Control

DEFAULT_MAX_STEPS = 1_000_000
# Rounding may move a position by this share of the distance between unknowns.
_BLUR = 0.05
NEVER = np.int32(np.iinfo(np.int32).max)


def control_of(
    scheme: Scheme,
    ts: Numeric,
    t0: ScalarLike,
    dt: ScalarLike | None,
    cfl: ScalarLike | None,
    max_steps: int | None,
    dtype: DTypeLike,
) -> Control:
    """The checked times and step, as arrays of one dtype."""
    if dt is not None and cfl is not None:
        raise ValueError("Give dt for a fixed step or cfl for an automatic one, not both.")
    name, step = ("dt", dt) if dt is not None else ("cfl", scheme.space.default_cfl if cfl is None else cfl)

    def scalar(name: str, value: Any, above: float = -np.inf) -> Any:
        return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(number(name, value, above=above), dtype)

    times = jnp.atleast_1d(jnp.asarray(ts, dtype)) if is_traced(ts) else np.atleast_1d(np.asarray(ts, dtype))
    if times.ndim != 1 or not times.size:
        raise ValueError(f"ts must be a list of one or more save times; got shape {times.shape}.")
    start = scalar("t0", t0)
    if not is_traced(times):
        if not np.isfinite(times).all():
            raise ValueError("The save times ts must be finite.")
        if (wrong := np.flatnonzero(np.diff(times) < 0)).size:
            i = wrong[0]
            raise ValueError(
                f"The save times ts must be sorted in increasing order, but {times[i + 1]:g} follows {times[i]:g}."
            )
        if not is_traced(start) and times[0] < start:
            raise ValueError(f"The save times ts start at {times[0]:g}, before t0 = {start:g}. Time only runs forward.")
    limit: Any = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    limit = (
        jnp.asarray(limit, jnp.int32)
        if is_traced(limit)
        else np.int32(whole_number("max_steps", limit, most=int(NEVER) - 1))
    )
    return Control(times, start, _lags(t0, ts, dtype), scalar(name, step, above=0), limit, NEVER)  # type: ignore[arg-type]


def _lags(t0: ScalarLike, ts: Numeric, dtype: DTypeLike) -> Any:
    xp: ModuleType = jnp if is_traced((t0, ts)) else np
    # Values that are known now are exact in float64, whatever JAX is set to.
    exact = [lax.stop_gradient(jnp.asarray(x)) if is_traced(x) else np.asarray(x, float) for x in (t0, ts)]
    return xp.concatenate([(x - x.astype(dtype).astype(x.dtype)).astype(dtype).ravel() for x in exact])


def check_initial_data(scheme: Scheme, u0: State) -> None:
    """Raise, naming the place, if the data are not finite or not physical."""
    values = on_host(u0)
    problems = [(name, field, ~np.isfinite(field), "finite") for name, field in zip(scheme.fields, values, strict=True)]
    positive = scheme.equation.positive(jnp.asarray(values))
    dries = scheme.space.holds_means and scheme.equation.has_dry_states
    for name, q in ((name, np.asarray(q)) for name, q in positive.items()):
        problems.append((name, q, ~(q >= 0), "0 or more") if dries else (name, q, ~(q > 0), "positive"))
    for name, field, wrong, need in problems:
        if wrong.any():
            index = np.unravel_index(np.argmax(wrong), scheme.space.shape)
            place = ", ".join(
                f"{a} = {label(x[index], [x.min(), x.max()], 6)}"
                for a, x in zip(AXES, scheme.space.coordinates, strict=False)
            )
            element = ", ".join(map(str, index[: scheme.space.mesh.dim]))
            raise ValueError(
                f"The initial {name} is {field.reshape(scheme.space.shape)[index]:.6g} at {place} (element {element}), "
                f"but must be {need}. Correct the initial data; a state holds {', '.join(scheme.fields)}."
                + (" Dry land needs SubcellDG(mesh, degree=3)." if name == "depth" and need == "positive" else "")
            )


def warn_if_positions_blur(scheme: Scheme, dtype: DTypeLike, has_probes: bool) -> None:
    """Parts that are evaluated during a run see positions in its dtype, which may be too coarse for the mesh."""
    has_functions = any(map(_holds_function, named_sides(scheme.boundary).values()))
    readers = {
        "the source": scheme.source is not None,
        "the boundary conditions": has_functions,
        "the obstacle": scheme.obstacle is not None,
        "the probes": has_probes,
    }
    names = [name for name, is_present in readers.items() if is_present]
    mesh = scheme.space.mesh
    for axis, bounds, widths in zip(AXES, mesh.bounds, mesh.widths, strict=False) if names else ():
        rounding = float(np.spacing(np.abs(np.array(bounds, dtype)).max()))
        spacing = float(widths.min()) / (scheme.space.degree + 1)
        if rounding > _BLUR * spacing:
            warn(
                f"In {np.dtype(dtype)}, {axis} is rounded to steps of {rounding:.2g} for {' and '.join(names)}, while "
                f"the mesh resolves {spacing:.2g}. Count {axis} from its corner, or use float64 (jax_enable_x64)."
            )
            return


def _holds_function(condition: AbstractBoundary) -> bool:
    """Whether a side may depend on the position, unlike one of ours that holds only numbers."""
    return is_users_part(condition) or any(map(callable, vars(condition).values()))
