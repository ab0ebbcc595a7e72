"""Shock capturing: the troubled-cell indicator and the reconstruction, with their constants."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...support.annotations import ScalarLike
from ...support.arguments import is_traced, parameter
from ...support.arrays import like, pick_min, ramp
from ...support.primitives import quotient
from ...support.printing import readable
from ...support.ranges import NOT_NEGATIVE, POSITIVE, Range
from ...support.trees import assign
from .limiters import thinc, weno_z

DEFAULT_STEEPNESS = 2.0
Amplitudes = Float[Array, "waves *cells"]


class Wave(NamedTuple):
    """The stencil in characteristic variables, which `ShockCapturing.reconstruct` is given.

    You need it only for a reconstruction of your own. Arrays broadcast to the shape (waves, *cells).

    Attributes:
        differences: the four differences between five neighbouring cells, from the low side to the high, split into
            the characteristic waves of the middle cell. They have no units, and 1 is a large wave.
        compression: positive for a shock, negative for a rarefaction, and 0 for a contact or a shear wave.
        drift: the wave's speed over the fastest in its cell, from 0 to 1. It is 1 where that is not known.
        unrest: the relative change of the pressure across the cell, from 0 to 1; or 0 for a law without one.
        steepness: the `steepness` of the space; or 0 where the law is not convex, so that steepening would be wrong.
            Around an obstacle it is 0 for shocks and rarefactions, and over an uneven bed for all waves.
    """

    differences: tuple[Amplitudes, Amplitudes, Amplitudes, Amplitudes]
    compression: Amplitudes
    drift: Amplitudes
    unrest: Float[Array, "1 *cells"]
    steepness: Float[Array, "..."]


class Smoothness(NamedTuple):
    """The smoothness measures of each primitive variable, which `ShockCapturing.is_troubled` is given.

    You need it only for a troubled-cell indicator of your own. Arrays have the shape (variables, ..., *elements).

    Attributes:
        misfit: how far the element's polynomial misses its neighbours' at their faces, plus its highest mode.
        spread: the range of the variable over the element and its neighbours.
        scale: a change of the variable that counts as large there.
    """

    misfit: Float[Array, "variables ..."]
    spread: Float[Array, "variables ..."]
    scale: Float[Array, "variables ..."]


def _constant(default: float, allowed: Range = NOT_NEGATIVE) -> Any:
    # As keywords, these leave a subclass free to add fields without defaults.
    return eqx.field(default=default, kw_only=True, metadata={"range": allowed})


class ShockCapturing(eqx.Module):
    """The troubled-cell indicator and the subcell reconstruction of `SubcellDG`, with their constants.

    The defaults suit most flows, so use this class only to tune or replace the shock capturing. The reconstruction
    blends WENO-Z (Borges et al., 2008) with the steep profile of THINC (Xiao, Honma and Kono, 2005). Every argument is
    a parameter, which `tune`, batches and sweeps reach by name. For a reconstruction or an indicator of your own,
    learned or not, override `reconstruct` or `is_troubled`.

    Args:
        troubled_misfit: an element is troubled if its polynomial is off by this share of the range nearby.
        troubled_floor: this share of a large change is added to that range, so that a flat region is smooth.
        weno_noise: WENO does not limit waves below this size.
        weno_bias: how strongly WENO-Z avoids a rough stencil. Borges's scheme has 1.
        steepening_noise: waves below this size are not steepened, which keeps derivatives bounded.
        contact_steepening: the gain of THINC at a contact, less 1, if the contact is as fast as sound.
            A slower one gets more, up to `max_contact_steepening`.
        max_contact_steepening: the gain of THINC, less 1, at a contact at rest.
        shock_steepening: the gain of THINC, less 1, at a shock that is as fast as any wave. A slower one gets less.
        fan_steepening: the gain of THINC, less 1, in a rarefaction. It offsets the smearing of a fan that is only a few
            cells wide.
        contact_onset: the roughness at which a contact's values start to blend from WENO's to THINC's. The roughness
            is 0 on a parabola, and 4 at a jump between two cells.
        shock_onset: the roughness at which a shock starts to blend towards THINC.
        fan_onset: the roughness at which a rarefaction starts to blend towards THINC.
        contact_blend: the share of THINC that a contact gains for each unit of roughness beyond its onset.
        shock_blend: the share of THINC that a shock gains for each unit of roughness beyond its onset.
        fan_blend: the share of THINC that a rarefaction gains for each unit of roughness beyond its onset.
        contact_unrest: contacts are not steepened where the pressure varies by this share across a cell.
        contact_reversal: contacts are not steepened where this share of the variation over five cells turns back, as at
            the crest of a wave.
        lone_shock_strength: from this jump in velocity over the sum of the sound speeds, a shock that lies within one
            cell is reconstructed as a jump between its two states.
        lone_shock_mismatch: a shock is not reconstructed as such a jump if it misses the Rankine–Hugoniot condition by
            this share.
        lone_shock_crowding: a shock is not reconstructed as such a jump if the density's next two differences reach
            this share of the jump.
        lone_shock_steepening: the gain of THINC in that reconstruction, less 1.
        lone_shock_share: the most of that reconstruction that a cell takes, up to 1.
        slow_shock_pace: a shock is slow below this ratio of its speed to half its jump in the characteristic speed.
        slow_shock_viscosity: the artificial viscosity of a slow shock that is not resolved within one cell.
        conduction: the artificial heat conduction in a strong compression, against wall heating.
        conduction_pace: the conduction acts below this ratio of the two speeds that `slow_shock_pace` compares.
        conduction_onset: the jump in velocity, over the sum of the sound speeds, at which the conduction starts.
        front_strength: from this jump on, the faces that cross a shock's front take HLL, against the carbuncle.
        front_viscosity: the artificial viscosity on the faces that cross a shock's front.
        calm_onset: around an obstacle, waves take a smooth limiter from this relative variation of the pressure on.
            Over an uneven bed they do so once the level varies by three times this share of the depth.

    Raises:
        ValueError: if an argument is out of range.
    """

    troubled_misfit: ScalarLike = _constant(0.005)
    troubled_floor: ScalarLike = _constant(0.01)
    weno_noise: ScalarLike = _constant(0.0003, POSITIVE)
    weno_bias: ScalarLike = _constant(4.3)
    steepening_noise: ScalarLike = _constant(0.03, POSITIVE)
    contact_steepening: ScalarLike = _constant(3.3, POSITIVE)
    max_contact_steepening: ScalarLike = _constant(68.0, POSITIVE)
    shock_steepening: ScalarLike = _constant(4.0)
    fan_steepening: ScalarLike = _constant(4.0)
    contact_onset: ScalarLike = _constant(0.28)
    shock_onset: ScalarLike = _constant(0.38)
    fan_onset: ScalarLike = _constant(0.026)
    contact_blend: ScalarLike = _constant(1.7)
    shock_blend: ScalarLike = _constant(1.1)
    fan_blend: ScalarLike = _constant(0.6)
    contact_unrest: ScalarLike = _constant(0.08, POSITIVE)
    contact_reversal: ScalarLike = _constant(0.13, POSITIVE)
    lone_shock_strength: ScalarLike = _constant(0.094)
    lone_shock_mismatch: ScalarLike = _constant(0.3, POSITIVE)
    lone_shock_crowding: ScalarLike = _constant(1.0, POSITIVE)
    lone_shock_steepening: ScalarLike = _constant(20.0)
    lone_shock_share: ScalarLike = _constant(0.87, Range(0.0, 1.0, closed=True))
    slow_shock_pace: ScalarLike = _constant(0.47, POSITIVE)
    slow_shock_viscosity: ScalarLike = _constant(0.21)
    conduction: ScalarLike = _constant(0.23)
    conduction_pace: ScalarLike = _constant(1.7, POSITIVE)
    conduction_onset: ScalarLike = _constant(0.12)
    front_strength: ScalarLike = _constant(0.14, POSITIVE)
    front_viscosity: ScalarLike = _constant(0.18)
    calm_onset: ScalarLike = _constant(0.05, POSITIVE)

    def __post_init__(self) -> None:
        for name, (low, high, closed) in self.parameter_ranges().items():
            value = parameter(name, getattr(self, name), **{"least" if closed else "above": low})
            if not is_traced(value) and value > high:
                raise ValueError(f"{name} must be at most {high:g}; got {value:g}.")
            assign(self, **{name: value})

    def __repr__(self) -> str:
        values = {field.name: (readable(getattr(self, field.name)), field) for field in dataclasses.fields(self)}
        changed = [
            f"{name}={text}"
            for name, (text, field) in values.items()
            if "range" not in field.metadata or text != f"{field.default:.6g}"
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def is_troubled(self, smoothness: Smoothness) -> Bool[Array, "variables ..."]:
        """Flag the troubled elements. Override it for a troubled-cell indicator of your own.

        It is a hard switch, so no derivative passes through it. An element that is near a loss of positivity, a body or
        a shore is troubled whatever this says.

        Args:
            smoothness: the measures of every element.

        Returns:
            Flags shaped like `smoothness.misfit`. One flag is enough to make its element take finite volumes.
        """
        return smoothness.misfit > self.troubled_misfit * (smoothness.spread + self.troubled_floor * smoothness.scale)

    def reconstruct(self, wave: Wave) -> tuple[Amplitudes, Amplitudes]:
        """Reconstruct a cell's face values by WENO-Z, blended towards a steep profile where the cell holds a jump.

        Override it for a reconstruction or a slope limiter of your own.

        Args:
            wave: the waves around the cells.

        Returns:
            The cell's mean less the value on its low face, and the value on its high face less the mean. On a
            straight line both are half a difference.
        """
        a, b, c, d = wave.differences

        def by_kind(contact: Any, shock: Any, fan: Any) -> Array:
            is_shock = wave.compression > 0
            return jnp.where(is_shock, like(shock, b), jnp.where(wave.compression < 0, like(fan, b), like(contact, b)))

        level = wave.steepness * (1 / DEFAULT_STEEPNESS)
        # A steep profile overshoots if it moves too far within a step.
        slowness = wave.drift + self.contact_steepening / self.max_contact_steepening
        gain = 1 + by_kind(
            quotient(jnp.ones_like(slowness), slowness) * (level * self.contact_steepening),
            wave.drift * (level * self.shock_steepening),
            pick_min(level, 1.0) * self.fan_steepening,
        )
        third_differences = jnp.abs(a - 2 * b + c) + jnp.abs(b - 2 * c + d)
        variation = jnp.abs(a) + jnp.abs(b) + jnp.abs(c) + jnp.abs(d)
        roughness = quotient(third_differences, variation + self.steepening_noise)
        onset = by_kind(self.contact_onset, self.shock_onset, self.fan_onset)
        share = ramp((roughness - onset) * by_kind(self.contact_blend, self.shock_blend, self.fan_blend))
        # A crest beside the cell tells a smooth wave from a smeared contact.
        reversal = quotient(variation - jnp.abs(a + b + c + d), variation + self.steepening_noise)
        is_contact = ramp(1 - reversal * (1 / self.contact_reversal))
        is_contact *= ramp(1 - (wave.unrest * (1 / self.contact_unrest)) ** 2)
        share *= by_kind(is_contact, 1.0, 1.0) * pick_min(wave.steepness, 1.0)
        smooth = weno_z(a, b, c, d, self.weno_noise, self.weno_bias)
        low, high = (plain + share * (steep - plain) for plain, steep in zip(smooth, thinc(b, c, gain), strict=True))
        return low, high

    def parameter_ranges(self) -> dict[str, Range]:
        """Those of the constants."""
        return {field.name: field.metadata["range"] for field in dataclasses.fields(self) if "range" in field.metadata}
