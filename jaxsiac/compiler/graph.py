"""A traced function as a flat list of operations, with calls inlined and nothing computed twice or in vain."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, PyTree

from ..annotations import Options, Traceable
from ..jax_helpers.trees import is_random_key

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}
# These matter only to derivatives.
_RULES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "remat2": "jaxpr"}
# Constants up to this size count as one if they are equal.
_COMPARED = 64
ELEMENTWISE = frozenset(
    """abs add add_any and atan2 ceil clamp convert_element_type copy cos div eq exp exp2 expm1 floor ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not once or pow rem rsqrt select_n sign
    sin sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
# Their parameters are plain values, and two with the same inputs give the same result.
SIMPLE = ELEMENTWISE | frozenset(
    """broadcast_in_dim concatenate contract iota pad reduce_and reduce_max reduce_min reduce_or reduce_sum
    reshape rev rolled slice split squeeze stack transpose unstack""".split()  # noqa: SIM905
)
# Functions of jax_helpers/arrays.py with rules of their own, and no settings.
PURE = frozenset(["_quotient", "_larger", "_smaller"])


@dataclasses.dataclass(eq=False)
class Value:
    """An array, and the operation that makes it unless it is an argument or a constant."""

    aval: Any
    maker: "Operation | None" = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's."""
        return self.aval.shape


@dataclasses.dataclass(eq=False)
class Operation:
    """One of JAX's equations, between values."""

    equation: JaxprEqn
    inputs: list[Value]
    outputs: list[Value]

    @property
    def name(self) -> str:
        """The primitive's."""
        return self.equation.primitive.name

    @property
    def params(self) -> Options:
        """The primitive's."""
        return self.equation.params

    def apply(self, arrays: Sequence[Array], **changes: Any) -> list[Array]:
        """Its results for these inputs, perhaps with other parameters."""
        equation = self.equation
        if self.name in SIMPLE:
            results = equation.primitive.bind(*arrays, **self.params | changes)
            return list(results) if equation.primitive.multiple_results else [results]
        given = {atom: x for atom, x in zip(equation.invars, arrays, strict=True) if isinstance(atom, core.Var)}
        source = jax.api_util.debug_info("planned", lambda *_: None, tuple(given.values()), {}).with_unknown_names()
        changed = equation.replace(params=self.params | changes)
        alone = core.Jaxpr((), list(given), equation.outvars, [changed], equation.effects, source)
        return jax.core.eval_jaxpr(alone, (), *given.values())


class Graph:
    """The operations that lead from the `arguments` and `constants` to the `results`, in an order that works.

    If it is `final`, no derivative will be taken of it.
    """

    def __init__(self, closed: ClosedJaxpr, final: bool) -> None:
        self._final, self._calls = final, _CALLS | _RULES if final else _CALLS
        self.constants: dict[Value, Any] = {}
        self._all: list[Operation] = []
        self._seen: dict[Any, list[Value]] = {}
        self.arguments = list(map(Value, closed.in_avals))
        self.results = self._inlined(closed, self.arguments)
        effects = [operation for operation in self._all if operation.equation.effects]
        live, self.operations = set(self.results), []
        for operation in reversed(self._all):
            if operation in effects or not live.isdisjoint(operation.outputs):
                self.operations.append(operation)
                live.update(operation.inputs)
        self.operations.reverse()

    def _constant(self, array: Any) -> Value:
        small = not (isinstance(array, jax.core.Tracer) or is_random_key(array)) and np.size(array) <= _COMPARED
        key = (jax.typeof(array), np.asarray(array).tobytes()) if small else id(array)
        if key not in self._seen:
            self._seen[key] = [value := Value(jax.typeof(array))]
            self.constants[value] = array
        return self._seen[key][0]

    def _inlined(self, closed: ClosedJaxpr, arguments: list[Value]) -> list[Value]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), map(self._constant, getattr(closed, "consts", ()))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atoms: Iterable[Any]) -> list[Value]:
            return [self._constant(x.val) if isinstance(x, core.Literal) else values[x] for x in atoms]

        for equation in jaxpr.eqns:
            values.update(zip(equation.outvars, self._added(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _added(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if name in self._calls:
            return self._inlined(equation.params[self._calls[name]], inputs)
        if self._final and name in ("stop_gradient", "copy"):
            return inputs
        if self._final and name == "once" and _is_marked(inputs[0], equation.params["derived"]):
            return inputs
        key = (name, *inputs, *equation.params.items()) if name in SIMPLE else object()
        if name == "custom_jvp_call" and (rule := equation.params["call_jaxpr"].jaxpr.debug_info.func_name) in PURE:
            key = (rule, *inputs)
        if key not in self._seen:
            operation = Operation(equation, inputs, [])
            operation.outputs = self._seen[key] = [Value(x.aval, operation) for x in equation.outvars]
            self._all.append(operation)
        return self._seen[key]


def _is_marked(x: Value, derived: bool) -> bool:
    """Whether it is stored already, or has a mark that is at least as firm."""
    return x.maker is None or (x.maker.name == "once" and (derived or not x.maker.params["derived"]))


def without_repeats(function: Traceable) -> Traceable:
    """`function`, with each value computed a single time.

    XLA would merge the repeats too, but not their derivatives: reverse mode gives each its own.
    """

    def merged(*args: PyTree) -> PyTree:
        closed, shape = jax.make_jaxpr(function, return_shape=True)(*args)
        graph = Graph(closed, final=False)
        arrays = graph.constants | dict(zip(graph.arguments, jax.tree.leaves(args), strict=True))
        for operation in graph.operations:
            arrays.update(zip(operation.outputs, operation.apply([arrays[x] for x in operation.inputs]), strict=True))
        return jax.tree.unflatten(jax.tree.structure(shape), [arrays[x] for x in graph.results])

    return merged
