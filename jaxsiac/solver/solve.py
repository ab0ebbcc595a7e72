"""The entry point."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..kernels.xla import fast_jit, is_staged
from ..scheme import Scheme, built_geometry, checked_state, closes_over_tracers
from ..support import memory
from ..support.annotations import Numeric, ScalarLike, State, Traceable
from ..support.arguments import instance, is_traced
from ..support.devices import for_each_device
from ..support.numbers import label
from ..support.progress import announcing, is_watched, progress_bar
from ..support.sharding import agreed, spans_hosts
from ..support.storage import PathLike, unless_locked
from ..support.trees import cast, split
from .checkpoint import RunCheckpoint
from .flood import DEFAULT_WET_DEPTH
from .inputs import (
    NEVER,
    check_initial_data,
    control_of,
    parameter_fault,
    warn_if_positions_blur,
    warn_of_walled_probes,
    wet_depth_of,
)
from .march import Control, Plan
from .probes import probe_points, with_probes
from .rollout import Progress, beginning, rollout
from .solution import History, Solution
from .status import Code, SolverError

_TRACED_HISTORY_ROWS = 10_000
# A run returns to Python about this often, to show progress and to hear Ctrl-C.
_SECONDS_A_PIECE = 1.0
_FIRST_PIECE = 4_000_000
# The share of a run's time that pausing may take.
_MOST_OVERHEAD = 0.05
# On a large mesh a piece's fixed cost is nearly that of a step.
_FEWEST_STEPS = 12
_SECONDS_A_CHECKPOINT = 5.0
# Under grad a bar needs calls to the host, which would slow a run on fewer numbers than this.
_WATCHED_SIZE = 4096

_traced_rollout = jax.jit(rollout, static_argnums=(0, 1))


def solve(
    scheme: Scheme,
    u0: State,
    ts: ArrayLike | list[float],
    *,
    t0: ScalarLike = 0.0,
    dt: ScalarLike | None = None,
    cfl: ScalarLike | None = None,
    max_steps: int | None = None,
    history: bool = False,
    throw: bool = True,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    probes: Numeric | Mapping[str, Numeric] | None = None,
    stops: Numeric | None = None,
    flood: bool = False,
    wet_depth: float = DEFAULT_WET_DEPTH,
) -> Solution:
    """Integrate a scheme in time from the initial condition `u0`, and return the solution at the times `ts`.

    Use it for any unsteady run; the steps land exactly on each save time. For a steady state use `steady`, and for many
    runs `solve_batch`. It works under `jax.jit`, `vmap`, `grad` and `jvp`. Reverse mode gives the discrete adjoint,
    with checkpoints that keep its memory independent of the number of steps.

    Args:
        scheme: the discretisation.
        u0: the initial condition, as from `scheme.space.interpolate(f)`. Results have its dtype.
        ts: the save times, in increasing order.
        t0: the initial time.
        dt: a fixed time step. By default the step follows the wave speeds and the correction's coefficient α.
        cfl: the CFL number of the automatic step, scaled so that 1 is the stability limit. The default is 0.7, or 0.98
            on `SubcellDG`.
        max_steps: fail after this many steps: a million by default, or 10 000 for a traced history.
        history: whether to record every step in `solution.history`.
        throw: whether a failed run raises `SolverError`, rather than return with `ok` false.
        progress: whether to say that the scheme is compiling, and then show a bar. By default that is done in a
            terminal or a notebook; under `jit` only True shows a bar.
        checkpoint: a file to which progress is saved, and from which the run resumes if it exists.
        probes: points at which `solution.probes` records the state at every step: one in each row, or a dict by name.
        stops: times that the steps land on without saving, such as those at which a source is switched. The times of
            each `TimeSeries` are included automatically.
        flood: whether to record in `solution.flood`, at every step, the greatest depth and speed, the arrival time,
            and the volumes that enter. It is for `ShallowWater`.
        wet_depth: the rise in depth at which the flood counts as having arrived, and the least depth whose speed
            counts.

    Returns:
        A `Solution`, whose `us` has the shape (saves, fields, *elements, *nodes).

    Raises:
        SolverError: if the run fails, and `throw` is set. The message gives the cause, the time and a remedy.
        ValueError: if `u0` is no physical state of the scheme, the times are not sorted, a series does not
            cover them, or the checkpoint is another problem's.
        MemoryError: if the run cannot fit in memory.
    """
    instance("scheme", scheme, Scheme, "Scheme(equation, space)")
    u0 = checked_state(scheme, u0)
    scheme = cast(scheme, u0.dtype)
    control = control_of(scheme, ts, t0, dt, cfl, max_steps, u0.dtype, stops)
    size = memory.run_bytes(u0.size * u0.dtype.itemsize, len(control.ts))
    memory.require_run(size, u0, "This run", "Lower the number of save times, the elements or the degree.")
    points = None if probes is None else probe_points(probes, scheme.space, u0.dtype)
    control = control._replace(
        probes=points and points.offsets, wet_depth=wet_depth_of(scheme, wet_depth, u0.dtype) if flood else None
    )
    warn_if_positions_blur(scheme, u0.dtype)
    if points is not None:
        warn_of_walled_probes(scheme, points)
    plan = Plan(dt is not None, diagnostics=history)
    records = history or probes is not None
    with announcing(progress):
        is_plain_call = not (is_traced((scheme, u0, control)) or is_staged() or closes_over_tracers(scheme, u0))
        if is_plain_call:
            rows = max(int(np.clip(_FIRST_PIECE // u0.size, 64, 4096)), len(control.ts) // 2) if records else 0
            plan = dataclasses.replace(plan, history_rows=rows, zero_fill=True)
            solution = _solve_in_pieces(scheme, u0, control, plan, progress, checkpoint)
        elif checkpoint is not None:
            raise ValueError("checkpoint needs a plain call of solve, outside jit, vmap and grad.")
        else:
            if records and max_steps is None:
                control = control._replace(max_steps=np.int32(_TRACED_HISTORY_ROWS))  # type: ignore[arg-type]
            plan = dataclasses.replace(plan, history_rows=int(control.max_steps) if records else 0, throw=throw)
            solution = _solve_traced(scheme, u0, control, plan, progress)
    if points is not None:
        solution = with_probes(solution, points, history)
    if is_plain_call and throw and (code := int(solution.status.code)):
        if code == Code.BAD_INITIAL_DATA:
            check_initial_data(scheme, u0)
        fault = parameter_fault(scheme) if code == Code.BAD_PARAMETER else ""
        raise SolverError(f"{fault}{solution.status}", solution)
    return solution


def _solve_traced(scheme: Scheme, u0: State, control: Control, plan: Plan, show: bool | None) -> Solution:
    """The whole run as one call, within the caller's `jit`, `vmap` or `grad`."""
    leaves, skeleton = split(scheme)
    watch = is_watched() and not is_staged() and u0.size >= _WATCHED_SIZE if show is None else show
    plan = dataclasses.replace(plan, watch=bool(watch), zero_fill=jax.config.values["jax_debug_nans"])
    return _traced_rollout(skeleton, plan, leaves, u0, control, None)[0]


