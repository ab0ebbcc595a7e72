"""Refuses, when a scheme is built, parts that cannot work together."""

from typing import Any

import jax

from .core.trees import cast
from .equations.base import Equation, inherits, is_built_in
from .equations.boundaries import Wall, conditions_of
from .equations.euler import Euler
from .equations.fluxes import HLLC, EntropyConservative


def check_parts(scheme: Any) -> None:
    """Raise with the names of the parts that clash."""
    equation, space, dim = scheme.equation, scheme.space, scheme.space.mesh.dim
    name, fields = type(equation).__name__, equation.fields(dim)
    sides = conditions_of(scheme.boundary)

    if len(fields) > 1 and inherits(equation, "entropy_flux"):
        raise ValueError(f"{name} is a system, so it must define entropy_flux(u, axis).")
    if isinstance(space.flux, HLLC) and not isinstance(equation, Euler):
        raise ValueError(f"HLLC() is for Euler, not {name}. Use LaxFriedrichs().")
    fluxes = (space.flux, getattr(space, "volume_flux", None))
    if len(fields) > 1 and EntropyConservative() in fluxes and inherits(equation, "entropy_conservative_flux"):
        raise ValueError(
            f"EntropyConservative() needs {name} to define entropy_conservative_flux(left, right, axis). "
            "Define it, or use LaxFriedrichs()."
        )
    if inherits(equation, "reflect") and any(isinstance(side, Wall) for side in sides):
        equation.reflect(None, 0)
    if not hasattr(equation, "from_primitive") and any(getattr(side, "primitive", False) for side in sides):
        raise ValueError(f"{name} has no primitive variables. Give Dirichlet the conserved ones.")
    if len(fields) > 1 and getattr(scheme.viscosity, "face_flux", None) == "upwind":
        raise ValueError(f"face_flux='upwind' is for scalar laws. Use 'consistent' for {name}.")
    if not is_built_in(equation):
        _check_shapes(equation, len(fields))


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
