import re

import numpy as np
import pandas
import pytest
from helpers import ROOT

import jaxsiac as js
from manual.examples import shown_file

slow = pytest.mark.slow
GAUGES = {"weir": 800, "bridge": 2200, "ford": 3900}


@pytest.fixture
def river(tmp_path):
    """The manual's case."""
    (tmp_path / "river.toml").write_text(shown_file(ROOT / "docs/calibration.md", "river.toml"))
    (tmp_path / "gauges.csv").write_text("time (min),weir (m),bridge (m),ford (m)\n0,0.5,-0.9,-2.6\n5,0.48,,-2.5\n")
    return tmp_path / "river.toml"


@slow
def test_two_roughnesses_come_back_from_the_gauges_of_a_finer_run(river, cli, tmp_path):
    truth = js.load_case(river, {"mesh.elements": [80], "constants.n_upper": 0.03, "constants.n_lower": 0.045}).solve()
    ts = np.arange(0, 14401, 300.0)
    levels = {name: np.interp(ts, truth.probes.t, truth.probe("water_level", name)) for name in GAUGES}
    table = pandas.DataFrame(levels, pandas.Index(ts / 60, name="time (min)"))
    (table + np.random.default_rng(0).normal(0, 0.02, table.shape)).to_csv(tmp_path / "gauges.csv")
    assert "Converged" in cli("calibrate", river, "--out", "fit", "--quiet")
    found = pandas.read_csv("fit/parameters.csv", index_col=0)
    np.testing.assert_allclose(found["value"], [0.03, 0.045], rtol=0.01)
    np.testing.assert_array_less(np.abs(found["value"] - [0.03, 0.045]), 3 * found["standard error"])
    fit = pandas.read_csv("fit/fit.csv")
    assert len(fit) == 147 and np.std(fit["measured"] - fit["fit"]) == pytest.approx(0.02, rel=0.15)
    calibrated = js.load_case("fit/calibrated.toml")
    assert calibrated.constants["n_lower"] == pytest.approx(found["value"]["n_lower"], rel=1e-12)
    assert len(calibrated.observations()[0].ts) == 49 and (tmp_path / "fit/calibration.png").exists()


WAVE = """
equation = { kind = "advection", velocity = 1 }
mesh = { bounds = [0, 1], elements = 8 }
space = { kind = "modal", degree = 4 }
constants = { Height = 1.5, shift = 0.1 }
source = { u = "height" }
initial = { u = "height*sin(2*pi*(x - shift))" }
time = { end = 0.5 }
probes = { a = 0.2, "=b" = 0.7 }
calibrate = { parameters = ["Height", "shift", "velocity"], observations = { file = "truth/probes.csv" } }
"""


@slow
def test_constants_of_the_initial_data_are_fitted_to_a_runs_own_table_of_probes(cli, tmp_path):
    (tmp_path / "wave.toml").write_text(WAVE)
    cli("run", "wave.toml", "--out", "truth")
    # A run does not read the measurements, so it may make them anew.
    cli("run", "wave.toml", "--out", "truth", "--overwrite")
    changes = ["constants.height=1", "constants.shift=0.05", "equation.velocity=0.9"]
    cli("calibrate", "wave.toml", *(word for change in changes for word in ("--set", change)))
    fitted = js.load_case("out/calibrated.toml")
    np.testing.assert_allclose([*fitted.constants.values(), fitted.scheme.equation.velocity], [1.5, 0.1, 1], atol=1e-4)
    assert set(pandas.read_csv("out/fit.csv")["gauge"]) == {"a", "'=b"}


INFLOW = """
equation = { kind = "advection", velocity = 1 }
mesh = { bounds = [0, 1], elements = 8 }
boundary = { left = { value = { file = "inflow.csv", factor = 1 } }, right = "outflow" }
initial = { u = 0 }
time = { end = 2 }
probes = { a = 0.5 }
calibrate = { parameters = "factor", observations = { file = "a.csv", noise = 0.01 } }
"""


