"""An atmosphere at rest on subcells, from which the deviation of a gas under gravity is reconstructed."""

import jax.numpy as jnp

from ...support.annotations import Nodal
from ...support.arrays import cut
from ..common.atmosphere import Balance
from .lattice import Fluxes, Lattice, pair_mean


class Strata:
    """The primitive variables of the atmosphere. Beyond a side it is level, with the values on that side."""

    def __init__(self, lattice: Lattice, balance: Balance) -> None:
        self.lattice = lattice
        self.atmosphere = balance.atmosphere
        self.gas = balance.atmosphere.gas
        self.cells = self.gas.to_primitive(balance.state)

    def lifted(self, axis: int, mirrored: Nodal, end: int) -> Nodal:
        """Layers of cells inside a side, with the density and the pressure that they would have on it."""
        density, velocity, pressure = self.gas.unpack(mirrored)
        on_side = self._on_side(axis, end)
        within = self.lattice.mirrored(self.cells, axis, end)
        denser, higher = (on_side[row] / within[row] for row in (0, -1))
        return self.gas.from_primitive([density * denser, *velocity, pressure * higher])

    def lines(self, axis: int) -> Nodal:
        """The values in the cells and then on their low faces, with ghost elements along `axis`."""
        lattice = self.lattice
        faces = lattice.from_all_faces(pair_mean(lattice.with_neighbours(self.cells, axis), 1 + axis), axis)
        if lattice.periodic[axis]:
            both = jnp.concatenate([self.cells, faces.low])
            return lattice.padded(both, axis, lattice.around(both, axis, lattice.halo))
        sides = [self._on_side(axis, end) for end in (0, 1)]
        faces = Fluxes(faces.low, lattice.with_ends(faces.between, axis, sides))
        both = jnp.concatenate([self.cells, cut(lattice.on_all_faces(faces, axis), 0, -1, 1 + axis)])
        shape = lattice.mirrored(both, axis, 0).shape
        return lattice.padded(both, axis, [jnp.broadcast_to(jnp.concatenate([x, x]), shape) for x in sides])

    def _on_side(self, axis: int, end: int) -> Nodal:
        points = self.lattice.side_coordinates(axis, end, self.lattice.edge(self.cells, axis, end))
        return self.gas.to_primitive(self.atmosphere(0.0, *points))
