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
from ...mesh.basis import gauss
from ...mesh.curved import CurvedElements, ElementNodes, on_axes
from ...mesh.locating import located
from ...mesh.mapping import place_text
from ...mesh.mesh import AXES, Mesh, cell_counts, require_cartesian
from ...support import memory
from ...support.annotations import Function, Matrix, State, StateLike, Vector
from ...support.arguments import instance, is_traced, whole_number
from ...support.arrays import like, offset_from, total
from ...support.neighbours import CELLS_SCOPE
from ...support.sharding import with_auto_axes
from ...support.trees import assign, copy_with, named_leaves, with_leaves
from .expansion import Expansion, origin_of
from .metrics import jacobian_at_nodes
from .operator import AbstractOperator, Geometry, Parts
from .points import as_blocks, as_lines, integral, on_each_axis, points_of, side_points_of

Means = Float[Array, "fields *cells"]
# The attributes in which a space may hold a part that a user has written.
SPACE_PARTS = ("flux", "volume_flux", "shock_capturing")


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
        if self.mesh.mapping is not None:
            self.curved_elements().check()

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

    @abc.abstractmethod
    def face_bases(self, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each element, from values at Lobatto nodes to its unknowns; and from its rates to those nodes' weak form.

        In those bases only the nodes on a face feel its other side. `jacobian` has the shape (elements, unknowns).
        """

    def fitted(self, equation: Equation) -> Self:
        """The space with the settings that were left open chosen for this equation."""
        return self

    def refitted(self, old: Equation, new: Equation) -> Self:
        """The space with the `new` equation's defaults, in the place of each constant that has the `old` one's."""
        before, after = (named_leaves(self.bare().fitted(equation)) for equation in (old, new))
        changed = {}
        for name, value in named_leaves(self).items():
            if name not in before or before[name] == after[name]:
                continue
            if is_traced(value):
                # The difference is 0, and keeps the derivative.
                default = like(after[name], value) + (value - jax.lax.stop_gradient(value))
                changed[name] = jnp.where(value == like(before[name], value), default, value)
            elif value == before[name].item():
                changed[name] = after[name]
        return with_leaves(self, changed)

    def bare(self) -> Self:
        """The space on the box and without its parameters, which can serve as a static value."""
        return self if self.mesh.mapping is None else copy_with(self, mesh=self.mesh.box)

    def kept(self) -> Self:
        """`bare`, but with the shape of its elements: what a solution keeps, which holds nobody's code."""
        if self.mesh.mapping is None:
            return self.bare()
        nodes = ElementNodes(self.curved_elements().nodes, self.mesh.box)
        return copy_with(self.bare(), mesh=copy_with(self.mesh, mapping=nodes))

    def curved_elements(self) -> CurvedElements:
        """Those of a mapped mesh. A curved wall is best served by one degree more than the solution has."""
        # On Lobatto nodes, only the solution's own degree keeps a uniform stream.
        return CurvedElements(self.mesh, self.degree + bool(self.rule()[0][0] > -1))

    def points(self, local: Vector) -> tuple[Any, ...]:
        """The positions of the same points of [-1, 1] in every element: one (*elements, *points) array an axis."""
        if self.mesh.mapping is None:
            return points_of(self.mesh, local)
        return tuple(self.curved_elements().positions([local] * self.mesh.dim))

    def extent(self) -> tuple[tuple[float, float], ...]:
        """(low, high) along each axis of the least box that holds the mesh."""
        if self.mesh.mapping is None:
            return self.mesh.bounds
        return tuple((float(x.min()), float(x.max())) for x in self.curved_elements().nodes)

    def side_points(self, local: Vector, axis: int, end: int) -> list[Any]:
        """The points of one boundary at which those of `points` would meet it."""
        if self.mesh.mapping is None:
            return side_points_of(self.mesh, local, axis, end)
        on_faces = [np.array([2.0 * end - 1]) if a == axis else local for a in range(self.mesh.dim)]
        last = slice(-1, None) if end else slice(1)
        return list(self.curved_elements().positions(on_faces)[:, *[slice(None)] * axis, last])

    def jacobian(self) -> Any:
        """On a mapped mesh, each unknown's volume over that in the box, as one field of a state."""
        return jacobian_at_nodes(self.curved_elements(), *self.rule())

    def quadrature_sum(self, values: Array, count: int | None = None) -> Array:
        """The integral over the last axes, (*elements, *points): at the unknowns, or at this many Gauss points."""
        local, weights = self.rule() if count is None else gauss(count)
        if self.mesh.mapping is not None:
            jacobian = self.jacobian() if count is None else self.curved_elements().jacobian([local] * self.mesh.dim)
            values = values * jnp.broadcast_to(like(jacobian[0], values), values.shape)
        return integral(self.mesh.box, weights, values)

    def on_box(self, u: Any) -> Any:
        """The state of the `bare` space that has the same values at the mesh's own coordinates."""
        return u

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one field of a state, which is (*elements, *nodes)."""
        return self.mesh.elements + (self.degree + 1,) * self.mesh.dim

    @property
    def coordinates(self) -> tuple[np.ndarray, ...]:
        """The position of every degree of freedom, as one array of shape `shape` for each axis."""
        return self.points(self.rule()[0])

    def evaluate(self, u: StateLike, *x: ArrayLike) -> Float[Array, "fields *points"]:
        """Evaluate a state at any points of the mesh. A point on a face belongs to the element on its upper side.

        Args:
            u: a state; or one quantity at one time, such as `solution.field("pressure")[-1]`.
            *x: the points, as one array for each axis.

        Returns:
            The values, of shape (fields, *points). For one quantity, they have the shape of the points.

        Raises:
            ValueError: if a point lies outside the mesh, or `u` is no state of this space.
        """
        if len(x) != self.mesh.dim:
            raise ValueError(f"evaluate needs {self.mesh.dim} coordinate array(s), one for each axis; got {len(x)}.")
        if np.shape(u) == self.shape:
            return self.evaluate(jnp.asarray(u)[None], *x)[0]
        u = self.checked(u)
        if self.mesh.mapping is not None:
            return self.bare().evaluate(self.on_box(u), *self.box_coordinates(x, "A point"))
        for name, points, (low, high) in zip(AXES, x, self.mesh.bounds, strict=False):
            slack = 1e-6 * (high - low)
            if not is_traced(points) and not np.all(np.abs(np.clip(points, low, high) - points) <= slack):
                raise ValueError(f"Points along {name} lie outside the mesh, [{low:g}, {high:g}]. Move them in.")
        corner = origin_of(self.mesh)
        return _evaluate(self.bare(), u, tuple(offset_from(*pair, u.dtype) for pair in zip(corner, x, strict=True)))

    def box_coordinates(self, x: Sequence[Any], what: str) -> Any:
        """These positions in a mapped mesh's own coordinates, one array an axis; or an error if one is outside."""
        elements = self.curved_elements()
        xi = located(elements, x)
        if not is_traced(xi) and np.isnan(xi).any():
            index = np.argwhere(np.isnan(xi[0]))[0]
            point = [row[*index] for row in np.broadcast_arrays(*x)]
            raise ValueError(f"{what} at {place_text(point, elements.nodes)} lies outside the mesh. Move it in.")
        return xi

    def probed(self, u: State, bed: Array | None, offsets: Float[Array, "probes dim"]) -> Float[Array, "rows probes"]:
        """The fields at points that count from `origin_of` the mesh. Over a `bed` one more row is the water level."""
        rows = u if bed is None else jnp.concatenate([u, u[:1] + bed[None]])
        return _evaluate(self.bare(), rows, tuple(offsets.T))

    @jax.named_scope(CELLS_SCOPE)
    def means(self, u: StateLike, cells: int | Sequence[int] | None = None) -> Means:
        """The exact cell averages of a state, as a plain array on a grid.

        Use it to compare with a finite-volume code, or to hand a solution to other array code.

        Args:
            u: a state, or a quantity such as `solution.field("pressure")`. Leading axes, as of time, are kept.
            cells: cuts the whole mesh into this many equal cells along each axis. By default each element is cut into
                degree + 1 equal parts along each axis.

        Returns:
            An array of shape (fields, *cells).

        Raises:
            ValueError: if `u` is no state of this space.
        """
        dim = self.mesh.dim
        lead = np.shape(u)[: -2 * dim]
        stacked = len(lead) != 1 and np.shape(u)[len(lead) :] == self.shape
        u = self.checked(jnp.reshape(u, (-1, *self.shape)) if stacked else u)
        if cells is None:
            means = as_lines(u if self.holds_means else self._weighted(self.means_matrix(), u), dim)
        else:
            require_cartesian(self.mesh, "A mean over equal cells", "Leave cells out, or sample with space.evaluate.")
            means = _means(self.bare(), u, cell_counts(cells, dim))
        return means.reshape(*lead, *means.shape[1:])

    @jax.named_scope(CELLS_SCOPE)
    def from_means(self, means: ArrayLike) -> State:
        """Make a state from cell averages, such as a finite-volume solution. It inverts `means` for its default cells.

        Args:
            means: of shape (fields, *cells), with degree + 1 cells for each element along each axis.

        Returns:
            A state.

        Raises:
            ValueError: if `means` has another shape.
        """
        cells = tuple(n * (self.degree + 1) for n in self.mesh.elements)
        if np.shape(means)[1:] != cells:
            raise ValueError(
                f"The means have shape {np.shape(means)}, but {list(self.mesh.elements)} elements of degree "
                f"{self.degree} need (fields, {', '.join(map(str, cells))}). Put the fields first, also if there is "
                "only one, and give degree + 1 cells for each element."
            )
        blocks = as_blocks(_floating(means), self.degree + 1)
        return blocks if self.holds_means else self._weighted(self.means_matrix(), blocks, inverse=True)

    def _weighted(self, matrix: Matrix, u: State, inverse: bool = False) -> State:
        """The means that a matrix takes along each axis, weighted by the volume; or the inverse of that."""
        dim = self.mesh.dim
        applied = np.linalg.inv(matrix) if inverse else matrix
        if self.mesh.mapping is None:
            return on_each_axis(applied, u, dim)
        jacobian = self.jacobian()
        before, after = (like(x, u) for x in (jacobian, on_axes([matrix] * dim, jacobian))[:: -1 if inverse else 1])
        return on_each_axis(applied, u * before, dim) / after

    def in_elements(self, u: StateLike, local: Vector) -> Float[Array, "fields *elements_then_points"]:
        """The solution at the same points of [-1, 1] along each axis of every element."""
        return total(term.in_elements(local) for term in self.expansions(self.on_box(u)))

    def integrate(self, u: StateLike) -> Float[Array, " fields"]:
        """Integrate each field of a state over the whole mesh.

        Around an obstacle use `solution.mass` or `Target.integrate`, which count the fluid alone.

        Args:
            u: a state; or one quantity at one time, such as `solution.field("pressure")[-1]`.

        Returns:
            One value for each field, or a single number for one quantity.
        """
        if np.shape(u) == self.shape:
            return self.integrate(jnp.asarray(u)[None])[0]
        return self.quadrature_sum(self.checked(u))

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
