import ast
import subprocess
import sys
import tomllib
import zipfile

import numpy as np
import pytest
from helpers import ROOT, python

SHORTENED = """
import sys, jax, numpy as np, jaxsiac as js, jaxsiac.cli
jax.config.update("jax_enable_x64", True)
case = js.load_case("burgers")
np.save(sys.argv[1], js.solve_batch(case.scheme, case.u0, [0.1], {"c_E": np.linspace(1, 10, 1024)}).us)
jaxsiac.cli.main(["tune", "--set", "time.save=[0.4]", "--set", "tune.iterations=5", "--out", sys.argv[1]])
"""


@pytest.mark.slow
def test_the_wheel_tunes_in_an_empty_folder_and_alike_on_the_emulated_gpu(tmp_path, monkeypatch):
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"jaxsiac/py.typed", "jaxsiac/kernels/runtime.ll"} <= set(wheel.namelist())
        wheel.extractall(tmp_path / "site")
    monkeypatch.chdir(tmp_path)
    code = "import jaxsiac.cli; print(jaxsiac.__file__); jaxsiac.cli.main(['tune'])"
    output = python(code, PYTHONPATH=str(tmp_path / "site"), XDG_CACHE_HOME=str(tmp_path))
    assert output.startswith(str(tmp_path / "site"))
    assert (tmp_path / "out" / "tuned.toml").exists()
    found = []
    for form in ("best", "emulated"):
        python(SHORTENED, form, PYTHONPATH=str(tmp_path / "site"), XDG_CACHE_HOME=str(tmp_path), JAXSIAC_KERNELS=form)
        constants = tomllib.loads((tmp_path / form / "tuned.toml").read_text("utf-8"))["viscosity"]
        found.append([constants["c_E"], constants["c_max"], *np.load(f"{form}.npy").ravel()])
    assert found[0][0] < 9
    np.testing.assert_allclose(*found, rtol=1e-8, atol=1e-10)


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxsiac as js
assert before[0] == dict(os.environ) and all(jax.config.values[k] == v for k, v in before[1].items())
assert not {"matplotlib", "xarray", "h5py", "pydantic", "typer"} & set(sys.modules)
case = js.load_case()
solution = case.solve()
print(solution.us.dtype, round(float(solution.entropy[-1]), 3))
"""
    assert python(code).strip() == "float32 0.078"


def test_no_module_uses_the_underscore_names_of_another():
    found = []
    for path in (ROOT / "jaxsiac").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {
            getattr(n, "attr", None) or n.id
            for n in nodes
            if isinstance(getattr(n, "ctx", None), ast.Store) and isinstance(n, ast.Attribute | ast.Name)
        }
        used = {n.attr for n in nodes if isinstance(n, ast.Attribute)} - own - {"_replace", "_fields", "_asdict"}
        used |= {alias.name for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names}
        found += [f"{path.name}: {name}" for name in used if name.startswith("_") and not name.endswith("__")]
    assert found == []
