"""Dividing a kernel's scalar program into tasks, so that a team of threads can share the work of one point.

One thread cannot hold an element in its registers. A task is some operations that are repeated in passes, and each
thread takes a pass. Each `Loop` of the program is a task. The code between loops is cut into connected parts, and
parts of the same form become the passes of further tasks.
"""

import collections
import dataclasses
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from ..kernel import Kernel
from ..program import Guard, Node, Nodes
from ..unrolling import Unroller, unroll
from ..views import whole
from .addresses import Address, address_of

# A value with this many readers ends a part, so that its readers can run side by side.
_MANY_READERS = 8

# What a node of one pass stands for in each pass.
Column = tuple[int, ...]


@dataclasses.dataclass(eq=False)
class Task:
    """The keys are nodes of one pass: those that it `reads`, those that it `gives` to other tasks, and its results.

    It is skipped at the points where its `flag`, which it reads too, is not set.
    """

    passes: int
    reads: dict[int, Column] = dataclasses.field(default_factory=dict)
    gives: dict[int, Column] = dataclasses.field(default_factory=dict)
    stores: list[tuple[int, tuple[Address, ...]]] = dataclasses.field(default_factory=list)
    flag: int | None = None

    @property
    def sources(self) -> list[int]:
        """The nodes that its passes read."""
        return [x for column in self.reads.values() for x in column]


class _MarkingUnroller(Unroller):
    """A branch's outputs become copies that name its guard, so that the branch can be divided among tasks."""

    def guarded(self, guard: Guard, outputs: list[Nodes]) -> list[Nodes]:
        program = self.program

        def marked(x: int) -> int:
            is_outside = x < guard.first or x in program.constants
            return x if is_outside else program.add(Node("copy", (guard.needed, x), program.nodes[x].dtype, guard))

        return [self.map(marked, x) for x in outputs]


