"""What follows from the conserved fields point by point: velocity, pressure, Mach number, water level."""

import re
from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from ..annotations import Options, Pointwise
from ..messages.checks import suggest, whole_number
from .base import Equation
from .euler import Euler
from .fluid import components
from .navier_stokes import NavierStokes
from .shallow_water import ShallowWater

_ALIASES = {"mach_number": "mach", "froude_number": "froude", "level": "water_level", "surface": "water_level"}
# These need γ or g, and the rest only the fields.
_NEED_EQUATION = ("pressure", "mach", "froude")


def is_plain_fluid(equation: Equation) -> bool:
    """Whether the equation is a built-in fluid itself, and not a subclass that may differ."""
    return type(equation) in (Euler, NavierStokes, ShallowWater)


def quantity_names(fields: tuple[str, ...], equation: Equation | None) -> tuple[str, ...]:
    """The fields, and all that can be derived from them."""
    derived = [name for name in _formulas(fields, equation) if equation is not None or name not in _NEED_EQUATION]
    return (*fields, *derived)


def quantity_name(fields: tuple[str, ...], equation: Equation | None, name: str | int) -> str:
    """The proper spelling of a quantity that is given by name, or of a field by number."""
    if not isinstance(name, str):
        return fields[whole_number("field", name, least=0, most=len(fields) - 1)]
    known, word = quantity_names(fields, equation), re.sub(r"[\s-]+", "_", name.lower())
    if found := next((n for n in (name, word, _ALIASES.get(word)) if n in known), None):
        return found
    if _ALIASES.get(word, word) in _formulas(fields, equation):
        raise ValueError(
            f"This solution does not know its equation, which {name!r} needs. If the law was a built-in one, give "
            "it, as in solution.with_equation(Euler(1.4)). For a subclass with physics of its own, call its "
            "to_primitive on a state."
        )
    raise ValueError(f"There is no field {name!r}. {suggest(name, known)}")


def quantity(fields: tuple[str, ...], equation: Equation | None, name: str | int, u: Array) -> Pointwise:
    """A field or a derived quantity, from a NumPy or JAX array with the fields first."""
    name = quantity_name(fields, equation, name)
    return u[fields.index(name)] if name in fields else _formulas(fields, equation)[name](u)


def _formulas(fields: tuple[str, ...], equation: Any) -> dict[str, Callable[[Any], Pointwise]]:
    dim = len(fields) - (2 if fields[0] == "density" else 1)
    is_gas = 0 < dim < 4 and fields == Euler().fields(dim)
    if not (is_gas or (0 < dim < 4 and fields == ShallowWater().fields(dim))):
        return {}

    def velocity(u: Array, axis: int) -> Pointwise:
        """0 on dry land."""
        return u[1 + axis] / _nonzero(u[0])

    def square(u: Array) -> Pointwise:
        return sum(velocity(u, axis) ** 2 for axis in range(dim))  # type: ignore[return-value]

    def pressure(u: Array) -> Pointwise:
        return (equation.gamma - 1) * (u[-1] - 0.5 * u[0] * square(u))

    formulas: Options = {n: lambda u, a=a: velocity(u, a) for a, n in enumerate(components("velocity", dim))}
    formulas["speed"] = lambda u: square(u) ** 0.5
    if is_gas:
        if isinstance(equation, NavierStokes):
            formulas["temperature"] = lambda u: pressure(u) / u[0]
        # Between its nodes a polynomial may dip below zero.
        return formulas | {
            "pressure": pressure,
            "mach": lambda u: abs(square(u) * u[0] / (equation.gamma * pressure(u))) ** 0.5,
        }
    return formulas | {
        "water_level": lambda u: u[0],
        "froude": lambda u: abs(square(u) / (equation.gravity * _nonzero(u[0]))) ** 0.5,
    }


def _nonzero(depth: Array) -> Pointwise:
    return depth.__array_namespace__().where(depth == 0, 1, depth)
