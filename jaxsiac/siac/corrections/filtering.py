"""A filter on a grid, made conservative."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from ...spaces.common.grid import Grid
from ...support.annotations import Nodal
from ...support.trees import named_leaves
from ..filters.base import AbstractFilter
from ..filters.stencil import Stencil
from ..filters.tunable import AbstractTunableFilter

T = TypeVar("T")


class GridFilter:
    """K_corr = K − 11ᵀM(K − I)/1ᵀM1: banded plus rank one, and never formed.

    Attributes:
        conserves: whether K keeps the mass by itself.
        radius: a bound on the norm of I − K.
    """

    def __init__(self, stencils: Sequence[Stencil], grid: Grid, conserves: bool, radius: float) -> None:
        self.stencils = stencils
        self.grid = grid
        self.conserves = conserves
        self.radius = radius

    def smooth(self, u: Nodal) -> Nodal:
        """Ku, without the rank-one term."""
        for stencil in self.stencils:
            u = stencil(u, self.grid.periodic)
        return u

    def rough(self, u: Nodal) -> Nodal:
        """(I − K_corr)u, which has no mass."""
        rough = u - self.smooth(u)
        return rough if self.conserves else rough - self.grid.mean(rough)


def filter_on(filter: AbstractFilter | GridFilter, grid: Grid, dtype: DTypeLike) -> GridFilter:
    """The discrete filter. One without parameters is built only once."""
    if isinstance(filter, GridFilter):
        return filter
    if not isinstance(filter, AbstractTunableFilter):
        fixed = _fixed_filter(filter, grid.box)
        return GridFilter(fixed.stencils, grid, False, fixed.radius) if grid.is_mapped else fixed
    blocks: Any = filter.blocks(grid.nodes, dtype)
    offsets = np.arange(len(blocks))[:, None] - len(blocks) // 2
    radius = max(_fixed_filter(extreme, grid.box).radius for extreme in filter.extremes())
    return GridFilter([Stencil((axis,), offsets, blocks) for axis in range(grid.dim)], grid, False, radius)


def with_filters_on(correction: T, grid: Grid) -> T:
    """The correction with its tunable filters integrated, which no stage then repeats."""

    def is_tunable(part: object) -> bool:
        return isinstance(part, AbstractTunableFilter)

    def integrated(part: Any) -> Any:
        if not is_tunable(part):
            return part
        return filter_on(part, grid, jax.numpy.result_type(*named_leaves(part).values()))

    return jax.tree.map(integrated, correction, is_leaf=is_tunable)


def least_damping(filter: AbstractFilter, grid: Grid) -> float:
    """The least value of uᵀM(I − K)u over its largest, or 0 if it is never negative."""
    least = 0.0
    for stencil in filter.stencils(grid.mesh, grid.nodes):
        rough = _rough_symbols(stencil, grid)
        form = np.linalg.eigvalsh(rough + rough.conj().swapaxes(1, 2)) / 2
        least = min(least, float(form.min() / max(form.max(), 1e-300)))
    return least


@functools.lru_cache(maxsize=64)
def _fixed_filter(filter: AbstractFilter, grid: Grid) -> GridFilter:
    stencils = filter.stencils(grid.mesh, grid.nodes)
    conserves = grid.mesh.uniform
    radius = 0.0
    for stencil in stencils:
        weights = _weights(stencil, grid)
        conserves &= bool(np.abs(weights @ stencil.blocks.sum(0) - weights).max() < 5e-16)
        conserves &= len(stencil.axes) == 1 or all(grid.periodic)
        radius = max(radius, float(np.linalg.norm(_rough_symbols(stencil, grid), 2, axis=(1, 2)).max()))
    # A product of filters that each damp little damps up to the sum.
    return GridFilter(stencils, grid, conserves, min(len(stencils) * radius, max(radius, 1.25)))


def _weights(stencil: Stencil, grid: Grid) -> np.ndarray:
    return functools.reduce(np.kron, [grid.weights / 2] * len(stencil.axes))


def _rough_symbols(stencil: Stencil, grid: Grid) -> np.ndarray:
    """I − K for one Fourier mode at a time, in the variables √M u, where the energy is Euclidean."""
    phases = itertools.product(np.linspace(-np.pi, np.pi, 12 // len(stencil.axes) + 1), repeat=len(stencil.axes))
    root = np.sqrt(_weights(stencil, grid))
    return np.eye(len(root)) - root[:, None] * stencil.symbol(np.array(list(phases))) / root
