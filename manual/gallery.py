"""The ready-made cases, each with its command and the picture that this draws."""

import functools
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

from .running import ROOT, Job

CASES = {path.stem: tomllib.loads(path.read_text("utf-8")) for path in (ROOT / "jaxsiac/cases/builtin").glob("*.toml")}
INTRODUCTION = """# Built-in cases

Each command below runs a built-in case, and draws its result as `solution.png`. Most take under a minute on one core,
and the largest take several. `jaxsiac show NAME > mine.toml` copies a case for you to [change](cases.md)."""
WITHOUT_PICTURES = """This copy of the manual was built with `--quick`, so it has no picture of a case that had not been
run. `python3 quickstart.py docs` runs them all."""
# Where a case at its own size would hold up the build.
LIGHTER = {"taylor-green": ["--set", "mesh.elements=[4,4,4]"], "viscous-cylinder": ["--set", "time.save=8"]}
SECTIONS = ("Shocks in a gas", "Viscous flow", "Shallow water", "Bodies", "Scalar laws", "A gas on DGSEM and ModalDG")


def jobs() -> dict[str, Job]:
    """One for each case, from the end of the alphabet, where the long ones are."""
    return {
        f"case-{name}": Job(repr(_command(name, "")), functools.partial(_run, name))
        for name in sorted(CASES, reverse=True)
    }


def pages(results: dict[str, Path]) -> dict[str, str | bytes]:
    """The page and its pictures, by path."""
    files: dict[str, str | bytes] = {}
    blocks = [INTRODUCTION]
    if any(f"case-{name}" not in results for name in CASES):
        blocks.append(WITHOUT_PICTURES)
    for section in SECTIONS:
        blocks.append(f"## {section}")
        for name in sorted(name for name, case in CASES.items() if _section(case) == section):
            blocks += [f"### {name}", f"{CASES[name]['title']}.", f"```sh\n{shlex.join(_command(name, name))}\n```"]
            if folder := results.get(f"case-{name}"):
                files[f"gallery/{name}.png"] = (folder / "solution.png").read_bytes()
                blocks.append(f"![The solution of {name}](gallery/{name}.png)")
    return files | {"gallery.md": "\n\n".join(blocks)}


def _section(case: dict[str, dict[str, str]]) -> str:
    law = case.get("equation", {}).get("kind")
    if "obstacle" in case:
        return "Bodies"
    if law == "euler":
        return SECTIONS[0] if case["space"].get("kind") == "subcell" else SECTIONS[-1]
    return {"navier-stokes": "Viscous flow", "shallow-water": "Shallow water"}.get(str(law), "Scalar laws")


def _command(name: str, out: str) -> list[str]:
    return ["jaxsiac", "run", name, *LIGHTER.get(name, []), "--out", out]


def _run(name: str, folder: Path) -> None:
    subprocess.run(
        [sys.executable, "-m", *_command(name, str(folder)), "--quiet"], check=True, stdout=subprocess.DEVNULL
    )
    (folder / "solution.nc").unlink()
