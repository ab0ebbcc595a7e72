"""The compiled part of `solve`: check the input, march, and assemble a solution."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..equations.base import entropy_pair_defects, homogeneity, is_altered, is_built_in, pair_tolerance
from ..scheme import Scheme, announce_compilation, has_own_parts, operator_of
from ..spaces.common.land import is_valid
from ..spaces.common.operator import AbstractOperator, Geometry
from ..support.annotations import Count, Scalar, ScalarLike, State
from ..support.arrays import along
from ..support.ranges import in_range
from ..support.sharding import varying_like, with_auto_axes
from ..support.trees import Skeleton, copy_with
from .flood import MAPS, Flood, Tally, empty_tally, volume_names, with_state
from .forcing_limit import is_forced
from .march import Control, Counters, Plan, Values, at_probes, is_active, march
from .passes import Carry
from .solution import History, Solution, described_by
from .status import Code, Status, raise_on_failure, undefined_where
from .stops import series_cover

_CHECKED_STATES = 256


class Progress(NamedTuple):
    """All that is needed to go on with a run, in the users' layout and units."""

    u: State
    t: Scalar
    lag: Scalar
    saved: Count
    steps: Count
    retries: Count
    us: Float[Array, "saves fields ..."]
    # If a flood is recorded: its tally, and the tally's volumes at each save time.
    tally: Tally | None = None
    volumes: Float[Array, "saves names"] | None = None


def beginning(scheme: Scheme, u0: State, control: Control, xp: ModuleType = jnp) -> Progress:
    """A run that has not started."""
    zero = np.int32(0)
    us = xp.zeros((len(control.ts), *u0.shape), u0.dtype)
    progress = Progress(u0, control.t0, control.lags[0], zero, zero, zero, us)  # type: ignore[arg-type]
    if control.wet_depth is None:
        return progress
    tally = empty_tally(scheme, u0, xp)
    return progress._replace(tally=tally, volumes=xp.zeros((len(us), len(tally.volumes)), u0.dtype))


def rollout(
    skeleton: Skeleton,
    plan: Plan,
    leaves: list[Array],
    u0: State,
    control: Control,
    progress: Progress | None,
    geometry: Geometry | None = None,
) -> tuple[Solution, Progress]:
    """Run the scheme that `skeleton` and `leaves` make, to the end or to the pause."""
    announce_compilation(skeleton.fill(leaves))

    def run(u0: State, leaves: list[Array], control: Control, progress: Progress | None, geometry: Any) -> Any:
        progress = beginning(skeleton.fill(leaves), u0, control) if progress is None else progress
        given = (u0, leaves, control, progress, geometry)
        u0, leaves, control, progress, geometry = varying_like(given, given)
        scheme = skeleton.fill(leaves)
        return _run(scheme, operator_of(scheme, u0.dtype, geometry, u0), plan, u0, control, progress)

    return with_auto_axes(run, u0, leaves, control, progress, geometry)


def probe_rollout(
    scheme: Scheme, plan: Plan, u0: State, control: Control
) -> tuple[Float[Array, "saves rows probes"], Count, Status]:
    """Run to the end, and keep only the values at the probes, so that many save times cost no memory.

    Also returns the number of steps, and the status.
    """
    announce_compilation(scheme)
    operator = operator_of(scheme, u0.dtype, None, u0)
    size, pace = _natural_units(scheme, u0, is_forced(scheme))
    row = jax.eval_shape(lambda u: at_probes(operator, operator.inward(u), control.probes), u0)
    saves = [jnp.zeros((len(control.ts), *row.shape), u0.dtype)]
    start = beginning(scheme, u0, control._replace(ts=control.ts[:0]))
    plan = dataclasses.replace(plan, saves_probes=True)
    (values, counters), (rows,), _ = _marched(scheme, operator, plan, u0, control, start, saves, size, pace)
    return rows[:-1] * size, counters.steps, Status(counters.code, values.t / pace)


