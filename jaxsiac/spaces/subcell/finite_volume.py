"""The finite-volume half of the scheme."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...equations.fluid import is_fluid_with_waves
from ...equations.normals import Direction
from ...support.annotations import Lines, Nodal, PerElement, Scalar
from ...support.arrays import cut, pick_max, ramp
from ...support.primitives import quotient
from ..common.operator import Parts
from .body import Body
from .lattice import REACH, Fluxes, Lattice
from .lines import along_lines
from .lone_shocks import with_lone_shocks
from .mapped_lattice import MappedLattice
from .positivity import keep_positive
from .primitive_waves import WaterWaves
from .reconstruction import face_changes
from .steady import SteadyCapturing, polynomial_ends
from .strata import Strata
from .troubled import flow_around
from .water import water_flux
from .waves import AbstractWaves, Stencil


class Cells(NamedTuple):
    """What the flux along one axis reads, with ghost elements at both ends: whole meshes, or in the kernel one line."""

    u: Any
    bed: Any | None
    # These two are as in a `Stencil`.
    front: Any | None
    open: Any | None
    # The primitive variables of an atmosphere at rest in the cells, and then on their low faces.
    rest: Any | None
    # On a mapped mesh, the unit normal on the low face of each cell.
    normal: Any | None = None
    # For a steady solve, the `polynomial_ends`.
    ends: Any | None = None


def volume_fluxes(
    parts: Parts,
    lattice: Lattice,
    waves: AbstractWaves,
    ghosts: list[list[Nodal]],
    beds: list[Nodal] | None,
    body: Body | None,
    strata: Strata | None,
    needed: list[PerElement],
    troubled: PerElement,
) -> list[Fluxes]:
    """The fluxes along each axis, on the faces between elements that are `needed` and within those elements.

    Over `beds`, which have ghost elements, two more channels hold the pushes of `water_flux`.
    """
    strength = parts.space.shock_capturing.front_strength
    fronts = _shock_fronts(lattice, waves, strength, body) if waves.finds_shocks and lattice.dim > 1 else None
    has_ends = isinstance(parts.space.shock_capturing, SteadyCapturing) and not (waves.dries or strata)
    fluxes = []
    for axis in lattice.axes:
        cells = Cells(
            u=lattice.padded(waves.u, axis, ghosts[axis]),
            bed=beds[axis] if beds else None,
            front=fronts[axis] if fronts else None,
            open=body.open_lines[axis] if body else None,
            rest=strata.lines(axis) if strata else None,
            normal=lattice.normal_lines(axis) if isinstance(lattice, MappedLattice) else None,
            ends=polynomial_ends(lattice, waves, troubled, axis) if has_ends else None,
        )
        flux = functools.partial(_line_flux, parts, waves, axis, lattice.halo * lattice.count)
        fluxes.append(along_lines(lattice, flux, cells, len(waves.u) + 2 * bool(beds), needed[axis], axis))
    return fluxes


@jax.named_scope("shock fronts")
def _shock_fronts(lattice: Lattice, waves: AbstractWaves, strength: Scalar, body: Body | None) -> list[Nodal]:
    """For each axis, how far each cell lies in a strong shock that runs along it. They have ghost elements.

    A front begins where the jump in the velocity, over the sum of the signal speeds, is `strength`. It is full at twice
    that.
    """
    across = []
    for axis in lattice.axes:
        before, middle, after = flow_around(lattice, waves, axis)
        if body is not None:
            before = middle + cut(body.open[axis], 0, -1, 1 + axis) * (before - middle)
            after = middle + cut(body.open[axis], 1, None, 1 + axis) * (after - middle)
        across.append(ramp(quotient(before[:1] - after[:1], strength * (before[1:] + after[1:])) - 1))
    fronts = [functools.reduce(pick_max, across[:axis] + across[axis + 1 :]) for axis in lattice.axes]
    return [lattice.padded(x, axis, lattice.around(x, axis, lattice.halo)) for axis, x in enumerate(fronts)]


def _line_flux(parts: Parts, waves: AbstractWaves, axis: int, margin: int, given: Cells) -> Lines:
    """The fluxes on the faces of one line of cells."""
    cells = Stencil(given.u, waves.primitive(given.u), given.front, margin, given.open)
    if given.normal is None:
        return _face_fluxes(parts, waves, axis, cells, given)

    def around_each_face(x: Lines | None) -> Any:
        return None if x is None else jnp.stack([cells.at(x, offset) for offset in range(-REACH, REACH)], -1)

    # Each face splits the waves along its own normal, so each gets a short line of its own.
    short = Stencil(around_each_face(cells.u), around_each_face(cells.w), around_each_face(cells.front), REACH)
    direction: Any = Direction(list(cells.at(given.normal, 0)[..., None]))
    given = given._replace(ends=around_each_face(given.ends))
    return _face_fluxes(parts, waves, direction, short, given)[..., 0]


def _face_fluxes(parts: Parts, waves: AbstractWaves, axis: int, cells: Stencil, given: Cells) -> Lines:
    """Reconstruction, a Riemann solver, and a limiter for positivity."""
    space = parts.space
    if isinstance(waves, WaterWaves):
        return water_flux(waves, cells, given.bed, space, axis)
    own = [cells.at(cells.w, offset) for offset in (-1, 0)]
    if given.rest is None:
        changes = face_changes(waves, cells, cells.steps(), space, axis)
    else:
        # Only the deviation from the atmosphere is limited.
        within, on_faces = jnp.split(given.rest, 2)
        before, after = face_changes(waves, cells, cells.steps(cells.w - within), space, axis)
        face = cells.at(on_faces, 0)
        changes = before + (face - cells.at(within, -1)), after + (face - cells.at(within, 0))
    left, right = (waves.guarded(w + change, w) for w, change in zip(own, changes, strict=True))
    if given.ends is not None:
        before, after = (cells.at(given.ends, offset) for offset in (-1, 0))
        left = jnp.where(before[:1] > 0, before[1:], left)
        right = jnp.where(after[:1] > 0, after[1:], right)
    resolved = None
    is_steady = isinstance(space.shock_capturing, SteadyCapturing)
    if cells.open is None and is_fluid_with_waves(waves.equation) and not is_steady:
        left, right, resolved = with_lone_shocks(waves, cells, left, right, space, axis)
    flux = waves.troubled_flux(space, left, right, axis, cells, resolved)
    return keep_positive(waves, flux, cells, axis) if parts.limiter and not is_steady else flux
