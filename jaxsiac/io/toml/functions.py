"""Initial data, boundary values, sources and scalar laws given by formulas."""

from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ...equations.base import Equation
from ...equations.shallow_water import ShallowWater
from ...mesh.mesh import AXES
from ...support.annotations import Fields, Options, Pointwise
from ...support.arguments import is_traced
from .constants import Constants
from .formula import Formula

_BOX_AXES = ("xi", "eta", "zeta")


class Formulas(eqx.Module):
    """Named formulas, whose parameters are the constants that they use."""

    constants: dict[str, np.ndarray]
    formulas: tuple[tuple[str, Formula], ...] = eqx.field(static=True)

    def __init__(self, formulas: Iterable[tuple[str, Formula]], constants: Constants) -> None:
        self.formulas = tuple(formulas)
        used = {name for _, formula in self.formulas for name in formula.names}
        self.constants = {name.lower(): np.asarray(x, float) for name, x in constants.items() if name.lower() in used}

    def _rows(self, t: ArrayLike, x: Sequence[Any], more: Options | None = None) -> Fields:
        values = self.constants | (more or {}) | {"t": t} | dict(zip(AXES, x, strict=False))
        dtype = np.result_type(getattr(x[0], "dtype", float), np.float32)
        rows = [formula(values, dtype) for _, formula in self.formulas]
        xp: ModuleType = jnp if is_traced(rows) else np
        return xp.stack([xp.broadcast_to(row, np.broadcast_shapes(*map(np.shape, x))) for row in rows])


class FieldFormulas(Formulas):
    """A function f(t, *x) from formulas for the conserved or the primitive fields.

    If `by_level`, water may have its `water_level` in the place of its depth.
    """

    primitive: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, given: Mapping[str, object], equation: Equation, dim: int, constants: Constants, by_level: bool = False
    ) -> None:
        conserved = equation.fields(dim)
        primitive = getattr(equation, "primitive_fields", equation.fields)(dim)
        choices = [primitive, conserved]
        if by_level and isinstance(equation, ShallowWater):
            choices += [("water_level", *names[1:]) for names in choices]
        names = next((names for names in choices if set(map(str.lower, names)) == set(given)), None)
        if names is None:
            options = " or ".join(dict.fromkeys(", ".join(names) for names in choices[:3]))
            hint = " In place of a temperature, give the density = p/(R T)." if "temperature" in given else ""
            raise ValueError(f"Give a formula for each of {options}; got {', '.join(given) or 'none'}.{hint}")
        formulas = [(name, constants.formula(str(given[name.lower()]), "t", *AXES[:dim])) for name in names]
        super().__init__(formulas, constants)
        self.primitive = names not in (conserved, ("water_level", *conserved[1:]))

    def __call__(self, t: ArrayLike, *x: ArrayLike) -> Fields:
        return self._rows(t, x)

    @property
    def has_level(self) -> bool:
        """Whether the first row is the water level."""
        return self.formulas[0][0] == "water_level"

    def conserved(self, equation: Any, t: ArrayLike, *x: ArrayLike) -> Fields:
        """The values as conserved fields."""
        values = self(t, *x)
        if self.has_level:
            depth = np.maximum(values[0] - (0 if equation.bed is None else np.asarray(equation.bed(*x))), 0)
            values = np.concatenate([depth[None], values[1:] * (depth > 0)])  # type: ignore[assignment]
        return equation.from_primitive(values) if self.primitive else values


class SourceFormulas(Formulas):
    """A source f(u, t, *x) whose formulas may name the conserved fields. Fields left out get 0."""

    def __init__(self, given: Mapping[str, object], equation: Equation, dim: int, constants: Constants) -> None:
        fields = equation.fields(dim)
        if unknown := [name for name in given if name not in map(str.lower, fields)]:
            raise ValueError(f"There is no field {unknown[0]!r}. A source is given for: {', '.join(fields)}.")
        variables = ("t", *AXES[:dim], *fields)
        texts = [str(given.get(name.lower(), 0)) for name in fields]
        super().__init__(zip(fields, (constants.formula(text, *variables) for text in texts), strict=True), constants)
        _refuse_ambiguous_names(self.formulas, [*variables, *constants])

    def __call__(self, u: Fields, t: ArrayLike, *x: ArrayLike) -> Fields:
        fields = {name: u[i] for i, (name, _) in enumerate(self.formulas)}
        return self._rows(t, x, fields)


class SideFormulas(Formulas):
    """A function f(t, *x) with one row a formula."""

    def __init__(self, texts: Sequence[object], dim: int, constants: Constants) -> None:
        formulas = [(str(i), constants.formula(str(text), "t", *AXES[:dim])) for i, text in enumerate(texts)]
        super().__init__(formulas, constants)

    def __call__(self, t: ArrayLike, *x: ArrayLike) -> Fields:
        return self._rows(t, x)

    def fixed(self) -> list[float] | None:
        """The values, if the formulas name no variable and no constant."""
        return None if any(f.variables for _, f in self.formulas) else [float(f({})) for _, f in self.formulas]


class PlaceFormula(Formulas):
    """A function f(*x) from one formula."""

    def __init__(self, text: str, dim: int, constants: Constants) -> None:
        super().__init__([("formula", constants.formula(text, *AXES[:dim]))], constants)

    def __call__(self, *x: ArrayLike) -> Pointwise:
        return self._rows(0.0, x)[0]


class MappingFormulas(Formulas):
    """A mesh's mapping, from one formula for each axis in xi, eta and zeta."""

    def __init__(self, texts: Sequence[str], constants: Constants) -> None:
        if len(texts) not in (2, 3):
            raise ValueError('Give mapping one formula for each axis, as in mapping = ["xi", "eta + 0.1*sin(xi)"].')
        names = _BOX_AXES[: len(texts)]
        formulas = [(axis, constants.formula(text, *names)) for axis, text in zip(AXES, texts, strict=False)]
        super().__init__(formulas, constants)

    def __call__(self, *xi: ArrayLike) -> Fields:
        if len(xi) != len(self.formulas):
            raise ValueError(f"The mapping has {len(self.formulas)} formulas, but the mesh has {len(xi)} axes.")
        return self._rows(0.0, xi, dict(zip(_BOX_AXES, xi, strict=False)))


class ScalarLaw(Formulas, Equation):
    """A law for u with one formula for each axis for its flux, and the entropy u²/2."""

    def __init__(self, texts: Sequence[str], dim: int, constants: Constants) -> None:
        if len(texts) != dim:
            raise ValueError(f'Give one flux formula for each of {dim} axes, as in flux = ["u*(1 - u)"].')
        super().__init__(((a, constants.formula(text, "u")) for a, text in zip(AXES, texts, strict=False)), constants)

    def flux(self, u: Fields, axis: int) -> Fields:
        """The formula for `axis`."""
        return jnp.broadcast_to(self.formulas[axis][1](self.constants | {"u": u}, u.dtype), u.shape)

    def entropy(self, u: Fields) -> Pointwise:
        """u²/2."""
        return 0.5 * u[0] ** 2


def _refuse_ambiguous_names(formulas: Sequence[tuple[str, Formula]], known: Sequence[str]) -> None:
    """Formulas ignore letter case, so they cannot tell a field T from the time t."""
    for _, formula in formulas:
        for name in formula.names:
            if len(meanings := [own for own in known if own.lower() == name]) > 1:
                raise ValueError(
                    f"In the formula {formula}, {name} could be {' or '.join(meanings)}, as formulas ignore letter "
                    "case. Rename the field or the constant."
                )
