"""Forces on a wall or an obstacle, their coefficients, and the pressure and the friction along the surface."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..equations.boundaries import AbstractBoundary, Dirichlet, Side, Where, conditions_of, given_state, named_sides
from ..equations.fluid import AbstractFluid
from ..equations.open_boundaries import FarField
from ..mesh.aerofoil import AerofoilMapping
from ..mesh.basis import gauss
from ..mesh.mapping import mapped
from ..mesh.mesh import AXES, Mesh, axis_points
from ..scheme import (
    Scheme,
    announce_compilation,
    built_geometry,
    checked_state,
    force_of,
    operator_of,
    with_element_nodes,
)
from ..spaces.common.operator import Geometry, Wetted
from ..spaces.common.wake_cut import is_on_cut
from ..support.annotations import Numeric, Scalar, ScalarLike, State
from ..support.arguments import instance, is_traced, parameter, suggest
from ..support.arrays import along, divide, like, root
from ..support.printing import warn
from ..support.trees import cast

# A far field whose velocity strays by less than this share of the mean is uniform, but for the body's own flow.
_UNIFORM = 0.1
# A time by which an inlet has ramped up, and which is no multiple of a round period.
_LONG_AFTER = 123456.789123


class Coefficients(NamedTuple):
    """The aerodynamic coefficients that `coefficients` returns.

    Forces are divided by the free stream's dynamic pressure ½ρV² times the chord, and the moment by that times the
    chord again.

    Attributes:
        lift: C_L, across the free stream, and positive to its left.
        drag: C_D, along the free stream.
        moment: C_M, positive clockwise, which is nose-up in a stream from the left.
        friction_drag: the part of the drag that is viscous stress.
    """

    lift: Scalar
    drag: Scalar
    moment: Scalar
    friction_drag: Scalar


class _Stream(NamedTuple):
    pressure: Scalar
    dynamic_pressure: Scalar
    direction: Float[Array, " dim"]


def force(scheme: Scheme, u: State, boundary: str | None = None) -> Float[Array, " dim"]:
    """The fluid's force on a wall or on the obstacle: F = ∮ (τn − p n), with the normal n into the fluid.

    Use it for a dimensional force. For the coefficients of lift and drag, use `coefficients`.

    The pressure is absolute, so a surface that is not closed also feels that of a fluid at rest. In 2D the force is per
    unit of length. `solve(..., history=True)` records the force on an obstacle at every step, as `history.force`. The
    force is differentiable with respect to the state and the shape.

    Args:
        scheme: a scheme for a fluid.
        u: a state, such as `solution.us[-1]`.
        boundary: the name of a boundary, such as "bottom", of which only the walls count. By default the obstacle.

    Returns:
        One component for each axis, of shape (dimensions,).

    Raises:
        ValueError: if there is no such wall or obstacle, or `u` is not one of the scheme's states.
    """
    check_surface(scheme, boundary)
    if boundary is None:
        return force_of(scheme, u)
    wetted = _wetted(scheme, u, boundary)
    return jnp.sum(wetted.pressure_force + wetted.viscous_force, 1)


def coefficients(
    scheme: Scheme,
    u: State,
    boundary: str | None = None,
    *,
    chord: ScalarLike | None = None,
    centre: Sequence[ScalarLike] | None = None,
    free_stream: Numeric | None = None,
) -> Coefficients:
    """The lift, drag and pitching moment coefficients of a 2D body.

    Use them for a polar or as the objective of a shape optimisation: they are differentiable with respect to the state
    and the shape. For a dimensional force, or in 3D, use `force`.

    Args:
        scheme: a scheme for a fluid.
        u: a state, such as `solution.us[-1]`.
        boundary: the name of the wall, as for `force`. For `aerofoil_mesh` it is "bottom".
        chord: the reference length, in the mesh's units. By default it is 1, or on an `aerofoil_mesh` the outline's
            length along x.
        centre: the point about which the moment is taken. By default it lies a quarter of the chord behind the
            origin, or on an `aerofoil_mesh` behind the nose.
        free_stream: the free stream's primitive variables; by default their mean along the `FarField`, or else the
            `Dirichlet` boundary, at t = 0.

    Returns:
        The `Coefficients`.

    Raises:
        ValueError: if the mesh is not 2D, there is no such wall or obstacle, or no free stream is known.
    """
    check_surface(scheme, boundary)
    if scheme.space.mesh.dim != 2:
        raise ValueError("Coefficients are for 2D sections. Divide the result of force by your own reference.")
    wetted = _wetted(scheme, u, boundary)
    stream = _stream_of(scheme, wetted.area, free_stream)
    if stream is None and free_stream is not None:
        raise ValueError("The free_stream is at rest, so there are no coefficients. Give its velocity, or use force.")
    if stream is None:
        raise ValueError("No FarField boundary tells the free stream. Give free_stream=[density, vx, vy, pressure].")
    nose, length = chord_line(scheme.space.mesh)
    chord = like(parameter("chord", length if chord is None else chord, above=0), wetted.area)
    if centre is not None and jnp.asarray(centre).shape != (2,):
        raise ValueError(f"centre must be a point (x, y); got {centre!r}.")
    centre = [like(nose[0], chord) + chord / 4, nose[1]] if centre is None else centre
    return _coefficients(wetted, stream, chord, jnp.stack([like(x, chord) for x in centre]))


def surface(
    scheme: Scheme, u: State, boundary: str | None = None, *, free_stream: Numeric | None = None
) -> dict[str, Float[Array, " points"]]:
    """The pressure and the skin friction at each point of a wall or of the obstacle, as the columns of a table.

    Use it for the distributions of C_p and C_f, which `plot.surface` draws.

    On a boundary the points are in the mesh's order. Under `jit` the points that are not on a wall remain, with no
    area.

    Args:
        scheme: a scheme for a fluid.
        u: a state, such as `solution.us[-1]`.
        boundary: the name of the wall, as for `force`.
        free_stream: the free stream's primitive variables, as for `coefficients`.

    Returns:
        By name: the position x, y, ...; `normal_x`, ..., into the fluid; the `area` for which a point stands; the
        `pressure`; and the viscous stress `shear_x`, .... If a free stream is known, also the pressure coefficient
        `cp`, and the friction coefficient `cf`, which is negative where the flow at the wall runs against the stream.

    Raises:
        ValueError: if there is no such wall or obstacle.
    """
    check_surface(scheme, boundary)
    wetted = _wetted(scheme, u, boundary)
    columns = dict(_columns(wetted, _stream_of(scheme, wetted.area, free_stream)))
    area = jax.lax.stop_gradient(wetted.area[0])
    return columns if is_traced(area) else {name: x[np.asarray(area) > 0] for name, x in columns.items()}


def chord_line(mesh: Mesh) -> tuple[Any, Any]:
    """The nose and the chord that the coefficients take by default."""
    if not isinstance(mesh.mapping, AerofoilMapping):
        return (0.0, 0.0), 1.0
    points = jnp.asarray(mesh.mapping.points)
    return points[jnp.argmin(points[:, 0])], jnp.ptp(points[:, 0])


def check_surface(scheme: Scheme, boundary: str | None) -> None:
    """Raise unless the scheme has this wall, or else an obstacle."""
    instance("scheme", scheme, Scheme, "Scheme(equation, space, obstacle=Ball([0, 0], 1))")
    sides = named_sides(scheme.boundary)
    walls = [name for name, side in sides.items() if any(part.is_wall for part in side.conditions())]
    if boundary is None:
        if scheme.obstacle is None:
            remedy = f'Name a wall, as in boundary="{walls[0]}"; or add' if walls else "Add"
            raise ValueError(f"This scheme has no obstacle to feel a force. {remedy} an obstacle.")
    elif boundary not in sides:
        raise ValueError(f"There is no boundary {boundary!r}. {suggest(str(boundary), sides)}")
    elif boundary not in walls:
        remedy = f"Choose from: {', '.join(walls)}." if walls else "Make it a Wall() or NoSlip()."
        raise ValueError(f"The {boundary} boundary is no wall, so it feels no force. {remedy}")
    elif not isinstance(scheme.equation, AbstractFluid):
        raise ValueError(f"A force needs a fluid, such as Euler; got {type(scheme.equation).__name__}.")


def _wetted(scheme: Scheme, u: State, boundary: str | None) -> Wetted:
    u = checked_state(scheme, u)
    scheme = with_element_nodes(cast(scheme, u.dtype))
    return _points_of(scheme, built_geometry(scheme, u), u, boundary)


@eqx.filter_jit
def _points_of(scheme: Scheme, geometry: Geometry | None, u: State, boundary: str | None) -> Wetted:
    """Each array has the shape (channels, points). What is no wall has no area, and no force."""
    announce_compilation(scheme)
    operator: Any = operator_of(scheme, u.dtype, geometry)
    mesh = scheme.space.mesh
    if boundary is None:
        wetted = operator.wetted_obstacle(operator.inward(u))
    else:
        sides = named_sides(scheme.boundary)
        axis, end = divmod(list(sides).index(boundary), 2)
        wetted = operator.fused(lambda v: operator.wetted(v, axis, end))(operator.inward(u))
        side = Side(axis, 2 * end - 1, like(0.0, u), list(wetted.positions), wetted.area)
        is_wall = _marked(sides[boundary], side, lambda condition: condition.is_wall)
        if boundary == "bottom":
            is_wall *= along(~is_on_cut(mesh), -mesh.dim, is_wall)
        wetted = wetted._replace(
            **{name: is_wall * getattr(wetted, name) for name in ("area", "pressure_force", "viscous_force")}
        )

    def in_order(x: Array) -> Array:
        x = operator.outward(x)
        return x.transpose(0, *(1 + a + mesh.dim * part for a in range(mesh.dim) for part in (0, 1))).reshape(
            len(x), -1
        )

    return jax.tree.map(in_order, wetted)


def _marked(condition: AbstractBoundary, side: Side, test: Callable[[AbstractBoundary], bool]) -> Array:
    """1 at the points of a side where the condition in force passes the test, and else 0."""
    if isinstance(condition, Where):
        return condition.either(side, lambda part: _marked(part, side, test))
    return jnp.full_like(side.mean, test(condition))


@eqx.filter_jit
def _far_state(scheme: Scheme, source: FarField | Dirichlet, t: Scalar) -> tuple[Float[Array, "fields 1"], Scalar]:
    """The mean of a condition's primitive variables where it holds, at time t; and how far its velocity strays."""
    fluid: Any = cast(scheme.equation, t.dtype)
    mesh = scheme.space.mesh
    source = cast(source, t.dtype)
    given = source.state if isinstance(source, FarField) else source.f

    def is_source(condition: AbstractBoundary) -> bool:
        return len({jax.tree.structure(condition), jax.tree.structure(source)}) == 1

    states = []
    weights = []
    for number, condition in enumerate(named_sides(scheme.boundary).values()):
        if any(map(is_source, condition.conditions())):
            axis, end = divmod(number, 2)
            x, sizes = _side_points(mesh, axis, end)
            inside = jnp.zeros((len(scheme.fields), len(sizes)), t.dtype)
            side = Side(axis, 2 * end - 1, t, [like(row, t) for row in x], inside)
            state = given_state(type(source).__name__, given, source.primitive, fluid, inside, side)
            states.append(fluid.to_primitive(state))
            weights.append(like(sizes, t) * _marked(cast(condition, t.dtype), side, is_source)[0])
    values, shares = jnp.concatenate(states, 1), jnp.concatenate(weights)[None]
    # Counted from one of them, uniform values keep all their digits.
    base = jnp.take(values, jnp.argmax(shares)[None], 1)
    mean = base + divide(jnp.sum(jnp.where(shares > 0, shares * (values - base), 0), 1, keepdims=True), shares.sum())
    spread = jnp.max(jnp.where(shares > 0, jnp.abs(values - mean)[1 : 1 + mesh.dim], 0))
    return mean, divide(spread, root(jnp.sum(mean[1 : 1 + mesh.dim] ** 2)))


