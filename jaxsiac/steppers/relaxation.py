"""The relaxation factor γ, which makes a step change the entropy by just what its stages estimate."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..equations.base import entropy_of
from ..spaces.common.operator import AbstractOperator
from ..support.annotations import Flag, Inner, Scalar
from ..support.arrays import divide, dot, epsilon
from ..support.primitives import NOISE, short_sum
from ..support.sharding import varying_like

_MAX_ITERATIONS = 20


def square_factor(operator: AbstractOperator, u: Inner, change: Inner, estimate: Scalar) -> Scalar:
    """γ = 2Δt Σ b_i ⟨y_i − u, f_i⟩ / ‖Δu‖² for the square entropy, or 1 if Δu is rounding error."""
    floor = (NOISE * epsilon(u)) ** 2 * operator.integral(lax.stop_gradient(u) ** 2)
    return divide(2 * estimate, operator.integral(change**2), floor, otherwise=1.0)


def convex_factor(operator: AbstractOperator, u: Inner, change: Inner, estimate: Scalar, limited: Flag) -> Scalar:
    """The root γ of ∫ [U(u + γΔu) − U(u)]/γ − w(u)·Δu = estimate, or NaN if none is found.

    `estimate` is Δt Σ b_i ⟨w(y_i) − w(u), f_i⟩. Where the limiter has acted and the step already
    loses more entropy than that, γ is 1: a longer step would undo the limiter.
    """
    equation = operator.parts.equation
    w = equation.entropy_variables(u)
    entropy = entropy_of(equation, u)
    linear = dot(w, change)

    def residual(gamma: Scalar) -> Scalar:
        return operator.integral((entropy_of(equation, u + gamma * change) - entropy) / gamma - linear) - estimate

    def slope(gamma: Scalar) -> Scalar:
        moved = u + gamma * change
        secant = (entropy_of(equation, moved) - entropy) / gamma
        return operator.integral(dot(equation.entropy_variables(moved), change) - secant) / gamma

    rounding = lax.stop_gradient(epsilon(u) * operator.integral(short_sum(jnp.abs(w * u), 0) + jnp.abs(entropy)))

    def newton(function: Callable[[Scalar], Scalar], one: Scalar) -> Scalar:
        def unfinished(carry: tuple[Array, ...]) -> Flag:
            count, gamma, value = carry
            return (count < _MAX_ITERATIONS) & (jnp.abs(value) * gamma > rounding)

        def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, gamma, value = carry
            gamma = jnp.maximum(gamma - value / slope(gamma), gamma / 4)
            return count + 1, gamma, function(gamma)

        start: tuple[Array, ...] = (jnp.zeros((), jnp.int32), one, jnp.where(keep, 0.0, function(one)))
        _, gamma, value = lax.while_loop(unfinished, improve, varying_like(start, u))
        return jnp.where(jnp.abs(value) * gamma <= NOISE * rounding, gamma, jnp.nan)

    one = varying_like(jnp.ones((), u.dtype), u)
    keep = (slope(one) <= NOISE * rounding) | (limited & (residual(one) <= 0))
    # custom_root differentiates the root implicitly, so the iterations leave nothing to store.
    gamma = lax.custom_root(residual, one, newton, lambda tangent, y: y / jnp.where(keep, 1.0, tangent(one)))
    return jnp.where(keep, 1.0, gamma)
