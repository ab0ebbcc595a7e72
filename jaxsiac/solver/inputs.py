"""Checks on the arguments of `solve`, for those whose values are known."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ..equations.beds import Bed
from ..equations.boundaries import AbstractBoundary, Where, named_sides, takes_positions
from ..equations.shallow_water import bed_of, land_terms
from ..equations.varying import arguments_of
from ..mesh.mesh import AXES
from ..scheme import Scheme
from ..support.annotations import Numeric, ScalarLike, State
from ..support.arguments import is_traced, number, whole_number
from ..support.numbers import label
from ..support.printing import warn
from ..support.ranges import range_of
from ..support.sharding import on_host
from ..support.subclassing import is_users_part
from .march import Control
from .probes import ProbePoints
from .stops import check_series_cover, stops_of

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
    stops: Numeric | None = None,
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
        if not np.isfinite(np.asarray(times)).all():
            raise ValueError("The save times ts must be finite.")
        if (wrong := np.flatnonzero(np.diff(times) < 0)).size:
            i = wrong[0]
            raise ValueError(
                f"The save times ts must be sorted in increasing order, but {times[i + 1]:g} follows {times[i]:g}."
            )
        if not is_traced(start) and times[0] < start:
            raise ValueError(f"The save times ts start at {times[0]:g}, before t0 = {start:g}. Time only runs forward.")
        if not is_traced(start):
            check_series_cover(scheme, float(start), float(times[-1]))
    limit: Any = DEFAULT_MAX_STEPS if max_steps is None else max_steps
    limit = (
        jnp.asarray(limit, jnp.int32)
        if is_traced(limit)
        else np.int32(whole_number("max_steps", limit, most=int(NEVER) - 1))
    )
    control = Control(times, start, _lags(t0, ts, dtype), scalar(name, step, above=0), limit, NEVER)  # type: ignore[arg-type]
    return control._replace(stops=stops_of(scheme, stops, dtype))


def wet_depth_of(scheme: Scheme, wet_depth: float, dtype: DTypeLike) -> Any:
    """The checked depth from which a recorded flood counts a place as flooded."""
    if not scheme.equation.has_dry_states:
        raise ValueError(f"flood=True is for ShallowWater, not for {type(scheme.equation).__name__}. Leave it out.")
    return np.asarray(number("wet_depth", wet_depth, above=0), dtype)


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


def parameter_fault(scheme: Scheme) -> str:
    """A sentence that names a parameter which is out of range."""
    for name, value in scheme.parameters.items():
        low, high, closed = range_of(scheme, name)
        values = np.real(np.ravel(value))
        is_wrong = ~(np.isfinite(values) & (values >= low if closed else values > low) & (values <= high))
        if is_wrong.any():
            return f"{name} is {values[is_wrong][0]:g}. "
    return ""


def warn_of_walled_probes(scheme: Scheme, points: ProbePoints) -> None:
    """A probe in a part of the bed that is walled off would record the wall."""
    bed = bed_of(scheme.equation)
    if not isinstance(bed, Bed) or bed.solid is None or is_traced(is_solid := bed.is_solid(*points.x.T)):
        return
    for probe in np.flatnonzero(is_solid)[:1].tolist():
        name = repr(points.names[probe]) if points.names else probe
        warn(f"The probe {name} lies in a void of the bed that is walled off, so it records no water. Move it.")


def warn_if_positions_blur(scheme: Scheme, dtype: DTypeLike) -> None:
    """Parts that are evaluated during a run see positions in its dtype, which may be too coarse for the mesh."""
    has_functions = any(_reads_positions(side, scheme) for side in named_sides(scheme.boundary).values())
    readers = {
        "the source": scheme.source is not None,
        "the boundary conditions": has_functions,
        "the obstacle": scheme.obstacle is not None,
        "the friction, rain or infiltration": any(
            all(arguments_of(term, scheme.space.mesh.dim)) for term in land_terms(scheme.equation).values()
        ),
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


def _reads_positions(condition: AbstractBoundary, scheme: Scheme) -> bool:
    """Whether a side may compute with positions in the run's dtype. A test that stays in NumPy keeps their digits."""
    if type(condition) is not Where:
        functions = filter(callable, vars(condition).values())
        return is_users_part(condition) or any(map(takes_positions, functions))
    is_exact = [True]

    def test(t: Any, function: Any) -> None:
        corner = [np.array(bounds) for bounds in scheme.space.mesh.bounds]
        is_exact[0] = not isinstance(function(t, *corner), jax.Array)

    if takes_positions(condition.test):
        eqx.filter_eval_shape(test, jnp.zeros(()), condition.test)
    return not is_exact[0] or any(_reads_positions(part, scheme) for part in (condition.first, condition.second))
