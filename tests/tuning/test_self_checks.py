"""Fits check their derivatives, say whether they have converged, and work through steady states."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TS, line, paper, sine

import jaxsiac as js

slow = pytest.mark.slow
SPACE = line(4, 3)
TIMES = np.linspace(0.2, 2, 10)


@jax.custom_jvp
def distorted(x, factor):
    return x


distorted.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[0]))


class Decay(eqx.Module):
    """u′ = −rate·u, whose derivative by the rate is off by a factor while the rate lies in a range."""

    rate: float
    factor: float = 1.0
    low: float = 0.0
    high: float = 100.0
    ripple: float = 0.0

    def __call__(self, u, t, x):
        factor = jnp.where((self.rate > self.low) & (self.rate < self.high), self.factor, 1.0)
        rate = distorted(jnp.mean(self.rate), jax.lax.stop_gradient(jnp.mean(factor)))
        return -(rate + self.ripple * jnp.sin(1e4 * rate)) * u


def decaying(rate=0.3, **faults):
    scheme = js.Scheme(js.Advection(1.0), SPACE, source=Decay(rate, **faults))
    return scheme, SPACE.interpolate(lambda x: 1.0)


def gauge():
    values = np.exp(-0.5 * TIMES) + np.random.default_rng(0).normal(0, 0.01, len(TIMES))
    return js.Observations(TIMES, [0.5], values, noise=0.01)


FAULTS = [
    {"factor": 1e100},
    {"factor": 0.0},
    {"factor": -1.0},
    {"factor": 1e100, "low": 0.4},
    {"ripple": 3e-4},
]


@pytest.mark.parametrize("faults", FAULTS)
def test_a_calibration_goes_on_by_differences_and_has_the_true_errors(faults):
    sound = js.calibrate(*decaying(), gauge(), "rate")
    with pytest.warns(UserWarning, match="cannot be trusted.* goes on by differences"):
        fit = js.calibrate(*decaying(**faults), gauge(), "rate")
    assert fit.converged and fit.by_differences and not sound.by_differences
    assert fit.parameters["rate"] == pytest.approx(sound.parameters["rate"], abs=0.5 * sound.errors["rate"])
    assert fit.errors["rate"] == pytest.approx(sound.errors["rate"], rel=0.05)


def test_a_calibration_that_is_cut_short_has_no_errors_from_an_exploded_jacobian(tmp_path):
    arguments = (*decaying(factor=1e100, low=0.4), gauge(), "rate")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        short = js.calibrate(*arguments, iterations=1, checkpoint=tmp_path / "fit.npz")
        resumed = js.calibrate(*arguments, checkpoint=tmp_path / "fit.npz")
        whole = js.calibrate(*arguments)
    assert not short.converged and short.errors["rate"] == pytest.approx(whole.errors["rate"], rel=0.1)
    assert resumed.costs.tolist() == whole.costs.tolist()


@slow
def test_a_large_field_with_a_wrong_derivative_has_no_errors_and_has_not_converged():
    with pytest.warns(UserWarning) as caught:
        fit = js.calibrate(*decaying(np.full(30, 0.3), factor=1e30), gauge(), "rate", prior={"rate": 1.0})
    assert not fit.converged and np.isnan(fit.errors["rate"]).all()
    assert all(
        words in " ".join(str(w.message) for w in caught) for words in ("cannot be trusted", "no standard errors")
    )


class Offset(eqx.Module):
    level: float

    def __call__(self, scheme):
        return scheme.space.interpolate(lambda x: 1.0) * jnp.tanh(self.level - 1660)


def test_a_value_far_from_its_origin_raises_no_false_alarm():
    data = gauge()
    data = js.Observations(data.ts, data.points, np.tanh(0.7) * data.values, noise=0.01)
    fit = js.calibrate(decaying(0.5)[0], Offset(1660.4), data, "level")
    assert fit.converged and not fit.by_differences
    assert abs(fit.parameters["level"] - 1660.7) < 3 * fit.errors["level"] < 0.05


class SlowDecay(eqx.Module):
    rate: float

    def __call__(self, u, t, x):
        return -jnp.tanh(1e5 * self.rate) * u


def test_a_small_value_that_starts_on_its_bound_raises_no_false_alarm():
    scheme, u0 = decaying()
    fit = js.calibrate(scheme.replace(source=SlowDecay(0.0)), u0, gauge(), "rate", bounds={"rate": (0, None)})
    assert fit.converged and not fit.by_differences
    assert abs(fit.parameters["rate"] - 1e-5 * np.arctanh(0.5)) < 3 * fit.errors["rate"]


def squared(solution, target):
    return jnp.sum(target.integrate((target.sample(solution) - target.values) ** 2))


@pytest.mark.parametrize("faults", [*FAULTS[:3], {"factor": -1.0, "low": 0.1, "rate": 0.05}])
def test_a_tuning_goes_on_by_differences(faults):
    options = {"parameters": "rate", "positive": "rate", "ts": [1.0], "loss": squared}
    with pytest.warns(UserWarning, match="cannot be trusted.* goes on by differences"):
        result = js.tune(*decaying(**faults), lambda t, x: np.exp(-0.5 * t) + 0.01 * np.sin(np.pi * x), **options)
    assert result.converged and result.scheme.source.rate == pytest.approx(0.5, rel=0.01)


def test_a_tuning_says_whether_it_has_converged_and_what_does_not_act(tmp_path):
    reference = js.finite_volume(paper()[0], sine, TS, 2000, order=1)
    short, full = (js.tune(*paper(), reference, iterations=count) for count in (3, 80))
    assert not short.converged and "Not converged" in str(short)
    assert full.converged and str(full).startswith("Converged")
    early = js.tune(*paper(), reference, iterations=400, until_converged=True)
    assert early.converged and len(early.history.loss) < 400

    assert short.undetermined == ("viscosity.c_max",)
    low, high = short.history.ranges["viscosity.c_max"]
    target = js.Target(short.scheme, reference)
    losses = [
        float(js.ErrorAndOvershoot()(js.solve(short.scheme.replace(c_max=c), paper()[1], TS), target))
        for c in (low, 1e3, 0.2 * low)
    ]
    assert high == np.inf and losses[0] == pytest.approx(losses[1], rel=2e-3) != losses[2]

    js.save(tmp_path / "history.nc", short.history)
    assert str(js.load(tmp_path / "history.nc")) == str(short)
    assert js.plot.tuning(short, path=True).get_ylabel() == "c_max"


def layer(diffusion):
    """A boundary layer: the steady state is (exp(x/D) − 1)/(exp(1/D) − 1)."""
    space = js.ModalDG(js.Mesh([(0, 1)], [6]), 4)
    scheme = js.Scheme(js.Advection(1.0, diffusion), space, boundary=[js.Dirichlet(0.0), js.Dirichlet(1.0)])
    return scheme, space.interpolate(lambda x: x)


def profile(x, diffusion=0.25):
    return np.expm1(x / diffusion) / np.expm1(1 / diffusion)


def test_a_calibration_to_a_steady_state_finds_the_exact_diffusion():
    x = np.array([0.3, 0.6, 0.9])
    fit = js.calibrate(*layer(0.6), js.Observations(None, x, profile(x), noise=1e-3), "diffusion")
    slopes = (profile(x, 0.2501) - profile(x, 0.2499)) / 2e-4
    assert fit.converged and fit.parameters["diffusion"] == pytest.approx(0.25, rel=1e-4)
    assert fit.errors["diffusion"] == pytest.approx(1e-3 / np.linalg.norm(slopes), rel=1e-3)
    assert js.plot.calibration(fit).get_xlabel() == "x"
    far = js.calibrate(*layer(100.0), js.Observations(None, x, profile(x), noise=1e-3), "diffusion")
    assert not far.by_differences and far.errors["diffusion"] == pytest.approx(fit.errors["diffusion"], rel=1e-3)
    with pytest.raises(ValueError, match="dt is for a run in time"):
        js.calibrate(*layer(0.6), js.Observations(None, x, profile(x)), "diffusion", dt=0.1)
    with pytest.raises(ValueError, match="one kind at a time"):
        js.calibrate(*layer(0.6), [js.Observations(ts, x, profile(x), noise=1.0) for ts in (None, 1.0)], "diffusion")


@slow
@pytest.mark.parametrize("is_exact", [True, False])
def test_a_tuning_of_a_steady_state_finds_the_exact_diffusion(is_exact):
    options = {"parameters": "diffusion", "loss": squared, "iterations": 10} | ({"steady": True} if is_exact else {})
    reference = (lambda t, x: profile(x)) if is_exact else js.steady(*layer(0.25))
    result = js.tune(*layer(0.6), reference, optax.lbfgs(), **options)
    assert result.converged and result.scheme.equation.diffusion == pytest.approx(0.25, rel=1e-3)
