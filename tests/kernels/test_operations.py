"""Each operation within a kernel gives what NumPy gives, also for NaN and infinity."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsiac.kernels import in_form, map_over

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -3.5, 0.3, -7.1, 1e-20, 1e20, np.inf, -np.inf, np.nan]
UNARY = "negative abs sqrt floor ceil rint sign square log exp exp2 log2 expm1 log1p cbrt isfinite isnan"
UNARY += " sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
BINARY = "add subtract multiply divide maximum minimum fmod power arctan2 less less_equal greater equal not_equal"
DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def in_kernel(form, function, *arrays):
    with in_form(form):
        return jax.jit(lambda *xs: map_over(xs[0].shape[-1:], function, *xs))(*arrays)


@DTYPES
@pytest.mark.parametrize("form", ["best", "emulated"])
def test_arithmetic_on_special_values(dtype, form):
    def results(library, a, b):
        unary = {name: getattr(library, name)(a) for name in UNARY.split()}
        return unary | {name: getattr(library, name)(a, b) for name in BINARY.split()}

    a, b = np.array(list(itertools.product(SPECIAL, repeat=2)), dtype).T
    found = in_kernel(form, lambda a, b: results(jnp, a, b), a, b)
    with np.errstate(all="ignore"):
        wanted = results(np, a, b)
    for name, values in wanted.items():
        assert found[name].dtype == values.dtype, name
        limits = np.finfo(dtype)
        np.testing.assert_allclose(found[name], values, rtol=16 * limits.eps, atol=limits.tiny, err_msg=name)


@DTYPES
def test_our_logarithm_and_exponential_are_within_two_roundings(dtype):
    limits = np.finfo(dtype)
    random = np.random.default_rng(0)
    powers = np.r_[random.uniform(np.log(limits.tiny) + 1, np.log(limits.max), 50_000), random.normal(0, 0.5, 50_000)]
    powers = powers.astype(dtype)
    numbers = np.r_[np.exp(powers), limits.tiny, limits.max, 1 + limits.eps, 1 - limits.eps].astype(dtype)
    for name, x in (("exp", powers), ("log", numbers)):
        wanted = getattr(np, name)(x.astype(np.longdouble))
        found = np.asarray(in_kernel("best", getattr(jnp, name), x))
        assert np.abs((found - wanted) / wanted).max() < 2 * limits.eps, name


@DTYPES
@pytest.mark.parametrize("name", ["expm1", "log1p", "tanh"])
def test_their_kin_keep_their_digits_near_zero(name, dtype):
    random = np.random.default_rng(0)
    x = (random.choice([-1, 1], 50_000) * 10 ** random.uniform(-12, 1.9, 50_000)).astype(dtype)
    x = x[x > -1] if name == "log1p" else x
    wanted = getattr(np, name)(x.astype(np.longdouble))
    found = np.asarray(in_kernel("best", getattr(jnp, name), x))
    assert np.abs((found - wanted) / wanted).max() < 4 * np.finfo(dtype).eps


@pytest.mark.parametrize("form", ["best", "emulated"])
def test_only_a_product_with_a_constant_zero_is_folded(form):
    u = np.array([0.0, -0.0, 2.0, np.inf, np.nan])
    product, quotient, difference = in_kernel(form, lambda u: (0 * u, 0 / u, 0 - u), u)
    np.testing.assert_array_equal(product, 0)
    np.testing.assert_array_equal(quotient, [np.nan, np.nan, 0, 0, np.nan])
    np.testing.assert_array_equal(np.signbit(difference[:3]), [False, False, True])


MATRIX = np.arange(12.0).reshape(4, 3) - 2
ON_BLOCKS = {
    "slices": lambda x: x[::2, 1:] - x[::-2, :-1],
    "stacks": lambda x: jnp.concatenate([jnp.stack(list(x.T)), jnp.split(x, [1], 1)[1].T]),
    "pads": lambda x: lax.pad(x, x[0, 0], [(1, -1, 1), (-1, 2, 0)]),
    "rolls and tiles": lambda x: jnp.tile(jnp.roll(x, 1, 1), (2, 1)).reshape(4, 6),
    "reductions": lambda x: x.sum(0) * x.max(1)[0] + x.min() * x.prod(0) + jnp.any(x > 1, 0).astype(float),
    "running sums": lambda x: jnp.cumsum(x, 1) + lax.cumsum(x, 0, reverse=True),
    "products": lambda x: jnp.einsum("ij,jk->ki", x, MATRIX) + jnp.einsum("ij,ij->i", x, x)[None],
    "outer products": lambda x: jnp.einsum("ij,ik->ijk", x, x),
    "picks": lambda x: x[np.array([2, 0, 2]), np.array([1, 1, 3])] + lax.dynamic_slice(x, (5, 1), (1, 3))[0],
    "updates": lambda x: x.at[1].set(x[2] ** 3).at[np.array([0, 0]), np.array([3, 3])].add(x[1, :2]),
    "inserts": lambda x: lax.dynamic_update_slice(x, x[:1, :2] ** -2, (1, 1)),
    "diagonals": lambda x: jnp.trace(x) + jnp.tril(x) + jnp.eye(3, 4) + (jnp.arange(4) // 3).astype(float)[None],
    "switches": lambda x: lax.switch((3 * x[0, 0]).astype(int), [jnp.sin, jnp.exp, lambda x: jnp.log(x * x)], x),
    "activations": lambda x: jax.nn.sigmoid(x) + jax.nn.softplus(x) + lax.rsqrt(x * x) + lax.clamp(-0.5, x, 0.5),
    "derivatives": lambda x: jax.jacfwd(lambda v: v**2 / v[0])(x[0]),
    "two precisions": lambda x: (2 * x.astype("float32")).astype(float) + x,
    "constants": lambda x: (x, jnp.ones(2), x[0] > 0, x[:0]),
}


@pytest.mark.parametrize("form", ["best", "arrays", "emulated"])
@pytest.mark.parametrize("name", ON_BLOCKS)
def test_operations_on_blocks(name, form):
    x = np.random.default_rng(1).normal(size=(3, 4, 11))
    wanted = jax.jit(jax.vmap(ON_BLOCKS[name], -1, -1))(x)
    found = in_kernel(form, ON_BLOCKS[name], x)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-13, atol=1e-14, strict=True)
