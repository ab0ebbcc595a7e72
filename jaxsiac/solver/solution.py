"""What `solve` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.checks import is_traced
from ..equations.base import Equation
from ..equations.boundaries import Periodic, Wall
from ..equations.quantities import is_plain_fluid, quantity, quantity_name, quantity_names
from ..scheme import Scheme
from ..spaces.base import AbstractSpace
from .status import Status


class History(eqx.Module):
    """One row a step, taken at the step's start. Entries that the scheme does not have are None.

    Under `jit`, `vmap` or `grad` there are `max_steps` rows, and those past `steps` are NaN.
    The entries from `alpha` to `rough` are those of `Diagnostics`.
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
    # Only while the run lasts; then they move to `Solution.probes`.
    probes: Float[Array, "steps fields probes"] | None = None


class Probes(eqx.Module):
    """The conserved fields at the points `x`, at the start and after every step.

    Under `jit`, `vmap` or `grad` there are `max_steps` + 1 rows, and those past the last step are NaN.
    """

    x: Float[Array, "probes dim"]
    t: Float[Array, " times"]
    us: Float[Array, "times fields probes"]


class Solution(eqx.Module):
    """A run, with one row a save time. Rows that a failed run did not reach are NaN.

    A batch has a leading axis on every array, and `solution[i]` is one member.
    """

    ts: Float[Array, "*batch saves"]
    us: Float[Array, "*batch_saves_state"]
    mass: Float[Array, "*batch saves fields"]
    entropy: Float[Array, "*batch saves"]
    steps: Int[Array, "*batch"]
    status: Status
    history: History | None
    space: AbstractSpace = eqx.field(static=True)
    fields: tuple[str, ...] = eqx.field(static=True)
    equation: Equation | None = None
    """`Euler` or `ShallowWater`, from whose parameters some `quantities` follow; None for other laws."""
    sides: tuple[str, ...] | None = eqx.field(default=None, static=True)
    """The kind, "periodic", "wall" or "open", of the left side, the right, and so on."""
    probes: Probes | None = None

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run reached its last save time."""
        return self.status.code == 0

    @property
    def quantities(self) -> tuple[str, ...]:
        """The fields, and for a fluid what follows from them: velocity, speed, pressure, mach, water_level, froude."""
        return quantity_names(self.fields, self.equation)

    def field(self, name: str | int) -> Float[Array, "*batch_saves_shape"]:
        """Any of `quantities` at every save time, shaped like `us` without its axis of fields."""
        return self._along_fields(name, self.us, np.ndim(self.steps) + 1)

    def probe(self, name: str | int = 0) -> Float[Array, "*batch times probes"]:
        """Any of `quantities` at the probes, at the times `probes.t`."""
        if self.probes is None:
            raise ValueError("This run has no probes. Give their points, as in solve(..., probes=[[0.5]]).")
        return self._along_fields(name, self.probes.us, np.ndim(self.steps) + 1)

    def derive(self, name: str | int, u: Any) -> Any:
        """Any of `quantities` for one run, from conserved values with the fields first, as `space.evaluate` gives."""
        self._require_one()
        return self._along_fields(name, u, 0)

    def with_equation(self, equation: Equation) -> "Solution":
        """A copy that knows this equation, for a file that holds none."""
        if not is_plain_fluid(equation) or equation.fields(self.space.mesh.dim) != self.fields:
            raise ValueError(
                f"The solution holds {', '.join(self.fields)}. Give the Euler or ShallowWater that has them."
            )
        spread = jax.tree.map(lambda x: np.broadcast_to(np.asarray(x, self.us.dtype), np.shape(self.steps)), equation)
        return dataclasses.replace(self, equation=spread)

    def named(self, fields: Sequence[str | int] | None) -> tuple[str, ...]:
        """The proper spellings of these quantities, or all of them."""
        listed = self.quantities if fields is None else [fields] if isinstance(fields, str) else fields
        return tuple(quantity_name(self.fields, self.equation, name) for name in listed)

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

    def _along_fields(self, name: str | int, us: Any, axis: int) -> Any:
        xp: Any = np if isinstance(us, np.ndarray) and not is_traced(self.equation) else jnp

        def aligned(x: Any) -> Any:
            return xp.asarray(x, us.dtype).reshape(np.shape(x) + (1,) * (us.ndim - 1 - np.ndim(x)))

        return quantity(self.fields, jax.tree.map(aligned, self.equation), name, xp.moveaxis(us, axis, 0))

    def __getitem__(self, index: Any) -> "Solution":
        if np.ndim(self.steps) == 0:
            raise TypeError("Only a batch of solutions can be indexed. For one save time, use solution.us[i].")
        return jax.tree.map(lambda x: x[index], self)

    def __repr__(self) -> str:
        lines = [
            f"Solution of {', '.join(self.fields)} on {self.space}",
            f"  us: {self.us.dtype}{list(self.us.shape)}",
        ]
        if not is_traced(self) and np.ndim(self.steps) == 0:
            ts, entropy = np.asarray(self.ts), np.asarray(self.entropy)
            lines.append(f"  {len(ts)} save time(s) from {ts[0]:.6g} to {ts[-1]:.6g}, {int(self.steps)} steps")
            lines.append(f"  entropy: {entropy[0]:.8g} → {entropy[-1]:.8g}")
        return "\n".join([*lines, *(f"  {line}" for line in str(self.status).splitlines())])


def described_by(scheme: Scheme) -> dict[str, Any]:
    """What a solution keeps of its scheme."""
    kinds = {Periodic: "periodic", Wall: "wall"}
    return {
        "space": scheme.space.bare(),
        "fields": scheme.fields,
        "equation": scheme.equation if is_plain_fluid(scheme.equation) else None,
        "sides": tuple(kinds.get(type(side), "open") for pair in scheme.boundary for side in pair),
    }


def blank_solution(scheme: Scheme, ts: Any, u: Any) -> Solution:
    """A finished run that stays at the state `u`, whose totals are left at 0."""
    ts, zero = np.asarray(ts, float), np.zeros((), np.int32)
    arrays: Any = {
        "us": np.broadcast_to(u, (len(ts), *u.shape)),
        "mass": np.zeros((len(ts), len(u))),
        "entropy": 0 * ts,
    }
    return Solution(ts=ts, **arrays, steps=zero, status=Status(zero, ts[-1]), history=None, **described_by(scheme))  # type: ignore[arg-type]


def time_index(ts: Any, t: float) -> int:
    """The row of time t. Times typed to five digits match."""
    ts = np.asarray(ts, float)
    index = int(np.argmin(np.abs(ts - t)))
    if not abs(ts[index] - t) <= 5e-5 * abs(t):
        raise ValueError(f"There is no saved time {t:g}. Choose from: {np.array2string(ts, threshold=12)}.")
    return index
