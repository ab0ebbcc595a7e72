"""The core of the back ends: it writes a scalar program's operations, loops and guards in order.

A back end says where values lie, and how to load and store them.
"""

import abc
import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .instructions import DType, Instructions
from .program import BOOL, Guard, Program, Wanted


class Place(NamedTuple):
    """Where a value lies, as numbers of `dtype`: `offset` bytes beyond `pointer`.

    The kind "scratch" is the emitter's own memory. Each back end adds kinds of its own.
    """

    kind: str
    pointer: Any
    offset: int
    dtype: DType


class Emitter(Instructions, abc.ABC):
    """Writes each operation when it is first needed, depth first, which keeps few values alive at once.

    What its loops and guards hand on lies at the pointer `%scratch`, which needs `scratch_bytes`.
    """

    # The address space of constant tables.
    table_space = ""

    def __init__(self, program: Program, needed: set[int], wanted: Wanted, lanes: int | None, flags: DType) -> None:
        """`needed` and `wanted` are from `program.live`. The scratch holds flags as numbers of the dtype `flags`."""
        super().__init__(lanes)
        self.program = program
        self.needed = needed
        self.wanted = wanted
        self.flags = flags
        self.block = "start"
        self.scratch_bytes = 0
        # How often the operations that are now being written will run.
        self.passes = 1
        # What has been computed, and what lies in memory. Loads are made anew in each block, which beats a spill.
        self.names: dict[int, str] = {}
        self.places: dict[int, Place] = {}
        self.loaded: dict[int, str] = {}
        # Where to store values as soon as they are computed.
        self.waiting: dict[int, list[Place]] = {}

    @abc.abstractmethod
    def load(self, place: Place) -> str:
        """The value at a place, in the place's dtype."""

    @abc.abstractmethod
    def store(self, value: str, place: Place) -> None:
        """Put a value of the place's dtype there."""

    def can_step_through(self, place: Place) -> bool:
        """Whether a loop may reach this place by an offset that it looks up in each pass."""
        return True

    # The order of operations

    def compute(self, roots: Iterable[int]) -> None:
        """Write whatever these nodes need."""
        stack = [(node, False) for node in reversed(list(roots))]
        while stack:
            number, is_ready = stack.pop()
            if number in self.names or number in self.places or number in self.program.constants:
                continue
            node = self.program.nodes[number]
            if not is_ready:
                stack += [(number, True), *((x, False) for x in reversed(node.arguments))]
            elif node.operation == "loop":
                self._loop(number)
            elif node.operation == "guard":
                self._guard(number)
            else:
                self.names[number] = self.operation(number)
                self._store_if_waiting(number)

    def compute_into(self, stores: Iterable[tuple[int, Place]]) -> None:
        """Write whatever these nodes need, and store each at its place."""
        stores = list(stores)
        for number, place in stores:
            self.waiting.setdefault(number, []).append(place)
        for number, _ in stores:
            self.compute([number])
            self._store_if_waiting(number)

    def operation(self, number: int) -> str:
        """Write one node, whose arguments have been computed."""
        operation, arguments, dtype, _ = self.program.nodes[number]
        if operation == "copy":
            return self.value(arguments[-1])
        values = [self.value(x) for x in arguments]
        given = self.program.nodes[arguments[-1]].dtype
        match operation:
            case "convert":
                return self.converted(values[0], given, dtype)
            case "bitcast":
                return self.let(f"bitcast {self.type_of(given)} {values[0]} to {self.type_of(dtype)}")
        return self.applied(operation, given, *values)

    def value(self, number: int, dtype: DType | None = None) -> str:
        """The name or the text of a value that has been computed; perhaps in another dtype."""
        own = self.program.nodes[number].dtype
        if dtype is not None:
            return self.converted(self.value(number), own, dtype)
        if number in self.names:
            return self.names[number]
        if number in self.program.constants:
            return self.literal(self.program.constants[number])
        if number not in self.loaded:
            place = self.places[number]
            self.loaded[number] = self.converted(self.load(place), place.dtype, own)
        return self.loaded[number]

    def keep(self, number: int, place: Place) -> None:
        """Store a value that has been computed."""
        self.store(self.value(number, place.dtype), place)

    def begin(self, block: str) -> None:
        """Start a basic block."""
        self.lines.append(f"{block}:")
        self.block = block
        self.loaded = {}

    def go_to(self, block: str) -> None:
        """End this basic block, and start the next."""
        self.lines.append(f"  br label %{block}")
        self.begin(block)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Code that may not run, or runs many times. What it computes is not known after it."""
        outer = self.names, self.places, self.waiting
        self.names, self.places, self.waiting = dict(self.names), dict(self.places), {}
        yield
        self.names, self.places, self.waiting = outer

    @contextlib.contextmanager
    def only_if(self, test: str) -> Iterator[None]:
        """Code that runs only if a single flag is set."""
        label = f"if{next(self.counter)}"
        self.lines.append(f"  br i1 {test}, label %{label}, label %{label}.done")
        self.begin(label)
        yield
        self.go_to(f"{label}.done")

    @contextlib.contextmanager
    def repeated(self, end: int, first: str = "0", step: int = 1, kind: str = "i64") -> Iterator[str]:
        """Code that runs at least once, with a counter of this `kind` that goes from `first` to below `end`."""
        before = self.block
        label = f"loop{next(self.counter)}"
        self.go_to(label)
        line = len(self.lines)
        self.lines.append("")
        yield f"%{label}.pass"
        self.lines[line] = f"  %{label}.pass = phi {kind} [{first}, %{before}], [%{label}.next, %{self.block}]"
        self.lines.append(f"  %{label}.next = add {kind} %{label}.pass, {step}")
        more = self.let(f"icmp slt {kind} %{label}.next, {end}")
        self.lines.append(f"  br i1 {more}, label %{label}, label %{label}.done")
        self.begin(f"{label}.done")

    def _store_if_waiting(self, number: int) -> None:
        for place in self.waiting.pop(number, ()):
            self.keep(number, place)

    # Loops and guards

    def _loop(self, number: int) -> None:
        """Write a loop. Its arguments and results go through memory, at offsets that a table gives for each pass."""
        program = self.program
        loop = program.nodes[number].data
        ranks, passes = self.wanted[number]
        outputs = [loop.outputs[rank] for rank in ranks]
        inside, shared = program.within_loop(outputs)
        arguments = [x for x in inside if program.nodes[x].operation == "argument"]
        values = {x: [program.nodes[x].data[1][i] for i in passes] for x in arguments}
        sources = {x: self._in_one_buffer(values[x]) for x in arguments}
        self.compute(shared)
        targets = {
            x: self._targets(x, [program.results[number, rank, i] for i in passes])
            for rank, x in zip(ranks, outputs, strict=True)
        }

        pointers: dict[Any, str] = {}
        with self.repeated(len(passes)) as turn, self.scope():
            self.passes = len(passes)
            for x in arguments:
                self.places[x] = self._in_this_pass(sources[x], turn, pointers)
            for x in outputs:
                self.compute([x])
                self.keep(x, self._in_this_pass(targets[x], turn, pointers))
            self.passes = 1

        self.names[number] = "loop"
        for rank, output in zip(ranks, outputs, strict=True):
            for i, place in zip(passes, targets[output], strict=True):
                self.places[program.results[number, rank, i]] = place

    def _are_in_one_buffer(self, places: list[Any]) -> bool:
        kinds = {place and place._replace(offset=0) for place in places}
        return len(kinds) == 1 and places[0] is not None and self.can_step_through(places[0])

    def _targets(self, output: int, results: list[int]) -> list[Place]:
        """Where a loop puts an output in each pass: at once where it is awaited, if all passes' are."""
        awaited = [self.waiting[x][-1] if self.waiting.get(x) else None for x in results]
        if self._are_in_one_buffer(awaited):
            return [self.waiting[x].pop() for x in results]
        return [self._allocate(output) for _ in results]

    def _in_one_buffer(self, values: list[int]) -> list[Place]:
        """Places for these values that differ only in their offsets."""
        places = [self.places.get(x) for x in values]
        if not self._are_in_one_buffer(places):
            for x in values:
                self.compute([x])
                if x not in self.places or self.places[x].kind != "scratch":
                    self._move_to_scratch(x)
                    self.names.pop(x, None)
        return [self.places[x] for x in values]

    def _in_this_pass(self, places: list[Place], turn: str, pointers: dict[Any, str]) -> Place:
        """Places that advance alike from pass to pass share one pointer."""
        first = places[0]
        steps = tuple(place.offset - first.offset for place in places)
        if (first.pointer, steps) not in pointers:
            table = f"ptr {self.table_space}"
            entry = self.let(f"getelementptr i64, {table} {self.table(np.array(steps), self.table_space)}, i64 {turn}")
            step = self.let(f"load i64, {table} {entry}")
            pointers[first.pointer, steps] = self.let(f"getelementptr i8, ptr {first.pointer}, i64 {step}")
        return first._replace(pointer=pointers[first.pointer, steps])

    def _guard(self, number: int) -> None:
        """Write a branch that may be skipped. Its results pass through the scratch, unread by other lanes."""
        program = self.program
        guard: Guard = program.nodes[number].data
        ranks, _ = self.wanted[number]
        outputs = [guard.outputs[rank] for rank in ranks]

        def is_inside(x: int) -> bool:
            return x >= guard.first and x not in self.places

        self.compute(program.read_from_outside(outputs, is_inside, self.needed, self.wanted))
        is_needed = self.value(guard.needed)
        if self.lanes is not None:
            flags = self.let(f"bitcast {self.type_of(BOOL)} {is_needed} to i{self.lanes}")
            is_needed = self.let(f"icmp ne i{self.lanes} {flags}, 0")
        places = []
        with self.only_if(is_needed), self.scope():
            for x in outputs:
                self.compute([x])
                if x not in self.places:
                    self._move_to_scratch(x)
                places.append(self.places[x])
        self.names[number] = "guard"
        for rank, place in zip(ranks, places, strict=True):
            self.places[program.results[number, rank, 0]] = place

    def _move_to_scratch(self, number: int) -> None:
        place = self._allocate(number)
        self.keep(number, place)
        self.places[number] = place

    def _allocate(self, number: int) -> Place:
        dtype = self.program.nodes[number].dtype
        dtype = self.flags if dtype == BOOL else dtype
        size = (self.lanes or 1) * dtype.itemsize
        offset = rounded_up(self.scratch_bytes, size)
        self.scratch_bytes = offset + size
        return Place("scratch", "%scratch", offset, dtype)


def rounded_up(size: int, unit: int) -> int:
    """The least multiple of `unit` that holds `size`."""
    return -(-size // unit) * unit
