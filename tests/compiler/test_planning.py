"""What is done to a traced loop for speed changes no value and no derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python

import jaxsiac as js
from jaxsiac.compiler.graph import without_repeats
from jaxsiac.compiler.regions import planned
from jaxsiac.compiler.rewrites import logarithm
from jaxsiac.corrections.links import Links
from jaxsiac.jax_helpers.arrays import larger, quotient
from jaxsiac.jax_helpers.fusion import once
from jaxsiac.jax_helpers.linear import rolled
from jaxsiac.spaces.grid import grid_of


def test_the_logarithm_is_within_two_roundings():
    random = np.random.default_rng(0)
    x = np.r_[
        np.exp(random.uniform(-700, 700, 4000)), 1 + random.normal(size=4000) * 1e-6, random.uniform(0.5, 2, 4000)
    ]
    np.testing.assert_allclose(jax.jit(logarithm)(x), np.log(x), rtol=4.5e-16)
    special = jax.jit(logarithm)(np.array([1, 0, -1, np.inf, np.nan]))
    np.testing.assert_array_equal(special, [0, -np.inf, np.nan, np.inf, np.nan])


@pytest.mark.parametrize("shift", [1, -2, 7])
def test_rolls_agree_with_those_of_jax(shift):
    x = jnp.sin(jnp.arange(30.0)).reshape(2, 5, 3)
    for transform in (lambda f: f, jax.jacrev):
        own, plain = (jax.vmap(transform(lambda v, f=f: f(v, shift, 0) * v))(x) for f in (rolled, jnp.roll))
        np.testing.assert_allclose(own, plain, atol=1e-15)


def tangled(x, y):
    def step(u, _):
        w = once(jnp.log(u) / y + quotient(u, y)) + larger(u, y) / y**2
        ahead = jnp.pad(w[1:], [(0, 1), (0, 0)]) * jnp.max(w) + larger(u, y)
        return 1.5 + jnp.tanh(ahead + jnp.sum(w, 0, keepdims=True)) * 0.1, jnp.sum(w)

    u, sums = jax.lax.scan(step, x, length=3)
    return jnp.sum(u * u) + jnp.sum(sums)


@pytest.mark.parametrize("function", [tangled, jax.grad(tangled, (0, 1))], ids=["value", "gradient"])
def test_planning_changes_no_result(function):
    x, y = np.random.default_rng(1).uniform(1, 2, (2, 4, 1200))
    own = jax.jit(lambda *args: planned(function, x.size, *args))(x, y)
    np.testing.assert_allclose(own, function(x, y), rtol=1e-11, atol=1e-12)


def test_repeats_are_merged_and_keep_their_derivative():
    def twice(x):
        return jnp.sum(quotient(x, jnp.sin(x)) * quotient(x, jnp.sin(x)))

    x = jnp.linspace(0.5, 1, 4)
    assert str(jax.make_jaxpr(without_repeats(twice))(x)).count(" sin ") == 1
    np.testing.assert_allclose(jax.grad(without_repeats(twice))(x), jax.grad(twice)(x), rtol=1e-14)


@pytest.mark.parametrize("periodic", [True, False])
def test_the_transposes_of_links_match_their_tangents(periodic):
    grid = grid_of(js.DGSEM(js.Mesh([(0, 1)] * 2, [3, 2]), 1), (periodic, True))
    used = np.array([[[0, 1], [0, 0]], [[0, 0], [1, 1]]], bool)
    links, random = Links(grid, 0, used), np.random.default_rng(2)

    def both(weights, x, y):
        beta = [links.within(work, k) for k, work in enumerate(links.work(weights * used.astype(float), x, y))]
        return jnp.sum(jnp.sin(links.flow(weights * used.astype(float), beta, y)))

    point, direction = ([random.normal(size=s) for s in (used.shape, *[(2, 2, 2, 3, 2)] * 2)] for _ in range(2))
    slope = sum(map(jnp.vdot, jax.jit(jax.grad(both, (0, 1, 2)))(*point), direction))
    up, down = (jax.jit(both)(*(x + h * d for x, d in zip(point, direction, strict=True))) for h in (1e-6, -1e-6))
    assert float(slope) == pytest.approx(float(up - down) / 2e-6, rel=1e-6)


def test_compiled_programs_are_kept_even_if_jax_has_compiled_before(tmp_path):
    code = """
import sys, jax, jaxsiac as js
jax.numpy.ones(3).sum()
js.cache_compilation(sys.argv[1])
space = js.DGSEM(js.Mesh([(0, 1)], [4]), 2)
js.solve(js.Scheme(js.Burgers(), space), space.interpolate(jax.numpy.sin), [0.1])
"""
    python(code, tmp_path / "kept", JAX_ENABLE_COMPILATION_CACHE="true")
    assert list((tmp_path / "kept").glob("*rollout*"))
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="another folder"):
        js.cache_compilation(tmp_path / "file" / "below")