@for_each_device
def _fast_rollout() -> Traceable:
    return fast_jit(rollout, static_argnums=(0, 1))


def _solve_in_pieces(
    scheme: Scheme, u0: State, control: Control, plan: Plan, show: bool | None, path: PathLike | None
) -> Solution:
    """Call the compiled loop until it ends. Where it pauses has no effect on the result."""
    leaves, skeleton = split(scheme)
    file = None if path is None else RunCheckpoint(path, scheme, u0, control, plan)
    state, histories = (file and file.load()) or (beginning(scheme, u0, control, np), [])
    geometry = built_geometry(scheme, u0)
    shared = spans_hosts(u0)
    # Each piece passes over all saved states, which costs as much as a step for every ten or so.
    fewest = max(len(control.ts) // 2, _FEWEST_STEPS)
    steps = max(_FIRST_PIECE // u0.size, fewest)
    t0 = float(control.t0)
    end = float(control.ts[-1])
    due = time.monotonic() + _SECONDS_A_CHECKPOINT
    bar = overhead = None

    def advance(count: int) -> tuple[Solution, Progress, float]:
        """The run after this many more steps, and the seconds that they took."""
        started = time.monotonic()
        pause: Any = np.int32(min(int(state.steps) + count, int(NEVER)))
        solution, new = _fast_rollout()(skeleton, plan, leaves, u0, control._replace(pause=pause), state, geometry)
        new.steps.block_until_ready()
        return solution, new, time.monotonic() - started

    def save() -> None:
        if file is not None:
            with unless_locked():
                file.save(state, _joined(histories))

    try:
        while True:
            solution, new, seconds = advance(min(steps, plan.history_rows or steps))
            taken = int(new.steps) - int(state.steps)
            rows = jax.tree.map(lambda x, n=taken: np.asarray(x)[:n], solution.history)
            state = new
            histories = histories if rows is None else [*histories, rows]
            finished = int(solution.status.code) != 0 or int(state.saved) == len(control.ts)
            if bar is None and (show or not finished):
                bar = progress_bar(show, end - t0, "solve", counts=False)
            if bar is not None:
                bar.set_postfix_str(
                    f"t = {label(float(state.t), [t0, (t0 + end) / 2, end], 6)}, {int(state.steps)} steps",
                    refresh=False,
                )
                bar.update(min(float(state.t) - t0, end - t0) - bar.n)
            if finished:
                break
            if overhead is None:
                # The first piece's time says nothing, as it includes the compilation. One of no steps has the rest.
                overhead = advance(0)[2]
            else:
                steps = max(_steps_of_next_piece(taken, seconds, overhead), fewest)
            now = time.monotonic()
            # Hosts that paused at different steps would wait for each other for good.
            steps, is_due = map(int, agreed(np.array([steps, now > due], np.int32)) if shared else (steps, now > due))
            if is_due:
                save()
                due = time.monotonic() + max(_SECONDS_A_CHECKPOINT, 10 * (time.monotonic() - now))
    except KeyboardInterrupt:
        if not shared:
            save()
        raise
    finally:
        if bar is not None:
            bar.close()
    save()
    return dataclasses.replace(solution, history=jax.device_put(_joined(histories))) if histories else solution


def _steps_of_next_piece(taken: int, seconds: float, overhead: float) -> int:
    """As many as last about a second; or longer, if a piece's fixed cost would otherwise slow the run."""
    wanted = max(_SECONDS_A_PIECE, overhead / _MOST_OVERHEAD)
    stepping = seconds - min(overhead, seconds)
    growth = 4.0 if 4 * stepping <= wanted else wanted / stepping
    return min(int(taken * growth), 2**30)


def _joined(histories: list[History]) -> History | None:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *histories) if histories else None
