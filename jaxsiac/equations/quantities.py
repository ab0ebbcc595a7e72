"""What follows from the conserved fields point by point: velocity, pressure, Mach number, water level."""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..mesh.mesh import AXES
from ..support.annotations import Options, Pointwise
from ..support.arguments import is_traced, suggest, whole_number
from ..support.trees import cast
from .base import Equation
from .euler import Euler
from .fluid import components
from .navier_stokes import NavierStokes
from .shallow_water import ShallowWater

_ALIASES = {"mach_number": "mach", "froude_number": "froude", "level": "water_level", "surface": "water_level"}
_UNITS = {
    **dict.fromkeys([*AXES, "depth", "max_depth", "water_level", "bed"], "m"),
    **dict.fromkeys(["t", "dt", "arrival_time"], "s"),
    **dict.fromkeys(["velocity", "speed", "max_speed"], "m/s"),
    "discharge": "m²/s",
    "flow": "m³/s",
    "area": "m²",
    "volume": "m³",
}
# These need γ or g, and the rest only the fields.
_NEED_EQUATION = ("pressure", "mach", "froude")


def is_plain_fluid(equation: Equation) -> bool:
    """Whether the equation is a built-in fluid itself, and not a subclass that may differ."""
    return type(equation) in (Euler, NavierStokes, ShallowWater)


def has_own_quantities(equation: Equation, fields: int) -> bool:
    """Whether a user's law has `output_quantities`, and nothing but numbers that a solution would have to keep."""
    is_numeric = all(isinstance(x, float) or eqx.is_inexact_array(x) for x in jax.tree.leaves(equation))
    return is_numeric and not is_plain_fluid(equation) and bool(_own_names(equation, fields))


def quantity_names(fields: tuple[str, ...], equation: Equation | None) -> tuple[str, ...]:
    """The fields, and all that can be derived from them."""
    is_plain = equation is not None and is_plain_fluid(equation)
    derived = [name for name in _formulas(fields, equation) if is_plain or name not in _NEED_EQUATION]
    own = () if equation is None or is_plain else _own_names(equation, len(fields))
    return tuple(dict.fromkeys([*fields, *derived, *own]))


def quantity_name(fields: tuple[str, ...], equation: Equation | None, name: str | int) -> str:
    """The proper spelling of a quantity that is given by name, or of a field by number."""
    if not isinstance(name, str):
        return fields[whole_number("field", name, least=0, most=len(fields) - 1)]
    known = quantity_names(fields, equation)
    word = re.sub(r"[\s-]+", "_", name.lower())
    if found := next((n for n in (name, word, _ALIASES.get(word)) if n in known), None):
        return found
    if _ALIASES.get(word, word) in _formulas(fields, equation):
        raise ValueError(
            f"This solution does not know its equation, which {name!r} needs. Give it, as in "
            "solution.with_equation(Euler(1.4)). A law of your own must define output_quantities."
        )
    remedy = " If your own law derives it, call solution.with_equation(law) first." * (equation is None)
    raise ValueError(f"There is no field {name!r}. {suggest(name, known)}{remedy}")


def quantity(fields: tuple[str, ...], equation: Equation | None, name: str | int, u: Array) -> Pointwise:
    """A field or a derived quantity, from a NumPy or JAX array with the fields first."""
    name = quantity_name(fields, equation, name)
    if name in fields:
        return u[fields.index(name)]
    if equation is None or is_plain_fluid(equation) or name not in _own_names(equation, len(fields)):
        return _formulas(fields, equation)[name](u)
    state = jnp.asarray(u)
    values = cast(equation, state.dtype).output_quantities(state)[name]
    return np.asarray(values) if isinstance(u, np.ndarray) and not is_traced(values) else values  # type: ignore[return-value]


def _own_names(equation: Equation, fields: int) -> list[str]:
    names: list[str] = []

    def note_names(u: Array) -> None:
        names.extend(cast(equation, u.dtype).output_quantities(u))

    jax.eval_shape(note_names, jax.ShapeDtypeStruct((fields, 1), "float32"))
    return names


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
        if type(equation) in (Euler, NavierStokes) and equation.gas_constant is not None:
            formulas["temperature"] = lambda u: pressure(u) / (u[0] * equation.gas_constant)
        elif type(equation) is NavierStokes:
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


def unit(equation: object, name: str) -> str:
    """A quantity's unit, or "". Only water under the Earth's gravity is known to be in SI units."""
    if not isinstance(equation, ShallowWater) or abs(float(equation.gravity) - 9.81) > 0.05:
        return ""
    return _UNITS.get(re.sub("_[xyz]$", "", name), "")
