"""A run as basic blocks, which compute nodes of one program and then change variables and buffers.

Two more operations read those, with their `data`:

- "read": (a `Variable`, a block). Its argument says which of the variable's copies.
- "load": (an `Access`, a block). Its argument is a further offset, in entries.

Either gives the value at the start of that block. Every other node is computed in the first block that has all its
arguments, which takes it out of each loop that it does not depend on.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..instructions import DType
from ..program import Program


@dataclasses.dataclass(eq=False)
class Variable:
    """A row or a single number that a loop carries; or a copy of one for each pass of a loop."""

    dtype: DType
    is_row: bool
    copies: int = 1


@dataclasses.dataclass(eq=False)
class Buffer:
    """One member's array in XLA's memory: an `operand` of that number, some `constants`, or else a result."""

    size: int
    dtype: DType
    operand: int | None = None
    constants: np.ndarray | None = None
    # It counts the changes, so that a value that has been overwritten is never read.
    version: int = 0

    @property
    def is_result(self) -> bool:
        """Whether the kernel writes it."""
        return self.operand is None and self.constants is None


class Access(NamedTuple):
    """The entries start + stride × lane of a buffer, for `length` lanes. Without a length it is a single entry."""

    buffer: Buffer
    start: int
    stride: int = 0
    length: int | None = None


class Write(NamedTuple):
    """variable[copy] = value."""

    variable: Variable
    copy: int
    value: int


class Store(NamedTuple):
    """Put a value into a buffer, at a further `offset`; or add it to the single entry there."""

    access: Access
    offset: int
    value: int
    adds: bool = False


class Fill(NamedTuple):
    """Make a buffer a copy of another; or give all its entries the value of a constant's node."""

    buffer: Buffer
    source: Buffer | int


class Branch(NamedTuple):
    """Go on with one block if the flag's node is set, and else with another."""

    flag: int
    if_set: int
    otherwise: int


@dataclasses.dataclass(eq=False)
class Block:
    """It never both loads from a buffer and changes it. Without a `branch`, the next block follows."""

    writes: list[Write] = dataclasses.field(default_factory=list)
    stores: list[Store] = dataclasses.field(default_factory=list)
    fills: list[Fill] = dataclasses.field(default_factory=list)
    branch: Branch | None = None


class Run(NamedTuple):
    """The blocks of a run, the buffer of each of its outputs, and the number of lanes that it needs."""

    program: Program
    is_row: Callable[[int], bool]
    blocks: list[Block]
    outputs: list[Buffer]
    lanes: int
