"""Set up .venv beside this file, then run the tests, build the manual, or run a jaxsiac command in it.

python3 quickstart.py tune --out tuned
python3 quickstart.py test [pytest's options]
python3 quickstart.py docs [--quick]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extra: str) -> None:
    """Install the project, unless that was done since pyproject.toml last changed."""
    stamp, digest = VENV / f"installed{extra}", hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing into {VENV}, which takes a minute or two.", flush=True)
    if not PYTHON.exists() or subprocess.run([PYTHON, "-m", "pip", "--version"], capture_output=True).returncode:
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".{extra}"], cwd=ROOT, check=True)
    stamp.write_text(digest)


def main(arguments: list[str]) -> int:
    """Return the exit status of the command."""
    if arguments[:1] == ["test"]:
        install("[test]")
        workers = ["--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"]
        return subprocess.call([PYTHON, "-m", "pytest", "--quiet", *workers, *arguments[1:]], cwd=ROOT)
    if arguments[:1] == ["docs"]:
        install("[docs]")
        # Notebooks take the first `python` that they find.
        environment = os.environ | {"PATH": f"{PYTHON.parent}{os.pathsep}{os.environ.get('PATH', '')}"}
        return subprocess.call([PYTHON, "-m", "manual", *arguments[1:]], cwd=ROOT, env=environment)
    install("")
    return subprocess.call([PYTHON, "-m", "jaxsiac", *arguments])


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this script may meet any Python)
        sys.exit("jaxsiac needs Python 3.11 or later.")
    try:
        sys.exit(main(sys.argv[1:]))
    except subprocess.CalledProcessError:
        sys.exit("The installation failed; the messages above say why.")
    except KeyboardInterrupt:
        sys.exit(130)
