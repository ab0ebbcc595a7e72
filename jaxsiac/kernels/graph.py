"""A traced function as a flat list of operations, with calls inlined and nothing computed in vain."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jax.extend import core
from jaxtyping import Array

from ..support.annotations import Options
from ..support.trees import is_random_key
from .operations import MOVES, PLACINGS, SIMPLE
from .views import Shape

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
# Constants up to this size count as one if they are equal.
_COMPARED = 64


@dataclasses.dataclass(eq=False)
class Value:
    """An array, and the operation that makes it unless it is an argument or a constant."""

    shape: Shape
    dtype: Any
    maker: "Operation | None" = None


@dataclasses.dataclass(eq=False)
class Operation:
    """One of JAX's operations between values. `scope` is the name of the step that it belongs to."""

    name: str
    params: Options
    inputs: list[Value]
    outputs: list[Value]
    scope: str = ""
    # JAX's own record of it; or for one that we have made, the function that does it.
    source: Any = None

    def apply(self, arrays: Sequence[Array], **changes: Any) -> list[Array]:
        """The operation's results for these inputs, perhaps with other parameters."""
        params = self.params | changes
        if callable(self.source):
            return jax.tree.leaves(self.source(*arrays, **params))
        equation = self.source
        if self.name in SIMPLE:
            return jax.tree.leaves(equation.primitive.bind(*arrays, **params))
        given = {atom: x for atom, x in zip(equation.invars, arrays, strict=True) if isinstance(atom, core.Var)}
        origin = jax.api_util.debug_info("fused", lambda *_: None, tuple(given.values()), {}).with_unknown_names()
        alone = core.Jaxpr(
            (), list(given), equation.outvars, [equation.replace(params=params)], equation.effects, origin
        )
        return jax.core.eval_jaxpr(alone, (), *given.values())


class Graph:
    """The operations that lead from the `arguments` and `constants` to the `results`, in an order that works.

    Within a kernel, repeats of an operation become one. Outside, only moves and scalars do: a repeat there
    may belong to another kernel, which computes it sooner than it reads it.
    """

    def __init__(self, is_within_kernel: bool = False, merges_all: bool = False) -> None:
        self.merges_all = merges_all or is_within_kernel
        self.is_within_kernel = is_within_kernel
        self.arguments: list[Value] = []
        self.constants: dict[Value, Any] = {}
        self.operations: list[Operation] = []
        self.results: list[Value] = []
        self._seen: dict[Any, list[Value]] = {}

    @classmethod
    def of(cls, closed: Any, is_within_kernel: bool = False, merges_all: bool = False) -> Self:
        """The graph of a jaxpr. Its constants that JAX is tracing become the first arguments."""
        graph = cls(is_within_kernel, merges_all)
        constants = [
            graph.argument(x.shape, x.dtype) if isinstance(x, jax.core.Tracer) else graph.constant(x)
            for x in getattr(closed, "consts", ())
        ]
        jaxpr = getattr(closed, "jaxpr", closed)
        arguments = [graph.argument(x.aval.shape, x.aval.dtype) for x in jaxpr.invars]
        graph.finish(graph._inlined(jaxpr, constants, arguments, ""))
        return graph

    def argument(self, shape: Shape, dtype: Any) -> Value:
        """A new argument."""
        self.arguments.append(Value(shape, dtype))
        return self.arguments[-1]

    def constant(self, array: Any) -> Value:
        """The value of a known array."""
        is_small = not is_random_key(array) and array.size <= _COMPARED
        key = (array.shape, array.dtype, np.asarray(array).tobytes()) if is_small else id(array)
        if key not in self._seen:
            self._seen[key] = [Value(array.shape, array.dtype)]
            self.constants[self._seen[key][0]] = array
        return self._seen[key][0]

    def add(self, operation: Operation) -> list[Value]:
        """Append an operation whose outputs are new, and give those; or else the outputs of its twin."""
        name = operation.name
        if name in PLACINGS and self.is_within_kernel:
            # A kernel runs on one device, and within `shard_map` its operands all vary between the devices.
            return operation.inputs
        can_merge = name in SIMPLE and (self.merges_all or name in MOVES or not operation.outputs[0].shape)
        key = (name, *operation.inputs, *operation.params.items()) if can_merge else operation
        if key not in self._seen:
            for output in operation.outputs:
                output.maker = operation
            self._seen[key] = operation.outputs
            self.operations.append(operation)
        return self._seen[key]

    def finish(self, results: Sequence[Value]) -> None:
        """Name the results, and drop the operations that neither they nor an effect need."""
        self.results = list(results)
        live = set(results)
        kept = []
        for operation in reversed(self.operations):
            if getattr(operation.source, "effects", None) or not live.isdisjoint(operation.outputs):
                kept.append(operation)
                live.update(operation.inputs)
        self.operations = kept[::-1]

    def rewrite(self, replacement: Callable[[Operation], list[Operation]]) -> None:
        """Replace each operation by some that end in its outputs."""
        self.operations = [new for old in self.operations for new in replacement(old)]
        for operation in self.operations:
            for output in operation.outputs:
                output.maker = operation
        self.finish(self.results)

    def _inlined(self, jaxpr: Any, constants: list[Value], arguments: list[Value], outer_scope: str) -> list[Value]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Value:
            return self.constant(np.asarray(atom.val, atom.aval.dtype)) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            inputs = list(map(read, equation.invars))
            scopes = [part.name for part in equation.source_info.name_stack.stack if type(part).__name__ == "Scope"]
            scope = scopes[-1] if scopes else outer_scope
            if name in _CALLS:
                inner = equation.params[_CALLS[name]]
                outputs = self._inlined(inner.jaxpr, list(map(self.constant, inner.consts)), inputs, scope)
            else:
                new = [Value(x.aval.shape, x.aval.dtype) for x in equation.outvars]
                outputs = self.add(Operation(name, equation.params, inputs, new, scope, equation))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))
