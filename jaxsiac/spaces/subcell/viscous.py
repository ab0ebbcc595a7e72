"""Viscous fluxes between subcells, by central differences."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ...equations.boundaries import Boundaries
from ...equations.viscous import Viscous
from ...support.annotations import Nodal, Scalar
from ...support.arrays import like
from ...support.primitives import larger, quotient
from ..common.viscous import flux_along, stress_at
from .body import Body
from .lattice import Lattice, pair_mean


class Differences:
    """One stage's gradients. No difference counts across a face as far as an obstacle has closed it."""

    def __init__(
        self, viscous: Viscous, lattice: Lattice, boundaries: Boundaries, t: Scalar, u: Nodal, body: Body | None
    ) -> None:
        self.viscous = viscous
        self.lattice = lattice
        self.boundaries = boundaries
        self.t = t
        self.u = u
        q = viscous.variables(u)
        self._wide = [lattice.with_neighbours(q, axis, self._ghosts(q, axis)) for axis in lattice.axes]
        self._across = [jnp.diff(x, axis=1 + a) * self._per_gap(a) for a, x in enumerate(self._wide)]
        if body is not None:
            self._across = list(map(jnp.multiply, body.closeness, self._across))
        self._centred = [_centred(x, body.open[a] if body else None, 1 + a) for a, x in enumerate(self._across)]
        # ∂q at the centres.
        self.derivatives = lattice.cartesian(self._centred)

    def flux(self, axis: int) -> Nodal:
        """g on all faces of each element's subcells."""
        lattice = self.lattice
        viscous = self.viscous
        q = pair_mean(self._wide[axis], 1 + axis)

        def on_faces(x: Nodal) -> Nodal:
            return pair_mean(lattice.with_neighbours(x, axis), 1 + axis)

        slopes = [self._across[a] if a == axis else on_faces(x) for a, x in enumerate(self._centred)]
        slopes = lattice.cartesian(slopes, on_faces)
        g = flux_along(viscous, q, slopes, lattice.direction_on_all_faces(axis))
        for end in () if lattice.periodic[axis] else (0, 1):
            edge, *rest = (lattice.edge(x, axis, end) for x in (q, *slopes))
            u = viscous.state(edge, lattice.edge(self.u, axis, end))
            side = lattice.side(axis, end, self.t, u)
            stress = stress_at(viscous, u, edge, rest, lattice.edge(g, axis, end), side)
            on_side = self.boundaries[axis][end].viscous_flux(viscous.equation, stress, side)
            g = jnp.where(lattice.is_side(axis, end, faces=True), on_side, g)
        return g

    def _ghosts(self, q: Nodal, axis: int) -> list[Nodal] | None:
        """Values beyond the sides that put the mean on each at its condition's."""
        if self.lattice.periodic[axis]:
            return None
        ghosts = []
        for end, condition in enumerate(self.boundaries[axis]):
            u = self.lattice.edge(self.u, axis, end)
            surface = condition.surface(self.viscous.equation, u, self.lattice.side(axis, end, self.t, u))
            ghosts.append(2 * self.viscous.variables(surface) - self.lattice.edge(q, axis, end))
        return ghosts

    def _per_gap(self, axis: int) -> Nodal | float:
        """One over the distance between the centres on the two sides of each face."""
        lattice = self.lattice
        widths = self.lattice.mesh.widths[axis] / self.lattice.count
        if lattice.mesh.uniform:
            return float(1 / widths[0])
        around = np.pad(widths, 1, "wrap" if lattice.periodic[axis] else "edge")
        gaps = np.stack([around[:-2], *[widths] * (lattice.count - 1), around[2:]]) / 2 + widths / 2
        return like(self._shaped(axis)(1 / gaps), self.u)

    def _shaped(self, axis: int) -> Callable[[np.ndarray], np.ndarray]:
        """From (faces, elements) along `axis`, to broadcast against the fluxes."""
        return lambda x: x.reshape(1, *(n if a == axis else 1 for n in x.shape for a in self.lattice.axes))


def _centred(across: Nodal, open: Nodal | None, axis: int) -> Nodal:
    if open is None:
        return pair_mean(across, axis)
    return quotient(pair_mean(open * across, axis), larger(pair_mean(open, axis), 0.5))
