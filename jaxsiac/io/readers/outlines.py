"""Outlines of bodies, such as aerofoils, from users' files."""

import itertools
import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...support.printing import warn
from ...support.storage import PathLike
from .cells import COMMENT, NUMBER, PLAIN, cells_of, delimiter_of, number_in
from .headers import Layout, headers_in
from .names import squashed
from .text import read_text

MAX_OUTLINE_BYTES = 5e6
# NACA's tables print dots where a station has no ordinate, and bracket those of a blunt trailing edge.
_NO_ORDINATE = re.compile(r"[\d.]+\s+\.{3,}")
_BRACKETED = re.compile(r"(?<=\s)\((-?\d*\.\d+)\)$")
_MSES_SEPARATOR = 999.0
# Fewer rows of two numbers than this are no aerofoil.
_FEWEST_POINTS = 10


def read_outline(path: PathLike) -> Float[np.ndarray, "points 2"]:
    """Read the outline of an aerofoil or another body, from a text file with x and y in each row.

    Give the points to `aerofoil_mesh`, `Polygon` or `Spline`. Titles, comments, notes below the points, the domain
    line of MSES and the reference point of AeroDyn are passed over. An aerofoil may be in Selig's layout, once around
    from the trailing edge; or in Lednicer's, with each surface from the leading edge. The numbers stay in their unit.

    Args:
        path: the file, of at most 5 MB.

    Returns:
        The points in order around the body, of shape (points, 2), with none repeated.

    Raises:
        ValueError: if a row among the points is not two numbers, or Lednicer's counts do not fit the rows.
        FileNotFoundError: if there is no such file.
    """
    texts = read_text(path, MAX_OUTLINE_BYTES).translate(PLAIN).splitlines()
    lines = _lines(texts)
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
    rows = _without_reference(path, rows, " ".join(texts[: lines[start].number - 1]))
    points = _in_order(path, rows)
    return points[(points != np.roll(points, -1, 0)).any(1)]


class _Line(NamedTuple):
    """A line that holds more than a comment, with its numbers if it holds nothing else."""

    number: int
    cells: list[str]
    values: list[float] | None
    is_first: bool

    @property
    def point(self) -> list[float] | None:
        """(x, y), which a z of 0 may follow."""
        values = self.values
        return values[:2] if values and (len(values) == 2 or values[2:] == [0]) else None

    def refusal(self, path: PathLike) -> ValueError:
        """The error for a line that should have been a point."""
        return ValueError(f"{path}, line {self.number}: this row is not two numbers, x and y. Correct it.")


def _lines(texts: list[str]) -> list[_Line]:
    """Hand-made files mix their delimiters, so each line is split by itself."""
    lines = []
    is_first = True
    for number, text in enumerate(texts, 1):
        text = _BRACKETED.sub(r"\1", re.sub(r"(?<=[\d)])\s*[#%!](?!N/A).*", "", text).strip())
        if text.strip(',;| \t"') and not (COMMENT.match(text) or _NO_ORDINATE.fullmatch(text)):
            cells = [word for cell in cells_of(text, delimiter_of([text])) for word in cell.split()] or [text]
            values = list(map(number_in, cells)) if all(map(NUMBER.fullmatch, cells)) else None
            lines.append(_Line(number, cells, values, is_first))
        is_first &= not text
    return _in_plane(texts, lines) if lines else lines


