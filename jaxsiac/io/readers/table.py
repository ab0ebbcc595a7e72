"""Columns of numbers, from whatever kind of file."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ...support.annotations import Matrix, Vector

# What a user says the columns are: {name in the file: meaning}, or one meaning a column, with "" for none.
Columns = Mapping[str, str] | Sequence[str | None]


class Table(NamedTuple):
    """What is not a number is NaN, which matters only in the columns that are used."""

    # As the file spells them, if it does.
    names: list[str] | None
    values: Matrix
    # "line 7", for a row; and what is wrong with the entry at (row, column), if it is NaN.
    place: Callable[[int], str]
    fault: Callable[[int, int], str]
    # The time of each row, where remarks between the rows give it.
    times: Vector | None = None
    # Where the names stand, if that line could also be prose.
    doubt: str | None = None
