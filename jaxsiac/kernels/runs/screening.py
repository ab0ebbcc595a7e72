"""Telling from a quick look at a time step whether its run can be one kernel."""

from typing import Any

from jax.extend import core

from ..moves import INDEXED, MOVES
from ..operations import ALONG_AN_AXIS
from ..unrolling import CALLS
from .lanes import FOLDS, POINTWISE, WITHOUT_EFFECT, expanded

# A larger matrix, as in a wide layer of a network, is a job for XLA's libraries.
_LARGEST_MATRIX = 1024
_OTHERS = ("iota", "optimization_barrier", "cond", "while", "scan", "dot_general", "kernel")
_KNOWN = frozenset([*MOVES, *INDEXED, *CALLS, *ALONG_AN_AXIS, *FOLDS, *POINTWISE, *WITHOUT_EFFECT, *_OTHERS])


def why_not_one_kernel(jaxpr: Any) -> str | None:
    """The operation that a run's kernel cannot hold, if the jaxpr has one."""
    if jaxpr.effects:
        return "it has a side effect"
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner = list(core.jaxprs_in_params(equation.params))
        if name == "call_hi_primitive":
            inner = [expanded(equation).jaxpr]
        elif name not in _KNOWN:
            return f"it uses {name}"
        elif name == "dot_general" and min(x.aval.size for x in equation.invars) > _LARGEST_MATRIX:
            return f"it multiplies by a matrix of more than {_LARGEST_MATRIX} entries"
        if cause := next(filter(None, map(why_not_one_kernel, inner)), None):
            return cause
    return None
