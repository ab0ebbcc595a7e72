import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TS, line, paper, random_state

import jaxsiac as js
from jaxsiac.solver import passes


def differences(f, x, h=1e-6):
    return np.array([(f(x + h * e) - f(x - h * e)) / (2 * h) for e in np.eye(len(x))])


def weighted(solution):
    return jnp.sum(jnp.cos(jnp.arange(float(solution.us.size))) * solution.us.ravel() ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("step", [{"dt": 2e-3}, {}])
def test_both_modes_match_finite_differences(step):
    scheme, u0 = paper()
    bump = scheme.space.interpolate(lambda x: np.cos(np.pi * x))

    def f(x):
        return weighted(
            js.solve(scheme.replace(viscosity=js.EntropyViscosity(x[0], x[1])), u0 + x[2] * bump, TS, **step)
        )

    x = np.array([3.0, 0.1, 0.02])
    reverse = jax.grad(f)(x)
    assert np.all(reverse != 0)
    np.testing.assert_allclose(reverse, differences(f, x, 1e-7), rtol=1e-5)
    assert jax.jvp(f, (x,), (np.ones(3),))[1] == pytest.approx(float(reverse.sum()), rel=1e-10)


def test_derivative_in_the_velocity_is_the_exact_one():
    space = line(12, 5)
    u0 = space.interpolate(lambda x: np.sin(np.pi * x))

    def probe(velocity):
        scheme = js.Scheme(js.Advection(velocity), space, stepper=js.RK4())
        return space.evaluate(js.solve(scheme, u0, [0.5]).us[0], 0.3)[0]

    assert jax.grad(probe)(0.8) == pytest.approx(-0.5 * np.pi * np.cos(np.pi * (0.3 - 0.4)), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("correction", "dtype"),
    [
        (js.GlobalCorrection(), "float32"),
        (js.BlendedCorrection(js.PairwiseCorrection(), js.LocalCorrection()), "float64"),
    ],
)
def test_constant_zero_and_tiny_data(correction, dtype):
    scheme, u0 = paper(correction=correction, space=line(6, 2))
    data = jnp.stack([0 * u0, 0 * u0 + 1, 1e-20 * u0, 1 + 1e-7 * u0]).astype(dtype)

    def f(viscosity, u):
        solution = js.solve(scheme.replace(viscosity=viscosity), u, [0.2])
        return solution.mass[0, 0], solution.us[0]

    gradients, us = jax.vmap(jax.grad(f, (0, 1), has_aux=True), (None, 0))(scheme.viscosity, data)
    np.testing.assert_allclose(us, data, rtol=1e-5, atol=1e-26)
    assert all(np.isfinite(g).all() for g in jax.tree.leaves(gradients))
    # Mass is conserved, so its gradient is the mass matrix.
    np.testing.assert_allclose(
        gradients[1].reshape(4, -1), np.tile(js.analysis.mass_matrix(scheme.space), (4, 1)), rtol=1e-3
    )


def test_a_source_may_close_over_a_traced_value():
    space = line(2, 1)

    def mass(rate):
        scheme = js.Scheme(js.Advection(), space, source=lambda u, t, x: rate + 0 * u)
        return js.solve(scheme, space.interpolate(lambda x: 1), [0.5]).mass[0, 0]

    assert jax.grad(mass)(3.0) == pytest.approx(1.0)


def test_few_checkpoints_give_the_same_gradient(monkeypatch):
    scheme = js.Scheme(js.Advection(), line(3, 1))
    u = random_state(scheme)
    monkeypatch.setattr(passes, "_slots", lambda size: 4)
    monkeypatch.setattr(passes, "_SPARE_SLOTS", 3)

    def f(v):
        return js.solve(scheme, v, [0.1, 0.3], dt=1e-3).us

    # The problem is linear, so the transpose must satisfy ⟨Au, Au⟩ = ⟨u, AᵀAu⟩.
    image, pull_back = jax.vjp(f, u)
    assert jnp.vdot(u, pull_back(image)[0]) == pytest.approx(float(jnp.vdot(image, image)), rel=1e-12)


@pytest.mark.slow
def test_reverse_memory_does_not_grow_with_the_steps():
    scheme, u0 = paper(viscosity=None, correction=None)

    def memory(steps):
        gradient = jax.jit(
            jax.grad(lambda u: js.solve(scheme, u, [0.1], dt=0.1 / steps, max_steps=2 * steps).entropy[0])
        )
        return gradient.lower(u0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10_000) < 1.5 * memory(1000)


@pytest.mark.slow
def test_implicit_relaxation_derivative():
    scheme = js.Scheme(js.ShallowWater(), line(4, 2), stepper=js.SSPRK22(relaxation=True), limiter=False)
    u0 = random_state(scheme)

    def f(x):
        return weighted(js.solve(scheme.replace(gravity=x[0]), u0, [0.05], dt=0.01))

    np.testing.assert_allclose(jax.grad(f)(np.array([2.0])), differences(f, np.array([2.0]), 1e-4), rtol=1e-6)


@pytest.mark.slow
def test_gradients_through_gas_shocks():
    case = js.load_case("sod")

    def f(x):
        scheme = case.scheme.replace(c_E=x[0], c_max=x[1], width=x[2], gamma=x[3])
        return weighted(js.solve(scheme, case.u0, case.ts, dt=5e-4))

    x = np.array([3.0, 0.08, 1.5, 1.4])
    np.testing.assert_allclose(jax.grad(f)(x), differences(f, x, 1e-7), rtol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_solver_and_gradient_lower_for_cuda_without_host_calls(dtype):
    line_filter = js.GlobalCorrection(js.LineSIAC())
    space = js.ModalDG(js.Mesh([(0, 1)] * 2, [3, 3]), 2)
    scheme = js.Scheme(js.Burgers(), space, line_filter, js.EntropyViscosity(), js.SSPRK33(True))

    def f(u):
        return js.solve(scheme, u, [0.1], throw=False).entropy[0]

    for function in (f, jax.grad(f)):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(
            random_state(scheme).astype(dtype)
        ).mlir_module()
        assert "callback" not in text
        assert "stablehlo.send" not in text
        assert text.count("precision = [HIGHEST, HIGHEST]") == text.count("stablehlo.dot_general") > 0


@pytest.mark.parametrize(("velocity", "steps"), [(1.0, 30), (np.nan, 30), (1.0, 10_000)])
def test_what_a_failed_run_did_not_reach_has_no_derivative(velocity, steps):
    space = line(12, 5)
    u0 = space.interpolate(lambda x: np.sin(np.pi * x))
    for index, t in enumerate((0.01, 2.0)):
        by_velocity, by_state, forward = _derivatives_of_a_row(space, u0, velocity, np.eye(2)[index], steps)
        if velocity == 1 and (t < 1 or steps > 30):
            np.testing.assert_allclose([by_velocity, forward], -t * np.pi * np.cos(np.pi * (0.3 - t)), rtol=1e-4)
            assert np.isfinite(by_state).all()
        else:
            assert np.isnan([by_velocity, forward]).all() and np.isnan(by_state).all()


@functools.partial(jax.jit, static_argnums=(0, 4))
def _derivatives_of_a_row(space, u0, velocity, weights, steps):
    def probe(velocity, u0):
        us = js.solve(js.Scheme(js.Advection(velocity), space), u0, [0.01, 2.0], max_steps=steps, throw=False).us
        return space.evaluate(us[jnp.argmax(weights)], 0.3)[0]

    return *jax.grad(probe, (0, 1))(velocity, u0), jax.jacfwd(probe)(velocity, u0)


@pytest.mark.slow
def test_the_flood_maps_and_the_probes_of_a_failed_run_have_no_derivative():
    space = js.SubcellDG(js.Mesh([(0, 100)], [5]), 3)

    def results(rain):
        scheme = js.Scheme(js.ShallowWater(rain=rain), space, boundary=js.Wall())
        options = {"flood": True, "probes": [50.0], "max_steps": 20, "throw": False}
        run = js.solve(scheme, js.still_water(scheme, 1.0), [1.0, 500.0], **options)
        return jnp.stack([run.flood.max_depth.sum(), run.flood.volumes["rain"][1], run.flood.volumes["rain"][0]]), run

    for jacobian in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jacobian(lambda rain: results(rain)[0])(1e-4), [np.nan, np.nan, 100])
    assert np.isnan(jax.grad(lambda rain: results(rain)[1].probe("depth", 0, ts=[400.0])[0])(1e-4))
