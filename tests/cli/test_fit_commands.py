"""What the commands that differentiate a case say of their results."""

import numpy as np
import pandas
import pytest

import jaxsiac as js

slow = pytest.mark.slow

WAVE = """
equation = { kind = "advection", velocity = 0.8 }
mesh = { bounds = [0, 1], elements = 8 }
space = { kind = "modal", degree = 5 }
constants = { Height = 1.5, rate = 0.4, twice = "2*rate", idle = 1 }
source = { u = "twice" }
initial = { u = "height*sin(2*pi*x)" }
time = { end = 0.5 }
probes = { "=a.b" = 0.2 }
"""

FLOOR = """
equation.kind = "euler"
mesh = { bounds = [[0, 1], [0, 1]], elements = [2, 2] }
space = { kind = "dgsem", degree = 1 }
boundary = { left = "periodic", right = "periodic", bottom = "wall", top = "wall" }
constants.speed = 3
initial = { density = 1, velocity_x = "speed", velocity_y = 0, pressure = 2 }
time.end = 0.01
forces = { boundary = "bottom", free_stream = [1, "speed", 0, 1] }
"""

LAYER = """
steady = true
equation = { kind = "advection", velocity = 1, diffusion = 0.5 }
mesh = { bounds = [[0, 1]], elements = [6] }
space = { kind = "modal", degree = 4 }
boundary = { left.state = { u = 0 }, right.state = { u = 1 } }
initial = { u = "x" }
probes = { near = 0.4, far = 0.8 }
reference = { kind = "formula", state = { u = "(exp(4*x) - 1)/(exp(4) - 1)" } }
tune = { parameters = ["diffusion"], iterations = 30 }
calibrate.parameters = ["diffusion"]
calibrate.observations = { values = { near = 0.073753, far = 0.439055 }, noise = 1e-3 }
"""


def test_the_gradient_of_a_probe_and_an_integral_is_the_exact_one(cli, tmp_path):
    (tmp_path / "wave.toml").write_text(WAVE)
    output = cli(
        "gradient", "wave.toml", "--of", "=a.b.u", "--of", "integral.u", "--by", "Height,rate", "--by", "velocity"
    )
    assert "Ok: " in output and "Warning" not in output
    table = pandas.read_csv("out/gradient.csv", index_col=["result", "by"])
    phase = 2 * np.pi * (0.2 - 0.4)
    exact = {"Height": [np.sin(phase), 0], "rate": [1, 1], "velocity": [-1.5 * np.pi * np.cos(phase), 0]}
    for name, slopes in exact.items():
        np.testing.assert_allclose(table["derivative"].xs(name, level="by"), slopes, atol=2e-3)
    assert set(table["check"]) == {"ok"} and "'=a.b.u" in table.index


@slow
def test_a_probe_stays_in_its_place_while_a_constant_moves_the_mesh(tmp_path):
    (tmp_path / "wave.toml").write_text(WAVE)
    mesh = {"bounds": [[0, 1], [0, 1]], "elements": [8, 1], "mapping": ["length*xi", "eta"]}
    changes = {"mesh": mesh, "constants.length": 1.25, "initial.u": "sin(2*pi*x/length)", "space.kind": "dgsem"}
    changes |= {"equation.velocity": [0.8, 0], "probes": {"mid": [0.2, 0.5]}}
    report = js.load_case(tmp_path / "wave.toml", changes).gradient(["mid.u", "integral.u"], "length")
    phase = 2 * np.pi * (0.2 - 0.4) / 1.25
    assert report.gradient["mid.u"]["length"] == pytest.approx(-phase / 1.25 * np.cos(phase), rel=1e-3)
    assert report.gradient["integral.u"]["length"] == pytest.approx(0.4, rel=1e-6)


@slow
def test_a_coefficient_refers_to_the_free_stream_that_a_constant_changes(tmp_path):
    (tmp_path / "floor.toml").write_text(FLOOR)
    report = js.load_case(tmp_path / "floor.toml").gradient("lift", "speed")
    # The pressure does not depend on the speed, so the coefficient falls with its square.
    assert abs(report.value["lift"]) > 0.1
    assert report.gradient["lift"]["speed"] == pytest.approx(-2 * float(report.value["lift"]) / 3, rel=1e-8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--of", "outlet.u", "--by", "rate"], "There is no result 'outlet.u'"),
        (["--of", "integral.depth", "--by", "rate"], "no field 'depth'"),
        (["--of", "drag", "--by", "rate"], "no obstacle"),
        (["--of", "integral.u", "--by", "twice"], "made from other constants"),
        (["--of", "integral.u", "--by", "idle"], "in no formula"),
        (["--of", "integral.u", "--by", "rate", "--scale", "rate"], "NAME=SIZE"),
        (["--of", "integral.u", "--by", "rate", "--scale", "height=1"], "not varied"),
    ],
)
def test_a_gradient_that_cannot_be_taken_is_refused(words, message, cli, tmp_path):
    (tmp_path / "wave.toml").write_text(WAVE)
    assert message in cli("gradient", "wave.toml", *words, code=1)


@slow
def test_a_failed_run_has_its_cause_for_a_gradient(cli, tmp_path):
    (tmp_path / "wave.toml").write_text(WAVE)
    assert "max_steps" in cli(
        "gradient", "wave.toml", "--of", "integral.u", "--by", "rate", "--set", "time.max_steps=2", code=1
    )


@slow
def test_a_steady_case_has_probes_and_is_calibrated_tuned_and_differentiated(cli, tmp_path):
    (tmp_path / "layer.toml").write_text(LAYER)
    assert "Converged" in cli("calibrate", "layer.toml", "--out", "fit")
    assert js.load_case("fit/calibrated.toml").scheme.equation.diffusion == pytest.approx(0.25, rel=1e-3)
    cli("run", "fit/calibrated.toml", "--out", "run")
    np.testing.assert_allclose(pandas.read_csv("run/probes.csv")["u"], [0.073753, 0.439055], rtol=1e-3)
    from_file = js.load_case("layer.toml", {"calibrate.observations": {"file": "run/probes.csv", "noise": 1e-3}})
    assert from_file.calibrate().parameters["diffusion"] == pytest.approx(0.25, rel=1e-3)

    assert "loss on a finer mesh" in cli("tune", "layer.toml", "--out", "tuned", "--verify")
    assert js.load_case("tuned/tuned.toml").scheme.equation.diffusion == pytest.approx(0.25, rel=0.02)

    def exact(diffusion):
        return np.expm1(0.8 / diffusion) / np.expm1(1 / diffusion)

    report = js.load_case("layer.toml").gradient("far.u", "diffusion")
    assert report.ok and report.gradient["far.u"]["diffusion"] == pytest.approx(
        (exact(0.501) - exact(0.499)) / 0.002, rel=1e-3
    )


@slow
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_a_command_that_has_not_converged_ends_with_a_warning(cli, tmp_path):
    output = cli("tune", "--set", "tune.iterations=3", "--verify", "--quiet")
    assert "Not converged" in output and "undetermined" in output and "loss at t = " in output
    assert output.splitlines()[-1].startswith("Warning: The tuning has not converged")
    (tmp_path / "layer.toml").write_text(LAYER)
    output = cli("calibrate", "layer.toml", "--set", "calibrate.iterations=1", "--quiet")
    assert output.splitlines()[-1].startswith("Warning: The calibration has not converged")
