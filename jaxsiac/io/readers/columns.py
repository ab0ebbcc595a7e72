"""Which column of a table holds which coordinate or field."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...equations.fluid import components
from ...mesh.mesh import AXES
from ...support.arguments import suggest
from .names import TOTAL_ENERGY, Columns, bare, is_bookkeeping, spellings, squashed
from .table import Table

# The sets of fields that each fix a state, the conserved ones first.
FieldSets = list[tuple[str, ...]]
_BY_NAME = 'Say what the columns are, as in columns={"name in the file": "x"} or columns=["x", "u"].'


class Reading(NamedTuple):
    """The column of each coordinate, the time first if there is one; and of each field, in the equation's order."""

    axes: dict[str, int]
    fields: dict[str, int]

    def describe(self, table: Table) -> str:
        """A sentence for the user to check."""
        return ", ".join(f"{name} from {table.source(column)}" for name, column in (self.axes | self.fields).items())


def tidied(table: Table, columns: Columns | None, dim: int) -> tuple[Table, Columns | None]:
    """The table with one row a point, and the part of `columns` that still applies to it."""
    if isinstance(columns, Mapping) and not table.record:
        # What is to be passed over has been left out already, if it does not lie on the grid.
        columns = {name: meaning for name, meaning in columns.items() if meaning or name in (table.names or ())}
    count = dim + 1 if columns is None else len(columns)
    # Each row may be a variable, as from np.save(path, [x, u]).
    is_turned = table.names is None and len(table.values) == count < table.values.shape[1]
    is_turned = is_turned and not (table.record and "word" in table.record.layout.kinds)
    return Table(table.path, None, table.values.T) if is_turned else table, columns


def reading_of(table: Table, dim: int, sets: FieldSets, columns: Columns | None) -> Reading:
    """The one sound reading, or an error that says how to choose."""
    path = table.path
    fields = sets[0]
    count = table.values.shape[1]
    given = given_meanings(table, dim, sets, columns)
    if table.names is None and columns is None:
        filled = [i for i in range(count) if not np.isnan(table.values[:, i]).all()]
        filled = filled if len(filled) == dim + 1 else list(range(count))
        if len(filled) != dim + 1 or len(fields) > 1:
            wanted = [*AXES[:dim], *fields]
            raise ValueError(
                f"{path}: {count} columns without names are ambiguous. Name them, in a first row or with np.savez: "
                f"{', '.join(wanted)}, and t if there are several times. Or list them, as in columns={wanted}."
            )
        given = dict(zip(filled, [*AXES[:dim], *fields], strict=True))
    search = _Search(table, given, dim)
    axes = {name: found for name in AXES if name not in fields and (found := search.find(name)) is not None}
    if fields == ("bed",):
        # The next coordinate is a common name for a height.
        counting = sum(is_bookkeeping(name) for name in table.names or ())
        unnamed = search.find("bed") in (None, axes.get("z")) and len(axes) == dim + 1 == count - counting
        is_height = "z" in axes and search.find("bed") == axes["z"] and np.ptp(table.values[:, axes["z"]]) != 0
        heights = AXES[dim:] if unnamed else ["z"] if is_height else []
        axes = {name: column for name, column in axes.items() if name not in heights}
    spare = [axes.pop(name) for name in AXES[dim:] if name in axes and np.ptp(table.values[:, axes[name]]) == 0]
    if list(axes) != list(AXES[:dim]):
        raise ValueError(
            f"{path}: a {dim}D mesh needs the coordinates {', '.join(AXES[:dim])}; the file has "
            f"{', '.join(axes) or 'none'} among {table.names or list(given.values())}. {_BY_NAME}"
        )
    if (time := search.time(list(axes.values()), fields)) is not None:
        axes = {"t": time} | axes
    reading = Reading(axes, search.fields(sets, {*axes.values(), *spare}))
    header = table.record and table.record.header
    is_swapped = dim == len(reading.fields) == 1 and axes["x"] > min(reading.fields.values())
    if header and header.is_doubtful and is_swapped and not given:
        steps = np.diff(table.values[:, [axes["x"], *reading.fields.values()]], axis=0)
        if ((steps >= 0).all(0) | (steps <= 0).all(0)).tolist() != [True, False]:
            raise ValueError(f"{path}, line {header.line + 1}: it is ambiguous whether these are names. {_BY_NAME}")
    return reading


