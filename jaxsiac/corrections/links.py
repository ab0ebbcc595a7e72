"""Weighted links between the nodes of a line of elements: what flows along them, and the work that it does.

With L x = Σ_j β W_ij (x_j − x_i) and work(x, y) = Σ W_ij (x_j − x_i)·(y_j − y_i), y·L x = −Σ β work(x, y). So
each is the other's transpose, which spares reverse mode the padded sums that JAX would derive.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from ..annotations import Nodal, PerElement, Traceable
from ..jax_helpers.arrays import along, cut, short_sum, total
from ..jax_helpers.fusion import once
from ..jax_helpers.linear import contract, rolled
from ..jax_helpers.linear_map import linear_map
from ..spaces.grid import Grid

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
        """L x. Beyond a side that is not periodic β must be 0."""
        return _bilinear(
            self._flow,
            lambda weights, x, c: [-y for y in self._work(False, weights, x, once(c))],
            lambda weights, beta, c: self._flow(weights, beta, once(c)),
        )(weights, beta, x)

    def work(self, weights: Weights, x: Nodal, y: Nodal) -> PerLink:
        """work(x, y), as a mean across the element."""

        def transposed(weights: Weights, other: Nodal, c: PerLink) -> Nodal:
            result = -once(self._flow(weights, [self.within(once(b), k) for k, b in enumerate(c)], other))
            for axis in filter(lambda axis: axis != self.axis, range(self.grid.dim)):
                result *= along(self.grid.weights / 2, 1 + axis, result)
            return result

        return _bilinear(functools.partial(self._work, True), transposed, transposed)(weights, x, y)

    def within(self, x: PerElement, offset: int) -> PerElement:
        """x, or 0 for links that would cross a side."""
        count = self.grid.mesh.elements[self.axis]
        if self.grid.periodic[self.axis] or not offset:
            return x
        return x * along(np.arange(count) + offset < count, self.axis - self.grid.dim, x)

    def _flow(self, weights: Weights, beta: PerLink, x: Nodal) -> Nodal:
        nodes, place, reach = 1 + self.axis, self.axis - self.grid.dim, len(self.used) - 1
        count = x.shape[place]
        repeated = jnp.concatenate([x] * -(-reach // count), place) if reach else x
        ends = [cut(repeated, -reach, None, place), x, cut(repeated, 0, reach, place)]
        padded = jnp.concatenate(ends, place) if reach else x

        def gained(matrix: Array, used: np.ndarray, offset: int) -> Nodal:
            other = cut(padded, reach + offset, reach + offset + count, place) if offset else x
            columns = np.flatnonzero(used.any(0)).tolist()
            return total(along(matrix[:, j], nodes, x) * (cut(other, j, j + 1, nodes) - x) for j in columns)

        terms = []
        for k, used in enumerate(self.used):
            if k:
                terms.append(beta[k] * gained(weights[k], used, k))
                terms.append(rolled(beta[k], k, place) * gained(weights[k].T, used.T, -k))
            elif used.any():
                terms.append(beta[0] * gained(weights[0] + weights[0].T, used | used.T, 0))
        return total(terms)

    def _work(self, averaged: bool, weights: Weights, x: Nodal, y: Nodal) -> PerLink:
        grid, nodes, place = self.grid, 1 + self.axis, self.axis - self.grid.dim
        works = []
        for k, used in enumerate(self.used):
            # Links that would cross a side are left out, and so need no copy of the state.
            skipped = 0 if grid.periodic[self.axis] else min(k, x.shape[place])

            def change(z: Nodal, i: int, j: int, k: int = k, skipped: int = skipped) -> Nodal:
                first, second = cut(z, i, i + 1, nodes), cut(z, j, j + 1, nodes)
                if skipped:
                    return cut(second, skipped, None, place) - cut(first, 0, -skipped, place)
                return rolled(second, -k, place) - first

            terms = [weights[k, i, j] * change(x, i, j) * change(y, i, j) for i, j in np.argwhere(used).tolist()]
            work = once(total(terms or [jnp.zeros_like(change(x, 0, 0))]))
            for axis in filter(lambda axis: axis != self.axis, range(grid.dim)):
                work = contract(grid.weights[None] / 2 if averaged else np.ones((1, len(grid.weights))), work, 1 + axis)
            padding = [(0, skipped * (axis - x.ndim == place), 0) for axis in range(x.ndim)]
            works.append(lax.pad(once(short_sum(work, 0)), np.zeros((), x.dtype), padding))
        return works


def _bilinear(function: Traceable, *transposes: Traceable) -> Traceable:
    """`function(weights, a, b)`, linear in each. `transposes` give, from the other two and a cotangent, a's and b's."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        (weights, a, b), value, terms = primals, wrapped(*primals), []
        for i, tangent in enumerate(tangents):
            if all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangent)):
                continue
            dense = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, tangent)
            if i == 0:
                terms.append(function(dense, a, b))
                continue

            def forward(known: PyTree, x: PyTree, i: int = i) -> PyTree:
                return function(*known[:i], x, *known[i:])

            def backward(known: PyTree, c: PyTree, i: int = i) -> PyTree:
                return transposes[i - 1](*known, c)

            terms.append(linear_map(forward, backward, (weights, b if i == 1 else a), dense, value))
        return value, jax.tree.map(lambda *parts: total(parts), *terms)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
