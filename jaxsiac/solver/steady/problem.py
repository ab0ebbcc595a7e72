"""A scheme's steady residual, as functions of vectors with the shape (elements, fields, nodes)."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...equations.base import has_nonconservative_terms, is_viscous
from ...equations.boundaries import Periodic, conditions_of, periodic_axes
from ...scheme import Scheme, operator_of
from ...spaces.common.base import AbstractSpace
from ...spaces.common.operator import Geometry
from ...support.annotations import State
from ...support.arrays import divide, like, total
from .linear import Bases
from .sparsity import Pattern, pattern_of

Vectors = Float[Array, "elements fields nodes"]


class Request(NamedTuple):
    """Asks for the residual at `u` and its derivative along `direction`; or else for a look at `u` itself."""

    is_look: Any
    u: Any
    direction: Any
    troubled: Any


class Reply(NamedTuple):
    """The first two answer one kind of request, and the last two the other."""

    residual: Any
    derivative: Any
    # The quantities that must stay positive, of shape (elements, quantities, nodes).
    positive: Any
    troubled: Any


class Sizes(NamedTuple):
    """What the host needs of a problem's numbers."""

    # A large change of each field, of shape (1, fields, 1).
    units: Any
    # The volume of each unknown over that in the box, of shape (elements, nodes).
    jacobian: Any
    # The rate at which the fastest wave crosses the unknowns along each element's longest side, as (elements, 1, 1).
    crossing: Any


@dataclasses.dataclass(frozen=True)
class Structure:
    """What the host needs of a problem's form. It can serve as a static value."""

    space: AbstractSpace
    periodic: tuple[bool, ...]
    reach: int
    # Whether no mass crosses the boundary, so that the initial data choose among the steady states.
    is_closed: bool

    @property
    def pattern(self) -> Pattern:
        """That of the Jacobian."""
        return pattern_of(self.space.mesh, self.periodic, self.reach)

    def bases(self, sizes: Sizes, troubled: np.ndarray) -> Bases:
        """Those that make the Jacobian sparse. Finite volumes need none."""
        is_plain = np.reshape(troubled, (-1, 1, 1)) > 0
        return Bases(*(np.where(is_plain, np.eye(x.shape[-1]), x) for x in self.space.face_bases(sizes.jacobian)))


def structure_of(scheme: Scheme) -> Structure:
    """Gradients and corrections reach the neighbours' neighbours."""
    equation = scheme.equation
    is_wide = is_viscous(equation) or has_nonconservative_terms(equation) or scheme.correction is not None
    is_closed = all(isinstance(c, Periodic) or c.is_wall for c in conditions_of(scheme.boundary))
    return Structure(scheme.space.bare(), periodic_axes(scheme.boundary), 1 + is_wide, is_closed)


def as_vectors(u: State) -> Vectors:
    """From the users' layout."""
    return u.reshape(len(u), math.prod(u.shape[1 : 1 + u.ndim // 2]), -1).swapaxes(0, 1)


def as_state(space: AbstractSpace, vectors: Vectors) -> State:
    """The inverse of `as_vectors`."""
    return vectors.swapaxes(0, 1).reshape(-1, *space.shape)


def residual(scheme: Scheme, geometry: Geometry | None, troubled: Array, u: Vectors) -> Vectors:
    """du/dt."""
    operator = operator_of(scheme, u.dtype, geometry)
    du = operator.fused(operator.steady_rhs)(operator.inward(as_state(scheme.space, u)), troubled)
    return as_vectors(operator.outward(du))


def answer(scheme: Scheme, geometry: Geometry | None, request: Request) -> Reply:
    """The reply to a request."""
    u = request.u
    state = as_state(scheme.space, u)
    positive = [q.reshape(1, *state.shape[1:]) for q in scheme.equation.positive(state).values()]
    blank = Reply(0 * u, 0 * u, jnp.zeros((len(u), len(positive), u.shape[-1]), u.dtype), request.troubled)

    def look() -> Reply:
        operator = operator_of(scheme, u.dtype, geometry)
        troubled = operator.fused(operator.troubled_when_steady)(operator.inward(state))
        return blank._replace(
            troubled=troubled, positive=as_vectors(jnp.concatenate(positive)) if positive else blank.positive
        )

    def linearise() -> Reply:
        function = functools.partial(residual, scheme, geometry, request.troubled)
        value, derivative = jax.jvp(function, (u,), (request.direction,))
        return blank._replace(residual=value, derivative=derivative)

    return lax.cond(request.is_look, look, linearise)


def sizes_of(scheme: Scheme, geometry: Geometry | None, u: State) -> Sizes:
    """A field that is still at rest is measured by what its flux would make of it."""
    equation = scheme.equation
    operator = operator_of(scheme, u.dtype, geometry)
    points = u.reshape(len(u), -1)
    axes = range(scheme.space.mesh.dim)
    fluxes = total(jnp.nanmax(jnp.abs(equation.flux(points, axis)), 1) for axis in axes)
    speeds = total(jnp.nanmax(equation.speed(points, axis)) for axis in axes)
    units = jnp.maximum(jnp.abs(points).max(1), divide(fluxes, speeds))
    jacobian = jnp.ones_like(u[:1]) if operator.metrics is None else operator.outward(operator.metrics[0].jacobian)
    mesh = scheme.space.mesh
    if operator.metrics is None:
        longest = like(functools.reduce(np.maximum, np.ix_(*mesh.widths)), u)
    else:
        longest = functools.reduce(jnp.maximum, operator.metrics[0].thickness)
    crossing = jnp.where(speeds > 0, speeds, jnp.inf) * (scheme.space.degree + 1) ** 2 / longest
    return Sizes(
        jnp.where(units > 0, units, 1.0).reshape(1, -1, 1), as_vectors(jacobian)[:, 0], crossing.reshape(-1, 1, 1)
    )
