"""Refuses, when a scheme is built, parts that cannot work together."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .equations.base import (
    Equation,
    has_characteristics,
    has_nonconservative_terms,
    is_altered,
    is_built_in,
    is_viscous,
)
from .equations.beds import Bed
from .equations.boundaries import SIDES, Wall, conditions_of, named_sides, periodic_axes
from .equations.characteristics import Characteristics
from .equations.euler import gravity_of
from .equations.fluxes import HLLC, AbstractFlux, EntropyConservative
from .equations.no_slip import NoSlip
from .equations.normals import axis_normal
from .equations.open_boundaries import TotalInlet
from .equations.series import series_in
from .equations.shallow_water import ShallowWater, bed_of
from .equations.turning import vectors_of
from .mesh.curved import CurvedElements
from .mesh.mesh import Mesh, require_cartesian
from .mesh.obstacles.outlines import AbstractOutline
from .spaces.common.operator import Parts
from .support.arguments import is_traced
from .support.printing import warn
from .support.subclassing import inherits, is_users_part
from .support.trees import cast, copy_with


def check_parts(scheme: Parts) -> None:
    """Raise with the names of the parts that clash."""
    equation = scheme.equation
    space = scheme.space
    dim = scheme.space.mesh.dim
    name = type(equation).__name__
    fields = equation.fields(dim)

    is_mapped = space.mesh.mapping is not None
    if is_mapped:
        _check_mapped(scheme)
    if len(fields) > 1 and inherits(equation, Equation, "entropy_flux"):
        raise ValueError(f"{name} is a system, so it must define entropy_flux(u, axis).")
    for flux in filter(None, (space.flux, getattr(space, "volume_flux", None))):
        flux.check(equation, dim)
        if is_altered(equation) and type(flux) in (HLLC, EntropyConservative):
            _check_consistent(flux, equation, dim)
    for axis, pair in enumerate(scheme.boundary):
        for end, condition in ((end, c) for end, side in enumerate(pair) for c in side.conditions()):
            with _on_side(axis, end, condition):
                # Along a curved wall, a velocity may have any component.
                is_curved = is_mapped and isinstance(condition, NoSlip)
                (copy_with(condition, velocity=None) if is_curved else condition).check(equation, axis, dim)
                if isinstance(condition, TotalInlet) and not is_mapped:
                    condition.check_direction(axis, 2 * end - 1)
    if (gravity := gravity_of(equation)) is not None and np.size(gravity) != dim:
        example = [0] * (dim - 1) + [-9.81]
        raise ValueError(
            f"The gravity has {np.size(gravity)} entries, but the mesh is {dim}D. Give one for each axis: {example}."
        )
    if len(starts := sorted({series.start for series in series_in(scheme) if series.start})) > 1:
        raise ValueError(
            f"The scheme's series count their times from different dates, {' and '.join(starts)}. A final Z marks one "
            "whose file has a time zone, and is shown in UTC. Give them all one start, with the offset from UTC of any "
            f'file that has no zone, as in "{starts[0][:19]}-07:00". Set it as start in read_series, or as time.date '
            "in a case."
        )
    for part in jax.tree.leaves(scheme.obstacle, is_leaf=lambda x: isinstance(x, AbstractOutline)):
        if isinstance(part, AbstractOutline):
            part.check()
    if isinstance(bed := bed_of(equation), Bed):
        bed.check(space.mesh.bounds)
    if len(fields) > 1 and getattr(scheme.viscosity, "face_flux", None) == "upwind":
        raise ValueError(f"face_flux='upwind' is for scalar laws. Use 'consistent' for {name}.")
    if not is_built_in(equation):
        _check_hooks(equation)
        _check_shapes(equation, len(fields))
        _check_characteristics(equation, len(fields))
    if is_viscous(equation):
        u, gradient = (jax.ShapeDtypeStruct((*lead, len(fields), 5, 7), "float32") for lead in ((), (dim,)))
        flux = jax.eval_shape(lambda v, slopes: cast(equation, u.dtype).viscous_flux(v, slopes, 0), u, gradient)
        if getattr(flux, "shape", None) != u.shape:
            raise ValueError(f"{name}.viscous_flux must return one array shaped like u; use jnp.stack.")


def _check_mapped(scheme: Parts) -> None:
    """Raise unless the parts suit a mapped mesh, and its joined boundaries meet."""
    equation = scheme.equation
    mesh = scheme.space.mesh
    if isinstance(equation, ShallowWater) or equation.has_dry_states:
        require_cartesian(mesh, "Shallow water", "Use a box with a bed, which may be stretched.")
    if scheme.obstacle is not None:
        require_cartesian(mesh, "An obstacle", "Make the body a boundary of the mesh, or cut it out of a box.")
    if gravity_of(equation) is not None:
        require_cartesian(mesh, "Well-balanced gravity", "Give gravity as a source, or use a box with an obstacle.")
    elements = scheme.space.curved_elements()
    elements.check()
    elements.check_wake_cut()
    for axis, is_periodic in enumerate(periodic_axes(scheme.boundary)):
        if is_periodic:
            elements.check_periodic(axis, SIDES[axis])
    _warn_of_joins(scheme, elements)
    if any(isinstance(condition, Wall) for condition in conditions_of(scheme.boundary)) and not inherits(
        equation, Equation, "reflect"
    ):
        vectors_of(equation, len(equation.fields(mesh.dim)), mesh.dim)


def _warn_of_joins(scheme: Parts, elements: CurvedElements) -> None:
    """Where a grid meets itself the fluid should pass, unless a thin wall is meant."""
    sides = [(axis, end) for axis, joined in enumerate(periodic_axes(scheme.boundary)) for end in (0, 1) if not joined]
    # A C-grid's wall may be a plate, which lies against itself.
    sides = [side for side in sides if not (side == (1, 0) and elements.mesh.wake_cut)]
    if join := elements.join_among(sides):
        first, second = (SIDES[sides[i][0]][sides[i][1]] for i in join[0])
        remedy = "Leave both out of the boundary conditions, which joins them"
        remedy = "Give a C-grid its wake_cut, which read_grid finds" if first == second else remedy
        warn(
            f"The {first} boundary lies against {'itself' if first == second else f'the {second}'} near {join[1]}, but "
            f"has a boundary condition there, so no fluid passes. {remedy}; unless a thin wall is meant."
        )
    walls = [name for name, side in named_sides(scheme.boundary).items() if any(c.is_wall for c in side.conditions())]
    if elements.mesh.wake_cut and walls and "bottom" not in walls:
        warn(f"The body of a C-grid is its bottom boundary, but the wall is the {walls[0]}. Make the bottom the wall.")


def warn_if_terrain_wraps(equation: Equation, mesh: Mesh, named: Mapping[str, Any]) -> None:
    """Sides that are left out are periodic, which is a slip if a 2D bed's opposite edges do not meet."""
    bed = bed_of(equation)
    if not isinstance(bed, Bed) or is_traced(bed) or not len(bed.x) == mesh.dim == 2:
        return
    for axis, (low, high) in enumerate(SIDES[:2]):
        heights = np.moveaxis(np.asarray(bed.heights), axis, 0)
        if low not in named and np.abs(heights[0] - heights[-1]).mean() > 3 * np.abs(np.diff(heights, axis=0)).mean():
            warn(
                f"The {low} and {high} sides are left out, and so periodic, but the terrain does not meet there. "
                "Give them a condition such as Wall() or Outflow(); or Periodic(), if that is meant."
            )


