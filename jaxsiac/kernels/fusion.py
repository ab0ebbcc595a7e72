"""`fused`: code on whole arrays, run as a few kernels over the elements and faces of a mesh.

It takes two passes of one kind. The first gathers the operations that act within each element into kernels.
The second gathers those of a kernel's operations that act on each node into loops, which keep its code short.
"""

import abc
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..support.annotations import Traceable
from .forms import chosen_form
from .graph import Graph, Operation, Value
from .kernel import Body, Kernel, launch
from .locality import Local, keeps_last_axes, locality, taken_apart
from .operations import MOVES
from .scheduling import Group, Schedule
from .views import Shape, View, join, view

# A grid may be longer than the mesh by this many ghost elements, or be a layer of that many at a boundary.
_GHOSTS = 8
# A block with more entries than this for each node, as in a wide network, is left to XLA.
_MOST_CHANNELS = 64
# Fewer operations than these are not worth a loop, or a kernel over one point.
_WORTH_A_LOOP = 3
_WORTH_A_CALL = 20
_SMALL_TABLE = 128
# The parameters that hold what a loop or a branch runs.
_BODIES = {"scan": "jaxpr", "remat2": "jaxpr", "cond": "branches"}

Runner = Callable[..., list[Array]]


def fused(function: Traceable, elements: Shape, nodes: int) -> Traceable:
    """`function`, with its work on the mesh done by kernels. The results differ only by rounding.

    Args:
        function: plain JAX, from pytrees to pytrees. What a kernel cannot hold is left to XLA.
        elements: their number along each axis. Arrays on the mesh have the shape (channels, *nodes, *elements).
        nodes: their number along an axis of an element.
    """

    def as_kernels(*arguments: PyTree) -> PyTree:
        if chosen_form() == "plain":
            return function(*arguments)
        closed, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        captured = [x for x in closed.consts if isinstance(x, jax.core.Tracer)]
        results = _OverElements(Graph.of(closed, False), elements, nodes).run(*captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), results)

    return as_kernels


def with_loops(graph: Graph, rank: int) -> Runner:
    """A kernel's graph as a function, whose work at each node is done in loops. The nodes are the last `rank` axes."""
    return _OverNodes(graph, rank).run


class _Fusion(abc.ABC):
    """One pass. It evaluates a graph, with a kernel for each group of the schedule."""

    def __init__(self, graph: Graph, rank: int) -> None:
        self.graph = graph
        self.rank = rank
        found = {operation: locality(operation, rank) for operation in graph.operations} if rank else {}
        self.local = {op: own for op, own in found.items() if own is not None and self.accepts(op, own)}
        if not graph.is_within_kernel:
            _leave_out_indices(graph, self.local)
        self.schedule = Schedule(graph, self.local)
        self.arrays: dict[Value, Any] = dict(graph.constants)

    @abc.abstractmethod
    def accepts(self, operation: Operation, local: Local) -> bool:
        """Whether a local operation may join a kernel."""

    @abc.abstractmethod
    def is_worth_a_kernel(self, group: Group) -> bool:
        """Whether the group is long enough."""

    @abc.abstractmethod
    def kernel(self, name: str, inner: Graph, grid: Shape) -> Kernel:
        """The kernel of a graph for one point."""

    @abc.abstractmethod
    def again(self, graph: Graph) -> Runner:
        """A pass of this kind over the body of a loop or a branch."""

    def view(self, x: Value) -> View:
        """A value as a kernel's operand."""
        return view(self.array(x))

    def run(self, *arguments: Array) -> list[Array]:
        """The graph's results."""
        self.arrays.update(zip(self.graph.arguments, arguments, strict=True))
        for step in self.schedule:
            if isinstance(step, Operation):
                self.do(step)
            elif self.is_worth_a_kernel(step):
                self._launch(step)
            else:
                for operation in step.operations:
                    self.do(operation)
        return [jnp.asarray(self.array(x)) for x in self.graph.results]

    def array(self, x: Value) -> Array:
        """A value that is stored, or whose operation was deferred."""
        if x not in self.arrays:
            assert x.maker is not None
            self.do(x.maker)
        return self.arrays[x]

    def do(self, operation: Operation) -> None:
        """One operation by itself."""
        changes = {}
        if key := _BODIES.get(operation.name):
            changes[key] = jax.tree.map(self._body, operation.params[key])
        operand: Any = self.view if operation.name == "launch" else self.array
        operands = list(map(operand, operation.inputs))
        with jax.named_scope(operation.scope) if operation.scope else contextlib.nullcontext():
            results = operation.apply(operands, **changes)
        self.arrays.update(zip(operation.outputs, results, strict=True))

    def _body(self, old: Any) -> Any:
        graph = Graph.of(old, self.graph.is_within_kernel)
        if not graph.is_within_kernel and not any(_has_own_kernels(op) for op in graph.operations):
            return old
        variables = getattr(old, "jaxpr", old).invars
        types = [
            jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) if graph.is_within_kernel else x.aval for x in variables
        ]
        new = jax.make_jaxpr(self.again(graph))(*types)
        return new if hasattr(old, "consts") else old if new.consts else new.jaxpr

    def _launch(self, group: Group) -> None:
        point = _OnePoint(self.schedule, group, self.rank)
        operands = [
            view(jnp.reshape(self.array(x), x.shape + (1,) * self.rank)) if is_shared else self.view(x)
            for x, is_shared in point.operands
        ]
        name = "+".join(dict.fromkeys(step for op in group.operations for step in op.scope.split("+") if step))
        with jax.named_scope(name or "kernel"):
            results = launch(self.kernel(name or "kernel", point.graph, group.grid), operands)
        self.arrays.update(zip(group.outputs, results, strict=True))


