"""Source terms: a scheme's, and a law's own."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..support.annotations import Fields, Function, Scalar
from ..support.arrays import as_fields
from ..support.functions import differentiable, frozen, jacobian_of
from ..support.subclassing import inherits
from .base import Equation


def source_of(parts: Any) -> Function | None:
    """The sum of a scheme's source and that of its law, or None if it has neither."""
    equation: Equation = parts.equation
    if inherits(equation, Equation, "intrinsic_source"):
        return parts.source
    if parts.source is None:
        return equation.intrinsic_source
    return lambda u, t, *x: source_at(equation.intrinsic_source, t, u, x) + source_at(parts.source, t, u, x)


def forcing(source: Function, t: Scalar, u: Fields, x: Sequence[Array]) -> tuple[Fields, Scalar]:
    """The source, and four times a bound on its eigenvalues, so that steps resolve it."""

    def at(v: Fields) -> Fields:
        return source_at(source, t, v, x)

    jacobian = jnp.abs(frozen(lambda v: jacobian_of(at, v), u))
    coupling = jnp.nan_to_num(jnp.sqrt(jacobian * jacobian.swapaxes(0, 1)), posinf=0.0)
    return at(u), 4 * jnp.max(jnp.sum(coupling, axis=1))


def source_at(source: Function, t: Scalar, u: Fields, x: Sequence[Array]) -> Fields:
    """The source alone."""

    def checked(t: Scalar, u: Fields) -> Fields:
        value = as_fields(source(u, t, *x), u.shape[1:], u.dtype, "The source")
        if len(value) != len(u):
            raise ValueError(f"The source gave {len(value)} field(s), but the equation has {len(u)}.")
        return value

    return differentiable(checked, t, u)
