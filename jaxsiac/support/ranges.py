"""The values that a part's parameters may take. A part declares them by name, in a method `parameter_ranges`."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from .annotations import Flag
from .trees import named_leaves


class Range(NamedTuple):
    """Above `low`, or from it on if `closed`; and up to `high`."""

    low: float = -math.inf
    high: float = math.inf
    closed: bool = False


POSITIVE = Range(0.0)
NOT_NEGATIVE = Range(0.0, closed=True)


def owner_of(tree: PyTree, name: str) -> Any:
    """The part that holds the leaf with this full name."""
    for key in name.split(".")[:-1]:
        if isinstance(tree, Mapping):
            tree = tree.get(key)
        else:
            tree = tree[int(key)] if isinstance(tree, list | tuple) and key.isdigit() else getattr(tree, key, None)
    return tree


def range_of(tree: PyTree, name: str) -> Range:
    """The allowed range of the leaf with this full name. The `values` of a table have that of what they tabulate."""
    if name.endswith(".values") and (tabulated := range_of(tree, name.removesuffix(".values"))) != Range():
        return tabulated
    declared: dict[str, Range] = getattr(owner_of(tree, name), "parameter_ranges", dict)()
    return declared.get(name.rpartition(".")[2], Range())


def in_range(tree: PyTree) -> Flag:
    """Whether all parameters are finite and valid, which a part cannot check while they are traced."""
    checks = [jnp.array(True)]
    for name, leaf in named_leaves(tree).items():
        low, high, closed = range_of(tree, name)
        value = jnp.real(leaf)
        checks.append(jnp.all(jnp.isfinite(leaf) & (value >= low if closed else value > low) & (value <= high)))
    return functools.reduce(jnp.logical_and, checks)
