"""Telling from a quick look at a time step whether its run can be one kernel."""

import logging
import math
from typing import Any

from jax.extend import core

from ..moves import INDEXED, MOVES, JaxprEqn
from ..operations import ALONG_AN_AXIS
from ..program import Unsupported
from ..unrolling import CALLS
from .lanes import FOLDS, POINTWISE, WITHOUT_EFFECT, expanded, is_over_cells, lane_lengths

# Every operation is unrolled over an element's nodes, and a gradient has five times as many. Beyond this number, as
# at very high degrees or in a wide network, the loops of a mesh's kernels and XLA's matrix products do better.
_MOST_OPERATIONS = 12_000
_FREE = frozenset([*MOVES, *CALLS, *WITHOUT_EFFECT, "iota", "optimization_barrier", "cond", "while", "scan", "kernel"])
_WORKING = frozenset([*INDEXED, *ALONG_AN_AXIS, *FOLDS, *POINTWISE, "dot_general"])


def fits_one_kernel(jaxpr: Any, elements: int) -> bool:
    """Whether a kernel can hold a step's operations, on a line of this many elements."""
    try:
        if jaxpr.effects:
            raise Unsupported("it has a side effect")
        if _operations(jaxpr, elements) > _MOST_OPERATIONS:
            raise Unsupported(f"a step has more than {_MOST_OPERATIONS} operations an element")
    except Unsupported as error:
        say_not_one_kernel(str(error))
        return False
    return True


def say_not_one_kernel(cause: str) -> None:
    """Log why a short run is slower than it could be."""
    logging.getLogger("jaxsiac").info("A short run is not one kernel, since %s.", cause)


def _operations(jaxpr: Any, elements: int) -> int:
    """About the number of nodes in the jaxpr's program."""
    count = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner = list(core.jaxprs_in_params(equation.params))
        if name == "call_hi_primitive":
            inner = [expanded(equation).jaxpr]
        elif name not in _FREE and name not in _WORKING:
            raise Unsupported(f"it uses {name}")
        elif name not in _FREE:
            count += _own_operations(equation, elements)
        count += sum(_operations(x, elements) for x in inner)
    return count


def _own_operations(equation: JaxprEqn, elements: int) -> int:
    name = equation.primitive.name
    first = equation.invars[0].aval.shape
    shape = first if name in FOLDS else equation.outvars[0].aval.shape
    if name == "dot_general":
        shape += tuple(first[axis] for axis in equation.params["dimension_numbers"][0][0])
    elif name in ALONG_AN_AXIS:
        shape += (first[equation.params["axis"]],)
    has_lanes = not set(shape).isdisjoint(lane_lengths(elements)) or (
        name != "dot_general" and is_over_cells(shape, elements)
    )
    return -(-math.prod(shape) // (elements if has_lanes else 1))
