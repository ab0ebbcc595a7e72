"""Finding the columns' names among the titles, comments and units above a table."""

import csv
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...support.storage import PathLike
from .names import bare, is_known, is_x
from .table import Columns

# A spreadsheet's error values, such as #N/A, also start with the mark.
COMMENT = re.compile(r"""\s*"?(?:#(?![A-Z/0]+[!?]?"?\s*[,;\t]\s*"?[-+\d])|%|!|//|\*|@|--\s|;+\s*[A-Za-z])""")
_MARK = re.compile(r"""^\s*(?:[#%!*@]|//|--\s|;(?=[;\s]*[A-Za-z]))[#%!*@/;]*""")
_LABEL = re.compile(r"^\s*[A-Za-z][A-Za-z ]+[:=](?!\d)\s*")
_NUMBERED = re.compile(r"^(?:\[\d+\]=?|\(\d+\)|\d+[:=.)])\s*(?=\D)")
_ONE_A_LINE = re.compile(r"\s*col(?:umn|\.)?\s*(\d+)\s*[:=-]?\s*(\S.*)", re.IGNORECASE)
# A quoted name, or a word with any unit that follows it in brackets.
_WORD = re.compile(r""""([^"]*)"|((?:\[\d+\]=?)?[^\s,;"(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\])(?!=))?)""")


class Header(NamedTuple):
    """The names, the index of their line, and whether that line could also be prose."""

    names: list[str]
    line: int
    doubtful: bool = False


def cells_of(line: str, delimiter: str) -> list[str]:
    """The entries of a row, without empty ones at its end."""
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    try:
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        parts = None
    cells = [cell.strip() for cell in parts or line.split(delimiter)]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def find_header(
    path: PathLike, lines: Sequence[str], delimiter: str, width: int, columns: Columns | None
) -> Header | None:
    """The line above the data that names an x, or the user's columns, and is most like a header of this width."""
    named = [{bare(key).lower() for key in columns}] if isinstance(columns, Mapping) else []
    found: list[tuple[tuple[bool, float], Header]] = []
    for header in _candidates(lines, delimiter):
        names = header.names
        wanted = any(keys <= {bare(name).lower() for name in names} for keys in named if keys)
        if len(names) > 1 and (wanted or any(is_x(name, names) for name in names)):
            known = 1.0 if wanted else sum(is_known(name, names) for name in names) / len(names)
            # Prose has any number of words. A row of a delimited table may end before its remarks.
            if len(names) == width or known == 1 or not header.doubtful:
                found.append(((len(names) == width, known), header._replace(doubtful=header.doubtful and known < 1)))
    if not found:
        return None
    best = [header for rank, header in found if rank == max(rank for rank, _ in found)]
    for other in best:
        if other.line != best[-1].line and list(map(bare, other.names)) != list(map(bare, best[-1].names)):
            if columns is not None:
                break
            raise ValueError(
                f"{path}: lines {other.line + 1} and {best[-1].line + 1} could both name the columns. Remove one, or "
                'list what they are, as in columns=["x", "u"].'
            )
    return best[-1]


def _candidates(lines: Sequence[str], delimiter: str) -> list[Header]:
    found = []
    listed = {}
    for i, line in enumerate(lines):
        text = _MARK.sub("", line)
        if match := _ONE_A_LINE.fullmatch(text):
            listed[int(match[1])] = (i, match[2].strip())
        elif re.match(r"\s*variables\s*=", text, re.IGNORECASE):
            # Tecplot's list may go on over further lines.
            rest = next((j for j in range(i + 1, len(lines)) if not lines[j].lstrip().startswith('"')), len(lines))
            found.append(Header(words_of(" ".join([text.partition("=")[2], *lines[i + 1 : rest]])), i))
        elif delimiter != " " and len(cells := cells_of(_LABEL.sub("", text), delimiter)) > 1:
            prose = bool(COMMENT.match(line)) or any(" " in bare(cell) for cell in cells)
            found.append(Header([_NUMBERED.sub("", cell) for cell in cells], i, prose))
            if delimiter == "\t" and len(words := words_of(_LABEL.sub("", text))) != len(cells):
                found.append(Header(words, i, True))
        else:
            found.append(Header(words_of(_LABEL.sub("", text)), i, True))
    if len(listed) > 1 and sorted(listed) == list(range(min(listed), min(listed) + len(listed))):
        found.append(Header([listed[n][1] for n in sorted(listed)], max(i for i, _ in listed.values())))
    return found


def words_of(text: str) -> list[str]:
    text = re.sub(r"(?<!\S)(?:\d+[:=.)]|\(\d+\))\s*(?=[^\W\d])", "", text)
    return [_NUMBERED.sub("", quoted or word) for quoted, word in _WORD.findall(text)]
