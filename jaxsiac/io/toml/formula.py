"""Users' formulas. They are parsed to a tree, of which only arithmetic is interpreted; nothing is executed."""

import ast
import dataclasses
import functools
import math
import operator
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...support.arguments import is_traced, suggest
from ...support.trees import assign
from ..readers.units import find_unit

MAX_LENGTH = 10_000
MAX_DEPTH = 250

_ONE_ARGUMENT = "sin cos tan sinh cosh tanh arcsin arccos arctan exp log log10 sqrt abs sign floor ceil"
# Each name, with the array function behind it and its number of arguments.
FUNCTIONS = {name: (name, 1) for name in _ONE_ARGUMENT.split()} | {
    "ln": ("log", 1),
    "asin": ("arcsin", 1),
    "acos": ("arccos", 1),
    "atan": ("arctan", 1),
    "atan2": ("arctan2", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "mod": ("mod", 2),
    "where": ("where", 3),
}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: lambda a: a == 0,
    ast.And: lambda a, b: (a != 0) & (b != 0),
    ast.Or: lambda a, b: (a != 0) | (b != 0),
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_SPELLINGS = str.maketrans(
    {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "π": "pi", "²": "**2", "³": "**3", "≤": "<=", "≥": ">="}
)


@dataclasses.dataclass(frozen=True)
class Formula:
    """An expression in the given variables. Letter case does not matter, but a variable E is not the number e."""

    text: str
    variables: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self._check(self._tree, 0)
        assign(self, variables=tuple(sorted(name for name in self.variables if name.lower() in self.names)))

    def __repr__(self) -> str:
        return repr(self.text)

    def __call__(self, values: Mapping[str, Any], dtype: DTypeLike = np.float64) -> Any:
        """The value, computed by JAX if any variable is traced, else by NumPy."""
        known = _CONSTANTS | {name.lower(): value for name, value in values.items()}
        xp = jnp if is_traced([known.get(name) for name in self.names]) else np
        dtype = dtype if xp is np else jax.dtypes.canonicalize_dtype(dtype)

        def visit(node: Any) -> Any:
            match node:
                case ast.Constant(value):
                    result: Any = value
                case ast.Name(name):
                    result = known[name]
                case ast.UnaryOp(op, operand):
                    result = _OPERATORS[type(op)](visit(operand))
                case ast.BinOp(base, ast.Pow(), ast.Constant(int() as power)) if power < 100:
                    result = visit(base) ** power
                case ast.BinOp():
                    first, chain = _chain(node)
                    result = visit(first)
                    for link in chain:
                        result = _OPERATORS[type(link.op)](result, visit(link.right))
                case ast.BoolOp(op, operands):
                    result = functools.reduce(_OPERATORS[type(op)], map(visit, operands))
                case ast.Compare(left, ops, rest):
                    terms = [visit(term) for term in (left, *rest)]
                    tests = (_OPERATORS[type(op)](a, b) for op, a, b in zip(ops, terms, terms[1:], strict=False))
                    result = functools.reduce(operator.and_, tests)
                case ast.IfExp(test, body, otherwise):
                    result = xp.where(visit(test) != 0, visit(body), visit(otherwise))
                case _:
                    result = getattr(xp, FUNCTIONS[node.func.id][0])(*map(visit, node.args))
            return xp.asarray(result, dtype)

        with np.errstate(all="ignore"):
            return visit(self._tree)

    @property
    def names(self) -> set[str]:
        """The names that it uses, in lower case."""
        return {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)}

    def spelling(self, name: str) -> str:
        """A variable's name as it was declared."""
        return next(own for own in self.variables if own.lower() == name.lower())

    @functools.cached_property
    def _tree(self) -> ast.expr:
        if len(self.text) > MAX_LENGTH:
            raise self._error(
                f"it has {len(self.text):,} characters, past the limit of {MAX_LENGTH:,}. Use a data file"
            )
        text = re.sub(r"(?<![\w.])e(?!\w)", "exp(1)", self.text) if "E" in self.variables else self.text
        text = " ".join(text.translate(_SPELLINGS).lower().split())
        try:
            if any(mark in text for mark in "#'\"\\"):
                raise SyntaxError
            return ast.parse(text, mode="eval").body
        except (SyntaxError, ValueError):
            if (measure := re.fullmatch(r"[-+]?[\d.]+(?:e[-+]?\d+)? (\S+)", text)) and find_unit(measure[1]):
                raise self._error("there is a unit, which this key does not take. Give a plain number") from None
            raise self._error("it cannot be read. Check the brackets, and write products with *, as in 2*x") from None
        except (RecursionError, MemoryError):
            raise self._error("it nests deeper than can be read. Simplify it, or group its terms in brackets") from None

    def _check(self, node: ast.AST, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"it nests deeper than the limit of {MAX_DEPTH} operations. Simplify it")
        children: list[Any] = []
        match node:
            case ast.Constant(value) if type(value) is float or (type(value) is int and value < 1e300):
                pass
            case ast.Name(name):
                if name not in (known := [*map(str.lower, self.variables), *_CONSTANTS]):
                    plain = ". This key takes a number and no constants; tune, sweep or fit it by its own name"
                    remedy = suggest(name, known).rstrip(".") + plain * (not self.variables)
                    raise self._error(f"the name {name!r} is unknown. {remedy}")
            case ast.Call(ast.Name(name), children, []):
                if name not in FUNCTIONS:
                    raise self._error(f"the function {name!r} is unknown. {suggest(name, FUNCTIONS).rstrip('.')}")
                if len(children) != FUNCTIONS[name][1]:
                    raise self._error(f"{name} takes {FUNCTIONS[name][1]} argument(s). Write decimals with a point")
            case ast.BinOp():
                first, chain = _chain(node)
                children = [first, *(part for link in chain for part in (link.op, link.right))]
            case ast.UnaryOp() | ast.BoolOp() | ast.Compare() | ast.IfExp():
                children = list(ast.iter_child_nodes(node))
            case ast.Tuple():
                raise self._error("it has a stray comma. Write decimals with a point, as in 0.5")
            case _ if type(node) not in _OPERATORS:
                raise self._error("only numbers, + - * / ^, comparisons, and functions such as sin(x) are allowed")
        for child in children:
            self._check(child, depth + 1)

    def _error(self, cause: str) -> ValueError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return ValueError(f"In the formula {shown!r}, {cause}{'' if cause.endswith('?') else '.'}")


def _chain(node: ast.BinOp) -> tuple[ast.expr, list[ast.BinOp]]:
    """a + b − c as its first term and the operations in order. A long sum is deep only to the parser."""
    chain = [node]
    first = node.left
    while isinstance(first, ast.BinOp) and not isinstance(first.op, ast.Pow):
        chain.append(first)
        first = first.left
    return first, chain[::-1]
