"""Source terms: a scheme's, and a law's own."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.annotations import Fields, Function, Scalar
from ..support.arrays import as_fields, like, total
from ..support.functions import differentiable, frozen, jacobian_of
from ..support.neighbours import knows_cells, reads_neighbours
from ..support.subclassing import inherits
from .base import Equation
from .euler import gravity_of, weight


def source_of(parts: Any, with_gravity: bool = True, with_scheme: bool = True) -> Function | None:
    """The sum of a scheme's source and those of its law, or None if it has none."""
    equation: Equation = parts.equation
    sources = [] if inherits(equation, Equation, "intrinsic_source") else [equation.intrinsic_source]
    if with_gravity and gravity_of(equation) is not None:
        sources.append(lambda u, t, *x: weight(equation, u))
    if with_scheme and parts.source is not None:
        sources.append(parts.source)
    if len(sources) < 2:
        return sources[0] if sources else None
    return lambda u, t, *x: total(source_at(source, t, u, x) for source in sources)


def is_nonlocal(source: Function | None, t: Scalar, u: Fields, x: Sequence[Array]) -> bool:
    """Whether a source reads the state at other points, as a convolution or a mean does."""
    return source is not None and reads_neighbours(lambda v: source_at(source, t, v, x), u)


def is_on_cells(source: Function | None, t: Scalar, u: Fields, x: Sequence[Array]) -> bool:
    """Whether a source is bound to the cells that hold the state, so that it cannot be evaluated at other points."""
    if source is None:
        return False
    return knows_cells(lambda v, *at: source_at(source, t, v, at), u, x) or is_nonlocal(source, t, u, x)


def forcing(source: Function, t: Scalar, u: Fields, x: Sequence[Array]) -> tuple[Fields, Scalar]:
    """A pointwise source, and four times a bound on its eigenvalues, so that steps resolve it."""

    def at(v: Fields) -> Fields:
        return source_at(source, t, v, x)

    return at(u), 4 * _eigenvalue_bound(frozen(lambda v: jacobian_of(at, v), u))


def nonlocal_forcing(source: Function, t: Scalar, u: Fields, x: Sequence[Array]) -> tuple[Fields, Scalar]:
    """A source that reads other points, and an estimate of its largest eigenvalue, so that steps are stable.

    Among random values of 0 and 2, some point finds the pattern to which a stencil answers most.
    Their mean of 1 stirs a source that reads an average.
    """

    def at(v: Fields) -> Fields:
        return source_at(source, t, v, x)

    pattern = like(2 * np.random.default_rng(0).integers(2, size=(1, *u.shape[1:])), u)
    response = frozen(lambda v: jacobian_of(lambda w: at(v + pattern * (w - v)), v), u)
    return at(u), _eigenvalue_bound(jnp.abs(response).max(range(2, response.ndim)))


def _eigenvalue_bound(jacobian: Array) -> Scalar:
    """Gershgorin's, with each two fields' coupling as a geometric mean, which is free of their units."""
    size = jnp.abs(jacobian)
    return jnp.max(jnp.sum(jnp.nan_to_num(jnp.sqrt(size * size.swapaxes(0, 1)), posinf=0.0), axis=1))


def source_at(source: Function, t: Scalar, u: Fields, x: Sequence[Array]) -> Fields:
    """The source alone."""

    def checked(t: Scalar, u: Fields) -> Fields:
        value = as_fields(source(u, t, *x), u.shape[1:], u.dtype, "The source")
        if len(value) != len(u):
            raise ValueError(f"The source gave {len(value)} field(s), but the equation has {len(u)}.")
        return value

    return differentiable(checked, t, u)
