"""Users' source terms."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..core.arrays import as_fields
from ..core.types import Fields, Scalar
from .base import jacobian_of


def forcing(source: Callable[..., Any], t: Scalar, u: Fields, x: Sequence[Array]) -> tuple[Fields, Scalar]:
    """The source, and four times a bound on its eigenvalues, so that steps resolve it."""

    def checked(v: Fields) -> Fields:
        value = as_fields(source(v, t, *x), v.shape[1:], v.dtype, "The source")
        if len(value) != len(v):
            raise ValueError(f"The source gave {len(value)} field(s), but the equation has {len(v)}.")
        return value

    jacobian = jnp.abs(lax.stop_gradient(jacobian_of(checked, lax.stop_gradient(u))))
    coupling = jnp.nan_to_num(jnp.sqrt(jacobian * jacobian.swapaxes(0, 1)), posinf=0.0)
    return checked(u), 4 * jnp.max(jnp.sum(coupling, axis=1))
