"""Marching through the save times: the choice of steps, landing, retries and failures."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..equations.base import is_viscous
from ..spaces.common.operator import AbstractOperator, Diagnostics
from ..steppers.step import Attempt, attempt
from ..support.annotations import Count, Flag, Inner, Scalar
from ..support.arrays import divide, epsilon
from ..support.primitives import larger, smaller
from .flood import Tally, volume_names, with_arrivals, with_state
from .forcing_limit import forcings_of, in_time, resolving_share
from .loop import while_loop
from .passes import Advance, Carry
from .solution import History
from .status import Code
from .stops import Stops

# An automatic step is taken again at half the length if a later stage finds it this far past the
# stability limit, if γ strays this far from 1, or if it loses positivity.
_UNSTABLE = 1.5
_STRAY = 0.5
_MAX_RETRIES = 20
# Below this γ a run stands still.
_LEAST_GAMMA = 0.02
# Without inflow or sources no exact solution grows at all, so this much energy growth is a blow-up.
_GROWTH = 1e6
# A forcing may start from nothing, when no wave limits the step yet.
_FORCED_STEPS = 64
# A run that would need this many steps is hopeless; one whose step is this small a share of its past has lost it.
_HOPELESS = 1e13


class Values(NamedTuple):
    """The state. The time is t + lag: the lag keeps what t rounds away, which float32 needs."""

    u: Inner
    t: Scalar
    lag: Scalar
    tally: Tally | None = None


class Counters(NamedTuple):
    """Save times reached, steps taken, halvings in force, the status, and whether to go on."""

    saved: Count
    steps: Count
    retries: Count
    code: Count
    active: Flag


class Control(NamedTuple):
    """The numbers that steer a run. None of them recompiles it."""

    ts: Float[Array, " saves"]
    t0: Scalar
    # What the dtype rounds away from t0 and from each of ts.
    lags: Float[Array, " saves+1"]
    # Either dt or cfl.
    step: Scalar
    max_steps: Count
    # Return after this many steps, so that the caller can report or save.
    pause: Count
    # They count from `origin_of` the mesh.
    probes: Float[Array, "probes dim"] | None = None
    stops: Stops | None = None
    # If a flood is recorded, the depth from which a place counts as flooded.
    wet_depth: Scalar | None = None
    # If this is a window of a longer run, that run's duration. It sets how closely a forcing is followed.
    span: Scalar | None = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """The choices that shape the compiled loop."""

    fixed_step: bool
    history_rows: int = 0
    throw: bool = False
    # Whether the history holds diagnostics, or is kept only for the probes.
    diagnostics: bool = True
    # Whether the loop itself shows its progress.
    watch: bool = False
    # Whether rows that a healthy run has not filled hold 0 rather than NaN, which would trip jax_debug_nans.
    zero_fill: bool = False
    # Whether a save keeps only the values at the probes, and not the state.
    saves_probes: bool = False


def is_active(saved: Count, steps: Count, code: Count, control: Control) -> Flag:
    """Whether there is more to do before the end or the pause."""
    return (code == 0) & (saved < len(control.ts)) & (steps < control.pause)


def march(
    operator: AbstractOperator, plan: Plan, control: Control, forced: bool, u0: Inner, start: Carry, saves: list[Array]
) -> tuple[Carry, list[Array], History | None]:
    """Advance from `start`, filling `saves`: the states, and for a flood the volumes. Each has one spare row."""
    ts = control.ts
    span = (ts[-1] - control.t0) + (control.lags[-1] - control.lags[0])
    span = control.span if forced and control.span is not None else span
    watch_growth = len(u0) == 1 and not forced
    ceiling = lax.stop_gradient(_GROWTH * operator.integral(u0**2))
    first_step = start.counters.steps
    cfl = operator.share_of_limit(control.step)
    save_lags = control.lags[1:]
    layout: list[Any] = []

    def body(operator: AbstractOperator, carry: Carry) -> Advance:
        (u, t, lag, tally), (saved, steps, retries, code, active) = carry
        # JAX's batching rules cannot mix an int32 index with default integers.
        target, target_lag = (
            lax.dynamic_index_in_dim(x, saved.astype(int), keepdims=False, allow_negative_indices=False)
            for x in (ts, save_lags)
        )
        is_save: Any = True
        margin = None
        if control.stops is not None:
            stop, stop_lag = control.stops.after(t)
            is_save = target <= stop
            target = jnp.where(is_save, target, stop)
            target_lag = jnp.where(is_save, target_lag, stop_lag)
            margin = lax.stop_gradient(4 * epsilon(u) * larger(jnp.abs(t), jnp.minimum(jnp.abs(target), span)))
        # Even a save that is due now keeps the derivative by its time.
        remaining = (target - t) + (target_lag - lag)
        remaining -= lax.stop_gradient(jnp.minimum(remaining, 0.0))
        rounding = 4 * epsilon(u) * jnp.maximum(jnp.abs(target), span)
        state = operator.outward(u)
        x = operator.positions(u)
        timed = in_time(forcings_of(operator.parts, state, x, span, tables=False), t) if forced else []

        def landing(dt: Scalar) -> Scalar:
            """No sliver of a step is left before a save time."""
            return jnp.where(dt + jnp.minimum(rounding, 0.01 * dt) >= remaining, remaining, dt)

        def choose_dt(rate: Scalar) -> Scalar:
            if plan.fixed_step:
                return landing(control.step)
            dt = divide(cfl, rate, otherwise=jnp.inf) * operator.start_up(steps.astype(u.dtype))
            dt = smaller(dt, control.step * span / _FORCED_STEPS) if forced else dt
            dt = landing(dt) / (1 << retries).astype(u.dtype)
            within = (t, dt) if margin is None else (t + margin, dt - 2 * margin)
            return dt * resolving_share(timed, state, *within, span) if timed else dt

        record = plan.history_rows > 0 and plan.diagnostics
        result = attempt(operator, t, u, choose_dt, record, tally is not None, margin)
        moved = result.dt > 0
        trouble, retry = _judge(result, None if plan.fixed_step else cfl, retries)
        if watch_growth:
            trouble = _flag(trouble, operator.integral(result.u**2) > ceiling, Code.BLOW_UP)
        if not plan.fixed_step:
            trouble = _flag(trouble, (t - control.t0) * result.rate > _HOPELESS, Code.BLOW_UP)
            trouble = _flag(trouble, (steps == 0) & (span * result.rate > _HOPELESS), Code.TOO_FAR)
        if timed or (forced and control.stops is not None):
            usual = control.step if plan.fixed_step else divide(control.step, result.rate, otherwise=jnp.inf)
            blurred = moved & (epsilon(u) * jnp.abs(t) > jnp.minimum(usual, span / _FORCED_STEPS))
            trouble = _flag(trouble, blurred, Code.COARSE_CLOCK)
        trouble = jnp.where(retry, 0, trouble)
        spent = moved & (steps >= control.max_steps)
        if is_viscous(operator.parts.equation) and not plan.fixed_step:
            trouble = _flag(trouble, spent & result.diffusive, Code.MAX_STEPS_OF_DIFFUSION)
        trouble = _flag(trouble, spent, Code.MAX_STEPS)
        accepted = active & (trouble == 0) & ~retry

        # The step that lands keeps its γ and is taken to end on the save time.
        elapsed = result.gamma * result.dt
        landed = larger(result.dt, elapsed) >= remaining
        later = t + (elapsed + lag)
        lost = lax.stop_gradient((elapsed + lag) - (later - t))
        end = result.u
        if operator.parts.stepper.relaxation:
            # A step that only its γ carries to the save time does not know that time, but its result depends on it.
            shift = jnp.where(landed & (result.dt < remaining), target - lax.stop_gradient(target), 0.0)
            end += lax.stop_gradient(end - u) * divide(shift, lax.stop_gradient(elapsed))
        if tally is not None:
            assert control.wet_depth is not None and result.volumes is not None
            tally = with_state(tally, end, control.wet_depth)
            tally = with_arrivals(tally, u[:1], end[:1], u0[:1] + control.wet_depth, t, elapsed)
            gains = [result.volumes[name] for name in volume_names(operator.parts)]
            tally = tally._replace(volumes=tally.volumes + jnp.array(gains, u.dtype))
        new = Values(end, jnp.where(landed, target, later), jnp.where(landed, target_lag, lost), tally)
        landed &= is_save
        values = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, carry.values)

        outputs = [at_probes(operator, values.u, control.probes) if plan.saves_probes else values.u]
        outputs += [] if tally is None else [values.tally.volumes]
        rows = [saved] * len(saves)
        committed = [accepted & landed] * len(saves)
        if plan.history_rows:
            row, layout[:] = _history_row(operator, u, t, result, control.probes)
            outputs = outputs + row
            rows = rows + [steps - first_step] * len(row)
            committed += [accepted & moved] * len(row)
        saved += (accepted & landed).astype(saved.dtype)
        steps += (accepted & moved).astype(steps.dtype)
        code = jnp.where(active, trouble, code)
        retries = jnp.where(active, jnp.where(retry, retries + 1, jnp.maximum(retries - 1, 0)), retries)
        counters = Counters(saved, steps, retries, code, is_active(saved, steps, code, control))
        before, after = ((100 * divide(x - control.t0, ts[-1] - control.t0)).astype(jnp.int32) for x in (t, values.t))
        return Advance(Carry(values, counters), accepted, outputs, rows, committed, (before, after))

    buffers = list(saves)
    if plan.history_rows:
        shapes = jax.eval_shape(functools.partial(body, operator.unfused()), start).outputs[len(saves) :]
        buffers += [jnp.zeros((plan.history_rows + 1, *s.shape), s.dtype) for s in shapes]
    end, filled = while_loop(lambda counters: counters.active, body, start, buffers, operator, plan.watch)
    columns = filled[len(saves) :]
    return end, filled[: len(saves)], layout[0].unflatten([c[:-1] for c in columns]) if columns else None


def at_probes(operator: AbstractOperator, u: Inner, probes: Any) -> Float[Array, "rows probes"]:
    """The fields at the probes. Over a bed one more row is the water level."""
    bed = None if operator.bed is None else operator.outward(operator.bed)[0]
    return operator.parts.space.probed(operator.for_reading(u), bed, probes)


def _flag(code: Count, condition: Flag, new: Code) -> Count:
    """The first cause found stands."""
    return jnp.where((code == 0) & condition, jnp.int32(new), code)


def _judge(result: Attempt, cfl: Scalar | None, retries: Count) -> tuple[Count, Flag]:
    """What went wrong with a step, and whether to try again with a shorter one."""
    code = _flag(jnp.int32(0), ~result.positive, Code.NOT_POSITIVE)
    code = _flag(code, ~result.finite, Code.BLOW_UP)
    code = _flag(code, ~(result.gamma > _LEAST_GAMMA), Code.RELAXATION_FAILED)
    if cfl is None:
        return code, jnp.array(False)
    doubtful = (result.dt * result.rate > _UNSTABLE) | (jnp.abs(result.gamma - 1) > _STRAY)
    # A cfl above 1 asks for unstable steps, and retries would only hide what they do.
    return code, ((code != 0) | doubtful) & (retries < _MAX_RETRIES) & (cfl <= 1)


def _history_row(
    operator: AbstractOperator, u: Inner, t: Scalar, result: Attempt, probes: Array | None
) -> tuple[list[Array], list[Any]]:
    seen = vars(result.record) if result.record else dict.fromkeys(f.name for f in dataclasses.fields(Diagnostics))
    row = History(
        t=t,
        dt=result.dt,
        gamma=result.gamma,
        mass=operator.totals(u),
        entropy=operator.entropy(u),
        probes=None if probes is None else at_probes(operator, u, probes),
        **seen,
    )
    leaves, structure = jax.tree.flatten(row)
    return leaves, [structure]
