"""Weighted links between the nodes of a line of elements: what flows along them, and the work that it does.

With L x = Σ_j β W_ij (x_j − x_i) and work(x, y) = Σ W_ij (x_j − x_i)·(y_j − y_i), y·L x = −Σ β work(x, y).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...spaces.common.grid import Grid
from ...support.annotations import Nodal, PerElement
from ...support.arrays import along, cut, total
from ...support.primitives import short_sum

# W[k, i, j] links node i of an element to node j of the one k further on.
Weights = Float[Array, "offsets nodes nodes"]
# One value for the links from each element, for each offset.
PerLink = list[PerElement]


class Links(NamedTuple):
    """Along `axis`, the entries of W that may be other than 0. Within an element only those with i < j may."""

    grid: Grid
    axis: int
    used: Bool[np.ndarray, "offsets nodes nodes"]

    def flow(self, weights: Weights, beta: PerLink, x: Nodal) -> Nodal:
        """L x. Beyond a boundary that is not periodic β must be 0."""

        def gained(matrix: Array, used: np.ndarray, offset: int) -> Nodal:
            columns = np.flatnonzero(used.any(0)).tolist()
            return total(along(matrix[:, j], 1 + self.axis, x) * (self._node(x, j, offset) - x) for j in columns)

        terms = []
        for k, used in enumerate(self.used):
            if k:
                terms.append(beta[k] * gained(weights[k], used, k))
                terms.append(self.ahead(beta[k], -k) * gained(weights[k].T, used.T, -k))
            elif used.any():
                terms.append(beta[0] * gained(weights[0] + weights[0].T, used | used.T, 0))
        return total(terms)

    def work(self, weights: Weights, x: Nodal, y: Nodal) -> PerLink:
        """work(x, y), as a mean across the element."""

        def change(z: Nodal, k: int, i: int, j: int) -> Nodal:
            return self._node(z, j, k) - self._node(z, i, 0)

        works = []
        for k, used in enumerate(self.used):
            terms = [weights[k, i, j] * change(x, k, i, j) * change(y, k, i, j) for i, j in np.argwhere(used).tolist()]
            on_lines = short_sum(total(terms or [jnp.zeros_like(self._node(x, 0, 0))]), 0)
            works.append(self.grid.on_axes(self.grid.weights[None] / 2, on_lines, skip=self.axis))
        return works

    def within(self, x: PerElement, offset: int) -> PerElement:
        """x, or 0 for links that would cross a boundary."""
        count = self.grid.mesh.elements[self.axis]
        if self.grid.periodic[self.axis] or not offset:
            return x
        return x * along(np.arange(count) + offset < count, self.axis - self.grid.dim, x)

    def ahead(self, x: Nodal, offset: int) -> Nodal:
        """In each element, the values of the one that lies this far ahead, counted round the mesh."""
        place = self.axis - self.grid.dim
        offset %= x.shape[place]
        return jnp.concatenate([cut(x, offset, None, place), cut(x, 0, offset, place)], place) if offset else x

    def _node(self, x: Nodal, number: int, offset: int) -> Nodal:
        return self.ahead(cut(x, number, number + 1, 1 + self.axis), offset)
