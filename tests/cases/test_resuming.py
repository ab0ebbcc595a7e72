"""What is resumed or reused belongs to this very problem."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from unit_line import advection, case_file, level, line, sine

import jaxsiac as js


@pytest.mark.slow
def test_an_optimiser_with_a_random_key_can_be_checkpointed(tmp_path):

    def losses(**options):
        problem = (advection(), line().interpolate(sine), lambda t, x: sine(x - 1.2 * t), optax.noisy_sgd(0.01, key=0))
        return js.tune(*problem, ts=[0.1], parameters="velocity", iterations=3, **options).history.loss

    plain = losses()
    for _ in ("written", "resumed"):
        np.testing.assert_allclose(losses(checkpoint=tmp_path / "tuning.npz"), plain, rtol=1e-10)


def test_an_ensemble_uses_a_given_reference(tmp_path):
    case = case_file(
        tmp_path / "case.toml",
        "constants.a = 1",
        'initial.u = "a*sin(2*pi*x)"',
        "time.save = [0.1]",
        'reference = { kind = "formula", state = { u = "a*sin(2*pi*(x - t))" } }',
        'tune = { parameters = ["velocity"], iterations = 0, ensemble = [{ a = 1 }, { a = 2 }] }',
    )
    assert js.load_case(case).tune(lambda t, x: 10 + sine(x)).history.error[0] == pytest.approx(10, rel=1e-6)


def test_a_constant_named_E_does_not_replace_e(tmp_path):
    case = case_file(tmp_path / "case.toml", "constants.E = 5", 'initial.u = "E + e"', "time.save = [1]")
    np.testing.assert_allclose(js.load_case(case).u0, 5 + np.e)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        lambda u, t, x, a: a * t * (1 - t),
        lambda u, t, x, a: jnp.where(abs(t - 0.37) < 1e-3, a, 0),
        lambda u, t, x, a: 1 - a * u**2,
    ],
    ids=["zero at both ends", "short", "zero at the start"],
)
def test_a_checkpoint_does_not_serve_another_forcing(tmp_path, source):
    first, second = (advection(source=lambda u, t, x, a=a: source(u, t, x, a) + 0 * u) for a in (6.0, 12.0))
    js.solve(first, level(0.0), [1.0], checkpoint=tmp_path / "run.npz")
    assert js.solve(first, level(0.0), [1.0], checkpoint=tmp_path / "run.npz").ok
    with pytest.raises(ValueError, match="another problem"):
        js.solve(second, level(0.0), [1.0], checkpoint=tmp_path / "run.npz")


def test_a_tuning_does_not_resume_with_a_schedule_that_differs_late(tmp_path):
    def tune(last):
        optimizer = optax.sgd(optax.piecewise_constant_schedule(0.01, {2: last}))
        problem = (advection(), line().interpolate(sine), lambda t, x: sine(x - 1.2 * t), optimizer)
        return js.tune(*problem, ts=[0.1], parameters="velocity", iterations=3, checkpoint=tmp_path / "t.npz")

    tune(0.5)
    with pytest.raises(ValueError, match="another problem.*later steps"):
        tune(0.1)


@pytest.mark.parametrize("digest", [True, False])
def test_a_sweep_notices_a_changed_reference_file(tmp_path, digest):
    lines = ["initial.u = 0", "time.save = [0.1]", 'reference.file = "data.csv"', "sweep.vary.velocity = [1, 2]"]
    case, path = case_file(tmp_path / "case.toml", *lines), tmp_path / "sweep.nc"

    def errors(value, **options):
        (tmp_path / "data.csv").write_text("x,u\n" + "".join(f"{i / 10},{value}\n" for i in range(11)))
        return js.load_case(case).sweep(path, **options)["error"].values

    np.testing.assert_allclose(errors(1), 1)
    if not digest:
        dataset = js.load(path)
        del dataset.attrs["data_digest"]
        dataset.to_netcdf(path)
    np.testing.assert_allclose(errors(1), 1)
    with pytest.raises(FileExistsError, match="reference file"):
        errors(3)
    np.testing.assert_allclose(errors(3, overwrite=True), 3)


def test_names_that_differ_by_case_do_not_replace_each_other(tmp_path):
    with pytest.raises(ValueError, match="letter case"):
        js.load_case("vortex", {"constants.a": 1, "constants.A": 2})
    scheme = js.load_case("burgers", {"constants.E": 5, "source.u": "E + e + 1.e-9"}).scheme
    js.save(tmp_path / "s.toml", scheme)
    np.testing.assert_allclose(js.load(tmp_path / "s.toml").source(np.zeros((1, 2)), 0.0, np.zeros(2)), 5 + np.e)


def test_arguments_without_effect_get_a_warning(tmp_path):
    case = js.load_case()
    with pytest.warns(UserWarning, match="records no case"):
        js.save(tmp_path / "s.toml", case.scheme, case=case)
