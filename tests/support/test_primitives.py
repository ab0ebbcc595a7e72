import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsiac.support.primitives import contract, larger, quotient, short_max, smaller

MATRIX = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("own", "plain"),
    [
        (lambda v: contract(MATRIX, v, 0) ** 2, lambda v: (MATRIX @ v) ** 2),
        (lambda v: short_max(v, 1), lambda v: v.max(1, keepdims=True)),
        (lambda v: quotient(v, 2 + v[:1]), lambda v: v / (2 + v[:1])),
        (lambda v: larger(v, 0.1) * smaller(v, -v[:1]), lambda v: jnp.maximum(v, 0.1) * jnp.minimum(v, -v[:1])),
    ],
)
def test_own_primitives_agree_with_jax_under_every_transformation(own, plain):
    x = jnp.sin(jnp.arange(1.0, 61.0)).reshape(5, 3, 4)
    for transform in (lambda f: f, jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(jax.vmap(transform(own)))(x), jax.vmap(transform(plain))(x), atol=1e-13)


def test_a_quotient_of_tiny_numbers_has_a_finite_derivative():
    assert jax.grad(lambda b: quotient(jnp.array(1e-200), b))(1e-200) == pytest.approx(-1e200)
