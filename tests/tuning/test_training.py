import re
import tracemalloc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import ROOT, python

import jaxsiac as js
from jaxsiac.analysis.references.stored import StoredRuns
from jaxsiac.tuning import windows
from jaxsiac.tuning.descent import Descent

slow = pytest.mark.slow
SPACE = js.ModalDG(js.Mesh([(0, 1)], [6]), 4)
TS = np.linspace(0, 0.8, 9)
SPEEDS = np.linspace(0.5, 1.2, 6)
DECAY = 0.7


class Decay(eqx.Module):
    rate: float

    def __call__(self, u, t, x):
        return -self.rate * u


def exact(speed, rate=DECAY):
    return lambda t, x: np.exp(-rate * t) * np.sin(2 * np.pi * (x - speed * t))


def squares(solution, target):
    return jnp.mean(target.integrate((target.sample(solution) - target.values) ** 2))


def train(references=None, speeds=SPEEDS, **options):
    scheme = js.Scheme(js.Advection(1.0), SPACE, source=Decay(0.2))
    references = [exact(speed) for speed in speeds] if references is None else references
    defaults = {"ts": TS, "window": 2, "batch_size": 4, "iterations": 40, "loss": squares, "parameters": "rate"}
    return js.tune(scheme, None, references, run_parameters={"velocity": speeds}, **defaults | options)


def test_windows_of_runs_with_their_own_parameters_find_the_true_rate():
    scheme, history = train(iterations=100)
    assert scheme.source.rate == pytest.approx(DECAY, abs=2e-3) and scheme.equation.velocity == 1
    assert not history.skipped.any() and history.validation[history.best] < 1e-4 * history.validation[0]


def test_a_window_starts_from_the_reference_and_the_gradient_is_the_mean_over_the_windows():
    def loss(rate):
        errors = [np.exp(-DECAY * t) * (np.exp(-rate * d) - np.exp(-DECAY * d)) for t in TS[:-1:2] for d in (0.1, 0.2)]
        return np.mean(np.square(errors)) / 2

    history = train(batch_size=None, iterations=1, optimizer=optax.sgd(0.01)).history
    slope = (loss(0.2001) - loss(0.1999)) / 2e-4
    assert history.loss[0] == pytest.approx(loss(0.2), rel=1e-4)
    assert np.diff(history.parameters["source.rate"])[0] == pytest.approx(-0.01 * slope / loss(0.2), rel=1e-3)


def test_the_validation_runs_choose_the_point_and_do_not_steer(tmp_path):
    others = (None, [exact(1.0, rate=0.45)], {"velocity": [1.0]})
    scheme, history = train(validation=others, iterations=20, optimizer=optax.adam(0.05))
    alone = train(iterations=20, optimizer=optax.adam(0.05)).history
    np.testing.assert_array_equal(history.loss, alone.loss)
    assert scheme.source.rate == pytest.approx(0.45, abs=0.03) and history.parameters["source.rate"][-1] > 0.65
    js.save(tmp_path / "history.nc", history)
    assert js.load(tmp_path / "history.nc").best == history.best


def test_members_that_fail_are_reported_and_leave_the_weights_alone():
    speeds = np.r_[SPEEDS, 1e5, 1.0]
    references = [*map(exact, speeds[:-1]), lambda t, x: np.nan * x]
    with pytest.warns(UserWarning, match=r"Run 6: The run reached max_steps.* Run 7: The reference is not finite"):
        history = train(references, speeds, batch_size=None, iterations=3, max_steps=500).history
    sound = train(batch_size=None, iterations=3, max_steps=500).history
    assert history.skipped.tolist() == [8] * 4
    np.testing.assert_allclose(history.parameters["source.rate"], sound.parameters["source.rate"], rtol=1e-12)
    with pytest.raises(js.SolverError, match="all that were tried fail"):
        train(max_steps=2)


def test_a_stopped_training_resumes_to_the_same_result(tmp_path, monkeypatch):
    whole = train(validation=2)
    step = Descent.step

    def stopping(self):
        if len(self.rows) == 17:
            raise KeyboardInterrupt
        step(self)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Descent, "step", stopping)
        train(validation=2, checkpoint=tmp_path / "training.npz")
    resumed = train(validation=2, checkpoint=tmp_path / "training.npz")
    assert resumed.scheme.source.rate == whole.scheme.source.rate
    np.testing.assert_array_equal(resumed.history.loss, whole.history.loss)
    np.testing.assert_array_equal(resumed.history.validation, whole.history.validation)
    with pytest.raises(ValueError, match="differs in the training"):
        train(validation=2, seed=1, checkpoint=tmp_path / "training.npz")


class Many(Sequence):
    def __init__(self, count):
        self.count = count

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        return exact(1.0)


