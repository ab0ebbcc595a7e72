"""Notebooks as pages, with their outputs."""

import base64
import functools
import re
from pathlib import Path

import nbclient
import nbformat

from .running import ROOT, Job


def paths() -> list[Path]:
    """In the order of their numbers, with the paper's last."""
    found = (ROOT / "notebooks").glob("*.ipynb")
    return sorted(found, key=lambda path: (path.stem.startswith("paper"), int(re.findall(r"\d+", path.stem)[0])))


def jobs() -> dict[str, Job]:
    """One for each notebook. A change of its prose alone needs no new run."""
    return {
        f"notebook-{path.stem}": Job(repr([c.source for c in _code(_read(path))]), functools.partial(_run, path))
        for path in paths()
    }


def pages(results: dict[str, Path]) -> dict[str, str | bytes]:
    """The pages and their pictures, by path."""
    files: dict[str, str | bytes] = {}
    for path in paths():
        notebook = _read(path)
        blocks = []
        if folder := results.get(f"notebook-{path.stem}"):
            for cell, run in zip(_code(notebook), _code(_read(folder / "run.ipynb")), strict=True):
                cell.outputs = run.outputs
        for cell in notebook.cells:
            blocks.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
            blocks += [
                _shown(output, f"{path.stem}-{len(blocks)}-{i}", files)
                for i, output in enumerate(cell.get("outputs", []))
            ]
        files[f"notebooks/{path.stem}.md"] = "\n\n".join(blocks)
    return files


def executed(path: Path, folder: Path, *, timeout: int) -> nbformat.NotebookNode:
    """The notebook with its outputs, from a run in `folder` that allows each cell `timeout` seconds."""
    client = nbclient.NotebookClient(
        _read(path), timeout=timeout, coalesce_streams=True, resources={"metadata": {"path": folder}}
    )
    # Answering an output widget can stall a cell until its timeout (nbclient issue 312).
    client.comm_open_handlers.clear()
    return client.execute()


def _read(path: Path) -> nbformat.NotebookNode:
    return nbformat.read(path, as_version=4)


def _code(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def _run(path: Path, folder: Path) -> None:
    nbformat.write(executed(path, folder, timeout=1800), folder / "run.ipynb")


def _shown(output: nbformat.NotebookNode, name: str, files: dict[str, str | bytes]) -> str:
    """The output's Markdown. Any file that it needs is added to `files`."""
    data = output.get("data", {})
    if any("widget" in kind for kind in data) or output.get("name") == "stderr":
        return ""
    if "image/png" in data:
        files[f"notebooks/{name}.png"] = base64.b64decode(data["image/png"])
        return f"![The cell's picture]({name}.png)"
    if "text/html" in data:
        files[f"notebooks/{name}.html"] = data["text/html"]
        return f'<iframe src="{name}.html" width="100%" height="480" frameborder="0"></iframe>'
    return f"```text\n{(output.get('text') or data.get('text/plain', '')).rstrip()}\n```"
