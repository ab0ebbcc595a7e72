import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import TS, line, paper, sine

import jaxsiac as js
from jaxsiac.tuning.descent import Descent


@pytest.fixture(scope="module")
def reference():
    return js.finite_volume(paper()[0], sine, TS, 2000, order=1)


@pytest.mark.parametrize(
    ("constants", "error", "overshoot"),
    [((10, 1), 0.0403, 0), ((3.2, 0.1), 0.0256, 0.01), ((0.35, 0.032), 0.0177, 0.12)],
)
def test_error_and_overshoot_match_independent_values(constants, error, overshoot):
    scheme, u0 = paper(*constants)
    target, solution = js.Target(scheme, js.exact.burgers_sine, TS), js.solve(scheme, u0, TS, cfl=0.1)
    assert target.error(solution) == pytest.approx(error, abs=2e-4)
    assert target.overshoot(solution) == pytest.approx(overshoot, rel=0.1, abs=1e-4)


def test_distant_starts_reach_the_same_good_point(reference):
    losses = []
    for start in ((10, 1), (0.3, 0.02), (0.5, 5)):
        scheme, u0 = paper(*start)
        tuned, history = js.tune(scheme, u0, reference)
        target, solution = js.Target(scheme, js.exact.burgers_sine, TS), js.solve(tuned, u0, TS)
        assert target.error(solution) < 0.0265  # The README gives 0.026.
        assert target.overshoot(solution) <= 0.01
        assert tuned.viscosity.c_max < 0.15
        assert js.ErrorAndOvershoot()(solution, js.Target(scheme, reference)) == pytest.approx(
            history.loss.min(), rel=1e-8
        )
        losses.append(history.loss.min())
    assert max(losses) < 1.05 * min(losses)


@pytest.mark.slow
def test_backs_off_from_a_trial_that_fails(reference):
    scheme, u0 = paper(0.3, 0.02)
    history = js.tune(scheme, u0, reference, optax.adam(12.0), iterations=8, dt=5e-3).history
    assert np.isnan(history.loss).any()
    assert history.loss[history.best] < history.loss[0]
    with pytest.raises(js.SolverError, match="start.*max_steps"):
        js.tune(scheme, u0, reference, max_steps=5)


def test_an_interrupted_tuning_resumes_to_the_same_result(reference, tmp_path, monkeypatch):
    arguments, step = (*paper(), reference), Descent.step

    def interrupted(self):
        if len(self.rows) == 4:
            raise KeyboardInterrupt
        step(self)

    with monkeypatch.context() as patch:
        patch.setattr(Descent, "step", interrupted)
        with pytest.raises(KeyboardInterrupt):
            js.tune(*arguments, iterations=8, checkpoint=tmp_path / "t.npz")
    with pytest.raises(ValueError, match="another problem.*optimiser"):
        js.tune(*arguments, optax.sgd(1.0), iterations=8, checkpoint=tmp_path / "t.npz")
    resumed = js.tune(*arguments, iterations=8, checkpoint=tmp_path / "t.npz").history
    np.testing.assert_array_equal(resumed.loss, js.tune(*arguments, iterations=8).history.loss)


class Drag(eqx.Module):
    rate: float

    def __call__(self, u, t, x):
        return -self.rate * u


@pytest.mark.slow
def test_own_loss_and_leaves_over_an_ensemble_with_a_line_search():
    scheme = js.Scheme(js.Advection(0.7), line(8, 4), source=Drag(0.1))
    waves = [lambda t, x, k=k: np.exp(-0.5 * t) * np.sin(k * np.pi * (x - t)) for k in (1, 2)]
    u0s = [scheme.space.interpolate(lambda x, wave=wave: wave(0, x)) for wave in waves]

    def loss(solution, target):
        return jnp.sum(target.integrate((target.sample(solution) - target.values) ** 2))

    options = {"parameters": ["velocity", "rate"], "positive": "rate", "loss": loss, "ts": [0.2, 0.4], "iterations": 12}
    tuned = js.tune(scheme, u0s, waves, optax.lbfgs(), **options).scheme
    np.testing.assert_allclose([tuned.equation.velocity, tuned.source.rate], [1, 0.5], rtol=5e-3)


def test_bad_requests_are_named(reference):
    scheme, u0 = paper()
    with pytest.raises(ValueError, match="Did you mean 'c_max'"):
        js.tune(scheme, u0, reference, parameters="cmax")
    with pytest.raises(ValueError, match="c_E.*start above 0"):
        js.tune(scheme.replace(c_E=0.0), u0, reference)
    with pytest.raises(ValueError, match="one reference for each"):
        js.tune(scheme, [u0, u0], reference)
