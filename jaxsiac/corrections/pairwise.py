"""The pairwise SIAC correction, which gives each element its own magnitude."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..core.arrays import along, divide, larger, largest, like, short_sum, smaller, total
from ..core.checks import is_traced, number, parameter
from ..core.fusion import once
from ..core.linear import contract
from ..core.types import Flag, Matrix, Nodal, PerElement, Scalar, ScalarLike
from ..spaces.grid import Grid
from ..spaces.stage import Stage
from .base import AbstractCorrection, Term, local_defect, noise_floor

# The viscous part of α_e stays below this many transport rates, so that it cannot stall the step.
_VISCOUS_LIMIT = 8.0


class PairwiseCorrection(AbstractCorrection):
    """c_i = (1/M_i) Σ_j W_ij ½(α_i + α_j)(u_j − u_i), with W_ij = M_i M_j K(x_i − x_j) along each axis.

    K is the hat kernel K^(1,2). Its half-width is `width` times the largest gap between
    neighbouring nodes, so any `width` above 1 joins every node to its neighbours at any degree.
    `width` can be tuned, up to `max_width`, which fixes how many pairs are computed.
    """

    width: Scalar
    max_width: float = eqx.field(static=True)

    def __init__(self, width: ScalarLike = 1.5, max_width: float | None = None) -> None:
        self.width = parameter("width", width, above=1)
        known = 1.0 if is_traced(width) else float(self.width)
        self.max_width = max(2.0, known) if max_width is None else number("max_width", max_width, above=1, least=known)

    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        grid = stage.grid
        reach = like(self.width, stage.u) * _largest_gap(grid)
        links = [link for axis in stage.axes for link in _links(stage, axis, reach, self.max_width)]
        # d_e = ½ Σ W_ij (w_j − w_i)·(u_j − u_i), which convexity keeps non-negative.
        response = total(link.response(grid) for link in links)
        floor = noise_floor(stage.magnitude)
        alpha = divide(larger(-local_defect(stage), 0.0), response, floor)
        if dissipation is not None:
            alpha += smaller(divide(dissipation, response, floor), _VISCOUS_LIMIT * stage.transport_rate)
        alpha = once(alpha)
        c = total(link.exchange(grid, alpha) for link in links)
        return Term(c, largest(alpha) * (grid.dim * _row_sum(grid, reach, self.max_width)), alpha)

    def _in_range(self) -> Flag:
        return (self.width > 1) & (self.width <= self.max_width)


class _Pairs(NamedTuple):
    """Node pairs (i, j) along one axis, where j lies `offset` elements further on."""

    offset: int
    first: Matrix
    second: Matrix
    distance: np.ndarray
    weight: np.ndarray


class _Links(NamedTuple):
    """Pairs at a state: W_ij (u_j − u_i) per unit of cross-section, and w_j − w_i."""

    pairs: _Pairs
    axis: int
    flow: Nodal
    dw: Nodal

    def response(self, grid: Grid) -> PerElement:
        """Each element's share of Σ W_ij (w_j − w_i)·(u_j − u_i)."""
        work = short_sum(once(short_sum(self.flow * self.dw, 1 + self.axis)), 0)
        work = once(grid.on_axes(grid.weights[None] / 2, work, self.axis))
        if self.pairs.offset:
            work = 0.5 * (work + self._shift(grid, work, -1))
        return work * (grid.volume(work) / grid.width(self.axis, work))

    def exchange(self, grid: Grid, alpha: PerElement) -> Nodal:
        """What the pairs add to c: each gives to one node the mass that it takes from the other."""
        per_mass = 2 / grid.weights[:, None]
        gain, loss = per_mass * self.pairs.first.T, per_mass * self.pairs.second.T
        if self.pairs.offset:
            flow = once(once(0.5 * (alpha + self._shift(grid, alpha, 1))) * self.flow)
            c = contract(gain, flow, 1 + self.axis) - contract(loss, self._shift(grid, flow, -1), 1 + self.axis)
        else:
            c = alpha * contract(gain - loss, self.flow, 1 + self.axis)
        return once(c * (1 / grid.width(self.axis, c)))

    def _shift(self, grid: Grid, x: Nodal, sign: int) -> Nodal:
        return _ahead(grid, x, self.axis, sign * self.pairs.offset)


def _ahead(grid: Grid, x: Nodal, axis: int, offset: int) -> Nodal:
    """x of the element `offset` further along `axis`, wrapping around."""
    return once(jnp.roll(x, -offset, axis - grid.dim))


def _largest_gap(grid: Grid) -> float:
    return float(np.diff(np.r_[grid.nodes, grid.nodes[0] + 2]).max()) / 2


def _pairs(grid: Grid, max_width: float) -> list[_Pairs]:
    """Every pair closer than the widest kernel allowed, once. Lengths are in element widths."""
    position, pick, reach = grid.nodes / 2, np.eye(len(grid.nodes)), max_width * _largest_gap(grid)
    found = []
    for offset in range(int(reach) + 2):
        distance = offset + position - position[:, None]
        i, j = np.nonzero((distance < reach * (1 - 1e-12)) & ((distance > 0) | (offset > 0)))
        if len(i):
            found.append(_Pairs(offset, pick[i], pick[j], distance[i, j], grid.weights[i] * grid.weights[j] / 4))
    return found


def _hat(pairs: _Pairs, reach: Scalar) -> jnp.ndarray:
    """W_ij on an element of width 1."""
    return like(pairs.weight, reach) * larger(1 - like(pairs.distance, reach) / reach, 0.0) / reach


def _links(stage: Stage, axis: int, reach: Scalar, max_width: float) -> list[_Links]:
    grid, links = stage.grid, []
    count = grid.mesh.elements[axis]
    for pairs in _pairs(grid, max_width):

        def difference(x: Nodal, pairs: _Pairs = pairs) -> Nodal:
            if not pairs.offset:
                return contract(pairs.second - pairs.first, x, 1 + axis)
            ahead = _ahead(grid, x, axis, pairs.offset)
            return contract(pairs.second, ahead, 1 + axis) - contract(pairs.first, x, 1 + axis)

        widths = grid.mesh.widths[axis]
        length = (widths + np.roll(widths, -pairs.offset)) / 2
        if not grid.periodic[axis]:
            length = np.where(np.arange(count) + pairs.offset < count, length, 0.0)
        weight = along(once(_hat(pairs, reach)), 1 + axis, stage.u) * along(length, axis - grid.dim, stage.u)
        links.append(_Links(pairs, axis, once(weight * difference(stage.u)), difference(stage.w)))
    return links


def _row_sum(grid: Grid, reach: Scalar, max_width: float) -> Scalar:
    """max_i Σ_j W_ij / M_i. The hat is positive definite, so this bounds the eigenvalues at α = 1."""
    own = like(grid.weights / 2, reach) / reach
    others = (
        contract((p.first + p.second).T * 2 / grid.weights[:, None], _hat(p, reach), 0) for p in _pairs(grid, max_width)
    )
    stretch = max(
        float(np.maximum(w / np.roll(w, 1), np.roll(w, 1) / w)[0 if p else 1 :].max(initial=1.0))
        for w, p in zip(grid.mesh.widths, grid.periodic, strict=True)
    )
    return largest(own + total(others)) * (1 + stretch) / 2
