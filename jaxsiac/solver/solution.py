"""What `solve` returns."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..equations.base import Equation, is_viscous
from ..equations.beds import Bed
from ..equations.boundaries import AbstractBoundary, Periodic
from ..equations.quantities import has_own_quantities, is_plain_fluid, quantity, quantity_name, quantity_names
from ..equations.scalar import Burgers
from ..equations.series import start_date
from ..equations.shallow_water import ShallowWater, bed_of, land_terms
from ..scheme import Scheme, operator_of
from ..spaces.common.base import AbstractSpace
from ..spaces.common.operator import AbstractOperator
from ..support.annotations import Numeric, Options
from ..support.arguments import is_traced, suggest
from ..support.numbers import time_index
from ..support.printing import warn
from ..support.trees import copy_with
from .flood import MAPS, Flood
from .status import Status
from .summary import summary


class History(eqx.Module):
    """The record of every time step, which `solve(..., history=True)` returns as `solution.history`.

    Use it to follow conservation, entropy, the time step or the force on an obstacle. There is one row for each step,
    taken at the step's start. Entries that the scheme does not have are None.

    Under `jit`, `vmap` or `grad` there are `max_steps` rows, and those past `steps` are NaN.

    Attributes:
        t: the time.
        dt: the time step.
        gamma: the relaxation factor γ.
        mass: the integral of each conserved field, of shape (steps, fields).
        entropy: the integral of the mathematical entropy U.
        alpha: the correction's coefficient α, as in `Diagnostics`.
        theta: the blending weight θ, as in `Diagnostics`.
        correction_ratio: the relative size of the correction, as in `Diagnostics`.
        entropy_residual: the norm of the entropy residual, as in `Diagnostics`.
        viscosity: the artificial viscosity ν, as in `Diagnostics`.
        dissipation: the entropy that the viscosity removes, as in `Diagnostics`.
        rough: the troubled-cell flags, as in `Diagnostics`.
        force: the fluid's force on the obstacle.
        probes: always None; the probes' values are in `Solution.probes`.
    """

    t: Float[Array, " steps"]
    dt: Float[Array, " steps"]
    gamma: Float[Array, " steps"]
    mass: Float[Array, "steps fields"]
    entropy: Float[Array, " steps"]
    alpha: Float[Array, "steps *elements"] | None
    theta: Float[Array, " steps"] | None
    correction_ratio: Float[Array, " steps"]
    entropy_residual: Float[Array, " steps"]
    viscosity: Float[Array, "steps *elements"] | None
    dissipation: Float[Array, "steps *elements"] | None
    rough: Float[Array, "steps *elements"] | None = None
    # Only while the run lasts; then they move to `Solution.probes`. Over a bed the last row is the water level.
    probes: Float[Array, "steps rows probes"] | None = None
    force: Float[Array, "steps dim"] | None = None


class Probes(eqx.Module):
    """The time series of the conserved fields at fixed points (gauges), at the start and after every step.

    `solve(..., probes=points)` returns them as `solution.probes`. For a derived quantity, use `Solution.probe`.

    Under `jit`, `vmap` or `grad` there are `max_steps` + 1 rows, and those past the last step are NaN.

    Attributes:
        x: the points, of shape (probes, dimensions).
        t: the times.
        us: the values, of shape (times, fields, probes).
        water_level: over a bed, the free-surface elevation, of shape (times, probes); else None.
        names: the names of the probes, if they were given any.
    """

    x: Float[Array, "probes dim"]
    t: Float[Array, " times"]
    us: Float[Array, "times fields probes"]
    water_level: Float[Array, "times probes"] | None = None
    names: tuple[str, ...] | None = eqx.field(default=None, static=True)


class Solution(eqx.Module):
    """The result of `solve` or `steady`: the state at each save time, and how the run ended.

    Read a quantity with `field`, draw it with `plot.solution`, and store it with `save`. The arrays have one row for
    each save time, and the rows that a failed run did not reach are NaN.

    A batch has a leading axis on every array, and `solution[i]` is one member.

    Attributes:
        ts: the save times.
        us: the states, of shape (saves, fields, *elements, *nodes).
        mass: the integral of each conserved field over the fluid, of shape (saves, fields).
        entropy: the integral of the mathematical entropy U over the fluid, at each save time.
        steps: the number of steps taken.
        status: how the run ended.
        history: the record of every time step, if `solve` was given `history=True`.
        probes: the state at the probes, if `solve` was given any.
        space: the spatial discretisation to which the states belong.
        fields: the names of the conserved fields.
    """

    ts: Float[Array, "*batch saves"]
    us: Float[Array, "*batch_saves_state"]
    mass: Float[Array, "*batch saves fields"]
    entropy: Float[Array, "*batch saves"]
    steps: Int[Array, "*batch"]
    status: Status
    history: History | None
    space: AbstractSpace
    fields: tuple[str, ...] = eqx.field(static=True)
    equation: Equation | None = None
    """The equation, if it is a built-in fluid, a viscous `Burgers` or a law with `output_quantities`; else None."""
    sides: tuple[str, ...] | None = eqx.field(default=None, static=True)
    """The kind of each boundary, "periodic", "wall" or "open", in the order left, right, bottom, and so on."""
    probes: Probes | None = None
    bed: Float[Array, "*batch_shape"] | None = None
    """The bathymetry (bed elevation) as the scheme discretised it, shaped like one field."""
    fluid: Float[Array, "*batch_shape"] | None = None
    """Around an obstacle, the fraction of each subcell that counts as fluid, shaped like one field."""
    viscous: bool | None = eqx.field(default=None, static=True)
    """Whether the law had a viscous flux; None for a file that does not say."""
    flood: Flood | None = None
    """The greatest depths and speeds, the arrival times and the volumes, if `solve` was asked for them."""
    crs: str | None = eqx.field(default=None, static=True)
    """The coordinate reference system of the bed, if it has one."""
    residuals: Float[Array, "*batch iterations"] | None = None
    """From `steady`, the residual at each iteration relative to the first. Under `jit` or `vmap`, NaN pads it."""
    date: str | None = eqx.field(default=None, static=True)
    """The date at t = 0 in ISO 8601, if the case or a time series has one."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run reached its last save time."""
        return self.status.code == 0

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names that `field` accepts: the conserved fields, and derived ones such as pressure or water_level."""
        return quantity_names(self.fields, self._first_equation) + self._places

    def field(self, name: str | int) -> Float[Array, "*batch_saves_shape"]:
        """One quantity, such as "pressure", at every save time. On `SubcellDG` it is computed from the cell averages.

        Args:
            name: any of `quantities`, or a conserved field by number.

        Returns:
            An array shaped like `us` without its axis of fields. Within an obstacle it holds the initial data.

        Raises:
            ValueError: if there is no such quantity.
        """
        return self._along_fields(
            name, self.us, np.ndim(self.steps) + 1, lambda x: x[(slice(None),) * np.ndim(self.steps) + (None,)]
        )

    def probe(
        self, name: str | int = 0, at: str | int | None = None, *, ts: Numeric | None = None
    ) -> Float[Array, "*batch_times_probes"]:
        """The time series of one quantity at the probes (gauges), at the times `probes.t` or at times of your own.

        To differentiate a reading, give `ts`. Under `jit`, `vmap` or `grad` the number of steps is not known, so the
        series at `probes.t` is padded with NaN, and its last row, its maximum and its mean are of no use.

        Args:
            name: any of `quantities`, or a conserved field by number.
            at: one probe, by name or number; by default all.
            ts: times at which to interpolate the series linearly. One outside the run gives NaN.

        Returns:
            An array of shape (times, probes), or for one probe (times,).

        Raises:
            ValueError: if the run has no probes, or there is no such quantity or probe.
        """
        if (probes := self.probes) is None:
            raise ValueError("This run has no probes. Give their points, as in solve(..., probes=[[0.5]]).")
        if isinstance(at, str) and at not in (probes.names or ()):
            remedy = suggest(at, probes.names) if probes.names else 'Name them, as in probes={"gauge": [0.5]}.'
            raise ValueError(f"There is no probe {at!r}. {remedy}")
        chosen = slice(None) if at is None else probes.names.index(at) if isinstance(at, str) else at  # type: ignore[union-attr]
        if ts is not None:
            probes = _without_padding(probes, self.steps)
            return _interpolated(jnp.asarray(ts, probes.t.dtype), probes.t, self._at_probes(name, probes))[..., chosen]
        if is_traced(probes.us):
            warn(
                "Under jit, vmap or grad, a probe's series is padded with NaN beyond the last step, so its last row, "
                "maximum or mean has a wrong gradient. Read it at times of your own, as in probe(name, ts=[0.1, 0.2])."
            )
        return self._at_probes(name, probes)[..., chosen]

    def _at_probes(self, name: str | int, probes: Probes) -> Float[Array, "*batch times probes"]:
        if probes.water_level is not None and self.named([name]) == ("water_level",):
            return probes.water_level
        if probes.water_level is not None and self.named([name]) == ("bed",):
            return probes.water_level - probes.us[..., 0, :]

        def at_probes(values: Array, x: Array) -> Array:
            return self.space.evaluate(values[None], *x.T)

        mapped = functools.reduce(lambda f, _: jax.vmap(f), np.shape(self.steps), at_probes)
        return self._along_fields(name, probes.us, np.ndim(self.steps) + 1, lambda x: mapped(x, probes.x))

    def map(self, name: str | int, t: float | None = None) -> np.ndarray:
        """A map of one run's `flood`, or a quantity at a save time, shaped like one field. Solids are NaN."""
        self._require_one()
        if name in MAPS:
            values = np.asarray(getattr(self.recorded_flood(), str(name)))
        else:
            values = np.asarray(self.field(name)[self.row(t)])
        values = np.where(np.isfinite(values), values, np.nan)
        return values if self.fluid is None else np.where(np.asarray(self.fluid) > 0.5, values, np.nan)

    def recorded_flood(self) -> Flood:
        """The `flood` of one run, or an error that says how to record it."""
        self._require_one()
        if self.flood is None:
            raise ValueError("This run has recorded no flood. Solve with flood=True; in a case, add a section [flood].")
        return self.flood

    def annotated(self, u: Any, x: Sequence[Any] | None = None) -> Any:
        """A state of one run, or conserved values at the points `x`, with further rows that `derive` needs.

        Those are the water level over a bed, and the fluid's share around an obstacle.
        """
        self._require_one()
        if not self._places:
            return u
        rows = {name: np.asarray(getattr(self, name))[None] for name in self._places}
        rows = rows if x is None else {name: np.asarray(self.space.evaluate(a, *x)) for name, a in rows.items()}
        return np.concatenate([u, *(u[:1] + a if name == "bed" else a for name, a in rows.items())])

    def derive(self, name: str | int, u: Any) -> Any:
        """Any of `quantities` for one run, from values with the fields first, as `space.evaluate` gives.

        If they come from an `annotated` state, the solid is NaN.
        """
        self._require_one()
        name = self.named([name])[0]
        count = len(self.fields)
        rows = dict(zip(self._places, u[count:], strict=False))
        if not rows and (name in self._places or (name == "water_level" and self.bed is not None)):
            raise ValueError(f"{name} depends on the place. Sample solution.annotated(u), or use solution.field.")
        if name == "fluid":
            return np.clip(rows[name], 0, 1)
        if "bed" in rows and name in ("bed", "water_level"):
            values = rows["bed"] - u[0] if name == "bed" else rows["bed"]
        else:
            values = self._along_fields(name, u[:count], 0, lambda x: x)
        return np.where(rows["fluid"] > 0.5, values, np.nan) if "fluid" in rows else values

    def with_equation(self, equation: Equation) -> "Solution":
        """A copy of the solution that knows its equation.

        Use it after loading a file that holds no equation, to get derived quantities such as the pressure.

        Args:
            equation: the law that was solved: a built-in fluid, or one with `output_quantities`.

        Returns:
            The copy.

        Raises:
            ValueError: if the equation has other fields.
        """
        is_known = is_plain_fluid(equation) or has_own_quantities(equation, len(self.fields))
        if not is_known or tuple(equation.fields(self.space.mesh.dim)) != self.fields:
            raise ValueError(
                f"The solution holds {', '.join(self.fields)}. Give the Euler or ShallowWater that has them, "
                "or a law of your own with output_quantities."
            )
        batch = np.shape(self.steps)
        spread = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x, self.us.dtype), batch + np.shape(x)), equation)
        return dataclasses.replace(self, equation=spread)

    def named(self, fields: Sequence[str | int] | None) -> tuple[str, ...]:
        """The proper spellings of these quantities, or all of them."""
        listed = self.quantities if fields is None else [fields] if isinstance(fields, str) else fields
        return tuple(
            name if name in self._places else quantity_name(self.fields, self._first_equation, name) for name in listed
        )

    def members(self) -> list["Solution"]:
        """The runs of a batch in order, or this run alone."""
        return [self[index] for index in np.ndindex(np.shape(self.steps))] if np.ndim(self.steps) else [self]

    def reached(self) -> list[tuple[float, np.ndarray]]:
        """(t, state) at the save times that one run reached."""
        self._require_one()
        count = int(np.isfinite(np.asarray(self.entropy)).sum())
        return list(zip(np.asarray(self.ts).tolist()[:count], np.asarray(self.us), strict=False))

    def row(self, t: float | None = None) -> int:
        """The index of a save time that one run reached, by default the last."""
        self._require_one()
        count = int(np.isfinite(np.asarray(self.entropy)).sum())
        if not 0 <= (row := count - 1 if t is None else time_index(self.ts, float(t))) < count:
            raise ValueError(f"The run did not reach that save time. Use a finished run. {self.status}")
        return row

    def _require_one(self) -> None:
        if np.ndim(self.steps):
            raise ValueError("This is a batch. Take one run of it, solution[i].")

    @property
    def _first_equation(self) -> Equation | None:
        """The equation of the first run of a batch."""
        first = (0,) * np.ndim(self.steps)
        return jax.tree.map(lambda x: x[first], self.equation) if first else self.equation

    @property
    def _places(self) -> tuple[str, ...]:
        """The quantities that depend on the place alone."""
        return tuple(name for name in ("bed", "fluid") if getattr(self, name) is not None)

    def _along_fields(self, name: str | int, us: Any, axis: int, placed: Callable[[Any], Any]) -> Any:
        """`placed` gives a quantity of the place at the points of `us`."""
        xp: ModuleType = np if isinstance(us, np.ndarray) and not is_traced(self.equation) else jnp

        def aligned(x: Any) -> Any:
            return xp.asarray(x, us.dtype).reshape(np.shape(x) + (1,) * (us.ndim - 1 - np.ndim(x)))

        (name,) = self.named([name])
        u = xp.moveaxis(us, axis, 0)
        if name in self._places:
            return xp.zeros_like(u[0]) + placed(getattr(self, name))
        if name == "water_level" and self.bed is not None:
            return u[0] + placed(self.bed)
        if name in self.fields:
            return u[self.fields.index(name)]
        if self.equation is None or is_plain_fluid(self.equation):
            return quantity(self.fields, jax.tree.map(aligned, self.equation), name, u)

        def of_one_run(equation: Equation, u: Any) -> Any:
            return quantity(self.fields, equation, name, u)

        mapped = functools.reduce(lambda f, _: jax.vmap(f, (0, 1)), np.shape(self.steps), of_one_run)
        return xp.asarray(mapped(self.equation, u))

    def __getitem__(self, index: Any) -> "Solution":
        if np.ndim(self.steps) == 0:
            raise TypeError("Only a batch of solutions can be indexed. For one save time, use solution.us[i].")
        return jax.tree.map(lambda x: x[index], self)

    def __repr__(self) -> str:
        return summary(self)