def _marched(
    scheme: Scheme,
    operator: AbstractOperator,
    plan: Plan,
    u0: State,
    control: Control,
    progress: Progress,
    saves: list[Array],
    size: Any,
    pace: Any,
) -> tuple[Carry, list[Array], History | None]:
    """`march` from `progress` on, in the units that `_natural_units` gives."""
    forced = is_forced(scheme)
    code = _input_code(scheme, operator, u0, control)
    u = operator.limit(operator.inward(progress.u) / size).u
    scaled = control._replace(
        ts=control.ts * pace,
        t0=control.t0 * pace,
        lags=control.lags * pace,
        step=control.step * pace if plan.fixed_step else control.step,
        stops=jax.tree.map(lambda x: x if forced else jnp.minimum(x * pace, jnp.finfo(x.dtype).max / 4), control.stops),
    )
    tally = progress.tally and with_state(progress.tally.rearranged(operator.inward), u, control.wet_depth)  # type: ignore[arg-type]
    active = is_active(progress.saved, progress.steps, code, control)
    start = Carry(
        Values(u, progress.t * pace, progress.lag * pace, tally),
        Counters(progress.saved, progress.steps, progress.retries, code, active),
    )
    saves = [jnp.concatenate([rows, jnp.zeros_like(rows[:1])]) for rows in saves]
    return march(operator, plan, scaled, forced, operator.inward(u0) / size, start, saves)


def _run(
    scheme: Scheme, operator: AbstractOperator, plan: Plan, u0: State, control: Control, progress: Progress
) -> tuple[Solution, Progress]:
    size, pace = _natural_units(scheme, u0, is_forced(scheme))
    saves = [operator.inward(progress.us) / size, *([] if progress.volumes is None else [progress.volumes])]
    end, (us, *volumes), history = _marched(scheme, operator, plan, u0, control, progress, saves, size, pace)
    values, counters = end

    status = Status(counters.code, values.t / pace)
    saved = counters.saved
    if plan.throw:
        saved = raise_on_failure(status, saved)
    reached = along(jnp.arange(len(control.ts), dtype=saved.dtype) < saved, 0, us) > 0
    # Masking first keeps the rows that were not reached from spoiling the derivatives of the others.
    us = jnp.where(reached, us[:-1] * size, 1.0)
    mass = jax.vmap(operator.totals)(us)
    entropy = jax.vmap(operator.entropy)(us)
    us = operator.outward(us)
    filler = jnp.where(plan.zero_fill & (counters.code == 0), 0.0, jnp.nan).astype(us.dtype)
    if history is not None:
        history = _first_rows(_in_units(history, size, pace), counters.steps - progress.steps, filler)
    shown, mass, entropy = _first_rows((us, mass, entropy), saved, filler)
    solution = Solution(
        control.ts, shown, mass, entropy, counters.steps, status, history, **described_by(scheme, operator)
    )
    u = operator.outward(values.u) * size
    progress = Progress(u, status.time, values.lag / pace, saved, counters.steps, counters.retries, us)
    if values.tally is not None:
        progress = progress._replace(tally=values.tally.rearranged(operator.outward), volumes=volumes[0][:-1])
        stored = mass[:, 0] - operator.totals(operator.inward(u0) / size)[0]
        flood = _flood(scheme, progress.tally, _first_rows(progress.volumes, saved, filler), stored, control.wet_depth)
        solution = dataclasses.replace(solution, flood=flood)
    return (solution if plan.throw else _without_lost_derivatives(solution, values.t)), progress


def _without_lost_derivatives(solution: Solution, end_time: Scalar) -> Solution:
    """If the run has failed, NaN for the derivatives of the rows that it did not reach, and of its flood maps."""
    has_failed = solution.status.code != 0
    results = {name: getattr(solution, name) for name in ("us", "mass", "entropy", "history", "flood")}
    is_lost = jax.tree.map(lambda x: has_failed & jnp.isnan(x), results)
    if solution.flood is not None:
        is_lost["flood"] = copy_with(is_lost["flood"], **dict.fromkeys(MAPS, has_failed))
    marked = jax.tree.map(lambda lost, x: undefined_where(lost, x, end_time), is_lost, results)
    return dataclasses.replace(solution, **marked)