def _side_points(mesh: Mesh, axis: int, end: int) -> tuple[Any, Any]:
    """Two Gauss points along each axis of each face on a boundary, and their shares of it in the mesh's box."""
    box = [x.ravel() for x in axis_points(mesh.box, gauss(2)[0])]
    sizes = [np.repeat(widths / 2, 2) for widths in mesh.widths]
    box[axis] = np.array([mesh.bounds[axis][end]])
    sizes[axis] = np.ones(1)
    xi = [x.ravel() for x in np.meshgrid(*box, indexing="ij")]
    x = np.stack(xi) if mesh.mapping is None else mapped(mesh.mapping, xi)
    return x, np.prod(np.meshgrid(*sizes, indexing="ij"), 0).ravel()


def _initial_far_state(scheme: Scheme, source: FarField | Dirichlet, model: Array) -> Float[Array, "fields 1"]:
    """The far state at t = 0, with a warning if its velocity is not uniform or not steady."""
    primitive, spread = _far_state(scheme, source, like(0.0, model))
    if is_traced(spread):
        return primitive
    if spread > _UNIFORM:
        warn("The stream varies along the far boundary, so its mean is taken. For another, give free_stream.")
    later, _ = _far_state(scheme, source, like(_LONG_AFTER, model))
    velocity = slice(1, 1 + scheme.space.mesh.dim)
    # Past its end a series is NaN.
    if not jnp.abs(later - primitive)[velocity].max() <= _UNIFORM * jnp.abs(primitive[velocity]).max():
        warn("The stream changes with time, and that at t = 0 is taken. For another, give free_stream.")
    return primitive


