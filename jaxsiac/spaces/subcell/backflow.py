"""Keeping a wake from drawing a jet in through `Outflow`.

Ghost cells that copy the last cell give what enters the total pressure that it already has, and the flow that closes
in on a wake keeps raising that. So backflow through an outlet comes from fluid at rest instead.
"""

from typing import Any

import jax.numpy as jnp

from ...equations.boundaries import AbstractBoundary, on_outflow
from ...equations.normals import axis_normal, component, with_component
from ...support.annotations import Nodal, Scalar
from ...support.arrays import divide, dot, ramp, root
from .lattice import Lattice

# A side is an outlet if its mean outward velocity is this share of its mean speed, and fully so from twice that.
_OUTWARD = 0.25
# Backflow counts where it changes by this share from the last cell to the one before. A parallel flow is left alone.
_CHANGE = 0.005


def backflow_share(lattice: Lattice, condition: AbstractBoundary, t: Scalar, u: Nodal, axis: int, end: int) -> Nodal:
    """How far the last cells at a side count as backflow through an outlet, from 0 to 1."""
    last, before = (
        divide(x[1 : 1 + lattice.dim], x[:1]) for x in (lattice.behind(u, axis, end, back) for back in (0, 1))
    )
    side = lattice.side(axis, end, t, lattice.edge(u, axis, end))
    outward = side.outward * component(list(last), side.normal)[None]
    is_outflow = on_outflow(condition, side, jnp.ones_like(outward))
    mean_outward, mean_speed = (jnp.sum(is_outflow * x) for x in (outward, root(dot(last, last))))
    is_outlet = ramp(divide(mean_outward, _OUTWARD * mean_speed) - 1)
    varies = ramp(divide(jnp.abs(component(list(last - before), side.normal))[None], _CHANGE * jnp.abs(outward)) - 1)
    return jnp.where(outward < 0, is_outflow * is_outlet * varies, 0.0)


def slowed(equation: Any, ghosts: Nodal, share: Nodal, axis: int) -> Nodal:
    """The ghost cells without this share of their normal velocity."""
    rows = list(equation.to_primitive(ghosts))
    normal = axis_normal(axis)
    rows[1:] = with_component(rows[1:], component(rows[1:], normal) * (1 - share[0]), normal)
    return jnp.where(share > 0, equation.from_primitive(rows), ghosts)
