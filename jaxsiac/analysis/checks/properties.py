"""What a part should satisfy. Each test returns what it saw go wrong, or None."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...equations.base import Equation, admissible, coefficient_matrix, has_characteristics, is_viscous
from ...equations.boundaries import AbstractBoundary, Side
from ...equations.fluid import AbstractFluid
from ...equations.fluxes import AbstractFlux, LaxFriedrichs
from ...equations.shallow_water import bed_of, land_terms
from ...mesh.mesh import AXES
from ...siac.filters.base import AbstractFilter
from ...support.annotations import Fields, State
from ...support.arrays import total
from ...support.subclassing import inherits
from ...support.trees import with_leaves
from .trial import Inapplicable, Trial

# The share by which the trial's few elements may miss the rate of smooth data.
_COARSE = 0.1


def consistency(trial: Trial) -> str | None:
    """The part stands for the law that it is to solve."""
    part = trial.part
    if isinstance(part, AbstractFilter) and not abs((mass := float(part.response(0.0))) - 1) < 1e-9:
        return f"The kernel's integral is {mass:.10g}. Divide it by that, or correct its breaks."
    if isinstance(part, Equation) and (fault := _of_hooks(trial)):
        return fault
    for kind, test in ((Equation, _of_law), (AbstractFlux, _of_flux), (AbstractBoundary, _of_side)):
        for axis in range(trial.dim) if isinstance(part, kind) and trial.is_first else ():
            if fault := test(trial, axis):
                return fault
    rate = trial.scheme.rhs(0.0, trial.rough)
    if not jnp.isfinite(rate).all():
        return "The rate is not finite on rough data. Guard divisions and roots; a viscosity must not be negative."
    if isinstance(part, AbstractBoundary):
        return None
    if isinstance(part, Equation | AbstractFlux) and (fault := _of_smooth_rate(trial)):
        return fault
    at_rest = trial.scheme.rhs(0.0, trial.uniform()) * _conserved(trial)
    if gap := trial.gap(at_rest, 0 * rate, float(jnp.abs(rate).max())):
        return f"A uniform state changes, by {gap:.1e} of the rate on rough data. The term must vanish there."
    return None


def conservation(trial: Trial) -> str | None:
    """Nothing is made on a periodic mesh."""
    part = trial.part
    u = trial.rough
    if isinstance(part, AbstractBoundary):
        return _of_closed_side(trial)
    rate = _rate(trial, u)
    size = float(trial.space.integrate(jnp.abs(rate)).max())
    if not _conserved(trial).any():
        raise Inapplicable("every field has a source or a non-conservative term")
    if gap := trial.gap(totals := trial.space.integrate(rate * _conserved(trial)), 0 * totals, size):
        remedy = "Each face's flux must depend on its own two states alone."
        remedy = remedy if isinstance(part, AbstractFlux | Equation) else "Subtract the term's mean."
        return f"Mass is made, at {gap:.1e} of the rate's size. {remedy}"
    # On subcells only the troubled elements are corrected.
    if trial.scheme.correction is not None and not trial.space.holds_means:
        made = trial.equation.entropy_variables(u) * rate
        if (net := trial.space.integrate(made).sum()) > trial.tolerance * trial.space.integrate(jnp.abs(made)).sum():
            return f"Entropy is made, at the rate {net:.3g}. ∫w·c must not exceed stage.defect − dissipation."
    return None


def symmetry(trial: Trial) -> str | None:
    """Left and right are alike."""
    if isinstance(trial.part, AbstractBoundary):
        moved = [_outside(trial, u, 0, 1) for u in (trial.states, jnp.roll(trial.states, 1, 1))]
        if not trial.gap(moved[0], moved[1]):
            raise Inapplicable("the side imposes a whole state")
    for axis in range(trial.dim):
        mirror = trial.mirror(axis)
        across = (1 + axis, 1 + trial.dim + axis)
        wanted = jnp.flip(mirror(_rate(trial, trial.rough)), across)
        if gap := trial.gap(_rate(trial, jnp.flip(mirror(trial.rough), across)), wanted):
            return (
                f"Data mirrored along {AXES[axis]} give a rate that is off by {gap:.1e} of its size. Check the signs, "
                'and what is done for left but not right. If a direction is meant, pass skip=["symmetry"].'
            )
    return None


def gradients(trial: Trial) -> str | None:
    """Reverse mode gives numbers, also where differences and speeds vanish."""
    _rate(trial, trial.rough)
    weights = jnp.cos(jnp.arange(trial.rough.size, dtype=trial.rough.dtype)).reshape(trial.rough.shape)

    @jax.jit
    @jax.grad
    def slopes(values: dict[str, Array]) -> Array:
        return jnp.sum(weights * with_leaves(trial.scheme, values).rhs(0.0, values["the state"]))

    states = {"rough data": trial.rough, "a uniform state": trial.uniform(), "rest": trial.uniform(at_rest=True)}
    for place, u in states.items():
        found = slopes(trial.scheme.parameters | {"the state": u})
        if wrong := [name for name, slope in found.items() if not jnp.isfinite(slope).all()]:
            return (
                f"At {place} the gradient by {' and '.join(wrong)} is not finite. Keep the arguments of roots, "
                "logarithms and divisions away from 0, also in the branch that jnp.where does not take."
            )
    return None


PROPERTIES: dict[str, Callable[[Trial], str | None]] = {
    test.__name__: test for test in (consistency, conservation, symmetry, gradients)
}


def _rate(trial: Trial, u: State) -> State:
    """For the tests after the first, which has reported a part that does not run."""
    try:
        rate = trial.scheme.rhs(0.0, u)
    except (ValueError, TypeError) as error:
        raise Inapplicable(f"the part does not run: {error}") from None
    if not jnp.isfinite(rate).all():
        raise Inapplicable("the rate is not finite")
    return rate


def _conserved(trial: Trial) -> Array:
    """1 for each field that has neither a source of the law's own nor a non-conservative term, shaped for a state."""
    law = trial.equation
    u = trial.states
    gradient = jnp.stack([u - jnp.roll(u, 1 + axis, 1) for axis in range(trial.dim)])
    x = [jnp.linspace(0, 1, u.shape[1], dtype=u.dtype)] * trial.dim
    terms = (law.intrinsic_source(u, jnp.zeros((), u.dtype), *x), law.nonconservative_terms(u, gradient))
    is_free = jnp.all((terms[0] == 0) & (terms[1] == 0), axis=1)
    return is_free.astype(u.dtype).reshape(-1, *[1] * (2 * trial.dim))


