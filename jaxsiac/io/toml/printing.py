"""TOML with its arrays on few lines."""

import re
import textwrap

import tomli_w

from ...support.annotations import Options

WIDTH = 100


def toml_text(table: Options) -> str:
    """The table as TOML, with each array on as few lines as will hold it."""
    # tomli_w gives each entry of an array a line, and keeps every string within one.
    return re.sub(r"(?ms)^([^\n]* = \[)\n(.*?)^\]$", _packed, tomli_w.dumps(table))


def _packed(array: re.Match[str]) -> str:
    # Until the lines are wrapped, a NUL stands for each space within an entry, as TOML escapes its own.
    entries = "\n".join(line.strip(" ").replace(" ", "\0") for line in array[2].split("\n"))
    entries = re.sub(r"(?m)(?<=^\[)\n|,\n(?=\],$|\Z)", "", entries)
    whole = f"{array[1]}{entries}]".replace("\n", " ")
    # A matrix gets a line a row.
    rows = (
        textwrap.wrap(row, WIDTH - 5, break_long_words=False, break_on_hyphens=False)
        for row in re.split(r"(?<=\],)\n", entries)
    )
    text = whole if len(whole) <= WIDTH else "\n    ".join([array[1], *(line for row in rows for line in row)]) + ",\n]"
    return text.replace("\0", " ")
