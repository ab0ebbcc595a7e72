"""Refuses, when a scheme is built, parts that cannot work together."""

import jax

from .equations.base import Equation, inherits, is_built_in, is_viscous
from .equations.beds import Bed
from .equations.shallow_water import bed_of
from .jax_helpers.trees import cast
from .obstacles.outlines import AbstractOutline
from .spaces.operator import Parts


def check_parts(scheme: Parts) -> None:
    """Raise with the names of the parts that clash."""
    equation, space, dim = scheme.equation, scheme.space, scheme.space.mesh.dim
    name, fields = type(equation).__name__, equation.fields(dim)

    if len(fields) > 1 and inherits(equation, "entropy_flux"):
        raise ValueError(f"{name} is a system, so it must define entropy_flux(u, axis).")
    for flux in filter(None, (space.flux, getattr(space, "volume_flux", None))):
        flux.check(equation, dim)
    for axis, pair in enumerate(scheme.boundary):
        for condition in (c for side in pair for c in side.conditions()):
            condition.check(equation, axis, dim)
    for part in jax.tree.leaves(scheme.obstacle, is_leaf=lambda x: isinstance(x, AbstractOutline)):
        if isinstance(part, AbstractOutline):
            part.check()
    if isinstance(bed := bed_of(equation), Bed):
        bed.check(space.mesh.bounds)
    if len(fields) > 1 and getattr(scheme.viscosity, "face_flux", None) == "upwind":
        raise ValueError(f"face_flux='upwind' is for scalar laws. Use 'consistent' for {name}.")
    if not is_built_in(equation):
        _check_shapes(equation, len(fields))
    if is_viscous(equation):
        u, gradient = (jax.ShapeDtypeStruct((*lead, len(fields), 5, 7), "float32") for lead in ((), (dim,)))
        flux = jax.eval_shape(lambda v, slopes: cast(equation, u.dtype).viscous_flux(v, slopes, 0), u, gradient)
        if getattr(flux, "shape", None) != u.shape:
            raise ValueError(f"{name}.viscous_flux must return one array shaped like u; use jnp.stack.")


def _check_shapes(equation: Equation, fields: int) -> None:
    u = jax.ShapeDtypeStruct((fields, 5, 7), "float32")
    single = cast(equation, u.dtype)
    flux, entropy = jax.eval_shape(lambda v: (single.flux(v, 0), single.entropy(v)), u)
    name = type(equation).__name__
    if getattr(flux, "shape", None) != u.shape:
        raise ValueError(f"{name}.flux must return one array shaped like u, with the fields first; use jnp.stack.")
    if getattr(entropy, "shape", None) not in (u.shape[1:], (1, *u.shape[1:])):
        raise ValueError(f"{name}.entropy must return one value a point, shaped like u[0].")
    if not inherits(equation, "eigenvectors"):
        pair = jax.eval_shape(lambda v: single.eigenvectors(v, 0), u)
        if [x.shape for x in jax.tree.leaves(pair)] != [(fields, *u.shape)] * 2:
            raise ValueError(f"{name}.eigenvectors must return (L, R), each of shape (fields, fields, *points).")
