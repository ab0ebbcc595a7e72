"""What parsing loses of a TOML text: its comments, and how each value was typed."""

import dataclasses
import re
import tomllib
from collections.abc import Iterator
from typing import Any

# The keys that lead to a value, in lower case, with an index for each array of tables on the way.
KeyPath = tuple[str | int, ...]

# Strings are tokens so that a bracket or a hash within one is passed over.
_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\])*"|''' + r"""'''.*?'{3,5}|'[^']*'|#[^\n]*|[\[\]{}=\n]""", re.DOTALL
)


@dataclasses.dataclass
class Statement:
    """A table's header or a key with its value, and the comments that belong to it."""

    # The value as it was typed, or None for a header.
    typed: str | None = None
    above: list[str] = dataclasses.field(default_factory=list)
    # With the spaces before it, which may align it with others.
    beside: str = ""
    below: list[str] = dataclasses.field(default_factory=list)

    @property
    def has_comments(self) -> bool:
        """Whether any comment belongs to it."""
        return bool(self.above or self.beside or self.below)


def statements_of(text: str) -> dict[KeyPath, Statement]:
    """The statements of valid TOML. The empty path holds the comments that open and close the text."""
    whole = Statement()
    found: dict[KeyPath, Statement] = {(): whole}
    table: KeyPath = ()
    lengths: dict[KeyPath, int] = {}
    comments: list[str] = []
    # Comments that a blank line ends belong to what stands right above them, if anything does.
    trailing: list[str] | None = whole.above
    for key, typed, comment in _lines(text):
        if not key and comment:
            comments.append(comment.strip())
        elif not key:
            if trailing is not None:
                trailing += comments
                comments = []
            trailing = whole.above if len(found) == 1 else None
        else:
            if typed is None:
                table = _header_path(key, lengths)
            statement = Statement(typed, comments, comment)
            found[table if typed is None else table + _names(key)] = statement
            comments = []
            trailing = statement.below
    (whole.below if trailing is None else trailing).extend(comments)
    return found


def _lines(text: str) -> Iterator[tuple[str, str | None, str]]:
    """The key or header, the value and the comment of each line. A value may go on over further lines."""
    text = text.removesuffix("\n") + "\n"
    start = 0
    depth = 0
    equals = None
    comment = None
    for token in _TOKEN.finditer(text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if depth:
            continue
        if token[0] == "=":
            equals = token.start() - start
        elif token[0].startswith("#"):
            comment = token.start()
        elif token[0] == "\n":
            code = text[start : token.start() if comment is None else comment].rstrip()
            beside = text[start + len(code) : token.start()].rstrip()
            yield code[:equals].strip(), None if equals is None else code[equals + 1 :].strip(), beside
            start = token.end()
            equals = None
            comment = None


def _names(dotted: str) -> KeyPath:
    inner: Any = tomllib.loads(f"{dotted} = 0")
    names = []
    while isinstance(inner, dict):
        ((name, inner),) = inner.items()
        names.append(name.lower())
    return tuple(names)


def _header_path(header: str, lengths: dict[KeyPath, int]) -> KeyPath:
    """The table that a header opens. `lengths` counts the entries that each array of tables has so far."""
    *outer, last = _names(header.strip("[]"))
    path: KeyPath = ()
    for name in outer:
        path += (name,)
        if path in lengths:
            path += (lengths[path] - 1,)
    path += (last,)
    if not header.startswith("[["):
        return path
    lengths[path] = lengths.get(path, 0) + 1
    return (*path, lengths[path] - 1)
