"""Derivatives of a steady state, by the implicit function theorem: A δu = −δR. Reverse mode is the adjoint."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from ...support.printing import warn
from .linear import Jacobian, gmres, local_rates, serial_algebra
from .newton import Outcome
from .problem import Sizes, Structure, Vectors
from .steering import steered

_MOST_KRYLOV = 300


def with_derivatives(
    structure: Structure, residual: Callable[[Array, Vectors], Vectors], u0: Vectors, sizes: Sizes, outcome: Outcome
) -> Vectors:
    """The outcome's state, with derivatives by all that `residual` closes over. They are NaN unless it converged.

    In a closed domain the state is one very long implicit step from `u0`, and so has that state's totals.
    """
    troubled = outcome.troubled
    closed = jax.make_jaxpr(residual)(troubled, outcome.u)
    shift = outcome.least_shift * float(structure.is_closed)
    forcing = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, troubled, outcome.u)[0]
    if structure.is_closed:
        forcing += shift * u0

    def product(consts: list[Array], troubled: Array, u: Vectors, direction: Vectors) -> Vectors:
        return jax.jvp(lambda v: jax.core.eval_jaxpr(closed.jaxpr, consts, troubled, v)[0], (u,), (direction,))[1]

    @jax.custom_jvp
    def state(forcing: Vectors, u: Vectors, *_: Any) -> Vectors:
        return u

    @state.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Vectors, Vectors]:
        forcing, u, consts, troubled, sizes, shift, code = primals
        u = _only_first_order(forcing, u)
        matrix = functools.partial(product, consts, troubled, u)
        given = (sizes, troubled, shift, code)
        change = lax.custom_linear_solve(
            lambda x: shift * x - matrix(x),
            tangents[0],
            lambda _, b: _solved(structure, False, matrix, given, b),
            lambda _, b: _solved(structure, True, lambda x: jax.linear_transpose(matrix, u)(x)[0], given, b),
        )
        return u, change

    return state(forcing, outcome.u, lax.stop_gradient(list(closed.consts)), troubled, sizes, shift, outcome.code)


@jax.custom_jvp
def _only_first_order(forcing: Vectors, u: Vectors) -> Vectors:
    """`u`. The Jacobian is held fixed, so a second derivative would be wrong."""
    return u


@_only_first_order.defjvp
def _(*_: Any) -> Any:
    raise TypeError("steady has first derivatives only. For second ones, take differences of its gradient.")


def _solved(
    structure: Structure, is_adjoint: bool, product: Callable[[Vectors], Vectors], given: Any, b: Vectors
) -> Vectors:
    return steered(functools.partial(_solve, structure, is_adjoint), product, (*given, b), b, b)


def _solve(structure: Structure, is_adjoint: bool, ask: Callable[[np.ndarray], np.ndarray], given: Any) -> np.ndarray:
    """(σ − A)⁻¹b on the host, where `ask` multiplies by A or by its transpose."""
    sizes, troubled, shift, code, b = given
    if code != 0 or not b.any():
        return np.full_like(b, np.nan if code else 0.0)
    # An adjoint scales as the mass does. Without that, its equations would differ in size as the elements do.
    units = sizes.units.astype(float)
    units = sizes.jacobian.mean(1)[:, None, None] / units if is_adjoint else units

    def product(x: np.ndarray) -> np.ndarray:
        return ask((x * units).astype(b.dtype)) / units

    with serial_algebra():
        rates = local_rates(product, b.shape, structure.pattern)
        bases = structure.bases(sizes, troubled)
        jacobian = Jacobian(
            product,
            b.shape[1],
            structure.pattern,
            bases.transposed() if is_adjoint else bases,
            rates,
        )
        # This keeps the matrix regular within a solid.
        shift = np.maximum(shift, 1e-15 * rates)
        tolerance = np.finfo(b.dtype).eps ** 0.6
        inverse = jacobian.inverse(shift)
        x, miss, _ = gmres(product, inverse, shift, rates, b / units, tolerance, _MOST_KRYLOV)
        # A factor without pivots magnifies rounding errors, which a second solve for what is left removes.
        if 100 * tolerance < miss < 1:
            left = b / units - (shift * x - product(x))
            correction, share, _ = gmres(
                product, inverse, shift, rates, left, max(tolerance / miss, 1e-4), _MOST_KRYLOV
            )
            if share < 1:
                x = x + correction
                miss *= share
    if miss < max(100 * tolerance, 1e-5):
        return x * units
    warn(
        f"The linear solve for a derivative of steady stalled at {miss:.1e} of its residual, so the derivative is NaN."
    )
    return np.full_like(b, np.nan)
