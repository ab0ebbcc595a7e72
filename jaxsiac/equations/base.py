"""What a conservation law provides, and what is derived when it does not."""

import abc
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..annotations import Fields, Flag, Gradient, Numeric, Pointwise, Scalar
from ..jax_helpers.arrays import divide, dot, epsilon, larger, like, root, short_max, total
from ..jax_helpers.functions import jacobian_of, rule_of
from ..jax_helpers.fusion import once
from ..jax_helpers.ranges import NOT_NEGATIVE, Range
from ..meshes.basis import gauss
from ..messages.printing import readable
from ..subclassing import inherits, overridden_methods, replace_shortcuts

_PATH_POINTS = 32
_SPEED_SAMPLES = 17
# A subclass may override these methods of a built-in law, and keep its inviscid physics.
_BESIDE_THE_FLUX = {"check", "fields", "parameter_ranges", "reflect", "viscous_flux"}


class Equation(eqx.Module):
    """u_t + div f(u) = div g(u, ∇u), with a convex entropy U. Subclass it for a law of your own.

    A scalar law needs `flux` and `entropy`; a system also `fields` and `entropy_flux`. Every
    method acts point by point on arrays with the fields on the first axis. Floating-point
    attributes are parameters: they can be differentiated, tuned and batched.
    """

    convex: ClassVar[bool] = False
    """Set it if every wave is genuinely nonlinear or linearly degenerate, which lets `SubcellDG` steepen a system."""

    __repr__ = readable

    @abc.abstractmethod
    def flux(self, u: Fields, axis: int) -> Fields:
        """f(u) along an axis.

        Args:
            u: states, of shape (fields, *points).
            axis: 0, 1 or 2.

        Returns:
            An array shaped like `u`.
        """

    @abc.abstractmethod
    def entropy(self, u: Fields) -> Pointwise:
        """The convex entropy U(u).

        Args:
            u: states, of shape (fields, *points).

        Returns:
            One value a point, of shape (*points).
        """

    def fields(self, dim: int) -> tuple[str, ...]:
        """The names of the conserved fields. By default one, "u".

        Args:
            dim: the number of axes.

        Returns:
            One name a field, in the order of a state's first axis.
        """
        return ("u",)

    def entropy_variables(self, u: Fields) -> Fields:
        """w = ∂U/∂u, by default through autodiff.

        Args:
            u: states, of shape (fields, *points).

        Returns:
            An array shaped like `u`.
        """
        if rule_of(self.entropy, u) == "none":
            return jacobian_of(lambda v: entropy_of(self, v), u)[0]
        return jax.grad(lambda v: jnp.sum(self.entropy(v)))(u)

    def entropy_flux(self, u: Fields, axis: int) -> Pointwise:
        """F with F′ = w·f′. For a scalar law, ∫ w f′ from 0 to u by quadrature.

        Args:
            u: states, of shape (fields, *points).
            axis: 0, 1 or 2.

        Returns:
            One value a point, of shape (*points).
        """
        path, weights = _path(jnp.zeros_like(u), u)
        slope = jnp.sum(jacobian_of(lambda v: self.flux(v, axis), path) * u[None, :, None], axis=1)
        return jnp.sum(weights * self.entropy_variables(path) * slope, axis=(0, 1))

    def entropy_potential(self, u: Fields, axis: int) -> Pointwise:
        """ψ = w·f − F."""
        return dot(self.entropy_variables(u), self.flux(u, axis))[0] - entropy_flux_of(self, u, axis)[0]

    def speed(self, u: Fields, axis: int) -> Pointwise:
        """The largest |eigenvalue| of f′(u), or a close upper bound.

        Args:
            u: states, of shape (fields, *points).
            axis: 0, 1 or 2.

        Returns:
            One value a point, of shape (*points).
        """
        return spectral_bound(jacobian_of(lambda v: self.flux(v, axis), u))

    def viscous_flux(self, u: Fields, gradient: Gradient, axis: int) -> Fields:
        """g along an axis. A law that does not define it is inviscid.

        It must dissipate: `nu * gradient[axis]` with ν ≥ 0 adds νΔu.

        Args:
            u: states, of shape (fields, *points).
            gradient: ∂u/∂x_k as `gradient[k]`, of shape (dimensions, fields, *points).
            axis: 0, 1 or 2.

        Returns:
            An array shaped like `u`.
        """
        return jnp.zeros_like(u)

    def face_speed(self, left: Fields, right: Fields, axis: int) -> Pointwise:
        """The largest speed between two states. It is sampled, as a non-convex flux peaks in between.

        Args:
            left: the states before the faces, of shape (fields, *points).
            right: those after them.
            axis: 0, 1 or 2.

        Returns:
            One value a point, of shape (*points).
        """
        return sampled_speed(self, left, right, axis, _SPEED_SAMPLES)

    def entropy_conservative_flux(self, left: Fields, right: Fields, axis: int) -> Fields:
        """A symmetric flux with ⟦w⟧·f = ⟦w·f − F⟧. For a scalar law, ∫ f dw / ∫ dw by quadrature.

        Args:
            left: the states before the faces, of shape (fields, *points).
            right: those after them.
            axis: 0, 1 or 2.

        Returns:
            An array shaped like `left`.
        """
        path, weights = _path(left, right)
        weights = weights * jacobian_of(self.entropy_variables, path)[0]
        return jnp.sum(weights * self.flux(path, axis), axis=1) / jnp.sum(weights, axis=1)

    def eigenvectors(self, u: Fields, axis: int) -> tuple[Array, Array]:
        """The matrices with L R = I and L f′(u) R diagonal.

        With them `SubcellDG` reconstructs a system wave by wave, which rings less than field by field. The default,
        a pair of identities, gives the latter.

        Args:
            u: states, of shape (fields, *points).
            axis: 0, 1 or 2.

        Returns:
            (L, R), each of shape (fields, fields, *points).
        """
        identity = jacobian_of(lambda v: v, u)
        return identity, identity

    def positive(self, u: Fields) -> dict[str, Pointwise]:
        """Quantities that must stay positive, which turn the limiter on. By default there are none.

        Args:
            u: states, of shape (fields, *points).

        Returns:
            Each by its name, of shape (*points). Each must be concave where those before it are positive.
        """
        return {}

    def reflect(self, u: Fields, axis: int) -> Fields:
        """The mirror image of a state in a wall, which `Wall` needs.

        Args:
            u: states, of shape (fields, *points).
            axis: the wall's normal.

        Returns:
            An array shaped like `u`.

        Raises:
            ValueError: unless the law defines it.
        """
        raise ValueError(
            f"Wall() needs a velocity to reflect, which {type(self).__name__} does not have. "
            "Use Outflow() or Dirichlet(...), or define reflect(u, axis) on the equation."
        )

    def check(self, states: Numeric, dim: int = 1) -> None:
        """Test the entropy pair. `check_part` tests more.

        Args:
            states: where to test it, of shape (fields, ...).
            dim: the number of axes.

        Raises:
            ValueError: unless U is convex and F′ = w·f′ there.
        """
        u = jnp.asarray(states, float).reshape(len(self.fields(dim)), -1)
        mismatch, convex = entropy_pair_defects(self, u, dim)
        if not convex:
            raise ValueError(f"The entropy of {type(self).__name__} is not convex at these states; correct it.")
        if not mismatch <= pair_tolerance(u):
            raise ValueError(
                f"The entropy flux of {type(self).__name__} is inconsistent: F′ differs from U′·f′ by "
                f"{float(mismatch):.1e} of its size. Define entropy_flux(u, axis) so that the two agree."
            )

    def open_state(self, inside: Fields, mean: Fields, axis: int, outward: int | Array) -> Fields:
        """The state beyond an open side. The waves of a user's system are unknown, so all count as incoming."""
        if len(inside) > 1:
            return mean
        leaving = [outward * jacobian_of(lambda v: self.flux(v, axis), u)[0] > 0 for u in (inside, mean)]
        return jnp.where(leaving[0] & leaving[1], inside, mean)


