"""`jaxsiac check`."""

import json

import pytest
from helpers import python
from kernels.test_gpu import gpu

from jaxsiac.checking import problems, proofs, report, timings
from jaxsiac.kernels.gpu import verdicts
from jaxsiac.kernels.instructions import Instructions

SMALL = proofs.Proof("A small law", lambda: problems.own_law(3, 2), "values", is_run=False)


@pytest.fixture(autouse=True)
def _one_small_problem(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(report, "QUICK_PROOFS", [SMALL])
    monkeypatch.setattr(report, "QUICK_TIMINGS", [timings.Timing("A stage", "ns", lambda: timings.Time(7.0, 96))])
    monkeypatch.setattr(report, "bandwidth", lambda: 48e9)
    yield
    verdicts.why_unproven.cache_clear()


def test_it_prints_its_tables_and_writes_them_as_json(cli, tmp_path):
    output = cli("check", "--quick", "--json", "found.json")
    assert "llvmlite" in output and "100%" in output and "Every form agrees" in output
    found = json.loads((tmp_path / "found.json").read_text())
    assert found["ok"] and found["version"] == 1 and {"jax", "device"} <= found["versions"].keys()
    assert {x["form"]: x["verdict"] for x in found["proofs"]} == dict.fromkeys(["best", "arrays", "emulated"], "right")
    assert found["timings"] == [{"problem": "A stage", "unit": "ns", "best": 7, "arrays": 7, "memory": 2}]
    assert "add --overwrite" in cli("check", "--quick", "--json", "found.json", code=1)
    assert "is a folder" in cli("check", "--json", ".", code=1)
    assert "--quick" in cli("check", "--help") and "Prove and time" in cli("--help")
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize("fault", ["a wrong sign", "an error"])
def test_a_wrong_kernel_fails_it(fault, cli, monkeypatch):
    def applied(self, operation, *rest, original=Instructions.applied):
        if self.lanes is None and fault == "an error":
            raise RuntimeError("The driver refuses it.")
        return original(self, "add" if self.lanes is None and operation == "sub" else operation, *rest)

    monkeypatch.setattr(Instructions, "applied", applied)
    monkeypatch.setattr(report, "QUICK_PROOFS", [SMALL._replace(problem=lambda: problems.own_law(2, 3 + len(fault)))])
    output = cli("check", "--quick", "--quiet", code=1)
    assert "WRONG as emulated" in output and "WRONG as best" not in output and "Time" not in output


@pytest.mark.parametrize(
    ("verdict", "code", "is_on"), [("right", 0, True), ("no kernel", 0, False), ("WRONG", 1, False)]
)
def test_on_a_gpu_only_a_pass_with_kernels_turns_them_on(verdict, code, is_on, cli, monkeypatch):
    verdicts.record(gpu(), has_passed=not is_on)
    monkeypatch.setattr(verdicts, "_gpus", lambda: [gpu()])
    monkeypatch.setattr(report, "default_device", gpu)
    found = {"gpu": proofs.Outcome(verdict, 0.0), "arrays": proofs.Outcome("right", 0.0)}
    monkeypatch.setattr(report, "outcomes", lambda _, tried: [found[form] for form in tried])
    assert ("now uses the kernels" in cli("check", "--quick", code=code)) == is_on
    assert (verdicts.why_unproven() is None) == is_on


@pytest.mark.slow
def test_the_quick_check_passes_without_any_file_library(tmp_path):
    code = """
import sys
sys.modules.update(dict.fromkeys("pydantic xarray h5netcdf h5py pandas tomli_w matplotlib".split()))
sys.modules.update(dict.fromkeys("tomlkit chardet pint pyproj".split()))
import jaxsiac.cli
jaxsiac.cli.main(["check", "--quick", "--json", sys.argv[1]])
"""
    assert "Every form agrees" in python(code, tmp_path / "found.json", JAX_ENABLE_COMPILATION_CACHE="false")
    found = json.loads((tmp_path / "found.json").read_text())
    assert {x["verdict"] for x in found["proofs"]} == {"right"}
    assert len(found["timings"]) == 4 and all({"best", "arrays"} <= x.keys() for x in found["timings"])