def _in_plane(texts: list[str], lines: list[_Line]) -> list[_Line]:
    """The lines with x and y alone, where a header names them among other columns, or one of three is constant."""
    middle = lines[len(lines) // 2]
    width = len(middle.cells)
    rows = {line.number: np.array(list(map(number_in, line.cells))) for line in lines if len(line.cells) == width}
    rows = {number: row for number, row in rows.items() if np.isfinite(row).sum() > 1}
    chosen: Any = np.flatnonzero(np.ptp(list(rows.values()), 0) > 0) if width == 3 and len(rows) > 2 else []
    layout = Layout(delimiter_of([texts[middle.number - 1]]), ["number"] * width)
    for header in headers_in(texts[: min(rows, default=1) - 1], layout):
        names = [squashed(name).removesuffix("c") for name in header.names if name]
        if names.count("x") == names.count("y") == 1 and "z" not in names and len(names) in (width, width - 1):
            # An index may stand in front, without a name.
            chosen = [names.index(axis) + width - len(names) for axis in "xy"]
    points = {n: row[chosen].tolist() for n, row in rows.items() if len(chosen) == 2 and np.isfinite(row[chosen]).all()}
    return [line._replace(values=points.get(line.number, line.values)) for line in lines]


def _without_reference(path: PathLike, rows: np.ndarray, titles: str) -> np.ndarray:
    """The rows without a first one that stands apart from a whole aerofoil, as AeroDyn's reference point does."""
    steps = np.linalg.norm(np.diff(rows, axis=0), axis=1)
    is_apart = _is_complete(rows[1:]) and steps[0] > 2 * steps[1:].max() and not _is_complete(rows)
    if is_apart and re.search("(?i)reference|numcoords", titles):
        return rows[1:]
    if is_apart and rows[0, 0] < rows[1:, 0].max():
        warn(f"{path}: the first point lies far from the others, which close without it. Remove it if it is no corner.")
    return rows


def _check_titles(path: PathLike, titles: list[_Line]) -> None:
    """Refuse a line above the points that looks as if it had been one."""
    for line in titles:
        # MSES lists the inlet, the outlet, the bottom and the top of its grid above the points, and perhaps a pitch.
        box = line.values or []
        if line is titles[-1] and len(box) in (4, 5) and box[0] < box[1] and box[2] < box[3]:
            continue
        start = NUMBER.match(line.cells[0])
        numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in line.cells)
        is_row = not line.is_first and len(line.cells) - 1 <= numbers and 0 < numbers <= 2
        is_title = line.is_first and any(re.search("[A-Za-z]{3}", cell) for cell in line.cells[2:])
        if is_row or (start and "." in start[0] and not is_title):
            raise line.refusal(path)


def _check_notes(path: PathLike, rows: np.ndarray, notes: list[_Line]) -> None:
    """Refuse lines below the points that may be a damaged point, or that more of the outline follows."""
    runs = [len(list(run)) for is_point, run in itertools.groupby(notes, lambda line: bool(line.point)) if is_point]
    numbers = [bool(NUMBER.fullmatch(cell)) for cell in notes[0].cells] if notes else [False]
    if not _is_complete(rows):
        if runs or (numbers[0] and (len(numbers) <= 2 or all(numbers))):
            raise notes[0].refusal(path)
    # Notes may then say anything, and list a camber line, but no other body.
    elif max(runs, default=0) >= _FEWEST_POINTS and not re.match("(?i)camber|chord|mean", notes[0].cells[0]):
        place = f"{path}, line {notes[0].number}"
        raise ValueError(f"{place}: the outline ends here, and more points follow. Give each a file of its own.")


def _is_complete(rows: np.ndarray) -> bool:
    """Whether the points have come back to the trailing edge, or are as many as Lednicer's counts say."""
    if len(rows) < _FEWEST_POINTS:
        return False
    chord = np.ptp(rows, axis=0).max()
    apart = np.abs(rows[-1] - rows[0])
    is_closed = apart[np.argmax(np.ptp(rows, axis=0))] <= 1e-3 * chord and apart.max() <= 0.1 * chord
    return bool(is_closed or rows[0].sum() == len(rows) - 1)


def _in_order(path: PathLike, rows: np.ndarray) -> np.ndarray:
    upper, lower = rows[0]
    rest = rows[1:]
    if min(upper, lower) < 2 or upper % 1 or lower % 1:
        # Without the counts, the second surface begins where the first point stands again.
        again = 1 + np.flatnonzero((rest[:-2] == rows[0]).all(1))
        is_two = len(again) == 1 and np.abs(rows[again[0] - 1] - rows[-1]).max() < 0.1 * np.ptp(rows[:, 0])
        return np.r_[rows[: again[0]][::-1], rows[again[0] :]] if is_two and again[0] > 2 else rows
    if upper + lower == len(rest) and np.allclose(rest[0], rest[int(upper)], atol=0.02 * np.ptp(rest[:, 0])):
        return np.r_[rest[: int(upper)][::-1], rest[int(upper) :]]
    starts_twice = upper < len(rest) and np.array_equal(rest[0], rest[int(upper)])
    if np.abs(rest).max() < 1.5 or starts_twice:
        raise ValueError(
            f"{path} begins with {upper:g} and {lower:g}, which in Lednicer's layout count the points of two surfaces "
            f"that start at the leading edge. The {len(rest)} points after them do not fit that. Correct the counts."
        )
    return rows
