"""Initial data, boundary values, sources and scalar laws given by formulas."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..core.checks import is_traced
from ..core.mesh import AXES
from ..core.types import Fields, Pointwise
from ..equations.base import Equation
from .constants import Constants
from .formula import Formula


class FieldFormulas(eqx.Module):
    """A function f(t, *x) from formulas for the conserved or the primitive fields."""

    constants: dict[str, Any]
    primitive: bool = eqx.field(static=True, repr=False)
    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    def __init__(self, given: Mapping[str, Any], equation: Equation, dim: int, constants: Constants) -> None:
        conserved = equation.fields(dim)
        primitive = getattr(equation, "primitive_fields", equation.fields)(dim)
        names = next((names for names in (conserved, primitive) if set(names) == set(given)), None)
        if names is None:
            options = " or ".join(dict.fromkeys(", ".join(names) for names in (primitive, conserved)))
            raise ValueError(f"Give a formula for each of {options}; got {', '.join(given) or 'none'}.")
        self.formulas = tuple((name, constants.formula(str(given[name]), "t", *AXES[:dim])) for name in names)
        self.constants, self.primitive = _used(constants, self.formulas), names != conserved

    def __call__(self, t: Any, *x: Any) -> Fields:
        return _evaluated(self.formulas, self.constants, t, x)

    def conserved(self, equation: Any, t: Any, *x: Any) -> Fields:
        """The values as conserved fields."""
        return equation.from_primitive(self(t, *x)) if self.primitive else self(t, *x)


class SourceFormulas(eqx.Module):
    """A source f(u, t, *x) whose formulas may name the conserved fields. Fields left out get 0."""

    constants: dict[str, Any]
    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    def __init__(self, given: Mapping[str, Any], equation: Equation, dim: int, constants: Constants) -> None:
        fields = equation.fields(dim)
        if unknown := [name for name in given if name not in fields]:
            raise ValueError(f"There is no field {unknown[0]!r}. A source is given for: {', '.join(fields)}.")
        variables = ("t", *AXES[:dim], *fields)
        self.formulas = tuple((name, constants.formula(str(given.get(name, 0)), *variables)) for name in fields)
        self.constants = _used(constants, self.formulas)

    def __call__(self, u: Fields, t: Any, *x: Any) -> Fields:
        fields = {name: u[i] for i, (name, _) in enumerate(self.formulas)}
        return _evaluated(self.formulas, self.constants | fields, t, x)


class TestFormula(eqx.Module):
    """A function f(t, *x) from one formula."""

    constants: dict[str, Any]
    formula: Formula = eqx.field(static=True)

    def __init__(self, text: str, dim: int, constants: Constants) -> None:
        self.formula = constants.formula(text, "t", *AXES[:dim])
        self.constants = _used(constants, [("test", self.formula)])

    def __call__(self, t: Any, *x: Any) -> Fields:
        return _evaluated([("test", self.formula)], self.constants, t, x)


class ScalarLaw(Equation):
    """A law for u with one formula an axis for its flux, and the entropy u²/2."""

    constants: dict[str, Any]
    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    def __init__(self, texts: Sequence[str], dim: int, constants: Constants) -> None:
        if len(texts) != dim:
            raise ValueError(f'Give one flux formula for each of {dim} axes, as in flux = ["u*(1 - u)"].')
        self.formulas = tuple((a, constants.formula(text, "u")) for a, text in zip(AXES, texts, strict=False))
        self.constants = _used(constants, self.formulas)

    def flux(self, u: Fields, axis: int) -> Fields:
        """The formula for `axis`."""
        return jnp.broadcast_to(self.formulas[axis][1](self.constants | {"u": u}, u.dtype), u.shape)

    def entropy(self, u: Fields) -> Pointwise:
        """u²/2."""
        return 0.5 * u[0] ** 2


def _used(constants: Constants, formulas: Sequence[tuple[str, Formula]]) -> dict[str, Any]:
    used = {name for _, formula in formulas for name in formula.names}
    return {name.lower(): np.asarray(value, float) for name, value in constants.items() if name.lower() in used}


def _evaluated(formulas: Sequence[tuple[str, Formula]], known: dict[str, Any], t: Any, x: Sequence[Any]) -> Fields:
    values = known | {"t": t} | dict(zip(AXES, x, strict=False))
    xp: Any = jnp if is_traced(values) else np
    dtype = np.result_type(getattr(x[0], "dtype", float), np.float32)
    shape = np.broadcast_shapes(*map(np.shape, x))
    return xp.stack([xp.broadcast_to(formula(values, dtype), shape) for _, formula in formulas])
