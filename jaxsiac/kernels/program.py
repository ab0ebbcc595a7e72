"""A program of scalar operations, in which each is present once and constants are folded."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

# An array of a program's values holds their node numbers, so that NumPy can slice, stack and transpose it.
Nodes: TypeAlias = Int[np.ndarray, "..."]

# For each loop or guard that is needed, the ranks of the outputs and the passes that are.
Wanted: TypeAlias = dict[int, tuple[list[int], list[int]]]

BOOL = np.dtype(bool)
# These have the same names in JAX's primitives, in NumPy and in the C library.
LIBRARY_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "exp2", "expm1", "log", "log2", "log1p", "pow", "cbrt"),
)
COMPARISONS = {
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}
# Each operation, with its name in NumPy.
OPERATIONS = {
    **{"add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "rem": "fmod", "neg": "negative"},
    **{"max": "maximum", "min": "minimum", "abs": "abs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"},
    **{"and": "bitwise_and", "or": "bitwise_or", "xor": "bitwise_xor", "not": "invert", "select": "where"},
    **{"rint": "rint", "shift_left": "left_shift", "shift_right_arithmetic": "right_shift"},
    **COMPARISONS,
    **{name: name for name in LIBRARY_FUNCTIONS},
}
_COMMUTATIVE = ("add", "mul", "max", "min", "and", "or", "xor", "eq", "ne")
_ONLY_REAL = ("abs", "sqrt", "floor", "ceil", "rint", *LIBRARY_FUNCTIONS)


class Unsupported(Exception):
    """The kernel cannot be unrolled, and runs as plain JAX. The message says why."""


class Node(NamedTuple):
    """One value. Beside the `OPERATIONS`, "copy", "convert" and "bitcast", there are these, with their `data`.

    - "constant": its bytes.
    - "input": the number of the kernel's input, and that of the entry in its block.
    - "argument": a `Loop`, and the value that this is in each of its passes.
    - "loop" and "guard": the `Loop` or `Guard`. These two have no value of their own.
    - "result": which output of the loop or guard it is, and in which pass.
    """

    operation: str
    arguments: tuple[int, ...]
    dtype: np.dtype[Any]
    data: Any = None


@dataclasses.dataclass(eq=False)
class Loop:
    """Operations that are repeated for each node or line of an element, and compiled once."""

    outputs: list[int] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Guard:
    """Operations that are skipped where no lane of a vector needs them. They are the nodes from `first` on."""

    needed: int
    first: int
    outputs: list[int]


class Program:
    """Nodes in an order in which each follows its arguments."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, Any] = {}
        # The nodes that differ between the passes of a loop.
        self.in_loop: set[int] = set()
        # By the loop or guard, the rank of its output, and the pass.
        self.results: dict[tuple[int, ...], int] = {}
        self._numbers: dict[Node, int] = {}

    def add(self, node: Node) -> int:
        """The number of this node, which is appended if it is new."""
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
            if node.operation == "argument" or not self.in_loop.isdisjoint(node.arguments):
                self.in_loop.add(number)
            if node.operation == "result":
                self.results[*node.arguments, *node.data] = number
        return number

    def constant(self, value: Any, dtype: Any) -> int:
        """The node of a number."""
        with np.errstate(all="ignore"):
            scalar = np.asarray(value).astype(dtype)[()]
        if scalar.dtype.kind not in "biuf" or scalar.dtype.itemsize not in (1, 4, 8):
            raise Unsupported(f"it computes in {scalar.dtype}")
        number = self.add(Node("constant", (), scalar.dtype, scalar.tobytes()))
        self.constants[number] = scalar
        return number

    def convert(self, x: int, dtype: Any, operation: str = "convert") -> int:
        """The value in another dtype; or by the operation "bitcast", its bits."""
        dtype = np.dtype(dtype)
        if self.nodes[x].dtype == dtype:
            return x
        if x in self.constants:
            return self.constant(self.constants[x] if operation == "convert" else self.constants[x].view(dtype), dtype)
        zero = self.constant(0, self.nodes[x].dtype)
        # This refuses a dtype that we cannot hold.
        self.constant(0, dtype)
        return self.apply("ne", x, zero) if dtype == BOOL else self.add(Node(operation, (x,), dtype))

    def apply(self, operation: str, *arguments: int) -> int:
        """The node of one of the `OPERATIONS`."""
        dtype = self.nodes[arguments[-1]].dtype
        if dtype == BOOL and operation in ("max", "min"):
            operation = "or" if operation == "max" else "and"
        if dtype.kind != "f" and operation in _ONLY_REAL:
            raise Unsupported(f"it takes {operation} of {dtype}")
        if operation in _COMMUTATIVE:
            # A constant comes first.
            arguments = tuple(sorted(arguments, key=lambda x: (x not in self.constants, x)))
        known = [self.constants.get(x) for x in arguments]
        if dtype.kind != "f" and operation in ("div", "rem"):
            return self._divided_integers(operation, arguments, known)
        dtype = BOOL if operation in COMPARISONS else dtype
        if all(value is not None for value in known):
            with np.errstate(all="ignore"):
                return self.constant(getattr(np, OPERATIONS[operation])(*known), dtype)
        simpler = self._simplified(operation, arguments, known)
        return self.add(Node(operation, arguments, dtype)) if simpler is None else simpler

    def _divided_integers(self, operation: str, arguments: tuple[int, ...], known: list[Any]) -> int:
        """XLA rounds a quotient towards 0, where NumPy rounds it down."""
        a, b = known
        dtype = self.nodes[arguments[0]].dtype
        if a is None or b is None or b in (0, -1):
            return self.add(Node(operation, arguments, dtype))
        remainder = np.fmod(a, b)
        return self.constant(remainder if operation == "rem" else (a - remainder) // b, dtype)

    def _simplified(self, operation: str, arguments: tuple[int, ...], known: list[Any]) -> int | None:
        """A constant 0 counts as a zero of a sparse matrix: its product is 0, even with a NaN."""
        first = arguments[0]
        last = arguments[-1]
        match operation, *known:
            case "select", test, _, _ if test is not None:
                return arguments[1] if test else last
            case "select", *_ if arguments[1] == last:
                return last
            case ("add", 0, _) | ("mul", 1, _):
                return last
            case ("mul", 0, _) | ("sub", _, 0):
                return first
            case "mul", -1, _:
                return self.apply("neg", last)
            case "div", None, divisor if divisor is not None and _has_a_reciprocal(divisor):
                return self.apply("mul", first, self.constant(1 / known[1], known[1].dtype))
            case "and" | "or", flag, _ if isinstance(flag, np.bool_):
                return first if flag == (operation == "or") else last
        return None

    def live(self, results: Iterable[int]) -> tuple[set[int], Wanted]:
        """The nodes that the results need, and what they need of each loop or guard."""
        needed = set(results)
        wanted: dict[int, tuple[set[int], set[int]]] = {}
        passes_of: dict[Loop, set[int]] = {}
        for number in range(max(needed, default=-1), -1, -1):
            if number not in needed:
                continue
            operation, arguments, _, data = self.nodes[number]
            needed.update(arguments)
            if operation == "result":
                outputs, passes = wanted.setdefault(arguments[0], (set(), set()))
                outputs.add(data[0])
                passes.add(data[1])
            elif operation in ("loop", "guard"):
                needed.update(data.outputs[i] for i in wanted[number][0])
                passes_of[data] = wanted[number][1]
            elif operation == "argument":
                needed.update(data[1][i] for i in passes_of[data[0]])
        return needed, {number: (sorted(outputs), sorted(passes)) for number, (outputs, passes) in wanted.items()}

    def within_loop(self, outputs: Iterable[int]) -> tuple[list[int], list[int]]:
        """The nodes inside a loop that these outputs of it need, and the nodes outside that all its passes read."""
        seen = set()
        stack = list(outputs)
        while stack:
            number = stack.pop()
            if number not in seen:
                seen.add(number)
                stack += self.nodes[number].arguments if number in self.in_loop else ()
        return sorted(seen & self.in_loop), sorted(seen - self.in_loop)

    def read_from_outside(
        self, outputs: Iterable[int], is_inside: Callable[[int], bool], needed: set[int], wanted: Wanted
    ) -> list[int]:
        """The nodes outside a loop or guard that its outputs need, also through the loops and guards within it."""
        seen = set()
        stack = list(outputs)
        while stack:
            number = stack.pop()
            if number in seen:
                continue
            seen.add(number)
            if is_inside(number):
                operation, arguments, _, data = self.nodes[number]
                stack += arguments
                if operation in ("loop", "guard"):
                    stack += [data.outputs[rank] for rank in wanted[number][0]]
                elif operation == "argument":
                    stack += [x for x in data[1] if x in needed]
        return sorted(x for x in seen if not is_inside(x))


def _has_a_reciprocal(x: Any) -> bool:
    tiny = np.finfo(x.dtype).tiny
    return bool(tiny < abs(x) < 1 / tiny)
