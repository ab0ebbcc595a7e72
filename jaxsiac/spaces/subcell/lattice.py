"""The subcells of a mesh in the nodal layout, (channels, *subcells, *elements), and what lies beyond its sides."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...equations.base import Equation
from ...equations.boundaries import Boundaries
from ...mesh.basis import part_means
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arrays import cut, pick_max, pick_min, total
from ..common.grid import Grid, grid_of
from ..dg.space import ModalDG

# A face's flux depends on this many cells each way.
REACH = 3


class Fluxes(NamedTuple):
    """Along one axis, those on the low face of every subcell, and those on the n + 1 faces of the elements."""

    low: Nodal
    between: Nodal

    def channels(self, start: int | None, stop: int | None) -> "Fluxes":
        """The fluxes of these channels."""
        return Fluxes(self.low[start:stop], self.between[start:stop])


class Lattice(Grid):
    """The grid of the subcells' centres. An element's values on a face are those of the subcells there."""

    def __init__(self, space: Any, periodic: tuple[bool, ...]) -> None:
        super().__init__(space, periodic)
        self.count, self.axes = space.degree + 1, range(self.dim)
        self.ends = np.eye(self.count)[[0, -1]]
        self.cell_width = self.node_gap = 1 / self.count
        # The elements that REACH spans.
        self.halo = -(-REACH // self.count)
        self.gauss = grid_of(ModalDG(space.mesh, space.degree, quadrature=self.count), periodic)
        self.to_means = part_means(self.gauss.nodes)
        self.to_nodes = np.linalg.inv(self.to_means)

    def ghosts(
        self,
        equation: Equation,
        boundaries: Boundaries,
        t: Scalar,
        u: Nodal,
        axis: int,
        lift: Callable[[Nodal, int], Nodal] | None = None,
    ) -> list[Nodal]:
        """`halo` elements before the mesh along `axis`, and as many after it.

        `lift(mirrored, end)` takes the layers inside to the height of the side, before its condition sees them.
        """
        if self.periodic[axis]:
            return self.around(u, axis, self.halo)
        ghosts = []
        for end, condition in enumerate(boundaries[axis]):
            edge = self.edge(u, axis, end)
            mirrored = self.mirrored(u, axis, end)
            if lift is not None:
                mirrored = lift(mirrored, end)
                edge = self.edge(mirrored, axis, 1 - end)
            ghosts.append(condition.ghosts(equation, mirrored, self.side(axis, end, t, edge)))
        return ghosts

    def behind(self, x: Nodal, axis: int, end: int, back: int) -> Nodal:
        """The cells that lie this many behind the last at a side, or else the farthest."""
        cells = self.count * self.mesh.elements[axis]
        back = min(back, cells - 1)
        element, subcell = divmod(cells - 1 - back if end else back, self.count)
        return cut(cut(x, element, element + 1, axis - self.dim), subcell, subcell + 1, 1 + axis)

    def mirrored(self, x: Nodal, axis: int, end: int) -> Nodal:
        """The mirror image of the `halo` elements nearest to a side."""
        place = axis - self.dim
        repeated = jnp.concatenate([x] * -(-self.halo // x.shape[place]), place)
        nearest = cut(repeated, -self.halo, None, place) if end else cut(repeated, 0, self.halo, place)
        return jnp.flip(nearest, (1 + axis, place))

    def around(self, x: Nodal, axis: int, count: int = 1) -> list[Nodal]:
        """`count` elements before and after the mesh: from the opposite side if periodic, else repeats."""
        place = axis - self.dim
        if not self.periodic[axis]:
            return [jnp.concatenate([_end(x, place, end)] * count, place) for end in (0, 1)]
        repeated = jnp.concatenate([x] * -(-count // x.shape[place]), place)
        return [cut(repeated, -count, None, place), cut(repeated, 0, count, place)]

    def padded(self, x: Nodal, axis: int, ghosts: list[Nodal] | None = None) -> Nodal:
        """x between ghost elements, by default one each from `around`."""
        before, after = self.around(x, axis) if ghosts is None else ghosts
        return jnp.concatenate([before, x, after], axis - self.dim)

    def with_neighbours(self, x: Nodal, axis: int, ghosts: list[Nodal] | None = None) -> Nodal:
        """Each element's subcells along `axis`, between the nearest one of each neighbour."""
        place = axis - self.dim
        first, last = (_end(x, 1 + axis, end) for end in (0, 1))
        if ghosts is not None:
            before, after = (_end(_end(g, place, 1 - end), 1 + axis, 1 - end) for end, g in enumerate(ghosts))
        elif self.periodic[axis]:
            before = _end(last, place, 1)
            after = _end(first, place, 0)
        else:
            before = _end(first, place, 0)
            after = _end(last, place, 1)
        before = jnp.concatenate([before, cut(last, 0, -1, place)], place)
        after = jnp.concatenate([cut(first, 1, None, place), after], place)
        return jnp.concatenate([before, x, after], 1 + axis)

    def on_all_faces(self, fluxes: Fluxes, axis: int) -> Nodal:
        """The fluxes on all faces of each element's subcells, of which there is one more along `axis`."""
        low, high = self.sides(fluxes.between, axis)
        return jnp.concatenate([low, cut(fluxes.low, 1, None, 1 + axis), high], 1 + axis)

    def from_all_faces(self, x: Nodal, axis: int) -> Fluxes:
        """The inverse of `on_all_faces`."""
        place = axis - self.dim
        between = jnp.concatenate([_end(x, 1 + axis, 0), _end(_end(x, 1 + axis, 1), place, 1)], place)
        return Fluxes(cut(x, 0, -1, 1 + axis), between)

    def is_side(self, axis: int, end: int, faces: bool) -> np.ndarray:
        """Marks the faces on a side among all faces of each element's subcells, or else the elements beside it."""
        chosen = np.zeros((self.count + 1 if faces else 1, self.mesh.elements[axis]), bool)
        chosen[-end, -end] = True
        return chosen.reshape(1, *(n if a == axis else 1 for n in chosen.shape for a in self.axes))

    def trough(self, x: Nodal) -> PerElement:
        """The least value in each element."""
        return self._extreme(pick_min, x)

    def peak(self, x: Nodal) -> PerElement:
        """`element_max`, faster as it may pass over a NaN."""
        return self._extreme(pick_max, x)

    def _extreme(self, pick: Callable[[Nodal, Nodal], Nodal], x: Nodal) -> PerElement:
        for axis in self.axes:
            x = functools.reduce(pick, [cut(x, i, i + 1, 1 + axis) for i in range(x.shape[1 + axis])])
        return x

    def spacing(self, axis: int, x: Nodal) -> PerElement | float:
        """h, the subcells' width along `axis`."""
        return self.width(axis, x) / self.count

    def nodal_values(self, means: Nodal) -> Nodal:
        """The values at the Gauss nodes, of the polynomial with these means."""
        return self.on_axes(self.to_nodes, means)

    def mean_values(self, nodal: Nodal) -> Nodal:
        """The inverse of `nodal_values`."""
        return self.on_axes(self.to_means, nodal)

    def direction_on_all_faces(self, axis: int) -> Any:
        """What a law's methods take for `axis` on all faces of each element's subcells."""
        return axis

    def times_areas(self, x: Nodal, axis: int) -> Nodal:
        """From values per physical area on all those faces, to values per area of the box."""
        return x

    def across_wake_cut(self, fluxes: Fluxes, axis: int) -> Fluxes:
        """The fluxes, of which what leaves one bank of a wake cut enters the other."""
        return fluxes

    def balance(self, fluxes: list[Fluxes]) -> Nodal:
        """−Σ Δf/h."""
        return self.net([self.times_areas(self.on_all_faces(f, axis), axis) for axis, f in enumerate(fluxes)])

    def net(self, fluxes: list[Nodal]) -> Nodal:
        """`balance`, from the fluxes on all faces, per area of the box."""
        terms = (jnp.diff(f, axis=1 + a) * (-1 / (self.width(a, f) / self.count)) for a, f in enumerate(fluxes))
        return self.per_volume(total(terms))


def pair_mean(x: Nodal, axis: int) -> Nodal:
    """The mean of each two neighbours."""
    return 0.5 * (cut(x, 0, -1, axis) + cut(x, 1, None, axis))


def _end(x: Nodal, axis: int, end: int) -> Nodal:
    return cut(x, -1, None, axis) if end else cut(x, 0, 1, axis)


@functools.lru_cache(maxsize=64)
def lattice_of(space: Any, periodic: tuple[bool, ...]) -> Lattice:
    """The lattice of a bare space, built once."""
    return Lattice(space, periodic)
