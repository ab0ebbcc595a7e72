"""The two nodal DG spaces."""

import abc
import dataclasses
import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...equations.boundaries import periodic_axes
from ...equations.fluxes import HLLC, AbstractFlux, Central, EntropyConservative, LaxFriedrichs, is_built_in_flux
from ...equations.shallow_water import bed_of
from ...mesh import basis
from ...mesh.mapping import place_text
from ...mesh.mesh import Mesh, axis_points, position_dtype, spread
from ...support import memory
from ...support.annotations import Function, Matrix, State, Vector
from ...support.arguments import instance, is_traced, whole_number
from ...support.arrays import divide, epsilon, like
from ...support.printing import warn
from ...support.trees import assign, with_children
from ..common.base import AbstractSpace
from ..common.bed import ground_of
from ..common.expansion import Expansion
from ..common.grid import grid_of
from ..common.land import land_of
from ..common.limiter import pulled_to_positive
from ..common.metrics import nodal_metrics
from ..common.operator import Geometry, Parts
from ..common.points import on_each_axis, sampled
from .operator import NodalOperator

MAX_QUADRATURE = 128
# Arrays at the flux points that a step keeps alive.
_POINT_ARRAYS = 6
# An element has collapsed where its Jacobian is below this share of its mean.
_COLLAPSED = 1e-3


