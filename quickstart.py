"""Set up .venv beside this file, then run the tests, build the manual, or run a jaxsiac command in it.

python3 quickstart.py tune --out tuned
python3 quickstart.py test [pytest's options]
python3 quickstart.py docs [--quick]

Any Python 3 can start this script. If jaxsiac cannot run on that one, the script looks for another.
JAXSIAC_VENV names another folder than .venv.
"""

# Old Pythons must be able to run this file, so it uses nothing newer than Python 3.6.
import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / os.environ.get("JAXSIAC_VENV", ".venv")
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# The minor versions of Python 3 that the tests have passed on. A later one may lack wheels of what we need.
OLDEST = 11
NEWEST = 14


def output_of(*command: object) -> str:
    """What a command prints, or nothing if it fails or does not exist."""
    try:
        return subprocess.check_output([str(word) for word in command], stderr=subprocess.DEVNULL).decode().strip()
    except (OSError, subprocess.CalledProcessError):
        return ""


def minor_version(python: object) -> int:
    """The 12 of Python 3.12, or 0 if it does not run."""
    return int(output_of(python, "-c", "import sys; print(sys.version_info[1] * (sys.version_info[0] == 3))") or 0)


def installed_pythons() -> "Iterator[str]":
    """This Python, and then those on the PATH and those of Windows's launcher, pyenv and uv, the newest first."""
    yield sys.executable
    pyenv = Path(output_of("pyenv", "root") or Path.home() / ".pyenv")
    for minor in range(NEWEST, OLDEST - 1, -1):
        version = f"3.{minor}"
        yield shutil.which(f"python{version}") or ""
        yield output_of("py", f"-{version}", "-c", "import sys; print(sys.executable)")
        yield from map(str, sorted(pyenv.glob(f"versions/{version}.*/bin/python")))
        yield output_of("uv", "python", "find", version)


def suitable_pythons() -> "Iterator[str]":
    """The installed Pythons that jaxsiac runs on. One that is newer than we have tested comes last."""
    for python in installed_pythons():
        if python and OLDEST <= minor_version(python) <= NEWEST:
            yield python
    if sys.version_info[1] > NEWEST:
        yield sys.executable


def has_pip() -> bool:
    """Whether the environment exists and works. It breaks when the Python that made it is removed."""
    return minor_version(PYTHON) >= OLDEST and bool(output_of(PYTHON, "-m", "pip", "--version"))


def create_environment() -> None:
    """Make the environment anew, with the first Python that can."""
    if VENV.exists() and any(VENV.iterdir()) and not (VENV / "pyvenv.cfg").exists():
        sys.exit(f"{VENV} is not a virtual environment. Move it away, or name another folder in JAXSIAC_VENV.")
    tried = []
    for python in suitable_pythons():
        tried.append(python)
        output_of(python, "-m", "venv", "--clear", VENV)
        if not has_pip():
            # Debian's Python comes without ensurepip, but a pip outside the environment can fill it.
            output_of(python, "-m", "venv", "--clear", "--without-pip", VENV)
            output_of(python, "-m", "pip", "--python", PYTHON, "install", "pip")
        if has_pip():
            return
    if tried:
        sys.exit(
            f"{tried[0]} could not make a virtual environment with pip in {VENV}. Check that you may write there. "
            "On Debian and Ubuntu, install the package python3-venv."
        )
    sys.exit(
        f"jaxsiac needs Python 3.{OLDEST} or later, but this is 3.{sys.version_info[1]} and no newer one was found. "
        "Install one, for example from python.org, and run this command again."
    )


def install(extra: str) -> None:
    """Install the project, unless that was done since the folder was moved or pyproject.toml last changed."""
    stamp = VENV / f"installed{extra}"
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    if stamp.exists() and stamp.read_text() == digest and minor_version(PYTHON) >= OLDEST:
        return
    print(f"Installing into {VENV}, which takes a minute or two.", flush=True)
    if not has_pip() or (minor_version(PYTHON) > NEWEST and not any(VENV.glob("installed*"))):
        create_environment()
    if run("pip", "install", "--quiet", "--editable", f".{extra}", cwd=str(ROOT)):
        minor = minor_version(PYTHON)
        remedy = f" Some libraries may have no wheels for it yet. Install Python 3.{NEWEST} too, and run this again."
        sys.exit(f"The installation on Python 3.{minor} failed, as shown above.{remedy * (minor > NEWEST)}")
    stamp.write_text(digest)


def run(module: str, *arguments: str, cwd: str = ".") -> int:
    """Run a module in the environment, and return its exit status."""
    # Notebooks take the first `python` that they find.
    path = os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", "")])
    process = subprocess.Popen([str(PYTHON), "-m", module, *arguments], cwd=cwd, env=dict(os.environ, PATH=path))
    while True:
        try:
            return process.wait()
        except KeyboardInterrupt:
            # The command got the same Ctrl-C, and needs time to save its work.
            continue


def main(arguments: "list[str]") -> int:
    """Return the exit status of the command."""
    if arguments[:1] == ["test"]:
        install("[test]")
        workers = ["--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"]
        return run("pytest", "--quiet", *workers, *arguments[1:], cwd=str(ROOT))
    if arguments[:1] == ["docs"]:
        install("[docs]")
        return run("manual", *arguments[1:], cwd=str(ROOT))
    install("")
    return run("jaxsiac", *arguments)


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
