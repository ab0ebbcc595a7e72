"""Checks of an ESRI ASCII grid. GDAL reads a word or an absent number as 0, and lets a spare one shift the rest."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...support.storage import PathLike

_KEYS = rb"(?:ncols|nrows|[xy]ll(?:corner|center)|cellsize|dx|dy|nodata_value)"
_HEADER = re.compile(rb"(?:\s*" + _KEYS + rb"[ \t]+\S+)+", re.IGNORECASE)
_NUMBER = rb"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][+-]?\d+)?"
# Besides numbers, GDAL understands these marks of a void.
_FAULT = re.compile(rb"(?<!\S)(?!(?:" + _NUMBER + rb"|nan|NaN|null)(?!\S))\S+")
_CHUNK_BYTES = 1 << 20


def is_esri_ascii(head: bytes) -> bool:
    """Whether a file's first bytes, in any common encoding, are the header of an ESRI ASCII grid."""
    header = _HEADER.match(head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe"))
    return header is not None and b"ncols" in header[0].lower()


def is_plain(path: PathLike) -> bool:
    """Whether the grid is neither packed nor in an encoding that GDAL cannot read."""
    with open(path, "rb") as file:
        return re.match(_KEYS, file.read(20), re.IGNORECASE) is not None


def check_header(path: PathLike, stored: Path) -> None:
    """Raise unless the header places the grid. `stored` is the file as plain text."""
    words = _header(stored).split()
    entries = dict(zip(map(bytes.lower, words[::2]), words[1::2], strict=True))
    origins = ({b"xllcorner", b"yllcorner"}, {b"xllcenter", b"yllcenter"})
    if not any(origin <= set(entries) for origin in origins):
        raise ValueError(
            f"{path}: the header must give xllcorner and yllcorner, or xllcenter and yllcenter. Correct it."
        )
    for key, value in entries.items():
        if _FAULT.match(value) if key == b"nodata_value" else not re.fullmatch(_NUMBER, value):
            raise ValueError(
                f"{path}: the header's {key.decode()} is {value.decode('latin-1')!r}, which is no number. Correct it."
            )


def check_body(path: PathLike, stored: Path, columns: int, rows: int) -> None:
    """Raise unless the header is followed by one number for each cell."""
    header = _header(stored)
    line = header.count(b"\n") + 1
    count = 0
    for chunk in _chunks(stored, len(header)):
        codes = np.frombuffer(chunk, np.uint8)
        is_space = codes <= ord(" ")
        count += int(np.count_nonzero(is_space[:-1] & ~is_space[1:])) + int(not is_space[0])
        if not _has_only_decimals(chunk) and (fault := _first_fault(chunk)) is not None:
            line += chunk.count(b"\n", 0, fault.start())
            raise ValueError(
                f"{path}, line {line}: {fault[0][:40].decode('latin-1')!r} is not a number. Separate the numbers by "
                "spaces, and write the header's NODATA_value for a missing one."
            )
        line += int(np.count_nonzero(codes == ord("\n")))
    if count != columns * rows:
        raise ValueError(
            f"{path} has {count} values, but its header promises {columns} × {rows} = {columns * rows}. "
            "Correct ncols and nrows, or export the grid again if it was cut short."
        )


def _header(stored: Path) -> bytes:
    with open(stored, "rb") as file:
        match = _HEADER.match(file.read(4096))
    return match[0] if match else b""


def _chunks(stored: Path, start: int) -> Iterator[bytes]:
    """The file from `start` on, in pieces that split no number."""
    with open(stored, "rb") as file:
        file.seek(start)
        while chunk := file.read(_CHUNK_BYTES):
            rest = bytearray()
            while len(rest) < 100 and (byte := file.read(1)) > b" ":
                rest += byte
            # Old DOS programs end a file with Ctrl-Z.
            yield (chunk + rest + byte).replace(b"\x1a", b" ")


def _has_only_decimals(chunk: bytes) -> bool:
    """A quick test that passes most grids: every word is digits with at most a leading minus and one point."""
    codes = np.frombuffer(b" " + chunk + b" ", np.uint8)
    is_digit = codes - np.uint8(ord("0")) < 10
    is_space = codes <= ord(" ")
    is_point = codes == ord(".")
    is_sign = (codes[1:-1] == ord("-")) & is_space[:-2] & is_digit[2:]
    is_sound = (is_digit | is_space)[1:-1] | is_sign | (is_point[1:-1] & is_digit[:-2])
    if not is_sound.all():
        return False
    points = np.frombuffer(chunk.translate(None, b"0123456789"), np.uint8) == ord(".")
    return not (points[1:] & points[:-1]).any()


def _first_fault(chunk: bytes) -> re.Match[bytes] | None:
    # With all digits alike, few distinct words are left to look at.
    shapes = set(chunk.translate(bytes.maketrans(b"123456789", b"0" * 9)).split())
    return _FAULT.search(chunk) if any(map(_FAULT.match, shapes)) else None
