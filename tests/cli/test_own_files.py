"""No command removes or replaces a file that is not its own, and each finishes what it began."""

import os
import zlib

import pytest
from helpers import python

import jaxsiac as js
from jaxsiac.cases import base
from jaxsiac.cli import figures
from jaxsiac.kernels.caching import _drop_damaged

STEADY = """
steady = true
equation = { kind = "advection", velocity = 1, diffusion = 0.1 }
mesh = { bounds = [[0, 1]], elements = [6] }
boundary = { left.state = { u = 0 }, right.state = { u = 1 } }
initial = { u = "x" }
"""
SMALL = ["--set", "mesh.elements=7", "--set", "space.degree=2", "--no-reference"]


@pytest.fixture
def stopped(cli, tmp_path, monkeypatch):
    """Runs a command that is stopped at a call, by default as it draws."""
    (tmp_path / "steady.toml").write_text(STEADY)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    def run(*words, at=(figures, "write")):
        with monkeypatch.context() as patch:
            patch.setattr(*at, interrupt)
            cli(*words, code=130)

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != ".jaxsiac.lock"}


def test_a_steady_run_leaves_a_stopped_run_alone(cli, stopped, tmp_path):
    stopped("run", *SMALL)
    before = contents(tmp_path / "out")
    assert "already holds solution.nc" in cli("run", "steady.toml", code=1)
    assert contents(tmp_path / "out") == before
    cli("run", "steady.toml", "--overwrite")
    assert contents(tmp_path / "out")["run.checkpoint.npz"] == before["run.checkpoint.npz"]
    # The solution is now the steady run's.
    assert "already holds solution.nc" in cli("run", *SMALL, code=1)


def test_a_steady_run_that_fails_leaves_another_checkpoint(cli, stopped, tmp_path):
    checkpoint = tmp_path / "out/run.checkpoint.npz"
    checkpoint.parent.mkdir()
    checkpoint.write_bytes(b"another run's")
    assert "failed-1.nc" in cli("run", "steady.toml", "--set", "steady.max_iterations=1", code=1)
    assert checkpoint.read_bytes() == b"another run's"


def test_a_stopped_steady_run_finishes_without_solving_again(cli, stopped, tmp_path, monkeypatch):
    stopped("run", "steady.toml")
    assert "another problem" in cli("run", "steady.toml", "--set", "equation.diffusion=0.2", code=1)
    monkeypatch.setattr(base, "steady", None)
    assert "The flow is steady" in cli("run", "steady.toml")
    assert set(contents(tmp_path / "out")) == {"solution.nc", "solution.png"}


def test_a_stopped_run_owns_only_the_files_that_it_began(cli, stopped, tmp_path):
    flat = ["--set", "mesh={bounds=[[0,1],[0,1]],elements=[2,2]}", "--set", "time.save=0", "--no-reference"]
    stopped("run", *flat)
    (tmp_path / "out/solution_0000.vtu").write_text("a user's")
    assert "already holds solution_0000.vtu" in cli("run", *flat, "--vtk", code=1)
    (tmp_path / "out/sweep-path.nc").write_text("a user's")
    assert "already holds sweep-path.nc" in cli("sweep", code=1)


def test_a_file_that_a_stopped_run_had_yet_to_write_is_not_its_own(cli, stopped, tmp_path):
    stopped("run", *SMALL, at=(js.Solution, "__str__"))
    (tmp_path / "out/solution.png").write_text("a user's")
    assert "already holds solution.png." in cli("run", *SMALL, code=1)
    (tmp_path / "out/solution.png").unlink()
    cli("run", *SMALL)


def test_a_result_never_replaces_the_data_of_its_case(cli, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/probes.csv").write_text("t,u\n0,1\n9,1\n")
    case = ["--set", 'boundary={all="outflow",left={value={file="out/probes.csv"}}}', "--set", "probes={a=1}"]
    assert "The case reads" in cli("run", *SMALL, *case, "--overwrite", code=1)
    assert contents(tmp_path / "out") == {"probes.csv": b"t,u\n0,1\n9,1\n"}


def test_a_resumed_run_clears_its_own_partial_files(cli, stopped, tmp_path):
    stopped("run", *SMALL)
    other = ".history.0123abcd.partial.nc"
    for name in (".solution.0123abcd.partial.nc", ".run.checkpoint.89abcdef.partial.npz", other):
        (tmp_path / "out" / name).write_text("cut short")
    cli("run", *SMALL)
    assert set(contents(tmp_path / "out")) == {"solution.nc", "solution.png", other}


def test_only_entries_of_the_cache_that_were_cut_short_are_dropped(tmp_path):
    for name in ("whole", "short", "empty"):
        (tmp_path / f"{name}-cache").write_bytes(zlib.compress(bytes(range(256)) * 9))
    _drop_damaged(tmp_path)
    os.truncate(tmp_path / "short-cache", 100)
    os.truncate(tmp_path / "empty-cache", 0)
    _drop_damaged(tmp_path)
    assert [path.name for path in tmp_path.glob("*-cache")] == ["whole-cache"]


@pytest.mark.slow
def test_a_cache_entry_that_a_full_disk_cut_short_is_replaced(tmp_path):
    def run():
        words = ("run", *SMALL, "--out", tmp_path / "out", "--overwrite")
        cache = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_COMPILATION_CACHE_DIR": ""}
        return python("from jaxsiac.cli import main; main()", *words, **cache)

    run()
    sizes = {entry: entry.stat().st_size for entry in (tmp_path / "cache").rglob("*-cache")}
    for entry, size in sizes.items():
        os.truncate(entry, size // 2)
    assert "Error" not in run()
    largest = max(sizes, key=sizes.get)
    assert largest.stat().st_size > 0.9 * sizes[largest]
