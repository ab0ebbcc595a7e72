"""Outlines of bodies, such as aerofoils, from users' files."""

import itertools
import re
import unicodedata
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...support.storage import PathLike
from .text import read_text

MAX_OUTLINE_BYTES = 5e6
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.IGNORECASE)
# These begin like comments.
_SPREADSHEET_ERROR = re.compile(r"#(N/A|(DIV/0|NUM|REF|VALUE)!|NAME\?)")
_Y_FIRST = re.compile(r"\W*y\b.*[\s,;]\W*x\b.*", re.IGNORECASE)
# NACA's tables print dots where a station has no ordinate, and bracket those of a blunt trailing edge.
_NO_ORDINATE = re.compile(r"[\d.]+\s+\.{3,}")
_BRACKETED = re.compile(r"(?<=\s)\((-?\d*\.\d+)\)$")
_MSES_SEPARATOR = 999.0
# Fewer rows of two numbers than this are no aerofoil.
_FEWEST_POINTS = 10


def read_outline(path: PathLike) -> Float[np.ndarray, "points 2"]:
    """Read the outline of an aerofoil or another body, from a text file with x and y in each row.

    Give the points to `aerofoil_mesh`, `Polygon` or `Spline`. Titles, comments, notes below the points and the domain
    line of MSES are passed over. An aerofoil may be in Selig's layout, once around from the trailing edge; or in
    Lednicer's, with two counts and then each surface from the leading edge.

    Args:
        path: the file, of at most 5 MB.

    Returns:
        The points in order around the body, of shape (points, 2), with none repeated.

    Raises:
        ValueError: if a row among the points is not two numbers, or Lednicer's counts do not fit the rows.
        FileNotFoundError: if there is no such file.
    """
    lines = _lines(path)
    start = next((i for i, line in enumerate(lines) if line.point), len(lines))
    end = next((i for i in range(start, len(lines)) if not lines[i].point), len(lines))
    # Some programs give the number of points on a line above them.
    _check_titles(path, [line for line in lines[:start] if line.values != [end - start]])
    rows = np.array([line.point for line in lines[start:end]]).reshape(-1, 2)
    _check_notes(path, rows, lines[end:])
    if len(rows) < 3:
        raise ValueError(f"{path} holds {len(rows)} rows of two numbers. An outline needs three or more points.")
    if (rows == _MSES_SEPARATOR).all(1).any():
        raise ValueError(f"{path} holds several elements, parted by 999.0 999.0. Give each a file of its own.")
    if any(_Y_FIRST.fullmatch(line.text) for line in lines[:start]):
        rows = rows[:, ::-1]
    points = _in_order(path, rows)
    return points[(points != np.roll(points, -1, 0)).any(1)]


class _Line(NamedTuple):
    """A line that holds more than a comment, with its numbers if it holds nothing else."""

    number: int
    text: str
    values: list[float] | None
    is_first: bool

    @property
    def point(self) -> list[float] | None:
        """(x, y), which a z of 0 may follow."""
        values = self.values
        return values[:2] if values and (len(values) == 2 or values[2:] == [0]) else None

    @property
    def cells(self) -> list[str]:
        """The line's words and numbers."""
        return re.findall(r'[^\s,;"]+', self.text)

    def refusal(self, path: PathLike) -> ValueError:
        """The error for a line that should have been a point."""
        return ValueError(f"{path}, line {self.number}: this row is not two numbers, x and y. Correct it.")


def _lines(path: PathLike) -> list[_Line]:
    lines = []
    is_first = True
    for number, line in enumerate(read_text(path, MAX_OUTLINE_BYTES).splitlines(), 1):
        text = re.split("[#%!]", _SPREADSHEET_ERROR.sub("error", line))[0].strip()
        # Spreadsheets write an empty row as its delimiters.
        if text.strip(",; \t") and not _NO_ORDINATE.fullmatch(text):
            lines.append(_Line(number, text, _numbers(_BRACKETED.sub(r"\1", text)), is_first))
        is_first &= not line.strip()
    return lines


def _check_titles(path: PathLike, titles: list[_Line]) -> None:
    """Refuse a line above the points that looks as if it had been one."""
    for line in titles:
        if line is titles[-1] and _is_mses_domain(line.values):
            continue
        start = _NUMBER.match(line.text)
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in line.cells)
        is_row = not line.is_first and len(line.cells) - 1 <= numbers and 0 < numbers <= 2
        is_title = line.is_first and any(re.search("[A-Za-z]{3}", cell) for cell in line.cells[2:])
        if is_row or (start and "." in start[0] and not is_title):
            raise line.refusal(path)


def _is_mses_domain(values: list[float] | None) -> bool:
    """MSES lists the inlet, the outlet, the bottom and the top of its grid above the points, and perhaps a pitch."""
    return values is not None and len(values) in (4, 5) and values[0] < values[1] and values[2] < values[3]


def _check_notes(path: PathLike, rows: np.ndarray, notes: list[_Line]) -> None:
    """Refuse lines below the points that may be a damaged point, or that more of the outline follows."""
    if not notes:
        return
    if _is_complete(rows):
        # Notes may then say anything, unless they go on to list another body.
        runs = (len(list(run)) for is_point, run in itertools.groupby(notes, lambda n: bool(n.point)) if is_point)
        if max(runs, default=0) >= _FEWEST_POINTS:
            raise ValueError(
                f"{path}, line {notes[0].number}: the outline ends here, and more points follow. "
                "Give each outline a file of its own."
            )
        return
    first = notes[0]
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in first.cells]
    is_damaged = any(numbers[:1]) and (len(numbers) <= 2 or all(numbers))
    if is_damaged or any(line.point for line in notes):
        raise first.refusal(path)


def _is_complete(rows: np.ndarray) -> bool:
    """Whether the points have come back to the trailing edge, or are as many as Lednicer's counts say."""
    if len(rows) < _FEWEST_POINTS:
        return False
    chord = np.ptp(rows, axis=0).max()
    apart = np.abs(rows[-1] - rows[0])
    is_closed = apart[np.argmax(np.ptp(rows, axis=0))] <= 1e-3 * chord and apart.max() <= 0.1 * chord
    return bool(is_closed or rows[0].sum() == len(rows) - 1)


def _numbers(line: str) -> list[float] | None:
    """None unless the line holds numbers alone."""
    words = unicodedata.normalize("NFKC", line).replace(";", " ").replace('"', " ").replace("−", "-").split()
    if len(words) > 1 and all(re.fullmatch(r"[^,]+(,[^,]+)?", word) for word in words) and "." not in line:
        words = [word.replace(",", ".") for word in words]
    words = " ".join(words).replace(",", " ").split()
    return [float(word.lower().replace("d", "e")) for word in words] if all(map(_NUMBER.fullmatch, words)) else None


def _in_order(path: PathLike, rows: np.ndarray) -> np.ndarray:
    upper, lower = rows[0]
    rest = rows[1:]
    if min(upper, lower) < 2 or upper % 1 or lower % 1:
        return rows
    if upper + lower == len(rest) and np.allclose(rest[0], rest[int(upper)], atol=0.02 * np.ptp(rest[:, 0])):
        return np.r_[rest[: int(upper)][::-1], rest[int(upper) :]]
    starts_twice = upper < len(rest) and np.array_equal(rest[0], rest[int(upper)])
    if np.abs(rest).max() < 1.5 or starts_twice:
        raise ValueError(
            f"{path} begins with {upper:g} and {lower:g}, which in Lednicer's layout count the points of two surfaces "
            f"that start at the leading edge. The {len(rest)} points after them do not fit that. Correct the counts."
        )
    return rows
