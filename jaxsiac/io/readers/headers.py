"""Finding the columns' names among the titles, comments and units above a table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ...support.storage import PathLike
from .cells import COMMENT, MISSING, NUMBER, cells_of
from .names import Columns, bare, has_position, is_time, known_among
from .units import find_unit, measures

_MOST_LINES = 2000
_LONGEST_LINE = 200_000
_MARK = re.compile(r"""^\s*(?:[#%!*@]|//|--\s|;(?=[;\s]*[A-Za-z]))[#%!*@/;]*""")
_LABEL = re.compile(r"^\s*[A-Za-z][A-Za-z ]+[:=](?!\d)\s*")
_NUMBERED = re.compile(r"^(?:\[\d+\]=?|\(\d+\)|\d+[:=.)])\s*(?=\D)")
_ONE_A_LINE = re.compile(r"\s*col(?:umn|\.)?\s*(\d+)\s*[:=-]?\s*(\S.*)", re.IGNORECASE)
# A quoted name, or a word with any unit that follows it in brackets.
_WORD = re.compile(r""""([^"]*)"|((?:\[\d+\]=?)?[^\s,;"(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\])(?!=))?)""")
# RDB's row of widths, such as "5s 15s 20d", a rule, or the row in which a Campbell logger says how it sampled.
_FILLER = re.compile(r"\d*[sdn]|[-=_:]*|smp|avg|tot|min|max|std", re.IGNORECASE)
_TIME_UNIT = re.compile(r"|-+|[(\[].*[)\]]|yr|ts|utc|gmt|(?:yy|dd|mm|hh)[ymdhs]*[-/.: ][-/.: ymdhs]+", re.IGNORECASE)


class Layout(NamedTuple):
    """What the rows of a table look like."""

    delimiter: str
    # For each cell of a usual row, whether it is a "number", a "date", a "clock" or a "word".
    kinds: list[str]

    @property
    def key(self) -> int:
        """The column by which a row is told from a remark."""
        return next(self.kinds.index(kind) for kind in ("date", "clock", "number") if kind in self.kinds)


class Header(NamedTuple):
    """A line above the rows, split into names."""

    names: list[str]
    # Its index among the file's lines.
    line: int
    # Whether it has a name for each column, and whether it could also be prose.
    fits: bool
    is_doubtful: bool = False
    is_comment: bool = False
    # Whether the line had to be split otherwise than the rows.
    is_guess: bool = False


def headers_in(lines: Sequence[str], layout: Layout) -> list[Header]:
    """Each of the last lines that has words, split in the way that fits the table best."""
    found = []
    listed = {}
    width = len(layout.kinds)
    for i, line in list(enumerate(lines))[-_MOST_LINES:]:
        line = line[:_LONGEST_LINE]
        # A table with semicolons may begin with a column that has no name.
        is_comment = bool(COMMENT.match(line)) and not line.startswith(layout.delimiter.strip() or "\n")
        text = _MARK.sub("", line) if is_comment else line
        if match := _ONE_A_LINE.fullmatch(text):
            listed[int(match[1])] = (i, match[2].strip())
        if names := tecplot_names(lines[i:] if "=" in text else [], text):
            found.append(Header(names, i, len(names) == width))
        elif re.search(r"[^\W\d_]", text):
            ways = list(_splits(_LABEL.sub("", text), layout, is_comment))
            found.append(next((way for way in ways if way.fits), ways[0])._replace(line=i, is_comment=is_comment))
    if len(listed) > 1 and sorted(listed) == list(range(min(listed), min(listed) + len(listed))):
        names = [listed[n][1] for n in sorted(listed)]
        found = [header for header in found if header.line not in dict(listed.values())]
        found.append(Header(names, max(i for i, _ in listed.values()), len(names) == width))
    return found


def tecplot_names(lines: Sequence[str], first: str) -> list[str]:
    """The names in Tecplot's VARIABLES = ..., if that is the `first` of these lines. The list may go on below it."""
    if not re.match(r"\s*variables\s*=", first, re.IGNORECASE):
        return []
    end = next((i for i in range(1, len(lines)) if not lines[i].lstrip().startswith('"')), len(lines))
    return _words(" ".join([first.partition("=")[2], *lines[1:end]]))


def header_of_series(headers: Sequence[Header], layout: Layout) -> Header | None:
    """The last line that fits the table. A comment that names no time gives way to a line that does."""
    timed = [header for header in headers if header.fits and any(map(is_time, header.names))]
    nearest = None
    for header in reversed(headers):
        # Under a title, "hours, flow" is no row of units.
        is_above_units = nearest is None or is_units(nearest.names, layout, is_sure=True) or header in timed
        nearest = header if header.fits and is_above_units else nearest
        if not (is_units(header.names, layout) if header.fits else header.is_comment):
            break
    return timed[-1] if timed and (nearest is None or (nearest.is_comment and nearest not in timed)) else nearest


def header_of_points(path: PathLike, headers: Sequence[Header], width: int, columns: Columns | None) -> Header | None:
    """The line that names a position, or the user's columns, and is most like a header of this width."""
    keys = {bare(key).lower() for key in columns} if isinstance(columns, Mapping) else set()
    found: list[tuple[tuple[bool, float], Header]] = []
    for header in headers:
        names = header.names
        is_wanted = keys and keys <= {bare(name).lower() for name in names}
        if len(names) > 1 and (is_wanted or has_position(names)):
            known = 1.0 if is_wanted else len(known_among(names)) / len(names)
            # Prose has any number of words. A row of a delimited table may end before its remarks.
            if len(names) == width or known == 1 or not header.is_doubtful:
                is_doubtful = header.is_doubtful and known < 1
                found.append(((len(names) == width, known), header._replace(is_doubtful=is_doubtful)))
    best = [header for rank, header in found if rank == max(rank for rank, _ in found)]
    for other in best:
        if columns is None and list(map(bare, other.names)) != list(map(bare, best[-1].names)):
            raise ValueError(
                f"{path}: lines {other.line + 1} and {best[-1].line + 1} could both name the columns. Remove one, or "
                'list what they are, as in columns=["x", "u"].'
            )
    return best[-1] if best else None


def is_units(cells: Sequence[str], layout: Layout, is_sure: bool = False) -> bool:
    """Whether a line above the rows holds units, or only fills the space. A unit of time alone does not make sure."""
    key = [*cells[layout.key :], "?"][0] or ("?" if any(map(is_time, cells)) else "")
    # "Q (l/s)" is a name: the slash that marks a unit stands before any bracket.
    is_known = all(find_unit(cell) or re.search(r"^$|^[(\[]|^[^(\[]*(?:[^\W\d]/|%)", cell) for cell in cells)
    if any(map(NUMBER.fullmatch, cells)):
        # The only number that is a unit is 1.
        return is_known and any(cell == "-" or not (cell in ("", "1") or MISSING.fullmatch(cell)) for cell in cells)
    has_time_unit = _TIME_UNIT.fullmatch(key) or (measures(key, "s") and not is_sure)
    return bool(has_time_unit or is_known or all(map(_FILLER.fullmatch, cells)))


def units_below(header: Header, headers: Sequence[Header], layout: Layout) -> list[str]:
    """The row of units under the names, if there is one."""
    for other in headers:
        is_filler = all(re.fullmatch(r"\d+[sdn]|[sdn]", cell) for cell in other.names)
        if other.line > header.line and other.fits and is_units(other.names, layout) and not is_filler:
            return [cell.strip("()[] ") for cell in other.names]
    return []


def _splits(text: str, layout: Layout, is_comment: bool) -> Iterator[Header]:
    """The ways to split a line into names, from the likeliest."""
    delimiter, kinds = layout
    if delimiter != " " and len(cells := cells_of(text, delimiter)) > 1:
        if delimiter == "\t" and len(cells) > len(kinds) == sum(map(bool, cells)) and "word" not in kinds:
            cells = list(filter(None, cells))
        cells = [_NUMBERED.sub("", cell) for cell in cells] if _NUMBERED.match(cells[0]) else cells
        # Columns that are mostly empty make the names outnumber the usual row.
        fits = len(cells) == len(kinds) or not is_comment or (len(cells) > len(kinds) and is_time(cells[0]))
        yield Header(cells, 0, fits, is_comment or any(" " in bare(cell) for cell in cells))
        if delimiter != "\t":
            return
    text = text.strip()
    spaced = [_NUMBERED.sub("", cell.strip('"')) for cell in re.split(r"\s*\t\s*|\s{2,}(?![\s(\[])", text)]
    ways = [spaced] * (0 <= len(kinds) - len(spaced) <= ("clock" in kinds)) + [_words(text)]
    ways.append(re.split(r"(?<=[)\]])\s+(?![(\[])", text))
    ways += [text.split()] * all(find_unit(word.strip("()[]")) for word in text.split())
    if first := re.fullmatch(r"((?:time|date|t)\w*(?:\s*[(\[].*?[)\]])?)\s+([^(\[].*)", text, re.IGNORECASE):
        ways.append(list(first.groups()))
    for cells in ways:
        # One name may stand above both the date and the time of day.
        is_joined = len(cells) == len(kinds) - 1 and delimiter == " " and kinds[0] != "word" and kinds[1] == "clock"
        names = [cells[0], "", *cells[1:]] if is_joined and cells else cells
        yield Header(
            names,
            0,
            len(names) == len(kinds),
            is_doubtful=True,
            is_guess=names != text.split(delimiter.strip(" ") or None),
        )


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<!\S)(?:\d+[:=.)]|\(\d+\))\s*(?=[^\W\d])", "", text)
    return [_NUMBERED.sub("", quoted or word) for quoted, word in _WORD.findall(text)]
