"""The loss of a trial and its gradient, over an ensemble of initial data."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..scheme import Scheme
from ..solver.batches.batch import member_bytes
from ..solver.batches.mapping import map_members
from ..solver.march import Control, Plan
from ..solver.rollout import rollout
from ..solver.solution import Solution
from ..solver.status import Status
from ..support.annotations import Scalar, Traceable
from ..support.trees import as_pytree, split, with_leaves
from .target import Target
from .unknowns import Unknowns


class Score(NamedTuple):
    """Means over the ensemble, except for the overshoot and the steps, which are its largest."""

    loss: float
    error: float
    overshoot: float
    steps: int
    gradient: dict[str, np.ndarray]
    status: Status

    @property
    def usable(self) -> bool:
        """Whether every run finished, with a finite loss and gradient."""
        numbers: list[PyTree] = [self.loss, *self.gradient.values()]
        return not np.any(self.status.code) and all(np.isfinite(x).all() for x in numbers)


@dataclasses.dataclass
class Objective:
    """One compiled function serves every trial."""

    scheme: Scheme
    u0s: np.ndarray
    # The members' targets, stacked.
    targets: Target
    loss: Callable[[Solution, Target], Scalar]
    unknowns: Unknowns
    control: Control
    plan: Plan

    def score(self, free: Mapping[str, ArrayLike]) -> Score:
        """Run the ensemble at the optimiser's point."""
        (loss, (error, overshoot, steps, status)), gradient = self._map(_with_gradient, free)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = {name: g.mean(0) for name, g in gradient.items()}
            return Score(
                float(loss.mean()), float(error.mean()), float(overshoot.max()), int(steps.max()), mean, status
            )

    def traced(self, free: Mapping[str, ArrayLike]) -> Scalar:
        """The loss for an optimiser's own line search, infinite where a run fails."""
        loss = jnp.mean(self._map(_member, free)[0])
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)

    def _map(self, function: Traceable, free: Mapping[str, ArrayLike]) -> PyTree:
        leaves, skeleton = split((self.scheme, as_pytree(self.loss)))
        return map_members(
            function,
            (skeleton, self.plan, self.unknowns),
            (free, leaves, self.control),
            (self.u0s, self.targets),
            entries=self.u0s[0].size,
            member_bytes=member_bytes(self.u0s[0], len(self.control.ts), gradient=True),
        )


def _member(static: Any, shared: PyTree, member: PyTree) -> tuple[Scalar, tuple[Array, Array, Array, Status]]:
    skeleton, plan, unknowns = static
    free, leaves, control = shared
    u0, target = member
    scheme, loss = skeleton.fill(leaves)
    scheme = with_leaves(scheme, unknowns.values(free))
    leaves, skeleton = split(scheme)
    solution = rollout(skeleton, plan, leaves, u0, control, None)[0]
    value = jnp.asarray(loss(solution, target))
    if value.shape:
        raise ValueError(f"The loss must return one number; got shape {value.shape}. Sum or average it.")
    return value, (target.error(solution), target.overshoot(solution), solution.steps, solution.status)


def _with_gradient(static: Any, shared: PyTree, member: PyTree) -> PyTree:
    return jax.value_and_grad(lambda free: _member(static, (free, *shared[1:]), member), has_aux=True)(shared[0])
