"""Unrolling a kernel's body: from JAX's operations on small arrays to a program of scalar operations."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from . import elementary
from .kernel import Body, Kernel
from .moves import INDEXED, MOVES, JaxprEqn, landing_places
from .operations import ALIASES, IDENTITIES, REDUCTIONS
from .program import OPERATIONS, Guard, Loop, Node, Nodes, Program, Unsupported
from .views import View, assemble

# LLVM takes about a second for 5000 operations.
_MOST_NODES = 150_000
# Less work than this is cheaper to unroll than to loop over, or to do than to skip.
_WORTH_A_LOOP = 100
_WORTH_A_GUARD = 30

# Each with the parameter that holds what it calls.
CALLS = {"jit": "jaxpr", "remat2": "jaxpr"} | dict.fromkeys(
    ["closed_call", "eval_jaxpr", "custom_jvp_call"], "call_jaxpr"
)
_FOLDS = REDUCTIONS | {"reduce_prod": "mul", "cumsum": "add", "cumprod": "mul"}
_EMPTY_FOLDS = {"add": 0, "mul": 1, "or": False, "and": True}


def unroll(
    body: Body, views: Sequence[View], grid_rank: int, unroller: "type[Unroller] | None" = None
) -> tuple[Program, list[Nodes]]:
    """The body's program, and the nodes of its outputs. Entries that no piece of a view fills are the constant 0.

    Inner kernels stay loops, and long branches are guarded.
    """
    program = Program()
    inputs = []
    for number, (view, block) in enumerate(zip(views, body.inputs, strict=True)):
        zero = program.constant(0, block.dtype)
        entries = [
            program.add(Node("input", (), np.dtype(block.dtype), (number, entry))) if is_filled else zero
            for entry, is_filled in enumerate(filled_entries(view, grid_rank))
        ]
        inputs.append(np.array(entries, int).reshape(block.shape))
    return program, (unroller or Unroller)(program).call(body, inputs)


def filled_entries(view: View, grid_rank: int) -> tuple[bool, ...]:
    """For each entry of the view's block, whether any piece holds it."""
    rank = len(view.shape) - grid_rank
    filled = np.zeros(view.shape[:rank], bool)
    for piece in view.pieces:
        filled[tuple(slice(low, low + size) for low, size in zip(piece.start[:rank], piece.size, strict=False))] = True
    return tuple(filled.ravel().tolist())


