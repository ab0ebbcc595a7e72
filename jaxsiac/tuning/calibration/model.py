"""What the gauges would read for given parameters, and the derivatives of that."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...equations.quantities import quantity_name
from ...mesh.mesh import AXES
from ...scheme import Scheme, checked_state, fluid_of
from ...solver.batches.batch import member_bytes
from ...solver.batches.mapping import map_members
from ...solver.inputs import check_initial_data, control_of
from ...solver.march import Plan
from ...solver.probes import at_last_state, probe_points, probed_quantity
from ...solver.rollout import probe_rollout
from ...solver.status import Status
from ...solver.steady.steady import SteadyPlan
from ...spaces.common.points import as_lines
from ...support.annotations import Matrix, Options, State, Traceable, Vector
from ...support.devices import is_on_cpu
from ...support.trees import Skeleton, as_pytree, cast, split, with_leaves
from .observations import Observations

# The values of the fitted leaves, by their full names.
Values = Mapping[str, np.ndarray]


class Problem(eqx.Module):
    """A scheme, and its initial state or the function that makes that from the scheme."""

    scheme: Scheme
    initial: State | Callable[[Scheme], State]

    @property
    def tree(self) -> Options:
        """The parameters under the names that users give: the scheme's own, and those of the function as `initial`."""
        parts = {field.name: getattr(self.scheme, field.name) for field in dataclasses.fields(self.scheme)}
        return parts | {"initial": self.initial if callable(self.initial) else None}

    def with_values(self, values: Mapping[str, Any]) -> "Problem":
        """A copy with these leaves."""
        initial = with_leaves({"initial": self.initial}, values)["initial"]
        return Problem(with_leaves(self.scheme, values), initial)

    def state(self) -> State:
        """The initial state."""
        return self.initial(self.scheme) if callable(self.initial) else self.initial


class Reading(NamedTuple):
    """Some runs: in a row for each, the predicted data and their derivative; and how the first run ended."""

    predicted: Matrix
    derivatives: Matrix
    steps: int
    status: Status


class _Static(NamedTuple):
    skeleton: Skeleton
    plan: Plan | SteadyPlan
    # For each set of observations, its quantity and its number of gauges.
    sets: tuple[tuple[str, int], ...]


class Model:
    """The measured values of all observations as one vector, and the runs that predict it."""

    def __init__(
        self, scheme: Scheme, u0: Any, observations: Sequence[Observations], stepping: Options, plan: Plan | SteadyPlan
    ) -> None:
        self.u0 = checked_state(scheme, u0(scheme) if callable(u0) else u0)
        check_initial_data(scheme, self.u0)
        self.dtype = np.dtype(self.u0.dtype)
        self.problem = Problem(scheme, as_pytree(u0) if callable(u0) else self.u0)
        self.observations = observations
        self.quantities = [quantity_name(scheme.fields, scheme.equation, each.field) for each in observations]
        self.data = np.concatenate([each.values[each.measured] for each in observations])
        noises = [np.ones_like(each.values) if each.noise is None else each.noise for each in observations]
        self.noise = np.concatenate([noise[each.measured] for noise, each in zip(noises, observations, strict=True)])

        offsets = np.concatenate([_gauge_offsets(scheme, each, self.dtype) for each in observations])
        self.ts = np.unique(np.concatenate([each.ts[each.measured.any(1)] for each in observations]))
        if self.ts[0] < (t0 := stepping["t0"]):
            raise ValueError(
                f"There is a measurement at t = {self.ts[0]:.10g}, before the run starts at t0 = {t0:.10g}. "
                "Leave it out, or start earlier."
            )
        self.control = control_of(scheme, self.ts, dtype=self.dtype, **stepping)._replace(probes=offsets)  # type: ignore[arg-type]
        self.plan = plan
        # Where each datum stands in the table of all save times and gauges.
        self._rows = np.concatenate([np.searchsorted(self.ts, o.ts)[o.measured.nonzero()[0]] for o in observations])
        firsts = np.cumsum([0, *(len(each.points) for each in observations)])
        self._columns = np.concatenate(
            [i + o.measured.nonzero()[1] for i, o in zip(firsts, observations, strict=False)]
        )

    def limit_steps(self, steps: int) -> None:
        """Fail the runs that take more."""
        self.control = self.control._replace(max_steps=np.int32(min(steps, 2**30)))  # type: ignore[arg-type]

    def forward(self, values: Sequence[Values], directions: Values) -> Reading:
        """Run a batch in forward mode: each of the `values`, along its row of directions. A failed run gives NaN."""
        members = (jax.tree.map(lambda *x: np.stack(x), *values), directions)
        (predicted, steps, status), derivatives = self._map(_along, members, gradient=False)
        predicted = np.where(status.code[:, None] == 0, predicted.astype(float), np.nan)
        return Reading(predicted, derivatives.astype(float), int(steps[0]), status[0])

    def backward(self, values: Values, weights: Vector) -> dict[str, np.ndarray]:
        """The gradient of weights·predicted. It takes reverse mode, whose cost does not depend on the unknowns."""
        size = np.abs(weights).max() or 1.0
        gradient = self._map(_gradient, jax.tree.map(lambda x: x[None], (values, weights / size)), gradient=True)
        return {name: size * slope[0].astype(float) for name, slope in gradient.items()}

    def tables(self, predicted: Vector) -> tuple[Matrix, ...]:
        """The vector of data, laid out like the `values` of each set of observations."""
        tables = [np.full(each.values.shape, np.nan) for each in self.observations]
        ends = np.cumsum([each.measured.sum() for each in self.observations])
        for table, each, part in zip(tables, self.observations, np.split(predicted, ends[:-1]), strict=True):
            table[each.measured] = part
        return tuple(tables)

    def _map(self, function: Traceable, members: PyTree, gradient: bool) -> PyTree:
        leaves, skeleton = split(cast(self.problem, self.dtype))
        sets = tuple((name, len(each.points)) for name, each in zip(self.quantities, self.observations, strict=True))
        return map_members(
            function,
            _Static(skeleton, self.plan, sets),
            (leaves, self.control, self._rows, self._columns),
            cast(members, self.dtype),
            entries=self.u0.size,
            member_bytes=2 * member_bytes(self.u0, 1, gradient),
            # One compilation then serves any number of directions.
            chunk=1 if is_on_cpu() else None,
        )


