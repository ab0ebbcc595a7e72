import tomllib

import numpy as np
import pytest
from helpers import ROOT, paper
from own_parts import Magnetic

import jaxsiac as js
from jaxsiac.cases.sweep import PENDING, Sweep
from jaxsiac.io.toml.printing import toml_text

OWN = """
[Mesh]
bounds = [0, "2*pi"]
elements = 12

[equation]
kind = "Advection"
velocity = 1

[constants]
k = 0.5

[boundary]
left = { state = { u = "exp(-k*t) * sin(x - t)" } }
right = "outflow"

[source]
u = "-k*u"

[initial]
U = "sin(x)"

[time]
save = 1

[reference]
kind = "formula"
state = { u = "exp(-k*t) * sin(x - t)" }
"""
SMALL = {"mesh.elements": 7, "space.degree": 2, "reference.cells": 200}


def test_the_default_case_is_the_papers():
    case, (scheme, u0) = js.load_case(), paper()
    assert repr(case.scheme) == repr(scheme)
    np.testing.assert_allclose(case.u0, u0, atol=1e-15)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_own_case_with_formulas_for_a_source_and_a_side(tmp_path, encoding):
    (tmp_path / "own.toml").write_text(OWN, encoding, newline="\r\n")
    js.load_case(tmp_path / "own.toml").save(tmp_path / "again.toml")
    case = js.load_case(tmp_path / "again.toml")
    assert case.target().error(case.solve()) < 3e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"viscosity.c_mx": 1}, "in viscosity, the key 'c_mx' is unknown. Did you mean 'c_max'"),
        ({"viscocity.c_E": 1}, "Did you mean 'viscosity'"),
        ({"space.flux": "lax-fredrichs"}, "Did you mean 'lax-friedrichs'"),
        ({"space.degree": 0}, r"\[space\]: degree"),
        ({"viscosity.c_E": -1}, "c_E must not be negative"),
        ({"equation.gamma": 1.4}, "'gamma' does not apply to kind = 'burgers'"),
        ({"time.save": [2, 1]}, "sorted"),
        ({"time": None}, "time is missing"),
        ({"stepper.kind": "forward-euler"}, "relaxation"),
        ({"initial.u": "log(x - 1)"}, "initial u is nan at x = 0"),
        ({"version": 99}, "Upgrade"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        assert js.load_case("burgers", changes).u0.size


@pytest.mark.parametrize("path", sorted((ROOT / "tuning").glob("*.toml")), ids=lambda path: path.name)
def test_study_cases_load(path):
    assert np.isfinite(js.load_case(path).u0).all()


@pytest.mark.slow
def test_a_stopped_sweep_resumes_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsiac.cases.sweep._BLOCK_ENTRIES", 4 * 21)
    vary = {"c_E": {"low": 0.5, "high": 5, "log": True}, "a": [0.5, 1.0]}
    sweep = {"kind": "random", "samples": 10, "keep_states": True, "vary": vary}
    case = js.load_case("burgers", SMALL | {"constants.a": 1, "initial.u": "a*sin(pi*x)", "sweep": sweep})
    whole, block = case.sweep(tmp_path / "whole.nc"), Sweep._block

    def stopped(self, members):
        if members[0] > 0:
            raise KeyboardInterrupt
        return block(self, members)

    with monkeypatch.context() as patch:
        patch.setattr(Sweep, "_block", stopped)
        with pytest.raises(KeyboardInterrupt):
            case.sweep(tmp_path / "broken.nc")
    assert 0 < (js.load(tmp_path / "broken.nc")["status"] == PENDING).sum() < 10
    case.sweep(tmp_path / "broken.nc")
    assert js.load(tmp_path / "broken.nc").equals(whole)

    last = whole.isel(member=9)
    single = case.replace({"viscosity.c_E": float(last["c_E"]), "constants.a": float(last["a"])})
    np.testing.assert_allclose(last["us"], single.solve().us, atol=1e-11)
    assert float(last["error"]) == pytest.approx(float(single.target().error(single.solve())))
    with pytest.raises(FileExistsError, match="other than this sweep"):
        case.replace({"sweep.seed": 1}).sweep(tmp_path / "whole.nc")


@pytest.mark.parametrize(
    ("time", "wanted"),
    [
        ({"end": 0.3, "interval": 0.1}, [0, 0.1, 0.2, 0.3]),
        ({"start": 1, "end": 2, "interval": 0.6}, [1, 1.6, 2]),
        ({"end": 2}, [2]),
    ],
)
def test_an_end_and_an_interval(time, wanted):
    np.testing.assert_allclose(js.load_case("burgers", {"time": time}).ts, wanted)


def test_constants_follow_those_that_they_are_made_from():
    case = js.load_case("burgers", {"constants": {"c": "b^2", "B": "a + 1", "a": "4/2"}, "source.u": "c"})
    assert case.constants == {"c": 9, "b": 3, "a": 2}
    assert case.replace({"constants.a": 3}).constants["c"] == 16
    np.testing.assert_allclose(case.scheme.replace(a=3.0).source(np.zeros((1, 2)), 0.0, np.zeros(2)), 16)
    with pytest.raises(ValueError, match="a → c → b → a"):
        case.replace({"constants": {"a": "c", "b": "a", "c": "b"}})


def test_a_case_takes_fields_with_capital_letters(tmp_path):
    js.register("magnetic")(Magnetic)
    (tmp_path / "mhd.toml").write_text("""
        equation = { kind = "magnetic" }
        mesh = { bounds = [[0, 1]], elements = [4] }
        initial = { rho = 1, mx = 0, my = 0, By = 1, E = 3 }
        source = { By = "E*By + e" }
        time = { save = [0.1] }
    """)
    case = js.load_case(tmp_path / "mhd.toml")
    np.testing.assert_allclose(case.u0[3], 1)
    js.save(tmp_path / "scheme.toml", case.scheme)
    source = js.load(tmp_path / "scheme.toml").source(np.asarray(case.u0), 0.0, *case.scheme.space.coordinates)
    np.testing.assert_allclose(source[3], 3 + np.e)
    with pytest.raises(ValueError, match="by could be By or by"):
        case.replace({"constants.by": 2})


def test_a_case_is_written_with_its_arrays_on_few_lines():
    assert "bounds = [[0.0, 1.5], [0.0, 1.0]]\nelements = [36, 24]\n" in js.load_case("wedge").to_toml()
    table = {
        "title": "a = [\n]",
        "x": np.random.default_rng(0).random((3, 2, 20)).tolist(),
        "y": [{"a": [1]}, 2, [], "],"],
    }
    assert tomllib.loads(text := toml_text(table)) == table
    assert max(map(len, text.splitlines())) <= 100


def test_times_and_the_wet_depth_take_units_and_other_keys_say_that_they_do_not():
    case = js.load_case("storm", {"time": {"save": ["1 min", 90], "stops": "0.5 min"}, "flood.wet_depth": "2 cm"})
    assert (list(case.ts), case.spec.time.stops, case.spec.flood.wet_depth) == ([60, 90], [30], 0.02)
    with pytest.raises(ValueError, match="cell_size.*a unit, which this key does not take"):
        js.load_case("storm", {"mesh.cell_size": "5 m"})
