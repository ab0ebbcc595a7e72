"""The sections that describe parts, made from the list of kinds."""

import functools
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator

from ...registry import KINDS, ROLES, names_for
from ...support.annotations import Options
from ...support.arguments import suggest
from .validation import Columns, Formulas, Numbers, Real, Reals, Section, Text, Whole, Word, as_word


class BedSection(Section):
    """A bed from a file, or from heights on a grid."""

    file: str | None = None
    columns: Columns | None = None
    x: Numbers = None
    heights: Numbers = None


def part(role: str) -> BeforeValidator:
    """The check of a section for a part with this role. It knows the kinds that are registered when it is read."""
    return BeforeValidator(lambda table: part_section(role, table))


def part_section(role: str, table: Any) -> Any:
    """The checked section. A flux that is given by its name alone stays that."""
    if role == "flux" and isinstance(table, str):
        if as_word(table) not in (names := names_for(role)):
            raise ValueError(f"there is no flux {table[:60]!r}. {suggest(as_word(table), names)}")
        return as_word(table)
    if role == "obstacle" and isinstance(table, str) and as_word(table) not in names_for(role):
        table = {"formula": table}
    kinds = tuple((name, kind.cls) for name, kind in KINDS.items() if kind.role == role)
    return None if table is None else _model(role, kinds).model_validate(table)


def _one_of(*checks: tuple[type, Any]) -> Any:
    """The first type whose test the value passes, so that a message names only its faults."""

    def validate(value: Any) -> Any:
        chosen = next(kind for test, kind in checks if isinstance(value, test))
        return pydantic.TypeAdapter(chosen).validate_python(value)

    return Annotated[Any, BeforeValidator(validate)]


_VALUE = _one_of((str, str), (object, Real))
_SORTS: Options = {
    "flag": bool,
    "whole": Whole,
    "real": Real,
    "text": Text,
    "numbers": Numbers,
    "vector": Reals,
    "values": _one_of((list, list[_VALUE]), (object, _VALUE)),  # type: ignore[valid-type]
    "field": _one_of((dict, BedSection), (object, Text)),
    "formulas": Formulas,
    "table": Options,
}
# The keys of kinds that have no class.
_OTHER_KEYS: dict[str, Options] = {
    "equation": {"flux": Annotated[list[Text], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]},
    "obstacle": {"formula": Text},
}


@functools.cache
def _model(role: str, kinds: tuple[tuple[str, type], ...]) -> type[Section]:
    sorts: Options = {}
    for name, _ in kinds:
        for key, sort in KINDS[name].keys.items():
            sorts[key] = sort if sorts.get(key, sort) == sort else None
    types = {key: _type(sort) for key, sort in sorts.items()} | _OTHER_KEYS.get(role, {})
    names = names_for(role)
    fields: Any = {key: (kind | None, None) for key, kind in types.items()}
    return pydantic.create_model(role, __base__=Section, kind=(_type(tuple(names)), names[0]), **fields)


def _type(sort: Any) -> Any:
    """Where two kinds disagree on a key, there is no sort, and the class checks the value."""
    if isinstance(sort, tuple):
        return Annotated[Literal[sort], Word]
    return Annotated[Any, part(sort)] if sort in ROLES else _SORTS.get(sort, Annotated[Any, None])