def unknown_operation(jaxpr: core.Jaxpr) -> str | None:
    """The name of an operation that cannot be unrolled, if there is one, and of the function that holds it."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        tables = (OPERATIONS, MOVES, INDEXED, CALLS, IDENTITIES, ALIASES, _FOLDS)
        if not (any(name in table for table in tables) or hasattr(Unroller, _rule_name(name))):
            return name
        for inner in core.jaxprs_in_params(equation.params):
            if found := unknown_operation(inner):
                return found if name != "jit" else f"{found.split()[0]} within {equation.params['name'].strip('_')}"
    return None


def _rule_name(primitive: str) -> str:
    return f"unroll_{primitive.replace('-', '_')}"


class Unroller:
    """The method `unroll_NAME` takes arrays of nodes and the parameters of the primitive NAME, and unrolls it."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.is_in_loop = False

    def call(self, body: Body, inputs: Sequence[Nodes]) -> list[Nodes]:
        """A body's outputs."""
        return self.run_closed(body.closed, inputs)

    def run_closed(self, closed: Any, arguments: Sequence[Nodes]) -> list[Nodes]:
        """The outputs of a jaxpr that may have constants."""
        constants = [self.constants(c) for c in getattr(closed, "consts", ())]
        return self.run(getattr(closed, "jaxpr", closed), constants, arguments)

    def run(self, jaxpr: Any, constants: Sequence[Nodes], arguments: Sequence[Nodes]) -> list[Nodes]:
        """The outputs of a jaxpr."""
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Nodes:
            return self.constants(atom.val, atom.aval.dtype) if hasattr(atom, "val") else values[atom]

        for equation in jaxpr.eqns:
            results = self.equation(equation, [read(atom) for atom in equation.invars])
            results = results if equation.primitive.multiple_results else [results]
            results = [np.asarray(x) if np.isscalar(x) else x for x in results]
            values.update(zip(equation.outvars, results, strict=True))
            if len(self.program.nodes) > _MOST_NODES:
                raise Unsupported(f"it has more than {_MOST_NODES} operations a point")
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, equation: JaxprEqn, xs: list[Nodes]) -> Any:
        """The result or the results of one operation."""
        name = ALIASES.get(equation.primitive.name, equation.primitive.name)
        params = equation.params
        if name in CALLS:
            return self.run_closed(params[CALLS[name]], xs)
        if name in IDENTITIES:
            return xs[0]
        if name in MOVES:
            return MOVES[name](*xs, **params)
        if name in _FOLDS:
            return self.fold(_FOLDS[name], xs[0], equation.outvars[0].aval.dtype, **params)
        if name in INDEXED:
            return self.indexed(equation, xs)
        try:
            if rule := getattr(self, _rule_name(name), None):
                return rule(*xs, **params)
            if name in OPERATIONS:
                return self._entry_by_entry(name, xs)
            raise Unsupported(f"it uses {name}")
        except Unsupported:
            # Arithmetic on indices has operations of its own, but is known beforehand.
            if not all(self.is_constant(x) for x in xs) or equation.primitive.multiple_results or equation.effects:
                raise
            known = [self.values(x, atom.aval.dtype) for x, atom in zip(xs, equation.invars, strict=True)]
            with jax.ensure_compile_time_eval():
                return self.constants(equation.primitive.bind(*known, **params))

    def map(self, function: Callable[..., int], *arrays: Nodes | int) -> Nodes:
        """A function of node numbers, entry by entry."""
        broadcast = np.broadcast_arrays(*arrays)
        columns = [x.ravel().tolist() for x in broadcast]
        return np.array(list(map(function, *columns)), int).reshape(broadcast[0].shape)

    def each(self, operation: str, *arrays: Nodes | int) -> Nodes:
        """One of a program's operations, entry by entry."""
        return self.map(functools.partial(self.program.apply, operation), *arrays)

    def _entry_by_entry(self, operation: str, xs: list[Nodes]) -> Nodes:
        """A large array takes a loop, unless it has constants, which unrolling folds."""
        shape = np.broadcast_shapes(*(x.shape for x in xs))
        is_dense = not any(number in self.program.constants for x in xs for number in x.flat)
        if not (is_dense and math.prod(shape) >= _WORTH_A_LOOP and self._can_loop(math.prod(shape[:-1]))):
            return self.each(operation, *xs)
        rows = [np.broadcast_to(x, shape).reshape(-1, shape[-1]) for x in xs]
        results = self._loop(lambda row: [self.each(operation, *row)], rows, len(rows[0]))
        return self.each(operation, *xs) if results is None else results[0].reshape(shape)

    def _can_loop(self, passes: int) -> bool:
        return passes > 1 and not self.is_in_loop

    def constants(self, values: Any, dtype: Any = None) -> Nodes:
        """The nodes of known numbers."""
        array = np.asarray(values, dtype)
        return np.array([self.program.constant(x, array.dtype) for x in array.flat], int).reshape(array.shape)

    def number(self, value: float, like: Nodes) -> Nodes:
        """A number in the shape and the dtype of other nodes."""
        return self.map(lambda x: self.program.constant(value, self.program.nodes[x].dtype), like)

    def is_constant(self, x: Nodes) -> bool:
        """Whether every entry is known."""
        return all(number in self.program.constants for number in x.flat)

    def values(self, x: Nodes, dtype: Any) -> np.ndarray:
        """The numbers of constant nodes."""
        return np.array([self.program.constants[number] for number in x.flat], dtype).reshape(x.shape)

    def fold(self, operation: str, x: Nodes, dtype: Any, **params: Any) -> Nodes:
        """A reduction over `axes`, or a running one along `axis`."""
        combine = functools.partial(self.each, operation)
        if "axis" in params:
            rows = list(np.moveaxis(x, params["axis"], 0))[:: -1 if params["reverse"] else 1]
            for i in range(1, len(rows)):
                rows[i] = combine(rows[i - 1], rows[i])
            return np.stack(rows[:: -1 if params["reverse"] else 1], params["axis"])
        axes = params["axes"]
        moved = np.moveaxis(x, axes, range(len(axes)))
        terms = list(moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :]))
        if not terms:
            return self.constants(np.full(moved.shape[len(axes) :], _EMPTY_FOLDS[operation], dtype))
        # In pairs, so that the terms do not wait for each other.
        while len(terms) > 1:
            terms = [*map(combine, terms[0::2], terms[1::2]), *terms[len(terms) // 2 * 2 :]]
        return terms[0]

    def indexed(self, equation: JaxprEqn, xs: list[Nodes]) -> Nodes:
        """Reading or updating some entries, at indices that are known beforehand."""
        name = equation.primitive.name
        where = INDEXED[name]
        if not all(self.is_constant(x) for x in xs[where.indices]):
            raise Unsupported(f"it uses {name} at indices that depend on the data")
        atoms = equation.invars[where.indices]
        indices = [self.values(x, atom.aval.dtype) for x, atom in zip(xs[where.indices], atoms, strict=True)]
        updates = None if where.updates is None else xs[where.updates]
        places = landing_places(equation, xs[0].shape, indices)
        if updates is None:
            return xs[0].ravel()[places]
        result = xs[0].flatten()
        for place, update in zip(places.flat, updates.ravel().tolist(), strict=True):
            result[place] = self.program.apply("add", int(result[place]), update) if where.adds else update
        return result.reshape(xs[0].shape)

    def unroll_kernel(self, *operands: Nodes, kernel: Kernel) -> list[Nodes]:
        """A kernel within a kernel, over the nodes or lines of an element."""
        inputs = [self._by_pass(kernel, view, operands) for view in kernel.views]
        count = math.prod(kernel.batch + kernel.grid)
        outputs = None
        if self._can_loop(count):
            outputs = self._loop(functools.partial(self.call, kernel.body), inputs, count)
        if outputs is None:
            passes = [self.call(kernel.body, [x[i] for x in inputs]) for i in range(count)]
            outputs = [np.array([results[k] for results in passes], int) for k in range(len(kernel.body.outputs))]
        first = len(kernel.batch)
        points = kernel.batch + kernel.grid
        shaped = [x.reshape(points + y.shape) for x, y in zip(outputs, kernel.body.outputs, strict=True)]
        return [np.moveaxis(x, range(first, first + len(kernel.grid)), range(-len(kernel.grid), 0)) for x in shaped]

    def _by_pass(self, kernel: Kernel, view: View, operands: Sequence[Nodes]) -> Nodes:
        """The view, with one block for each point of the kernel's batch and grid."""
        first = len(kernel.batch)
        block = view.shape[: len(view.shape) - len(kernel.grid)]
        sources = [np.broadcast_to(x, kernel.batch + x.shape[first:]) for x in operands]
        zero = self.program.constant(0, view.dtype)
        x = assemble(view, sources, lambda shape: np.full(kernel.batch + shape, zero), np.concatenate)
        x = np.broadcast_to(x, kernel.batch + block + kernel.grid)
        x = np.moveaxis(x, range(-len(kernel.grid), 0), range(first, first + len(kernel.grid)))
        return x.reshape(math.prod(kernel.batch + kernel.grid), *block)

    def _loop(self, body: Callable[[list[Nodes]], list[Nodes]], inputs: list[Nodes], count: int) -> list[Nodes] | None:
        """The body's outputs in each pass, or None if it is too short for a loop."""
        program = self.program
        loop = Loop()

        def argument(*values: int) -> int:
            is_shared = len(set(values)) == 1
            return (
                values[0]
                if is_shared
                else program.add(Node("argument", (), program.nodes[values[0]].dtype, (loop, values)))
            )

        arguments = [self.map(argument, *x) for x in inputs]
        first = len(program.nodes)
        self.is_in_loop = True
        outputs = body(arguments)
        self.is_in_loop = False
        if count * (len(program.nodes) - first) < _WORTH_A_LOOP:
            return None
        number = program.add(Node("loop", (), np.dtype(bool), loop))

        def in_each_pass(output: int) -> Sequence[int]:
            node = program.nodes[output]
            if output not in program.in_loop:
                return [output] * count
            if node.operation == "argument":
                return node.data[1]
            if output not in loop.outputs:
                loop.outputs.append(output)
            rank = loop.outputs.index(output)
            return [program.add(Node("result", (number,), node.dtype, (rank, i))) for i in range(count)]

        return [np.array(list(map(in_each_pass, x.ravel().tolist())), int).T for x in outputs]

    def unroll_cond(
        self, index: Nodes, *xs: Nodes, branches: Any, branches_platforms: Any = None, **_: Any
    ) -> list[Nodes]:
        """Every branch, and a choice among their results."""
        if branches_platforms is not None:
            raise Unsupported("it depends on the platform")
        if self.is_constant(index):
            return self.run_closed(branches[int(self.program.constants[int(index)])], xs)
        results = []
        for k, branch in enumerate(branches):
            needed = int(self.each("eq", index, self.number(k, index)))
            first = len(self.program.nodes)
            outputs = self.run_closed(branch, xs)
            if not self.is_in_loop and len(self.program.nodes) - first >= _WORTH_A_GUARD:
                outputs = self.guarded(Guard(needed, first, []), outputs)
            results.append(outputs)
        return [self.unroll_select_n(index, *choices) for choices in zip(*results, strict=True)]

    def guarded(self, guard: Guard, outputs: list[Nodes]) -> list[Nodes]:
        """A branch's outputs, as the results of a guard."""
        program = self.program
        number = program.add(Node("guard", (guard.needed,), np.dtype(bool), guard))

        @functools.cache
        def result(output: int) -> int:
            if output < guard.first or output in program.constants:
                return output
            guard.outputs.append(output)
            return program.add(Node("result", (number,), program.nodes[output].dtype, (len(guard.outputs) - 1, 0)))

        return [self.map(result, x) for x in outputs]

    def unroll_select_n(self, which: Nodes, *choices: Nodes) -> Nodes:
        """choices[which]."""
        result = choices[0]
        for k, choice in enumerate(choices[1:], 1):
            is_flag = all(self.program.nodes[x].dtype == bool for x in which.flat)
            test = which if is_flag else self.each("ge", which, self.number(k, which))
            result = self.each("select", test, choice, result)
        return result

    def unroll_dot_general(
        self, a: Nodes, b: Nodes, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
    ) -> Nodes:
        """Any product of two arrays."""
        (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
        if preferred_element_type is not None:
            a, b = (self.unroll_convert_element_type(x, new_dtype=preferred_element_type) for x in (a, b))
        if not (a.size and b.size):
            raise Unsupported("it multiplies empty arrays")
        shared = len(summed_a) + len(batch_a)
        a = np.moveaxis(a, [*summed_a, *batch_a], range(shared))
        b = np.moveaxis(b, [*summed_b, *batch_b], range(shared))
        free_a = a.shape[shared:]
        free_b = b.shape[shared:]
        products = self.each(
            "mul", a.reshape(*a.shape, *[1] * len(free_b)), b.reshape(*b.shape[:shared], *[1] * len(free_a), *free_b)
        )
        # In turn, so that each product and sum are one instruction.
        return functools.reduce(
            functools.partial(self.each, "add"), products.reshape(-1, *products.shape[len(summed_a) :])
        )

    def unroll_contract(self, x: Nodes, *, rows: Any, axis: int) -> Nodes:
        """A constant matrix along one axis."""
        matrix = self.constants(rows, self.program.nodes[x.flat[0]].dtype)

        def product(line: Nodes) -> Nodes:
            # In turn, so that each product and sum are one instruction.
            return functools.reduce(functools.partial(self.each, "add"), self.each("mul", matrix, line).T)

        return self._on_lines(product, x, axis)

    def unroll_short_max(self, x: Nodes, *, axis: int) -> Nodes:
        """The maximum along one axis."""
        return self._on_lines(lambda line: self.fold("max", line, None, axes=(0,))[None], x, axis)

    def _on_lines(self, function: Callable[[Nodes], Nodes], x: Nodes, axis: int) -> Nodes:
        """A function of each line along `axis`, in a loop if that is worth it."""
        moved = np.moveaxis(x, axis, -1)
        lines = moved.reshape(-1, x.shape[axis])
        results = None
        if self._can_loop(len(lines)):
            results = self._loop(lambda line: [function(line[0])], [lines], len(lines))
        values = np.array(list(map(function, lines))) if results is None else results[0]
        return np.moveaxis(values.reshape(*moved.shape[:-1], -1), -1, axis)

    def unroll_iota(self, *, dtype: Any, shape: Any, dimension: int, **_: Any) -> Nodes:
        """The index along an axis."""
        return self.constants(np.indices(shape)[dimension], dtype)

    def unroll_convert_element_type(self, x: Nodes, *, new_dtype: Any, **_: Any) -> Nodes:
        """x in another dtype."""
        return self.map(lambda number: self.program.convert(number, new_dtype), x)

    def unroll_bitcast_convert_type(self, x: Nodes, *, new_dtype: Any) -> Nodes:
        """The bits of x, in a dtype of the same size."""
        if any(self.program.nodes[number].dtype.itemsize != np.dtype(new_dtype).itemsize for number in x.flat):
            raise Unsupported("it splits or joins the bits of numbers")
        return self.map(lambda number: self.program.convert(number, new_dtype, "bitcast"), x)

    def unroll_integer_pow(self, x: Nodes, *, y: int) -> Nodes:
        """xʸ by squaring."""
        if y < 0:
            return self.each("div", self.number(1, x), self.unroll_integer_pow(x, y=-y))
        if y == 0:
            return self.number(1, x)
        half = self.unroll_integer_pow(x, y=y // 2)
        square = self.each("mul", half, half)
        return self.each("mul", square, x) if y % 2 else square

    def unroll_pow(self, x: Nodes, y: Nodes) -> Nodes:
        """xʸ, where y may be an integer."""
        exponent = self.map(lambda a, b: self.program.convert(b, self.program.nodes[a].dtype), x, y)
        return self.each("pow", x, exponent)

    def unroll_square(self, x: Nodes) -> Nodes:
        """x²."""
        return self.each("mul", x, x)

    def unroll_one_minus_square(self, x: Nodes) -> Nodes:
        """1 − x², without losing digits near ±1."""
        one = self.number(1, x)
        return self.each("mul", self.each("add", one, x), self.each("sub", one, x))

    def unroll_rsqrt(self, x: Nodes, **_: Any) -> Nodes:
        """1/√x."""
        return self.each("div", self.number(1, x), self.each("sqrt", x))

    def unroll_logistic(self, x: Nodes, **_: Any) -> Nodes:
        """1/(1 + e⁻ˣ)."""
        one = self.number(1, x)
        return self.each("div", one, self.each("add", one, self.unroll_exp(self.each("neg", x))))

    def unroll_sign(self, x: Nodes) -> Nodes:
        """±1, or x itself if that is 0 or NaN."""
        zero = self.number(0, x)
        otherwise = self.each("select", self.each("lt", x, zero), self.number(-1, x), x)
        return self.each("select", self.each("gt", x, zero), self.number(1, x), otherwise)

    def unroll_clamp(self, low: Nodes, x: Nodes, high: Nodes) -> Nodes:
        """x, kept within [low, high]."""
        return self.each("min", self.each("max", x, low), high)

    def unroll_is_finite(self, x: Nodes) -> Nodes:
        """|x| < ∞."""
        return self.each("lt", self.each("abs", x), self.number(np.inf, x))

    def unroll_lt_to(self, x: Nodes, y: Nodes) -> Nodes:
        """x < y, in the order in which JAX sorts and searches."""
        return self.each("lt", self._rank(x), self._rank(y))

    def unroll_le_to(self, x: Nodes, y: Nodes) -> Nodes:
        """x ≤ y, in the order in which JAX sorts and searches."""
        return self.each("le", self._rank(x), self._rank(y))

    def _rank(self, x: Nodes) -> Nodes:
        """Integers in the total order of these numbers, in which −0 precedes 0, and NaN comes last."""
        dtype = self.program.nodes[x.flat[0]].dtype
        if dtype.kind != "f":
            return x
        bits = self.unroll_bitcast_convert_type(x, new_dtype=f"i{dtype.itemsize}")
        mirrored = self.each("xor", bits, self.number(np.iinfo(f"i{dtype.itemsize}").max, bits))
        return self.each("select", self.each("lt", bits, self.number(0, bits)), mirrored, bits)

    def unroll_round(self, x: Nodes, *, rounding_method: Any) -> Nodes:
        """The nearest whole number, as `jax.numpy` rounds."""
        if rounding_method != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            raise Unsupported("it rounds halves away from 0")
        return self.each("rint", x)

    def unroll_log(self, x: Nodes, **_: Any) -> Nodes:
        """ln x."""
        return self._elementary("log", x)

    def unroll_exp(self, x: Nodes, **_: Any) -> Nodes:
        """eˣ."""
        return self._elementary("exp", x)

    def unroll_expm1(self, x: Nodes, **_: Any) -> Nodes:
        """eˣ − 1."""
        return self._elementary("expm1", x)

    def unroll_log1p(self, x: Nodes, **_: Any) -> Nodes:
        """ln(1 + x)."""
        return self._elementary("log1p", x)

    def unroll_tanh(self, x: Nodes, **_: Any) -> Nodes:
        """tanh x."""
        return self._elementary("tanh", x)

    def _elementary(self, name: str, x: Nodes) -> Nodes:
        if self.is_constant(x):
            return self.each(name, x)
        # Its operations all act entry by entry, so the trace for one number serves any shape.
        return self.run_closed(_traced(name, self.program.nodes[x.flat[0]].dtype), [x])[0]


@functools.cache
def _traced(name: str, dtype: np.dtype[Any]) -> core.ClosedJaxpr:
    return jax.make_jaxpr(getattr(elementary, name))(jax.ShapeDtypeStruct((), dtype))
