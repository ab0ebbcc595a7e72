"""Readable text for parts, and warnings that point at the user's line."""

import dataclasses
import inspect
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arguments import is_traced


def readable(value: Any) -> str:
    """A module with the values of its scalars, where Equinox would print only their dtypes."""
    if isinstance(value, jax.tree_util.Partial):
        return getattr(value.func, "__name__", "function")
    if isinstance(value, eqx.Module):
        names = [field.name for field in dataclasses.fields(value) if field.repr and not _is_unset(value, field)]
        return f"{type(value).__name__}({', '.join(f'{n}={readable(getattr(value, n))}' for n in names)})"
    if eqx.is_array(value):
        if (
            is_traced(value)
            or value.size > 4
            or value.ndim > 1
            or jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
        ):
            return f"{value.dtype}{list(value.shape)}"
        numbers = ", ".join(f"{x:.6g}" for x in np.ravel(np.asarray(value)))
        return f"[{numbers}]" if value.ndim else numbers
    return repr(value)


def _is_unset(module: eqx.Module, field: dataclasses.Field[Any]) -> bool:
    return field.default is None and getattr(module, field.name) is None


def warn(message: str) -> None:
    """Warn from the first caller outside this package and Equinox."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxsiac", "equinox"):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)
