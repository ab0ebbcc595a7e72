"""What every space provides, and what users do with states in any of them."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ...equations.base import Equation
from ...equations.fluxes import AbstractFlux
from ...mesh.mesh import AXES, Mesh, cell_counts
from ...support import memory
from ...support.annotations import Function, Matrix, State, StateLike, Vector
from ...support.arguments import instance, is_traced, whole_number
from ...support.arrays import offset_from, total
from ...support.sharding import with_auto_axes
from ...support.trees import assign
from .expansion import Expansion, origin_of
from .operator import AbstractOperator, Geometry, Parts
from .points import as_blocks, as_lines, integral, on_each_axis, points_of

Means = Float[Array, "fields *cells"]


class AbstractSpace(abc.ABC):
    """degree + 1 unknowns along each axis of each element, which make a state of shape (fields, *elements, *nodes).

    The solver sees a space only through the `AbstractOperator` that `operator` returns.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux | None

    max_degree: ClassVar[int] = 24
    # The automatic step, as a share of the operator's step limit.
    default_cfl: ClassVar[float] = 0.7
    # Whether the unknowns are means over cells, rather than values at points.
    holds_means: ClassVar[bool] = False

    def __post_init__(self) -> None:
        instance("mesh", self.mesh, Mesh, "Mesh(bounds=[(0, 1)], elements=[20])")
        assign(self, degree=whole_number("degree", self.degree, most=self.max_degree))
        size = 4 * memory.WORKING_STATES * math.prod(self.shape)
        memory.require(size, f"A run on {list(self.mesh.elements)} elements", "Lower the elements or the degree.")

    @abc.abstractmethod
    def geometry(self, parts: Parts, dtype: DTypeLike) -> Geometry:
        """The bed and the obstacle of a scheme on this space."""

    @abc.abstractmethod
    def operator(self, parts: Parts, geometry: Geometry) -> AbstractOperator:
        """The right-hand side, step limit and limiter of a scheme on this space."""

    @abc.abstractmethod
    def check(self, parts: Parts) -> None:
        """Raise or warn if a part does not suit the space."""

    @abc.abstractmethod
    def rule(self) -> tuple[Vector, Vector]:
        """Where in [-1, 1] the unknowns stand, and their weights in an integral."""

    @abc.abstractmethod
    def interpolate(self, f: Function, dtype: DTypeLike = float) -> State:
        """The state that stands for `f(x, ...)`."""

    @abc.abstractmethod
    def project(self, f: Function, dtype: DTypeLike = float) -> State:
        """The state with the integrals of `f(x, ...)`."""

    @abc.abstractmethod
    def expansions(self, u: Any) -> list[Expansion]:
        """The terms that add up to the function for which `u` stands."""

    @abc.abstractmethod
    def means_matrix(self) -> Matrix:
        """From the unknowns along one axis of an element to the means over its degree + 1 equal parts."""

    def fitted(self, equation: Equation) -> Self:
        """The space with the settings that were left open chosen for this equation."""
        return self

    def bare(self) -> Self:
        """The space without its parameters, which can serve as a static value."""
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """(*elements, *nodes): the shape of one field of a state."""
        return self.mesh.elements + (self.degree + 1,) * self.mesh.dim

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The position of every unknown, as one array of `shape` an axis."""
        return points_of(self.mesh, self.rule()[0])

    def evaluate(self, u: StateLike, *x: ArrayLike) -> Float[Array, "fields *points"]:
        """The solution at any points of the mesh. A point on a face belongs to the upper element.

        Args:
            u: a state.
            *x: the points, as one array an axis.

        Returns:
            The values, of shape (fields, *points).

        Raises:
            ValueError: if a point lies outside the mesh, or `u` is no state of this space.
        """
        if len(x) != self.mesh.dim:
            raise ValueError(f"evaluate needs {self.mesh.dim} coordinate array(s), one an axis; got {len(x)}.")
        u = self.checked(u)
        for name, points, (low, high) in zip(AXES, x, self.mesh.bounds, strict=False):
            slack = 1e-6 * (high - low)
            if not is_traced(points) and not np.all(np.abs(np.clip(points, low, high) - points) <= slack):
                raise ValueError(f"Points along {name} lie outside the mesh, [{low:g}, {high:g}]. Move them in.")
        corner = origin_of(self.mesh)
        return _evaluate(self.bare(), u, tuple(offset_from(*pair, u.dtype) for pair in zip(corner, x, strict=True)))

    def means(self, u: StateLike, cells: int | Sequence[int] | None = None) -> Means:
        """Exact means over cells.

        Args:
            u: a state. Leading axes, such as those of `solution.us`, are kept.
            cells: cuts the whole mesh into this many equal cells along each axis. By default each element is cut
                into degree + 1 equal parts an axis.

        Returns:
            An array of shape (fields, *cells).

        Raises:
            ValueError: if `u` is no state of this space.
        """
        dim = self.mesh.dim
        lead = np.shape(u)[: -2 * dim]
        stacked = len(lead) > 1 and np.shape(u)[len(lead) :] == self.shape
        u = self.checked(jnp.reshape(u, (-1, *self.shape)) if stacked else u)
        if cells is None:
            means = as_lines(u if self.holds_means else on_each_axis(self.means_matrix(), u, dim), dim)
        else:
            means = _means(self.bare(), u, cell_counts(cells, dim))
        return means.reshape(*lead, *means.shape[1:])

    def from_means(self, means: ArrayLike) -> State:
        """The inverse of `means`, for its default cells.

        Args:
            means: of shape (fields, *cells), with degree + 1 cells an element along each axis.

        Returns:
            A state.

        Raises:
            ValueError: if the shape is another.
        """
        cells = tuple(n * (self.degree + 1) for n in self.mesh.elements)
        if np.shape(means)[1:] != cells:
            raise ValueError(
                f"The means have shape {np.shape(means)}, but {list(self.mesh.elements)} elements of degree "
                f"{self.degree} need (fields, {', '.join(map(str, cells))}). Put the fields first, also if there is "
                "only one, and give degree + 1 cells an element."
            )
        blocks = as_blocks(_floating(means), self.degree + 1)
        return blocks if self.holds_means else on_each_axis(np.linalg.inv(self.means_matrix()), blocks, self.mesh.dim)

    def in_elements(self, u: StateLike, local: Vector) -> Float[Array, "fields *elements_then_points"]:
        """The solution at the same points of [-1, 1] along each axis of every element."""
        return total(term.in_elements(local) for term in self.expansions(u))

    def integrate(self, u: StateLike) -> Float[Array, " fields"]:
        """∫u over the whole mesh. Around an obstacle, `solution.mass` and `Target.integrate` count the fluid alone.

        Args:
            u: a state.

        Returns:
            One value a field.
        """
        return integral(self.mesh, self.rule()[1], self.checked(u))

    def checked(self, u: ArrayLike) -> State:
        """`u` as a floating-point array, or an error unless it has the shape of a state."""
        if np.shape(u)[1:] != self.shape:
            raise ValueError(
                f"The state has shape {np.shape(u)}, but this space needs (fields, {str(self.shape)[1:]}. "
                "Build states with space.interpolate(f) or space.from_means(a); from a solution take one time, "
                "solution.us[i]."
            )
        return _floating(u)


def error_points(space: AbstractSpace) -> int:
    """The Gauss points an axis at which errors are measured. In 1D, enough to resolve a shock within an element."""
    return 64 if space.mesh.dim == 1 else 2 * space.degree + 4


def _floating(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(space: AbstractSpace, u: State, x: tuple[Array, ...]) -> Float[Array, "fields *points"]:
    return with_auto_axes(lambda u, x: total(term.at(space.mesh, x) for term in space.expansions(u)), u, x)


@functools.partial(jax.jit, static_argnums=(0, 2))
def _means(space: AbstractSpace, u: State, cells: tuple[int, ...]) -> Means:
    return with_auto_axes(lambda u: total(term.means(space.mesh, cells) for term in space.expansions(u)), u)