@contextlib.contextmanager
def _on_side(axis: int, end: int, condition: object) -> Iterator[None]:
    """Name the side in a refusal by one of our conditions."""
    try:
        yield
    except ValueError as error:
        if is_users_part(condition):
            raise
        raise ValueError(f"On the {SIDES[axis][end]} side: {error}") from None


def _check_consistent(flux: AbstractFlux, equation: Equation, dim: int) -> None:
    """Raise unless a built-in numerical flux is consistent with the flux of a subclass."""
    count = len(equation.fields(dim))
    states = np.random.default_rng(0).uniform(0.1, 0.3, (count, 8))
    states[0] += 1
    states[-1] += 3
    with jax.ensure_compile_time_eval():
        u = jnp.asarray(states)
        law = cast(equation, u.dtype)
        pairs = [(flux(law, u, u, axis), law.flux(u, axis)) for axis in range(dim)]
    if is_traced(pairs):
        return
    found, wanted = np.asarray(pairs).swapaxes(0, 1)
    if np.any(np.abs(found - wanted) > 1e-4 * np.abs(wanted).max()):
        name = type(equation).__name__
        own = "entropy_conservative_flux(left, right, axis)" if type(flux) is EntropyConservative else "a flux class"
        raise ValueError(
            f"{flux} is written for the physics that {name} has changed, and between equal states it does not give "
            f"{name}.flux. Use LaxFriedrichs(), or define {own} for it."
        )


