"""A case as a person would write it: the text of its source, edited where the case has changed.

A checked case has lost its spelling, since "1/pi" is a number there and "wall" is a table. So each part that is
unchanged since the case was loaded stays as it was typed, with its comments.
"""

import datetime
import tomllib
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import AoT, InlineTable

from ...support.annotations import Options
from .printing import WIDTH, toml_text
from .schema import CaseSpec

# The order of the keys in these tables decides that of columns, axes and random draws.
_ORDERED = ("probes", "vary")


def case_text(table: Options, loaded: Options, given: Options, source: str) -> str:
    """The text of the checked case `table`, which was once `loaded` from the table `given` and the text `source`."""
    # A formula that is kept could mean something else beside a constant that was added.
    for wanted in (_respelled(table, loaded, given), _respelled(table, None, None)):
        document = tomlkit.parse(source)
        _edit(document, tomllib.loads(source), wanted)
        if _loads_to(text := document.as_string().rstrip() + "\n", table):
            return text
    return toml_text(table)


def _loads_to(text: str, table: Options) -> bool:
    try:
        return CaseSpec.model_validate(tomllib.loads(text)).model_dump(exclude_none=True, exclude_unset=True) == table
    except ValueError:
        return False


def _respelled(value: Any, loaded: Any, given: Any) -> Any:
    """`value`, with the form that was `given` wherever it is still what was `loaded` from that."""
    if repr(value) == repr(loaded) and _is_toml(given):
        return given
    if isinstance(value, list | tuple):
        if isinstance(given, dict) and isinstance(loaded, list) and len(value) == len(loaded) == 1:
            return _respelled(value[0], loaded[0], given)
        is_alike = all(isinstance(other, list) and len(other) == len(value) for other in (loaded, given))
        return list(map(_respelled, value, *((loaded, given) if is_alike else [[None] * len(value)] * 2)))
    if isinstance(value, dict):
        loaded, given = (other if isinstance(other, dict) else {} for other in (loaded, given))
        spellings = {key.lower(): key for key in given}
        keys = {key: key if key in given or key not in loaded else spellings.get(key.lower(), key) for key in value}
        return {own: _respelled(value[key], loaded.get(key), given.get(own)) for key, own in keys.items()}
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e9 else value


def _is_toml(value: Any) -> bool:
    """Whether TOML can hold a value, which a change made from Python need not be."""
    if isinstance(value, dict | list):
        return all(map(_is_toml, value.values() if isinstance(value, dict) else value))
    return type(value) in (bool, int, float, str, datetime.date, datetime.datetime)


def _edit(node: Any, typed: Options, wanted: Options, name: str = "") -> None:
    """Change a table of the document, which holds `typed`, until it holds `wanted`."""
    is_shuffled = name in _ORDERED and [key for key in typed if key in wanted] != list(wanted)[: len(typed)]
    for key in [key for key in typed if is_shuffled or key not in wanted]:
        del node[key], typed[key]
    for key, value in wanted.items():
        old = typed.get(key)
        # A section that is changed to a bare kind keeps its place. An obstacle's text may be a formula.
        if isinstance(value, str) and isinstance(old, dict) and "kind" in old and key.lower() != "obstacle":
            value = {"kind": value}
        if repr(old) == repr(value):
            continue
        is_long = len(line := f"value = {_inline(value)}") + len(key) > WIDTH
        # A header would move a table behind its neighbours.
        needs_header = isinstance(value, dict) and name not in _ORDERED and (is_long or not (name or old))
        if needs_header and not _is_open(node, key):
            node[key], old = tomlkit.table(), {}
        if isinstance(value, dict) and _is_open(node, key):
            _edit(node[key], old or {}, value, key.lower())
        elif isinstance(node.get(key), AoT) and isinstance(value, list) and len(value) == len(typed[key]):
            for entries in zip(node[key], typed[key], value, strict=True):
                _edit(*entries, key)
        else:
            line = toml_text({"value": value}) if is_long and isinstance(value, list) else line
            node[key] = tomlkit.parse(line).item("value")


def _is_open(node: Any, key: str) -> bool:
    """Whether a key holds a table with lines of its own, which can be edited one by one."""
    return isinstance(node.get(key), Mapping) and not isinstance(node[key], InlineTable)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        entries = ", ".join(f"{tomlkit.key(key).as_string()} = {_inline(entry)}" for key, entry in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    return f"[{', '.join(map(_inline, value))}]" if isinstance(value, list) else tomlkit.item(value).as_string()
