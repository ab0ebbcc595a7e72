"""Writing a scalar program as LLVM's assembly, with one point of the grid in each lane of a vector.

The function `body(slots, scratch, vectors)` works on a tile. It has a slot for each entry that it reads or writes,
which says where the tile's points lie. What its loops pass to each other lies in `scratch`.
"""

import contextlib
import itertools
import struct
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .program import BOOL, COMPARISONS, LIBRARY_FUNCTIONS, Guard, Program, Unsupported
from .tiling import SLOT_BYTES

_CACHE_LINE = 64
_ARITHMETIC = {"add": "add", "sub": "sub", "mul": "mul", "div": "div", "rem": "rem"}
_BITWISE = {"and": "and", "or": "or", "xor": "xor", "shift_left": "shl", "shift_right_arithmetic": "ashr"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "roundeven"}


class Place(NamedTuple):
    """Where a value lies: in the "scratch", at a "slot", or as one "shared" number at a slot.

    The scratch or the slot is `offset` bytes beyond the `pointer` of this name.
    """

    kind: str
    pointer: str
    offset: int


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
    return _Writer(program, np.dtype(dtype), lanes).body(slots, shared, stores)


class _Writer:
    """Writes each operation when it is first needed, depth first, which keeps few values alive at once."""

    def __init__(self, program: Program, dtype: np.dtype[Any], lanes: int) -> None:
        self.program = program
        self.dtype = dtype
        self.lanes = lanes
        self.lines: list[str] = []
        self.globals: dict[str, None] = {}
        self.counter = itertools.count()
        self.block = "vector"
        self.scratch_bytes = 0
        self.work = 0
        self.passes = 1
        # For each operation: its line, and the label and the passes of its loop if it has one.
        self.operations: list[tuple[int, str, int]] = []
        # What has been computed, and what lies in memory. Loads are made anew in each block, which beats a spill.
        self.names: dict[int, str] = {}
        self.places: dict[int, Place] = {}
        self.loaded: dict[int, str] = {}
        self.waiting: dict[int, list[Place]] = {}

    def body(self, slots: Mapping[int, int], shared: Container[int], stores: Sequence[tuple[int, int]]) -> Assembly:
        self.needed, self.wanted = self.program.live(node for node, _ in stores)
        for node, slot in slots.items():
            self.places[node] = Place("shared" if node in shared else "slot", "%slots", slot * SLOT_BYTES)
        for node, slot in stores:
            self.waiting.setdefault(node, []).append(Place("slot", "%slots", slot * SLOT_BYTES))
        for node, _ in stores:
            self._compute([node])
            self._store_results(node)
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

    # The order of operations

    def _compute(self, roots: Iterable[int]) -> None:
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
                self.names[number] = self._operation(number)
                self._store_results(number)

    def _store_results(self, number: int) -> None:
        for place in self.waiting.pop(number, ()):
            self._store(
                self._converted(self._value(number), self.program.nodes[number].dtype, self.dtype), self.dtype, place
            )

    def _value(self, number: int) -> str:
        """The name or the text of a value that has been computed."""
        if number in self.program.constants:
            return self._splat(self.program.constants[number])
        if number in self.names:
            return self.names[number]
        if number not in self.loaded:
            place = self.places[number]
            dtype = self.program.nodes[number].dtype
            stored = self._in_memory(number, place)
            self.loaded[number] = self._converted(self._load(stored, place), stored, dtype)
        return self.loaded[number]

    def _in_memory(self, number: int, place: Place) -> np.dtype[Any]:
        """The slots have one dtype, and flags are kept as numbers."""
        dtype = self.program.nodes[number].dtype
        return self.dtype if dtype == BOOL or place.kind != "scratch" else dtype

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        """Code that may not run, or runs many times. What it computes is not known after it."""
        outer = self.names, self.places, self.waiting
        self.names, self.places, self.waiting = dict(self.names), dict(self.places), {}
        yield
        self.names, self.places, self.waiting = outer

    def _begin(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self.block = block
        self.loaded = {}

    def _reached(self, outputs: Iterable[int], is_inside: Any) -> tuple[list[int], list[int]]:
        """The nodes inside a loop or guard that its outputs need, and the nodes outside that those read."""
        inside: dict[int, None] = {}
        outside: dict[int, None] = {}
        stack = list(outputs)
        while stack:
            number = stack.pop()
            if not is_inside(number):
                outside[number] = None
            elif number not in inside:
                inside[number] = None
                stack += self.program.nodes[number].arguments
        return sorted(inside), sorted(outside)

    def _loop(self, number: int) -> None:
        """Write a loop. Its arguments and results go through memory, at offsets that a table gives for each pass."""
        program = self.program
        loop = program.nodes[number].data
        ranks, passes = self.wanted[number]
        outputs = [loop.outputs[rank] for rank in ranks]
        inside, shared = self._reached(outputs, program.in_loop.__contains__)
        arguments = [x for x in inside if program.nodes[x].operation == "argument"]
        values = {x: [program.nodes[x].data[1][i] for i in passes] for x in arguments}
        sources = {x: self._in_one_buffer(values[x]) for x in arguments}
        self._compute(shared)
        targets = {
            x: self._targets(x, [program.results[number, rank, i] for i in passes])
            for rank, x in zip(ranks, outputs, strict=True)
        }

        before = self.block
        label = f"loop{next(self.counter)}"
        self.lines.append(f"  br label %{label}")
        self._begin(label)
        self.lines.append(f"  %{label}.pass = phi i64 [0, %{before}], [%{label}.next, %{label}]")
        pointers: dict[Any, str] = {}
        self.passes = len(passes)
        with self._scope():
            for x in arguments:
                self.places[x] = self._in_this_pass(sources[x], label, pointers)
            for x in outputs:
                self._compute([x])
                self._keep(x, self._in_this_pass(targets[x], label, pointers))
        self.passes = 1
        self.lines.append(f"  %{label}.next = add i64 %{label}.pass, 1")
        more = self._let(f"icmp slt i64 %{label}.next, {len(passes)}")
        self.lines.append(f"  br i1 {more}, label %{label}, label %{label}.done")
        self._begin(f"{label}.done")

        self.names[number] = label
        for rank, output in zip(ranks, outputs, strict=True):
            for i, place in zip(passes, targets[output], strict=True):
                self.places[program.results[number, rank, i]] = place

    def _targets(self, output: int, results: list[int]) -> list[Place]:
        """Where a loop puts an output in each pass: at once into the kernel's results, if all are such."""
        if all(self.waiting.get(x) for x in results):
            return [self.waiting[x].pop() for x in results]
        return [self._allocate(output) for _ in results]

    def _in_one_buffer(self, values: list[int]) -> list[Place]:
        """Places for these values, all of one kind."""
        kinds = {self.places[x].kind if x in self.places else None for x in values}
        if kinds in ({"slot"}, {"shared"}):
            return [self.places[x] for x in values]
        for x in values:
            self._compute([x])
            if x not in self.places or self.places[x].kind != "scratch":
                place = self._allocate(x)
                self._keep(x, place)
                self.places[x] = place
                self.names.pop(x, None)
        return [self.places[x] for x in values]

    def _in_this_pass(self, places: list[Place], label: str, pointers: dict[Any, str]) -> Place:
        """Places that advance alike from pass to pass share one pointer."""
        first = places[0]
        steps = tuple(place.offset - first.offset for place in places)
        if (first.pointer, steps) not in pointers:
            kind = f"[{len(steps)} x i64]"
            table = f"@offsets{next(self.counter)}"
            self.globals[f"{table} = private constant {kind} [{', '.join(f'i64 {step}' for step in steps)}]"] = None
            entry = self._let(f"getelementptr i64, ptr {table}, i64 %{label}.pass")
            step = self._let(f"load i64, ptr {entry}")
            pointers[first.pointer, steps] = self._let(f"getelementptr i8, ptr {first.pointer}, i64 {step}")
        return first._replace(pointer=pointers[first.pointer, steps])

    def _guard(self, number: int) -> None:
        """Write a branch that may be skipped. Its results pass through the scratch, unread by other lanes."""
        program = self.program
        guard: Guard = program.nodes[number].data
        ranks, _ = self.wanted[number]
        outputs = [guard.outputs[rank] for rank in ranks]
        self._compute(self._read_from_outside(guard, outputs))
        flags = self._let(f"bitcast {self._vector(BOOL)} {self._value(guard.needed)} to i{self.lanes}")
        is_needed = self._let(f"icmp ne i{self.lanes} {flags}, 0")
        label = f"guard{next(self.counter)}"
        self.lines.append(f"  br i1 {is_needed}, label %{label}, label %{label}.done")
        self._begin(label)
        places = []
        with self._scope():
            for x in outputs:
                self._compute([x])
                if x not in self.places:
                    place = self._allocate(x)
                    self._keep(x, place)
                    self.places[x] = place
                places.append(self.places[x])
        self.lines.append(f"  br label %{label}.done")
        self._begin(f"{label}.done")
        self.names[number] = label
        for rank, place in zip(ranks, places, strict=True):
            self.places[program.results[number, rank, 0]] = place

    def _read_from_outside(self, guard: Guard, outputs: list[int]) -> list[int]:
        """The nodes from before the guard that its outputs need, also through the loops and guards within it."""
        seen = set()
        stack = list(outputs)
        while stack:
            number = stack.pop()
            if number in seen:
                continue
            seen.add(number)
            if number >= guard.first:
                operation, arguments, _, data = self.program.nodes[number]
                stack += arguments
                if operation in ("loop", "guard"):
                    stack += [data.outputs[rank] for rank in self.wanted[number][0]]
                elif operation == "argument":
                    stack += [x for x in data[1] if x in self.needed]
        return sorted(x for x in seen if x < guard.first)

    # Memory

    def _allocate(self, number: int) -> Place:
        place = Place("scratch", "%scratch", self.scratch_bytes)
        self.scratch_bytes += self.lanes * self._in_memory(number, place).itemsize
        return place

    def _keep(self, number: int, place: Place) -> None:
        stored = self._in_memory(number, place)
        self._store(self._converted(self._value(number), self.program.nodes[number].dtype, stored), stored, place)

    def _store(self, value: str, dtype: np.dtype[Any], place: Place) -> None:
        self._count()
        address = self._address(place)
        self.lines.append(f"  store {self._vector(dtype)} {value}, ptr {address}, align {dtype.itemsize}")

    def _address(self, place: Place) -> str:
        address = self._let(f"getelementptr i8, ptr {place.pointer}, i64 {place.offset}")
        if place.kind == "scratch":
            return address
        points = self._let(f"load ptr, ptr {address}")
        return points if place.kind == "shared" else self._let(f"getelementptr i8, ptr {points}, i64 %bytes")

    def _load(self, dtype: np.dtype[Any], place: Place) -> str:
        kind = self._vector(dtype)
        if place.kind != "shared":
            return self._let(f"load {kind}, ptr {self._address(place)}, align {dtype.itemsize}")
        number = self._let(f"load {_scalar(dtype)}, ptr {self._address(place)}")
        first = self._let(f"insertelement {kind} poison, {_scalar(dtype)} {number}, i32 0")
        return self._let(f"shufflevector {kind} {first}, {kind} poison, <{self.lanes} x i32> zeroinitializer")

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

    # Single operations

    def _operation(self, number: int) -> str:
        operation, arguments, dtype, _ = self.program.nodes[number]
        self._count()
        values = [self._value(x) for x in arguments]
        given = self.program.nodes[arguments[-1]].dtype
        kind = self._vector(given)
        is_real = given.kind == "f"
        operands = f"{kind} {', '.join(values)}"
        if operation in _ARITHMETIC:
            return self._let(f"f{operation} contract {operands}" if is_real else f"{operation} {operands}")
        if operation in _BITWISE:
            shift = self.program.constants.get(arguments[-1], -1)
            if operation.startswith("shift") and not 0 <= shift < 8 * given.itemsize:
                raise Unsupported("it shifts bits by a distance that varies")
            return self._let(f"{_BITWISE[operation]} {operands}")
        if operation in COMPARISONS:
            return self._compared(operation, given, *values)
        if operation in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[operation]}.v{self.lanes}f{8 * given.itemsize}", kind, kind, values)
        if operation in LIBRARY_FUNCTIONS:
            return self._lane_by_lane(operation + "f" * (given.itemsize == 4), given, values)
        match operation:
            case "select":
                return self._selected(given, *values)
            case "max" | "min":
                # One instruction gives the second value where either is NaN.
                a, b = values
                chosen = self._selected(given, self._compared("gt" if operation == "max" else "lt", given, a, b), a, b)
                return self._selected(given, self._compared("ne", given, a, a), a, chosen) if is_real else chosen
            case "neg":
                return self._let(f"fneg {operands}" if is_real else f"sub {kind} zeroinitializer, {values[0]}")
            case "not":
                return self._let(f"xor {operands}, {self._splat(~given.type(0))}")
            case "convert":
                return self._converted(values[0], given, dtype)
            case "bitcast":
                return self._let(f"bitcast {operands} to {self._vector(dtype)}")
        raise AssertionError(f"There is no instruction for {operation}.")

    def _compared(self, test: str, dtype: np.dtype[Any], a: str, b: str) -> str:
        if dtype.kind == "f":
            instruction = "fcmp une" if test == "ne" else f"fcmp o{test}"
        else:
            sign = "" if test in ("eq", "ne") else "u" if dtype == BOOL else "s"
            instruction = f"icmp {sign}{test}"
        return self._let(f"{instruction} {self._vector(dtype)} {a}, {b}")

    def _selected(self, dtype: np.dtype[Any], test: str, a: str, b: str) -> str:
        kind = self._vector(dtype)
        return self._let(f"select {self._vector(BOOL)} {test}, {kind} {a}, {kind} {b}")

    def _converted(self, value: str, old: np.dtype[Any], new: np.dtype[Any]) -> str:
        if old == new:
            return value
        if new == BOOL:
            return self._compared("ne", old, value, "zeroinitializer")
        if old == BOOL:
            return self._selected(new, value, self._splat(new.type(1)), "zeroinitializer")
        if (old.kind, new.kind) == ("f", "i"):
            name = f"llvm.fptosi.sat.v{self.lanes}i{8 * new.itemsize}.v{self.lanes}f{8 * old.itemsize}"
            return self._call(name, self._vector(new), self._vector(old), [value])
        widens = new.itemsize > old.itemsize
        instructions = {"ff": "fpext" if widens else "fptrunc", "ii": "sext" if widens else "trunc", "if": "sitofp"}
        return self._let(f"{instructions[old.kind + new.kind]} {self._vector(old)} {value} to {self._vector(new)}")

    def _lane_by_lane(self, function: str, dtype: np.dtype[Any], values: list[str]) -> str:
        self.work += 20 * self.lanes * self.passes
        kind = self._vector(dtype)
        scalar = _scalar(dtype)
        result = "poison"
        for lane in range(self.lanes):
            entries = [self._let(f"extractelement {kind} {value}, i32 {lane}") for value in values]
            entry = self._call(function, scalar, scalar, entries)
            result = self._let(f"insertelement {kind} {result}, {scalar} {entry}, i32 {lane}")
        return result

    def _call(self, function: str, result: str, kind: str, values: list[str]) -> str:
        self.globals[f"declare {result} @{function}({', '.join([kind] * len(values))})"] = None
        return self._let(f"call {result} @{function}({', '.join(f'{kind} {value}' for value in values)})")

    def _let(self, instruction: str) -> str:
        name = f"%v{next(self.counter)}"
        self.lines.append(f"  {name} = {instruction}")
        return name

    def _vector(self, dtype: np.dtype[Any]) -> str:
        return f"<{self.lanes} x {_scalar(dtype)}>"

    def _splat(self, value: Any) -> str:
        # LLVM writes both kinds of real number with the bits of a double.
        text = f"0x{struct.pack('>d', value).hex()}" if value.dtype.kind == "f" else str(value.item()).lower()
        return f"splat ({_scalar(value.dtype)} {text})"


def _scalar(dtype: np.dtype[Any]) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
