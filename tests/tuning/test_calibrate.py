import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import jaxsiac as js

slow = pytest.mark.slow
TS = np.linspace(0.05, 1, 12)
GAUGES = np.array([0.13, 0.5, 0.81])
SPACE = js.ModalDG(js.Mesh([(0, 1)], [8]), 5)
TRUTH = {"velocity": 0.8, "diffusion": 0.02}


def exact(velocity, diffusion):
    return np.exp(-4 * np.pi**2 * diffusion * TS[:, None]) * np.sin(2 * np.pi * (GAUGES - velocity * TS[:, None]))


def wave(velocity=0.7, diffusion=0.005, dtype=float, **parts):
    scheme = js.Scheme(js.Advection(velocity, diffusion), SPACE, **parts)
    return scheme, SPACE.interpolate(lambda x: np.sin(2 * np.pi * x), dtype)


def measured(seed=0, noise=0.02, given=True):
    values = exact(**TRUTH) + noise * np.random.default_rng(seed).standard_normal((len(TS), 3))
    return js.Observations(TS, GAUGES, values, noise=noise if given else None)


@pytest.mark.parametrize("given", [True, False])
def test_the_fit_and_its_errors_are_those_of_the_exact_solution(given):
    data = measured(given=given)
    data.values[3, 1] = np.nan
    kept = data.measured
    best, covariance = optimize.curve_fit(
        lambda _, *p: exact(*p)[kept], None, data.values[kept], [0.8, 0.02], np.full(35, 0.02), absolute_sigma=given
    )
    errors = np.sqrt(np.diag(covariance))
    fit = js.calibrate(*wave(), data, list(TRUTH))
    assert fit.converged and not fit.undetermined and fit.names == tuple(TRUTH)
    np.testing.assert_array_less(np.abs(list(fit.parameters.values()) - best), 0.01 * errors)
    np.testing.assert_allclose(list(fit.errors.values()), errors, rtol=1e-3)
    np.testing.assert_allclose(fit.correlations, covariance / np.outer(errors, errors), atol=1e-3)
    assert fit.scheme.equation.diffusion == fit.parameters["equation.diffusion"]
    np.testing.assert_allclose(fit.residuals[0], data.values - exact(*best), atol=1e-4)
    assert "standard error" in repr(fit)
    dots, line = js.plot.calibration(fit, gauge="2", ax=Figure().subplots()).lines
    np.testing.assert_array_equal([dots.get_ydata(), line.get_ydata()], [data.values[:, 2], fit.predicted[0][:, 2]])


def test_one_wild_measurement_is_named():
    data = measured(given=False)
    data.values[4, 2] = -7.77
    with pytest.warns(UserWarning) as caught:
        js.calibrate(*wave(), data, list(TRUTH))
    assert any(f"gauge 2 has -7.77 at t = {TS[4]:.10g}" in str(warning.message) for warning in caught)


@slow
def test_the_truth_lies_within_two_standard_errors_in_most_of_200_fits():
    fits = [js.calibrate(*wave(), measured(seed), list(TRUTH)) for seed in range(200)]
    for name, truth in TRUTH.items():
        assert 0.9 <= np.mean([abs(fit.parameters[name] - truth) < 2 * fit.errors[name] for fit in fits]) <= 0.98


def test_a_bound_holds_and_the_other_parameter_makes_the_best_of_it():
    data = measured()
    fit = js.calibrate(*wave(), data, list(TRUTH), bounds={"diffusion": (None, 0.019), "velocity": (0.5, 1)})
    best = optimize.least_squares(lambda v: (exact(v[0], 0.019) - data.values).ravel(), [0.8]).x[0]
    assert fit.converged and fit.at_bounds == ("diffusion",) and fit.parameters["diffusion"] == 0.019
    assert fit.parameters["velocity"] == pytest.approx(best, abs=2e-5)


def test_a_prior_is_weighed_against_the_data():
    data = measured()
    plain = js.calibrate(*wave(), data, list(TRUTH))
    value, error = plain.parameters["velocity"], plain.errors["velocity"]
    fit = js.calibrate(*wave(), data, list(TRUTH), prior={"velocity": js.Prior(error, mean=value + 2 * error)})
    assert fit.parameters["velocity"] == pytest.approx(value + error, abs=0.02 * error)
    assert fit.errors["velocity"] == pytest.approx(error / np.sqrt(2), rel=0.01)


def test_a_stopped_fit_resumes_to_the_same_result_and_serves_no_other(tmp_path):
    whole = js.calibrate(*wave(), measured(), list(TRUTH))
    path = tmp_path / "fit.npz"
    with pytest.warns(UserWarning, match="not converged in 1 steps"):
        assert not js.calibrate(*wave(), measured(), list(TRUTH), iterations=1, checkpoint=path).converged
    resumed = js.calibrate(*wave(), measured(), list(TRUTH), checkpoint=path)
    assert resumed.parameters == whole.parameters and resumed.costs.tolist() == whole.costs.tolist()
    with pytest.raises(ValueError, match="differs in the measurements"):
        js.calibrate(*wave(), measured(1), list(TRUTH), checkpoint=path)


def test_a_model_that_misses_the_data_is_reported():
    data = js.Observations(TS, GAUGES, exact(**TRUTH) + 0.2, noise=0.02)
    with pytest.warns(UserWarning, match="misses the data by"):
        js.calibrate(*wave(), data, list(TRUTH))


class Decay(eqx.Module):
    a: float
    b: float
    late: float

    def __call__(self, u, t, x):
        return -self.a * self.b * u + jnp.where(t > 5, self.late, 0.0)


