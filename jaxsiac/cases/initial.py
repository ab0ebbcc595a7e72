"""The initial state from a case's formulas."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..io.toml.functions import FieldFormulas
from ..scheme import Scheme, still_water
from ..support.annotations import State
from ..support.arrays import divide


class InitialState(eqx.Module):
    """The state from a case's formulas, which follows their constants, the bed and the law as they are fitted."""

    formulas: FieldFormulas
    t0: float = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    def __call__(self, scheme: Scheme) -> State:
        formulas = self.formulas

        def conserved(*x: Any) -> Any:
            values = jnp.asarray(formulas(self.t0, *x))
            if formulas.has_level:
                bed = getattr(scheme.equation, "bed", None)
                depth = jnp.maximum(values[0] - (0 if bed is None else jnp.asarray(bed(*x), values.dtype)), 0)
                values = jnp.concatenate([depth[None], jnp.where(depth[None] > 0, values[1:], 0)])
            return scheme.equation.from_primitive(values) if formulas.primitive else values  # type: ignore[attr-defined]

        return at_level(scheme, formulas, self.t0, scheme.space.interpolate(conserved, self.dtype))


def at_level(scheme: Scheme, formulas: FieldFormulas, t: float, u: State) -> State:
    """The state with the depth of any water level that the formulas give.

    At a shore, the mean of the depth is not the depth over the mean of the bed.
    """
    if not formulas.has_level:
        return u
    depth = still_water(scheme, lambda *x: formulas(t, *x)[0], u.dtype)[:1]
    return jnp.concatenate([depth, u[1:] * jnp.minimum(divide(depth, u[:1]), 1.0)])
