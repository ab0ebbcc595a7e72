import pytest
from helpers import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# Building the manual runs each notebook whole. Here the longest do part of their work, and assert the same.
SHORTER = {
    "10-least-drag": {"range(10)": "range(5)", "factor=2, end=1.0": "factor=1"},
    "13-closure": {"fine_runs(32,": "fine_runs(16,", "iterations=150": "iterations=60", "= 600": "= 150"},
    "14-transonic-drag": {"elements=(48, 16)": "elements=(24, 8)"},
    "paper-5-orders-1d": {"(1, 2, 3, 4), [20, 40, 80, 160, 320]": "(2, 4), [20, 40]"},
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_without_output(path):
    assert '"output_type"' not in path.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("_shared_compilations")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path, monkeypatch):
    from manual.notebooks import executed

    text = path.read_text("utf-8")
    for long, short in SHORTER.get(path.stem, {}).items():
        assert long in text
        text = text.replace(long, short)
    (tmp_path / path.name).write_text(text, "utf-8")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = executed(tmp_path / path.name, tmp_path, timeout=900)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
