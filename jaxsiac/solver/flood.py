"""What a flood study delivers: the greatest depth and speed, the arrival time, and a balance of volumes."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..equations.boundaries import Periodic, named_sides
from ..equations.shallow_water import land_terms
from ..equations.sources import source_of
from ..spaces.common.operator import Parts
from ..support.annotations import Inner, Scalar, State
from ..support.arrays import divide, dot, root
from ..support.primitives import larger, quotient

DEFAULT_WET_DEPTH = 0.01
MAPS = ("max_depth", "max_speed", "arrival_time")


class Flood(eqx.Module):
    """The flood maps and the volume balance of a `ShallowWater` run, which are updated at every time step.

    `solve(..., flood=True)` returns them as `solution.flood`. Use them for peaks that fall between save times.

    The maps are shaped like one field of a state; `space.means(map[None])[0]` lays one out by cells.

    Attributes:
        max_depth: the greatest depth.
        max_speed: the greatest speed while the water was deeper than `wet_depth`.
        arrival_time: when the water first stood `wet_depth` above its initial depth; NaN if it never did.
        volumes: at each save time, the volume that has entered since the start: through each boundary that is not
            periodic, by its name, and as "rain", "infiltration" and "source". Outflow is negative.
        stored: at each save time, the gain in the volume of water since the start.
        wet_depth: the threshold depth that was given to `solve`.
    """

    max_depth: Float[Array, "*batch_shape"]
    max_speed: Float[Array, "*batch_shape"]
    arrival_time: Float[Array, "*batch_shape"]
    volumes: dict[str, Float[Array, "*batch saves"]]
    stored: Float[Array, "*batch saves"]
    wet_depth: Float[Array, "*batch"]

    @property
    def imbalance(self) -> Float[Array, "*batch saves"]:
        """The error in the volume balance: the stored volume minus all inflow. It is of the size of rounding error."""
        return self.stored - sum(self.volumes.values())

    def __str__(self) -> str:
        if np.ndim(self.wet_depth):
            return f"Floods of a batch of shape {np.shape(self.wet_depth)}"
        return peaks_and_volumes(self)


def peaks_and_volumes(
    flood: Flood, length: str = "", speed: str = "", volume: str = "", walls: Sequence[str] = ()
) -> str:
    """Two lines on one run, with these units, and without the `walls`."""
    rows = {name: x for name, x in flood.volumes.items() if name not in walls}
    rows |= {"stored": flood.stored, "imbalance": flood.imbalance}
    peaks = [("depth", flood.max_depth, length), ("speed", flood.max_speed, speed)]
    first = ", ".join(f"greatest {name} {float(x.max()):.4g} {unit}".rstrip() for name, x, unit in peaks)
    volumes = ", ".join(f"{name} {float(x[-1]):.6g}" for name, x in rows.items())
    return f"{first}\nvolumes{f' in {volume}' * bool(volume)}: {volumes}"


class Tally(NamedTuple):
    """A flood so far. The maps have one channel, and the time of what has not arrived is infinite."""

    max_depth: Inner
    max_speed: Inner
    arrival_time: Inner
    # In the order of `volume_names`.
    volumes: Float[Array, " names"]

    def rearranged(self, layout: Any) -> "Tally":
        """With its maps in another layout."""
        return self._replace(**{name: layout(getattr(self, name)) for name in MAPS})


def volume_names(parts: Parts) -> list[str]:
    """The ways in which water can enter or leave."""
    sides = [name for name, side in named_sides(parts.boundary).items() if not isinstance(side, Periodic)]
    terms = [name for name in land_terms(parts.equation) if name != "friction"]
    return sides + terms + ["source"] * (source_of(parts) is not None)


def empty_tally(parts: Parts, u0: State, xp: ModuleType) -> Tally:
    """That of a run which has not started."""
    zero = xp.zeros((1, *u0.shape[1:]), u0.dtype)
    return Tally(zero, zero, zero + np.inf, xp.zeros(len(volume_names(parts)), u0.dtype))


def with_state(tally: Tally, u: Inner, wet_depth: Scalar) -> Tally:
    """The tally, with the depth and the speed of one more state."""
    depth = u[:1]
    is_wet = depth > wet_depth
    speed = jnp.where(is_wet, quotient(root(dot(u[1:], u[1:])), jnp.where(is_wet, depth, 1.0)), 0.0)
    return tally._replace(max_depth=larger(depth, tally.max_depth), max_speed=larger(speed, tally.max_speed))


def with_arrivals(tally: Tally, before: Inner, after: Inner, flooded: Inner, t: Scalar, dt: Scalar) -> Tally:
    """The tally, with the times at which depths first passed `flooded` in a step from t."""
    arrives = (after >= flooded) & (tally.arrival_time == np.inf)
    share = divide(flooded - before, jnp.where(arrives, after - before, 1.0))
    return tally._replace(arrival_time=jnp.where(arrives, t + share * dt, tally.arrival_time))