@slow
def test_parameters_that_the_data_cannot_determine_are_named():
    scheme, u0 = wave(diffusion=0.0, source=Decay(0.5, 1.0, 1.0))
    with pytest.warns(UserWarning, match="cannot determine a, b, late.* by late is exactly 0"):
        fit = js.calibrate(scheme, u0, measured(), ["velocity", "a", "b", "late"])
    assert fit.converged and fit.parameters["late"] == 1 and fit.errors["a"] == np.inf
    assert fit.parameters["a"] * fit.parameters["b"] == pytest.approx(4 * np.pi**2 * 0.02, rel=0.05)
    assert abs(fit.parameters["velocity"] - 0.8) < 3 * fit.errors["velocity"] < 0.02


@slow
def test_float32_fits_too():
    with jax.enable_x64(False):
        single = js.calibrate(*wave(), measured(), list(TRUTH))
    double = js.calibrate(*wave(), measured(), list(TRUTH))
    for name in TRUTH:
        assert abs(single.parameters[name] - double.parameters[name]) < 0.05 * double.errors[name]


@slow
@pytest.mark.parametrize("prior", [None, {"diffusion": 1.0}])
def test_a_first_guess_that_is_far_too_small_still_moves(prior):
    with jax.enable_x64(False):
        fit = js.calibrate(*wave(diffusion=1e-12), measured(), list(TRUTH), prior=prior)
    assert fit.converged and abs(fit.parameters["diffusion"] - 0.02) < 2 * fit.errors["diffusion"] < 0.002


class Profile(eqx.Module):
    raster: js.Raster

    def __call__(self, scheme):
        return scheme.space.project(self.raster)


@slow
def test_a_field_under_a_smoothness_prior_has_the_posterior_of_a_gaussian_process():
    x = np.linspace(0, 1, 81)
    scheme = wave(**TRUTH)[0]

    def gauges(values):
        solution = js.solve(scheme, Profile(js.Raster(x, values))(scheme), TS)
        return jax.vmap(lambda u: SPACE.evaluate(u, GAUGES)[0])(solution.us).ravel()

    matrix = np.asarray(jax.jacfwd(gauges)(jnp.zeros(81)))
    distance = np.sqrt(5) * np.abs(x[:, None] - x) / 0.15
    prior = 0.7**2 * (1 + distance + distance**2 / 3) * np.exp(-distance)
    gain = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + 0.02**2 * np.eye(36))
    errors = np.sqrt(np.diag(prior - gain @ matrix @ prior))

    start = Profile(js.Raster(x, 0 * x))
    fit = js.calibrate(scheme, start, measured(), "values", prior={"values": js.Prior(0.7, length=0.15)})
    assert fit.converged
    np.testing.assert_allclose(fit.errors["values"], errors, rtol=0.03)
    np.testing.assert_array_less(np.abs(fit.parameters["values"] - gain @ measured().values.ravel()), 0.3 * errors)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"points": [0.1, 0.5, 1.2]}, "gauge '2' at x = 1.2 lies outside the mesh"),
        ({"ts": TS - 0.5}, "before the run starts"),
        ({"noise": 0.0}, "must be positive"),
        ({"noise": [0.1, -0.1, 0.1]}, "must be positive"),
        ({"noise": [0.1, 0.1]}, "one for each of 3 gauges"),
        ({"values": np.zeros((3, 12))}, "one row for each time"),
        ({"values": np.full((12, 3), np.inf)}, "must be finite"),
        ({"ts": np.arange(12).astype("datetime64[s]")}, "seconds since"),
        ({"field": "pressure"}, "no field 'pressure'"),
        ({"ts": [1.0], "points": [0.5], "values": [[0.0]]}, "2 unknowns without a prior, and only 1 data"),
        ({"noise": None, "prior": {"velocity": 0.1}}, "Give the noise"),
        ({"bounds": {"velocity": (0.9, 1)}}, "outside its bounds"),
        ({"bounds": {"velocity": (1, 0)}}, "must be below"),
        ({"parameters": "velocity", "prior": {"diffusion": 0.1}}, "not fitted"),
        ({"prior": {"velocity": js.Prior(0.1, length=1)}}, "takes no length"),
    ],
)
def test_bad_input_is_refused_before_any_run(changes, words, monkeypatch):
    monkeypatch.setattr("jaxsiac.tuning.calibration.model.map_members", None)
    data = {"ts": TS, "points": GAUGES, "values": exact(**TRUTH), "field": 0, "noise": 0.1}
    options = {"parameters": list(TRUTH)} | {key: value for key, value in changes.items() if key not in data}
    with pytest.raises(ValueError, match=re.escape(words)):
        js.calibrate(*wave(), js.Observations(**{key: changes.get(key, data[key]) for key in data}), **options)


def test_a_gauge_in_a_solid_is_refused():
    space = js.SubcellDG(js.Mesh([(0, 2), (0, 1)], [6, 4]), 3)
    scheme = js.Scheme(js.Euler(), space, obstacle=js.Ball([1.0, 0.5], 0.3))
    u0 = space.interpolate(lambda x, y: [1.0, 0.0, 0.0, 2.5])
    data = js.Observations([1.0], {"nose": [0.7, 0.5], "core": [0.71, 0.5]}, [[1.0, 1.0]], "pressure", 0.1)
    with pytest.raises(ValueError, match="'core' at x = 0.71, y = 0.5 lies in a solid"):
        js.calibrate(scheme, u0, data, "gamma")
