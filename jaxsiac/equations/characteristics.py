"""A law's waves along a normal, as finite volumes need them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..support.annotations import Fields, Pointwise


class Characteristics(NamedTuple):
    """The characteristic decomposition of a law, in its primitive variables.

    Return one from `Equation.normal_characteristics` in a system of your own. Only the first three attributes are
    required.

    Attributes:
        velocity: the flow's velocity along the normal, with which contacts move.
        signal_speed: the speed of the fastest wave relative to the flow, such as the speed of sound.
        scales: a change of each primitive variable that counts as large, such as (ρ, c, ρc²). All are positive.
        split: the map from changes of the primitive variables, each divided by its scale, to the amplitudes of the
            waves. By default each variable counts as a wave.
        join: the inverse of `split`.
        compression: for each wave, 1 if a rise of its amplitude along the normal is a shock, −1 if a fall is, and
            0 if it is a contact. By default all waves count as rarefactions.
        stiffness: a positive quantity that jumps at shocks alone, such as ρc². With it, strong shocks that
            move slowly or lie along the mesh get the dissipation that they lack.
    """

    velocity: Pointwise
    signal_speed: Pointwise
    scales: Fields
    split: Callable[[Fields], Fields] | None = None
    join: Callable[[Fields], Fields] | None = None
    compression: Sequence[int] | None = None
    stiffness: Pointwise | None = None
