"""Writing a run's blocks, as far as that is the same for a CPU and a GPU."""

import abc
import collections
import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..emitter import Emitter, Place
from ..instructions import BYTE, DType
from ..program import BOOL
from .blocks import Access, Block, Buffer, Fill, Store, Variable
from .phases import Schedule, Section


class Copies(NamedTuple):
    """The pointer of a place that lies `stride` bytes further on for each count of a loop's `counter`."""

    base: str
    counter: Place
    stride: int


class RunWriter(Emitter):
    """Beside the scratch, a value may be a "row" or a "single" in the run's own memory, or be a "table".

    The `buffers` are the operands that it reads, its tables of constants, and its results, in this order.
    """

    def __init__(self, schedule: Schedule, lanes: int | None, flags: DType) -> None:
        super().__init__(schedule.run.program, schedule.needed, schedule.wanted, lanes, flags)
        self.schedule = schedule
        self.run = schedule.run
        self.homes: dict[int, Place] = {}
        self._variables: dict[Variable, tuple[Place, int]] = {}
        self._free: dict[tuple[bool, DType], list[Place]] = collections.defaultdict(list)
        self._own: dict[int, tuple[bool, DType]] = {}
        nodes = self.program.nodes
        used = [nodes[x].data[0].buffer for x in sorted(self.needed) if nodes[x].operation == "load"]
        for block in schedule.blocks:
            used += [store.access.buffer for store in block.stores]
            used += [x for fill in block.fills for x in fill if isinstance(x, Buffer)]
        self.buffers = sorted(dict.fromkeys(used), key=lambda x: (x.is_result, x.operand is None))

    # What a back end supplies

    @abc.abstractmethod
    def reserve(self, is_row: bool, dtype: DType, copies: int) -> tuple[Place, int]:
        """A new place, and the bytes from each of its copies to the next."""

    @abc.abstractmethod
    def in_section(self, is_for_rows: bool) -> contextlib.AbstractContextManager[None]:
        """The context in which the code for all lanes, or that for single numbers, is written."""

    @abc.abstractmethod
    def exchange(self, nodes: Sequence[int]) -> None:
        """Give each of these shifts, lanes and reductions a home with its value."""

    @abc.abstractmethod
    def load_from(self, access: Access, offset: int) -> str:
        """A value from a buffer."""

    @abc.abstractmethod
    def store_into(self, store: Store) -> None:
        """Put a value that has been computed into a buffer."""

    @abc.abstractmethod
    def fill(self, fill: Fill) -> None:
        """Fill a buffer."""

    def synchronise(self) -> None:
        """Let all lanes finish with the buffers."""

    # The blocks

    def write_blocks(self) -> None:
        """Write the whole run."""
        for write in [*self.schedule.kept.values(), *(x for block in self.schedule.blocks for x in block.writes)]:
            self._place_of(write.variable, self.program.constant(0, np.int32))
        self._flag = self.reserve(False, BYTE, 1)[0]
        self._first_scratch = self._most_scratch = self.scratch_bytes
        self.lines.append("  br label %block0")
        for number, (block, sections) in enumerate(zip(self.schedule.blocks, self.schedule.sections, strict=True)):
            self.begin(f"block{number}")
            self._block(block, sections)
            if block.branch is None:
                self.lines.append(f"  br label %block{number + 1}")
                continue
            with self.in_section(is_for_rows=False):
                flag = self.converted(self.load(self._flag), BYTE, BOOL)
            self.lines.append(
                f"  br i1 {flag}, label %block{block.branch.if_set}, label %block{block.branch.otherwise}"
            )
        self.begin(f"block{len(self.schedule.blocks)}")
        self.scratch_bytes = self._most_scratch

    def new_home(self, x: int, dtype: DType | None = None) -> Place:
        """A place that keeps a node until its last reader."""
        if write := self.schedule.kept.get(x):
            self.homes[x] = self._place_of(write.variable, write.copy)
            return self.homes[x]
        is_row = self.run.is_row(x)
        kind = self._own[x] = is_row, self._stored_as(self.program.nodes[x].dtype, is_row) if dtype is None else dtype
        self.homes[x] = self._free[kind].pop() if self._free[kind] else self.reserve(*kind, 1)[0]
        return self.homes[x]

    def operation(self, number: int) -> str:
        """Write one node, whose arguments have been computed."""
        operation, arguments, _, data = self.program.nodes[number]
        return self.load_from(data[0], arguments[0]) if operation == "load" else super().operation(number)

    def padded(self, place: Place, lanes: int) -> np.ndarray:
        """The constants of a place of the kind "table", for this many lanes."""
        table, dtype = place.pointer
        numbers = np.frombuffer(table, dtype)
        return numbers[np.minimum(np.arange(lanes), len(numbers) - 1)].astype(self._stored_as(dtype, is_row=True))

    def _block(self, block: Block, sections: list[Section]) -> None:
        changes_buffers = bool(block.stores or block.fills)
        if changes_buffers:
            self.synchronise()
        for fill in block.fills:
            self.fill(fill)
        for section in sections:
            if section.kind == "exchange":
                self.exchange(section.gives)
            else:
                self._section(section, block if section.is_last else Block())
            for x in filter(self._own.__contains__, section.frees):
                self._free[self._own.pop(x)].append(self.homes[x])
        if changes_buffers:
            self.synchronise()

    def _section(self, section: Section, block: Block) -> None:
        is_for_rows = section.kind == "rows"
        writes = [x for x in block.writes if x.variable.is_row == is_for_rows]
        stores = [x for x in block.stores if (x.access.length is not None) == is_for_rows]
        changes = [(x.value, self._place_of(x.variable, x.copy)) for x in writes]
        if block.branch is not None and not is_for_rows:
            changes.append((block.branch.flag, self._flag))
        if not (section.gives or changes or stores):
            return
        with self._working_on(section):
            self.compute_into((x, self.new_home(x)) for x in section.gives)
            for store in stores:
                self.compute([store.offset, store.value])
                self.store_into(store)
            # No variable changes until all have been read.
            self.compute(x for x, _ in changes)
            values = [self.value(x, place.dtype) for x, place in changes]
            for value, (_, place) in zip(values, changes, strict=True):
                self.store(value, place)

    @contextlib.contextmanager
    def _working_on(self, section: Section) -> Iterator[None]:
        self.names = {}
        self.loaded = {}
        self.places = {x: self._home(x) for x in section.reads if x not in self.program.constants}
        self.scratch_bytes = self._first_scratch
        with self.in_section(section.kind == "rows"):
            yield
        self._most_scratch = max(self._most_scratch, self.scratch_bytes)

    def _home(self, x: int) -> Place:
        operation, arguments, dtype, data = self.program.nodes[x]
        if operation == "table":
            return Place("table", (data, dtype), 0, self._stored_as(dtype, is_row=True))
        return self._place_of(data[0], arguments[0]) if operation == "read" else self.homes[x]

    def _place_of(self, variable: Variable, index: int) -> Place:
        if variable not in self._variables:
            dtype = self._stored_as(variable.dtype, variable.is_row)
            self._variables[variable] = self.reserve(variable.is_row, dtype, variable.copies)
        place, stride = self._variables[variable]
        if index in self.program.constants:
            return place._replace(offset=place.offset + stride * int(self.program.constants[index]))
        return (
            place if variable.copies == 1 else place._replace(pointer=Copies(place.pointer, self._home(index), stride))
        )

    def _stored_as(self, dtype: DType, is_row: bool) -> DType:
        return dtype if dtype != BOOL else self.flags if is_row else BYTE

    def base_of(self, place: Place) -> str:
        """The pointer from which a place's offset counts."""
        if not isinstance(place.pointer, Copies):
            return place.pointer
        base, counter, stride = place.pointer
        address = self.let(f"getelementptr i8, ptr {counter.pointer}, i64 {counter.offset}")
        return self.let(f"getelementptr [{stride} x i8], ptr {base}, i32 {self.let(f'load i32, ptr {address}')}")


def reduction_of(operation: str, dtype: DType, stored: DType) -> tuple[str, np.generic]:
    """The operation that combines two terms as they are stored, and the term that changes nothing."""
    if dtype == BOOL:
        return ("max", stored.type(0)) if operation in ("or", "max") else ("min", stored.type(1))
    least, most = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    neutral = {"add": 0, "mul": 1, "max": least, "min": most, "or": 0, "and": -1}[operation]
    return operation, np.array(neutral).astype(dtype)[()]