class AbstractNodalSpace(AbstractSpace):
    """Polynomials of one degree along each axis of each element, held by their values at nodes."""

    flux: AbstractFlux

    def __post_init__(self) -> None:
        super().__post_init__()
        instance("flux", self.flux, AbstractFlux, "LaxFriedrichs()")

    @abc.abstractmethod
    def flux_rule(self) -> tuple[Vector, Vector]:
        """The nodes and weights at which fluxes are integrated."""

    def geometry(self, parts: Parts, dtype: DTypeLike) -> Geometry:
        """The metric terms, or the bed and the land at the nodes."""
        grid = grid_of(self.bare(), periodic_axes(parts.boundary))
        if self.mesh.mapping is not None:
            elements = self.curved_elements()
            grids = (grid, grid_of(grid.space.collocated(), grid.periodic))
            built = {each: nodal_metrics(each, elements, dtype) for each in set(grids)}
            return Geometry(None, metrics=tuple(built[each] for each in grids))
        ground = ground_of(grid.space, grid, bed_of(parts.equation), dtype)
        return Geometry(ground, land=land_of(grid.space, grid, parts.equation, dtype))

    def operator(self, parts: Parts, geometry: Geometry) -> NodalOperator:
        """r + c + source, with Zhang and Shu's limiter."""
        return NodalOperator(parts, geometry)

    def check(self, parts: Parts) -> None:
        """Refuse an obstacle, and a filter that does not suit the mesh."""
        if parts.obstacle is not None:
            raise ValueError(f"{type(self).__name__} cannot hold an obstacle. Use SubcellDG(mesh, degree=3).")
        if parts.correction is not None:
            parts.correction.check(grid_of(self.bare(), periodic_axes(parts.boundary)))

    def bare(self) -> Self:
        """The space on the box, without a user's flux."""
        space = super().bare()
        return space if is_built_in_flux(self.flux) else dataclasses.replace(space, flux=LaxFriedrichs())  # type: ignore[type-var]

    def collocated(self) -> "AbstractNodalSpace":
        """The space that has the same nodes, and takes its fluxes there."""
        return self

    def expansions(self, u: State) -> list[Expansion]:
        """The Lagrange polynomials."""
        return [Expansion(u, [functools.partial(basis.lagrange, self.rule()[0])] * self.mesh.dim)]

    def face_bases(self, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolation, and its transpose with the masses."""
        nodes, weights = self.rule()
        dim = self.mesh.dim
        shapes = functools.reduce(np.kron, [basis.lagrange(basis.lobatto(len(nodes))[0], nodes)] * dim)
        masses = jacobian * functools.reduce(np.kron, [weights] * dim)
        return shapes[None], shapes.T * (masses / masses.mean(1, keepdims=True))[:, None]

    def means_matrix(self) -> Matrix:
        """The means of the Lagrange polynomials."""
        return basis.part_means(self.rule()[0])

    def interpolate(self, f: Function, dtype: DTypeLike = float) -> State:
        """Make a state, such as an initial condition, from a function's values at the nodes.

        Where the function jumps on a face, each element takes the value on its own side. For a jump within an element,
        use `project`.

        Args:
            f: `f(*x)`, which returns one array or number for each field.
            dtype: float32 or float64; by default JAX's.

        Returns:
            A state, of shape (fields, *elements, *nodes).
        """
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        nodes = self.rule()[0]
        exact = sampled(f, self.mesh, self.coordinates, dtype)
        if nodes[0] > -1:
            return exact
        if self.mesh.mapping is not None:
            shrunk = (nodes * (1 - roundings * np.finfo(dtype).eps * max(self.mesh.elements)) for roundings in (16, 48))
            return _one_sided(exact, *(sampled(f, self.mesh, self.points(local), dtype) for local in shrunk))

        rounding = np.finfo(position_dtype(self.mesh, dtype)).eps

        def inward(roundings: int) -> State:
            points = axis_points(self.mesh, nodes)
            for x in points:
                x[:, [0, -1]] += roundings * rounding * np.abs(x).max() * np.array([1, -1])
            return sampled(f, self.mesh, np.broadcast_arrays(*spread(points)), dtype)

        return _one_sided(exact, inward(4), inward(12))

    def project(self, f: Function, dtype: DTypeLike = float) -> State:
        """Make a state by the L2 projection of a function, with 2·degree + 6 Gauss points along each axis.

        Where a fluid's data jump within an element and the projection would ring down to a negative
        density, depth or pressure, that element is pulled towards its mean.

        Args:
            f: `f(*x)`, which returns one array or number for each field.
            dtype: float32 or float64; by default JAX's.

        Returns:
            A state, of shape (fields, *elements, *nodes).
        """
        points, weights = basis.gauss(2 * self.degree + 6)
        test = basis.lagrange(self.rule()[0], points).T
        matrix = np.linalg.solve(test * weights @ test.T, test * weights)
        values = sampled(f, self.mesh, self.points(points), jax.dtypes.canonicalize_dtype(dtype))
        dim = self.mesh.dim
        if self.mesh.mapping is None:
            u = on_each_axis(matrix, values, dim)
        else:
            jacobian = like(self.curved_elements().jacobian([points] * dim), values)
            mean = on_each_axis(weights[None] / 2, jacobian * values, dim) / on_each_axis(
                weights[None] / 2, jacobian, dim
            )
            u = mean + on_each_axis(matrix, jacobian * (values - mean), dim) / like(self.jacobian(), values)
        return _without_vacuum(u, values, self.rule()[1]) if len(u) - dim in (1, 2) else u


@with_children("mesh", "flux", "volume_flux")
@dataclasses.dataclass(frozen=True)
class DGSEM(AbstractNodalSpace):
    """The discontinuous Galerkin spectral element method, collocated and integrated at Gauss–Lobatto nodes.

    Use this space for smooth flow, for split forms (flux differencing), and for the SIAC entropy correction of Picklo
    and Edoh. At shocks it needs a correction and a viscosity; `SubcellDG` captures them without either. `ModalDG`
    integrates more exactly.

    Args:
        mesh: the `Mesh` of elements.
        degree: the polynomial degree along each axis, from 1 to 24.
        flux: the numerical flux (Riemann solver) on the faces between elements.
        volume_flux: `EntropyConservative()` for flux differencing, or `Central()` for the plain volume term. Flux
            differencing is the default if `flux` is entropy conservative; for Burgers it is Gassner's skew-symmetric
            scheme. A two-point flux of your own gives flux differencing with its symmetric part.

    Raises:
        ValueError: if the degree is out of range, or the volume flux is `LaxFriedrichs()` or `HLLC()`.
        MemoryError: if no run on it could fit in memory.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux = LaxFriedrichs()
    volume_flux: AbstractFlux | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.volume_flux is None:
            assign(self, volume_flux=EntropyConservative() if isinstance(self.flux, EntropyConservative) else Central())
        if not isinstance(self.volume_flux, AbstractFlux) or type(self.volume_flux) in (LaxFriedrichs, HLLC):
            raise ValueError(
                "volume_flux must be symmetric: Central(), EntropyConservative() or a flux of your own; "
                f"got {self.volume_flux!r}."
            )

    def bare(self) -> Self:
        """The space on the box, without a user's fluxes."""
        space = super().bare()
        return space if is_built_in_flux(self.volume_flux) else dataclasses.replace(space, volume_flux=Central())

    def check(self, parts: Parts) -> None:
        """Also warn of a node at which its element collapses."""
        super().check(parts)
        if self.mesh.mapping is None or is_traced((elements := self.curved_elements()).nodes):
            return
        jacobian = elements.jacobian([self.rule()[0]] * self.mesh.dim)[0]
        share = jacobian / jacobian.mean(tuple(range(-self.mesh.dim, 0)), keepdims=True)
        if share.min() < _COLLAPSED:
            place = place_text(elements.nodes[:, *np.argwhere(share == share.min())[0]], elements.nodes)
            warn(
                f"An element collapses at {place}, as at a trailing edge. DGSEM has a node there, at which a run may "
                "fail. SubcellDG and ModalDG have none; use one of those."
            )

    def rule(self) -> tuple[Vector, Vector]:
        return basis.lobatto(self.degree + 1)

    def flux_rule(self) -> tuple[Vector, Vector]:
        return self.rule()


@with_children("mesh", "flux")
@dataclasses.dataclass(frozen=True)
class ModalDG(AbstractNodalSpace):
    """Tensor-product discontinuous Galerkin with an exact mass matrix and over-integrated fluxes.

    Use this space for the most accuracy on smooth flow, and for SIAC post-processing to order 2p + 1. Despite the name,
    the degrees of freedom are the values at Gauss nodes. For flows with shocks, use `SubcellDG`.

    Args:
        mesh: the `Mesh` of elements.
        degree: the polynomial degree along each axis, from 1 to 24.
        flux: the numerical flux (Riemann solver) on the faces between elements.
        quadrature: the number of Gauss points along each axis for integrating fluxes, from degree + 1 to 128. The
            default is exact for quadratic fluxes.

    Raises:
        ValueError: if the degree or the quadrature is out of range.
        MemoryError: if no run on it could fit in memory.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux = LaxFriedrichs()
    quadrature: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quadrature is not None:
            assign(
                self, quadrature=whole_number("quadrature", self.quadrature, least=self.degree + 1, most=MAX_QUADRATURE)
            )
            size = 4 * _POINT_ARRAYS * math.prod(self.mesh.elements) * self.quadrature**self.mesh.dim
            memory.require(size, f"A run with {self.quadrature} quadrature points per axis", "Lower quadrature.")

    def rule(self) -> tuple[Vector, Vector]:
        return basis.gauss(self.degree + 1)

    def flux_rule(self) -> tuple[Vector, Vector]:
        return basis.gauss(self.quadrature or 3 * self.degree // 2 + 1)

    def collocated(self) -> "ModalDG":
        return dataclasses.replace(self, quadrature=self.degree + 1)


@jax.jit
def _one_sided(exact: State, near: State, further: State) -> State:
    """`near` where it differs from `exact` by more than the slope or rounding explains."""
    size = jnp.max(jnp.abs(near), axis=range(1, exact.ndim), keepdims=True)
    change = jnp.abs(exact - near)
    explained = 4 * jnp.abs(further - near) + epsilon(exact) * jnp.abs(near)
    return jnp.where(change > jnp.minimum(explained, epsilon(exact) ** 0.5 * size), near, exact)


@jax.jit
def _without_vacuum(u: State, samples: State, weights: Vector) -> State:
    """A space knows no equation, so the fields count as a fluid's where their samples could be."""
    dim = u.ndim // 2
    points = range(-dim, 0)

    def positive(v: State) -> list[jax.Array]:
        internal = v[-1] - divide(0.5 * jnp.sum(v[1:-1] ** 2, 0), v[0])
        return [v[0], internal] if len(v) == dim + 2 else [v[0]]

    steps = [jnp.abs(jnp.diff(samples, axis=axis)).max(points, keepdims=True) for axis in points]
    spread = samples.max(points, keepdims=True) - samples.min(points, keepdims=True)
    jumps = (functools.reduce(jnp.maximum, steps) > 0.5 * spread).any(0)
    fluid = functools.reduce(jnp.logical_and, [jnp.all(q > 0) for q in positive(samples)])
    return jnp.where((fluid & jumps)[None], pulled_to_positive(u, weights, positive), u)
