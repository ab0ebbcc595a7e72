"""The entry point for steady states."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...kernels.xla import is_staged
from ...scheme import (
    Scheme,
    announce_compilation,
    built_geometry,
    checked_state,
    closes_over_tracers,
    operator_of,
    with_element_nodes,
)
from ...spaces.common.operator import Geometry
from ...support import memory
from ...support.annotations import ScalarLike, State
from ...support.arguments import instance, is_traced, number, parameter, whole_number
from ...support.arrays import like
from ...support.functions import frozen
from ...support.printing import warn
from ...support.progress import announcing
from ...support.ranges import in_range
from ...support.trees import Skeleton, cast, split
from ..forcing_limit import forcings_of, in_time
from ..inputs import check_initial_data
from ..solution import Solution, described_by
from ..status import Code, SolverError, Status, raise_on_failure
from .implicit import with_derivatives
from .newton import Outcome, Settings, newton
from .problem import Reply, Request, Sizes, answer, as_state, as_vectors, residual, sizes_of, structure_of
from .steering import steered

# The Jacobian and its factor take about this many numbers for each entry of an element's own block.
_FILL = 12
_MOST_ITERATIONS = 200


def steady(
    scheme: Scheme,
    u0: State,
    tolerance: ScalarLike = 1e-10,
    *,
    max_iterations: int = _MOST_ITERATIONS,
    throw: bool = True,
    progress: bool | None = None,
) -> Solution:
    """Find the steady state by implicit pseudo-time steps, which grow into Newton's method.

    Use it for a flow that settles, such as that round an aerofoil. It works under `jax.jit`, `vmap`, `grad` and `jvp`.
    The derivatives follow from the implicit function theorem, so reverse mode is one adjoint solve, however many
    iterations there were.

    On `SubcellDG` the elements at shocks take second-order finite volumes with a smooth limiter, so the state is not
    quite one at which `solve` would rest. The scheme's time integrator (`stepper`) plays no part.

    Args:
        scheme: the discretisation. Its boundary conditions and its source are taken at t = 0.
        u0: the first guess, such as the free stream, or `solution.us[-1]` of a similar problem. In a closed domain the
            result has its mass.
        tolerance: the factor by which the residual must fall. It need not fall below rounding error.
        max_iterations: fail after this many iterations.
        throw: whether a solve that stalls raises `SolverError`, rather than return with `ok` false.
        progress: whether to show the residual as it falls. By default that is done in a terminal or a notebook.

    Returns:
        A `Solution` with one state, `us[0]`, and the `residuals`. If it stalled, that is the best state, and its
        derivatives are NaN.

    Raises:
        SolverError: if it stalls, and `throw` is set. Outside `jit` the error has that `solution`.
        ValueError: if `u0` is no physical state of the scheme.
        MemoryError: if the Jacobian cannot fit in memory.
    """
    instance("scheme", scheme, Scheme, "Scheme(equation, space)")
    u0 = checked_state(scheme, u0)
    scheme = with_element_nodes(cast(scheme, u0.dtype))
    tolerance = like(parameter("tolerance", tolerance, above=0), u0)
    settings = Settings(whole_number("max_iterations", max_iterations), progress)
    elements, fields, nodes = jax.eval_shape(as_vectors, u0).shape
    size = 8 * _FILL * elements * (fields * nodes) ** 2
    memory.require(size, "The Jacobian of this steady solve", "Lower the elements or the degree.", memory.host_memory())
    _warn_if_timed(scheme, u0)
    with announcing(progress):
        has_closures = closes_over_tracers(scheme, u0)
        geometry = built_geometry(scheme, u0)
        leaves, skeleton = split(scheme)
        fixed = lax.stop_gradient((leaves, geometry, u0, tolerance))
        if is_traced(fixed) or is_staged() or has_closures:
            sizes, outcome = frozen(functools.partial(_traced, skeleton, settings), *fixed)
        else:
            sizes, outcome = _plain(skeleton, settings, *fixed)
        if is_traced((leaves, geometry, u0)) or has_closures:
            outcome = outcome._replace(u=_differentiable(skeleton, leaves, geometry, u0, sizes, outcome))
        solution = _solution(scheme, geometry, outcome, throw and is_traced(outcome.code))
    if is_traced(outcome.code):
        return solution
    solution = eqx.tree_at(lambda s: s.residuals, solution, outcome.residuals[: outcome.iterations + 1])
    if throw and outcome.code:
        if outcome.code == Code.BAD_INITIAL_DATA:
            check_initial_data(scheme, fixed[2])
        fall = f" The residual fell to {np.nanmin(solution.residuals):.1e} in {outcome.iterations} iterations."
        raise SolverError(
            f"{Status(outcome.code, jnp.zeros(()))}{fall if outcome.code == Code.STALLED else ''}", solution
        )
    return solution


class SteadyPlan(NamedTuple):
    """What a fit holds in the place of a run's `Plan`, if its runs are steady solves."""

    tolerance: float
    max_iterations: int
    fixed_step: bool = False

    @classmethod
    def of(cls, tolerance: float, max_steps: int | None, **of_time: Any) -> "SteadyPlan":
        """From a fit's arguments, of which those of a run in time must be left out."""
        if given := [name for name, value in of_time.items() if value is not None and np.any(value)]:
            raise ValueError(f"{given[0]} is for a run in time, and this fit is of a steady state. Leave it out.")
        return cls(number("tolerance", tolerance, above=0), whole_number("max_steps", max_steps or _MOST_ITERATIONS))

    def solve(self, scheme: Scheme, u0: State) -> Solution:
        """The steady state, or one whose status says that it stalled."""
        return steady(scheme, u0, self.tolerance, max_iterations=self.max_iterations, throw=False, progress=False)


