import time
import tomllib

import numpy as np
import pytest
from helpers import python

import jaxsiac as js
from jaxsiac.cli import figures
from jaxsiac.cli.folder import claimed

MAIN = "from jaxsiac.cli import main; main()"
SMALL = [
    "--set",
    "mesh.elements=7",
    "--set",
    "space.degree=2",
    "--set",
    "reference.cells=200",
    "--set",
    "tune.iterations=6",
]


@pytest.mark.slow
def test_tune_run_sweep_and_plot(cli, tmp_path):
    assert "overshoot" in cli("tune", *SMALL, "--set", r"title=$\frac$ & <b>", "--out", "a")
    tuned = tomllib.loads((tmp_path / "a/tuned.toml").read_text())["viscosity"]
    history = js.load("a/history.nc")
    assert tuned["c_E"] == history.parameters["viscosity.c_E"][history.best] != 10
    cli("run", "a/tuned.toml", "--out", "a")
    assert js.load("a/solution.nc").ok
    assert "--overwrite" in cli("run", "--out", "a", code=1)
    assert "4 of 4 runs" in cli("sweep", *SMALL, "--set", "sweep.vary={c_E=[1,2],c_max=[0.1,0.3]}", "--out", "a")
    for name in ("solution", "history", "sweep"):
        cli("plot", f"a/{name}.nc", "--out", "b")
    cli("plot", "a", "--animate")
    pictures = [*tmp_path.glob("*/*.png")]
    assert len(pictures) == 6
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in pictures)
    assert not [*tmp_path.glob("*/*checkpoint*")]


def test_a_blow_up_keeps_earlier_results_and_what_it_reached(cli):
    cli("run", *SMALL)
    earlier = js.load("out/solution.nc").us
    output = cli(
        "run",
        "--set",
        "correction=none",
        "--set",
        "viscosity=none",
        "--set",
        "stepper.relaxation=false",
        "--overwrite",
        code=1,
    )
    assert "blew up at t = 0.4" in output
    np.testing.assert_array_equal(js.load("out/solution.nc").us, earlier)
    assert np.isfinite(js.load("out/failed-1.nc").entropy).tolist() == [True] + [False] * 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "sodd"], "Did you mean 'sod'"),
        (["run", "missing.toml"], "missing.toml"),
        (["run", "--set", "space.degre=3"], "Did you mean 'degree'"),
        (["run", "--set", "degree"], "KEY=VALUE"),
        (["run", "--set", "mesh.elements=1000000000000"], "GB"),
        (["sweep", "--set", "sweep.vary.c_E=[-1,1]"], "c_E must not be negative"),
        (["plot", "nothing.nc"], "no file"),
    ],
)
def test_mistakes_get_a_message(cli, arguments, message):
    assert message in cli(*arguments, code=1)


def test_version_help_and_show(cli, tmp_path):
    assert cli("--version").strip() == f"jaxsiac {js.__version__}"
    assert "Examples:" in cli("tune", "--help")
    assert "kelvin-helmholtz" in cli("show")
    (tmp_path / "mine.toml").write_text(cli("show", "sod"))
    np.testing.assert_array_equal(js.load_case("mine.toml").u0, js.load_case("sod").u0)


@pytest.mark.slow
def test_a_killed_sweep_resumes_from_its_file_and_the_compilation_cache(tmp_path):
    vary = "sweep.vary={c_E={low=1,high=5,count=40},c_max={low=0.1,high=1,count=40}}"
    arguments = ["sweep", "--set", vary, "--set", "sweep.score=false", "--quiet", "--out", tmp_path]
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_COMPILATION_CACHE_DIR": ""}
    process = python(MAIN, *arguments, wait=False, **cache)
    while process.poll() is None and not (tmp_path / "sweep.nc").exists():
        time.sleep(0.01)
    process.kill()
    process.communicate()
    partial = js.load(tmp_path / "sweep.nc")
    assert (partial["status"] == -1).any()
    assert any((tmp_path / "cache" / "jaxsiac").iterdir())
    assert python(MAIN, *arguments, **cache).splitlines()[0] == "1600 of 1600 runs finished."
    whole, done = js.load(tmp_path / "sweep.nc"), partial["status"].values == 0
    np.testing.assert_array_equal(whole["entropy"].values[done], partial["entropy"].values[done])


