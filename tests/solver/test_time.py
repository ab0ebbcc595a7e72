"""The step and the clock."""

import re

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from unit_line import advection, case_file, level, line, sine

import jaxsiac as js


def pulse(t):
    """cos² over 0.1 time units, so that ∫pulse = 0.05 and ∫pulse²/2 = 0.01875."""
    return jnp.where(abs(t - 19.52) < 0.05, jnp.cos(10 * jnp.pi * (t - 19.52)) ** 2, 0.0)


@pytest.mark.parametrize(
    ("forcing", "mass"),
    [
        ({"boundary": {"left": js.Dirichlet(pulse), "right": js.Outflow()}}, 0.01875),
        ({"source": lambda u, t, x: pulse(t) + 0 * x}, 0.05),
    ],
    ids=["inflow", "source"],
)
def test_a_late_pulse_enters_a_state_at_rest(forcing, mass):
    scheme = js.Scheme(js.Burgers(), line(20), js.PairwiseCorrection(), js.EntropyViscosity(), **forcing)
    assert float(js.solve(scheme, level(0.0, 20), [20.0]).mass[-1, 0]) == pytest.approx(mass, rel=0.03)


@pytest.mark.parametrize("t0", [86400.0, 1e6])
def test_float32_keeps_a_fixed_step_at_a_late_start(t0):
    u0 = line().interpolate(sine, "float32")
    solution = js.solve(advection(), u0, [t0 + 0.5], t0=t0, dt=1 / 256)
    np.testing.assert_allclose(solution.us[-1], -u0, atol=2e-3)
    assert int(solution.steps) == 128


@pytest.mark.slow
def test_a_large_open_finite_volume_reference_lands():
    reference = js.finite_volume(advection(boundary=js.Outflow()), lambda x: 1 + 0 * x, [1e-7], 640_000, order=1)
    np.testing.assert_allclose(reference.us, 1.0, rtol=1e-12)


def test_a_run_from_a_saved_solution_keeps_its_clock(tmp_path):
    first = js.load_case(case_file(tmp_path / "a.toml", "initial.u = 0", 'source.u = "2*t"', "time.save = [1]"))
    js.save(tmp_path / "saved.nc", first.solve(), case=first)
    second = case_file(tmp_path / "b.toml", 'initial.file = "saved.nc"', 'source.u = "2*t"', "time.save = [2]")
    assert float(js.load_case(second).solve().mass[-1, 0]) == pytest.approx(4, rel=1e-6)


def test_a_far_save_time_is_not_called_a_blow_up(tmp_path):
    case = case_file(tmp_path / "case.toml", 'initial.u = "sin(2*pi*x)"', "time.save = 1e12")
    with pytest.raises((ValueError, js.SolverError)) as caught:
        js.load_case(case).solve()
    assert "blew up" not in str(caught.value)
    assert re.search("steps|save time", str(caught.value))


@pytest.mark.parametrize("space", [js.DGSEM, js.SubcellDG])
def test_steps_follow_fast_and_sudden_sources(space):
    class Source(eqx.Module):
        weights: np.ndarray

        def __call__(self, u, t, x):
            kinds = [jnp.cos(900 * t), jnp.where(abs(t - 3.3) < 0.004, 1.0, 0.0), jnp.exp(-(((t - 7) / 0.003) ** 2))]
            return self.weights @ jnp.stack(kinds) + 0 * x

    for weights, mass in zip(np.eye(3), [np.sin(9000) / 900, 0.008, 0.003 * np.sqrt(np.pi)], strict=True):
        scheme = js.Scheme(js.Advection(0.0), space(js.Mesh([(0, 1)], [2]), 3), source=Source(weights))
        assert js.solve(scheme, level(0.0, 2), [10.0]).mass[-1, 0] == pytest.approx(mass, rel=0.01)


def test_the_finite_volume_reference_sees_a_late_pulse():
    scheme = js.Scheme(js.Burgers(), line(), source=lambda u, t, x: pulse(t) + 0 * x)
    np.testing.assert_allclose(js.finite_volume(scheme, lambda x: 0, [20.0], 4).us, 0.05, rtol=0.01)


def test_float32_lands_on_times_that_it_cannot_hold():
    solution = js.solve(advection(), line().interpolate(sine, "float32"), [1e6 + 0.27], t0=1e6 + 0.02, dt=1 / 256)
    np.testing.assert_allclose(solution.us[-1], line().interpolate(lambda x: sine(x - 0.25)), atol=2e-3)


def test_a_forcing_that_float32_cannot_follow_is_refused():
    scheme = advection(source=lambda u, t, x: jnp.sin(t) + 0 * x)
    with pytest.raises(js.SolverError, match="float64"):
        js.solve(scheme, level(0.0).astype("float32"), [1e6 + 1], t0=1e6)


def test_many_saves_do_not_shrink_the_pieces(monkeypatch):
    from jaxsiac.solver import solve as module

    run, calls = module._fast_rollout(), []
    monkeypatch.setattr(module, "_FIRST_PIECE", 1)
    monkeypatch.setattr(module, "_SECONDS_A_PIECE", 0)
    monkeypatch.setattr(module, "_fast_rollout", lambda: lambda *a: calls.append(1) or run(*a))
    assert js.solve(advection(), level(1.0), np.arange(1, 201) / 1000, dt=1e-3).ok
    # Two pieces, and between them one of no steps, which measures a piece's fixed cost.
    assert len(calls) == 3
