"""Text files as people save them."""

import codecs
import gzip
import zlib
from pathlib import Path

from ...support.storage import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    check_size(path, limit)
    data = read_bytes(path, int(limit) + 1)
    if len(data) > limit:
        raise ValueError(f"{path} unpacks to more than the limit of {limit / 1e6:,.0f} MB. Thin it out.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as plain text, such as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