def _flood(scheme: Scheme, tally: Any, volumes: Array, stored: Array, wet_depth: Any) -> Flood:
    never = np.inf if jax.config.values["jax_debug_nans"] else np.nan
    arrival_time = jnp.where(tally.arrival_time == np.inf, never, tally.arrival_time)
    named = dict(zip(volume_names(scheme), volumes.T, strict=True))
    return Flood(tally.max_depth[0], tally.max_speed[0], arrival_time[0], named, stored, wet_depth)


def _first_rows(tree: PyTree, count: Count, filler: Scalar) -> PyTree:
    """The filler in every row from `count` on."""

    def mask(x: Array) -> Array:
        return jnp.where(lax.broadcasted_iota(count.dtype, x.shape, 0) < count, x, filler)

    return jax.tree.map(mask, tree)


def _natural_units(scheme: Scheme, u0: State, forced: bool) -> tuple[Any, Any]:
    """Powers of two for u and 1/t that bring the data to order 1, where that changes nothing else.

    The scheme forms up to fifth powers of u, which leave float32 for data beyond 1e±7.
    """
    power = homogeneity(scheme.equation)
    if power is None or forced or has_own_parts(scheme):
        return 1.0, 1.0
    top = lax.stop_gradient(jnp.max(jnp.abs(u0)))
    info = jnp.finfo(u0.dtype)
    bits = lax.bitcast_convert_type(top, f"int{info.bits}")
    rounded = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, u0.dtype)
    size = jnp.where((rounded > 0) & jnp.isfinite(rounded), rounded, 1.0)
    return size, size ** (power - 1)


def _in_units(history: History, size: ScalarLike, pace: ScalarLike) -> History:
    production = size**2 * pace
    factors = {
        "t": 1 / pace,
        "dt": 1 / pace,
        "mass": size,
        "probes": size,
        "entropy": size**2,
        "alpha": pace,
        "viscosity": pace,
    }
    factors |= {"entropy_residual": production, "dissipation": production}
    present = {name: value for name in factors if (value := getattr(history, name)) is not None}
    return dataclasses.replace(history, **{name: value * factors[name] for name, value in present.items()})


def _input_code(scheme: Scheme, operator: AbstractOperator, u0: State, control: Control) -> Count:
    """The checks that `solve` could not make beforehand, because the values were traced."""
    equation = scheme.equation
    u0 = lax.stop_gradient(u0)
    times = jnp.concatenate([control.t0[None], control.ts])
    passed = {
        Code.BAD_PARAMETER: in_range(scheme),
        Code.BAD_GEOMETRY: operator.valid() & is_valid(operator.land),
        Code.BAD_TIMES: jnp.all(jnp.diff(times) >= 0) & jnp.all(jnp.isfinite(times)) & (control.step > 0),
        Code.SHORT_SERIES: series_cover(scheme, control.t0, control.ts[-1]),
        Code.BAD_INITIAL_DATA: jnp.all(jnp.isfinite(u0)) & operator.admissible(u0),
    }
    # A subclass of a built-in law inherits an entropy that may not fit its flux, which matters only if it is used.
    uses_entropy = scheme.correction is not None or scheme.stepper.relaxation
    if not is_built_in(equation) and (uses_entropy or not is_altered(equation)):
        states = u0.reshape(len(u0), -1)[:, :: 1 + u0[0].size // _CHECKED_STATES]
        if len(states) == 1:
            # Step data hide everything between their two values.
            states = jnp.linspace(u0.min(), u0.max(), _CHECKED_STATES, dtype=u0.dtype)[None]
        mismatch, convex = entropy_pair_defects(equation, states, scheme.space.mesh.dim)
        passed[Code.BAD_ENTROPY] = convex & (mismatch <= pair_tolerance(u0))
    code = jnp.int32(0)
    for cause, fine in reversed(passed.items()):
        code = jnp.where(fine, code, jnp.int32(cause))
    return code
