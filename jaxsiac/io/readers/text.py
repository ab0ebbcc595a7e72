"""Text files as people save them."""

import codecs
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


def read_text(path: PathLike, limit: float) -> str:
    """The text in any common encoding, with plain line ends."""
    check_size(path, limit)
    data = Path(path).read_bytes()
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
