import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js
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


def test_a_maximum_keeps_its_derivative_where_its_terms_cancel():
    """On a large mean, the entropy residual's rounding differs between the forward and the backward pass."""
    space = js.ModalDG(js.Mesh([(0.0, 1300.0)], [5]), 2)
    sides = (js.Dirichlet(np.array([4e-3])),) * 2
    equation = js.Advection(3.0, diffusion=20.0)
    scheme = js.Scheme(equation, space, js.LocalCorrection(), js.EntropyViscosity(), boundary=[sides])
    wave = space.interpolate(lambda x: np.sin(2 * np.pi * x / 1300 + 0.4) + 0.5 * (x > 429) * (x < 923))
    weights = np.cos(np.arange(wave.size)).reshape(wave.shape)

    @jax.jit
    @jax.value_and_grad
    def score(size):
        states = js.solve(scheme, 4e-3 + 1e-3 * size * wave, [0, 3.0], dt=0.5).us
        return 1e3 * (weights * (states[1] - states[0])).sum()

    for size in 1 + np.linspace(-1e-3, 1e-3, 9):
        difference = (score(size + 1e-6)[0] - score(size - 1e-6)[0]) / 2e-6
        np.testing.assert_allclose(score(size)[1], difference, rtol=1e-6)
