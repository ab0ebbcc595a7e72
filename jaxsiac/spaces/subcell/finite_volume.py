"""The finite-volume half of the scheme."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...support.annotations import Lines, Nodal, PerElement
from ...support.arrays import cut, pick_max, ramp
from ...support.primitives import quotient
from ..common.operator import Parts
from .body import Body
from .lattice import Fluxes, Lattice
from .lines import along_lines
from .positivity import keep_positive
from .primitive_waves import WaterWaves
from .reconstruction import face_changes
from .water import water_faces
from .waves import AbstractWaves, Stencil

# A front begins where the jump in the stiffness, over the sum, is this, and is full at twice this.
_FRONT = 0.2


class Cells(NamedTuple):
    """What the flux along one axis reads, with ghost elements at both ends: whole meshes, or in the kernel one line."""

    u: Any
    bed: Any | None
    # These two are as in a `Stencil`.
    front: Any | None
    open: Any | None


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
    fronts = _shock_fronts(lattice, waves, body) if waves.finds_shocks and lattice.dim > 1 else None
    fluxes = []
    for axis in lattice.axes:
        cells = Cells(
            u=lattice.padded(waves.u, axis, ghosts[axis]),
            bed=beds[axis] if beds else None,
            front=fronts[axis] if fronts else None,
            open=body.open_lines[axis] if body else None,
        )
        flux = functools.partial(_line_flux, parts, waves, axis, lattice.halo * lattice.count)
        fluxes.append(along_lines(lattice, flux, cells, len(waves.u) + 2 * bool(beds), needed[axis], axis))
    return fluxes


@jax.named_scope("shock fronts")
def _shock_fronts(lattice: Lattice, waves: AbstractWaves, body: Body | None) -> list[Nodal]:
    """For each axis, how far each cell lies in a strong shock that runs along it. They have ghost elements."""
    middle = waves.stiffness(waves.w)
    across = []
    for axis in lattice.axes:
        wide = lattice.with_neighbours(middle, axis)
        before = cut(wide, 0, -2, 1 + axis)
        after = cut(wide, 2, None, 1 + axis)
        if body is not None:
            before = middle + cut(body.open[axis], 0, -1, 1 + axis) * (before - middle)
            after = middle + cut(body.open[axis], 1, None, 1 + axis) * (after - middle)
        across.append(ramp(quotient(jnp.abs(after - before), _FRONT * (after + before)) - 1))
    fronts = [functools.reduce(pick_max, across[:axis] + across[axis + 1 :]) for axis in lattice.axes]
    return [lattice.padded(x, axis, lattice.around(x, axis, lattice.halo)) for axis, x in enumerate(fronts)]


def _line_flux(parts: Parts, waves: AbstractWaves, axis: int, margin: int, given: Cells) -> Lines:
    """Reconstruction, a Riemann solver, and a limiter for positivity."""
    space = parts.space
    cells = Stencil(given.u, waves.primitive(given.u), given.front, margin, given.open)
    if isinstance(waves, WaterWaves):
        left, right, pushes = water_faces(waves, cells, given.bed, space.steepness, axis)
        flux = waves.troubled_flux(space.flux, left, right, axis, cells)
        return flux if pushes is None else jnp.concatenate([flux, pushes])
    own = [cells.at(cells.w, offset) for offset in (-1, 0)]
    changes = face_changes(waves, cells, cells.steps(), space.steepness, axis)
    left, right = (waves.guarded(w + change, w) for w, change in zip(own, changes, strict=True))
    flux = waves.troubled_flux(space.flux, left, right, axis, cells)
    return keep_positive(waves, flux, cells, axis) if parts.limiter else flux
