"""quickstart.py makes its environment with whichever Python starts it."""

import ast
import sys

import pytest
from helpers import ROOT

import quickstart


@pytest.fixture
def venv(tmp_path, monkeypatch):
    folder = tmp_path / "a folder" / ".venv"
    monkeypatch.setattr(quickstart, "PYTHON", folder / quickstart.PYTHON.relative_to(quickstart.VENV))
    monkeypatch.setattr(quickstart, "VENV", folder)
    folder.mkdir(parents=True)
    return folder


def test_python_3_6_can_read_the_script():
    assert ast.parse((ROOT / "quickstart.py").read_text("utf-8"), feature_version=(3, 6)).body


@pytest.mark.slow
def test_a_broken_environment_is_made_anew_by_a_python_that_runs(venv, monkeypatch):
    (venv / "pyvenv.cfg").write_text("home = /a/python/that/was/removed\n")
    monkeypatch.setattr(quickstart, "installed_pythons", lambda: [str(venv / "missing"), "", sys.executable])
    assert not quickstart.has_pip()
    quickstart.create_environment()
    assert quickstart.has_pip()


def test_a_folder_that_is_no_environment_is_left_alone(venv):
    (venv / "notes.txt").write_text("mine")
    with pytest.raises(SystemExit, match="not a virtual environment"):
        quickstart.create_environment()
    assert (venv / "notes.txt").read_text() == "mine"


def test_without_a_new_enough_python_it_says_what_to_install(venv, monkeypatch):
    monkeypatch.setattr(quickstart, "minor_version", lambda python: 9)
    monkeypatch.setattr(quickstart, "installed_pythons", lambda: [sys.executable])
    with pytest.raises(SystemExit, match="needs Python 3.11 or later.*Install one"):
        quickstart.create_environment()
