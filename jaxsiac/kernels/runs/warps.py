"""A run for a GPU. Each member of a batch has a block of one warp or more, with a thread for each lane.

Every thread computes the single numbers for itself. All do so alike, so they take each branch together.
"""

import contextlib
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from ..emitter import Place, rounded_up
from ..gpu.threads import GLOBAL, INDEX, SHARED, SHARED_BYTES, WARP, ThreadCode, ThreadWriter
from ..instructions import BYTE, DType, in_memory, scalar_type
from .blocks import Access, Buffer, Fill, Store
from .phases import Schedule
from .writer import RunWriter, reduction_of

_SLOT_BYTES = 8


class WarpCode(NamedTuple):
    """A thread's code, and the buffers that it takes."""

    code: ThreadCode
    buffers: list[Buffer]


def warp_code(schedule: Schedule, shared: Container[int | None]) -> WarpCode:
    """The run, in which all members read the same array for the `shared` operands."""
    writer = _WarpWriter(schedule, shared)
    writer.write_blocks()
    return WarpCode(writer.finished(writer.threads, writer.shared_bytes, writer.private_bytes), writer.buffers)


class _WarpWriter(RunWriter, ThreadWriter):
    def __init__(self, schedule: Schedule, shared: Container[int | None]) -> None:
        super().__init__(schedule, None, BYTE)
        self.shared = shared
        self.threads = rounded_up(self.run.lanes, WARP)
        self.private_bytes = 0
        self.shared_bytes = 0

    def reserve(self, is_row: bool, dtype: DType, copies: int) -> tuple[Place, int]:
        if copies > 1:
            self.scratch_bytes += copies * _SLOT_BYTES
            return Place("copies", "%scratch", self.scratch_bytes - copies * _SLOT_BYTES, dtype), _SLOT_BYTES
        self.private_bytes += _SLOT_BYTES
        return Place("private", "%private", self.private_bytes - _SLOT_BYTES, dtype), _SLOT_BYTES

    def in_section(self, is_for_rows: bool) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def can_step_through(self, place: Place) -> bool:
        return place.kind == "scratch"

    def synchronise(self) -> None:
        self.barrier()

    def load(self, place: Place) -> str:
        if place.kind == "table":
            return self.looked_up(self.padded(place, self.threads), "%thread")
        return self.read(place.dtype, self._address(place))

    def store(self, value: str, place: Place) -> None:
        self.write(value, place.dtype, self._address(place))

    def _address(self, place: Place) -> str:
        return f"ptr {self.let(f'getelementptr i8, ptr {self.base_of(place)}, i32 {place.offset}')}"

    # Exchanges

    def exchange(self, nodes: Sequence[int]) -> None:
        """Rows pass through shared memory, as many at a time as it holds. Each reduction has a row of its own."""
        readers: dict[int, list[int]] = {}
        for x in nodes:
            node = self.program.nodes[x]
            readers.setdefault(x if node.operation == "across" else node.arguments[0], []).append(x)
        groups = list(readers.values())
        most = SHARED_BYTES // (self.threads * _SLOT_BYTES)
        for first in range(0, len(groups), most):
            self._exchange_rows(groups[first : first + most])

    def _exchange_rows(self, groups: list[list[int]]) -> None:
        self.shared_bytes = max(self.shared_bytes, len(groups) * self.threads * _SLOT_BYTES)
        # For the rows of reductions: the operation, the dtype, and the lanes that count.
        reductions: dict[int, tuple[str, DType, int]] = {}
        for row, (x, *_) in enumerate(groups):
            operation, (source,), dtype, data = self.program.nodes[x]
            home = self.homes[source]
            value = self.load(home)
            if operation == "across":
                combine, neutral = reduction_of(data[0], dtype, home.dtype)
                reductions[row] = combine, home.dtype, data[1]
                value = self.selected(home.dtype, self._is_below(data[1]), value, self.literal(neutral))
            self.write(value, home.dtype, self._in_row(row, "%thread"))
        self.barrier()
        if reductions and self.threads > WARP:
            with self.only_if(self._is_below(WARP)):
                for row, (combine, dtype, length) in reductions.items():
                    lanes = [self.once(f"add i32 %thread, {first}") for first in range(0, length, WARP)]
                    self.write(self._combined(row, lanes, combine, dtype), dtype, self._in_row(row, "%thread"))
            self.barrier()
        for row, group in enumerate(groups):
            for x in group:
                operation, (source,), _, data = self.program.nodes[x]
                dtype = self.homes[source].dtype
                if operation == "across":
                    value = self._combined(row, list(map(str, range(min(data[1], WARP)))), reductions[row][0], dtype)
                else:
                    value = self.read(dtype, self._in_row(row, str(data) if operation == "lane" else self._lane(data)))
                self.store(value, self.new_home(x, dtype))
        self.barrier()

    def _combined(self, row: int, lanes: list[str], operation: str, dtype: DType) -> str:
        terms = [self.read(dtype, self._in_row(row, lane)) for lane in lanes]
        while len(terms) > 1:
            terms = [*terms[2:], self.applied(operation, dtype, *terms[:2])]
        return terms[0]

    def _in_row(self, row: int, lane: str) -> str:
        own = self.once(f"getelementptr i64, {SHARED} %shared, i32 {lane}")
        return f"{SHARED} {self.let(f'getelementptr i64, {SHARED} {own}, i32 {row * self.threads}')}"

    def _is_below(self, count: int) -> str:
        return self.once(f"icmp ult i32 %thread, {count}")

    def _lane(self, shift: int = 0, count: int | None = None) -> str:
        """This thread's lane, shifted. Where that lies beyond the first `count`, whose value is not used, it is 0."""
        lane = self.once(f"add i32 %thread, {shift}")
        is_within = self.once(f"icmp ult i32 {lane}, {count or self.threads}")
        return self.once(f"select i1 {is_within}, i32 {lane}, i32 0")

    # Buffers

    def load_from(self, access: Access, offset: int) -> str:
        dtype = in_memory(access.buffer.dtype)
        return self.converted(self.read(dtype, self._pointer(access, self.value(offset))), dtype, access.buffer.dtype)

    def store_into(self, store: Store) -> None:
        dtype = in_memory(store.access.buffer.dtype)
        value = self.value(store.value, dtype)
        pointer = self._pointer(store.access, self.value(store.offset))
        with self.only_if(self._is_below(store.access.length or 1)):
            self.write(
                self.applied("add", dtype, self.read(dtype, pointer), value) if store.adds else value, dtype, pointer
            )

    def fill(self, fill: Fill) -> None:
        buffer, source = fill
        dtype = in_memory(buffer.dtype)
        with self.only_if(self._is_below(buffer.size)), self.repeated(buffer.size, "%thread", self.threads, "i32") as i:
            if isinstance(source, Buffer):
                value = self.read(dtype, self._pointer(Access(source, 0), i))
            else:
                value = self.literal(self.program.constants[source].astype(dtype))
            self.write(value, dtype, self._pointer(Access(buffer, 0), i))

    def _pointer(self, access: Access, offset: str) -> str:
        buffer = access.buffer
        kind = scalar_type(in_memory(buffer.dtype))
        pointer = self.buffer(self.buffers.index(buffer))
        if buffer.is_result or not (buffer.operand is None or buffer.operand in self.shared):
            pointer = self.once(f"getelementptr [{buffer.size} x {kind}], {GLOBAL} {pointer}, i32 %block")
        if access.length is not None:
            step = self.applied("mul", INDEX, self._lane(count=access.length), self.literal(np.int32(access.stride)))
            offset = self.applied("add", INDEX, offset, step)
        pointer = self.once(f"getelementptr {kind}, {GLOBAL} {pointer}, i32 {offset}")
        return f"{GLOBAL} {self.let(f'getelementptr {kind}, {GLOBAL} {pointer}, i32 {access.start}')}"