def _stream_of(scheme: Scheme, model: Array, given: Numeric | None) -> _Stream | None:
    """The free stream that is given, or that of the first far field, or else of the first `Dirichlet`; or None."""
    fluid: Any = cast(scheme.equation, model.dtype)
    dim = scheme.space.mesh.dim
    names = fluid.primitive_fields(dim)
    sources = [c for kind in (FarField, Dirichlet) for c in conditions_of(scheme.boundary) if isinstance(c, kind)]
    if given is not None:
        if jnp.asarray(given).shape != (len(names),):
            raise ValueError(f"free_stream must list {', '.join(names)}; got {given!r}.")
        primitive = like(jnp.asarray(given), model)[:, None]
        if not (is_traced(primitive) or primitive[0, 0] > 0):
            raise ValueError(f"free_stream needs a positive {names[0]}; got {given!r}.")
    elif sources:
        primitive = _initial_far_state(with_element_nodes(scheme), sources[0], model)
    else:
        return None
    velocity = primitive[1 : 1 + dim, 0]
    square = jnp.sum(velocity**2)
    if not (is_traced(square) or square > 0):
        return None
    return _Stream(
        fluid.pressure_of_primitive(primitive)[0], 0.5 * primitive[0, 0] * square, velocity / jnp.sqrt(square)
    )


