"""Shortening a step so that it resolves what sources and sides will do during it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..equations.base import is_viscous
from ..equations.boundaries import AbstractBoundary, Side
from ..equations.series import TimeSeries
from ..equations.shallow_water import land_terms
from ..equations.sources import source_at, source_of
from ..equations.varying import arguments_of, value_at
from ..equations.water_boundaries import AbstractWaterBoundary, with_stand_ins
from ..spaces.common.operator import Parts
from ..support.annotations import Fields, Function, Scalar
from ..support.arrays import cut, epsilon
from ..support.functions import frozen, reads_first
from ..support.primitives import NOISE
from ..support.sharding import varying_like
from ..support.subclassing import is_users_part

# Forcings are looked at this often over a run at least, so a pulse shorter than that share can be missed.
LOOKS = 4096
_MOST_HALVINGS = 10
# A step must follow a forcing to this share of its variation.
_TOLERANCE = 0.005

# The value of a source or the state beyond a side, with the fields first, at a time.
Forcing = Callable[[Scalar], Fields]


def forcings_of(parts: Parts, u: Fields, x: Sequence[Array], span: Scalar, tables: bool = True) -> list[Forcing]:
    """The source and the sides that are not fixed by the state, at the state `u` on the points `x`.

    The source and the rain are multiplied by `span`, which gives them the units of the state. Without `tables`,
    those that only a `TimeSeries` makes vary are left out, as the steps land on its times.
    """
    source = source_of(parts)
    mesh = parts.space.mesh
    forcings = []
    if source is not None:
        forcings.append(lambda t: span * source_at(source, t, u, x))

    def beyond(condition: AbstractBoundary, axis: int, end: int, t: Scalar) -> Fields:
        def edge(values: Array) -> Array:
            for a in range(values.ndim - x[0].ndim + axis, values.ndim, mesh.dim):
                values = cut(values, -end, None if end else 1, a)
            return values

        inside = edge(u)
        at = list(map(edge, x))
        if mesh.mapping is None:
            at[axis] = jnp.full_like(at[axis], mesh.bounds[axis][end])
        side = Side(axis, 2 * end - 1, t, at, inside)
        if isinstance(condition, AbstractWaterBoundary):
            return condition.given(side)
        state = condition.surface if is_viscous(parts.equation) else condition.outside
        return state(parts.equation, inside, side)

    def of_land(name: str, term: Function, t: Scalar) -> Fields:
        return span * jnp.broadcast_to(value_at(name, term, t, x, u[:1]), u[:1].shape)

    def is_wanted(part: Any) -> bool:
        return tables or not _is_tabulated(part)

    for axis, pair in enumerate(parts.boundary):
        for end, (whole, plain) in enumerate(zip(pair, with_stand_ins(parts.boundary)[axis], strict=True)):
            conditions = [plain, *(c for c in whole.conditions() if isinstance(c, AbstractWaterBoundary))]
            forcings += [functools.partial(beyond, c, axis, end) for c in conditions if not c.passive and is_wanted(c)]
    for name, term in land_terms(parts.equation).items():
        if arguments_of(term, mesh.dim).time and is_wanted(term):
            forcings.append(functools.partial(of_land, name, term))
    return forcings


def is_forced(parts: Parts) -> bool:
    """Whether anything acts on the state from outside."""
    has_source = source_of(parts) is not None or "rain" in land_terms(parts.equation)
    return has_source or not all(side.passive for pair in parts.boundary for side in pair)


def in_time(forcings: list[Forcing], t: Scalar) -> list[Forcing]:
    """The forcings that depend on the time."""
    return [forcing for forcing in forcings if reads_first(forcing, t)]


def resolving_share(forcings: list[Forcing], u: Fields, t: Scalar, dt: Scalar, span: Scalar) -> Scalar:
    """The largest of 1, 1/2, 1/4, ... of `dt` over which a parabola in time follows every forcing."""

    def search(t: Scalar, dt: Scalar, span: Scalar) -> Scalar:
        scale = jnp.abs(u).reshape(len(u), -1).max(1)

        def halve(state: PyTree) -> PyTree:
            share, _ = state
            unresolved = jnp.stack([_is_unresolved(f, t, share * dt, span, scale) for f in forcings]).any()
            return jnp.where(unresolved, share / 2, share), unresolved

        start = varying_like((jnp.ones_like(dt), jnp.array(True)), (t, dt))
        return lax.while_loop(lambda s: s[1] & (s[0] > 2.0**-_MOST_HALVINGS), halve, start)[0]

    return frozen(search, t, dt, span)


def _is_tabulated(part: Any) -> bool:
    """Whether it is a series, or a condition of ours that holds no other function."""
    if isinstance(part, AbstractBoundary) and not is_users_part(part):
        return all(_is_tabulated(x) for x in vars(part).values() if callable(x) or isinstance(x, AbstractBoundary))
    return isinstance(part, TimeSeries)


def _is_unresolved(forcing: Forcing, t: Scalar, dt: Scalar, span: Scalar, scale: Array) -> Array:
    def at(share: Any) -> Array:
        value = forcing(t + share * dt)
        return value.reshape(len(value), -1)

    # An odd count keeps the samples off the three that fix the parabola.
    count = 2 * jnp.ceil(jnp.clip(0.5 * LOOKS * jnp.nan_to_num(dt / span), 1, LOOKS)) + 1
    first = at(0.0)
    middle = at(0.5)
    last = at(1.0)

    def look(state: PyTree) -> PyTree:
        i, miss, top, bottom = state
        s = i / count
        value = at(s)
        parabola = first + s * (4 * middle - 3 * first - last) + 2 * s * s * (first - 2 * middle + last)
        return i + 1, jnp.maximum(miss, jnp.abs(value - parabola)), jnp.maximum(top, value), jnp.minimum(bottom, value)

    high = jnp.maximum(first, last)
    low = jnp.minimum(first, last)
    start = (jnp.ones_like(dt), jnp.zeros_like(first), jnp.maximum(high, middle), jnp.minimum(low, middle))
    _, miss, top, bottom = lax.while_loop(lambda s: s[0] < count, look, varying_like(start, (start, count)))
    size = jnp.maximum(jnp.abs(top), jnp.abs(bottom))
    floor = max(1e-6, NOISE * epsilon(size)) * jnp.maximum(size.max(1), scale[: len(size)])
    # A pulse leaves the range of the ends. A jump does not, and counts only if it is about as widespread
    # as the forcing, since a front that runs along a side passes some point in every step.
    pulses = jnp.where((top - bottom) > 1.1 * (high - low), miss, 0.0)
    missed = pulses.max(1) > _TOLERANCE * (top - bottom).max(1) + floor
    widespread = miss.mean(1) * size.max(1) > 0.3 * size.mean(1) * miss.max(1)
    return jnp.any(missed | (widespread & (miss.max(1) > 2 * _TOLERANCE * size.max(1) + floor)))
