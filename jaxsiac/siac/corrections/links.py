"""Weighted links between the nodes of a line of elements: what flows along them, and the work that it does.

With L x = Σ_j β W_ij (x_j − x_i) and work(x, y) = Σ W_ij (x_j − x_i)·(y_j − y_i), y·L x = −Σ β work(x, y).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...spaces.common.grid import Grid
from ...support.annotations import Nodal, PerElement
from ...support.arrays import along, cut, dot, total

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
        gains: list[list[Nodal]] = [[] for _ in self.grid.nodes]
        for k, i, j in np.argwhere(self.used).tolist():
            gains[i].append((beta[k] * weights[k, i, j]) * self._change(x, k, i, j))
            if k:
                # This is the link that starts k elements behind, and ends here.
                gains[j].append((self.ahead(beta[k], -k) * weights[k, i, j]) * self._change(x, -k, j, i))
            else:
                gains[j].append(-gains[i][-1])
        return jnp.concatenate(list(map(total, gains)), 1 + self.axis)

    def work(self, weights: Weights, x: Nodal, y: Nodal) -> PerLink:
        """work(x, y), as a mean across the element."""
        works = []
        for k, used in enumerate(self.used):
            links = np.argwhere(used).tolist()
            terms = [weights[k, i, j] * dot(self._change(x, k, i, j), self._change(y, k, i, j)) for i, j in links]
            on_lines = total(terms or [jnp.zeros_like(self._node(x[:1], 0, 0))])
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

    def _change(self, x: Nodal, offset: int, i: int, j: int) -> Nodal:
        """From node i of each element to node j of the one that lies `offset` ahead."""
        return self._node(x, j, offset) - self._node(x, i, 0)

    def _node(self, x: Nodal, number: int, offset: int) -> Nodal:
        return self.ahead(cut(x, number, number + 1, 1 + self.axis), offset)
