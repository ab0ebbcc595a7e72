"""The finite-volume half of the scheme."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from ..annotations import Lines, Nodal, PerElement
from ..equations.fluid_waves import FluidWaves
from ..equations.waves import AbstractWaves, Stencil
from ..jax_helpers.arrays import cut, pick_max
from ..jax_helpers.fusion import once
from ..spaces.operator import Parts
from .body import Body
from .lattice import Fluxes, Lattice
from .lines import along_lines
from .positivity import keep_positive
from .reconstruction import face_changes
from .water import water_faces


class Cells(NamedTuple):
    """What the flux along one axis reads, with ghost elements at both ends."""

    u: Nodal
    bed: Nodal | None
    # These two are as in a `Stencil`.
    front: Nodal | None
    open: Nodal | None


def volume_fluxes(
    parts: Parts,
    lattice: Lattice,
    waves: AbstractWaves,
    ghosts: list[list[Nodal]],
    beds: list[Nodal] | None,
    body: Body | None,
    needed: list[PerElement],
) -> list[Fluxes]:
    """The fluxes along each axis, on the faces between elements that are `needed` and within those elements.

    Over `beds`, which have ghost elements, two more channels hold the pushes of `water_faces`.
    """
    fronts, fluxes = _fronts(lattice, waves, body), []
    for axis in lattice.axes:
        front = None
        if across := [front for other, front in enumerate(fronts) if other != axis]:
            front = once(functools.reduce(pick_max, across))
            front = lattice.padded(front, axis, lattice.around(front, axis, lattice.halo))
        u = lattice.padded(waves.u, axis, ghosts[axis])
        cells = Cells(u, beds[axis] if beds else None, front, body.open_lines[axis] if body else None)
        flux = functools.partial(_line_flux, parts, waves, axis, lattice.halo * lattice.count)
        fluxes.append(along_lines(lattice, flux, cells, len(u) + 2 * bool(beds), needed[axis], axis))
    return fluxes


def _fronts(lattice: Lattice, waves: AbstractWaves, body: Body | None) -> list[Nodal]:
    """For each axis, how far each cell lies in a strong shock across it. Only fluids beyond 1D have any."""
    if lattice.dim == 1 or (marker := waves.marker()) is None:
        return []
    marker, fronts = once(marker), []
    for axis in lattice.axes:
        wide = lattice.with_neighbours(marker, axis)
        before, after = cut(wide, 0, -2, 1 + axis), cut(wide, 2, None, 1 + axis)
        if body is not None:
            before = marker + cut(body.open[axis], 0, -1, 1 + axis) * (before - marker)
            after = marker + cut(body.open[axis], 1, None, 1 + axis) * (after - marker)
        fronts.append(waves.front(before, after))
    return fronts


def _line_flux(parts: Parts, waves: AbstractWaves, axis: int, margin: int, given: Cells) -> Lines:
    cells, space = Stencil(given.u, waves.primitive(given.u), given.front, margin, given.open), parts.space
    if isinstance(waves, FluidWaves) and waves.dries:
        left, right, pushes = water_faces(waves, cells, given.bed, space.steepness, axis)
        flux = waves.rough_flux(space.flux, left, right, axis, cells)
        return flux if pushes is None else jnp.concatenate([once(flux), once(pushes)])
    own, changes = (
        [cells.at(cells.w, i) for i in (-1, 0)],
        face_changes(waves, cells, cells.steps(), space.steepness, axis),
    )
    left, right = (waves.guarded(w + change, w) for w, change in zip(own, changes, strict=True))
    flux = waves.rough_flux(space.flux, left, right, axis, cells)
    return keep_positive(waves, once(flux), cells, axis) if parts.limiter else flux
