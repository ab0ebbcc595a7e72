"""The two DG spaces, and what users do with states in them."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..core import basis, memory
from ..core.arrays import along, as_fields, epsilon, like
from ..core.checks import instance, is_traced, whole_number
from ..core.mesh import AXES, Mesh, axis_points, spread
from ..core.trees import assign, static
from ..core.types import Matrix, State, Vector
from ..equations.fluxes import AbstractFlux, Central, EntropyConservative, LaxFriedrichs

MAX_DEGREE = 24


class AbstractSpace(abc.ABC):
    """Polynomials of one degree along each axis of each element, held by their values at nodes.

    A state has shape (fields, *elements, *nodes).
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux

    def __post_init__(self) -> None:
        instance("mesh", self.mesh, Mesh, "Mesh(bounds=[(0, 1)], elements=[20])")
        instance("flux", self.flux, AbstractFlux, "LaxFriedrichs()")
        assign(self, degree=whole_number("degree", self.degree, most=MAX_DEGREE))
        size = 4 * memory.WORKING_STATES * math.prod(self.shape)
        memory.require(size, f"A run on {list(self.mesh.elements)} elements", "Lower the elements or the degree.")

    @abc.abstractmethod
    def _rule(self) -> tuple[Vector, Vector]:
        """The nodes and weights of the state."""

    @abc.abstractmethod
    def _flux_rule(self) -> tuple[Vector, Vector]:
        """The nodes and weights at which fluxes are integrated."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(*elements, *nodes): the shape of one field of a state."""
        return self.mesh.elements + (self.degree + 1,) * self.mesh.dim

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The position of every node, as one array of `shape` an axis."""
        return points_of(self.mesh, self._rule()[0])

    def interpolate(self, f: Callable[..., Any], dtype: Any = float) -> State:
        """Sample `f(x, ...)` at the nodes. Where f jumps on a face, each element takes its own side."""
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        nodes = self._rule()[0]
        exact = _sample(f, self.coordinates, dtype)
        if nodes[0] > -1:
            return exact
        inward = axis_points(self.mesh, nodes)
        for x in inward:
            x[:, [0, -1]] += 4 * np.finfo(dtype).eps * np.abs(x).max() * np.array([1, -1])
        return _one_sided(exact, _sample(f, np.broadcast_arrays(*spread(inward)), dtype))

    def project(self, f: Callable[..., Any], dtype: Any = float) -> State:
        """The L2 projection of `f(x, ...)`, by Gauss quadrature with 2·degree + 6 points an axis."""
        points, weights = basis.gauss(2 * self.degree + 6)
        test = basis.lagrange(self._rule()[0], points).T
        matrix = np.linalg.solve(test * weights @ test.T, test * weights)
        values = _sample(f, points_of(self.mesh, points), jax.dtypes.canonicalize_dtype(dtype))
        return on_each_axis(matrix, values, self.mesh.dim)

    def evaluate(self, u: State, *x: ArrayLike) -> Float[Array, "fields *points"]:
        """The polynomials at any points of the mesh. A point on a face belongs to the upper element."""
        if len(x) != self.mesh.dim:
            raise ValueError(f"evaluate needs {self.mesh.dim} coordinate array(s), one an axis; got {len(x)}.")
        u = self._checked(u)
        for name, points, (low, high) in zip(AXES, x, self.mesh.bounds, strict=False):
            slack = 1e-6 * (high - low)
            if not is_traced(points) and not np.all(np.abs(np.clip(points, low, high) - points) <= slack):
                raise ValueError(f"Points along {name} lie outside the mesh, [{low:g}, {high:g}]. Move them in.")
        return _evaluate(self, u, tuple(jnp.asarray(points, u.dtype) for points in x))

    def integrate(self, u: State) -> Float[Array, " fields"]:
        """∫u over the mesh, by the quadrature of the nodes."""
        return integral(self.mesh, self._rule()[1], self._checked(u))

    def _checked(self, u: Any) -> State:
        if np.shape(u)[1:] != self.shape:
            raise ValueError(
                f"The state has shape {np.shape(u)}, but this space needs (fields, {str(self.shape)[1:]}. "
                "Build states with space.interpolate(f); from a solution take one time, solution.us[i]."
            )
        u = jnp.asarray(u)
        return u if jnp.issubdtype(u.dtype, jnp.floating) else u.astype(float)


@static
@dataclasses.dataclass(frozen=True)
class DGSEM(AbstractSpace):
    """The spectral element method, which collocates and integrates at Lobatto nodes.

    With `volume_flux=EntropyConservative()` the volume term uses flux differencing. It is the
    default when `flux` is entropy conservative: for Burgers, Gassner's skew-symmetric scheme.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux = LaxFriedrichs()
    volume_flux: AbstractFlux | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.volume_flux is None:
            assign(self, volume_flux=self.flux if isinstance(self.flux, EntropyConservative) else Central())
        if not isinstance(self.volume_flux, Central | EntropyConservative):
            raise ValueError(
                f"volume_flux must be symmetric: Central() or EntropyConservative(); got {self.volume_flux!r}."
            )

    def _rule(self) -> tuple[Vector, Vector]:
        return basis.lobatto(self.degree + 1)

    def _flux_rule(self) -> tuple[Vector, Vector]:
        return self._rule()


