"""The finite-volume half of the scheme."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..annotations import Fields, Lines, Nodal, PerElement
from ..equations.fluid_waves import FluidWaves
from ..equations.waves import AbstractWaves, Stencil
from ..jax_helpers.arrays import cut, pick_max
from ..kernels import View, join, map_over
from ..spaces.blocks import Block, at_each_node
from ..spaces.operator import Parts
from .body import Body
from .lattice import Fluxes, Lattice
from .lines import along_lines
from .positivity import keep_positive
from .reconstruction import face_changes
from .water import water_faces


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
    fronts = _fronts(lattice, waves, body) if waves.needs_fronts and lattice.dim > 1 else None
    fluxes = []
    for axis in lattice.axes:
        u = join([ghosts[axis][0], waves.u, ghosts[axis][1]], axis - lattice.dim)
        front = fronts[axis] if fronts else None
        cells = Cells(u, beds[axis] if beds else None, front, body.open_lines[axis] if body else None)
        flux = functools.partial(_line_flux, parts, waves, axis, lattice.halo * lattice.count)
        fluxes.append(along_lines(lattice, flux, cells, len(waves.u) + 2 * bool(beds), needed[axis], axis))
    return fluxes


def _fronts(lattice: Lattice, waves: AbstractWaves, body: Body | None) -> list[View]:
    """For each axis, how far each cell lies in a strong shock that runs along it. They have ghost elements."""

    def front(own: Block, before: Block, after: Block, *openings: Block) -> Block:
        middle, low, high = map(waves.marker, (own, before, after))
        if openings:
            low = middle + openings[0] * (low - middle)
            high = middle + openings[1] * (high - middle)
        return waves.front(low, high)

    def shock_fronts(widened: list[Block], openings: list[Block] | None) -> list[Block]:
        across = []
        for axis, w in enumerate(widened):
            cells = [cut(w, 1, -1, 1 + axis), cut(w, 0, -2, 1 + axis), cut(w, 2, None, 1 + axis)]
            if openings:
                cells += [cut(openings[axis], 0, -1, 1 + axis), cut(openings[axis], 1, None, 1 + axis)]
            across.append(at_each_node(front, *cells))
        return [functools.reduce(pick_max, across[:axis] + across[axis + 1 :]) for axis in lattice.axes]

    widened = [lattice.widened(waves.w, axis) for axis in lattice.axes]
    fronts = map_over(lattice.mesh.elements, shock_fronts, widened, body and body.open)
    return [lattice.surrounded(front, axis, lattice.halo) for axis, front in enumerate(fronts)]


def _line_flux(parts: Parts, waves: AbstractWaves, axis: int, margin: int, given: Cells) -> Lines:
    space = parts.space
    cells = Stencil(given.u, at_each_node(waves.primitive, given.u), given.front, margin, given.open)
    pushes = None
    sides: Sequence[Lines]
    if isinstance(waves, FluidWaves) and waves.dries:
        *sides, pushes = water_faces(waves, cells, given.bed, space.steepness, axis)
    else:
        changes = face_changes(waves, cells, cells.steps(), space.steepness, axis)
        sides = [cells.at(cells.w, offset) + change for offset, change in zip((-1, 0), changes, strict=True)]

    def riemann_flux(near: Stencil, left: Fields, right: Fields) -> Fields:
        if waves.dries:
            return waves.rough_flux(space.flux, left, right, axis, near)
        left = waves.guarded(left, near.at(near.w, -1))
        right = waves.guarded(right, near.at(near.w, 0))
        flux = waves.rough_flux(space.flux, left, right, axis, near)
        return keep_positive(waves, flux, near, axis) if parts.limiter else flux

    flux = _at_each_face(riemann_flux, cells, *sides)
    return flux if pushes is None else jnp.concatenate([flux, pushes])


def _at_each_face(function: Callable[..., Fields], cells: Stencil, *on_faces: Lines) -> Lines:
    """`function(near, *values)` as one loop, where `near` holds the two cells before the face and the two after it."""

    def near_each_face(x: Lines) -> Array:
        return jnp.stack([cells.at(x, offset) for offset in range(-2, 2)], axis=1)

    def at_a_face(near: Stencil, values: list[Fields]) -> Fields:
        return function(near._replace(margin=2), *values)[:, 0]

    near = jax.tree.map(near_each_face, cells._replace(margin=None))  # type: ignore[arg-type]
    return map_over(on_faces[0].shape[-1:], at_a_face, near, [x[:, None] for x in on_faces])