@slow
def test_a_measured_inflow_is_fitted_by_a_factor_or_as_a_field(cli, tmp_path):
    (tmp_path / "case.toml").write_text(INFLOW)
    (tmp_path / "inflow.csv").write_text("t,u\n0,0\n1,1\n2,2\n")
    (tmp_path / "a.csv").write_text("t,a\n1,0.65\n1.5,1.3\n2,1.95\n")
    cli("calibrate", "case.toml")
    fitted = js.load_case("out/calibrated.toml")
    assert fitted.scheme.boundary[0][0].f(2.0) == pytest.approx(2.6, rel=1e-3) and "inflow.csv" in fitted.to_toml()
    changes = ["calibrate.parameters=values", 'calibrate.prior.values={spread=1,length="0.01 min"}']
    cli("calibrate", "case.toml", "--out", "field", *(word for change in changes for word in ("--set", change)))
    found = pandas.read_csv("field/parameters.csv")
    assert found["position or time"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(found["value"], [0, 1.3, 2.6], atol=0.01)


def test_gauges_with_different_gaps_share_one_clock_and_are_read_in_si_units(tmp_path):
    rows = [
        "Date;Stage A (cm);weir (ft)",
        "2024-03-01 06:00;;1,0",
        "2024-03-01 06:15;120;-9999",
        "2024-03-01 07:00;130;2,0",
    ]
    (tmp_path / "levels.csv").write_text("\n".join(rows))
    columns = {"bridge": "Stage A", "weir": "weir"}
    noise = {"bridge": 0.1, "weir": 0.2}
    data = js.read_observations(tmp_path / "levels.csv", GAUGES, "water_level", noise, columns=columns)
    assert data.ts.tolist() == [0, 900, 3600] and data.names == ("bridge", "weir")
    np.testing.assert_allclose(data.values, [[np.nan, 0.3048], [1.2, np.nan], [1.3, 0.6096]])
    np.testing.assert_allclose([data.noise[0], data.points[:, 0]], [[0.1, 0.2], [2200, 800]])
    later = js.read_observations(
        tmp_path / "levels.csv", GAUGES, columns=columns, start="2024-03-01", between=(22e3, 1e5)
    )
    assert later.ts.tolist() == [22500, 25200]
    with pytest.warns(UserWarning, match="nothing for the gauge 'bridge' or 'ford'"):
        assert js.read_observations(tmp_path / "levels.csv", GAUGES).names == ("weir",)
    with pytest.raises(ValueError, match="no unit of velocity"):
        js.read_observations(tmp_path / "levels.csv", GAUGES, "velocity", columns=columns)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time.end": 100}, "beyond the run"),
        ({"probes.ford": 6000}, "outside the mesh"),
        ({"probes": [800]}, "gauges need names"),
        ({"probes": {"a": 1, "b": 2}}, "none is named as a gauge"),
        ({"calibrate.observations.noise": "0 cm"}, "must be positive"),
        ({"calibrate.observations.between": ["1 h", "2 h"]}, "has nothing between 3600 and 7200"),
        ({"calibrate.parameters": "n_uper"}, "Did you mean 'n_upper'"),
        ({"calibrate.observations.noise": "2 h"}, "no unit of level"),
        ({"calibrate.observations.field": None}, "Say what the gauges measured"),
        ({"constants.n_lower": "2*n_upper"}, "is made from other constants"),
        ({"equation.friction": "n_upper"}, "is in no formula"),
        ({"equation.gravity": "n_upper"}, "takes a number and no constants"),
        ({"calibrate.parameters": None}, "Name what is to be fitted"),
        ({"calibrate": None}, "Name the measurements"),
    ],
)
def test_a_wrong_calibration_is_refused_before_any_run(river, changes, words, monkeypatch):
    monkeypatch.setattr("jaxsiac.tuning.calibration.model.map_members", None)
    with pytest.raises(ValueError, match=re.escape(words)):
        js.load_case(river, changes).calibrate()
