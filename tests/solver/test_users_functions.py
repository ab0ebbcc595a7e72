"""Whatever JAX offers may stand in a user's source: tables, random keys, complex numbers and closures."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js

slow = pytest.mark.slow
SPACE = js.DGSEM(js.Mesh([(0, 1)], [2]), 1)
EMPTY = np.zeros((1, 2, 2))


@pytest.fixture
def _usual_promotion():
    """Real and complex numbers mix only under JAX's default rules."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def forced(source):
    return js.Scheme(js.Advection(), SPACE, source=source)


def test_a_source_may_read_a_table_also_under_grad():
    def mass(values):
        scheme = forced(lambda u, t, x: jnp.interp(t, jnp.array([0.0, 1.0]), values) + 0 * u)
        return js.solve(scheme, EMPTY, [1.0]).mass[0, 0]

    assert mass(jnp.array([0.0, 1.0])) == pytest.approx(0.5)
    np.testing.assert_allclose(jax.grad(mass)(jnp.array([0.0, 1.0])), 0.5)


def test_a_system_is_relaxed():
    space = js.DGSEM(js.Mesh([(0, 1)], [8]), 1, js.EntropyConservative())
    scheme = js.Scheme(js.ShallowWater(), space, stepper=js.SSPRK22(relaxation=True), limiter=False)
    entropy = js.solve(scheme, space.interpolate(lambda x: [1 + np.sin(2 * np.pi * x) / 5, 0]), [0, 0.02]).entropy
    assert entropy[1] == pytest.approx(float(entropy[0]), rel=1e-12)


def test_a_source_may_close_over_a_random_key():
    key = jax.random.key(0)
    mass = js.solve(forced(lambda u, t, x: jax.random.normal(key) + 0 * u), EMPTY, [1.0]).mass[0, 0]
    assert mass == pytest.approx(float(jax.random.normal(key)))


class Noise(eqx.Module):
    size: float
    key: jax.Array

    def __call__(self, u, t, *x):
        return self.size * jax.random.normal(self.key) + 0 * u


def test_a_random_key_in_a_module_passes_the_kernels_of_a_plane():
    key = jax.random.key(1)
    space = js.DGSEM(js.Mesh([(0, 1)] * 2, [3, 2]), 1)
    scheme = js.Scheme(js.Advection([1, 1]), space, source=Noise(2.0, key))
    np.testing.assert_allclose(scheme.rhs(0.0, np.ones((1, *space.shape))), 2 * jax.random.normal(key))


@slow
def test_a_random_key_in_a_module_passes_batches_gradients_and_files(tmp_path):
    scheme = forced(Noise(2.0, jax.random.key(1)))
    draw = float(jax.random.normal(jax.random.key(1)))
    assert "key" in repr(scheme)
    assert js.solve(scheme, EMPTY, [1.0], checkpoint=tmp_path / "run.npz").mass[0, 0] == pytest.approx(2 * draw)
    found = js.grad_batch(lambda solution: solution.mass[0, 0], scheme, EMPTY, [1.0], {"size": [1.0, 3.0]})
    np.testing.assert_allclose([found.value, found.parameters["size"]], [[draw, 3 * draw], [draw, draw]])
    js.save(tmp_path / "scheme.toml", scheme.replace(size=5.0))
    assert js.load(tmp_path / "scheme.toml", like=scheme).source.size == 5


class Rotating(eqx.Module):
    """A uniform source that oscillates, with its size and its phase in one complex number."""

    amplitude: complex

    def __call__(self, u, t, x):
        return jnp.real(self.amplitude * jnp.exp(1j * t)) + 0 * u


@pytest.mark.usefixtures("_usual_promotion")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_complex_parameter_keeps_its_imaginary_part(dtype, tmp_path):
    scheme = forced(Rotating(jnp.array(1j)))
    found = scheme.rhs(1.0, EMPTY.astype(dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, -np.sin(1), rtol=1e-6)
    js.save(tmp_path / "scheme.toml", scheme.replace(amplitude=2 - 3j))
    assert js.load(tmp_path / "scheme.toml", like=scheme).source.amplitude == 2 - 3j
    with pytest.raises(ValueError, match="velocity is a real parameter"):
        scheme.replace(velocity=1j)


@slow
@pytest.mark.usefixtures("_usual_promotion")
def test_a_complex_parameter_is_batched_and_tuned(tmp_path):
    scheme, ts = forced(Rotating(1 + 1j)), [1.0, 2.0]

    def exact(t, x, amplitude=0.6 + 1.3j):
        return np.real(amplitude * (np.exp(1j * t) - 1) / 1j) + 0 * x

    batch = js.solve_batch(scheme, EMPTY, ts, {"amplitude": [2.0, 3j]})
    np.testing.assert_allclose(batch.mass[:, 1, 0], [exact(2.0, 0, 2.0), exact(2.0, 0, 3j)], rtol=1e-6)
    options = {"ts": ts, "parameters": "amplitude", "loss": js.ErrorAndOvershoot(weight=0), "iterations": 60}
    tuned, history = js.tune(scheme, EMPTY, exact, **options, checkpoint=tmp_path / "tuning.npz")
    assert tuned.source.amplitude == pytest.approx(0.6 + 1.3j, abs=0.02)
    js.save(tmp_path / "history.nc", history)
    np.testing.assert_array_equal(
        *(h.parameters["source.amplitude"] for h in (js.load(tmp_path / "history.nc"), history))
    )


@slow
def test_a_batch_is_differentiated_through_a_closure_as_solve_is():
    def mass(rate):
        return js.solve_batch(forced(lambda u, t, x: rate + 0 * u), np.ones((2, 1, 2, 2)), [0.5]).mass.sum()

    assert jax.grad(mass)(3.0) == pytest.approx(1.0)


@slow
def test_a_loss_and_a_subclass_may_close_over_traced_values():
    def scaled(factor):
        return js.grad_batch(lambda s: factor * s.mass[0, 0], forced(None), np.ones((2, 1, 2, 2)), [0.5]).value.sum()

    def rate(speed):
        class Carried(js.Advection):
            def flux(self, u, axis):
                return speed * u

        scheme = js.Scheme(Carried(), SPACE, boundary=[js.Dirichlet(1.0), js.Outflow()])
        return js.solve(scheme, EMPTY, [1e-4]).mass[0, 0]

    np.testing.assert_allclose(jax.vmap(scaled)(np.array([1.0, 4.0])), [2, 8])
    assert jax.jvp(rate, (2.0,), (1.0,))[1] == pytest.approx(1e-4, rel=1e-3)