def _without_padding(probes: Probes, steps: Int[Array, "*batch"]) -> Probes:
    """The last step's row in place of each NaN after it, which would spoil the gradient of a derived quantity."""
    axis = np.ndim(steps)
    last = jnp.asarray(steps)[..., None]
    rows = jnp.minimum(jnp.arange(probes.t.shape[-1], dtype=last.dtype).reshape(*[1] * axis, -1), last)

    def filled(series: Any) -> Any:
        index = rows.reshape(rows.shape + (1,) * (series.ndim - rows.ndim))
        return jnp.take_along_axis(jnp.asarray(series), index, axis)

    t, us, water_level = jax.tree.map(filled, (probes.t, probes.us, probes.water_level))
    return dataclasses.replace(probes, t=t, us=us, water_level=water_level)


def _interpolated(ts: Array, t: Float[Array, "*batch times"], values: Float[Array, "*batch times probes"]) -> Array:
    """The values of each run and probe at the times `ts`."""
    if t.ndim > 1:
        return jax.vmap(functools.partial(_interpolated, ts))(t, values)
    is_within = (t[0] <= ts) & (ts <= t[-1])
    found = jax.vmap(functools.partial(jnp.interp, ts, t), -1, -1)(values)
    # As a factor, the NaN reaches the gradient too.
    return found * jnp.where(is_within, 1.0, jnp.nan)[..., None]