@jax.jit
def _coefficients(wetted: Wetted, stream: _Stream, chord: Scalar, centre: Float[Array, " 2"]) -> Coefficients:
    # Counted from the free stream's pressure, a wall that is not closed has the force that a closed one would.
    local = wetted.pressure_force + stream.pressure * wetted.area * wetted.normal + wetted.viscous_force
    scale = 1 / (stream.dynamic_pressure * chord)
    x, y = wetted.positions - centre[:, None]
    total, friction = (scale * jnp.sum(f, 1) for f in (local, wetted.viscous_force))
    cosine, sine = stream.direction
    return Coefficients(
        lift=cosine * total[1] - sine * total[0],
        drag=jnp.sum(stream.direction * total),
        moment=scale / chord * jnp.sum(y * local[0] - x * local[1]),
        friction_drag=jnp.sum(stream.direction * friction),
    )


def _columns(wetted: Wetted, stream: _Stream | None) -> list[tuple[str, Array]]:
    normal = wetted.normal
    pressure = divide(-jnp.sum(wetted.pressure_force * normal, 0), wetted.area[0])
    stress = divide(wetted.viscous_force, wetted.area)
    shear = stress - jnp.sum(stress * normal, 0, keepdims=True) * normal

    def by_axis(name: str, vector: Array) -> list[tuple[str, Array]]:
        return [(name + axis, row) for axis, row in zip(AXES, vector, strict=False)]

    columns = [*by_axis("", wetted.positions), *by_axis("normal_", normal), ("area", wetted.area[0])]
    columns += [("pressure", pressure), *by_axis("shear_", shear)]
    if stream is None:
        return columns
    signed = root(jnp.sum(shear**2, 0)) * jnp.sign(jnp.sum(shear * stream.direction[:, None], 0))
    return [
        *columns,
        ("cp", (pressure - stream.pressure) / stream.dynamic_pressure),
        ("cf", signed / stream.dynamic_pressure),
    ]
