"""Reading TOML into typed tables, with messages for what is wrong."""

import difflib
import itertools
import math
import re
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BeforeValidator

from ...support.annotations import Options
from ...support.arguments import suggest
from ...support.storage import PathLike
from ..readers.text import read_text
from .formula import Formula

MAX_CASE_BYTES = 5e6
MAX_DEPTH = 32
MAX_KEYS = 100_000
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?|''' + r"""'''.*?(?:'{3,5}|\Z)|'[^'\n]*+'?|#[^\n]*+""",
    re.S,
)


def _number(value: object) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false.")
    return float(Formula(value)({})) if isinstance(value, str) else value


def as_word(value: Any) -> Any:
    """Text as the name of a kind is spelt."""
    return value.strip().lower().replace("_", "-").replace(" ", "-") if isinstance(value, str) else value


# A number, or a formula without variables such as "5/pi".
Real = Annotated[float, BeforeValidator(_number), pydantic.AllowInfNan(False)]
Whole = Annotated[int, BeforeValidator(_number)]
# One value may stand for a list of one.
Listed = BeforeValidator(lambda v: v if isinstance(v, list) else [v])
Reals = Annotated[list[Real], Listed]
Wholes = Annotated[list[Whole], Listed]
Word = BeforeValidator(as_word)


def lower_keys(table: object) -> Any:
    """A table with its keys in lower case. Anything else stays as it is."""
    if not isinstance(table, dict):
        return table
    lowered = {key.lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise ValueError(f"two of the keys {', '.join(table)} differ only in letter case. Remove one.")
    return lowered


def _constants(table: object) -> object:
    """Names in lower case, but for E, which must not hide the number e."""
    if not isinstance(table, dict):
        return table
    named = {"E" if name == "e" and "E" in table else name: value for name, value in lower_keys(table).items()}

    def settled(value: object, own: str) -> object:
        words = re.findall(r"(?<![\w.])[^\W\d]\w*", value) if isinstance(value, str) else []
        is_derived = any(word in named or word.lower() in named for word in words if word != "e" or own != "e")
        return _finite(_number(value)) if isinstance(value, str) and not is_derived else value

    return {name: settled(value, name) for name, value in named.items()}


def _constant(value: object) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number or a formula; got {value!r}.")
    return value if isinstance(value, str) else _finite(float(value))


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(f"expected a finite number; got {value}.")
    return value


def _formula_text(value: object) -> object:
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _numbers(value: object, depth: int = 0) -> object:
    if isinstance(value, list | tuple) and depth < 8:
        return [_numbers(entry, depth + 1) for entry in value]
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected numbers; got {str(value)[:60]!r}.")
    return _finite(float(_number(value)))


# A number, or lists of them.
Numbers = Annotated[Any, BeforeValidator(_numbers)]
Text = Annotated[str, BeforeValidator(_formula_text)]
Formulas = Annotated[dict[str, Text], BeforeValidator(lower_keys)]
# A number, or the text of one that is made from other constants.
Constant = Annotated[Any, BeforeValidator(_constant)]
Constants = Annotated[dict[str, Constant], BeforeValidator(_constants)]
Columns = dict[str, str] | list[str]


class Section(pydantic.BaseModel):
    """A table whose keys may have any letter case. Keys that are None take the library's default."""

    model_config = pydantic.ConfigDict(frozen=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        if isinstance(table, str) and "kind" in cls.model_fields:
            return {"kind": table}
        if not isinstance(table, dict):
            raise ValueError(f"expected a table with keys such as {next(iter(cls.model_fields))}; got {table!r}.")
        names = {name.lower(): name for name in cls.model_fields}
        for key in table:
            if key.lower() not in names:
                raise ValueError(f"the key {key!r} is unknown. {suggest(key, cls.model_fields)}")
        return {names[key]: value for key, value in lower_keys(table).items()}

    def given(self, *allowed: str) -> Options:
        """The keys that are set, apart from `kind`. Any that does not belong to the kind is refused."""
        values = {name: value for name, value in self if value is not None and name != "kind"}
        if stray := [name for name in values if name not in allowed]:
            kind = getattr(self, "kind", "")
            takes = ", ".join(allowed) or "no other key"
            raise ValueError(f"The key {stray[0]!r} does not apply to kind = {kind!r}, which takes {takes}.")
        return values


S = TypeVar("S", bound=Section)
T = TypeVar("T")


def read_toml(path: PathLike) -> tuple[Options, str]:
    """The tables of a TOML file, and its text."""
    text = read_text(path, MAX_CASE_BYTES)
    try:
        return parsed_toml(text, path), text
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not valid TOML: {error}. Put words and formulas in straight quotes, and use decimal points."
        ) from None


def parsed_toml(text: str, source: PathLike) -> Options:
    """The tables of a text within the limits. The parser's memory grows with the square of a key's parts."""
    code = _STRING_OR_COMMENT.sub("_", text)
    dots = [run.count(".") for run in re.findall(r"[\w.\- \t]{4,}+", code)]
    levels = itertools.accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", code))
    if max(dots, default=0) >= MAX_DEPTH or max(levels, default=0) > MAX_DEPTH:
        raise _too_deep(source)
    headers = len(re.findall(r"(?m)^[ \t]*+\[[^,\n]*+$", code))
    if code.count("=") + headers + sum(count for count in dots if count > 1) > MAX_KEYS:
        raise ValueError(f"{source} has keys past the limit of {MAX_KEYS:,}. Put long lists in arrays or data files.")
    return within_depth(tomllib.loads(text), source)


def within_depth(table: T, source: PathLike, depth: int = 0) -> T:
    """The table, or an error if it nests too deeply. It stands `depth` levels down already."""
    level: list[Any] = [table]
    for _ in range(MAX_DEPTH + 1 - depth):
        inner = (x.values() if isinstance(x, Mapping) else x for x in level)
        level = [x for values in inner for x in values if isinstance(x, dict | list | tuple)]
        if not level:
            return table
    raise _too_deep(source)


def _too_deep(source: PathLike) -> ValueError:
    return ValueError(f"{source} nests keys, tables or lists past the limit of {MAX_DEPTH} levels. Flatten them.")


def validated(model: type[S], table: Mapping[str, Any], source: PathLike) -> S:
    """The table as `model`, or an error that names the source and each wrong key."""
    try:
        return model.model_validate(dict(table))
    except pydantic.ValidationError as error:
        raise ValueError("\n".join(_sentence(source, problem) for problem in error.errors()[:5])) from None


def _sentence(source: PathLike, problem: Any) -> str:
    place = re.sub(r"^initial\.\w+", "initial", ".".join(map(str, problem["loc"])))
    given = problem["input"]
    if problem["type"] == "missing":
        return f"{source}: {place} is missing. Add it."
    if problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    else:
        cause = f"{problem['msg'][0].lower()}{problem['msg'][1:]}; got {str(given)[:60]!r}."
        choices = problem.get("ctx", {}).get("expected", "").split("'")[1::2]
        cause += "".join(f" Did you mean {word!r}?" for word in difflib.get_close_matches(str(given), choices, n=1))
    return f"{source}: in {place}, {cause}" if place else f"{source}: {cause}"
