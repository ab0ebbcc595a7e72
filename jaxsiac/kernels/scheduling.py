"""Dividing a graph's operations among kernels, so that few values pass through memory.

An operation runs in the latest kernel that it can. It moves to an earlier one where that stores or reads
less, which is a minimum cut.
"""

import collections
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .graph import Graph, Operation, Value
from .locality import Local
from .operations import ENTRY_BY_ENTRY, MOVES, SIMPLE
from .views import Shape

_NEVER_CUT = 2**28


class Group(NamedTuple):
    """The operations of one kernel, and those of their outputs that others read."""

    grid: Shape
    operations: list[Operation]
    outputs: list[Value]


class Schedule:
    """Iterating gives the groups, and the operations that belong to none, in an order that works.

    It leaves out those that are `deferred`: moves of stored arrays, and arithmetic on constants and on single
    parameters. Whoever needs one of those does it anew.
    """

    def __init__(self, graph: Graph, local: Mapping[Operation, Local], kernels: Sequence[Shape] = ()) -> None:
        """`kernels` are the grids of an earlier schedule's groups, which tell better how late an operation can run."""
        self.graph = graph
        self.local = local
        self.deferred: set[Operation] = set()
        # For a value that depends on constants and at most one scalar, that scalar or None.
        self.parameter_of: dict[Value, Value | None] = dict.fromkeys(graph.constants)
        self._order = {operation: number for number, operation in enumerate(graph.operations)}
        self._readers: dict[Value, list[Operation]] = collections.defaultdict(list)
        for operation in graph.operations:
            for x in dict.fromkeys(operation.inputs):
                self._readers[x].append(operation)
        self._waiting = {op: sum(x.maker is not None for x in set(op.inputs)) for op in graph.operations}
        # Those that compute in a kernel, and the moves of what they give.
        self._working: set[Operation] = set()
        for operation in filter(local.__contains__, graph.operations):
            makers = [x.maker for x in operation.inputs if x.maker in self._working]
            if operation.name not in MOVES or any(local[maker].grid == local[operation].grid for maker in makers):
                self._working.add(operation)
        # How many kernels must follow each operation.
        self._depth: dict[Operation, int] = {}
        backwards = list(kernels)[::-1]
        for operation in reversed(graph.operations):
            later = (self._depth[r] + self._parts(x, r) for x in operation.outputs for r in self._readers[x])
            depth = max(later, default=0)
            if operation in self._working and local[operation].grid in backwards[depth:]:
                depth = backwards.index(local[operation].grid, depth)
            self._depth[operation] = depth

    def __iter__(self) -> Iterator[Operation | Group]:
        arrived = collections.deque(op for op, count in self._waiting.items() if not count)
        ready: list[Operation] = []
        while arrived or ready:
            if not arrived:
                group = self._next_group(ready)
                yield group
                chosen = set(group.operations)
                ready = [operation for operation in ready if operation not in chosen]
                arrived += [op for done in group.operations for op in self._released(done) if op not in chosen]
                continue
            operation = arrived.popleft()
            if self._is_cheap_to_repeat(operation):
                self.deferred.add(operation)
            elif operation in self.local:
                ready.append(operation)
                continue
            else:
                yield operation
            arrived += self._released(operation)

    def _parts(self, x: Value, reader: Operation) -> bool:
        """Whether a value is made in a kernel that the reader cannot join."""
        return x.maker in self._working and not self._can_join(x, reader)

    def _can_join(self, x: Value, reader: Operation) -> bool:
        own = self.local.get(reader)
        return bool(
            own and own.grid == x.shape[-len(own.grid) :] and all(reader.inputs[i] is not x for i in own.shared)
        )

    def _released(self, operation: Operation) -> list[Operation]:
        """The readers that waited for nothing else."""
        released = []
        for reader in (reader for x in operation.outputs for reader in self._readers[x]):
            self._waiting[reader] -= 1
            if not self._waiting[reader]:
                released.append(reader)
        return released

    def _is_cheap_to_repeat(self, operation: Operation) -> bool:
        parameters = {self.parameter_of.get(x, x) for x in operation.inputs} - {None}
        is_scalar = operation.name in ENTRY_BY_ENTRY and not operation.outputs[0].shape
        is_real = is_scalar and all(x is not None and jnp.issubdtype(x.dtype, jnp.floating) for x in parameters)
        if (operation.name in SIMPLE and not parameters) or (is_real and len(parameters) == 1):
            self.parameter_of.update(dict.fromkeys(operation.outputs, next(iter(parameters), None)))
            return True
        return operation.name in MOVES or operation.name == "view"

    def _next_group(self, ready: list[Operation]) -> Group:
        # Of equals the faces go first, which lets more work join the elements' next kernel.
        first = max(ready, key=lambda op: (self._depth[op], math.prod(self.local[op].grid)))
        grid = self.local[first].grid
        possible = [operation for operation in ready if self.local[operation].grid == grid]
        waiting: dict[Operation, int] = {}
        for operation in possible:
            for x in operation.outputs:
                for reader in (reader for reader in self._readers[x] if self._can_join(x, reader)):
                    waiting[reader] = waiting.get(reader, self._waiting[reader]) - 1
                    if not waiting[reader]:
                        possible.append(reader)
        due = [op for op in possible if self._depth[op] == self._depth[first] and op.name not in MOVES]
        chosen = set(possible) if len(due) == len(possible) else self._cheapest(possible, due, grid)
        operations = sorted(chosen, key=self._order.__getitem__)
        return Group(grid, operations, self._outputs(operations))

    def _outputs(self, operations: list[Operation]) -> list[Value]:
        """What a kernel must store. A move of what is stored is deferred instead."""
        members = set(operations)
        outputs = []
        at_hand = set()
        for operation in operations:
            is_move = operation.name in MOVES and all(x in at_hand or x.maker not in members for x in operation.inputs)
            if is_move and not any(x in self.graph.results for x in operation.outputs):
                self.deferred.add(operation)
                at_hand.update(operation.outputs)
                continue
            wanted = [x for x in operation.outputs if x in self.graph.results or set(self._readers[x]) - members]
            outputs += wanted
            at_hand.update(wanted)
        return outputs

    def _cheapest(self, possible: list[Operation], due: list[Operation], grid: Shape) -> set[Operation]:
        """The operations to run now, for the least traffic. They are the source's side of the cut."""
        members = set(possible)
        edges: dict[tuple[Any, Any], int] = {("now", operation): _NEVER_CUT for operation in due}

        def pay_if_read_later(origin: Any, x: Value, readers: list[Any], price: int) -> None:
            edges[origin, x] = price * _entries(x, grid)
            edges.update({(x, reader if reader in members else "later"): _NEVER_CUT for reader in readers})

        stored: dict[Value, list[Operation]] = collections.defaultdict(list)
        for operation in possible:
            for x in operation.inputs:
                if x.maker in members:
                    edges[operation, x.maker] = _NEVER_CUT
                else:
                    for root in self._roots(x):
                        stored[root].append(operation)
            for x in operation.outputs:
                if not self._is_stored_anyway(x):
                    pay_if_read_later(operation, x, self._readers[x], 2)
        for x, readers in stored.items():
            edges.update({(reader, (x, "read")): _NEVER_CUT for reader in readers})
            edges[(x, "read"), "later"] = _entries(x, grid)
            pay_if_read_later("now", x, [*readers, *self._pending_readers(x)], 1)
        return members - _sink_side(edges, "now", "later")

    def _is_stored_anyway(self, x: Value) -> bool:
        """Whether it is, if every operation runs as late as it can."""
        if x.maker is None or x in self.graph.results:
            return True
        if x.maker.name in MOVES and all(map(self._is_stored_anyway, x.maker.inputs)):
            return True
        return any(self._depth[reader] < self._depth[x.maker] for reader in self._readers[x])

    def _roots(self, x: Value) -> list[Value]:
        """What a kernel reads to have this value."""
        if x.maker in self.deferred and x.maker in self.local:
            return [root for given in x.maker.inputs for root in self._roots(given)]
        return [] if x in self.parameter_of else [x]

    def _pending_readers(self, x: Value) -> list[Operation]:
        """The operations that will read a stored value in a kernel, and cannot run yet."""
        pending = []
        for reader in filter(self.local.__contains__, self._readers[x]):
            if reader in self.deferred:
                pending += [later for moved in reader.outputs for later in self._pending_readers(moved)]
            elif self._waiting[reader]:
                pending.append(reader)
        return pending


def _entries(x: Value, grid: Shape) -> int:
    """The number of entries of a block. A value that points share costs next to nothing."""
    return math.prod(x.shape[: -len(grid)]) if x.shape[-len(grid) :] == grid else 0


def _sink_side(capacities: dict[tuple[Any, Any], int], source: Any, sink: Any) -> set[Any]:
    """The nodes on the sink's side of a minimum cut: the fewest, where there are several cuts."""
    from scipy.sparse import csgraph, csr_array

    nodes = list(dict.fromkeys([source, sink, *(node for edge in capacities for node in edge)]))
    numbers = {node: number for number, node in enumerate(nodes)}
    starts, ends = np.array([(numbers[a], numbers[b]) for a, b in capacities], np.int32).T
    network = csr_array((np.array(list(capacities.values()), np.int32), (starts, ends)), (len(nodes),) * 2)
    has_room = (network - csgraph.maximum_flow(network, 0, 1).flow) > 0
    return {nodes[number] for number in csgraph.breadth_first_order(has_room.T, 1, return_predecessors=False)}