class Division:
    """A kernel's `tasks`, for operands of these types. Its buffers are the operands, and then the results."""

    def __init__(self, kernel: Kernel, operands: Sequence[Any]) -> None:
        self.program, outputs = unroll(kernel.body, kernel.views, len(kernel.grid), _MarkingUnroller)
        self.nodes = self.program.nodes
        self.points = kernel.batch + kernel.grid
        buffers = [*operands, *kernel.results]
        self.dtypes = [np.dtype(x.dtype) for x in buffers]
        shapes = [x.shape for x in buffers]
        # The addresses of the results that no task has yet taken on.
        self._unstored: dict[int, list[Address]] = collections.defaultdict(list)
        for number, block in enumerate(outputs, len(operands)):
            view = whole(number, block.shape + kernel.grid, self.dtypes[number])
            for entry, x in enumerate(block.ravel().tolist()):
                self._unstored[x].append(address_of(kernel, view, entry, shapes))
        needed, wanted = self.program.live(self._unstored)
        self.inputs = {
            x: address_of(kernel, kernel.views[self.nodes[x].data[0]], self.nodes[x].data[1], shapes)
            for x in sorted(needed)
            if self.nodes[x].operation == "input"
        }
        # Without a loop or a guard there is little to share, and a point has one thread.
        self.is_alone = not wanted and not any(self.nodes[x].operation == "copy" for x in needed)
        # The operations outside loops, each with its place in an order that works.
        apart = ("input", "constant", "result", "loop")
        self._order: dict[int, float] = {
            x: x for x in sorted(needed - self.program.in_loop) if self.nodes[x].operation not in apart
        }
        self._loops = {x: self._loop(x, *wanted[x]) for x in sorted(wanted)}
        for x in [x for x, left in self._unstored.items() if left and x not in self._order]:
            self._unstored[self._copy(x, math.inf)] = self._unstored.pop(x)
        self._steps = sorted([*self._order, *self._loops], key=lambda x: self._order.get(x, x))
        self._guards = self._find_guards()
        for x, task in self._loops.items():
            self._add_flag(task, x)
        self.tasks = [*self._loops.values(), *self._between_loops()]

    def _kind(self, x: int) -> Hashable:
        """The nodes of a column must be of one kind, so that all passes read them by the same instructions."""
        if x in self.program.constants:
            value = self.program.constants[x]
            return value.dtype, None if value.dtype.kind == "f" else value.item()
        return self.inputs[x].routes if x in self.inputs else self.nodes[x].dtype.str

    def _copy(self, x: int, place: float) -> int:
        copy = self.program.add(Node("copy", (x,), self.nodes[x].dtype))
        self._order.setdefault(copy, place)
        return copy

    def _loop(self, number: int, ranks: list[int], passes: list[int]) -> Task:
        program = self.program
        task = Task(len(passes))
        for rank in ranks:
            output = self.nodes[number].data.outputs[rank]
            column = task.gives[output] = tuple(program.results[number, rank, i] for i in passes)
            awaited = [self._unstored.get(x) for x in column]
            while all(awaited) and len({self._unstored[x][-1].routes for x in column}) == 1:
                task.stores.append((output, tuple(self._unstored[x].pop() for x in column)))
        inside, shared = program.within_loop(task.gives)
        task.reads = {x: (x,) * len(passes) for x in shared}
        for x in inside:
            if self.nodes[x].operation == "argument":
                values = [self.nodes[x].data[1][i] for i in passes]
                if len(set(map(self._kind, values))) > 1:
                    is_stored = [y in self.inputs or y in program.constants for y in values]
                    values = [
                        self._copy(y, number - 0.5) if own else y for y, own in zip(values, is_stored, strict=True)
                    ]
                task.reads[x] = tuple(values)
        return task

    def _step_of(self, x: int) -> int:
        """The loop that gives a value, or else the value itself."""
        return self.nodes[x].arguments[0] if self.nodes[x].operation == "result" else x

    def _sources(self, step: int) -> Sequence[int]:
        return self._loops[step].sources if step in self._loops else self.nodes[step].arguments

    def _find_guards(self) -> dict[int, tuple[Guard, ...]]:
        """For each operation or loop, the guards that all of its readers lie within, from the outermost."""
        stored = [x for x, left in self._unstored.items() if left]
        guards: dict[int, tuple[Guard, ...]] = dict.fromkeys(stored, ())
        guards |= {x: () for x, task in self._loops.items() if task.stores}
        for step in reversed(self._steps):
            own = guards[step] = tuple(g for g in guards.get(step, ()) if g.first - 1 < self._order.get(step, step))
            entered = self.nodes[step].data if self.nodes[step].operation == "copy" else None
            for x in map(self._step_of, self._sources(step)):
                within = (*own, entered) if entered and entered not in own and x != entered.needed else own
                guards[x] = tuple(g for g in guards.get(x, within) if g in within)
        return guards

    def _flag(self, step: int) -> int | None:
        return self._guards[step][-1].needed if self._guards[step] else None

    def _add_flag(self, task: Task, step: int) -> Task:
        task.flag = self._flag(step)
        if task.flag is not None:
            task.reads[task.flag] = (task.flag,) * task.passes
        return task

    def _depths(self) -> dict[int, int]:
        """A number for each step, which grows wherever a value must pass from one task to another."""
        readers = collections.defaultdict(set)
        for step in self._steps:
            for x in self._sources(step):
                readers[x].add(step)

        def can_join(x: int, reader: int) -> bool:
            if x not in self._order or reader not in self._order:
                return False
            return self.is_alone or (len(readers[x]) < _MANY_READERS and self._flag(x) == self._flag(reader))

        flags = {self._flag(step) for step in self._steps}
        depths: dict[Any, int] = collections.defaultdict(int)
        for step in self._steps:
            after = [depths[self._step_of(x)] + (not can_join(x, step)) for x in self._sources(step)]
            depths[step] = max([*after, depths[self._flag(step)] + 1])
        # What needs only the operands waits for its first reader, and so takes no shared memory meanwhile.
        for x in reversed(self._steps):
            is_first = depths[x] == depths[self._flag(x)] + 1 and x not in flags
            if is_first and readers[x] and all(can_join(x, y) for y in readers[x]):
                depths[x] = min(depths[y] for y in readers[x])
        return depths

    def _parts(self, depths: dict[int, int]) -> list[list[int]]:
        """The connected operations of one depth, each in an order that works."""
        order = [x for x in self._steps if x in self._order]
        if self.is_alone:
            return [order]
        part = {x: [x] for x in order}
        for x in order:
            for y in self.nodes[x].arguments:
                if y in part and depths[y] == depths[x] and part[y] is not part[x]:
                    small, large = sorted([part[x], part[y]], key=len)
                    large += small
                    part.update(dict.fromkeys(small, large))
        return [sorted(members, key=self._order.__getitem__) for members in {id(x): x for x in part.values()}.values()]

    def _between_loops(self) -> Iterator[Task]:
        """A task for each form of part."""
        depths = self._depths()
        alike = collections.defaultdict(list)
        for members in self._parts(depths):
            own = set(members)
            leaves = list(dict.fromkeys(y for x in members for y in self.nodes[x].arguments if y not in own))
            ranks = {x: rank for rank, x in enumerate(leaves + members)}
            flag = self._flag(members[0])
            form: list[Hashable] = [depths[members[0]], flag, ranks.get(flag or -1), *map(self._kind, leaves)]
            for x in members:
                operation, arguments, dtype, _ = self.nodes[x]
                routes = tuple(address.routes for address in self._unstored.get(x, ()))
                form.append((operation, dtype, tuple(map(ranks.get, arguments)), routes))
            alike[tuple(form)].append((leaves, members))
        for parts in alike.values():
            reads = {column[0]: column for column in zip(*(leaves for leaves, _ in parts), strict=True)}
            gives = {column[0]: column for column in zip(*(members for _, members in parts), strict=True)}
            stores = [
                (x, addresses)
                for x, column in gives.items()
                for addresses in zip(*(self._unstored.get(y, ()) for y in column), strict=True)
            ]
            yield self._add_flag(Task(len(parts), reads, gives, stores), next(iter(gives)))
