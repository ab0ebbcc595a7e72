import logging

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TS, line, paper

import jaxsiac as js
from jaxsiac.solver import solve as solve_module


def test_saves_land_exactly_and_repeat():
    scheme, u0 = paper()
    solution = js.solve(scheme, u0, [0.0, 0.1, 0.1, 0.10001, 0.15], cfl=0.2)
    np.testing.assert_array_equal(solution.us[0], u0)
    np.testing.assert_array_equal(solution.us[1], solution.us[2])
    assert js.Target(scheme, js.exact.burgers_sine, solution.ts).error(solution) < 2e-5
    assert "Finished" in repr(solution)


def test_new_numbers_never_recompile(caplog):
    js.solve(*paper(), TS)
    arguments = paper(3, 0.2)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert js.solve(*arguments, TS / 2, cfl=0.5, max_steps=5000).ok
    assert "rollout" not in caplog.text


def test_history_has_a_row_a_step():
    solution = js.solve(*paper(correction=js.BlendedCorrection()), TS[:2], history=True)
    history = solution.history
    assert history.viscosity.shape == history.dissipation.shape == (solution.steps, 21)
    assert np.all((history.theta >= 0) & (history.theta <= 1))
    np.testing.assert_allclose(np.diff(history.t)[:5], (history.gamma * history.dt)[:5], rtol=1e-12)


def test_step_and_rhs_serve_own_loops_and_diffrax():
    scheme, u0 = paper(viscosity=None, stepper=js.RK4())
    u, wanted = u0, js.solve(scheme, u0, [0.1], dt=1e-3).us[0]
    for i in range(100):
        u = scheme.step(i * 1e-3, u, 1e-3)[1]
    np.testing.assert_allclose(u, wanted, atol=1e-12)
    with jax.numpy_dtype_promotion("standard"):
        other = diffrax.diffeqsolve(diffrax.ODETerm(scheme.rhs), diffrax.Tsit5(), 0, 0.1, 1e-3, u0).ys[0]
    np.testing.assert_allclose(other, wanted, atol=1e-8)


@pytest.mark.parametrize(
    ("dtype", "scale", "tolerance"), [("float64", 1e-30, 1e-9), ("float64", 7e3, 1e-9), ("float32", 1e-12, 1e-3)]
)
def test_rescaling_u_and_t_rescales_the_answer(dtype, scale, tolerance):
    scheme, u0 = paper()
    scaled = js.solve(scheme, (scale * u0).astype(dtype), TS / scale)
    assert scaled.us.dtype == scaled.entropy.dtype == dtype
    np.testing.assert_allclose(np.asarray(scaled.us, float) / scale, js.solve(scheme, u0, TS).us, atol=tolerance)


def test_a_stiff_alpha_limits_the_step():
    with pytest.warns(UserWarning, match="narrow"):
        scheme, u0 = paper(correction=js.GlobalCorrection(js.SIAC(scale=0.25)))
    assert js.solve(scheme, u0, TS).ok


def test_a_source_that_starts_from_rest():
    scheme = js.Scheme(js.Burgers(), line(4, 2), source=lambda u, t, x: jnp.cos(3 * t) + 0 * x)
    np.testing.assert_allclose(
        js.solve(scheme, scheme.space.interpolate(lambda x: 0), [1.0]).us, np.sin(3) / 3, atol=1e-7
    )


def test_failures_give_cause_time_and_remedy():
    scheme, u0 = paper()
    with pytest.raises(js.SolverError, match=r"max_steps at t = 0\.\d+.*Raise") as caught:
        js.solve(scheme, u0, TS, max_steps=80)
    assert np.isfinite(caught.value.solution.us[0]).all()
    assert np.isnan(caught.value.solution.us[-1]).all()
    with pytest.raises(js.SolverError, match="γ ≤ 0.*smaller"):
        js.solve(scheme, u0, TS, cfl=8.0)


def test_a_traced_failure_raises_too():
    scheme, u0 = paper()
    with pytest.raises(Exception, match="c_E and c_max not negative"):
        jax.jit(lambda c: js.solve(scheme.replace(c_E=c), u0, TS).entropy)(-1.0).block_until_ready()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts": [0.2, 0.1]}, "sorted"),
        ({"ts": []}, "one or more"),
        ({"dt": 0}, "dt"),
        ({"dt": 1, "cfl": 1}, "not both"),
        ({"u0": np.zeros((21, 6))}, "shape"),
        ({"t0": 1}, "before t0"),
    ],
)
def test_bad_arguments_are_named(options, message):
    scheme, u0 = paper()
    with pytest.raises(ValueError, match=message):
        js.solve(scheme, **{"u0": u0, "ts": TS} | options)


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    scheme, u0 = paper()
    whole, run, calls = js.solve(scheme, u0, TS), solve_module._fast_rollout(), []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(solve_module, "_FIRST_PIECE", 20 * u0.size)
        patch.setattr(solve_module, "_fast_rollout", lambda: interrupted)
        with pytest.raises(KeyboardInterrupt):
            js.solve(scheme, u0, TS, checkpoint=tmp_path / "run.npz")
    assert 0 < np.load(tmp_path / "run.npz")["steps"] < whole.steps
    with pytest.raises(ValueError, match="another problem.*c_E"):
        js.solve(scheme.replace(c_E=2.0), u0, TS, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(js.solve(scheme, u0, TS, checkpoint=tmp_path / "run.npz").us, whole.us)


def test_a_parameter_that_is_out_of_range_is_named():
    scheme, u0 = paper()
    with pytest.raises(js.SolverError, match=r"viscosity\.c_max is -1\. "):
        js.solve(scheme.replace(c_max=-1.0), u0, [0.1])


@pytest.mark.slow
def test_a_probe_in_a_walled_void_gets_a_warning():
    bed = js.Bed(np.arange(8) + 0.5, np.zeros(8), solid=np.arange(8) == 5)
    scheme = js.Scheme(js.ShallowWater(bed=bed), js.SubcellDG(js.Mesh([(0, 8)], [2]), 3), boundary=js.Wall())
    with pytest.warns(UserWarning, match="'lost' lies in a void"):
        js.solve(scheme, js.still_water(scheme, 1.0), [0.1], probes={"kept": 1.5, "lost": 5.5})
