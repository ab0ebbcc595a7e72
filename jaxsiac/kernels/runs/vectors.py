"""A run for a CPU. A row is a few vectors in the cache, and each member of a batch is a task for one core."""

import contextlib
import math
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..emitter import Place, rounded_up
from ..instructions import DType, Instructions, in_memory, scalar_type
from ..program import BOOL
from .blocks import Access, Buffer, Fill, Store
from .phases import Schedule
from .writer import Copies, RunWriter, reduction_of

_CACHE_LINE = 64
_INDEX = np.dtype(np.int32)


class VectorCode(NamedTuple):
    """The text of a body for `runtime.ll`, the memory that it needs, and the buffers that it takes."""

    text: str
    memory_bytes: int
    buffers: list[Buffer]


def vector_code(schedule: Schedule, shared: Container[int | None], vector_bytes: int) -> VectorCode:
    """The run, in which all members read the same array for the `shared` operands."""
    nodes = schedule.run.program.nodes
    reals = {nodes[x].dtype for x in schedule.needed if nodes[x].dtype.kind == "f" and schedule.run.is_row(x)}
    dtype = np.result_type(np.float32, *reals)
    return _VectorWriter(schedule, vector_bytes // dtype.itemsize, dtype).code(shared)


class _VectorWriter(RunWriter):
    def __init__(self, schedule: Schedule, width: int, dtype: DType) -> None:
        super().__init__(schedule, None, flags=dtype)
        self.width = width
        self.length = rounded_up(self.run.lanes, width)
        # A shift reads up to a row beyond either end of its own, for lanes that nothing uses.
        self.margin = rounded_up(8 * self.length, _CACHE_LINE)
        self.row_bytes = self.margin
        self.single_bytes = 0
        # The first lane of the vector that is being computed.
        self.lane = "0"

    def code(self, shared: Container[int | None]) -> VectorCode:
        results = [x for x in self.buffers if x.is_result]
        for number, buffer in enumerate(self.buffers):
            # The first argument is the runtime's table.
            place = (
                f"ptr %results, i64 {results.index(buffer)}"
                if buffer.is_result
                else f"ptr %arguments, i64 {number + 1}"
            )
            is_shared = not buffer.is_result and (buffer.operand is None or buffer.operand in shared)
            size = 0 if is_shared else buffer.size * buffer.dtype.itemsize
            data = self.let(f"call ptr @jaxsiac_data({place})")
            self.lines.append(f"  %buffer{number} = getelementptr [{size} x i8], ptr {data}, i64 %member")
        self.write_blocks()
        singles = rounded_up(self.row_bytes + self.margin, _CACHE_LINE)
        scratch = rounded_up(singles + self.single_bytes, _CACHE_LINE)
        opening = f"""
declare ptr @jaxsiac_data(ptr, i64)
define internal i1 @body(ptr %table, ptr %arguments, ptr %results, ptr noalias align 64 %rows, i64 %member) nounwind {{
start:
  %singles = getelementptr i8, ptr %rows, i64 {singles}
  %scratch = getelementptr i8, ptr %rows, i64 {scratch}"""
        text = "\n".join([*self.globals, opening, *self.lines, "  ret i1 true\n}\n"])
        return VectorCode(text, scratch + self.scratch_bytes, self.buffers)

    def reserve(self, is_row: bool, dtype: DType, copies: int) -> tuple[Place, int]:
        if is_row:
            stride = rounded_up(self.length * dtype.itemsize, _CACHE_LINE)
            self.row_bytes += copies * stride
            return Place("row", "%rows", self.row_bytes - copies * stride, dtype), stride
        self.single_bytes += 8 * copies
        return Place("single", "%singles", self.single_bytes - 8 * copies, dtype), 8

    @contextlib.contextmanager
    def in_section(self, is_for_rows: bool) -> Iterator[None]:
        if not is_for_rows:
            yield
            return
        self.lanes = self.width
        with self.repeated(self.length, step=self.width) as self.lane:
            yield
        self.lanes = None

    def can_step_through(self, place: Place) -> bool:
        return place.kind != "table" and not isinstance(place.pointer, Copies)

    def load(self, place: Place) -> str:
        if place.kind == "single":
            return self.in_all_lanes(self._single(place), place.dtype)
        return self.let(f"load {self.type_of(place.dtype)}, ptr {self._address(place)}, align {place.dtype.itemsize}")

    def store(self, value: str, place: Place) -> None:
        address = self._address(place)
        self.lines.append(f"  store {self.type_of(place.dtype)} {value}, ptr {address}, align {place.dtype.itemsize}")

    def _single(self, place: Place) -> str:
        return self.let(f"load {scalar_type(place.dtype)}, ptr {self._address(place)}")

    def _address(self, place: Place) -> str:
        base = self.table(self.padded(place, self.length)) if place.kind == "table" else self.base_of(place)
        if place.kind in ("row", "table"):
            base = self.let(f"getelementptr {scalar_type(place.dtype)}, ptr {base}, i64 {self.lane}")
        return self.let(f"getelementptr i8, ptr {base}, i64 {place.offset}")

    def exchange(self, nodes: Sequence[int]) -> None:
        for x in nodes:
            operation, (source,), dtype, data = self.program.nodes[x]
            row = self.homes[source]
            if operation == "across":
                function = self._reduction(*reduction_of(data[0], dtype, row.dtype), data[1])
                address = self.let(f"getelementptr i8, ptr {self.base_of(row)}, i64 {row.offset}")
                value = self.let(f"call {scalar_type(row.dtype)} {function}(ptr {address})")
                self.store(value, self.new_home(x, row.dtype))
            else:
                kind = "row" if operation == "shift" else "single"
                self.homes[x] = row._replace(kind=kind, offset=row.offset + data * row.dtype.itemsize)

    def _reduction(self, operation: str, neutral: np.generic, length: int) -> str:
        """The name of a function that combines the first lanes of a row, in pairs."""
        dtype = neutral.dtype
        name = f"@{operation}.{dtype}.{length}.{neutral.tobytes().hex()}"
        out = Instructions(self.width)
        kind = out.type_of(dtype)
        terms = []
        for first in range(0, length, self.width):
            address = out.let(f"getelementptr {scalar_type(dtype)}, ptr %row, i64 {first}")
            terms.append(out.let(f"load {kind}, ptr {address}, align {dtype.itemsize}"))
        is_used = ", ".join(f"i1 {int(first + lane < length)}" for lane in range(self.width))
        terms[-1] = out.selected(dtype, f"<{is_used}>", terms[-1], out.literal(neutral))
        while len(terms) > 1:
            terms = [*terms[2:], out.applied(operation, dtype, *terms[:2])]
        for half in (self.width >> step for step in range(1, int(math.log2(self.width)) + 1)):
            picks = [", ".join(f"i32 {low + lane}" for lane in range(half)) for low in (0, half)]
            terms = [out.let(f"shufflevector {kind} {terms[0]}, {kind} poison, <{half} x i32> <{x}>") for x in picks]
            out.lanes = half
            kind = out.type_of(dtype)
            terms = [out.applied(operation, dtype, *terms)]
        result = f"{scalar_type(dtype)} {out.let(f'extractelement {kind} {terms[0]}, i32 0')}"
        opening = f"define internal {scalar_type(dtype)} {name}(ptr %row) nounwind {{"
        self.globals["\n".join([opening, *out.lines, f"  ret {result}", "}"])] = None
        return name

    def load_from(self, access: Access, offset: int) -> str:
        dtype = in_memory(access.buffer.dtype)
        kind = self.type_of(dtype)
        pointer_type, pointer = self._pointer(access, offset)
        if access.length is None:
            value = self.let(f"load {kind}, ptr {pointer}")
        else:
            arguments = [(pointer_type, pointer), *self._mask(access.length, dtype), (kind, "zeroinitializer")]
            value = self.call(self._masked(("load", "gather"), dtype, pointer_type), kind, arguments)
        return self.converted(value, dtype, access.buffer.dtype)

    def store_into(self, store: Store) -> None:
        dtype = in_memory(store.access.buffer.dtype)
        kind = self.type_of(dtype)
        value = self.value(store.value, dtype)
        pointer_type, pointer = self._pointer(store.access, store.offset)
        if store.access.length is None:
            value = self.applied("add", dtype, self.let(f"load {kind}, ptr {pointer}"), value) if store.adds else value
            self.lines.append(f"  store {kind} {value}, ptr {pointer}")
        else:
            arguments = [(kind, value), (pointer_type, pointer), *self._mask(store.access.length, dtype)]
            self.call(self._masked(("store", "scatter"), dtype, pointer_type), "void", arguments)

    def _masked(self, names: tuple[str, str], dtype: DType, pointer_type: str) -> str:
        """LLVM's function that moves some lanes: to or from consecutive entries, or else any."""
        if pointer_type == "ptr":
            return f"llvm.masked.{names[0]}.{self.suffix(dtype)}.p0"
        return f"llvm.masked.{names[1]}.{self.suffix(dtype)}.v{self.width}p0"

    def _mask(self, length: int, dtype: DType) -> list[tuple[str, str]]:
        """The alignment, and the lanes of this vector that an access has."""
        is_used = self.applied("lt", _INDEX, self._lane_numbers(), self.literal(np.int32(length)))
        return [("i32", str(dtype.itemsize)), (self.type_of(BOOL), is_used)]

    def _lane_numbers(self) -> str:
        return self.load(Place("table", (np.arange(self.length, dtype=_INDEX).tobytes(), _INDEX), 0, _INDEX))

    def _pointer(self, access: Access, offset: int) -> tuple[str, str]:
        """The type and the value of the pointer to the first lane's entry, or of a pointer for each lane."""
        kind = scalar_type(in_memory(access.buffer.dtype))
        pointer = self.let(f"getelementptr {kind}, ptr %buffer{self.buffers.index(access.buffer)}, i64 {access.start}")
        if access.length is None:
            return "ptr", self.let(f"getelementptr {kind}, ptr {pointer}, i32 {self.value(offset)}")
        if access.stride == 1 and not self.run.is_row(offset):
            further = self.program.constants.get(offset)
            further = self._single(self.places[offset]) if further is None else further
            pointer = self.let(f"getelementptr {kind}, ptr {pointer}, i32 {further}")
            return "ptr", self.let(f"getelementptr {kind}, ptr {pointer}, i64 {self.lane}")
        steps = self.applied("mul", _INDEX, self._lane_numbers(), self.literal(np.int32(access.stride)))
        steps = self.applied("add", _INDEX, steps, self.value(offset))
        return f"<{self.width} x ptr>", self.let(f"getelementptr {kind}, ptr {pointer}, {self.type_of(_INDEX)} {steps}")

    def fill(self, fill: Fill) -> None:
        buffer, source = fill
        target = ("ptr", f"%buffer{self.buffers.index(buffer)}")
        size = ("i64", str(buffer.size * buffer.dtype.itemsize))
        if isinstance(source, Buffer):
            self.call("memcpy", "ptr", [target, ("ptr", f"%buffer{self.buffers.index(source)}"), size])
            return
        number = self.program.constants[source].astype(in_memory(buffer.dtype))
        if len(set(number.tobytes())) == 1:
            self.call("memset", "ptr", [target, ("i32", str(number.tobytes()[0])), size])
            return
        with self.repeated(buffer.size) as entry:
            address = self.let(f"getelementptr {self.type_of(number.dtype)}, ptr {target[1]}, i64 {entry}")
            self.lines.append(f"  store {self.type_of(number.dtype)} {self.literal(number)}, ptr {address}")
