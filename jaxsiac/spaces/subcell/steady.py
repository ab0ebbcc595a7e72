"""Shock capturing for steady states, whose residual Newton's method must be able to converge.

At a standing shock no sharp reconstruction settles. So troubled elements take a slope with a smooth limiter, and
which elements those are is decided between the iterations, and not within the residual.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arrays import cut, pick_max, total
from ...support.primitives import contract, quotient
from ...support.trees import assign, copy_with
from ..common.operator import Parts
from .capturing import Amplitudes, ShockCapturing, Wave
from .lattice import Lattice
from .troubled import flow_around, smoothness_of
from .waves import AbstractWaves

# Waves below this size are not limited.
_NOISE = 0.02
# A steady flow has no time in which ripples could grow, so DG keeps every element that misses by less than this share
# of a large change. If the law tells its shocks, a far larger share is allowed elsewhere, as at a stagnation point.
_LEAST_MISFIT = 0.05
_LEAST_MISFIT_BESIDE_SHOCKS = 0.4
# A shock stands where a supersonic flow slows by this share of the sum of the signal speeds, within two cells.
_LEAST_SHOCK = 0.01


class SteadyCapturing(ShockCapturing):
    """MUSCL with κ = 1/3 and van Albada's limiter."""

    def reconstruct(self, wave: Wave) -> tuple[Amplitudes, Amplitudes]:
        """Anderson, Thomas and van Leer, AIAA J. 24 (1986) 1453."""
        _, b, c, _ = wave.differences
        limiter = quotient(2 * b * c + _NOISE**2, b * b + c * c + _NOISE**2)
        mean = 0.25 * limiter * (b + c)
        bend = (0.25 / 3) * limiter**2 * (c - b)
        return mean - bend, mean + bend


def with_steady_capturing(parts: Parts) -> Parts:
    """The scheme without steepening and the dissipation of moving shocks, and with `SteadyCapturing`."""
    own = parts.space.shock_capturing
    capturing = object.__new__(SteadyCapturing)
    assign(capturing, **{field.name: getattr(own, field.name) for field in dataclasses.fields(ShockCapturing)})
    assign(capturing, slow_shock_viscosity=0.0, conduction=0.0)
    return copy_with(parts, space=copy_with(parts.space, shock_capturing=capturing, steepness=0.0))


def polynomial_ends(lattice: Lattice, waves: AbstractWaves, troubled: PerElement, axis: int) -> Nodal:
    """A flag for smooth elements, and in their first and last subcell the polynomial's values on the face there.

    A face between DG and finite volumes takes those. With a reconstruction from the means in their place, the steady
    equations of the element upstream can be singular.
    """
    nodal = jnp.where(troubled > 0, waves.u, lattice.nodal_values(waves.u))
    ends = lattice.gauss.ends[(2 * np.arange(lattice.count) >= lattice.count).astype(int)]
    on_faces = lattice.on_axes(lattice.to_means, contract(ends, nodal, 1 + axis), skip=axis)
    values = waves.primitive(jnp.where(troubled > 0, waves.u, on_faces))
    marked = jnp.concatenate([jnp.broadcast_to(1 - troubled, values[:1].shape), values])
    ghosts = lattice.around(marked, axis, lattice.halo)
    return lattice.padded(marked, axis, ghosts if lattice.periodic[axis] else [0 * x for x in ghosts])


def steadily_troubled(parts: Parts, lattice: Lattice, waves: AbstractWaves, t: Scalar, bed: Nodal | None) -> PerElement:
    """1 in those of the scheme's own troubled elements that hold a shock, or that DG misses by far."""
    smoothness = smoothness_of(parts, lattice, waves, t, bed)
    least = _LEAST_MISFIT_BESIDE_SHOCKS if waves.finds_shocks else _LEAST_MISFIT
    is_needed = smoothness.misfit > least * smoothness.scale
    if waves.finds_shocks:
        is_needed |= _holds_shock(lattice, waves)
    is_off = parts.space.shock_capturing.is_troubled(smoothness) & is_needed
    return (waves.too_wide() | jnp.any(is_off, 0, keepdims=True)).astype(waves.w.dtype)


def _holds_shock(lattice: Lattice, waves: AbstractWaves) -> PerElement:
    flows = [waves.flow(waves.w, axis) for axis in lattice.axes]
    mach_square = total((velocity / signal) ** 2 for velocity, signal in flows)
    strengths = []
    for axis in lattice.axes:
        before, _, after = flow_around(lattice, waves, axis)
        wide = lattice.with_neighbours(mach_square, axis)
        is_supersonic = pick_max(cut(wide, 0, -2, 1 + axis), cut(wide, 2, None, 1 + axis)) > 1
        strengths.append(jnp.where(is_supersonic, (before[:1] - after[:1]) / (before[1:] + after[1:]), 0.0))
    return lattice.peak(functools.reduce(pick_max, strengths)) > _LEAST_SHOCK
