"""Initial data, boundary values and sources given by one formula a field."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..core.checks import is_traced
from ..core.mesh import AXES
from ..core.types import Fields
from ..equations.base import Equation
from .formula import Formula


class FieldFormulas(eqx.Module):
    """A state as a function f(t, *x), from formulas for the conserved or the primitive fields."""

    constants: dict[str, Any]
    # The equation that converts primitive fields, if the formulas are for those.
    converter: Any
    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    def __init__(self, given: Mapping[str, Any], equation: Equation, dim: int, constants: Mapping[str, float]) -> None:
        conserved = equation.fields(dim)
        primitive = getattr(equation, "primitive_fields", equation.fields)(dim)
        names = next((names for names in (conserved, primitive) if set(names) == set(given)), None)
        if names is None:
            options = " or ".join(dict.fromkeys(", ".join(names) for names in (primitive, conserved)))
            raise ValueError(f"Give a formula for each of {options}; got {', '.join(given) or 'none'}.")
        self.constants, self.converter = _leaves(constants), None if names == conserved else equation
        self.formulas = tuple((name, Formula(str(given[name]), ("t", *AXES[:dim], *constants))) for name in names)

    def __call__(self, t: Any, *x: Any) -> Fields:
        values = _evaluated(self.formulas, self.constants, t, x)
        return values if self.converter is None else self.converter.from_primitive(values)


class SourceFormulas(eqx.Module):
    """A source f(u, t, *x) whose formulas may name the conserved fields. Fields left out get 0."""

    constants: dict[str, Any]
    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    def __init__(self, given: Mapping[str, Any], equation: Equation, dim: int, constants: Mapping[str, float]) -> None:
        fields = equation.fields(dim)
        if unknown := [name for name in given if name not in fields]:
            raise ValueError(f"There is no field {unknown[0]!r}. A source is given for: {', '.join(fields)}.")
        variables = ("t", *AXES[:dim], *fields, *constants)
        self.constants = _leaves(constants)
        self.formulas = tuple((name, Formula(str(given.get(name, 0)), variables)) for name in fields)

    def __call__(self, u: Fields, t: Any, *x: Any) -> Fields:
        fields = {name: u[i] for i, (name, _) in enumerate(self.formulas)}
        return _evaluated(self.formulas, self.constants | fields, t, x)


def _leaves(constants: Mapping[str, float]) -> dict[str, Any]:
    return {name: np.asarray(value, float) for name, value in constants.items()}


def _evaluated(formulas: Sequence[tuple[str, Formula]], known: dict[str, Any], t: Any, x: Sequence[Any]) -> Fields:
    values = known | {"t": t} | dict(zip(AXES, x, strict=False))
    xp: Any = jnp if is_traced(values) else np
    dtype = np.result_type(getattr(x[0], "dtype", float), np.float32)
    shape = np.broadcast_shapes(*map(np.shape, x))
    return xp.stack([xp.broadcast_to(formula(values, dtype), shape) for _, formula in formulas])
