"""TOML with its arrays on few lines."""

import itertools
from collections.abc import Iterable

import tomli_w

from ...support.annotations import Options

WIDTH = 100
_INDENT = "    "


def toml_text(table: Options) -> str:
    """The table as TOML, with each array on as few lines as will hold it."""
    # tomli_w gives each entry of an array a line, and keeps every string within one.
    given = iter(tomli_w.dumps(table).split("\n"))
    lines = []
    for line in given:
        if line.endswith(" = ["):
            entries = [entry.strip() for entry in itertools.takewhile(lambda text: text != "]", given)]
            lines += _array_lines(line, entries)
        else:
            lines.append(line)
    return "\n".join(lines)


def _array_lines(opening: str, entries: list[str]) -> list[str]:
    if len(whole := _joined([opening, *entries, "]"])) <= WIDTH:
        return [whole]
    lines = [opening]
    row = list[str]()
    depth = 0
    for entry in entries:
        row.append(entry)
        depth += (entry == "[") - (entry == "],")
        # A matrix gets a line a row.
        if (entry == "]," and depth == 0) or (entry[-1] == "," and len(_joined(row)) > WIDTH - 30):
            lines.append(_INDENT + _joined(row))
            row = []
    return [*lines, *[_INDENT + _joined(row)] * bool(row), "]"]


def _joined(pieces: Iterable[str]) -> str:
    text = ""
    for piece in pieces:
        is_closing = piece in ("]", "],")
        text = text.removesuffix(",") + piece if is_closing else text + " " * text.endswith(",") + piece
    return text
