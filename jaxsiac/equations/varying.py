"""Values that a user gives as a number, a function of time or position, a series or a raster."""

import functools
import inspect
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.annotations import Function, Scalar, ScalarLike, Single
from ..support.arguments import is_traced, parameter
from ..support.arrays import as_fields
from ..support.functions import differentiable
from ..support.trees import as_pytree
from .series import TimeSeries

Varying = ScalarLike | Function
T = TypeVar("T")
# By the identity of their tables. An attribute would change a table's structure as a pytree.
_UNIT_CHECKS: dict[int, Callable[[str], object]] = {}


class Arguments(NamedTuple):
    """What a value depends on."""

    time: bool
    position: bool


def with_unit_check(table: T, check: Callable[[str], object]) -> T:
    """A series or a raster whose file's unit is judged by `check(quantity)`, once a part is given it.

    The check does not enter `jit` or a file, and a copy of the table has lost it.
    """
    _UNIT_CHECKS[id(table)] = check
    weakref.finalize(table, _UNIT_CHECKS.pop, id(table), None)
    return table


def number_or_function(name: str, value: Varying, *, above: float = -math.inf, least: float = -math.inf) -> Any:
    """A parameter within its limits, or a function as a pytree. The values of a series are checked too."""
    if isinstance(value, type):
        raise TypeError(f"{name} must be a number, a function or a TimeSeries; got the class {value.__name__}.")
    if not callable(value):
        return parameter(name, value, above=above, least=least)
    if check := _UNIT_CHECKS.get(id(value)):
        check(name)
    if isinstance(value, TimeSeries) and not is_traced(value):
        if value.values.ndim > 1:
            raise ValueError(f"The series for {name} has rows of values. Give one value for each time.")
        row = int(np.argmin(value.values))
        parameter(f"At t = {value.times[row]:.10g}, {name}", value.values[row], above=above, least=least)
    return as_pytree(value)


def arguments_of(value: Varying | None, dim: int) -> Arguments:
    """Tell `f(*x)`, `f(t)` and `f(t, *x)` apart by their arguments. In 1D, `f(t)` must call its argument t or time."""
    if not callable(value):
        return Arguments(time=False, position=False)
    if isinstance(value, jax.tree_util.Partial):
        value = functools.partial(value.func, *value.args, **value.keywords)
    try:
        listed = inspect.signature(value).parameters.values()
    except ValueError:
        return Arguments(time=False, position=True)
    names = [p.name for p in listed if p.kind <= p.POSITIONAL_OR_KEYWORD and p.default is p.empty]
    takes_more = any(p.kind is p.VAR_POSITIONAL for p in listed)
    is_named_time = bool(names) and names[0] in ("t", "time")
    if len(names) > dim or (takes_more and is_named_time):
        return Arguments(time=True, position=True)
    is_time_alone = len(names) == 1 and not takes_more and (dim > 1 or is_named_time)
    return Arguments(time=is_time_alone, position=not is_time_alone)


def value_at(name: str, value: Varying, t: Scalar, x: Sequence[Array], like: Single) -> Single:
    """The value at a time and at these points, with one channel. What is uniform keeps axes of length 1."""
    uniform = (1,) * like.ndim
    if isinstance(value, TimeSeries):
        return value.held(t).astype(like.dtype).reshape(uniform)
    if not callable(value):
        return jnp.asarray(value, like.dtype).reshape(uniform)
    arguments = arguments_of(value, len(x))

    def at(t: Scalar, _: Array) -> Single:
        result = value(*[t] * arguments.time, *(x if arguments.position else ()))
        return as_fields(result, x[0].shape if arguments.position else uniform[1:], like.dtype, f"The {name}")

    values = differentiable(at, t, jnp.zeros((), like.dtype))
    if len(values) != 1:
        raise ValueError(f"The {name} gave {len(values)} values at each point. Return one.")
    return values
