import jax
import jax.numpy as jnp
import numpy as np

from jaxsiac.jax_helpers.fusion import once
from jaxsiac.jax_helpers.linear import contract


def test_own_primitives_agree_with_a_matrix_product_under_every_transformation():
    matrix, x = np.arange(6.0).reshape(2, 3), jnp.sin(jnp.arange(60.0)).reshape(5, 3, 4)
    own, plain = (lambda v: once(contract(matrix, v, 0)) ** 2), (lambda v: (matrix @ v) ** 2)
    for transform in (lambda f: f, jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(jax.vmap(transform(own)))(x), jax.vmap(transform(plain))(x), atol=1e-13)
