"""Deciding which values XLA's CPU compiler keeps in memory, once all derivatives and batches have been taken.

XLA ends a kernel at each division, and else copies arithmetic into every kernel that reads it. Each
kernel takes some 50 ms to compile, and one that is too long runs out of registers. Code that JAX
derives has no hand to balance the two, so this counts operations and readers instead.
"""

import collections
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from ..jax_helpers.fusion import firmly_once, once
from .graph import SIMPLE, Graph, Operation, Value
from .rewrites import SCALAR, is_real_array, rewritten

# A value with several readers is stored once it has cost this many operations; or the second, if it is marked.
_COSTLY, _MARKED = 12, 3
# A value with one reader is stored from this cost on if it is marked, and else from the second.
_FIRM, _LONG = 24, 48
# Smaller arrays gain nothing by a kernel's running well, nor do those below this share of a state.
_LARGE, _SLIGHT = 4096, 1 / 64
# Those are stored from this cost on.
_BULKY = 60
_FREE = frozenset(
    ["slice", "squeeze", "reshape", "broadcast_in_dim", "convert_element_type", "iota", "unstack", "once"]
)
_STORED = frozenset(["log", "concatenate", "stack", "pad", "rolled", "reduce_max", "reduce_min"])
_BODIES = {"scan": "jaxpr", "cond": "branches", "while": "body_jaxpr"}


class Plan:
    """A traced function, rewritten for states of `size` entries."""

    def __init__(self, closed: ClosedJaxpr, size: int, whole: bool = True) -> None:
        self._whole = whole
        self.graph, self.size = Graph(closed, final=True), size
        operations = self.graph.operations
        self._readers = collections.Counter(x for operation in operations for x in set(operation.inputs))
        self._readers.update(self.graph.results)
        uses = collections.Counter(map(_divisor, operations))
        # One reciprocal serves all divisions by these.
        self._inverted = {x for x, count in uses.items() if x is not None and (count > 1 or not x.shape)}
        self._costs: dict[Value, int] = collections.defaultdict(int)
        self._fences: dict[Value, Callable[[Any], Any]] = {}
        # Code that is not derived has its marks where a profile put them, and counting does worse.
        self._derived = any(operation.name == "once" and operation.params["derived"] for operation in operations)
        for operation in operations:
            if operation.name in SIMPLE - _STORED:
                self._weigh(operation)

    def __call__(self, *arguments: PyTree) -> list[Array]:
        """The function's results."""
        graph, reciprocals = self.graph, dict[Value, Any]()
        arrays = graph.constants | dict(zip(graph.arguments, arguments, strict=True))
        for operation in graph.operations:
            given = [arrays[x] for x in operation.inputs]
            if (x := _divisor(operation)) is not None and x in self._inverted:
                if x not in reciprocals:
                    reciprocals[x] = lax.div(np.ones((), x.aval.dtype), given[-1])
                power = operation.params.get("y")
                results = [lax.integer_pow(reciprocals[x], -power) if power else lax.mul(given[0], reciprocals[x])]
            else:
                results = self._run(operation, given)
            for x, y in zip(operation.outputs, results, strict=True):
                arrays[x] = self._fences[x](y) if x in self._fences else y
        return [arrays[x] for x in graph.results]

    def _weigh(self, operation: Operation) -> None:
        name = operation.name
        own = int(np.any(operation.params["rows"], 0).sum()) if name == "contract" else name not in _FREE
        cost, marked = own + sum(self._costs[x] for x in set(operation.inputs)), name == "once"
        divisor = _divisor(operation)
        divides = name == "sqrt" or (divisor is not None and divisor not in self._inverted)
        for x in filter(lambda x: math.prod(x.shape) > 1, operation.outputs):
            entries, shared = math.prod(x.shape), self._readers[x] > 1
            least = _BULKY if entries < _SLIGHT * self.size else _MARKED if marked else _COSTLY
            least = 0 if marked and not operation.params["derived"] else least if self._derived else sys.maxsize
            if divides and shared:
                continue
            if not is_real_array(x.aval):
                self._costs[x] = cost
            elif self._derived and not shared and entries >= _LARGE and cost >= (_FIRM if marked else _LONG):
                self._fences[x] = firmly_once
            elif (shared or marked) and cost >= least:
                self._fences[x] = once
                self._costs[x] = cost if entries >= _LARGE and not shared else 0
            else:
                self._costs[x] = cost

    def _run(self, operation: Operation, arrays: list[Array]) -> list[Array]:
        if operation.name == "once":
            return arrays
        if key := _BODIES.get(operation.name):
            return operation.apply(arrays, **{key: jax.tree.map(self._body, operation.params[key])})
        if operation.name in SCALAR and self._costs[x := operation.inputs[0]] and is_real_array(x.aval):
            arrays = [once(arrays[0]), *arrays[1:]] if math.prod(x.shape) >= _SLIGHT * self.size else arrays
        result = rewritten(operation.name, operation.params, arrays, self._whole)
        return operation.apply(arrays) if result is None else [result]

    def _body(self, closed: ClosedJaxpr) -> Any:
        # A loop over chunks of the state works on those.
        size = min(self.size, max((math.prod(x.shape) for x in closed.in_avals), default=1))
        return jax.make_jaxpr(lambda *args: Plan(closed, size, self._whole)(*args))(*closed.in_avals)


def _divisor(operation: Operation) -> Value | None:
    """What an array is divided by, if it is."""
    divides = operation.name == "div" or (operation.name == "integer_pow" and operation.params["y"] < 0)
    return operation.inputs[-1] if divides and is_real_array(operation.outputs[0].aval) else None
