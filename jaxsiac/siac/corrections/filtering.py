"""A filter on a grid, made conservative."""

import functools
import itertools

import numpy as np

from ...spaces.common.grid import Grid
from ...support.annotations import Nodal
from ..filters.base import AbstractFilter


class GridFilter:
    """K_corr = K − 11ᵀM(K − I)/1ᵀM1: banded plus rank one, and never formed."""

    def __init__(self, filter: AbstractFilter, grid: Grid) -> None:
        self.grid = grid
        self.stencils = filter.stencils(grid.mesh, grid.nodes)
        self.conserves = grid.mesh.uniform
        self.radius = 0.0
        self.least = 0.0
        for stencil in self.stencils:
            weights = functools.reduce(np.kron, [grid.weights / 2] * len(stencil.axes))
            self.conserves &= bool(np.abs(weights @ stencil.blocks.sum(0) - weights).max() < 5e-16)
            self.conserves &= len(stencil.axes) == 1 or all(grid.periodic)

            # One Fourier mode at a time, in the variables √M u, where the energy is Euclidean.
            phases = itertools.product(
                np.linspace(-np.pi, np.pi, 12 // len(stencil.axes) + 1), repeat=len(stencil.axes)
            )
            root = np.sqrt(weights)
            rough = np.eye(len(root)) - root[:, None] * stencil.symbol(np.array(list(phases))) / root
            form = np.linalg.eigvalsh(rough + rough.conj().swapaxes(1, 2)) / 2
            self.radius = max(self.radius, float(np.linalg.norm(rough, 2, axis=(1, 2)).max()))
            self.least = min(self.least, float(form.min() / max(form.max(), 1e-300)))
        # A product of filters that each damp little damps up to the sum.
        self.radius = min(len(self.stencils) * self.radius, max(self.radius, 1.25))

    def smooth(self, u: Nodal) -> Nodal:
        """Ku, without the rank-one term."""
        for stencil in self.stencils:
            u = stencil(u, self.grid.periodic)
        return u

    def rough(self, u: Nodal) -> Nodal:
        """(I − K_corr)u, which has no mass."""
        rough = u - self.smooth(u)
        return rough if self.conserves else rough - self.grid.mean(rough)


@functools.lru_cache(maxsize=64)
def filter_on(filter: AbstractFilter, grid: Grid) -> GridFilter:
    """The discrete filter, built once."""
    return GridFilter(filter, grid)
