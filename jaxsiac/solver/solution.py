"""What `solve` returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.checks import is_traced
from ..spaces.base import AbstractSpace
from .status import Status


class History(eqx.Module):
    """One row a step, taken at the step's start. Entries that the scheme does not have are None.

    Under `jit`, `vmap` or `grad` there are `max_steps` rows, and those past `steps` are NaN.
    The meanings of the last seven are those of `Diagnostics`.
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

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run reached its last save time."""
        return self.status.code == 0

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
