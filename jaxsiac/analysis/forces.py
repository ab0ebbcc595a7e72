"""The force on an obstacle."""

from jaxtyping import Array, Float

from ..scheme import Scheme, force_of
from ..support.annotations import State
from ..support.arguments import instance


def force(scheme: Scheme, u: State) -> Float[Array, " dim"]:
    """The fluid's force on the obstacle: F = ∮ (τn − p n) over its surface within the mesh, with n into the fluid.

    The pressure is absolute, so a body that touches a side also feels that of a fluid at rest. In 2D
    the force is per unit of length. `solve(..., history=True)` records it at every step, as
    `history.force`. Derivatives by the state and by the obstacle's parameters pass through.

    Args:
        scheme: one with an obstacle.
        u: a state, such as `solution.us[-1]`.

    Returns:
        One component an axis, of shape (dimensions,).

    Raises:
        ValueError: if the scheme has no obstacle, or `u` is not one of its states.
    """
    instance("scheme", scheme, Scheme, "Scheme(equation, space, obstacle=Ball([0, 0], 1))")
    if scheme.obstacle is None:
        raise ValueError("This scheme has no obstacle to feel a force. Give one, as Scheme(..., obstacle=...).")
    return force_of(scheme, u)
