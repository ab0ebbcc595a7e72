"""A law whose methods take the `Direction` of a curved face in the place of an axis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..support.annotations import Fields, Pointwise
from ..support.arguments import is_traced
from ..support.arrays import total
from ..support.functions import jacobian_of
from ..support.primitives import larger
from ..support.subclassing import inherits
from ..support.trees import copy_with
from .base import (
    SPEED_SAMPLES,
    Equation,
    has_characteristics,
    is_fastest_at_the_ends,
    jacobian_speed,
    sampled_speed,
)
from .fluid import AbstractFluid
from .normals import Direction, Normal, component, nonzero_components, plus_along


def with_directions(law: Equation) -> Any:
    """A copy for use within one stage. Its class is the law's, so all that is known of the law holds for it too."""

    def flux(u: Fields, direction: Direction) -> Fields:
        return law.normal_flux(u, _normal_at(u, direction))

    def speed(u: Fields, direction: Direction) -> Pointwise:
        normal = _normal_at(u, direction)
        if has_characteristics(law):
            waves = law.normal_characteristics(law.to_primitive(u), normal)  # type: ignore[attr-defined]
            return jnp.abs(waves.velocity) + waves.signal_speed
        if len(u) == 1 or inherits(law, Equation, "speed"):
            return jacobian_speed(turned, u, direction)  # type: ignore[arg-type]
        # For a law with an entropy this bounds the speed along any normal.
        return total(jnp.abs(n) * law.speed(u, axis).reshape(u.shape[1:]) for axis, n in nonzero_components(normal))

    def face_speed(left: Fields, right: Fields, direction: Any) -> Pointwise:
        if is_fastest_at_the_ends(law):
            return larger(speed(left, direction), speed(right, direction))
        return sampled_speed(turned, left, right, direction, SPEED_SAMPLES)

    def reflect(u: Fields, direction: Direction) -> Fields:
        normal = _normal_at(u, direction)
        rows = list(u)
        for places in vectors_of(law, len(u), len(nonzero_components(normal))):
            vector = [rows[i] for i in places]
            for i, row in zip(places, plus_along(vector, -2 * component(vector, normal), normal), strict=True):
                rows[i] = row
        return jnp.stack(rows)

    def eigenvectors(u: Fields, _: Direction) -> tuple[Fields, Fields]:
        """Those along the axes say nothing of other directions, so the fields are taken one by one."""
        identity = jacobian_of(lambda v: v, u)
        return identity, identity

    methods: dict[str, Any] = {f.__name__: f for f in (flux, speed, face_speed, reflect, eigenvectors)}
    for name in ("entropy_flux", "entropy_potential", "entropy_conservative_flux"):
        methods[name] = functools.partial(_summed, getattr(law, name))
    turned = copy_with(law, **{name: _either(getattr(law, name), method) for name, method in methods.items()})
    return turned


def vectors_of(law: Equation, fields: int, dim: int) -> list[tuple[int, ...]]:
    """The fields that make up each vector whose normal component a wall reverses, as the law's `reflect` tells."""
    if inherits(law, AbstractFluid, "reflect"):
        return [tuple(range(1, 1 + dim))]
    with jax.ensure_compile_time_eval():
        probe = jnp.arange(1.0, fields + 1)[:, None]
        signs = [law.reflect(probe, axis) / probe for axis in range(dim)]
    flipped = [] if is_traced(signs) else [np.flatnonzero(np.asarray(sign) < 0).tolist() for sign in signs]
    rows = [row for axis in flipped for row in axis]
    if len(set(map(len, flipped))) != 1 or len(set(rows)) < len(rows) or not np.allclose(np.abs(signs), 1):
        raise ValueError(
            f"A curved Wall() reverses the normal component of vectors, and {type(law).__name__}.reflect does "
            "something else. Write a boundary condition of your own, with side.normal."
        )
    return list(zip(*flipped, strict=True))


def _either(along_axis: Callable[..., Any], along_direction: Callable[..., Any]) -> Callable[..., Any]:
    def method(*arguments: Any, **named: Any) -> Any:
        given = [*arguments, *named.values()]
        return along_direction(*given) if isinstance(given[-1], Direction) else along_axis(*arguments, **named)

    return method


def _summed(method: Callable[..., Any], *arguments: Any) -> Any:
    """Σ n_k method(..., k), for what is linear in the normal."""
    *states, direction = arguments
    terms = [(n, method(*states, axis)) for axis, n in nonzero_components(_normal_at(states[0], direction))]
    return total(jnp.broadcast_to(n, term.shape) * term for n, term in terms)


def _normal_at(u: Fields, direction: Direction) -> Normal:
    x, y, z = (n if isinstance(n, float) else jnp.broadcast_to(n, u.shape[1:]) for n in direction.normal)
    return x, y, z