@static
@dataclasses.dataclass(frozen=True)
class ModalDG(AbstractSpace):
    """Exactly integrated tensor-product DG, held by its values at Gauss nodes.

    Fluxes use `quadrature` Gauss points an axis. The default is exact for quadratic fluxes.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux = LaxFriedrichs()
    quadrature: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quadrature is not None:
            assign(self, quadrature=whole_number("quadrature", self.quadrature, least=self.degree + 1))

    def _rule(self) -> tuple[Vector, Vector]:
        return basis.gauss(self.degree + 1)

    def _flux_rule(self) -> tuple[Vector, Vector]:
        return basis.gauss(self.quadrature or 3 * self.degree // 2 + 1)


def error_points(space: AbstractSpace) -> int:
    """The Gauss points an axis at which errors are measured. In 1D, enough to resolve a shock within an element."""
    return 64 if space.mesh.dim == 1 else 2 * space.degree + 4


def as_lines(values: Array, dim: int) -> Array:
    """(rows, *elements, *points), with each element axis joined to its point axis."""
    paired = values.transpose(0, *(1 + axis + dim * part for axis in range(dim) for part in (0, 1)))
    return paired.reshape(len(values), *(n * values.shape[-1] for n in values.shape[1 : 1 + dim]))


def points_of(mesh: Mesh, reference: Vector) -> tuple[np.ndarray, ...]:
    """Points of [-1, 1] in every element: one (*elements, *points) array an axis."""
    shape = mesh.elements + (len(reference),) * mesh.dim
    return tuple(np.broadcast_to(x, shape) for x in spread(axis_points(mesh, reference)))


@functools.partial(jax.jit, static_argnums=2)
def on_each_axis(matrix: Matrix, u: Array, dim: int) -> Array:
    """Apply a matrix to each of the last `dim` axes."""
    for _ in range(dim):
        u = jnp.tensordot(u, like(matrix, u), ([u.ndim - dim], [1]), precision=lax.Precision.HIGHEST)
    return u


@functools.partial(jax.jit, static_argnums=0)
def integral(mesh: Mesh, weights: Vector, values: Array) -> Array:
    """The quadrature over the last axes, (*elements, *points)."""
    for axis, widths in enumerate(mesh.widths):
        values = values * along(widths / 2, axis - 2 * mesh.dim, values) * along(weights, axis - mesh.dim, values)
    return jnp.sum(values, axis=range(-2 * mesh.dim, 0))


def _sample(f: Callable[..., Any], x: Any, dtype: Any) -> State:
    if not callable(f):
        raise TypeError(f"Expected a function of position, such as lambda x: jnp.sin(x); got {type(f).__name__}.")
    return as_fields(f(*(axis.astype(dtype) for axis in x)), x[0].shape, dtype, "The function")


@jax.jit
def _one_sided(exact: State, inward: State) -> State:
    size = jnp.max(jnp.abs(inward), axis=range(1, exact.ndim), keepdims=True)
    return jnp.where(jnp.abs(exact - inward) > epsilon(exact) ** 0.5 * size, inward, exact)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(space: AbstractSpace, u: State, x: tuple[Array, ...]) -> Float[Array, "fields *points"]:
    shape = np.broadcast_shapes(*(points.shape for points in x))
    elements, local = [], []
    for given, exact_edges in zip(x, space.mesh.edges, strict=True):
        points, edges = jnp.broadcast_to(given, shape).ravel(), like(exact_edges, u)
        element = jnp.clip(jnp.searchsorted(edges, points, side="right") - 1, 0, len(edges) - 2)
        position = 2 * (points - edges[element]) / (edges[element + 1] - edges[element]) - 1
        slack = 2e-6 * (edges[-1] - edges[0])
        elements.append(element)
        local.append(jnp.where(jnp.abs(jnp.clip(points, edges[0], edges[-1]) - points) > slack, jnp.nan, position))
    values = u[:, *elements]
    for position in reversed(local):
        weights = basis.lagrange(space._rule()[0], position)
        values = jnp.sum(values * weights.reshape(1, len(weights), *[1] * (values.ndim - 3), u.shape[-1]), axis=-1)
    return values.reshape(len(u), *shape)
