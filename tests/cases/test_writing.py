"""Cases as `jaxsiac show` and `Case.save` write them."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxsiac as js
from jaxsiac.cli.app import show

BUILT_IN = Path(js.__file__).parent / "cases" / "builtin"
RIVER = """# Surveyed in spring.

time = { end = "4 h", date = 2024-03-01T06:00:00 }  # One flood wave.
Title = '''1.0 "#2" [draft]
x = é'''
space = "subcell"
probes = { "weir.1" = 800, bridge = 2200 }
flood = true

# The upper reach.
[Equation]
kind = "shallow-water"
friction = 3e-2   # From a table.
bed = { file = "bed.csv" }
# rain = "5 mm/h"

[boundary]
# Rated in 2020.
left.discharge = "16 cfs"
right = "normal-depth"

[mesh]
bounds = [
    [0, "5*1000"],  # Chainage.
]
elements = 8

[[calibrate.observations]]
file = "levels.csv"  # The first logger.
noise = "2 cm"

[[calibrate.observations]]  # The second logger.
file = "depths.csv"

[calibrate.observations.columns]
bridge = "1"

[initial]
depth = 1
velocity = 0

# The end.
"""


def comments(text):
    return sorted(line[line.index("# ") :] for line in text.splitlines() if "# " in line)


@pytest.fixture
def river(tmp_path):
    folder = tmp_path / "study"
    folder.mkdir()
    (folder / "bed.csv").write_text("x,bed\n0,0\n2500,-2\n5000,-5\n")
    (folder / "river.toml").write_text(RIVER, "utf-8")
    return folder / "river.toml"


@pytest.mark.parametrize("name", js.problems())
def test_a_built_in_case_is_shown_in_its_own_words(name, capsys):
    show(name)
    text = capsys.readouterr().out
    source = (BUILT_IN / f"{name}.toml").read_text("utf-8")
    assert text == source


def test_changes_are_shown_in_place(capsys):
    show("burgers", ["space.degree=3", "correction.filter.scale=1/2", "boundary.all=outflow", "reference.order=2"])
    text = capsys.readouterr().out
    assert '[space]\nkind = "dgsem"\ndegree = 3  # The polynomial' in text
    assert 'filter = { kind = "siac", splines = 1, order = 1, scale = "1/2" }' in text
    assert text.endswith('\n\n[boundary]\nall = "outflow"\n')
    assert 'save = ["1/pi", "2/pi",' in text
    show("burgers", ["space=modal"])
    assert '\n\n[space]\nkind = "modal"\n\n' in capsys.readouterr().out


def test_a_users_case_keeps_its_comments_and_its_text(river):
    case = js.load_case(river)
    text = case.to_toml(as_written=True)
    assert text.replace("version = 1\n", "") == RIVER
    river.write_text(text, "utf-8")
    assert tomllib.loads(js.load_case(river).to_toml()) == tomllib.loads(case.to_toml())
    assert js.load_case(river).to_toml(as_written=True) == text


@pytest.mark.parametrize("folder", [".", "other/deeper"])
def test_a_shown_case_finds_its_data_from_another_folder(river, folder, capsys, monkeypatch):
    monkeypatch.chdir(river.parent.parent)
    show(str(river), folder=Path(folder))
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, "copy.toml").write_text(capsys.readouterr().out, "utf-8")
    copy = js.load_case(Path(folder, "copy.toml"))
    assert tomllib.loads(copy.to_toml(river.parent)) == tomllib.loads(js.load_case(river).to_toml())
    assert comments(copy.to_toml(as_written=True)) == comments(RIVER)


def test_a_tuned_case_is_saved_with_its_formulas_and_comments(tmp_path):
    case = js.load_case("burgers")
    tuned = case.with_parameters(case.scheme.replace(c_E=2.125))
    tuned.save(tmp_path / "tuned.toml")
    text = (tmp_path / "tuned.toml").read_text("utf-8")
    assert "c_E = 2.125\nc_max = 1\n" in text
    assert '"1/pi"' in text
    assert comments(text) == comments(case.to_toml(as_written=True))
    assert js.load_case(tmp_path / "tuned.toml").to_toml() == tuned.to_toml()


@pytest.mark.parametrize(
    "changes",
    [
        {"title": "12"},
        {"title": 'a "b"\n# c\\'},
        {"mesh.bounds": [[0, np.float64(2)]], "time.save": np.linspace(0.1, 1, 50)},
        {"viscosity": None, "correction": {"kind": "local", "filter": None}},
        {"sweep.vary": {"c_max": {"values": np.linspace(0.1, 1, 30).tolist()}, "c_E": [1, 2]}},
        {"constants.a": 1, "tune.ensemble": [{"a": i / 7} for i in range(9)]},
        {"tune": {}},
    ],
)
def test_changes_from_python_are_saved_exactly(changes, tmp_path):
    for case in (js.load_case("burgers", changes), js.load_case("burgers").replace(changes)):
        case.save(tmp_path / "case.toml", overwrite=True)
        assert js.load_case(tmp_path / "case.toml").to_toml() == case.to_toml()
        assert '"1/pi"' in (tmp_path / "case.toml").read_text("utf-8") or "time.save" in changes


def test_the_weights_of_a_network_are_saved_exactly(tmp_path):
    case = js.load_case("burgers", {"viscosity": "neural"})
    trained = case.with_parameters(case.scheme)
    trained.save(tmp_path / "case.toml")
    assert tomllib.loads(js.load_case(tmp_path / "case.toml").to_toml()) == tomllib.loads(trained.to_toml())
    assert max(map(len, (tmp_path / "case.toml").read_text("utf-8").splitlines())) <= 100


def test_a_formula_whose_meaning_a_new_constant_would_change_is_saved_as_its_value(tmp_path):
    js.load_case("burgers", {"constants.a": "2*e"}).replace({"constants.e": 1}).save(tmp_path / "case.toml")
    assert js.load_case(tmp_path / "case.toml").constants == pytest.approx({"a": 2 * np.e, "e": 1})