def is_built_in(equation: Equation) -> bool:
    """Whether the law is one of ours, or a subclass whose inviscid physics is unchanged, and so needs no check."""
    return isinstance(equation, AbstractBuiltIn) and overridden_methods(type(equation)) <= _BESIDE_THE_FLUX


def is_altered(equation: Equation) -> bool:
    """Whether the law is a subclass of one of ours, with inviscid physics of its own."""
    return isinstance(equation, AbstractBuiltIn) and not is_built_in(equation)


def is_fastest_at_the_ends(equation: Equation) -> bool:
    """Whether no wave between two states is faster than those of the states themselves."""
    return inherits(equation, AbstractBuiltIn, "face_speed")


def derives_wave_speeds(equation: Equation, dim: int) -> bool:
    """Whether the law is a system without a `speed`, which then comes from powers of the flux's Jacobian."""
    return len(equation.fields(dim)) > 1 and inherits(equation, Equation, "speed")


def has_square_entropy(equation: Equation) -> bool:
    """Whether U = |u|²/2."""
    return inherits(equation, AbstractSquareEntropy, "entropy", "entropy_variables")


def homogeneity(equation: Equation) -> int | None:
    """k where f(s·u) = sᵏ f(u), if that is known."""
    if isinstance(equation, AbstractSquareEntropy) and is_built_in(equation) and not is_viscous(equation):
        return equation.flux_power
    return None


