"""Argument checks whose messages name the argument and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np


def is_traced(tree: object) -> bool:
    """Whether any leaf is abstract, so that its value cannot be checked yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return `value` as an int within the limits, or raise."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {limits}; got {value!r}.")
    return int(value)


def number(name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf) -> float:
    """Return `value` as a finite float that is known now, or raise."""
    if is_traced(value):
        raise ValueError(f"{name} fixes an operator, so it must be a plain number and not a traced value.")
    try:
        if isinstance(value, str | bool) or np.ndim(value):
            raise TypeError
        result = float(value)
    except TypeError:
        raise ValueError(f"{name} must be a single number; got {value!r}.") from None
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite; got {result}.")
    if result <= above:
        raise ValueError(f"{name} must be greater than {above:g}; got {result:g}.")
    if result < least:
        need = "must not be negative" if least == 0 else f"must be at least {least:g}"
        raise ValueError(f"{name} {need}; got {result:g}. Give {least:g} or more.")
    return result


def parameter(name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf) -> Any:
    """Return a scalar array leaf, so that new values never recompile. `solve` checks traced ones."""
    if np.ndim(value):
        raise ValueError(
            f"{name} must be a single number; got shape {np.shape(value)}. "
            "For many values, use solve_batch(..., parameters=...) or jax.vmap."
        )
    return value if is_traced(value) else np.asarray(number(name, value, above=above, least=least))


def numbers_of(name: str, value: Any, *, above: float = -math.inf) -> Any:
    """`parameter`, for an array of any shape."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    return np.vectorize(lambda v: number(name, v, above=above), [float])(np.asarray(value, object))


def instance(name: str, value: object, kind: type, example: str) -> None:
    """Raise unless `value` is a `kind`."""
    if not isinstance(value, kind):
        hint = f" Call it: {value.__name__}()." if isinstance(value, type) else ""
        raise TypeError(f"{name} must be an object such as {example}; got {value!r}.{hint}")


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known word, or with all of them."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"Choose from: {', '.join(by_lower_case.values())}."


def check_choice(name: str, value: object, known: Sequence[object]) -> None:
    """Raise unless an argument is one of the known words."""
    if value not in known:
        raise ValueError(f"{name} cannot be {value!r}. {suggest(str(value), [str(word) for word in known if word])}")
