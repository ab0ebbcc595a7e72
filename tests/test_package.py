import subprocess
import sys
import zipfile

import pytest
from helpers import ROOT, python


@pytest.mark.slow
def test_the_wheel_tunes_in_an_empty_folder(tmp_path, monkeypatch):
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "jaxsiac/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    monkeypatch.chdir(tmp_path)
    code = "import jaxsiac.cli; print(jaxsiac.__file__); jaxsiac.cli.main(['tune'])"
    output = python(code, PYTHONPATH=str(tmp_path / "site"), XDG_CACHE_HOME=str(tmp_path))
    assert output.startswith(str(tmp_path / "site"))
    assert (tmp_path / "out" / "tuned.toml").exists()
