"""ln x, eˣ and their kin from arithmetic alone, within a few roundings. The C library takes one lane at a time."""

import math

import numpy as np
from jax import lax
from jaxtyping import Array

# ln 2 as a sum, of which the first term has so few digits that its products with exponents are exact.
_LN2 = {4: (0.693359375, -2.12194440054690583e-4), 8: (6.93147180369123816490e-01, 1.90821492927058770002e-10)}
# The terms of the two series that the dtype can feel.
_LOG_TERMS = {4: 4, 8: 10}
_EXP_TERMS = {4: 7, 8: 13}


def log(x: Array) -> Array:
    """With x = 2ᵏ(1 + f), ln x = k ln 2 + 2 artanh(f/(2 + f)). Subnormal numbers count as 0, as they do in XLA."""
    real, whole, digits, bias = _format(x)
    bits = lax.bitcast_convert_type(x, whole)
    offset = real(1).view(whole) - real(0.5**0.5).view(whole)
    exponent = lax.shift_right_arithmetic(bits + offset, digits) - bias
    f = lax.bitcast_convert_type(bits - lax.shift_left(exponent, digits), real) - 1
    # As the last digits of a large number, k needs no conversion from an integer, which AVX2 lacks.
    large = real(1.5 * 2.0**digits)
    k = lax.bitcast_convert_type(exponent + large.view(whole), real) - large

    s = f / (2 + f)
    series = _polynomial([2 / (2 * n + 3) for n in range(_LOG_TERMS[x.dtype.itemsize])], s * s)
    high, low = _LN2[x.dtype.itemsize]
    value = k * high + (f - (s * (f - s * s * series) - k * low))
    tiny = np.finfo(real).tiny
    irregular = lax.select(x >= tiny, x, lax.select(x > -tiny, real(-np.inf), real(np.nan)))
    return lax.select((x >= tiny) & (x < np.inf), value, irregular)


def exp(x: Array) -> Array:
    """With x = k ln 2 + r, eˣ = 2ᵏeʳ."""
    r, first, second = _reduced(x)
    series = _polynomial([1 / math.factorial(n) for n in range(_EXP_TERMS[x.dtype.itemsize] + 1)], r)
    return series * first * second


def expm1(x: Array) -> Array:
    """With x = k ln 2 + r, eˣ − 1 = 2ᵏ(eʳ − 1) + (2ᵏ − 1), which loses no digits near 0."""
    r, first, second = _reduced(x)
    series = r + r * r * _polynomial([1 / math.factorial(n) for n in range(2, _EXP_TERMS[x.dtype.itemsize] + 2)], r)
    return lax.select(x > 1, (1 + series) * first * second - 1, series * (first * second) + (first * second - 1))


def log1p(x: Array) -> Array:
    """ln(1 + x), corrected for what the sum rounds away."""
    rounded = 1 + x
    is_regular = (rounded > 0) & (rounded < np.inf)
    return log(rounded) + lax.select(is_regular, (x - (rounded - 1)) / rounded, x.dtype.type(0))


def tanh(x: Array) -> Array:
    """±(1 − e⁻²ˣ)/(1 + e⁻²ˣ) of |x|."""
    decay = expm1(-2 * lax.abs(x))
    ratio = decay / (2 + decay)
    return lax.select(x < 0, ratio, lax.abs(ratio))


def _reduced(x: Array) -> tuple[Array, Array, Array]:
    """The r of x = k ln 2 + r, and 2ᵏ as two factors, so that neither overflows."""
    real, whole, digits, bias = _format(x)
    limit = real(1.1 * math.log(np.finfo(real).max))
    x = lax.select(x > limit, limit, lax.select(x < -limit, -limit, x))
    # Adding this rounds a number to a whole one, which then stands in the last digits.
    large = real(1.5 * 2.0**digits)

    def power_of_two(k: Array) -> Array:
        exponent = lax.bitcast_convert_type(k + large, whole) + bias
        return lax.bitcast_convert_type(lax.shift_left(exponent, digits), real)

    k = (x * (1 / math.log(2)) + large) - large
    half = (0.5 * k + large) - large
    high, low = _LN2[x.dtype.itemsize]
    r = (x - k * high) - k * low
    return r, power_of_two(half), power_of_two(k - half)


def _format(x: Array) -> tuple[type[np.floating], type[np.integer], np.integer, np.integer]:
    """The dtype, the integers of its size, the digits of its mantissa, and the bias of its exponent."""
    whole = np.dtype(f"i{x.dtype.itemsize}").type
    limits = np.finfo(x.dtype)
    return x.dtype.type, whole, whole(limits.nmant), whole(limits.maxexp - 1)


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Σ cₙxⁿ, as even and odd terms apart, which the processor works on at once."""
    square = x * x
    sums = []
    for terms in (coefficients[0::2], coefficients[1::2]):
        value = terms[-1] * square + terms[-2]
        for term in reversed(terms[:-2]):
            value = value * square + term
        sums.append(value)
    return sums[0] + x * sums[1]
