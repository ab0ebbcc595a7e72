"""Running a page's examples as a reader would: in order, in a folder that holds the files of docs/examples.

| In a page | What is done |
| --- | --- |
| A block of `python` | It runs, in one process with the page's others. |
| A line of `sh` that starts with `jaxsiac` | It runs. |
| A block with `title="Output"` | The page's examples must have printed these lines, with each number within 5 %. |
| A block with another title | It is saved under that name. If that is a sample file, it must show how this starts. |
| A picture with a title | The examples must have written a file of that name. |

`python -m manual.examples docs/floods.md` runs a page, and copies its pictures into docs/pictures.
"""

import argparse
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import PIL.Image

from .running import ROOT

SAMPLES = ROOT / "docs" / "examples"
_BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
_PICTURE = re.compile(r'!\[[^]]*\]\((\S+) "([^"]+)"\)')
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_TOLERANCE = 0.05


class Block(NamedTuple):
    """A fenced block of a page."""

    language: str
    title: str
    text: str

    @property
    def commands(self) -> list[str]:
        """The lines that call jaxsiac from a shell."""
        return [line for line in self.text.splitlines() if self.language == "sh" and line.startswith("jaxsiac ")]


def blocks(page: Path) -> list[Block]:
    """The page's fenced blocks, in order."""
    return [Block(*found) for found in _BLOCK.findall(page.read_text("utf-8"))]


def has_examples(page: Path) -> bool:
    """Whether the page has Python or commands to run."""
    return any(block.language == "python" or block.commands for block in blocks(page))


def shown_file(page: Path, name: str) -> str:
    """The text of the file that the page shows under this name."""
    (text,) = (block.text for block in blocks(page) if block.title == name)
    return text


def run(page: Path, folder: Path) -> str:
    """Run the page's examples in an empty folder, and return what they printed.

    Raises:
        RuntimeError: if one fails.
    """
    shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
    (folder / "page.py").write_text(_script(page), "utf-8")
    settings = {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"}
    result = subprocess.run(
        [sys.executable, "page.py"], cwd=folder, env=os.environ | settings, capture_output=True, encoding="utf-8"
    )
    if result.returncode:
        raise RuntimeError(f"An example of {page.name} failed.\n{result.stdout}\n{result.stderr}")
    return result.stdout


def unmet_claims(page: Path, folder: Path, printed: str) -> list[str]:
    """The lines of output, the sample files and the pictures that the page shows, but that its run did not give."""
    unmet = [written for _, written in _pictures(page) if not (folder / written).exists()]
    for block in blocks(page):
        if block.title == "Output":
            unmet += [line for line in block.text.splitlines() if not was_printed(line, printed)]
        elif block.title and not (folder / block.title).read_text("utf-8").startswith(block.text):
            unmet.append(block.title)
    return unmet


def was_printed(shown: str, printed: str) -> bool:
    """Whether a printed line starts with the same words as `shown`, and with nearly the same numbers."""
    for line in printed.splitlines():
        if _words(line).startswith(_words(shown)):
            pairs = zip(_NUMBER.findall(shown), _NUMBER.findall(line), strict=False)
            if all(math.isclose(float(claimed), float(found), rel_tol=_TOLERANCE) for claimed, found in pairs):
                return True
    return False


def _words(line: str) -> str:
    return " ".join(_NUMBER.sub("#", line).split())


def _pictures(page: Path) -> list[tuple[str, str]]:
    """For each picture that an example draws: its link in the page, and the file that the example writes."""
    return _PICTURE.findall(page.read_text("utf-8"))


def _script(page: Path) -> str:
    lines = ["import pathlib as _pathlib", "import subprocess as _subprocess"]
    for block in blocks(page):
        if block.language == "python":
            lines.append(block.text)
        elif block.title not in ("", "Output") and not (SAMPLES / block.title).exists():
            lines.append(f"_pathlib.Path({block.title!r}).write_text({block.text!r}, 'utf-8')")
        for command in block.commands:
            # Through a shell, since the pages redirect output and add comments.
            shell_line = f'"{sys.executable}" -m {command}'
            lines.append(f"_subprocess.run({shell_line!r}, shell=True, check=True)")
    return "\n".join(lines)


def main() -> int:
    """Return 1 if a page shows what its examples do not give."""
    parser = argparse.ArgumentParser(description="Run pages of the manual, and renew their pictures.")
    parser.add_argument("pages", nargs="+", type=Path)
    unmet = []
    for page in parser.parse_args().pages:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            printed = run(page, folder)
            print(printed)
            unmet += [f"{page}: {claim}" for claim in unmet_claims(page, folder, printed)]
            for link, written in _pictures(page):
                # A palette keeps the repository small.
                PIL.Image.open(folder / written).convert("RGB").quantize().save(page.parent / link, optimize=True)
    for claim in unmet:
        print(f"Not as shown in {claim}", file=sys.stderr)
    return 1 if unmet else 0


if __name__ == "__main__":
    sys.exit(main())
