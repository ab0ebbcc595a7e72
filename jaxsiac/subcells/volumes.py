"""The finite-volume half of the scheme."""

import functools

from ..core.arrays import cut, pick_max
from ..core.fusion import once
from ..core.types import Lines, Nodal, PerElement
from ..equations.waves import AbstractWaves, Stencil
from ..spaces.operator import Parts
from .lattice import Fluxes, Lattice
from .lines import along_lines
from .positivity import keep_positive
from .reconstruction import face_values


def volume_fluxes(
    parts: Parts, lattice: Lattice, waves: AbstractWaves, ghosts: list[list[Nodal]], needed: list[PerElement]
) -> list[Fluxes]:
    """The fluxes along each axis, on the faces between elements that are `needed` and within those elements."""
    fronts, fluxes = _fronts(lattice, waves), []
    for axis in lattice.axes:
        cells = [lattice.padded(waves.u, axis, ghosts[axis])]
        if across := [front for other, front in enumerate(fronts) if other != axis]:
            front = once(functools.reduce(pick_max, across))
            cells.append(lattice.padded(front, axis, lattice.around(front, axis, lattice.halo)))
        flux = functools.partial(_line_flux, parts, waves, axis, lattice.halo * lattice.count)
        fluxes.append(along_lines(lattice, flux, cells, needed[axis], axis))
    return fluxes


def _fronts(lattice: Lattice, waves: AbstractWaves) -> list[Nodal]:
    """For each axis, how far each cell lies in a strong shock across it. Only fluids beyond 1D have any."""
    if lattice.dim == 1 or (marker := waves.marker()) is None:
        return []
    around = (lattice.with_neighbours(once(marker), axis) for axis in lattice.axes)
    return [waves.front(cut(x, 0, -2, 1 + axis), cut(x, 2, None, 1 + axis)) for axis, x in enumerate(around)]


def _line_flux(
    parts: Parts, waves: AbstractWaves, axis: int, margin: int, u: Lines, front: Lines | None = None
) -> Lines:
    cells = Stencil(u, waves.primitive(u), front, margin)
    left, right = face_values(waves, cells, parts.space.steepness, axis)
    flux = waves.rough_flux(parts.space.flux, left, right, axis, cells)
    return keep_positive(waves, once(flux), cells, axis) if parts.limiter else flux
