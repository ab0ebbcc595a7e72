"""The loss of a trial and its gradient, over groups of runs."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from ..solver.steady.steady import SteadyPlan
from ..support.annotations import Options, Scalar, Traceable, Vector
from ..support.devices import is_on_cpu
from ..support.trees import as_pytree, split, with_leaves
from .target import Target
from .unknowns import Unknowns, bounded

# More runs than these are taken in groups.
GROUP = 64
# In a training, one gradient counts for at most this many times the median of its group, as a chaotic one can explode.
_OUTLIER = 100.0
NOT_FINITE = "Its loss or its gradient is not finite."


class Members(NamedTuple):
    """Runs that are scored together, stacked on the first axis of every array."""

    u0s: np.ndarray
    targets: Target
    # The fields of `Control`, and the scheme's leaves, in which the members differ.
    times: Options = {}
    values: Options = {}


class Group(NamedTuple):
    """Members with the numbers of their runs. Copies of a sound one stand in for those with a fault, and fill it up."""

    runs: Sequence[int]
    members: Members | None
    # Why a member could not be loaded, by its place.
    faults: dict[int, str]


class Outcomes(NamedTuple):
    """What each member gave. The gradient is empty if it was not asked for."""

    loss: Any
    error: Any
    overshoot: Any
    steps: Any
    status: Status
    gradient: Options = {}


class Score(NamedTuple):
    """Means over the members that ran, or for the overshoot and the steps their largest. It is NaN if none did."""

    loss: float
    error: float
    overshoot: float
    steps: int
    gradient: dict[str, np.ndarray]
    # For each member that is left out, its run and the cause.
    faults: list[tuple[int, str]]


@dataclasses.dataclass
class Objective:
    """One compiled function serves every trial. In a training, `members` is only the first minibatch."""

    scheme: Scheme
    members: Members
    loss: Callable[[Solution, Target], Scalar]
    unknowns: Unknowns
    control: Control
    plan: Plan | SteadyPlan
    # A training leaves out the members that fail, and cuts down outlying gradients. Otherwise they spoil the trial.
    is_training: bool

    def score(self, free: Mapping[str, ArrayLike], groups: Iterable[Group], with_gradient: bool) -> Score:
        """Run the groups at the optimiser's point."""
        faults = []
        sound: list[list[float]] = []
        gradient = {name: np.zeros_like(x, self.members.u0s.dtype) for name, x in free.items() if with_gradient}
        for runs, members, causes in groups:
            if members is not None:
                each = self._map(_with_gradient if with_gradient else _member, free, members)
                norms = _norms(each)
                for place in np.flatnonzero((each.status.code != 0) | ~np.isfinite(each.loss + norms)).tolist():
                    causes = {place: str(each.status[place]) if each.status.code[place] else NOT_FINITE} | causes
                kept = [place for place in range(len(runs)) if place not in causes]
                weights = _cut_down(norms[kept]) if self.is_training else np.ones(len(kept))
                for name, total in gradient.items():
                    total += np.tensordot(weights, each.gradient[name][kept], 1).astype(total.dtype)
                sound += np.stack(each[:4], 1)[kept].tolist()
            faults += [(run, causes[place]) for place, run in enumerate(runs) if place in causes]
        if not sound or (faults and not self.is_training):
            return Score(np.nan, np.nan, np.nan, 0, {name: np.nan * x for name, x in gradient.items()}, faults)
        loss, error = np.array(sound).mean(0)[:2].tolist()
        overshoot, steps = np.array(sound).max(0)[2:].tolist()
        return Score(loss, error, overshoot, int(steps), {name: x / len(sound) for name, x in gradient.items()}, faults)

    def losses(self, points: Mapping[str, np.ndarray], groups: Iterable[Group]) -> Vector:
        """For points that are stacked on a first axis, each member's loss, or NaN. They run as a batch."""
        count = len(next(iter(points.values())))
        columns = [np.zeros((count, 0))]
        for runs, members, faults in groups:
            places = [place for place in range(len(runs)) if place not in faults]
            pairs = [(point, place) for point in range(count) for place in places]
            found = []
            for first in range(0, len(pairs), GROUP):
                at, of = map(np.array, zip(*pairs[first : first + GROUP], strict=True))
                batch = ({name: x[at] for name, x in points.items()}, jax.tree.map(lambda x, of=of: x[of], members))
                # One compilation then serves any number of points.
                each = self._map(_at_own_point, None, batch, chunk=1 if is_on_cpu() else None)
                found += np.where(each.status.code == 0, each.loss, np.nan).tolist()
            columns.append(np.reshape(found, (count, len(places))))
        return np.hstack(columns)

    def traced(self, free: Mapping[str, ArrayLike]) -> Scalar:
        """The loss for an optimiser's own line search, infinite where a run fails."""
        each = self._map(_member, free, self.members)
        loss = jnp.mean(each.loss)
        return jnp.where(jnp.isfinite(loss) & jnp.all(each.status.code == 0), loss, jnp.inf)

    def _map(self, function: Traceable, free: PyTree, members: PyTree, chunk: int | None = None) -> Outcomes:
        leaves, skeleton = split((self.scheme, as_pytree(self.loss)))
        u0 = self.members.u0s[0]
        size = member_bytes(u0, self.members.targets.ts.shape[1], gradient=True)
        static = (skeleton, self.plan, self.unknowns.transforms)
        shared = (free, leaves, self.control)
        return map_members(function, static, shared, members, entries=u0.size, member_bytes=size, chunk=chunk)


def _member(static: Any, shared: PyTree, member: Members) -> Outcomes:
    skeleton, plan, transforms = static
    free, leaves, control = shared
    u0, target, times, values = member
    scheme, loss = skeleton.fill(leaves)
    scheme = with_leaves(scheme, values | bounded(transforms, free))
    if isinstance(plan, SteadyPlan):
        solution = plan.solve(scheme, u0)  # type: ignore[arg-type]
    else:
        leaves, skeleton = split(scheme)
        solution = rollout(skeleton, plan, leaves, u0, control._replace(**times), None)[0]  # type: ignore[arg-type]
    value = jnp.asarray(loss(solution, target))
    if value.shape:
        raise ValueError(f"The loss must return one number; got shape {value.shape}. Sum or average it.")
    return Outcomes(value, target.error(solution), target.overshoot(solution), solution.steps, solution.status)


def _at_own_point(static: Any, shared: PyTree, pair: tuple[PyTree, Members]) -> Outcomes:
    return _member(static, (pair[0], *shared[1:]), pair[1])


def _with_gradient(static: Any, shared: PyTree, member: Members) -> Outcomes:
    def loss(free: PyTree) -> tuple[Scalar, Outcomes]:
        outcomes = _at_own_point(static, shared, (free, member))
        return outcomes.loss, outcomes

    gradient, outcomes = jax.grad(loss, has_aux=True)(shared[0])
    return outcomes._replace(gradient=gradient)


def _norms(each: Outcomes) -> Vector:
    """The length of each member's gradient."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (np.square(g.reshape(len(g), -1), dtype=float).sum(1) for g in each.gradient.values())
        return np.sqrt(sum(squares, np.zeros(len(each.loss))))


def _cut_down(norms: Vector) -> Vector:
    """The weights that leave no gradient longer than `_OUTLIER` times the median."""
    most = _OUTLIER * np.sort(norms[norms > 0])[(np.count_nonzero(norms) - 1) // 2] if norms.any() else 1.0
    return most / np.maximum(norms, most)
