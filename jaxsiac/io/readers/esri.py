"""Checks of an ESRI ASCII grid. GDAL reads a word or an absent number as 0, and lets a spare one shift the rest."""

import re
from pathlib import Path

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
        raise ValueError(f"{path}: the header must give xllcorner and yllcorner, or xllcenter and yllcenter. Add them.")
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
    with open(stored, "rb") as file:
        file.seek(len(header))
        # Old DOS programs end a file with Ctrl-Z.
        while chunk := (file.read(_CHUNK_BYTES) + file.readline()).replace(b"\x1a", b" "):
            # With all digits alike, few distinct words are left to look at.
            words = chunk.translate(bytes.maketrans(b"123456789", b"0" * 9)).split()
            if any(map(_FAULT.match, set(words))) and (fault := _FAULT.search(chunk)):
                line += chunk.count(b"\n", 0, fault.start())
                raise ValueError(
                    f"{path}, line {line}: {fault[0][:40].decode('latin-1')!r} is not a number. Separate the numbers "
                    "by spaces, and write the header's NODATA_value for a missing one."
                )
            count += len(words)
            line += chunk.count(b"\n")
    if count != columns * rows:
        raise ValueError(
            f"{path} has {count} values, but its header promises {columns} × {rows} = {columns * rows}. "
            "Correct ncols and nrows, or export the grid again if it was cut short."
        )


def _header(stored: Path) -> bytes:
    with open(stored, "rb") as file:
        match = _HEADER.match(file.read(4096))
    return match[0] if match else b""
