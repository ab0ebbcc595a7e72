"""One line of a table: its delimiter, its cells, and the numbers and dates in them."""

import contextlib
import csv
import datetime
import re
from collections.abc import Sequence

# Hours east of Greenwich. Where a name has several meanings, it has that of the USGS, apart from BST.
ZONES = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **{"BST": 1, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9},
    **{"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8, "HST": -10, "AWST": 8, "ACST": 9.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d"
_DAY = (
    rf"\d{{1,4}}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d{{1,4}}|\d\d?[-/ ]?{_MONTH}[-/ ]?\d\d(?:\d\d)?"
    rf"|{_MONTH} \d\d?,? \d{{4}}|\d{{4}}-{_MONTH}-\d\d|{_COMPACT}"
)
_TIME_OF_DAY = r"\d+:\d\d(?::\d\d(?:[.,]\d+)?)?"
ZONE = rf"(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|[+-]\d\d:?\d\d|{'|'.join(sorted(ZONES, key=len, reverse=True))}"
CLOCK = re.compile(rf"(?:{_TIME_OF_DAY}(?: ?[AP]M)?|\d\d? ?[AP]M)(?: ?(?:{ZONE})|[+-]\d\d)?", re.IGNORECASE)
AFTER_DAY = (
    rf"(?:(?:,? +|[T_:]|(?<=\d{{8}}))(?P<clock>(?:{_TIME_OF_DAY}|(?<=[T\d])\d\d(?:\d\d){{0,2}}|\d\d?(?= ?[AP]M)"
    rf"|(?<=\d{{8}} )\d{{4}})(?: ?[AP]M)?) ?(?P<zone>{ZONE}|[+-]\d\d)?)?"
)
DATE = re.compile(rf"(?P<day>{_DAY}){AFTER_DAY}", re.IGNORECASE)
NUMBER = re.compile(r"[+-]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eEdD][+-]?\d+)?", re.ASCII)
# A spreadsheet's errors, and infinity and NaN as Windows prints them, may have digits but are no numbers.
MISSING = re.compile(r"[+-]?(?:nan|inf\w*|1\.#\w+)|n/?a|null|none|missing|mm|ice|#.*|[-*?]+", re.IGNORECASE)
_ERROR = r"(?:N/A|DIV/0|NUM|REF|VALUE|NAME|NULL)\b"
COMMENT = re.compile(rf"""\s*"?(?:#(?!{_ERROR})|%|!|//|\*(?!\*?[\w-]+\*+[,;\t]\d)|@|--\s|;+\s*[A-Za-z])""")
# Between delimiters these marks may also be part of a note, as in "gate #3" or "5 %".
_COMMENT_AFTER_WORDS = re.compile(rf"\s(?:#(?!{_ERROR})|[%!]|//).*")
_COMMENT_AFTER_CELLS = re.compile(rf'(?<=\d)\s++[#!](?!{_ERROR})[^"]{{0,1000}}$|\s#\s[^,;|\t"]{{0,1000}}$')
# 1,234.5 and 1.234,5 have both marks, and 1,234,567 has one twice, so each has only one reading.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:,\d{3}){2,}|(?:\.\d{3})+,\d+)", re.ASCII)
# A date with spaces in it is one cell, and so is a time of day with its AM or zone.
_WORD = re.compile(rf'"[^"]*"|(?:{CLOCK.pattern}|{_DAY})(?!\S)|\S+', re.IGNORECASE)
# The typographic minus, spaces that do not break, Ctrl-Z, and the full-width forms of East Asian keyboards.
PLAIN = str.maketrans("−\xa0\u202f\x1a", "-   ") | {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def delimiter_of(rows: Sequence[str], date_format: str | None = None) -> str:
    """The first mark that splits most rows. A comma may also be the decimal mark of a table with spaces."""

    def splits(row: str, mark: str) -> bool:
        cells = cells_of(row, mark)
        words = [cell for cell in cells if kind_of(cell, date_format) == "word"]
        # Only the last cell may group its thousands by spaces.
        own = words[:-1] if re.fullmatch(r"-?[1-9]\d{0,2}( \d{3})+", cells[-1]) else words
        is_spaced = any(re.fullmatch(r"(?!.*[A-Za-z]{2}).*\d +[-+]?\d[\d.,]*(?:[eEdD][-+]?\d+)?", x[-99:]) for x in own)
        is_split = len(cells) > 1 or row.rstrip(" ").endswith(mark)
        return is_split and len(words) < len(cells) and not (is_spaced and mark in ",\t")

    return next((mark for mark in ";\t|," if 2 * sum(splits(row, mark) for row in rows) > len(rows)), " ")


def cells_of(line: str, delimiter: str) -> list[str]:
    """The entries of a line, without a comment or empty ones at its end, and without plain thousands separators."""
    if delimiter == " ":
        cells = [word[0].strip('"') for word in _WORD.finditer(_COMMENT_AFTER_WORDS.sub("", line))]
    else:
        line = _COMMENT_AFTER_CELLS.sub("", line)
        is_quoted = '"' in line and len(line) < csv.field_size_limit()
        parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if is_quoted else None
        cells = [cell.strip() for cell in parts or line.split(delimiter)]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return [_ungrouped(cell) if "," in cell and _THOUSANDS.fullmatch(cell) else cell for cell in cells]


def kind_of(cell: str, date_format: str | None = None) -> str:
    """Whether a cell is a "number", a "date", a "clock" or a "word"."""
    if NUMBER.fullmatch(cell):
        return "number"
    if date_format is not None and "%y" in date_format.lower():
        with contextlib.suppress(ValueError, re.error):
            datetime.datetime.strptime(cell, date_format)
            return "date"
    return "date" if DATE.fullmatch(cell) else "clock" if CLOCK.fullmatch(cell) else "word"


def number_in(cell: str) -> float:
    """The value of a cell with either decimal mark and Fortran's exponents, or NaN."""
    return float(cell.replace(",", ".").lower().replace("d", "e")) if NUMBER.fullmatch(cell) else float("nan")


def _ungrouped(cell: str) -> str:
    return cell.replace("." if cell.rfind(",") > cell.rfind(".") >= 0 else ",", "")