def _leave_out_indices(graph: Graph, local: dict[Operation, Local]) -> None:
    """Remove the operations on integers that XLA makes or reads, since no kernel can take or give those."""
    varying = set(graph.arguments)
    for operation in graph.operations:
        if not varying.isdisjoint(operation.inputs):
            varying.update(operation.outputs)
    users: dict[Value, list[Operation]] = {x: [] for x in varying if jnp.issubdtype(x.dtype, jnp.integer)}
    for operation in graph.operations:
        for x in filter(users.__contains__, [*operation.inputs, *operation.outputs]):
            users[x].append(operation)
    ends = {*graph.arguments, *graph.results}
    outside = [x for x, operations in users.items() if x in ends or any(op not in local for op in operations)]
    while outside:
        for operation in users[outside.pop()]:
            if local.pop(operation, None) is not None:
                outside += filter(users.__contains__, [*operation.inputs, *operation.outputs])


def _has_own_kernels(operation: Operation) -> bool:
    """A loop hides its constants from us. So one is fused only for the derivatives of kernels that it has."""
    if key := _BODIES.get(operation.name):
        inner = (Graph.of(x, False).operations for x in jax.tree.leaves(operation.params[key]))
        return any(_has_own_kernels(op) for operations in inner for op in operations)
    return operation.name == "kernel" and operation.params["kernel"].body.is_derived


class _OverElements(_Fusion):
    def __init__(self, graph: Graph, elements: Shape, nodes: int) -> None:
        self.elements = elements
        self.nodes = nodes
        self.views: dict[Value, View] = {}
        graph.rewrite(functools.partial(taken_apart, rank=len(elements)))
        super().__init__(graph, len(elements))
        grids = [step.grid for step in self.schedule if isinstance(step, Group)]
        self.schedule = Schedule(graph, self.local, grids)

    def accepts(self, operation: Operation, local: Local) -> bool:
        extra = [size - count for size, count in zip(local.grid, self.elements, strict=True)]
        is_along_mesh = [0 <= more <= _GHOSTS for more in extra]
        is_thin = all(along or size <= _GHOSTS for along, size in zip(is_along_mesh, local.grid, strict=True))
        if not (is_thin and (any(is_along_mesh) or math.prod(local.grid) == 1)):
            return False
        most = _MOST_CHANNELS * self.nodes**self.rank * math.prod(local.grid)
        values = [*operation.inputs, *operation.outputs]
        return operation.name == "launch" or all(0 < math.prod(x.shape) <= most for x in values)

    def is_worth_a_kernel(self, group: Group) -> bool:
        if math.prod(group.grid) == 1:
            return len(group.operations) >= _WORTH_A_CALL
        # XLA can update a loop's state in place.
        return [operation.name for operation in group.operations if operation.name not in MOVES] != ["select_n"]

    def kernel(self, name: str, inner: Graph, grid: Shape) -> Kernel:
        first, *others = inner.operations
        if first.name == "launch" and not others and (first.inputs, first.outputs) == (inner.arguments, inner.results):
            body = first.params["kernel"].body
            body.name = name if body.name == "kernel" else body.name
            return Kernel(body, (), grid, form=chosen_form())
        body = Body(name, with_loops(inner, self.rank), _blocks(inner))
        return Kernel(body, (), grid, form=chosen_form())

    def again(self, graph: Graph) -> Runner:
        return _OverElements(graph, self.elements, self.nodes).run

    def view(self, x: Value) -> View:
        """Slices, joins and shifts of stored arrays are read where they lie."""
        if x not in self.views:
            moved = self._moved(x.maker, x) if x.maker in self.schedule.deferred else None
            self.views[x] = moved or super().view(x)
        return self.views[x]

    def _moved(self, operation: Operation, x: Value) -> View | None:
        params = operation.params
        match operation.name:
            case "view":
                return params["pieces"].through(list(map(self.view, operation.inputs)))
            case "concatenate":
                return join(list(map(self.view, operation.inputs)), params["dimension"])
            case "slice" if set(params["strides"] or [1]) == {1}:
                result = self.view(operation.inputs[0])
                for axis, ends in enumerate(zip(params["start_indices"], params["limit_indices"], strict=True)):
                    result = result.cut(*ends, axis)
                return result
            case "transpose" if keeps_last_axes(params["permutation"], self.rank):
                return self.view(operation.inputs[0]).transposed(params["permutation"])
            case "stop_gradient":
                return self.view(operation.inputs[0]).renumbered(lax.stop_gradient)
        return None


