"""Fine-mesh references: finite volumes, or the DG scheme itself on a finer mesh."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ...equations.base import admissible, has_characteristics, has_nonconservative_terms, is_viscous
from ...equations.boundaries import Periodic, Side, is_closed, named_sides
from ...equations.euler import Euler
from ...equations.fluxes import HLLC, LaxFriedrichs
from ...equations.series import series_in
from ...equations.shallow_water import bed_of, land_terms
from ...equations.sources import forcing, source_of
from ...equations.water_boundaries import has_water_boundary
from ...kernels import fused
from ...kernels.xla import fast_jit
from ...mesh.mesh import Mesh, cell_centres, cell_counts, refine
from ...scheme import Scheme, checked_state, has_nonlocal_source, resampled, still_water
from ...solver.forcing_limit import forcings_of, in_time, resolving_share
from ...solver.inputs import control_of
from ...solver.solution import Solution
from ...solver.solve import solve
from ...solver.status import SolverError
from ...spaces.common.bed import bed_on
from ...spaces.dg.space import ModalDG
from ...support import memory
from ...support.annotations import Fields, Function, Scalar, State, Traceable
from ...support.arguments import whole_number
from ...support.arrays import cut, divide, like, total
from ...support.devices import for_each_device
from ...support.printing import warn
from ...support.trees import Skeleton, cast, split
from .gridded import Reference

_CFL = 0.45
_DEFAULT_CELLS = (2000, 256, 48)
# The loop returns to Python after this many cell updates, to hear Ctrl-C; but not before it can have landed.
_PIECE = 20_000_000
# A forcing may start from nothing, when no wave limits the step yet.
_FORCED_STEPS = 64

Initial = State | Function


def refined(
    scheme: Scheme, initial: Initial, ts: ArrayLike | list[float], factor: int = 8, t0: float = 0.0
) -> Solution:
    """Compute a reference solution with the same scheme on a finer mesh.

    Use it where there is no exact solution and `finite_volume` does not apply, as with viscosity, a bed or an obstacle.

    Args:
        scheme: the discretisation.
        initial: the initial condition: `f(*x)`, or a state of the scheme.
        ts: the save times.
        factor: into how many parts each element is split, along each axis.
        t0: the initial time.

    Returns:
        The finer run's `Solution`.

    Raises:
        SolverError: if the run fails.
    """
    return solve(*refined_problem(scheme, initial, factor), ts, t0=t0)


def refined_problem(scheme: Scheme, initial: Initial, factor: int) -> tuple[Scheme, State]:
    """The scheme on a mesh that is finer by this factor, and the initial state on that."""
    mesh = refine(scheme.space.mesh, whole_number("factor", factor))
    space = dataclasses.replace(scheme.space, mesh=mesh)  # type: ignore[type-var]
    fine = scheme.replace(space=space)
    f = _as_function(scheme, initial)
    if callable(initial):
        return fine, space.interpolate(f)
    u0 = resampled(fine, f)
    if (bed := bed_of(scheme.equation)) is not None:
        # The finer mesh sees another bed, over which the surface must stay where it was.
        level = checked_state(scheme, initial)[:1] + bed_on(scheme.space, bed, u0.dtype)
        depth = still_water(fine, functools.partial(scheme.space.evaluate, level), u0.dtype)[:1]
        u0 = jnp.where(u0[:1] > 0, jnp.concatenate([depth, u0[1:]]), 0.0)
    return fine, u0


def lacking(scheme: Scheme) -> str | None:
    """What the scheme has that `finite_volume` and the exact Riemann solutions do not, if anything."""
    terms = {
        "viscous terms": is_viscous(scheme.equation),
        "a bed": bed_of(scheme.equation) is not None,
        **dict.fromkeys(land_terms(scheme.equation), True),
        "a water boundary": any(map(has_water_boundary, named_sides(scheme.boundary).values())),
        "a series": bool(series_in(scheme)),
        "an obstacle": scheme.obstacle is not None,
        "a mapped mesh": scheme.space.mesh.mapping is not None,
    }
    return next((term for term, present in terms.items() if present), None)


def finite_volume(
    scheme: Scheme,
    initial: Initial,
    ts: ArrayLike | list[float],
    cells: int | Sequence[int] | None = None,
    order: int = 2,
    t0: float = 0.0,
) -> Reference:
    """Compute a reference solution by finite volumes on a fine grid.

    Use it for a reference that is independent of DG, where there is no exact solution. It solves the scheme's equation,
    boundary conditions and source with SSPRK(2,2). For what it does not support, use `refined`.

    Args:
        scheme: the problem.
        initial: the initial condition: `f(*x)`, or a state of the scheme.
        ts: the save times.
        cells: the number of cells along each axis: 2000 in 1D, 256 in 2D and 48 in 3D by default.
        order: 1 is the first-order Lax–Friedrichs method that Picklo and Edoh use. 2 adds MC-limited slopes of the
            primitive variables, and HLLC for Euler.
        t0: the initial time.

    Returns:
        A `Reference` at the cells' centres.

    Raises:
        ValueError: if the scheme has viscous terms, a bed, friction, rain, infiltration, a water boundary, a time
            series, an obstacle or a mapped mesh; use `refined` for those.
        SolverError: if the run fails.
    """
    if term := lacking(scheme):
        raise ValueError(f"The finite-volume reference does not hold with {term}. Use the refined one.")
    if has_nonlocal_source(scheme):
        warn(
            "The source is bound to the scheme's cells, and the reference has others, of shape (fields, *cells). "
            "If it is a closure for the coarse mesh, compute the reference with scheme.replace(source=...) without it."
        )
    dim = scheme.space.mesh.dim
    order = whole_number("order", order, most=2)
    counts = cell_counts(_DEFAULT_CELLS[dim - 1] if cells is None else cells, dim, least=2)
    size = 8 * math.prod(counts) * len(scheme.fields) * (memory.WORKING_STATES + 2 * np.size(ts))
    memory.require(size, "The finite-volume reference", "Lower cells.")
    mesh = Mesh(scheme.space.mesh.bounds, counts)
    u = ModalDG(mesh, 1).interpolate(_as_function(scheme, initial)).mean(range(-dim, 0))
    if len(u) != len(scheme.fields):
        raise ValueError(f"The initial data have {len(u)} field(s), but the equation has {len(scheme.fields)}.")
    control = control_of(scheme, ts, t0, None, None, None, u.dtype)
    leaves, skeleton = split(cast(scheme, u.dtype))
    # The clock counts from t0, so that a late start costs it no digits.
    ends = ((control.ts.astype(float) - float(control.t0)) + (control.lags[1:] - control.lags[0])).astype(u.dtype)
    t = np.zeros((), u.dtype)
    rows = []
    for end in np.asarray(ends):
        while True:
            t, u, fine = _compiled()(skeleton, mesh, order, leaves, np.asarray(t), u, end, control.t0, ends[-1])
            if not fine:
                raise SolverError(
                    "The finite-volume reference stopped being finite or positive at "
                    f"t = {float(control.t0) + float(t):.6g}. Check the initial data, or use order=1."
                )
            if t >= end:
                break
        rows.append(np.asarray(u))
    return Reference(control.ts, cell_centres(mesh.bounds, mesh.elements), np.stack(rows))


def _as_function(scheme: Scheme, initial: Initial) -> Function:
    return initial if callable(initial) else functools.partial(scheme.space.evaluate, checked_state(scheme, initial))


@for_each_device
def _compiled() -> Traceable:
    return fast_jit(_advance, static_argnums=(0, 1, 2))


def _advance(
    skeleton: Skeleton,
    mesh: Mesh,
    order: int,
    leaves: PyTree,
    t: Scalar,
    u: Fields,
    end: Scalar,
    t0: Scalar,
    span: Scalar,
) -> tuple[Scalar, Fields, Array]:
    scheme: Scheme = skeleton.fill(leaves)
    longest = jnp.inf if source_of(scheme) is None and is_closed(scheme.boundary) else (end - t) / _FORCED_STEPS
    x = [like(a, u) for a in np.meshgrid(*cell_centres(mesh.bounds, mesh.elements), indexing="ij")]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t, u, lag = state
        first, rate = _slope(scheme, mesh, order, t0 + t, u, x)
        dt = jnp.minimum(divide(like(_CFL, u), rate, otherwise=jnp.inf), jnp.minimum(longest, end - t - lag))
        if timed := in_time(forcings_of(scheme, u, x, span), t):
            # Second order needs shorter steps than a parabola does.
            dt = jnp.where((share := resolving_share(timed, u, t0 + t, dt, span)) < 1, share / 2, 1.0) * dt
        middle = u + dt * first
        u = 0.5 * (u + middle + dt * _slope(scheme, mesh, order, t0 + t + dt, middle, x)[0])
        landed = dt >= end - t - lag
        later = t + (dt + lag)
        u = jnp.where(landed | (dt > 1e-13 * t), u, jnp.nan)
        return count + 1, jnp.where(landed, end, later), u, (dt + lag) - (later - t)

    def going(state: tuple[Array, ...]) -> Array:
        return (
            (state[0] <= max(_PIECE // u.size, _FORCED_STEPS + 1))
            & (state[1] < end)
            & jnp.isfinite(state[2].ravel()[0])
        )

    start: tuple[Array, ...] = (jnp.int32(0), t, u, jnp.zeros_like(t))
    _, t, u, _ = lax.while_loop(going, fused(step, mesh.elements, 1), start)
    return t, u, jnp.all(jnp.isfinite(u)) & admissible(scheme.equation, u)


def _slope(scheme: Scheme, mesh: Mesh, order: int, t: Scalar, u: Fields, x: list[Array]) -> tuple[Fields, Scalar]:
    """du/dt, and Σ speed/Δx."""
    equation = scheme.equation
    terms = []
    rates = []
    gradient = []
    flux = HLLC() if order == 2 and isinstance(equation, Euler) and has_characteristics(equation) else LaxFriedrichs()
    for axis, sides in enumerate(scheme.boundary):

        def ghosts(low: Fields, high: Fields, axis: int = axis, sides: Any = sides) -> list[Fields]:
            inside = [cut(low, 0, 1, 1 + axis), cut(high, -1, None, 1 + axis)]
            if isinstance(sides[0], Periodic):
                return inside[::-1]
            at = [cut(a, 0, 1, axis) for a in x]
            places = [[*at[:axis], jnp.full_like(at[0], end), *at[axis + 1 :]] for end in mesh.bounds[axis]]
            return [sides[i].outside(equation, v, Side(axis, 2 * i - 1, t, places[i], v)) for i, v in enumerate(inside)]

        low = high = u
        if order == 2:
            before, after = ghosts(u, u)
            low, high = _reconstructed(equation, jnp.concatenate([before, u, after], 1 + axis), 1 + axis)
        before, after = ghosts(low, high)
        left = jnp.concatenate([before, high], 1 + axis)
        right = jnp.concatenate([low, after], 1 + axis)
        width = float(mesh.widths[axis][0])
        terms.append(-jnp.diff(flux(equation, left, right, axis), axis=1 + axis) / width)
        gradient.append(jnp.diff(0.5 * (left + right), axis=1 + axis) / width)
        rates.append(jnp.max(equation.face_speed(left, right, axis)) / width)
    if has_nonconservative_terms(equation):
        terms.append(-equation.nonconservative_terms(u, jnp.stack(gradient)))
    if (function := source_of(scheme)) is not None:
        source, stiffness = forcing(function, t, u, x)
        terms.append(source)
        rates.append(stiffness)
    return total(terms), total(rates)


def _reconstructed(equation: Any, padded: Fields, axis: int) -> tuple[Fields, Fields]:
    """Each cell's values on its low and high face."""
    fluid = has_characteristics(equation)
    v = equation.to_primitive(padded) if fluid else padded
    jumps = jnp.diff(v, axis=axis)
    a = cut(jumps, 0, -1, axis)
    b = cut(jumps, 1, None, axis)
    v = cut(v, 1, -1, axis)
    size = jnp.minimum(jnp.abs(a + b) / 4, jnp.minimum(jnp.abs(a), jnp.abs(b)))
    half = size * (jnp.sign(a) + jnp.sign(b)) / 2
    low, high = (equation.from_primitive(w) if fluid else w for w in (v - half, v + half))
    return low, high
