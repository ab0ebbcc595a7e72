"""The sections that describe parts, made from the list of kinds."""

import functools
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator

from ...equations.series import Interpolation
from ...registry import KINDS, ROLES, names_for
from ...support.annotations import Options
from ...support.arguments import suggest
from .formula import Formula
from .validation import Columns, Listed, Numbers, Real, Reals, Section, Text, Whole, Word, as_word, lower_keys


class BedSection(Section):
    """A bed from a file, or from heights on a grid."""

    file: str | None = None
    columns: Columns | None = None
    positive: Annotated[Literal["up", "down"], Word] | None = None
    voids: Annotated[Literal["refuse", "fill", "wall"], Word] | None = None
    variable: int | str | None = None
    x: Numbers = None
    heights: Numbers = None
    crs: str | None = None
    solid: list[bool] | list[list[bool]] | None = None


class TableSection(Section):
    """A series in time or a raster, from a file or from lists."""

    file: str | None = None
    unit: str | None = None
    values: Numbers = None
    # A series.
    column: int | str | None = None
    time: int | str | None = None
    time_unit: str | None = None
    date_format: str | None = None
    interpolation: Annotated[Interpolation, Word] | None = None
    gaps: Annotated[Literal["refuse", "bridge"], Word] | None = None
    times: Numbers = None
    start: str | None = None
    factor: Real | None = None
    # A raster.
    columns: Columns | None = None
    voids: Annotated[Literal["refuse", "fill"], Word] | None = None
    variable: int | str | None = None
    x: Numbers = None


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
    named = next((v for k, v in table.items() if k.lower() == "kind"), None) if isinstance(table, dict) else None
    chosen = as_word(named) if isinstance(named, str) and as_word(named) in dict(kinds) else None
    return None if table is None else _model(role, kinds, chosen).model_validate(table)


def _number_if_plain(value: object) -> object:
    """A formula without any variable as its value."""
    try:
        return float(Formula(value)({})) if isinstance(value, str) else value
    except ValueError:
        return value


def one_of(*checks: tuple[type, Any]) -> Any:
    """The first type whose test the value passes, so that a message names only its faults."""

    def validate(value: Any) -> Any:
        chosen = next(kind for test, kind in checks if isinstance(value, test))
        return pydantic.TypeAdapter(chosen).validate_python(value)

    return Annotated[Any, BeforeValidator(validate)]


_VALUE = one_of((str, str), (object, Real))
_SORTS: Options = {
    "flag": bool,
    "whole": Whole,
    "real": Real,
    "text": Text,
    "numbers": Numbers,
    "vector": Reals,
    "values": one_of((list, list[_VALUE]), (dict, TableSection), (object, _VALUE)),  # type: ignore[valid-type]
    "numbers or series": one_of((dict, TableSection), (object, Numbers)),
    "land": Annotated[one_of((dict, TableSection), (object, _VALUE)), BeforeValidator(_number_if_plain)],
    "field": one_of((dict, BedSection), (object, Text)),
    "formulas": Annotated[dict[str, one_of((dict, TableSection), (object, Text))], BeforeValidator(lower_keys)],  # type: ignore[misc]
    "table": Options,
}
# The keys of kinds that have no class.
OTHER_KEYS: dict[str, Options] = {
    "equation": {"flux": Annotated[list[Text], Listed]},
    "obstacle": {"formula": Text},
}


@functools.cache
def _model(role: str, kinds: tuple[tuple[str, type], ...], chosen: str | None) -> type[Section]:
    """The keys of all kinds. Where two disagree on a key, the `chosen` one decides, or else the first."""
    sorts: Options = {}
    for name, _ in kinds:
        for key, sort in KINDS[name].keys.items():
            sorts[key] = sort if name == chosen else sorts.get(key, sort)
    types = {key: _type(sort) for key, sort in sorts.items()} | OTHER_KEYS.get(role, {})
    names = names_for(role)
    fields: Any = {key: (kind | None, None) for key, kind in types.items()}
    return pydantic.create_model(role, __base__=Section, kind=(_type(tuple(names)), names[0]), **fields)


def _type(sort: Any) -> Any:
    if isinstance(sort, tuple):
        return Annotated[Literal[sort], Word]
    return Annotated[Any, part(sort)] if sort in ROLES else _SORTS[sort]