def is_viscous(equation: Equation) -> bool:
    """Whether the law has a viscous flux."""
    if isinstance(equation, AbstractDiffusing) and inherits(equation, AbstractDiffusing, "viscous_flux"):
        return own_field(equation, "diffusion", AbstractDiffusing) is not None
    return not inherits(equation, Equation, "viscous_flux")


def own_field(equation: Equation, name: str, owner: Any) -> Any:
    """That field of `owner`; or None for another law, or one that has declared its own of this name."""
    declared = getattr(equation, "__dataclass_fields__", {}).get(name)
    return getattr(equation, name) if declared is owner.__dataclass_fields__[name] else None


def sampled_speed(equation: Equation, left: Fields, right: Fields, axis: int, samples: int) -> Pointwise:
    """The largest speed at this many equally spaced states from `left` to `right`."""
    share = like(np.linspace(0, 1, samples).reshape(1, -1, *[1] * (left.ndim - 1)), left)
    between = (1 - share) * left[:, None] + share * right[:, None]
    return short_max(equation.speed(between, axis).reshape(between.shape[1:]), 0)[0]


def spectral_bound(matrix: Float[Array, "fields fields *points"]) -> Pointwise:
    """The largest |eigenvalue| of a matrix with real ones, or a close upper bound."""
    if len(matrix) == 1:
        return jnp.abs(matrix[0, 0])
    # tr(A¹⁶)^(1/16) is at most fields^(1/16) times too large.
    second = _square(once(matrix))
    scale = once(total(second[i, i] for i in range(len(matrix))))
    eighth = _square(_square(once(second * once(divide(jnp.ones_like(scale), scale))[None, None])))
    trace = total(eighth[i, j] * eighth[j, i] for i, j in np.ndindex(eighth.shape[:2]))
    return once(root(scale * root(root(root(trace)))))


def admissible(equation: Equation, u: Fields) -> Flag:
    """Whether every quantity that must be positive is. NaN passes; it is a blow-up."""
    return ~functools.reduce(jnp.logical_or, (jnp.any(q <= 0) for q in equation.positive(u).values()), jnp.array(False))


def pair_tolerance(u: Fields) -> float:
    """The relative mismatch that rounding and the default quadrature can explain."""
    return max(1e-4, 1e4 * epsilon(u))