class _OverNodes(_Fusion):
    def accepts(self, operation: Operation, local: Local) -> bool:
        if operation.name in ("div", "rem") and operation.outputs[0].dtype.kind != "f":
            # Machine code divides no integers. Outside a loop, indices are known beforehand.
            return False
        return operation.name != "launch" and all(math.prod(x.shape) for x in [*operation.inputs, *operation.outputs])

    def is_worth_a_kernel(self, group: Group) -> bool:
        return math.prod(group.grid) > 1 and len(group.operations) >= _WORTH_A_LOOP

    def kernel(self, name: str, inner: Graph, grid: Shape) -> Kernel:
        return Kernel(Body(name, _OverNodes(inner, 0).run, _blocks(inner)), (), grid, is_inner=True)

    def again(self, graph: Graph) -> Runner:
        return _OverNodes(graph, self.rank).run


def _blocks(graph: Graph) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in graph.arguments]


class _OnePoint:
    """A group's `graph` for one point, with the deferred operations that it needs.

    Each of its arguments is one of the `operands`: a value, and whether all points share the whole of it.
    """

    def __init__(self, schedule: Schedule, group: Group, rank: int) -> None:
        self.schedule = schedule
        self.rank = rank
        self.graph = Graph(is_within_kernel=True)
        self.operands: list[tuple[Value, bool]] = []
        self._values: dict[tuple[Value, bool], Value] = {}
        for operation in group.operations:
            if (operation.outputs[0], False) not in self._values:
                self._copy(operation, is_shared=False)
        self.graph.finish([self._values[x, False] for x in group.outputs])

    def _copy(self, operation: Operation, is_shared: bool) -> None:
        local = None if is_shared else self.schedule.local[operation]
        inputs = [self._value(x, local is None or i in local.shared) for i, x in enumerate(operation.inputs)]
        outputs = [Value(x.shape if is_shared else x.shape[: -self.rank], x.dtype) for x in operation.outputs]
        params = operation.params if local is None else local.params
        made = self.graph.add(dataclasses.replace(operation, params=params, inputs=inputs, outputs=outputs))
        self._values.update({(x, is_shared): y for x, y in zip(operation.outputs, made, strict=True)})

    def _value(self, x: Value, is_shared: bool) -> Value:
        key = (x, is_shared)
        if key in self._values:
            return self._values[key]
        schedule = self.schedule
        is_cheap = x in schedule.parameter_of or self._is_part_of_a_table(x)
        if is_shared and x in schedule.graph.constants:
            self._values[key] = self.graph.constant(schedule.graph.constants[x])
        elif x.maker is not None and (is_cheap if is_shared else self._can_repeat(x.maker)):
            self._copy(x.maker, is_shared)
        elif is_cheap and not is_shared and math.prod(x.shape[-self.rank :]) == 1:
            block = Value(x.shape[: -self.rank], x.dtype)
            squeeze = Operation("block", {"shape": block.shape}, [self._value(x, True)], [block], source=jnp.reshape)
            self._values[key] = self.graph.add(squeeze)[0]
        else:
            self.operands.append(key)
            self._values[key] = self.graph.argument(x.shape if is_shared else x.shape[: -self.rank], x.dtype)
        return self._values[key]

    def _is_part_of_a_table(self, x: Value) -> bool:
        """Whether it is cut from a small array, which then is the one operand for all its parts."""
        if x.maker not in self.schedule.deferred or x.maker.name not in MOVES:
            return False
        return all(math.prod(given.shape) <= _SMALL_TABLE for given in x.maker.inputs)

    def _can_repeat(self, operation: Operation) -> bool:
        return operation in self.schedule.deferred and operation in self.schedule.local
