"""A kernel over a mesh for a GPU. Each point has a team of threads, which run its tasks in phases.

Tasks hand values on through slots of shared memory, and a barrier ends each phase. The threads of a block count
through its points first, so that a warp reads consecutive addresses.
"""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..emitter import Place, rounded_up
from ..instructions import BYTE, in_memory, scalar_type
from ..kernel import Kernel
from ..program import Unsupported
from .addresses import Address, covers
from .tasks import Column, Division, Task
from .threads import GLOBAL, INDEX, SHARED, SHARED_BYTES, WARP, ThreadCode, ThreadWriter

# Of a block. A multiprocessor holds two such blocks even if each thread takes all the registers that it may.
_THREADS = 128
_USUAL_TEAM = 8


class TeamKernel(NamedTuple):
    """A kernel's code, its number of blocks, and the numbers of the operands that it reads."""

    code: ThreadCode
    blocks: int
    used: list[int]


def team_kernel(kernel: Kernel, operands: Sequence[Any]) -> TeamKernel:
    """The kernel for operands of these types."""
    if math.prod(kernel.batch + kernel.grid) >= 2**31 - _THREADS:
        raise Unsupported("it has 2³¹ points or more")
    division = Division(kernel, operands)
    return _TeamWriter(division, _Phases(division.tasks), len(operands)).kernel()


class _Phases:
    """The tasks in `phases`, and the `slots` of the values that they hand on, which number `slot_count`.

    A task runs when another needs it, or as soon as it frees as many slots as it takes.
    """

    def __init__(self, tasks: list[Task]) -> None:
        read = {x for task in tasks for x in task.sources}
        for task in tasks:
            task.gives = {x: column for x, column in task.gives.items() if not read.isdisjoint(column)}
        makers = {x: (task, column) for task in tasks for column in task.gives.values() for x in column}
        self.phases: list[list[Task]] = [[]]
        self.slots: dict[int, int] = {}
        self.slot_count = 0
        self._pending = dict.fromkeys(tasks)
        # The columns that each task needs, with their makers; and how many tasks are yet to read each.
        self._needs = {task: list(dict.fromkeys(makers[x] for x in task.sources if x in makers)) for task in tasks}
        self._readers = collections.Counter(need for task in tasks for need in self._needs[task])
        self._taken: set[int] = set()
        # These can be taken again after the next barrier.
        self._freed: set[int] = set()
        for task in tasks:
            if task.stores:
                self._demand(task)

    def _demand(self, task: Task) -> None:
        for maker, _ in self._needs[task]:
            if maker in self._pending:
                self._demand(maker)
        if task in self._pending:
            self._run(task)
        while due := next(filter(self._is_due, self._pending), None):
            self._run(due)

    def _is_due(self, task: Task) -> bool:
        needs = self._needs[task]
        if any(maker in self._pending for maker, _ in needs):
            return False
        return task.passes * len(task.gives) <= sum(len(need[1]) for need in needs if self._readers[need] == 1)

    def _run(self, task: Task) -> None:
        del self._pending[task]
        if any(maker in self.phases[-1] for maker, _ in self._needs[task]) or (self._freed and task.gives):
            self.phases.append([])
            self._taken -= self._freed
            self._freed = set()
        self.phases[-1].append(task)
        for column in task.gives.values():
            first = next(i for i in itertools.count() if self._taken.isdisjoint(range(i, i + len(column))))
            self.slots.update(zip(column, itertools.count(first)))
            self._taken.update(range(first, first + len(column)))
            self.slot_count = max(self.slot_count, first + len(column))
        for need in self._needs[task]:
            self._readers[need] -= 1
            if not self._readers[need]:
                self._freed.update(self.slots[x] for x in need[1])


