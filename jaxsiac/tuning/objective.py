"""The loss of a trial and its gradient, over an ensemble of initial data."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..scheme import Scheme
from ..solver.batches.batch import member_bytes
from ..solver.batches.mapping import map_members
from ..solver.march import Control, Plan
from ..solver.rollout import rollout
from ..solver.solution import Solution
from ..solver.status import Status
from ..support.annotations import Options, Scalar, Traceable
from ..support.trees import as_pytree, split, with_leaves
from .target import Target
from .unknowns import Unknowns


class Members(NamedTuple):
    """Runs that are scored together, stacked on the first axis of every array."""

    u0s: np.ndarray
    targets: Target
    # The fields of `Control`, and the scheme's leaves, in which the members differ.
    times: Options = {}
    values: Options = {}


class Outcomes(NamedTuple):
    """What each member gave. The gradient is None if it was not asked for."""

    loss: Any
    error: Any
    overshoot: Any
    steps: Any
    status: Status
    gradient: Any = None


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
    """One compiled function serves every trial. In a training, `members` is only the first minibatch."""

    scheme: Scheme
    members: Members
    loss: Callable[[Solution, Target], Scalar]
    unknowns: Unknowns
    control: Control
    plan: Plan

    def score(self, free: Mapping[str, ArrayLike]) -> Score:
        """Run the ensemble at the optimiser's point."""
        each = self.outcomes(free, self.members, with_gradient=True)
        with np.errstate(invalid="ignore", over="ignore"):
            gradient = {name: g.mean(0) for name, g in each.gradient.items()}
            loss, error = (float(x.mean()) for x in (each.loss, each.error))
            return Score(loss, error, float(each.overshoot.max()), int(each.steps.max()), gradient, each.status)

    def traced(self, free: Mapping[str, ArrayLike]) -> Scalar:
        """The loss for an optimiser's own line search, infinite where a run fails."""
        loss = jnp.mean(self.outcomes(free, self.members, with_gradient=False).loss)
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)

    def outcomes(self, free: Mapping[str, ArrayLike], members: Members, with_gradient: bool) -> Outcomes:
        """Run any members, on all devices."""
        leaves, skeleton = split((self.scheme, as_pytree(self.loss)))
        function: Traceable = _with_gradient if with_gradient else _member
        return map_members(
            function,
            (skeleton, self.plan, self.unknowns),
            (free, leaves, self.control),
            members,
            entries=members.u0s[0].size,
            member_bytes=member_bytes(members.u0s[0], members.targets.ts.shape[1], gradient=True),
        )


def _member(static: Any, shared: PyTree, member: Members) -> Outcomes:
    skeleton, plan, unknowns = static
    free, leaves, control = shared
    u0, target, times, values = member
    scheme, loss = skeleton.fill(leaves)
    leaves, skeleton = split(with_leaves(scheme, values | unknowns.values(free)))
    solution = rollout(skeleton, plan, leaves, u0, control._replace(**times), None)[0]  # type: ignore[arg-type]
    value = jnp.asarray(loss(solution, target))
    if value.shape:
        raise ValueError(f"The loss must return one number; got shape {value.shape}. Sum or average it.")
    return Outcomes(value, target.error(solution), target.overshoot(solution), solution.steps, solution.status)


def _with_gradient(static: Any, shared: PyTree, member: Members) -> Outcomes:
    def loss(free: PyTree) -> tuple[Scalar, Outcomes]:
        outcomes = _member(static, (free, *shared[1:]), member)
        return outcomes.loss, outcomes

    gradient, outcomes = jax.grad(loss, has_aux=True)(shared[0])
    return outcomes._replace(gradient=gradient)