def test_one_command_at_a_time_writes_into_a_folder(cli, tmp_path):
    with claimed(tmp_path / "out", [], False):
        assert "Another jaxsiac command" in cli("run", *SMALL, code=1)
    cli("run", *SMALL)


def test_overwrite_discards_the_checkpoint_of_another_problem(cli, tmp_path):
    small = js.load_case("burgers", {"mesh.elements": 7, "space.degree": 2, "initial.u": 1})
    small.solve(checkpoint=tmp_path / "out" / "run.checkpoint.npz")
    assert "another problem" in cli("run", *SMALL, "--set", "initial.u=2", code=1)
    cli("run", *SMALL, "--set", "initial.u=2", "--overwrite")
    assert js.load("out/solution.nc").mass[-1, 0] == pytest.approx(4)


@pytest.mark.filterwarnings("default:The results are saved")
def test_a_picture_that_cannot_be_written_costs_no_result(cli, tmp_path):
    (tmp_path / "out" / "solution.png" / "in the way").mkdir(parents=True)
    assert "solution.png is not" in cli("run", *SMALL, "--overwrite")
    assert js.load("out/solution.nc").ok
    assert not [*tmp_path.glob("out/*checkpoint*")]


@pytest.mark.parametrize(
    ("setting", "advice"),
    [
        ("correction=none", 'Add correction = "pairwise" or "global".'),
        ("space.flux=hllc", '"hllc" is for "euler", not "burgers". Use "lax-friedrichs".'),
        ("stepper.kind=forward-euler", 'Use "ssprk22", "ssprk33" or "rk4", or relaxation = false.'),
    ],
)
def test_advice_is_in_the_words_of_a_case(cli, setting, advice):
    assert advice in cli("run", "--set", setting, code=1)


@pytest.mark.slow
def test_run_measures_reads_probes_compares_and_exports(cli, tmp_path):
    (tmp_path / "one.csv").write_text("u,x\n1,0\n1,2\n")
    start = ["--set", "initial={file='one.csv'}", "--set", "reference={kind='formula', state={u='1.5'}}"]
    output = cli("run", *SMALL, *start, "--set", "probes=[0.5]", "--set", "time={end=0.2, interval=0.1}", "--out", "a")
    assert "x from column 2 (x), u from column 1 (u)" in output
    assert "L1 error at t = 0.2: u 1\n" in output
    assert np.loadtxt("a/probes.csv", delimiter=",", skiprows=1)[-1] == pytest.approx([0, 0.2, 0.5, 1])
    assert "L1 error" not in cli("run", *SMALL, "--set", "initial.u=3", "--set", "time.save=[0.2]", "--no-reference")
    assert "4.0000e+00" in cli("compare", "a", "out")
    cli("export", "a", "cut.csv", "--line", "0:1")
    assert np.loadtxt("cut.csv", delimiter=",", skiprows=1)[-1] == pytest.approx([1, 1, 1])
    cli("export", "a", "set.hdf5", "--layout", "pdebench")
    assert "suffix" in cli("export", "a", "set.xyz", code=1)
    assert "2D or 3D" in cli("plot", "a", "--schlieren", code=1)


@pytest.mark.slow
@pytest.mark.parametrize(("command", "picture"), [("run", "solution.png"), ("tune", "tuning.png")])
def test_a_command_that_is_stopped_after_its_work_finishes_when_run_again(cli, command, picture, tmp_path, monkeypatch):
    def stopped(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(figures, "write", stopped)
        assert "Run the same command again" in cli(command, *SMALL, code=130)
    assert "another problem" in cli(command, *SMALL, "--set", "initial.u=2", code=1)
    cli(command, *SMALL)
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert picture in names and not any("checkpoint" in name for name in names)
    assert "--overwrite" in cli(command, *SMALL, code=1)