def _warn_if_timed(scheme: Scheme, u0: State) -> None:
    one = jnp.ones((), u0.dtype)
    if in_time(forcings_of(scheme, u0, [u0[0]] * scheme.space.mesh.dim, one), one):
        warn("A boundary condition or the source depends on the time, and steady takes it at t = 0.")


@functools.partial(jax.jit, static_argnums=0)
def _answer(skeleton: Skeleton, leaves: list[Array], geometry: Geometry | None, request: Request) -> Reply:
    announce_compilation(skeleton.fill(leaves))
    return answer(skeleton.fill(leaves), geometry, request)


@functools.partial(jax.jit, static_argnums=0)
def _given(skeleton: Skeleton, leaves: list[Array], geometry: Geometry | None, u0: State) -> tuple[Array, Sizes, Array]:
    """The first guess as vectors; the sizes; and the code of what is wrong with the scheme, if anything."""
    scheme = skeleton.fill(leaves)
    is_valid = operator_of(scheme, u0.dtype, geometry).valid()
    code = jnp.where(in_range(scheme), jnp.where(is_valid, 0, int(Code.BAD_GEOMETRY)), int(Code.BAD_PARAMETER))
    return jnp.where(code == 0, as_vectors(u0), jnp.nan), sizes_of(scheme, geometry, u0), code.astype(np.int32)


def _plain(
    skeleton: Skeleton, settings: Settings, leaves: list[Array], geometry: Geometry | None, u0: State, tolerance: Array
) -> tuple[Sizes, Outcome]:
    """With known values Python calls the compiled residual itself, and so hears Ctrl-C."""
    leaves = jax.device_put(leaves)
    u, sizes, code = jax.tree.map(np.asarray, _given(skeleton, leaves, geometry, u0))
    ask = functools.partial(_answer, skeleton, leaves, geometry)
    outcome = newton(structure_of(skeleton.fill(leaves)), settings, ask, (u, sizes, tolerance))
    outcome = jax.tree.map(lambda x, like: np.asarray(x, like.dtype), outcome, _blank(u, u0, settings))
    return sizes, outcome._replace(code=code or outcome.code)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(
    skeleton: Skeleton, settings: Settings, leaves: list[Array], geometry: Geometry | None, u0: State, tolerance: Array
) -> tuple[Sizes, Outcome]:
    u, sizes, code = _given(skeleton, leaves, geometry, u0)
    blank = _blank(u, u0, settings)
    request = Request(jnp.array(True), u, u, blank.troubled)
    algorithm = functools.partial(newton, structure_of(skeleton.fill(leaves)), settings)
    outcome = steered(
        algorithm, functools.partial(_answer, skeleton, leaves, geometry), (u, sizes, tolerance), request, blank
    )
    return sizes, outcome._replace(code=jnp.where(code == 0, outcome.code, code))


def _blank(u: Any, u0: State, settings: Settings) -> Outcome:
    """An outcome of the right shapes and dtypes."""
    troubled, residuals, shift = (
        np.zeros(shape, u.dtype) for shape in (u0.shape[1 : 1 + u0.ndim // 2], settings.max_iterations + 1, ())
    )
    return Outcome(u, troubled, residuals, np.int32(0), np.int32(0), shift)


@functools.partial(jax.jit, static_argnums=0)
def _differentiable(
    skeleton: Skeleton, leaves: list[Array], geometry: Geometry | None, u0: State, sizes: Sizes, outcome: Outcome
) -> Array:
    scheme = skeleton.fill(leaves)
    return with_derivatives(
        structure_of(scheme), functools.partial(residual, scheme, geometry), as_vectors(u0), sizes, outcome
    )


@eqx.filter_jit
def _solution(scheme: Scheme, geometry: Geometry | None, outcome: Outcome, throw: bool) -> Solution:
    u = as_state(scheme.space, outcome.u)
    operator = operator_of(scheme, u.dtype, geometry)
    status = Status(outcome.code, like(0.0, u))
    steps = outcome.iterations
    if throw:
        steps = raise_on_failure(status, steps)
        # What does not read the steps must fail too.
        u = jnp.where(steps >= 0, u, jnp.nan)
    inner = operator.inward(u)
    totals = (operator.totals(inner)[None], operator.entropy(inner)[None])
    described = described_by(scheme, operator)
    return Solution(status.time[None], u[None], *totals, steps, status, None, residuals=outcome.residuals, **described)