def _of_hooks(trial: Trial) -> str | None:
    """Faults that would otherwise show only as their consequences."""
    law: Any = trial.equation
    u = trial.states
    has_primitives = isinstance(law, AbstractFluid) or has_characteristics(law)
    if has_primitives and (gap := trial.gap(law.from_primitive(law.to_primitive(u)), u)):
        return f"from_primitive misses the inverse of to_primitive by {gap:.1e}. Correct it."
    together, alone = law.flux(u, 0), law.flux(u[:, :1], 0)
    if np.shape(together) == u.shape and trial.gap(alone, together[:, :1], float(jnp.abs(together).max())):
        return "The flux at one point depends on other points. Give sums and maxima axis=0, that of the fields."
    return None


def _of_smooth_rate(trial: Trial) -> str | None:
    """On smooth data the rate must be −div f, which autodiff gives apart from any space."""
    law = trial.equation
    space = trial.space
    if is_viscous(law) or bed_of(law) is not None or land_terms(law):
        return None

    def exact(*x: Array) -> Fields:
        points = tuple(map(jnp.asarray, x))
        u = trial.smooth(*points)

        def transport(axis: int) -> Fields:
            along = tuple(jnp.full_like(p, a == axis) for a, p in enumerate(points))
            _, gradient = jax.jvp(trial.smooth, points, along)
            return jnp.sum(coefficient_matrix(law, u, axis, trial.dim) * gradient[None], axis=1)

        return law.intrinsic_source(u, jnp.zeros((), u.dtype), *points) - total(map(transport, range(trial.dim)))

    dtype = trial.states.dtype
    cells = space.mesh.elements
    found = space.means(trial.scheme.rhs(0.0, space.interpolate(trial.smooth, dtype)), cells)
    wanted = space.means(space.interpolate(jax.jit(exact), dtype), cells)
    # Where the waves stand still the rate vanishes, and the flux sets the scale.
    size = max(float(jnp.abs(wanted).max()), 0.1 * float(jnp.abs(law.flux(trial.states, 0)).max()))
    if not (error := float(jnp.abs(found - wanted).max())) <= _COARSE * size:
        return (
            f"On smooth data the rate is off −div f(u) by {error / size:.0%} of its size. Make every method that "
            "the class defines or inherits agree with its flux."
        )
    return None


