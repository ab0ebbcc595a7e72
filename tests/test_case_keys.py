"""The case-file reference is complete and up to date, and its examples work."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxsiac as js
from jaxsiac.cases.calibration import options_of
from jaxsiac.cases.case import Case
from jaxsiac.cases.dataset import Dataset
from jaxsiac.cases.sweep import Sweep
from jaxsiac.io.toml import schema, sections
from jaxsiac.io.toml.validation import Section
from jaxsiac.registry import KINDS
from manual import keys

SECTIONS = keys.topics()
TOPICS = [(section, topic) for section in SECTIONS for topic in (section, *section.inner)]
EXAMPLES = [
    pytest.param(example, topic.text.get("case") or section.text["case"], id=f"{topic.name}-{i}")
    for section, topic in TOPICS
    for i, example in enumerate(topic.examples)
]


def names_in(value):
    """The keys at any depth."""
    if isinstance(value, dict):
        return set(value).union(*map(names_in, value.values()))
    return set().union(*map(names_in, value)) if isinstance(value, list) else set()


def test_the_page_is_up_to_date():
    assert keys.PAGE.read_text("utf-8") == keys.page(), "Run python -m manual.keys."


def test_every_table_of_the_schema_and_every_kind_has_a_topic():
    members = [member for module in (schema, sections) for member in vars(module).values()]
    models = {member for member in members if isinstance(member, type) and issubclass(member, Section)}
    covered = {parent for _, topic in TOPICS if topic.model for parent in topic.model.__mro__}
    # Its key is listed as tune's data.file.
    assert models - covered == {schema.FileSection}
    built_in = {f"{kind.role}/{name}" for name, kind in KINDS.items() if kind.cls.__module__.startswith("jaxsiac.")}
    assert built_in <= {topic.name for _, topic in TOPICS}


def test_nothing_is_described_that_the_schema_lacks():
    assert set(keys.TEXTS) == {topic.name for _, topic in TOPICS}
    for _, topic in TOPICS:
        assert set(topic.text.get("keys", {})) <= set(topic.keys), topic.name


def test_every_key_has_a_meaning_and_an_example():
    for section, topic in TOPICS:
        shown = SECTIONS if topic.name == "top" else [topic]
        examples = [example for each in shown for inner in (each, *each.inner) for example in inner.examples]
        used = names_in([tomllib.loads(example) for example in examples])
        assert examples, topic.name
        for name in topic.keys:
            assert re.fullmatch(r"[A-Z].* .*\.", topic.described(name)["meaning"]), (topic.name, name)
            assert name.rpartition(".")[2] in used, (topic.name, name)
        if "/" in topic.name:
            assert f'"{topic.name.partition("/")[2]}"' in "".join(examples), (section.name, topic.name)


def test_a_new_key_without_a_meaning_is_refused(monkeypatch):
    monkeypatch.setitem(KINDS["burgers"].keys, "dispersion", "real")
    with pytest.raises(ValueError, match="'dispersion' has no meaning"):
        keys.page()


def test_the_defaults_that_are_given_in_words_are_those_of_the_code():
    gas = js.load_case("sod-subcell").scheme
    water = js.load_case("dam-break-subcell").scheme
    assert gas.parameters["space.steepness"] == 2
    assert isinstance(gas.stepper, js.SSPRK43)
    assert isinstance(water.stepper, js.SSPRK33)
    assert js.load_case("sod-subcell", {"space": None}).scheme.space == js.DGSEM(gas.space.mesh, 3)
    assert Sweep(js.load_case("burgers")).shape == (16, 16)
    assert Sweep(js.load_case("sod-subcell")).shape == (16,)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The data files that the examples name."""
    folder = tmp_path_factory.mktemp("examples")
    angle = np.linspace(0, 2 * np.pi, 81)
    x = (1 + np.cos(angle)) / 2
    half = 0.6 * (0.2969 * np.sqrt(x) - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)
    np.savetxt(folder / "naca0012.dat", 1000 * np.c_[x, half * np.sign(np.sin(angle))])
    np.savetxt(folder / "outline.dat", 0.5 * np.c_[np.cos(angle), np.sin(angle)][:-1:4])
    grid = np.meshgrid(np.linspace(0, 2, 9), np.linspace(0, 1, 5))
    np.savetxt(folder / "duct.xyz", np.ravel(grid), header="1\n9 5", comments="")
    tube = "".join(f"{x},1,0,1\n" for x in np.linspace(0, 1, 11))
    land = [(x, y) for x in range(0, 201, 20) for y in range(0, 121, 20)]
    texts = {
        "start.csv": tube,
        "reference.csv": "position,density,velocity,pressure\n" + tube,
        "survey.csv": "".join(f"{x},{y},{x / 50}\n" for x, y in land),
        "soil.csv": "x,y,rate\n" + "".join(f"{x},{y},5\n" for x, y in land),
        "inflow.csv": "elapsed,flow,stage\n0,10,1\n15,,1\n30,40,2\n",
        "tide.csv": "date,level\n01/03/2024 06:00,1\n01/03/2024 07:00,1.2\n",
        "gauges.csv": "time,outlet,bend\n0,0.3,3\n900,0.4,3.1\n",
        "logger.csv": "Minutes,Stage\n0,1\n10,1.2\n20,1.1\n",
        "dated.csv": "date,outlet,bend\n01/03/2024 06:00,0,0\n01/03/2024 06:10,0.1,0.1\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    return folder


def write_rasters(folder):
    rasterio = pytest.importorskip("rasterio")
    layout = {"driver": "GTiff", "width": 20, "height": 12, "count": 1, "dtype": "float64", "crs": "EPSG:32631"}
    for name in ("terrain.tif", "roughness.tif"):
        with rasterio.open(folder / name, "w", transform=rasterio.Affine(10, 0, 0, 0, -10, 120), **layout) as file:
            file.write(np.full((1, 12, 20), 0.03))


@pytest.mark.parametrize(("example", "name"), EXAMPLES)
def test_an_example_builds_within_a_case(example, name, folder):
    given = tomllib.loads(example)
    table = tomllib.loads((Path(js.__file__).parent / "cases" / "builtin" / f"{name}.toml").read_text("utf-8"))
    # These would not go with the example.
    for section, others in {"steady": ["time", "flood"], "mesh": ["obstacle", "boundary"]}.items():
        for other in others if section in given else ():
            table.pop(other, None)
    if "mesh" in given:
        table["boundary"] = {"bottom": "wall", "top": "wall"} if "aerofoil" in given["mesh"] else {"all": "wall"}
    if ".tif" in example:
        write_rasters(folder)
    case = Case(table | given, "the example", folder)
    if "sweep" in given:
        Sweep(case)
    if "dataset" in given:
        Dataset(case, case.spec.dataset, folder / "set.hdf5", "the example")
    if "calibrate" in given:
        for parameter in options_of(case.spec.calibrate)["parameters"]:
            assert any(full.endswith(parameter) for full in case.scheme.parameters)
        assert not case.spec.calibrate.observations or case.observations()
    if "reference" in given and case.spec.reference.kind in ("file", "formula", "riemann"):
        case.reference()
