"""Profiles within a cell, from the differences a, b, c, d between five cells. The middle one lies between b and c.

Each gives the cell's mean less the value on its low face, and the value on its high face less the mean.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ...support.annotations import ScalarLike
from ...support.arrays import pick_max
from ...support.primitives import quotient


def weno_z(a: Array, b: Array, c: Array, d: Array, noise: ScalarLike, bias: ScalarLike) -> tuple[Array, Array]:
    """Fifth-order WENO-Z with power 2: Borges, Carmona, Costa and Don, J. Comput. Phys. 227 (2008) 3191."""
    pairs = ((b - a, 3 * b - a), (c - b, b + c), (d - c, 3 * c - d))
    smoothness = [13 / 3 * curve**2 + (slope**2 + 4 * noise**2) for curve, slope in pairs]
    if a.dtype == jnp.float32:
        # One division serves all three weights, whose products would leave its range.
        scale = quotient(jnp.ones_like(a), smoothness[0] + smoothness[1] + smoothness[2])
        smoothness = [x * scale + 1e-6 for x in smoothness]
    spread = bias * (smoothness[0] - smoothness[2]) ** 2
    first, middle, last = (x**2 for x in smoothness)
    w0 = (first + spread) * (middle * last)
    w1 = (middle + spread) * (first * last)
    w2 = (last + spread) * (first * middle)
    low = quotient(w2 * (5 / 6 * c - 1 / 3 * d) + w1 * (c + 2 * b) + w0 * (2 * b - 0.5 * a), w2 + 6 * w1 + 3 * w0)
    high = quotient(w0 * (5 / 6 * b - 1 / 3 * a) + w1 * (b + 2 * c) + w2 * (2 * c - 0.5 * d), w0 + 6 * w1 + 3 * w2)
    return low, high


def thinc(b: Array, c: Array, gain: Array) -> tuple[Array, Array]:
    """A jump within the cell: kbc/(kb + c) to the high face for the gain k, or 0 at an extremum.

    This is a rational form of THINC (Xiao, Honma and Kono, Int. J. Numer. Meth. Fluids 48 (2005) 1023). k = 1 is
    van Leer's slope, and k = 3 is within 8 % of the tanh profile at β = 2.
    """
    product = pick_max(b * c, 0.0)
    low, high = (quotient(gain * product, jnp.where(product > 1e-30, gain * x + y, 1.0)) for x, y in ((c, b), (b, c)))
    return low, high


def van_albada(b: Array, c: Array, noise: float) -> tuple[Array, Array]:
    """A slope that is limited smoothly: van Albada, van Leer and Roberts, Astron. Astrophys. 108 (1982) 76."""
    half = quotient(0.5 * (b * c + noise**2) * (b + c), b * b + c * c + 2 * noise**2)
    return half, half