def given_meanings(table: Table, dim: int, sets: FieldSets, columns: Columns | None) -> dict[int, str]:
    """The user's meaning for each column that they named; '' for one to pass over."""
    if columns is None:
        return {}
    path = table.path
    count = table.values.shape[1]
    names = table.names or []
    if isinstance(columns, Mapping):
        given = {}
        for key, meaning in columns.items():
            tests = (str, bare, lambda name: bare(name).lower())
            matches = ([i for i, name in enumerate(names) if test(name) == test(str(key))] for test in tests)
            found = next(filter(None, matches), [])
            if len(found) != 1:
                hint = suggest(str(key), names) if names and not found else 'List them instead: columns=["x", "u"].'
                raise ValueError(f"{path} has {len(found) or 'no'} columns named {key!r}. {hint}")
            given[found[0]] = meaning
    elif isinstance(columns, str) or len(columns) != count:
        raise ValueError(f'{path} has {count} columns, so columns must list {count} names, with "" for one to skip.')
    else:
        given = {i: meaning or "" for i, meaning in enumerate(columns)}
    known = list(dict.fromkeys(["t", *AXES, *(name for names in sets for name in names)]))
    for i, meaning in given.items():
        if meaning := bare(str(meaning or "")):
            usual = (k for k in known if any(squashed(meaning) in g for g in spellings(k, [], dim)))
            if (meaning := meaning if meaning in known else next(usual, "")) == "":
                raise ValueError(
                    f"{path}: columns gives the unknown field {given[i]!r}. {suggest(str(given[i]), known)}"
                )
        given[i] = meaning
    if twice := [meaning for meaning in known if list(given.values()).count(meaning) > 1]:
        raise ValueError(f"{path}: columns gives {twice[0]} twice. Keep one.")
    return given


class _Search:
    def __init__(self, table: Table, given: dict[int, str], dim: int) -> None:
        self.path = table.path
        self.table = table
        self.given = given
        self.dim = dim
        self.free = {i: name for i, name in enumerate(table.names or []) if i not in given}

    def find(self, meaning: str, without: tuple[str, ...] = ()) -> int | None:
        if meaning in self.given.values():
            return next(i for i, own in self.given.items() if own == meaning)
        free = {i: name for i, name in self.free.items() if bare(name) not in without}
        for group in spellings(meaning, list(free.values()), self.dim):
            found = [i for i, name in free.items() if squashed(name) in group]
            if len({squashed(free[i]) for i in found}) == 1:
                # Of h and H, the one that is spelt as usual.
                usual = (
                    meaning if squashed(meaning) in group else "E" if meaning == "energy" else squashed(free[found[0]])
                )
                found = [i for i in found if bare(free[i]) == usual] or found
            if len(found) > 1:
                first, second = (free[i] for i in found[:2])
                raise ValueError(
                    f"{self.path}: the columns {first} and {second} are both {meaning}, which is ambiguous. {_BY_NAME}"
                )
            if found:
                return found[0]
        return None

    def time(self, positions: list[int], fields: tuple[str, ...]) -> int | None:
        """T is the time, and not a temperature, if the points repeat or if it leads them and is constant."""
        if (found := self.find("t", ("T", *fields))) is not None:
            return found
        for i in (i for i, name in self.free.items() if bare(name) == "T" and "T" not in fields):
            values = self.table.values
            times = np.unique(values[:, i])
            leads = len(times) == 1 and i < min(positions)
            if leads or (
                len(times) > 1 and len(np.unique(values[:, positions], axis=0)) * len(times) < 1.5 * len(values)
            ):
                return i
        return None

    def fields(self, sets: FieldSets, taken: set[int]) -> dict[str, int]:
        self.free = {i: name for i, name in self.free.items() if i not in taken}
        names = list(self.free.values())
        # The user's words count most, then the library's own. A lone E or M has too many meanings to come before p.
        exact = set(map(squashed, names)) | set(map(squashed, self.given.values()))
        ranked = [s for s in sets[:1] if set(map(squashed, s)) <= exact] + sets[1:2] + sets
        ranked.sort(key=lambda s: -len(set(s) & set(self.given.values())))
        for wanted in ranked:
            found = {name: self.find(name) for name in wanted}
            chosen = {name: i for name, i in found.items() if i is not None}
            if len(set(chosen.values())) == len(wanted):
                if len(sets) > 2 and "energy" in chosen:
                    self._check_energy(chosen)
                return chosen
        rest = [i for i, n in self.free.items() if not (is_bookkeeping(n) or np.isnan(self.table.values[:, i]).all())]
        if len(sets[0]) == len(rest) == 1:
            return {sets[0][0]: rest[0]}
        options = " or ".join(", ".join(wanted) for wanted in sets[:2])
        empty = "" if rest or not names else ", with no numbers or only the rows' own"
        has_temperature = "density" in sets[0] and any(squashed(n) in ("t", "temp", "temperature") for n in names)
        raise ValueError(
            f"{self.path}: the fields must be named {options}; the file has {', '.join(names) or 'none'}{empty}. "
            + "In place of a temperature, give a column with the density = p/(R T). " * has_temperature
            + _BY_NAME
        )

    def _check_energy(self, chosen: dict[str, int]) -> None:
        name = self.free.get(chosen["energy"])
        if name and components("velocity", self.dim)[0] in chosen and squashed(name) not in TOTAL_ENERGY:
            raise ValueError(
                f"{self.path}: beside a velocity, {name} is ambiguous, as it may be an internal or a specific energy. "
                f'Give the pressure; or if it is the total energy per volume, say columns={{"{name}": "energy"}}.'
            )
        for across in (f"{stem}_{axis}" for stem in ("momentum", "velocity") for axis in AXES[self.dim :]):
            if (i := self.find(across)) is not None and i not in chosen.values() and self.table.values[:, i].any():
                raise ValueError(
                    f"{self.path}: the energy includes a flow across the mesh, {self.free[i]}. Give the pressure."
                )
