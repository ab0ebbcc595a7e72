"""The pairwise SIAC correction, which gives each element its own magnitude."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...spaces.common.grid import Grid
from ...spaces.common.mapped_grid import MappedGrid
from ...spaces.common.stage import Stage
from ...support.annotations import PerElement, Scalar, ScalarLike
from ...support.arguments import is_traced, number, parameter
from ...support.arrays import along, largest, like, total
from ...support.primitives import larger, smaller
from ...support.ranges import Range
from .base import AbstractCorrection, Term
from .links import Links, PerLink, Weights

# The viscous part of α_e stays below this many transport rates, so that it cannot stall the step.
_VISCOUS_LIMIT = 8.0


class PairwiseCorrection(AbstractCorrection):
    """A local entropy correction that diffuses between pairs of nodes, and only ever removes entropy.

    Use it with `EntropyViscosity` for shocks on `DGSEM` or `ModalDG`. Unlike `GlobalCorrection`, it keeps the order of
    accuracy away from shocks.

    The term is c_i = (1/M_i) Σ_j W_ij ½(α_i + α_j)(u_j − u_i). M is the mass matrix, and W_ij = M_i M_j K(x_i − x_j)
    along each axis, with the hat kernel K^(1,2). Each element has its own α = (max(0, −φ) + φ_diss)/d, so none makes
    entropy. Here −φ is the entropy that the uncorrected scheme makes, φ_diss is what the viscosity asks to remove, and
    d is what the term removes at α = 1.

    Args:
        width: the kernel's half-width, in units of the largest gap between nodes. Above 1, it joins every node to its
            neighbours at any degree. It is a parameter.
        max_width: the largest width that tuning may reach, which fixes how many pairs are computed. By default 2, or
            `width`.

    Raises:
        ValueError: unless 1 < width ≤ max_width.
    """

    width: Scalar
    max_width: float = eqx.field(static=True)

    def __init__(self, width: ScalarLike = 1.5, max_width: float | None = None) -> None:
        self.width = parameter("width", width, above=1)
        known = 1.0 if is_traced(width) else float(self.width)
        self.max_width = max(2.0, known) if max_width is None else number("max_width", max_width, above=1, least=known)

    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        grid = stage.grid
        u = stage.level
        weights = _hat(grid, like(self.width, u) * _largest_gap(grid), self.max_width)
        lines = [Links(grid, axis, _linked(grid, self.max_width)) for axis in stage.axes]
        # d_e = ½ Σ W_ij (w_j − w_i)·(u_j − u_i), which convexity keeps non-negative.
        response = total(_response(links, links.work(weights, u, stage.w)) for links in lines)
        alpha = stage.ratio(larger(-stage.defect, 0.0), response)
        if dissipation is not None:
            alpha += smaller(stage.ratio(dissipation, response), _VISCOUS_LIMIT * stage.transport_rate)
        c = total(
            along(2 / grid.weights, 1 + links.axis, u)
            * (1 / grid.width(links.axis, u))
            * links.flow(weights, _strengths(links, alpha), u)
            for links in lines
        )
        rate = largest(alpha) * (grid.dim * _row_sum(grid, weights, self.width))
        if isinstance(grid, MappedGrid):
            # A node that is smaller than the elements round it responds the faster.
            own = grid.metrics.mean_jacobian
            around = [links.within(links.ahead(own, 1), 1) for links in lines]
            around += [links.ahead(links.within(own, 1), -1) for links in lines]
            rate *= largest(grid.element_max(grid.per_volume(functools.reduce(larger, around, own))))
        return Term(grid.per_volume(c), rate, alpha)

    def parameter_ranges(self) -> dict[str, Range]:
        """1 < width ≤ max_width."""
        return {"width": Range(1.0, self.max_width)}


class DissipativeCorrection(PairwiseCorrection):
    """An entropy correction that stabilises under-resolved flow, such as an implicit large-eddy simulation.

    It has the form of `PairwiseCorrection`, but where an element makes entropy it removes `gain` times as much. An
    element that loses entropy is left alone, so resolved flow keeps its order and nothing is added to what an upwind
    flux dissipates. Use it with `ModalDG` and `HLLC`.

    Args:
        width: the kernel's half-width, in units of the largest gap between nodes. It is a parameter, and the default is
            tuned.
        gain: the multiple of the spurious entropy that is removed, a parameter. 1 only cancels what is made, which does
            not keep a gas positive; 100 or more has done so.
        max_width: how far the width may be tuned. By default 2, or `width`.

    Raises:
        ValueError: unless 1 < width ≤ max_width, and gain ≥ 1.
    """

    gain: Scalar

    def __init__(self, width: ScalarLike = 1.2, gain: ScalarLike = 300.0, max_width: float | None = None) -> None:
        super().__init__(width, max_width)
        self.gain = parameter("gain", gain, least=1)

    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        margin = (like(self.gain, stage.u) - 1) * larger(-stage.defect, 0.0)
        return super().__call__(stage, margin if dissipation is None else margin + dissipation)

    def parameter_ranges(self) -> dict[str, Range]:
        """1 < width ≤ max_width, and gain ≥ 1."""
        return super().parameter_ranges() | {"gain": Range(1.0, closed=True)}


def _largest_gap(grid: Grid) -> float:
    return float(np.diff(np.r_[grid.nodes, grid.nodes[0] + 2]).max()) / 2


def _distances(grid: Grid, offsets: int) -> Float[np.ndarray, "offsets nodes nodes"]:
    """In element widths."""
    return np.arange(offsets)[:, None, None] + (grid.nodes - grid.nodes[:, None]) / 2


def _linked(grid: Grid, max_width: float) -> Bool[np.ndarray, "offsets nodes nodes"]:
    """Every pair closer than the widest kernel allowed, once."""
    reach = max_width * _largest_gap(grid)
    distance = _distances(grid, int(reach) + 2)
    linked = distance < reach * (1 - 1e-12)
    linked[0] &= distance[0] > 0
    return linked[: np.flatnonzero(linked.any((1, 2)))[-1] + 1]


def _hat(grid: Grid, reach: Scalar, max_width: float) -> Weights:
    """W_ij on elements of width 1."""
    linked = _linked(grid, max_width)
    masses = linked * np.outer(grid.weights, grid.weights) / 4
    distance = _distances(grid, len(linked))
    return like(masses, reach) * larger(1 - like(distance, reach) / reach, 0.0) / reach


def _length(links: Links, offset: int, x: PerElement) -> PerElement:
    """x, times the mean width of the two elements that a link joins; and on a mapped mesh, their mean Jacobian."""
    if isinstance(links.grid, MappedGrid):
        jacobian = links.grid.metrics.mean_jacobian
        x = x * (0.5 * (jacobian + links.ahead(jacobian, offset)))
    widths = links.grid.mesh.widths[links.axis]
    return links.within(x * along((widths + np.roll(widths, -offset)) / 2, links.axis - links.grid.dim, x), offset)


def _response(links: Links, works: PerLink) -> PerElement:
    """Each element's share of the work, which the two ends of a link halve."""
    grid = links.grid
    works = [_length(links, k, work) for k, work in enumerate(works)]
    shares = total(0.5 * (x + links.ahead(x, -k)) if k else x for k, x in enumerate(works))
    return shares * (grid.box.volume(shares) / grid.width(links.axis, shares))


def _strengths(links: Links, alpha: PerElement) -> PerLink:
    """β = ½(α_i + α_j), for links of their true length."""
    ahead = (links.ahead(alpha, k) for k in range(len(links.used)))
    return [_length(links, k, 0.5 * (alpha + other)) for k, other in enumerate(ahead)]


def _row_sum(grid: Grid, weights: Weights, width: Scalar) -> Scalar:
    """max_i Σ_j W_ij / M_i. The hat is positive definite, so this bounds the eigenvalues at α = 1."""
    own = like(grid.weights / 2 / _largest_gap(grid), weights) / like(width, weights)
    others = jnp.sum(weights + weights.swapaxes(1, 2), (0, 2)) * like(2 / grid.weights, weights)
    stretch = max(
        float(np.maximum(w / np.roll(w, 1), np.roll(w, 1) / w)[0 if p else 1 :].max(initial=1.0))
        for w, p in zip(grid.mesh.widths, grid.periodic, strict=True)
    )
    return largest(own + others) * (1 + stretch) / 2