def _predicted(static: _Static, values: PyTree, rest: PyTree) -> tuple[Float[Array, " data"], PyTree]:
    leaves, control, rows, columns = rest
    problem = static.skeleton.fill(leaves).with_values(values)
    scheme = problem.scheme
    u0 = problem.state().astype(control.ts.dtype)
    if isinstance(static.plan, SteadyPlan):
        solution = static.plan.solve(scheme, u0)
        probed, steps, status = at_last_state(solution, control.probes)[None], solution.steps, solution.status
    else:
        probed, steps, status = probe_rollout(scheme, static.plan, u0, control)
    ends = np.cumsum([count for _, count in static.sets])[:-1]
    parts = jnp.split(jnp.moveaxis(probed, 1, 0), ends, axis=2)
    table = jnp.concatenate(
        [probed_quantity(scheme, name, u) for (name, _), u in zip(static.sets, parts, strict=True)], 1
    )
    return table[rows, columns], (steps, status)


def _along(static: _Static, rest: PyTree, member: PyTree) -> PyTree:
    values, direction = member
    predicted, derivative, more = jax.jvp(lambda v: _predicted(static, v, rest), (values,), (direction,), has_aux=True)
    return (predicted, *more), derivative


def _gradient(static: _Static, rest: PyTree, member: PyTree) -> PyTree:
    values, weights = member
    return jax.grad(lambda v: jnp.sum(weights * _predicted(static, v, rest)[0]))(values)


def _gauge_offsets(scheme: Scheme, observations: Observations, dtype: np.dtype) -> np.ndarray:
    """The gauges as probes, or an error that names one outside the mesh or in a solid."""
    mesh = scheme.space.mesh
    try:
        points = probe_points(dict(zip(observations.names, observations.points, strict=True)), scheme.space, dtype)
    except ValueError as error:
        raise ValueError(str(error).replace("probe", "gauge")) from None
    if (fluid := fluid_of(scheme)) is None:
        return np.asarray(points.offsets)
    shares = as_lines(np.asarray(fluid)[None], mesh.dim)[0]
    cells = []
    for along, edges, count in zip(observations.points.T, mesh.edges, shares.shape, strict=True):
        cells.append(np.minimum(np.interp(along, edges, np.linspace(0, count, len(edges))).astype(int), count - 1))
    is_solid = shares[*cells] == 0
    if scheme.obstacle is not None:
        # A pressure tap on the surface may lie inside by rounding.
        slack = 1e-3 * min(widths.min() for widths in mesh.widths) / (scheme.space.degree + 1)
        is_solid |= np.ravel(scheme.obstacle(*observations.points.T)) < -slack
    if is_solid.any():
        gauge = int(is_solid.argmax())
        place = ", ".join(f"{axis} = {x:.10g}" for axis, x in zip(AXES, observations.points[gauge], strict=False))
        raise ValueError(f"The gauge {observations.names[gauge]!r} at {place} lies in a solid. Move it into the fluid.")
    return np.asarray(points.offsets)
