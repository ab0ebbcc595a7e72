"""The entry point of tuning."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..analysis.references.gridded import AnyReference
from ..scheme import Scheme, checked_state
from ..solver.checkpoint import describe_scheme
from ..solver.inputs import check_initial_data, control_of
from ..solver.march import Plan
from ..solver.solution import Solution, described_by
from ..solver.status import Status
from ..support.annotations import Options, Scalar
from ..support.arguments import instance, whole_number
from ..support.progress import announcing, progress_bar
from ..support.storage import PathLike, signature, unless_locked
from ..support.trees import cast, with_leaves
from .descent import Descent, lenient
from .objective import Objective
from .result import TuningResult
from .target import ErrorAndOvershoot, Target
from .unknowns import Unknowns

if TYPE_CHECKING:
    import optax


DEFAULT_ITERATIONS = 80
DEFAULT_LEARNING_RATE = 0.3
_SECONDS_A_CHECKPOINT = 2.0


def decaying_adam(learning_rate: float, iterations: int) -> "optax.GradientTransformation":
    """Adam with a short memory, as the overshoot term switches on and off, and a cosine decay."""
    import optax

    return optax.adam(optax.cosine_decay_schedule(learning_rate, max(iterations, 1), alpha=0.02), b1=0.6, b2=0.9)


def tune(
    scheme: Scheme,
    u0: ArrayLike | Sequence[ArrayLike],
    reference: AnyReference | Sequence[AnyReference],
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
) -> TuningResult:
    """Descend the loss through the rollout, and return the best scheme seen and the history.

    Args:
        scheme: the start.
        u0: an initial state, or a list or stack of them, whose losses are averaged.
        reference: a `Reference`, `Solution` or function f(t, *x); a list for several states.
        optimizer: any optax optimiser; Adam with a decaying rate by default. It moves the logarithms
            of positive parameters, and sees the loss divided by its first value.
        parameters: names from `scheme.parameters`, or whole parts such as "viscosity". By default
            those that capture shocks: the viscosity's, and on subcells the steepness.
        positive: which parameters of your own modules must stay positive.
        iterations: the number of trials after the start.
        loss: `loss(solution, target)`; `ErrorAndOvershoot()` by default.
        field: the field that error and overshoot measure.
        ts: the times to compare; by default all those of the reference.
        t0: as for `solve`.
        dt: as for `solve`.
        cfl: as for `solve`.
        max_steps: a trial fails beyond this; by default at 20 times the start's steps.
        progress: whether to show a bar. By default it does, in a terminal or a notebook.
        checkpoint: a file to which progress is saved, and from which tuning resumes if it exists.

    Returns:
        A `TuningResult`, which unpacks as (scheme, history).

    Raises:
        ValueError: if a parameter is unknown or starts outside its range, the reference does not fit the scheme, or
            the checkpoint is another problem's.
        SolverError: if the run fails at the start's parameters.
    """
    import optax

    instance("scheme", scheme, Scheme, "Scheme(equation, space)")
    iterations = whole_number("iterations", iterations, least=0)
    u0s, targets = _ensemble(scheme, u0, reference, ts, field)
    control = control_of(scheme, targets.ts[0], t0, dt, cfl, max_steps, u0s.dtype)
    if parameters is None:
        # Steepening that is off stays off, unless it is all that there is to tune.
        own = [
            name
            for name, value in scheme.parameters.items()
            if name == "space.steepness" and (value > 0 or not scheme.viscosity)
        ]
        parameters = [*own, *["viscosity"] * (scheme.viscosity is not None or not own)]
    unknowns = Unknowns.of(scheme, parameters, positive)
    if optimizer is None:
        arrays = any(np.ndim(scheme.parameters[name]) for name, *_ in unknowns.ranges)
        optimizer = decaying_adam(DEFAULT_LEARNING_RATE / (10 if arrays else 1), iterations)
    instance("optimizer", optimizer, optax.GradientTransformation, "optax.adam(0.1)")
    optimizer = optax.with_extra_args_support(optimizer)
    loss = ErrorAndOvershoot() if loss is None else loss
    objective = Objective(cast(scheme, u0s.dtype), u0s, targets, loss, unknowns, control, Plan(dt is not None))
    descent = Descent(objective, optimizer, limit_steps=max_steps is None)

    with announcing(progress):
        _descend(descent, optimizer, iterations, progress, checkpoint)
    history = descent.history
    best = {name: cast(np.asarray(values[history.best]), float) for name, values in history.parameters.items()}
    return TuningResult(with_leaves(scheme, best), history)


def _descend(
    descent: Descent,
    optimizer: "optax.GradientTransformationExtraArgs",
    iterations: int,
    progress: bool | None,
    checkpoint: PathLike | None,
) -> None:
    """Run the trials that the checkpoint lacks."""
    problem = {} if checkpoint is None else _describe(descent.objective, optimizer, iterations)
    if checkpoint is not None and Path(checkpoint).exists():
        descent.restore(checkpoint, problem)
    saved_at = time.monotonic()

    def save() -> None:
        if checkpoint is not None:
            with unless_locked():
                descent.save(checkpoint, problem)

    try:
        with progress_bar(progress, iterations + 1, "tune", initial=len(descent.rows)) as bar:
            while len(descent.rows) <= iterations:
                descent.step()
                bar.set_postfix_str(f"best loss {np.nanmin([row['loss'] for row in descent.rows]):.5g}", refresh=False)
                bar.update()
                if time.monotonic() - saved_at > _SECONDS_A_CHECKPOINT:
                    save()
                    saved_at = time.monotonic()
    finally:
        save()


def _ensemble(
    scheme: Scheme, u0: Any, reference: Any, ts: ArrayLike | list[float] | None, field: str | int
) -> tuple[np.ndarray, Target]:
    """The stacked initial states and targets."""
    several = isinstance(u0, list | tuple) or np.ndim(u0) == 2 + len(scheme.space.shape)
    states = [checked_state(scheme, u) for u in (u0 if several else [u0])]
    references = list(reference) if isinstance(reference, list | tuple) else [reference]
    if len(states) != len(references) or not states:
        raise ValueError(f"Give one reference for each initial state; got {len(references)} for {len(states)}.")
    for state in states:
        check_initial_data(scheme, state)
    ts = getattr(references[0], "ts", None) if ts is None else ts
    targets = [Target(scheme, member, ts, field) for member in references]
    return np.stack(states), jax.tree.map(lambda *x: np.stack(x).astype(states[0].dtype), *targets)


def _describe(objective: Objective, optimizer: "optax.GradientTransformationExtraArgs", iterations: int) -> Options:
    """What tells this tuning from others. Losses and optimisers are known only by what they return."""
    scheme = objective.scheme
    control = objective.control
    u0s = objective.u0s
    target = jax.tree.map(lambda x: x[0], objective.targets)
    us = jnp.stack([1.25 * u0s[0]] * len(control.ts))
    mass = jax.vmap(scheme.space.integrate)(us)
    status = Status(jnp.int32(0), control.ts[-1])
    probe = Solution(control.ts, us, mass, mass[:, 0], jnp.int32(1), status, None, **described_by(scheme))
    free = objective.unknowns.free(scheme.parameters)

    @jax.jit
    def move(free: PyTree, state: PyTree, centre: float = 1.0) -> Any:
        def bowl(free: PyTree) -> Scalar:
            return jnp.stack([jnp.sum((x - centre) ** 2) for x in free.values()]).sum()

        value, gradient = jax.value_and_grad(bowl)(free)
        change, state = optimizer.update(gradient, state, free, value=value, grad=gradient, value_fn=bowl)
        return jax.tree.map(jnp.add, free, change), state

    def flat(free: PyTree) -> np.ndarray:
        return np.concatenate([np.ravel(x) for x in free.values()])

    with lenient():
        state = optimizer.init(free)
        moves = flat(move(*move(free, state))[0])
        # A schedule may differ only late. Each of these starts from one point, so rounding cannot build up.
        later = []
        for _ in range(iterations):
            moved, state = move(free, state, -1.37)
            later.append(flat(moved))
    wavy = us * (1 + 0.5 * np.cos(np.arange(us.size))).reshape(us.shape).astype(us.dtype)
    return {
        "the parameters tuned": " ".join(free),
        "the number of iterations": iterations,
        "the initial data": signature(u0s),
        "the reference": signature(objective.targets.values),
        "the times": [float(control.t0), *control.ts.tolist()],
        "the step": [objective.plan.fixed_step, float(control.step)],
        "the loss": [target.field, float(objective.loss(probe, target))],
        **describe_scheme(scheme, u0s[0], control.t0, control.ts[-1]),
        "the optimiser": signature(moves),
        "the optimiser's later steps": signature(later),
        "the parameters' ranges": repr(objective.unknowns.ranges),
        "the loss elsewhere": [
            float(objective.loss(dataclasses.replace(probe, us=x), target)) for x in (wavy, 0.8 * wavy)
        ],
    }