def _of_closed_side(trial: Trial) -> str | None:
    """A side that is a wall point by point must be one on the space."""
    law = trial.equation
    u = trial.states
    closed = np.ones(len(u), bool)
    for axis, outward in itertools.product(range(trial.dim), (-1, 1)):
        left, right = (u, _outside(trial, u, axis, outward))[::outward]
        if np.shape(left) != np.shape(right):
            raise Inapplicable("the part does not run")
        flux = np.abs(LaxFriedrichs()(law, left, right, axis)).max(1)
        closed &= flux < trial.tolerance * np.abs(law.flux(u, axis)).max(1)
    # Heat and friction may still cross a viscous fluid's wall.
    closed[int(isinstance(law, AbstractFluid)) :] &= not is_viscous(law)
    if not closed.any():
        raise Inapplicable("a side may let anything pass")
    for state in (trial.rough, trial.space.interpolate(trial.smooth, u.dtype)):
        rate = _rate(trial, state)
        totals = trial.space.integrate(rate)[closed]
        if gap := trial.gap(totals, 0 * totals, float(trial.space.integrate(jnp.abs(rate)).max())):
            return f"outside makes a wall, but mass passes at {gap:.1e} of the rate's size. Make ghosts agree with it."
    return None


def _of_flux(trial: Trial, axis: int) -> str | None:
    u = trial.states
    trial.part.check(trial.equation, trial.dim)
    if np.shape(flux := trial.part(trial.equation, u, u, axis)) != u.shape:
        return f"States of shape {u.shape} give the shape {np.shape(flux)}. Return an array shaped like left."
    if gap := trial.gap(flux, trial.equation.flux(u, axis)):
        return f"Between equal states the flux along {AXES[axis]} is off f(u) by {gap:.1e} of its size. Correct it."
    return None


def _outside(trial: Trial, u: Fields, axis: int, outward: int) -> Fields:
    x = [jnp.full_like(u[0], 0.5 + 0.5 * outward * (a == axis)) for a in range(trial.dim)]
    return trial.part.outside(trial.equation, u, Side(axis, outward, jnp.zeros((), u.dtype), x, u))


def _of_side(trial: Trial, axis: int) -> str | None:
    u = trial.states
    trial.part.check(trial.equation, axis, trial.dim)
    for state in (_outside(trial, u, axis, outward) for outward in (-1, 1)):
        if np.shape(state) != u.shape:
            return f"States of shape {u.shape} give the shape {np.shape(state)}. Return an array shaped like inside."
        if not (jnp.isfinite(state).all() and admissible(trial.equation, state)):
            return "A state outside is not finite, or not positive where it must be. Return conserved fields."
    return None


def _of_law(trial: Trial, axis: int) -> str | None:
    law = trial.equation
    u = trial.states
    try:
        law.check(u, trial.dim)
    except ValueError as error:
        return str(error)
    jacobian = np.moveaxis(np.asarray(coefficient_matrix(law, u, axis, trial.dim)), -1, 0)
    speeds = np.linalg.eigvals(jacobian)
    if np.abs(speeds.imag).max() > trial.tolerance**0.5 * np.abs(speeds).max():
        return "f′(u) has complex eigenvalues, so the law is not hyperbolic at these states. Correct the flux."
    if np.any(np.ravel(law.speed(u, axis)) < (1 - trial.tolerance**0.5) * np.abs(speeds).max(1)):
        return "speed is below the largest |eigenvalue| of f′(u), so steps would be unstable. Raise it."
    if not inherits(law, Equation, "eigenvectors"):
        left, right = (np.moveaxis(np.asarray(x), -1, 0) for x in law.eigenvectors(u, axis))
        waves = left @ jacobian @ right
        one = np.eye(len(u))
        if trial.gap(jnp.asarray(left @ right - one), jnp.zeros(()), 1) or trial.gap(jnp.asarray(waves), waves * one):
            return "eigenvectors must give L R = I, and a diagonal L f′(u) R. Check their rows and columns."
    if is_viscous(law):
        slopes = jnp.zeros((trial.dim, *u.shape), u.dtype).at[axis].set(u - jnp.roll(u, 1, 1))
        work = jax.jvp(law.entropy_variables, (u,), (slopes[axis],))[1] * law.viscous_flux(u, slopes, axis)
        if jnp.any(work.sum(0) < -trial.tolerance * jnp.abs(work).max()):
            return "viscous_flux makes entropy: ∂w·g < 0. The law is u_t + div f = div g, so check its sign."
    return None
