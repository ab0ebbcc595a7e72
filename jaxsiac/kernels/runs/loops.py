"""JAX's loops as the blocks of a run."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from ...support.functions import equations_of
from ..moves import JaxprEqn
from ..operations import IDENTITIES
from ..program import BOOL, Node, Unsupported
from ..unrolling import CALLS
from ..views import Shape
from .blocks import Branch, Buffer, Run, Variable, Write
from .buffers import BufferUnroller, InMemory, Value
from .lanes import Entries

_COUNTER = np.dtype(np.int32)


def unroll_run(closed: Any, elements: int) -> Run:
    """A jaxpr on a line of this many elements, with all its loops."""
    for x in [*closed.in_avals, *closed.out_avals, *closed.consts]:
        if not isinstance(x.dtype, np.dtype) or x.dtype.kind not in "biuf" or x.size >= 2**31:
            raise Unsupported(f"it takes an array of {x.size} entries of {x.dtype}")
    unroller = _LoopUnroller(elements)
    operands: Any = [InMemory(Buffer(x.size, x.dtype, operand=i), 0, x.shape) for i, x in enumerate(closed.in_avals)]
    outputs = unroller.run_closed(closed, operands)
    # An output that stands twice is copied before its buffer is handed over.
    buffers: list[Buffer] = []
    for x, kind in zip(outputs, closed.out_avals, strict=True):
        if isinstance(x, InMemory) and x.buffer.is_result and x.version == x.buffer.version and x.buffer not in buffers:
            buffers.append(x.buffer)
        else:
            buffers.append(Buffer(kind.size, kind.dtype))
            unroller.overwrite(buffers[-1], x)
    return Run(unroller.program, unroller.is_row, unroller.blocks, buffers, unroller.lanes)


class _Carried(NamedTuple):
    """An array that a loop carries: in a buffer; or in variables, with an `axis` along the lanes."""

    shape: Shape
    home: Buffer | np.ndarray
    axis: int | None = None


class _LoopUnroller(BufferUnroller):
    def makes_a_row(self, node: Node) -> bool:
        return node.data[0].is_row if node.operation == "read" else super().makes_a_row(node)

    def run_branch(self, closed: Any, arguments: Sequence[Entries]) -> list[Entries]:
        if any(equation.primitive.name == "while" for equation in equations_of(closed.jaxpr)):
            raise Unsupported("it has a loop within a branch")
        return list(map(self.entries, super().run_branch(closed, arguments)))

    def lanes_of_while(self, equation: JaxprEqn, *xs: Value) -> list[Value]:
        """A loop with its test at the top."""
        params = equation.params
        first = params["cond_nconsts"] + params["body_nconsts"]
        of_test = xs[: params["cond_nconsts"]]
        of_body = xs[params["cond_nconsts"] : first]
        body = params["body_jaxpr"]
        carried = self._carried(xs[first:], body, len(of_body))
        top = self.next_block()
        with self._owning([]):
            (goes_on,) = self._pass_of(params["cond_jaxpr"], of_test, carried)
            if goes_on.shape:
                raise Unsupported("it maps a loop over a batch")
            flag = int(self.singles(self.entries(goes_on)))
        test = self.blocks[-1]
        start = self.next_block()
        with self._owning(carried):
            self._update(carried, self._pass_of(body, of_body, carried))
        self.blocks[-1].branch = Branch(self.program.constant(True, BOOL), top, top)
        test.branch = Branch(flag, start, self.next_block())
        return list(map(self._read, carried))

    def lanes_of_scan(self, equation: JaxprEqn, *xs: Value) -> list[Value]:
        """A loop of known length, such as that over the stages of a step."""
        params = equation.params
        body = params["jaxpr"]
        length = params["length"]
        fixed, count = _scan_counts(params)
        if not length:
            return [*xs[fixed : fixed + count], *(np.zeros(x.aval.shape, int) for x in equation.outvars[count:])]
        step = -1 if params["reverse"] else 1
        first, last = (0, length - 1)[::step]
        counter = Variable(_COUNTER, is_row=False)
        carried = self._carried(xs[fixed : fixed + count], body, fixed)
        stacks = [x if isinstance(x, InMemory) else self._stacked(x) for x in xs[fixed + count :]]
        self.blocks[-1].writes.append(Write(counter, self.zero, self.program.constant(first, _COUNTER)))

        top = self.next_block()
        index = self._variable(counter, self.zero)
        with self._owning(carried):
            slices = [self.row_of(x, index) if isinstance(x, InMemory) else self._read(x, index) for x in stacks]
            results = self._pass_of(body, xs[:fixed], carried, slices)
            outputs = list(map(self.entries, results[count:]))
            self._update(carried, results[:count])
        variables: dict[int, Variable] = {}
        kept = [self._kept(x, index, length, variables) for x in outputs]
        following = self.program.apply("add", index, self.program.constant(step, _COUNTER))
        end = self.blocks[-1]
        end.writes.append(Write(counter, self.zero, following))
        is_more = self.program.apply("ne", index, self.program.constant(last, _COUNTER))
        end.branch = Branch(is_more, top, self.next_block())
        passes = [self.program.constant(i, _COUNTER) for i in range(length)]
        return [*map(self._read, carried), *(np.stack([self._read(x, i) for i in passes]) for x in kept)]

    def _pass_of(
        self, closed: Any, fixed: Sequence[Value], carried: list[_Carried], slices: Sequence[Entries] = ()
    ) -> Sequence[Value]:
        """The outputs of a loop's test or body."""
        arguments: Any = [*fixed, *map(self._read, carried), *slices]
        return self.run_closed(closed, arguments)

    @contextlib.contextmanager
    def _owning(self, carried: list[_Carried]) -> Iterator[None]:
        outer = self.owned
        self.owned = {x.home for x in carried if isinstance(x.home, Buffer)}
        yield
        self.owned = outer

    def _variable(self, variable: Variable, index: int) -> int:
        return self.program.add(Node("read", (index,), variable.dtype, (variable, len(self.blocks) - 1)))

    def _read(self, x: _Carried, index: int | None = None) -> Any:
        if isinstance(x.home, Buffer):
            return InMemory(x.home, x.home.version, x.shape)
        nodes = self.map(lambda variable: self._variable(variable, self.zero if index is None else index), x.home)
        return nodes if x.axis is None else self.spread(nodes, x.axis, x.shape[x.axis])

    def _carried(self, starts: Sequence[Value], body: Any, first: int) -> list[_Carried]:
        """Homes for a loop's state, which hold its first value. It is the body's inputs from `first` on."""
        updated = _updated_inputs(body.jaxpr)
        kinds = body.in_avals[first : first + len(starts)]
        values = [x if first + i in updated else self.entries(x) for i, x in enumerate(starts)]
        carried = []
        for i, (x, kind) in enumerate(zip(values, kinds, strict=True)):
            if first + i in updated:
                carried.append(_Carried(kind.shape, self.owned_copy(x, kind.dtype)))
            else:
                axis = self.lane_axis([x], kind.shape)  # type: ignore[list-item]
                shape = tuple(1 if a == axis else n for a, n in enumerate(kind.shape))
                variables = [Variable(kind.dtype, axis is not None) for _ in range(math.prod(shape))]
                carried.append(_Carried(kind.shape, _array_of(variables, shape), axis))
        self._write(carried, values)
        return carried

    def _update(self, carried: list[_Carried], results: Sequence[Value]) -> None:
        """Make the results the state of the next pass."""
        pairs = list(zip(carried, results, strict=True))
        is_there = [isinstance(x.home, Buffer) and isinstance(y, InMemory) and y == self._read(x) for x, y in pairs]
        values = [y if there else self.entries(y) for y, there in zip(results, is_there, strict=True)]
        for x, y, there in zip(carried, values, is_there, strict=True):
            if isinstance(x.home, Buffer) and not there:
                self.overwrite(x.home, y)
        self._write(carried, values)

    def _write(self, carried: list[_Carried], values: Sequence[Any]) -> None:
        for x, value in zip(carried, values, strict=True):
            if not isinstance(x.home, Buffer):
                pairs = zip(x.home.flat, self.rows(value, x.axis).ravel().tolist(), strict=True)
                self.blocks[-1].writes += [Write(variable, self.zero, node) for variable, node in pairs]

    def _kept(self, x: Entries, index: int, length: int, variables: dict[int, Variable]) -> _Carried:
        """Variables that keep an array of each pass. Equal nodes share one of the `variables`."""
        axis = self.lane_axis([x], x.shape)
        nodes = self.rows(x, axis)
        for node in nodes.ravel().tolist():
            if node not in variables:
                variables[node] = Variable(self.program.nodes[node].dtype, self.is_row(node), length)
                self.blocks[-1].writes.append(Write(variables[node], index, node))
        home = _array_of([variables[node] for node in nodes.ravel().tolist()], nodes.shape)
        return _Carried(x.shape, home, axis)

    def _stacked(self, x: Entries) -> _Carried:
        """Variables with a copy for each x[i]. What an earlier loop has kept is read where it lies."""
        axis = self.lane_axis([x], x.shape, excluded=[0])
        nodes = self.rows(x, axis)
        passes = [self.program.constant(i, _COUNTER) for i in range(len(x))]
        variables = []
        for column in nodes.reshape(len(x), -1).T.tolist():
            own = [self.program.nodes[node] for node in column]
            if own[0].operation == "read" and own == [own[0]._replace(arguments=(i,)) for i in passes]:
                variables.append(own[0].data[0])
            else:
                variables.append(Variable(own[0].dtype, any(map(self.is_row, column)), len(x)))
                self.blocks[-1].writes += [Write(variables[-1], *pair) for pair in zip(passes, column, strict=True)]
        return _Carried(x.shape[1:], _array_of(variables, nodes.shape[1:]), axis and axis - 1)


def _array_of(variables: list[Variable], shape: Shape) -> np.ndarray:
    return np.array(variables, object).reshape(shape)


def _scan_counts(params: Any) -> tuple[int, int]:
    """The numbers of a scan's operands that are fixed, and that it carries."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def _updated_inputs(jaxpr: core.Jaxpr) -> set[int]:
    """The numbers of the inputs of which a part is overwritten, here or in an inner loop or call."""
    updated = set()
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        key = {"while": "body_jaxpr", "scan": "jaxpr", **CALLS}.get(name)
        if name == "dynamic_update_slice" or (name in IDENTITIES and id(equation.outvars[0]) in updated):
            updated.add(id(equation.invars[0]))
        elif key:
            inner = getattr(equation.params[key], "jaxpr", equation.params[key])
            operands = equation.invars[len(equation.invars) - len(inner.invars) :]
            updated.update(id(operands[i]) for i in _updated_inputs(inner))
    return {i for i, x in enumerate(jaxpr.invars) if id(x) in updated}
