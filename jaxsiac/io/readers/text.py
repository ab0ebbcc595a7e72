"""Text files as people save them."""

import gzip
import zlib
from pathlib import Path

from ...support.storage import PathLike

# A table has too few letters to tell one old code page from another, so only that of Western Windows is on offer.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def check_size(path: PathLike, limit: float) -> None:
    """Raise unless `path` is a file of at most `limit` bytes."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name; in a case it is relative to the case.")
    if (size := Path(path).stat().st_size) > limit:
        raise ValueError(f"{path} has {size / 1e6:,.0f} MB, past the limit of {limit / 1e6:,.0f} MB. Thin it out.")


def read_bytes(path: PathLike, count: int) -> bytes:
    """The first `count` bytes of a file, unpacked if it is gzipped."""
    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return file.read(min(count, Path(path).stat().st_size))
        try:
            return gzip.GzipFile(fileobj=file).read(count)
        except (OSError, EOFError, zlib.error):
            raise ValueError(f"{path} is a damaged gzip file. Fetch it or pack it again.") from None


def read_text(path: PathLike, limit: float) -> str:
    """The text in any common encoding, gzipped or not, with plain line ends."""
    import chardet

    check_size(path, limit)
    data = read_bytes(path, int(limit) + 1)
    if len(data) > limit:
        raise ValueError(f"{path} unpacks to more than the limit of {limit / 1e6:,.0f} MB. Thin it out.")
    # Ctrl-Z, with which old programs end a text, would count as binary.
    found = chardet.detect(data.replace(b"\x1a", b" "), max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    if found["encoding"] is None or "\0" in (text := data.decode(found["encoding"], "replace")):
        raise ValueError(f"{path} is not a text file. Save it as plain text, such as UTF-8.")
    return text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
