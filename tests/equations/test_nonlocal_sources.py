import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js
from jaxsiac.support.neighbours import reads_neighbours

MESH = js.Mesh([(0, 1)], [8])
NETWORK = eqx.nn.MLP(2, 2, 4, 1, key=jax.random.key(0))
KEY = jax.random.key(1)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda u, a: -a * u * jnp.abs(u[::-1]), False),
        (lambda u, a: jnp.zeros_like(u).at[1].set(a * u[0]), False),
        (lambda u, a: jax.vmap(NETWORK, 1, 1)(u.reshape(2, -1)).reshape(u.shape), False),
        (lambda u, a: jnp.einsum("ij,j...->i...", a * jnp.ones((2, 2)), u) + jax.random.normal(KEY, u.shape), False),
        (lambda u, a: jnp.log(jnp.moveaxis(jnp.moveaxis(u, 0, -1), -1, 0)), False),
        (lambda u, a: a * jnp.roll(u, 1, axis=1), True),
        (lambda u, a: u[:, :, ::-1], True),
        (lambda u, a: u.swapaxes(1, 2), True),
        (lambda u, a: u - u.mean(), True),
        (lambda u, a: jnp.cumsum(u, 1), True),
        (lambda u, a: jnp.where(a > 5, jnp.roll(u, 1, axis=2), 0.0), True),
        (lambda u, a: jax.lax.cond(a > 5, lambda: jnp.roll(u, 1, axis=2), lambda: u), True),
        (lambda u, a: jnp.where(jnp.roll(u, 1, axis=1) > 0, u, 0.0), True),
        (lambda u, a: jnp.fft.irfft(jnp.fft.rfft(u, axis=1).at[:, 2:].set(0), axis=1), True),
    ],
)
def test_a_source_that_reads_other_points_is_recognised_whatever_its_weights(function, expected):
    found = []
    jax.make_jaxpr(lambda a: found.append(reads_neighbours(lambda u: function(u, a), jnp.zeros((2, 4, 4)))))(0.0)
    assert found == [expected]


class Diffusion(eqx.Module):
    nu: float
    space: object = eqx.field(static=True)

    def __call__(self, u, t, *x):
        means = self.space.means(u)
        return self.space.from_means(self.nu * 32**2 * (jnp.roll(means, 1, 1) - 2 * means + jnp.roll(means, -1, 1)))


@pytest.mark.parametrize("kind", [js.DGSEM, js.SubcellDG])
def test_a_stiff_stencil_gets_its_exact_decay_and_gradient(kind):
    space = kind(MESH, 3)
    wave = np.sin(2 * np.pi * (np.arange(32) + 0.5) / 32)[None]
    rate = (64 * np.sin(np.pi / 32)) ** 2

    def amplitude(nu):
        scheme = js.Scheme(js.Advection(0.0), space, source=Diffusion(nu, space.bare()))
        return 2 * jnp.mean(space.means(js.solve(scheme, space.from_means(wave), [0.5]).us[0]) * wave)

    value, slope = jax.value_and_grad(amplitude)(0.2)
    np.testing.assert_allclose([value, slope], np.exp(-0.1 * rate) * np.array([1, -0.5 * rate]), rtol=1e-5)


@pytest.mark.slow
def test_on_subcells_it_reads_the_means_beside_a_shock_too_and_adds_to_the_laws_source():
    space = js.SubcellDG(js.Mesh([(0, 1), (0, 2)], [8, 3]), 3)
    scheme = js.Scheme(js.Euler(gravity=[0, -1.0]), space, boundary=js.Wall())
    u = space.interpolate(lambda x, y: [1 + (x < 0.4) + 0.2 * np.sin(5 * y), 0.1, 0.0, 3 + np.cos(6 * x)])
    source = Diffusion(0.01, space.bare())
    forced = scheme.replace(source=source)
    np.testing.assert_allclose(forced.rhs(0.0, u) - scheme.rhs(0.0, u), source(u, 0.0), atol=1e-10)


@pytest.mark.parametrize("form", ["means", "table"])
def test_a_source_with_a_value_for_each_subcell_acts_on_just_those(form):
    space = js.SubcellDG(MESH, 3)
    mask = 1.0 * (np.arange(32) == 9)[None]
    table = space.from_means(mask)
    sources = {"means": lambda u, t, x: space.from_means(mask * space.means(u)), "table": lambda u, t, x: table * u}
    scheme = js.Scheme(js.Advection(0.0), space, source=sources[form])
    np.testing.assert_allclose(scheme.rhs(0.0, space.interpolate(lambda x: 2)), 2 * table, atol=1e-14)
