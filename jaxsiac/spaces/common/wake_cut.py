"""The wake cut of a C-grid, where the two ends of the bottom boundary lie against each other.

Arrays are in the layout of the time loop, (channels, *nodes, *elements).
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...equations.base import Equation
from ...equations.boundaries import AbstractBoundary, Boundaries, Side, Stress
from ...mesh.mesh import Mesh
from ...support.annotations import Nodal, PerElement
from ...support.arrays import along, pick_max


class WakeCut(AbstractBoundary):
    """A condition on the `wall` between the two banks. Beyond each bank lies the other."""

    wall: AbstractBoundary
    mesh: Mesh = eqx.field(static=True)

    def outside(self, equation: Equation, inside: Nodal, side: Side) -> Nodal:
        """The other bank's state."""
        return on_cut(self.mesh, opposite(inside), self.wall.outside(equation, inside, side))

    def ghosts(self, equation: Equation, mirrored: Nodal, side: Side) -> Nodal:
        """The other bank's cells."""
        return on_cut(self.mesh, opposite(mirrored), self.wall.ghosts(equation, mirrored, side))

    def surface(self, equation: Equation, inside: Nodal, side: Side) -> Nodal:
        """The mean of both banks."""
        return on_cut(self.mesh, 0.5 * (inside + opposite(inside)), self.wall.surface(equation, inside, side))

    def viscous_flux(self, equation: Equation, stress: Stress, side: Side) -> Nodal:
        """The mean of both banks, whose normals are opposed."""
        shared = 0.5 * (stress.flux - opposite(stress.flux))
        return on_cut(self.mesh, shared, self.wall.viscous_flux(equation, stress, side))

    def conditions(self) -> tuple[AbstractBoundary, ...]:
        """Those of the wall."""
        return self.wall.conditions()


def with_wake_cut(boundaries: Boundaries, mesh: Mesh) -> Boundaries:
    """The conditions, with that of the bottom kept to the wall."""
    if not mesh.wake_cut:
        return boundaries
    along_wall, (wall, far), *others = boundaries
    return (along_wall, (WakeCut(wall, mesh.box), far), *others)


def is_on_cut(mesh: Mesh) -> np.ndarray:
    """Marks the elements along the first axis whose bottom face may lie on the cut."""
    index = np.arange(mesh.elements[0])
    return np.minimum(index, index[::-1]) < mesh.wake_cut


def opposite(x: Nodal) -> Nodal:
    """The values in reverse order along the first axis of the mesh."""
    return jnp.flip(x, (1, 1 + x.ndim // 2))


def on_cut(mesh: Mesh, first: Nodal, second: Nodal) -> Nodal:
    """On the bottom boundary, `first` on the cut and `second` on the wall."""
    return jnp.where(along(is_on_cut(mesh), -mesh.dim, first) > 0, first, second)


def shared_across_cut(mesh: Mesh, marks: PerElement) -> PerElement:
    """Marks of elements, which each bank also takes from the other."""
    if not mesh.wake_cut:
        return marks
    is_bottom = along(np.arange(mesh.elements[1]) == 0, 1 - mesh.dim, marks)
    return on_cut(mesh, pick_max(marks, is_bottom * opposite(marks)), marks)