def entropy_pair_defects(equation: Equation, u: Fields, dim: int) -> tuple[Scalar, Flag]:
    """The largest relative mismatch of F′ = w·f′, and whether U″ is positive semi-definite."""
    w = equation.entropy_variables(u)
    mismatch = like(0.0, u)
    for axis in range(dim):
        terms = w[:, None] * jacobian_of(functools.partial(_flux_of, equation, axis), u)
        slope = jacobian_of(functools.partial(entropy_flux_of, equation, axis=axis), u)[0]
        size = jnp.max(jnp.sum(jnp.abs(terms), 0) + jnp.abs(slope), axis=-1)
        error = jnp.max(jnp.abs(jnp.sum(terms, 0) - slope), axis=-1)
        mismatch = jnp.maximum(mismatch, jnp.max(divide(error, size)))
    hessian, convex = jacobian_of(equation.entropy_variables, u), jnp.array(True)
    for _ in range(len(u)):
        pivot = hessian[:1, :1]
        convex &= jnp.all(pivot >= 0)
        removed = hessian[1:, :1] * divide(hessian[:1, 1:], pivot)
        hessian = hessian[1:, 1:] - (1 - 100 * epsilon(u)) * removed
    return mismatch, convex


def entropy_of(equation: Equation, u: Fields) -> Fields:
    """U(u) with a field axis of length one."""
    return equation.entropy(u).reshape(1, *u.shape[1:])


def entropy_flux_of(equation: Equation, u: Fields, axis: int) -> Fields:
    """F(u) with a field axis of length one."""
    return equation.entropy_flux(u, axis).reshape(1, *u.shape[1:])


def potential(equation: Equation, u: Fields, axis: int) -> Fields:
    """ψ = w·f − F, with a field axis of length one."""
    return equation.entropy_potential(u, axis).reshape(1, *u.shape[1:])


def _flux_of(equation: Equation, axis: int, u: Fields) -> Fields:
    return equation.flux(u, axis)


def _square(matrix: jax.Array) -> jax.Array:
    return once(total(matrix[:, k : k + 1] * matrix[k : k + 1] for k in range(len(matrix))))


def _path(start: Fields, end: Fields) -> tuple[jax.Array, jax.Array]:
    """Gauss points of the straight path, along a new second axis, and weights that sum to 1."""
    shape = (1, -1, *[1] * (start.ndim - 1))
    nodes, weights = (like(a.reshape(shape), start) for a in gauss(_PATH_POINTS))
    return (1 - nodes) / 2 * start[:, None] + (1 + nodes) / 2 * end[:, None], weights / 2


class AbstractBuiltIn(Equation):
    """A law whose fastest wave between two states is that of one of them."""

    convex: ClassVar[bool] = True

    def face_speed(self, left: Fields, right: Fields, axis: int) -> Pointwise:
        """max(|f′(u⁻)|, |f′(u⁺)|)."""
        return larger(self.speed(left, axis), self.speed(right, axis))


class AbstractDiffusing(AbstractBuiltIn):
    """A law that gains νΔu if it is given a `diffusion`."""

    # As a keyword, it leaves the arguments of a user's subclass where they are.
    diffusion: Scalar | None = eqx.field(default=None, kw_only=True)

    def viscous_flux(self, u: Fields, gradient: Gradient, axis: int) -> Fields:
        """g = ν∂u."""
        return jnp.zeros_like(u) if self.diffusion is None else like(self.diffusion, u) * gradient[axis]

    def parameter_ranges(self) -> dict[str, Range]:
        """ν ≥ 0."""
        return {"diffusion": NOT_NEGATIVE}


class AbstractSquareEntropy(AbstractDiffusing):
    """A scalar law with U = u²/2, which allows closed forms."""

    # k where f(s·u) = sᵏ f(u), which lets `solve` rescale very small or large data exactly.
    flux_power: ClassVar[int]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        replace_shortcuts(cls, Equation, ["speed", "face_speed", "convex"], ["flux"])
        replace_shortcuts(cls, Equation, ["entropy_variables"], ["entropy"])
        replace_shortcuts(cls, Equation, ["entropy_flux", "entropy_conservative_flux"], ["flux", "entropy"])

    def entropy(self, u: Fields) -> Pointwise:
        """U = u²/2."""
        return 0.5 * u[0] ** 2

    def entropy_variables(self, u: Fields) -> Fields:
        """w = u."""
        return u
