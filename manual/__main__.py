"""Build the manual into site/: gather docs/ and the pages that are made from elsewhere, and hand them to Zensical."""

import argparse
import posixpath
import re
import shutil
import subprocess
import sys

import yaml

from . import gallery, notebooks, reference
from .formulas import typeset
from .running import CACHE, ROOT, results_of

BORROWED = {"index.md": "README.md", "studies.md": "tuning/README.md", "licence.md": "LICENSE"}
NOTEBOOKS = {f"notebooks/{path.stem}.md": f"notebooks/{path.name}" for path in notebooks.paths()}


def relinked(page: str, markdown: str) -> str:
    """Links are written to work in the repository. Here they become links between pages."""
    sources = BORROWED | NOTEBOOKS
    pages = {source: name for name, source in sources.items()}
    folder = posixpath.dirname(sources.get(page, f"docs/{page}"))

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[1]))
        target = pages.get(target, target.removeprefix("docs/"))
        return "](" + posixpath.relpath(target, posixpath.dirname(page) or ".")

    return re.sub(r"\]\((?!\w+:)([\w./-]+)(?=[)#])", moved, markdown)


def written_files() -> dict[str, str | bytes]:
    """The pages, pictures and sample files of docs/, and the style sheet, by their path in the site."""
    files: dict[str, str | bytes] = {"site.css": (ROOT / "manual" / "site.css").read_bytes()}
    for path in (ROOT / "docs").rglob("*.*"):
        name = path.relative_to(ROOT / "docs").as_posix()
        files[name] = path.read_text("utf-8") if path.suffix == ".md" else path.read_bytes()
    return files


def main() -> int:
    """Return the exit status of the build, which a broken link fails."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run no notebook and no case; earlier results still show")
    results = results_of(notebooks.jobs() | gallery.jobs(), run=not parser.parse_args().quick)
    files = written_files()
    files |= {page: (ROOT / source).read_text("utf-8") for page, source in BORROWED.items()}
    files |= notebooks.pages(results) | gallery.pages(results) | reference.pages()
    shutil.rmtree(stage := CACHE / "stage", ignore_errors=True)
    for name, content in files.items():
        (path := stage / "docs" / name).parent.mkdir(parents=True, exist_ok=True)
        content = typeset(relinked(name, content)) if name.endswith(".md") else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    config = yaml.safe_load((ROOT / "manual" / "site.yml").read_text("utf-8"))
    tabs = {title: pages for tab in config["nav"] for title, pages in tab.items()}
    tabs["Tutorials"].extend(NOTEBOOKS)
    tabs["Reference"].extend(reference.pages())
    config["plugins"][-1]["mkdocstrings"]["handlers"]["python"]["paths"] = [str(ROOT)]
    (stage / "mkdocs.yml").write_text(yaml.safe_dump(config, sort_keys=False), "utf-8")
    if status := subprocess.call([sys.executable, "-m", "zensical", "build", "--strict"], cwd=stage):
        return status
    shutil.rmtree(ROOT / "site", ignore_errors=True)
    (stage / "site").rename(ROOT / "site")
    print(f"Open {ROOT / 'site' / 'index.html'} in a browser.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