def _check_hooks(equation: Equation) -> None:
    name = type(equation).__name__
    missing = [hook for hook in ("primitive_fields", "to_primitive", "from_primitive") if not hasattr(equation, hook)]
    if has_characteristics(equation) and missing:
        raise ValueError(f"{name} has normal_characteristics, which act on primitive variables. Define {missing[0]}.")
    if not has_characteristics(equation) and not inherits(equation, Equation, "normal_riemann_flux"):
        raise ValueError(f"{name}.normal_riemann_flux is used only with normal_characteristics. Define those too.")
    if has_nonconservative_terms(equation) and inherits(equation, Equation, "speed", "normal_characteristics"):
        raise ValueError(f"The flux does not tell how fast the non-conservative terms of {name} act. Define speed.")


def _check_characteristics(equation: Any, fields: int) -> None:
    """Raise unless `normal_characteristics` gives the right shapes. It is only traced."""

    def check(u: jax.Array) -> None:
        law = cast(equation, u.dtype)
        primitive = law.to_primitive(u)
        if getattr(primitive, "shape", None) != u.shape:
            raise ValueError(f"{name}.to_primitive must return one array shaped like u; use jnp.stack.")
        waves = law.normal_characteristics(primitive, axis_normal(0))
        if not isinstance(waves, Characteristics):
            raise TypeError(f"{name}.normal_characteristics must return a Characteristics.")
        pointwise = [waves.velocity, waves.signal_speed, u[0] if waves.stiffness is None else waves.stiffness]
        if [getattr(x, "shape", None) for x in (*pointwise, waves.scales)] != [*[u.shape[1:]] * 3, u.shape]:
            raise ValueError(
                f"In the Characteristics of {name}, velocity, signal_speed and stiffness must be arrays shaped like "
                "u[0], and scales one shaped like u. Use jnp.full_like for a constant, and jnp.stack."
            )
        if (waves.split is None) != (waves.join is None) or len(waves.compression or range(fields)) != fields:
            raise ValueError(f"Give the Characteristics of {name} both split and join or neither, and {fields} signs.")

    name = type(equation).__name__
    if has_characteristics(equation):
        jax.eval_shape(check, jax.ShapeDtypeStruct((fields, 5, 7), "float32"))


def _check_shapes(equation: Equation, fields: int) -> None:
    u = jax.ShapeDtypeStruct((fields, 5, 7), "float32")
    single = cast(equation, u.dtype)
    flux, entropy = jax.eval_shape(lambda v: (single.flux(v, 0), single.entropy(v)), u)
    name = type(equation).__name__
    if getattr(flux, "shape", None) != u.shape:
        raise ValueError(f"{name}.flux must return one array shaped like u, with the fields first; use jnp.stack.")
    if getattr(entropy, "shape", None) not in (u.shape[1:], (1, *u.shape[1:])):
        raise ValueError(f"{name}.entropy must return one value at each point, shaped like u[0].")
    if not isinstance(jax.eval_shape(lambda v: single.positive(v), u), Mapping):
        raise TypeError(f'{name}.positive must return each quantity by its name, as in {{"density": u[0]}}.')
    if not inherits(equation, Equation, "eigenvectors"):
        pair = jax.eval_shape(lambda v: single.eigenvectors(v, 0), u)
        if [x.shape for x in jax.tree.leaves(pair)] != [(fields, *u.shape)] * 2:
            raise ValueError(f"{name}.eigenvectors must return (L, R), each of shape (fields, fields, *points).")
