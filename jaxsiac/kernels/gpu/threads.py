"""The code of one thread of a GPU. The same text is compiled to PTX, and is run by the emulator on a CPU."""

import dataclasses
import re

import numpy as np

from ..emitter import Emitter
from ..instructions import DType, scalar_type
from ..program import Program, Wanted

GLOBAL = "ptr addrspace(1)"
SHARED = "ptr addrspace(3)"
WARP = 32
# Every CUDA GPU gives a block this much shared memory without being asked.
SHARED_BYTES = 48 * 1024
INDEX = np.dtype(np.int32)


@dataclasses.dataclass(frozen=True)
class ThreadCode:
    """The function `i32 thread(buffers, shared, private, scratch, block, thread, resume)`, and what it needs.

    `buffers` lists the pointers of the operands, and then those of the results. `private` and `scratch` are the
    thread's own memory: only the second is reached by offsets that vary, so the first can live in registers.
    No value crosses a barrier but through memory. So the function can return at its nth barrier with the
    value n, and go on from there when it is called with `resume` = n. At its end it returns 0.
    """

    text: str
    threads: int
    shared_bytes: int
    private_bytes: int = 0
    scratch_bytes: int = 0

    def with_barriers(self, instructions: str) -> str:
        """The text, with these instructions at each barrier. `\\1` stands for its number."""
        return re.sub(r"; barrier (\d+)", instructions, self.text)


class ThreadWriter(Emitter):
    """An emitter of single numbers, for a thread that waits for the others of its block at barriers."""

    library_prefix = "__nv_"
    table_space = "addrspace(1)"

    def __init__(self, program: Program, needed: set[int], wanted: Wanted, lanes: None, flags: DType) -> None:
        super().__init__(program, needed, wanted, lanes, flags)
        self.barriers = 0
        self._known: dict[str, str] = {}

    def begin(self, block: str) -> None:
        """Start a basic block."""
        super().begin(block)
        self._known = {}

    def once(self, instruction: str) -> str:
        """The value of an instruction without effects, which a basic block computes only once."""
        if instruction not in self._known:
            self._known[instruction] = self.let(instruction)
        return self._known[instruction]

    def barrier(self) -> None:
        """Wait for all threads of the block. What each has stored is then seen by all."""
        self.barriers += 1
        self.lines.append(f"  ; barrier {self.barriers}")
        self.begin(f"resume{self.barriers}")

    def buffer(self, number: int) -> str:
        """The pointer of an operand or a result."""
        return self.once(f"load {GLOBAL}, ptr {self.once(f'getelementptr {GLOBAL}, ptr %buffers, i32 {number}')}")

    def looked_up(self, numbers: np.ndarray, index: str) -> str:
        """numbers[index], for an index of 32 bits."""
        kind = scalar_type(numbers.dtype)
        entry = self.once(f"getelementptr {kind}, {GLOBAL} {self.table(numbers, self.table_space)}, i32 {index}")
        return self.once(f"load {kind}, {GLOBAL} {entry}")

    def read(self, dtype: DType, pointer: str) -> str:
        """The number at a pointer, which is given with its type."""
        return self.let(f"load {scalar_type(dtype)}, {pointer}")

    def write(self, value: str, dtype: DType, pointer: str) -> None:
        """Store a number at a pointer, which is given with its type."""
        self.lines.append(f"  store {scalar_type(dtype)} {value}, {pointer}")

    def finished(self, threads: int, shared_bytes: int, private_bytes: int = 0) -> ThreadCode:
        """The code that has been written."""
        arguments = f"ptr %buffers, {SHARED} %shared, ptr %private, ptr %scratch, i32 %block, i32 %thread, i32 %resume"
        cases = " ".join(f"i32 {number}, label %resume{number}" for number in range(1, self.barriers + 1))
        opening = f"""define internal i32 @thread({arguments}) alwaysinline convergent nounwind {{
entry:
  switch i32 %resume, label %start [{cases}]
start:"""
        text = "\n".join([*self.globals, opening, *self.lines, "  ret i32 0\n}\n"])
        return ThreadCode(text, threads, shared_bytes, private_bytes, self.scratch_bytes)
