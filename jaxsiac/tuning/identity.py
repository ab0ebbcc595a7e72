"""What a checkpoint records of its tuning, so that it serves no other."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..solver.checkpoint import describe_scheme
from ..solver.solution import Solution, described_by
from ..solver.status import Status
from ..support.annotations import Options, Scalar
from ..support.storage import signature
from .descent import Descent, lenient
from .training import Training

# In a training, this many weights are enough to tell a schedule.
_MOST_WEIGHTS = 64


def describe_tuning(descent: Descent) -> Options:
    """What tells this tuning from others. Losses and optimisers are known only by what they return."""
    objective = descent.objective
    optimizer = descent.optimizer
    scheme = objective.scheme
    control = objective.control
    u0s = objective.members.u0s
    target = jax.tree.map(lambda x: x[0], objective.members.targets)
    us = jnp.stack([1.25 * u0s[0]] * len(control.ts))
    mass = jax.vmap(scheme.space.integrate)(us)
    status = Status(jnp.int32(0), control.ts[-1])
    probe = Solution(control.ts, us, mass, mass[:, 0], jnp.int32(1), status, None, **described_by(scheme))
    free = objective.unknowns.unbounded(scheme.parameters)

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
        for _ in range(descent.iterations):
            moved, state = move(free, state, -1.37)
            later.append(flat(moved)[: _MOST_WEIGHTS if descent.training else None])
    wavy = us * (1 + 0.5 * np.cos(np.arange(us.size))).reshape(us.shape).astype(us.dtype)
    return {
        "the training": descent.training and _describe_training(descent.training),
        "the parameters tuned": " ".join(free),
        "the number of iterations": descent.iterations,
        "the initial data": signature(u0s),
        "the reference": signature(objective.members.targets.values),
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


def _describe_training(training: Training) -> list[float]:
    """Its settings; and sums over a sample of its runs, as reading all would take as long as a pass."""
    numbers: list[float] = [training.batch_size or 0, training.seed]
    for windows in [training.windows, *(training.validation or ())[:1]]:
        members = next(windows.groups(windows.minibatch(0, min(windows.count, 32), 0))).members
        numbers += [windows.count, windows.length, *signature(windows.runs.timeline)]
        numbers += [x for array in jax.tree.leaves((members, windows.runs.values)) for x in signature(array)]
    return numbers