class _TeamWriter(ThreadWriter):
    """A place is a column: of "slots" in shared memory, of "addresses" in the buffers, or of "constants"."""

    def __init__(self, division: Division, phases: _Phases, operands: int) -> None:
        super().__init__(division.program, set(), {}, None, BYTE)
        self.division = division
        self.phases = phases
        self.slot_bytes = max((self.program.nodes[x].dtype.itemsize for x in phases.slots), default=1)
        passes = max(task.passes for task in division.tasks)
        # The points of a block. With fewer, more fits into its shared memory, but its reads are shorter.
        self.points = _THREADS // min(2 ** math.ceil(math.log2(passes)), _USUAL_TEAM)
        while self.points * phases.slot_count * self.slot_bytes > SHARED_BYTES:
            self.points //= 2
        if not self.points:
            raise Unsupported("one element needs more shared memory than a block of threads has")
        self.team = _THREADS // self.points
        self.used = sorted({route.buffer for address in division.inputs.values() for route in address.routes})
        self.ranks = {x: rank for rank, x in enumerate([*self.used, *range(operands, len(division.dtypes))])}
        # The pass that the thread is in.
        self.turn = "0"

    def kernel(self) -> TeamKernel:
        count = math.prod(self.division.points)
        for number, tasks in enumerate(self.phases.phases):
            if number:
                self.barrier()
            with self.only_if(self.let(f"icmp ult i32 {self._point()}, {count}")):
                first = 0
                for task in tasks:
                    self._task(task, first)
                    # The threads of a warp run in lockstep, so the next task starts in the next warp.
                    first += rounded_up(task.passes, max(WARP // self.points, 1))
        code = self.finished(_THREADS, self.points * self.phases.slot_count * self.slot_bytes)
        return TeamKernel(code, -(-count // self.points), self.used)

    def _task(self, task: Task, first: int) -> None:
        """The team's threads take the passes in turn, from the thread `first` on."""
        member = self.once(f"udiv i32 %thread, {self.points}")
        self.turn = self.let(f"and i32 {self.let(f'sub i32 {member}, {first}')}, {self.team - 1}")
        self.names = {}
        self.places = {x: self._place(column) for x, column in task.reads.items()}
        has_work = self.let(f"icmp ult i32 {self.turn}, {task.passes}")
        if task.flag is not None:
            has_work = self.let(f"and i1 {has_work}, {self.value(task.flag)}")
        with self.only_if(has_work):
            if task.passes <= self.team:
                self._pass(task)
            else:
                with self.repeated(task.passes, self.turn, self.team, "i32") as self.turn:
                    self._pass(task)

    def _pass(self, task: Task) -> None:
        for x, place in self.places.items():
            if place.kind == "constants":
                self.names[x] = self.load(place)
        stores = [(x, self._in_buffers(addresses)) for x, addresses in task.stores]
        self.compute_into([*stores, *((x, self._place(column)) for x, column in task.gives.items())])

    def _place(self, column: Column) -> Place:
        dtype = self.program.nodes[column[0]].dtype
        if column[0] in self.program.constants:
            return Place("constants", np.array([self.program.constants[x] for x in column]), 0, dtype)
        if column[0] in self.division.inputs:
            return self._in_buffers([self.division.inputs[x] for x in column])
        return Place("slots", [self.phases.slots[x] for x in column], 0, in_memory(dtype))

    def _in_buffers(self, addresses: Sequence[Address]) -> Place:
        return Place("addresses", addresses, 0, in_memory(self.division.dtypes[addresses[0].routes[0].buffer]))

    def load(self, place: Place) -> str:
        if place.kind != "constants":
            return self.read(place.dtype, self._pointer(place))
        numbers = place.pointer
        is_same = numbers.tobytes() == numbers[:1].tobytes() * len(numbers)
        return self.literal(numbers[0]) if is_same else self.looked_up(numbers, self.turn)

    def store(self, value: str, place: Place) -> None:
        self.write(value, place.dtype, self._pointer(place))

    def _pointer(self, place: Place) -> str:
        if place.kind == "addresses":
            return f"{GLOBAL} {self._in_a_piece(place.pointer, scalar_type(place.dtype))}"
        own = self.once(f"mul i32 {self._point_in_block()}, {self.slot_bytes}")
        offsets = [slot * self.points * self.slot_bytes for slot in place.pointer]
        return f"{SHARED} {self._stepped('i8', f'{SHARED} %shared', own, offsets)}"

    def _in_a_piece(self, addresses: Sequence[Address], kind: str) -> str:
        """The pointer to an entry in whichever piece holds this point, or else to a zero."""
        routes = addresses[0].routes
        chosen = None if covers(routes, self.division.points) else self.table(np.zeros(1), self.table_space)
        for rank, route in enumerate(routes):
            start = "0"
            for axis, stride in enumerate(route.strides):
                start = self.once(f"add i32 {start}, {self.once(f'mul i32 {self._coordinate(axis)}, {stride}')}")
            buffer = f"{GLOBAL} {self.buffer(self.ranks[route.buffer])}"
            pointer = self._stepped(kind, buffer, start, [address.offsets[rank] for address in addresses])
            if chosen is not None:
                pointer = self.let(f"select i1 {self._is_within(route.box)}, {GLOBAL} {pointer}, {GLOBAL} {chosen}")
            chosen = pointer
        assert chosen is not None
        return chosen

    def _is_within(self, box: Sequence[tuple[int, int, int]]) -> str:
        is_within = "true"
        for axis, low, high in box:
            shifted = self.once(f"sub i32 {self._coordinate(axis)}, {low}")
            is_within = self.once(f"and i1 {is_within}, {self.once(f'icmp ult i32 {shifted}, {high - low}')}")
        return is_within

    def _stepped(self, kind: str, base: str, start: str, offsets: list[int]) -> str:
        """The pointer to base[start + offsets[pass]]. Columns that advance alike differ only by a constant."""
        steps = np.array(offsets, INDEX) - offsets[0]
        if steps.any():
            is_even = len(set(np.diff(steps))) == 1
            step = self.once(f"mul i32 {self.turn}, {steps[1]}") if is_even else self.looked_up(steps, self.turn)
            start = self.once(f"add i32 {start}, {step}")
        pointer = self.once(f"getelementptr {kind}, {base}, i32 {start}")
        return self.let(f"getelementptr {kind}, {base.rpartition(' ')[0]} {pointer}, i32 {offsets[0]}")

    def _point_in_block(self) -> str:
        return self.once(f"urem i32 %thread, {self.points}")

    def _point(self) -> str:
        return self.once(f"add i32 {self.once(f'mul i32 %block, {self.points}')}, {self._point_in_block()}")

    def _coordinate(self, axis: int) -> str:
        points = self.division.points
        return self.once(
            f"urem i32 {self.once(f'udiv i32 {self._point()}, {math.prod(points[axis + 1 :])}')}, {points[axis]}"
        )
