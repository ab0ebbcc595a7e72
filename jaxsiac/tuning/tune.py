"""The entry point of tuning."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from ..analysis.references.gridded import AnyReference
from ..analysis.references.runs import ListedRuns
from ..scheme import Scheme
from ..solver.inputs import check_initial_data, control_of
from ..solver.march import Plan
from ..solver.solution import Solution
from ..solver.steady.steady import SteadyPlan
from ..support.annotations import Scalar
from ..support.arguments import instance, whole_number
from ..support.printing import warn
from ..support.progress import announcing, progress_bar
from ..support.storage import PathLike, unless_locked
from ..support.trees import cast, resolve_shared, with_leaves
from .descent import Descent
from .identity import describe_tuning
from .objective import Members, Objective
from .result import TuningHistory, TuningResult
from .target import ErrorAndOvershoot, Target
from .training import first_members, is_path, set_up
from .unknowns import Unknowns

if TYPE_CHECKING:
    import optax


DEFAULT_ITERATIONS = 80
DEFAULT_LEARNING_RATE = 0.3
_SECONDS_A_CHECKPOINT = 2.0


def decaying_adam(learning_rate: float, iterations: int, is_noisy: bool = False) -> "optax.GradientTransformation":
    """Adam with a cosine decay. Unless the loss is noisy its memory is short, as the overshoot term switches."""
    import optax

    schedule = optax.cosine_decay_schedule(learning_rate, max(iterations, 1), alpha=0.02)
    return optax.adam(schedule, b1=0.9, b2=0.99) if is_noisy else optax.adam(schedule, b1=0.6, b2=0.9)


def tune(
    scheme: Scheme,
    u0: ArrayLike | Sequence[ArrayLike] | PathLike | None,
    reference: AnyReference | Sequence[AnyReference] | PathLike | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    parameters: str | Sequence[str] | None = None,
    positive: str | Sequence[str] = (),
    iterations: int = DEFAULT_ITERATIONS,
    loss: Callable[[Solution, Target], Scalar] | None = None,
    field: str | int = 0,
    ts: ArrayLike | list[float] | None = None,
    t0: float = 0.0,
    dt: float | None = None,
    cfl: float | None = None,
    max_steps: int | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    stops: ArrayLike | list[float] | None = None,
    batch_size: int | None = None,
    window: int | None = None,
    validation: Any = None,
    run_parameters: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    until_converged: bool = False,
    steady: bool | None = None,
    tolerance: float = 1e-10,
) -> TuningResult:
    """Optimise a scheme's parameters against a reference solution, by gradient descent through the whole run.

    Use it to tune the shock capturing or to train a closure; the gradients are those of the discrete adjoint. To fit
    physical parameters to measurements, with standard errors, use `calibrate`.

    It compares the gradient with differences at the start and when it stalls. If they disagree it warns, and with few
    unknowns goes on by differences. At the end, plain runs around the result tell whether it has converged.

    With a data set, or any of `batch_size`, `window`, `validation` and `run_parameters`, it works as a training loop:
    runs are loaded as they are needed, and a member that fails is skipped and reported.

    Args:
        scheme: the scheme, with the starting values of the parameters.
        u0: an initial condition, or a list or stack of them, whose losses are averaged. With None each run starts from
            its reference's first time. The path of a data set stands for both `u0` and `reference`.
        reference: a `Reference`, `Solution` or function f(t, *x); for several states a list, or a batch of solutions.
        optimizer: any optax optimiser; Adam with a decaying rate by default. It moves the logarithms
            of positive parameters, and sees the loss divided by its first value.
        parameters: names from `scheme.parameters`, or whole parts such as "viscosity". The default is the parameters
            that capture shocks: those of the viscosity, and on `SubcellDG` the steepness.
        positive: which parameters of your own modules must stay positive.
        iterations: the number of optimiser steps (trials) after the first evaluation.
        loss: the objective `loss(solution, target)`, where `target` is a `Target`; `ErrorAndOvershoot()` by default.
        field: the field that error and overshoot measure.
        ts: the times to compare; by default all those of the reference.
        t0: the initial time, as for `solve`.
        dt: a fixed time step, as for `solve`.
        cfl: the CFL number, as for `solve`.
        max_steps: the number of steps after which a trial fails; by default 20 times those of the first run.
        progress: whether to show a bar. By default it does, in a terminal or a notebook.
        checkpoint: a file to which progress is saved, and from which tuning resumes if it exists.
        stops: times that the steps land on without saving, as for `solve`.
        batch_size: how many runs, or windows, each trial takes; by default all.
        window: the number of save times over which a gradient is taken. Each window starts from the reference, which
            keeps the gradients of long or chaotic runs useful. By default a window is a whole run.
        validation: runs that are only scored, and choose the best point: `(u0, reference)`, with their
            `run_parameters` as a third entry if they have any; a data set's path; or the number or the share of the
            last runs to hold out. Without them, a fixed sample of the training's windows chooses.
        run_parameters: the parameters in which the runs differ, such as their forcing: by name, one value for each run.
        seed: the random seed for the order of the minibatches.
        until_converged: whether to stop before `iterations`, once the loss has stalled at a minimum.
        steady: whether each run is a `steady` solve from `u0`, which is compared with the reference's last time.
            By default it is if the reference is a steady solution. `max_steps` then counts its iterations.
        tolerance: that of each steady solve.

    Returns:
        A `TuningResult`, which unpacks as (scheme, history), and has `converged` and `undetermined`. The scheme is the
        best one seen.

    Raises:
        ValueError: if a parameter is unknown or starts outside its range, the reference does not fit the scheme, or
            the checkpoint is another problem's.
        SolverError: if the run fails at the start's parameters.
    """
    import optax

    instance("scheme", scheme, Scheme, "Scheme(equation, space)")
    iterations = whole_number("iterations", iterations, least=0)
    stepping = {"dt": dt, "cfl": cfl, "max_steps": max_steps, "stops": stops}
    is_plain = all(x is None for x in (batch_size, window, validation, run_parameters))
    is_plain &= not any(x is None or is_path(x) for x in (u0, reference))
    first = reference[0] if isinstance(reference, list | tuple) and reference else reference
    plan: Plan | SteadyPlan = Plan(dt is not None)
    if steady or (steady is None and ts is None and getattr(first, "residuals", None) is not None):
        if window is not None or u0 is None or is_path(u0):
            raise ValueError("A steady solve has no windows, and needs its first guess. Give u0 and the reference.")
        plan = SteadyPlan.of(tolerance, max_steps, t0=t0, dt=dt, cfl=cfl, stops=stops)
        ts = np.ravel(getattr(first, "ts", 0.0) if ts is None else ts)[-1:]
    training = None
    if is_plain:
        members = _ensemble(scheme, ListedRuns(scheme, u0, reference, None, ts, t0, False), field)
        control = control_of(scheme, members.targets.ts[0], t0, dtype=members.u0s.dtype, **stepping)  # type: ignore[arg-type]
    else:
        seed = whole_number("seed", seed, least=0)
        data = (u0, reference, run_parameters)
        training = set_up(scheme, data, validation, batch_size, window, seed, field, ts, t0, stepping)
        members = first_members(training.windows)
        control = training.windows.control._replace(**{name: x[0] for name, x in members.times.items()})
    if parameters is None:
        # Steepening that is off stays off, unless it is all that there is to tune.
        own = [
            name
            for name, value in scheme.parameters.items()
            if name == "space.steepness" and (value > 0 or not scheme.viscosity)
        ]
        parameters = [*own, *["viscosity"] * (scheme.viscosity is not None)]
    unknowns = _unknowns(scheme, parameters, positive, members.values)
    if optimizer is None:
        arrays = any(np.ndim(scheme.parameters[name]) for name, *_ in unknowns.ranges)
        rate = DEFAULT_LEARNING_RATE / (10 if arrays else 1)
        optimizer = decaying_adam(rate if batch_size is None else rate / 3, iterations, batch_size is not None)
    instance("optimizer", optimizer, optax.GradientTransformation, "optax.adam(0.1)")
    optimizer = optax.with_extra_args_support(optimizer)
    loss = ErrorAndOvershoot() if loss is None else loss
    objective = Objective(cast(scheme, members.u0s.dtype), members, loss, unknowns, control, plan, not is_plain)
    descent = Descent(objective, optimizer, iterations, max_steps is None, training)
    with announcing(progress):
        history = _descend(descent, until_converged, progress, checkpoint)
        descent.warn_of_doubts(bool(history.converged))
    best = {leaf: cast(descent.best[u.leaves[0]], float) for u in unknowns.all for leaf in u.leaves}
    return TuningResult(with_leaves(scheme, best), history)


def _unknowns(
    scheme: Scheme, parameters: str | Sequence[str], positive: str | Sequence[str], varied: Mapping[str, Any]
) -> Unknowns:
    """Built-in parameters know their range; `positive` names others."""

    def leaves_of(names: str | Sequence[str]) -> list[str]:
        listed = [names] if isinstance(names, str) else names
        has_scale = any(name.endswith(".scale") for name in scheme.parameters)
        if hasattr(scheme.correction, "filter") and not has_scale and any(name.endswith("scale") for name in listed):
            raise ValueError("The scale of this filter is fixed. To tune it, use TunableSIAC in the place of SIAC.")
        found = [(name, same) for name in listed for same in resolve_shared(scheme, name, group=True)]
        # The many constants of shock capturing are tuned only if they are named.
        kept = [(name, same) for name, same in found if name != "space" or ".shock_capturing." not in same[0]]
        return [same[0] if len(same) == 1 else name for name, same in kept]

    chosen = leaves_of(parameters)
    if idle := [name for name in leaves_of(positive) if name not in chosen]:
        warn(f"positive names {idle[0]}, which is not tuned. Add it to parameters, or leave it out.")
    unknowns = Unknowns(scheme, chosen, {}, {}, positive=leaves_of(positive))
    for unknown in unknowns.all:
        if np.iscomplexobj(unknown.start) and unknown.low.min() > -np.inf:
            raise ValueError(f"{unknown.name} is complex, so it cannot be kept positive. Leave it out of positive.")
        if not np.all(unknown.start.real > unknown.low):
            raise ValueError(
                f"{unknown.name} is tuned by its logarithm, so it must start above {unknown.low.min():g}. Raise it."
            )
        if unknown.leaves[0] in varied:
            raise ValueError(
                f"{unknown.name} differs between the runs, so it cannot be tuned too. Name only the rest, "
                'as in parameters="source.network".'
            )
    return unknowns


def _descend(
    descent: Descent, until_converged: bool, progress: bool | None, checkpoint: PathLike | None
) -> TuningHistory:
    """Run the trials that the checkpoint lacks."""
    problem = {} if checkpoint is None else describe_tuning(descent)
    if checkpoint is not None and Path(checkpoint).exists():
        descent.restore(checkpoint, problem)
    saved_at = time.monotonic()

    def save() -> None:
        if checkpoint is not None:
            with unless_locked():
                descent.save(checkpoint, problem)

    try:
        with progress_bar(progress, descent.iterations + 1, "tune", initial=len(descent.rows)) as bar:
            while len(descent.rows) <= descent.iterations:
                if until_converged and descent.has_stalled and (history := descent.history()).converged:
                    return history
                descent.step()
                bar.set_postfix_str(descent.progress_note(), refresh=False)
                bar.update()
                if time.monotonic() - saved_at > _SECONDS_A_CHECKPOINT:
                    save()
                    saved_at = time.monotonic()
    finally:
        save()
    return descent.history()


def _ensemble(scheme: Scheme, runs: ListedRuns, field: str | int) -> Members:
    """The stacked initial states and targets."""
    states: Any = [runs.initial(run) for run in range(runs.count)]
    for state in states:
        check_initial_data(scheme, state)
    targets = [Target(scheme, runs.reference(run, ()), runs.timeline[1:], field) for run in range(runs.count)]
    return Members(np.stack(states), jax.tree.map(lambda *x: np.stack(x).astype(runs.dtype), *targets))
