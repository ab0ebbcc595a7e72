"""Other forms of the operations that XLA's CPU compiler does not vectorise. They agree to round-off."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..annotations import Options
from ..jax_helpers.fusion import once
from ..jax_helpers.linear import contract

# Pads and sums along an axis up to this long are unrolled.
_SHORT = 8
# Larger reductions go to a library, with all the arithmetic that feeds them.
SMALL_REDUCTION = 2048
# The library does not recognise these.
_DISGUISED: dict[str, tuple[float, Callable[[Array, Array], Array]]] = {
    "reduce_sum": (0.0, lambda a, b: a - (-b)),
    "reduce_max": (-np.inf, lambda a, b: -jnp.minimum(-a, -b)),
    "reduce_min": (np.inf, lambda a, b: -jnp.maximum(-a, -b)),
}
# These run entry by entry, with whatever XLA merges into them.
SCALAR = ("pad", *_DISGUISED)
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")


def is_real_array(x: Any) -> bool:
    """Whether it has several floating-point entries."""
    return math.prod(np.shape(x)) > 1 and jnp.issubdtype(x.dtype, jnp.floating)


def rewritten(name: str, params: Options, arrays: list[Any], whole: bool) -> Array | None:
    """The result of the primitive with this name, or None if it is best left as it is.

    Unless the arrays are `whole`, they are split among devices, which combine only plain reductions.
    """
    if not (name in ("log", *SCALAR) and is_real_array(x := arrays[0])):
        return None
    if name == "log":
        return once(logarithm(x)) if x.dtype == np.float64 and jax.__version_info__ < (0, 11) else None
    if name == "pad":
        fill = arrays[1]
        return _pad(x, fill, params["padding_config"], not isinstance(fill, jax.core.Tracer) and fill == 0)
    axes = params["axes"]
    if name == "reduce_sum" and all(x.shape[a] <= _SHORT for a in axes):
        for axis in axes:
            x = contract(np.ones((1, x.shape[axis])), x, axis)
        return lax.squeeze(x, axes)
    start, combine = _DISGUISED[name]
    return lax.reduce(x, np.array(start, x.dtype), combine, axes) if whole and x.size > SMALL_REDUCTION else None


def _pad(x: Array, fill: Any, config: Any, with_zeros: bool) -> Array:
    for axis, (low, high, gap) in enumerate(config):
        size = low + high + x.shape[axis] + gap * (x.shape[axis] - 1)
        if with_zeros and size <= _SHORT and size != x.shape[axis] and min(low, high) >= 0 and x.size:
            x = contract(np.eye(size)[:, low :: gap + 1][:, : x.shape[axis]], x, axis)
        elif low or high or gap:
            x = lax.pad(x, fill, [(low, high, gap) if a == axis else (0, 0, 0) for a in range(x.ndim)])
    return x


def logarithm(x: Array) -> Array:
    """ln x in float64, within a rounding, from arithmetic alone: x = 2ᵏ(1 + f), and ln(1 + f) = 2 artanh f/(2 + f)."""
    bits, root_half = lax.bitcast_convert_type(x, np.int64), np.float64(0.5**0.5).view(np.int64)
    biased = lax.shift_right_logical(bits + (np.int64(1023 << 52) - root_half), np.int64(52))
    f = lax.bitcast_convert_type(bits - ((biased - 1023) << 52), np.float64) - 1
    # As the last bits of a float, k needs no conversion, which AVX2 lacks.
    k = lax.bitcast_convert_type(biased | np.float64(2.0**52).view(np.int64), np.float64) - (2.0**52 + 1023)
    s = f / (2 + f)
    z, series = s * s, jnp.full_like(s, 2 / 21)
    for n in range(19, 1, -2):
        series = series * z + 2 / n
    value = k * _LN2_HIGH + (f - (s * (f - z * series) - k * _LN2_LOW))
    return jnp.where(x > 0, jnp.where(x < np.inf, value, x), jnp.where(x == 0, -np.inf, np.nan))
