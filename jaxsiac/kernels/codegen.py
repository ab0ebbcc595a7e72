"""A kernel for a CPU, with one point of the grid in each lane of a vector.

The function `body(slots, scratch, vectors)` works on a tile. It has a slot for each entry that it reads or writes,
which says where the tile's points lie.
"""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .emitter import Emitter, Place
from .instructions import DType, scalar_type
from .program import LIBRARY_FUNCTIONS, Program
from .tiling import SLOT_BYTES

_CACHE_LINE = 64
# A call to the C library takes about as long as this many operations.
_CALL_COST = 20


class Assembly(NamedTuple):
    """The text of `body`, the bytes of scratch that it needs, and the operations that it runs for a vector."""

    text: str
    scratch_bytes: int
    work: int


def write_body(
    program: Program,
    slots: Mapping[int, int],
    shared: Container[int],
    stores: Sequence[tuple[int, int]],
    dtype: Any,
    lanes: int,
) -> Assembly:
    """The program that reads its inputs from their `slots`, and does the `stores` of (node, slot).

    All slots hold numbers of `dtype`. The `shared` inputs have one number for all points.
    """
    return _TileWriter(program, [node for node, _ in stores], np.dtype(dtype), lanes).body(slots, shared, stores)


class _TileWriter(Emitter):
    """Beside the scratch, a value may lie at a "slot", or be one "shared" number at a slot."""

    lanes: int

    def __init__(self, program: Program, results: list[int], dtype: DType, lanes: int) -> None:
        super().__init__(program, *program.live(results), lanes, flags=dtype)
        self.dtype = dtype
        self.block = "vector"
        self.work = 0
        # For each operation: its line, and the label and the passes of its loop if it has one.
        self.operations: list[tuple[int, str, int]] = []

    def body(self, slots: Mapping[int, int], shared: Container[int], stores: Sequence[tuple[int, int]]) -> Assembly:
        for node, slot in slots.items():
            self.places[node] = Place("shared" if node in shared else "slot", "%slots", slot * SLOT_BYTES, self.dtype)
        self.compute_into((node, Place("slot", "%slots", slot * SLOT_BYTES, self.dtype)) for node, slot in stores)
        # Each vector of a cache line asks for its share of the slots.
        per_line = max(_CACHE_LINE // (self.lanes * self.dtype.itemsize), 1)
        requests = (len(slots) + len(stores)) // per_line
        self._add_requests(requests)
        text = f"""
define internal void @body(ptr noalias %slots, ptr noalias %scratch, i64 %vectors) nounwind {{
start:
  br label %vector
vector:
  %index = phi i64 [0, %start], [%next, %{self.block}]
  %bytes = mul i64 %index, {self.lanes * self.dtype.itemsize}
  %turn = and i64 %index, {per_line - 1}
  %wanted = getelementptr [{requests} x [2 x ptr]], ptr %slots, i64 %turn, i64 0, i64 1
{chr(10).join(self.lines)}
  %next = add i64 %index, 1
  %more = icmp slt i64 %next, %vectors
  br i1 %more, label %vector, label %done
done:
  ret void
}}
"""
        return Assembly("\n".join([*self.globals, text]), self.scratch_bytes, self.work)

    def operation(self, number: int) -> str:
        self._count()
        if self.program.nodes[number].operation in LIBRARY_FUNCTIONS:
            self.work += _CALL_COST * self.lanes * self.passes
        return super().operation(number)

    def load(self, place: Place) -> str:
        address = self._address(place)
        if place.kind == "shared":
            return self.in_all_lanes(self.let(f"load {scalar_type(place.dtype)}, ptr {address}"), place.dtype)
        return self.let(f"load {self.type_of(place.dtype)}, ptr {address}, align {place.dtype.itemsize}")

    def store(self, value: str, place: Place) -> None:
        self._count()
        address = self._address(place)
        self.lines.append(f"  store {self.type_of(place.dtype)} {value}, ptr {address}, align {place.dtype.itemsize}")

    def _address(self, place: Place) -> str:
        address = self.let(f"getelementptr i8, ptr {place.pointer}, i64 {place.offset}")
        if place.kind == "scratch":
            return address
        points = self.let(f"load ptr, ptr {address}")
        return points if place.kind == "shared" else self.let(f"getelementptr i8, ptr {points}, i64 %bytes")

    def _count(self) -> None:
        self.work += self.passes
        self.operations.append((len(self.lines), self.block if self.passes > 1 else "", self.passes))

    def _add_requests(self, count: int) -> None:
        """Ask for the bytes ahead in this many slots, spread among the operations so that memory works while they do.

        The slots are too many for the processor to foresee. Such a request cannot fault.
        """
        work = sum(passes for *_, passes in self.operations)
        inserted: dict[int, list[str]] = {}
        done = 0
        made = 0
        for line, loop, passes in self.operations:
            done += passes
            while made + passes <= count * done // work:
                name = f"%request{made}"
                inserted.setdefault(line, []).append(
                    f"  {name}.pass = getelementptr [2 x ptr], ptr %wanted, i64 {f'%{loop}.pass' if loop else 0}\n"
                    f"  {name}.slot = getelementptr [2 x ptr], ptr {name}.pass, i64 {made}\n"
                    f"  {name}.ahead = load ptr, ptr {name}.slot\n"
                    f"  {name} = getelementptr i8, ptr {name}.ahead, i64 %bytes\n"
                    f"  call void @llvm.prefetch.p0(ptr {name}, i32 0, i32 2, i32 1)"
                )
                made += passes
        self.lines = [new for number, old in enumerate(self.lines) for new in (*inserted.get(number, ()), old)]