def described_by(scheme: Scheme, operator: AbstractOperator | None = None) -> Options:
    """What a solution keeps of its scheme."""
    equation = scheme.equation
    if type(equation) is ShallowWater:
        # What varies in space or time is the scheme's to keep.
        varying = [name for name, term in land_terms(equation).items() if callable(term)]
        equation = copy_with(equation, bed=None, **dict.fromkeys(varying))
    is_kept = is_plain_fluid(equation) or (type(equation) is Burgers and is_viscous(equation))
    is_kept |= has_own_quantities(equation, len(scheme.fields))
    operator = operator or operator_of(scheme)
    places = {"bed": operator.bed, "fluid": operator.fluid}
    return {name: operator.outward(x)[0] for name, x in places.items() if x is not None} | {
        "space": scheme.space.kept(),
        "fields": scheme.fields,
        "equation": equation if is_kept else None,
        "crs": bed.crs if isinstance(bed := bed_of(scheme.equation), Bed) else None,
        "viscous": is_viscous(equation),
        "date": start_date(scheme),
        "sides": tuple(_kind_of(side) for pair in scheme.boundary for side in pair),
    }


def _kind_of(side: AbstractBoundary) -> str:
    if isinstance(side, Periodic):
        return "periodic"
    return "wall" if all(part.is_wall for part in side.conditions()) else "open"


def blank_solution(scheme: Scheme, ts: Numeric, u: Any) -> Solution:
    """A finished run that stays at the state `u`, whose totals are left at 0."""
    ts = np.asarray(ts, float)
    zero = np.zeros((), np.int32)
    arrays: Any = {
        "us": np.broadcast_to(u, (len(ts), *u.shape)),
        "mass": np.zeros((len(ts), len(u))),
        "entropy": 0 * ts,
    }
    return Solution(ts=ts, **arrays, steps=zero, status=Status(zero, ts[-1]), history=None, **described_by(scheme))  # type: ignore[arg-type]