@slow
def test_memory_does_not_grow_with_the_runs(monkeypatch):
    monkeypatch.setattr(windows, "_KEPT_BYTES", 1e5)
    peaks = []
    for count in (32, 32, 320):
        tracemalloc.start()
        train(Many(count), np.ones(count), batch_size=None, iterations=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The targets of all runs would take 9 MB.
    assert peaks[2] < peaks[1] + 1e6


@slow
def test_two_devices_train_as_one_does():
    code = f"""
import runpy, sys, jax
sys.path.insert(0, {str(ROOT / "tests")!r})
jax.config.update("jax_enable_x64", True)
print(jax.device_count(), runpy.run_path({__file__!r})["train"](iterations=5, batch_size=5).scheme.source.rate)
"""
    count, rate = python(code, JAX_NUM_CPU_DEVICES="2").split()[-2:]
    assert count == "2" and float(rate) == pytest.approx(
        train(iterations=5, batch_size=5).scheme.source.rate, rel=1e-10
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"window": 9}, "window must be a whole number from 1 to 8"),
        ({"batch_size": 43}, "only 42 to train on"),
        ({"validation": 6}, "leaves none to train on"),
        ({"validation": (None, [exact(1.0)])}, "lack their own equation.velocity"),
        ({"parameters": "velocity"}, "differs between the runs"),
        ({"optimizer": optax.lbfgs()}, "line search"),
        ({"references": [exact(1.0)]}, "for each of 1 runs"),
        ({"references": [lambda t, x: [x, x]] * 6}, "2 field(s)"),
    ],
)
def test_wrong_settings_are_refused(options, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        train(**options)


class Pushed(eqx.Module):
    Push: float
    # The set varies a constant of this name too, but only in its initial data.
    shift: float

    def __call__(self, u, t, x):
        return self.Push * jnp.sin(2 * np.pi * x) + self.shift


CASE = """
equation = { kind = "advection", velocity = 1 }
mesh = { bounds = [0, 1], elements = 15 }
space = { kind = "modal", degree = 3 }
constants = { rate = 0.7, push = 0.1, shift = 0 }
source = { u = "push*sin(2*pi*x) - rate*u" }
initial = { u = "sin(2*pi*(x - shift))" }
time = { end = 0.6, interval = 0.1 }
dataset = { runs = 6, vary = { push = { low = -1, high = 1 }, shift = { low = 0, high = 1 } } }
"""


@slow
def test_a_case_trains_on_a_data_set_with_each_runs_own_constants(cli, tmp_path):
    training = 'tune = { data.file = "set/case.hdf5", parameters = "rate", window = 2, batch_size = 4, validation = 2 }'
    (tmp_path / "case.toml").write_text(CASE + training)
    cli("dataset", "case.toml", "--out", "set")
    changes = ["mesh.elements=7", "constants.rate=0.3", "tune.iterations=150", "tune.weight=0"]
    assert "validation loss" in cli("tune", "case.toml", *(x for change in changes for x in ("--set", change)))
    tuned = js.load_case(tmp_path / "out/tuned.toml")
    assert tuned.constants["rate"] == pytest.approx(0.7, abs=0.01)
    assert tuned.tuning()["data"] == {"file": "../set/case.hdf5"}
    with pytest.warns(UserWarning, match="differ in push"):
        StoredRuns(tuned.scheme.replace(source=None), "set/case.hdf5", None)
    own = tuned.scheme.replace(source=Pushed(1.0, 0.0))
    assert list(StoredRuns(own, "set/case.hdf5", None).values) == ["source.Push"]
    with pytest.raises(ValueError, match="differs between the runs"):
        js.tune(own, "set/case.hdf5", parameters="source")
    with pytest.raises(ValueError, match="does not fit the mesh"):
        tuned.replace({"mesh.bounds": [0, 2], "tune.data.file": str(tmp_path / "set/case.hdf5")}).tune()


@slow
@pytest.mark.parametrize(
    ("law", "layout"), [(js.Euler(), "the-well"), (js.Euler(), "pdebench"), (js.ShallowWater(), "the-well")]
)
def test_a_data_set_gives_back_its_states_and_their_means_on_other_cells(law, layout, tmp_path):
    def on(elements):
        return js.Scheme(law, js.SubcellDG(js.Mesh([(0, 2), (1, 2)], elements), 2))

    def initial(x, y):
        primitive = [1 + 0.2 * np.sin(np.pi * x), 0.3 + 0 * x, 0.1 * np.cos(2 * np.pi * y), 1 + 0 * x]
        return law.from_primitive(primitive[: len(law.fields(2))])

    scheme = on([6, 4])
    run = js.solve(scheme, scheme.space.interpolate(initial), [0.0, 0.05, 0.1])
    js.export_dataset(tmp_path / "set.hdf5", run, layout)
    same = StoredRuns(scheme, tmp_path / "set.hdf5", None)
    assert same.timeline.tolist() == [0, 0.05, 0.1]
    np.testing.assert_allclose(same.reference(0, [1, 2]).us, run.us[1:], atol=1e-6)
    for other in (on([3, 2]), on([5, 3])):
        found = StoredRuns(other, tmp_path / "set.hdf5", None).reference(0, [0]).us[0]
        np.testing.assert_allclose(other.space.integrate(found), run.mass[0], atol=1e-6)
        np.testing.assert_allclose(found, other.space.project(initial), atol=2e-3)


class Learned(eqx.Module):
    network: eqx.nn.Sequential

    def __call__(self, u, t, x):
        return SPACE.from_means(self.network(SPACE.means(u)))


@slow
def test_a_convolutional_network_learns_a_lost_term():
    first, second = jax.random.split(jax.random.key(0))
    options = {"kernel_size": 3, "padding": "SAME", "padding_mode": "CIRCULAR"}
    layers = [
        eqx.nn.Conv1d(1, 4, key=first, **options),
        eqx.nn.Lambda(jnp.tanh),
        eqx.nn.Conv1d(4, 1, key=second, **options),
    ]
    scheme = js.Scheme(js.Advection(1.0), SPACE, source=Learned(eqx.nn.Sequential(layers)))
    settings = {"ts": TS, "window": 2, "batch_size": 2, "iterations": 250, "loss": squares}
    history = js.tune(scheme, None, exact(1.0), parameters="source", **settings).history
    assert history.validation[history.best] < 0.01 * history.validation[0] and not history.parameters
