"""A case as a person would write it: in a natural order, with the spelling and the comments of its source.

A checked case has lost both, since "1/pi" is a number there and "wall" is a table. So each part that is unchanged
since the case was loaded is taken from the source again.
"""

import datetime
import tomllib
from typing import Any

import tomli_w

from ...support.annotations import Options
from .comments import KeyPath, Statement, statements_of
from .printing import WIDTH, toml_text
from .schema import CaseSpec

# The problem comes first, then how it is run, and then its studies.
ORDER = (
    "title",
    "version",
    "dtype",
    "limiter",
    "equation",
    "mesh",
    "space",
    "obstacle",
    "correction",
    "viscosity",
    "stepper",
    "constants",
    "boundary",
    "initial",
    "source",
    "time",
    "steady",
    "probes",
    "flood",
    "forces",
    "reference",
    "tune",
    "calibrate",
    "sweep",
    "dataset",
)
# The order of the keys in these tables decides that of columns, axes and random draws.
_ORDERED = ("constants", "probes", "vary")


def case_text(table: Options, loaded: Options, given: Options, source: str) -> str:
    """The text of a case, which loads to `table` again.

    Args:
        table: the checked case.
        loaded: the checked case as it was when it was loaded.
        given: the table from which `loaded` was made.
        source: the text of the case's file, or "" if it had none.
    """
    layout = _Layout(statements_of(source))
    text = layout.text(_respelled(table, loaded, given))
    # A formula that is kept could mean something else beside a constant that was added.
    return text if _loads_to(text, table) else layout.text(_tidied(table))


def _loads_to(text: str, table: Options) -> bool:
    try:
        return CaseSpec.model_validate(tomllib.loads(text)).model_dump(exclude_none=True, exclude_unset=True) == table
    except ValueError:
        return False


def _respelled(value: Any, loaded: Any, given: Any, name: str = "") -> Any:
    """`value`, with the form that was `given` wherever it is still what was `loaded` from that."""
    # Unlike ==, repr sees the order of keys.
    if repr(value) == repr(loaded) and _is_toml(given):
        return given
    if isinstance(value, list) and isinstance(loaded, list) and len(value) == len(loaded):
        if isinstance(given, dict) and len(value) == 1:
            return _respelled(value[0], loaded[0], given)
        if isinstance(given, list) and len(given) == len(value):
            return [_respelled(*entries) for entries in zip(value, loaded, given, strict=True)]
    if not all(isinstance(each, dict) for each in (value, loaded, given)):
        return _tidied(value)
    spellings = {key.lower(): key for key in given}
    keys = list(value)
    if name not in _ORDERED:
        places = {key: place for place, key in enumerate(["kind", *spellings])}
        keys.sort(key=lambda key: places.get(key.lower(), len(places)))
    table = {}
    for key in keys:
        spelling = key if key in given or key not in loaded else spellings.get(key.lower(), key)
        table[spelling] = _respelled(value[key], loaded.get(key), given.get(spelling), key)
    return table


def _is_toml(value: Any) -> bool:
    """Whether TOML can hold a value, which a change made from Python need not be."""
    if isinstance(value, dict | list):
        return all(map(_is_toml, value.values() if isinstance(value, dict) else value))
    return type(value) in (bool, int, float, str, datetime.date, datetime.datetime)


def _tidied(value: Any) -> Any:
    """The value with each whole number as an integer, such as 2 for 2.0."""
    if isinstance(value, dict):
        return {key: _tidied(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_tidied(entry) for entry in value]
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e9 else value


class _Layout:
    """Lays out tables with the comments of a source, and with its text for each value that it has too."""

    def __init__(self, statements: dict[KeyPath, Statement]) -> None:
        self.statements = statements
        # An inline table can hold neither comments nor headers.
        self.spread = {
            path[:length]
            for path, statement in statements.items()
            if statement.typed is None or statement.has_comments
            for length in range(len(path) + (statement.typed is None))
        }

    def text(self, case: Options) -> str:
        """The whole case."""
        ordered = dict(sorted(case.items(), key=lambda item: ORDER.index(item[0].lower())))
        whole = self.statements[()]
        blocks = [whole.above, *self._blocks(ordered, (), ""), whole.below]
        return "\n\n".join("\n".join(lines) for lines in blocks if lines) + "\n"

    def _blocks(self, table: Options, path: KeyPath, name: str) -> list[list[str]]:
        """The lines of a table under its header, and then those of each table within it that has a header."""
        lines = []
        inner = []
        for key, value in table.items():
            place = (*path, key.lower())
            dotted = f"{name}.{_key(key)}" if name else _key(key)
            # A section that is changed to a bare kind keeps its place. An obstacle's text may be a formula.
            if isinstance(value, str) and (*place, "kind") in self.statements and place[0] != "obstacle":
                value = {"kind": value}
            if self._has_header(key, value, place):
                inner += self._blocks(value, place, dotted)
            elif _holds_tables(value) and place in self.spread:
                for index, entry in enumerate(value):
                    inner += self._blocks(entry, (*place, index), dotted)
            else:
                statement = self.statements.get(place, Statement())
                lines += [*statement.above, self._assignment(key, value, place) + statement.beside, *statement.below]
        if not path:
            return [lines, *inner]
        header = self.statements.get(path, Statement())
        is_entry = isinstance(path[-1], int)
        if inner and not (lines or is_entry or header.has_comments):
            return inner
        title = f"[[{name}]]" if is_entry else f"[{name}]"
        return [[*header.above, title + header.beside, *header.below, *lines], *inner]

    def _has_header(self, key: str, value: Any, path: KeyPath) -> bool:
        # A header moves a table behind its neighbours.
        if not isinstance(value, dict) or (len(path) > 2 and path[-2] in _ORDERED):
            return False
        if len(path) == 1 or path in self.spread:
            return True
        return self._typed(value, path) is None and len(f"{_key(key)} = {_inline(value)}") > WIDTH

    def _assignment(self, key: str, value: Any, path: KeyPath) -> str:
        if (typed := self._typed(value, path)) is not None:
            return f"{_key(key)} = {typed}"
        line = f"{_key(key)} = {_inline(value)}"
        if len(line) <= WIDTH or not isinstance(value, list):
            return line
        if _holds_tables(value):
            return "\n".join([f"{_key(key)} = [", *(f"    {_inline(entry)}," for entry in value), "]"])
        return toml_text({key: value}).rstrip("\n")

    def _typed(self, value: Any, path: KeyPath) -> str | None:
        """The source's text for this value, unless it has another value there."""
        typed = self.statements.get(path, Statement()).typed
        return typed if typed and repr(tomllib.loads(f"value = {typed}")["value"]) == repr(value) else None


def _holds_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(entry, dict) for entry in value)


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        entries = ", ".join(f"{_key(key)} = {_inline(entry)}" for key, entry in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"value": value}).removeprefix("value = ").removesuffix("\n")
