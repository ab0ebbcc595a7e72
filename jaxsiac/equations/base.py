"""What a conservation law provides, and what is derived when it does not."""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..mesh.basis import gauss
from ..support.annotations import Fields, Flag, Gradient, Numeric, Pointwise, Scalar
from ..support.arrays import divide, dot, epsilon, like, root, total
from ..support.functions import jacobian_of, rule_of
from ..support.primitives import larger, short_max
from ..support.printing import readable
from ..support.ranges import NOT_NEGATIVE, Range
from ..support.subclassing import inherits, overridden_methods, replace_shortcuts
from .characteristics import Characteristics
from .normals import Normal, axis_normal, nonzero_components, times
from .riemann_solvers import davis_speeds, hll

_PATH_POINTS = 32
SPEED_SAMPLES = 17
# A subclass may override these methods of a built-in law, and keep its inviscid physics.
_BESIDE_THE_FLUX = {
    "check",
    "fields",
    "parameter_ranges",
    "reflect",
    "viscous_flux",
    "intrinsic_source",
    "output_quantities",
}


class Equation(eqx.Module):
    """The base class of conservation laws u_t + div f(u) = div g(u, ∇u), with a convex entropy U.

    Subclass it for a law that is not built in, and test the result with `check_part`. f is the inviscid flux, and g the
    viscous flux.

    A scalar law needs `entropy`, and `flux` or `normal_flux`; a system also `fields` and `entropy_flux`. With
    primitive variables and `normal_characteristics`, `SubcellDG` treats a system as it does the built-in gas.
    Every method acts point by point on arrays with the fields on the first axis. Floating-point
    attributes are parameters: they can be differentiated, tuned and batched.
    """

    convex: ClassVar[bool] = False
    """Whether every wave is genuinely nonlinear or linearly degenerate. If set, `SubcellDG` steepens a system."""

    # Whether the first field is a depth that may be 0, which `SubcellDG` then treats as `ShallowWater`'s.
    has_dry_states: ClassVar[bool] = False

    __repr__ = readable

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not callable(cls.fields):
            raise TypeError(f"{cls.__name__}.fields must be a method. Return the names from def fields(self, dim).")
        _complete_flux(cls)

    def flux(self, u: Fields, axis: int) -> Fields:
        """The physical (inviscid) flux f(u) along an axis.

        Args:
            u: states, of shape (fields, *points).
            axis: the direction: 0, 1 or 2 for x, y or z.

        Returns:
            An array shaped like `u`.
        """
        raise NotImplementedError(f"{type(self).__name__} defines neither flux nor normal_flux.")

    # Type checkers cannot see that a law with `normal_flux` is given a `flux`.
    if not TYPE_CHECKING:
        flux = abc.abstractmethod(flux)

    def normal_flux(self, u: Fields, normal: Normal) -> Fields:
        """The physical flux along a unit normal, n·f(u). A law defines this or `flux`, and gets the other.

        Args:
            u: states, of shape (fields, *points).
            normal: a unit vector, as three numbers or arrays of shape (*points). Those beyond the mesh's axes are 0.

        Returns:
            An array shaped like `u`.
        """
        return _summed_over_axes(self.flux, u, normal)

    @abc.abstractmethod
    def entropy(self, u: Fields) -> Pointwise:
        """The convex entropy U(u).

        Args:
            u: states, of shape (fields, *points).

        Returns:
            One value for each point, of shape (*points).
        """

    def fields(self, dim: int) -> tuple[str, ...]:
        """The names of the conserved fields. By default one, "u".

        Args:
            dim: the number of space dimensions.

        Returns:
            One name for each field, in the order of a state's first axis.
        """
        return ("u",)

    def entropy_variables(self, u: Fields) -> Fields:
        """The entropy variables w = ∂U/∂u, by default through automatic differentiation.

        Args:
            u: states, of shape (fields, *points).

        Returns:
            An array shaped like `u`.
        """
        if rule_of(self.entropy, u) == "none":
            return jacobian_of(lambda v: entropy_of(self, v), u)[0]
        return jax.grad(lambda v: jnp.sum(self.entropy(v)))(u)

    def entropy_flux(self, u: Fields, axis: int) -> Pointwise:
        """The entropy flux F along an axis, which satisfies F′ = w·f′ for the entropy variables w.

        A system must define it. For a scalar law the default is ∫ w f′ from 0 to u, by quadrature.

        Args:
            u: states, of shape (fields, *points).
            axis: the direction: 0, 1 or 2 for x, y or z.

        Returns:
            One value for each point, of shape (*points).
        """
        path, weights = _path(jnp.zeros_like(u), u)
        slope = jnp.sum(jacobian_of(lambda v: self.flux(v, axis), path) * u[None, :, None], axis=1)
        return jnp.sum(weights * self.entropy_variables(path) * slope, axis=(0, 1))

    def entropy_potential(self, u: Fields, axis: int) -> Pointwise:
        """ψ = w·f − F."""
        return dot(self.entropy_variables(u), self.flux(u, axis))[0] - entropy_flux_of(self, u, axis)[0]

    def speed(self, u: Fields, axis: int) -> Pointwise:
        """The largest wave speed: the spectral radius of the flux Jacobian f′(u), or a close upper bound.

        Args:
            u: states, of shape (fields, *points).
            axis: the direction: 0, 1 or 2 for x, y or z.

        Returns:
            One value for each point, of shape (*points).
        """
        if has_characteristics(self):
            waves = self.normal_characteristics(self.to_primitive(u), axis_normal(axis))  # type: ignore[attr-defined]
            return jnp.abs(waves.velocity) + waves.signal_speed
        return jacobian_speed(self, u, axis)

    def normal_characteristics(self, primitive: Fields, normal: Normal) -> Characteristics:
        """The characteristic decomposition along a normal.

        It gives `speed`, and makes `SubcellDG` reconstruct the primitive variables.

        A law that defines it also defines `primitive_fields(dim)`, `to_primitive(u)` and `from_primitive(primitive)`.

        Args:
            primitive: the primitive variables, of shape (fields, *points).
            normal: the unit normal, as for `normal_flux`.

        Returns:
            The `Characteristics`.

        Raises:
            NotImplementedError: unless the law defines it.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define normal_characteristics.")

    def normal_riemann_flux(self, left: Fields, right: Fields, normal: Normal) -> Fields:
        """The Riemann solver of a law with `normal_characteristics`, which `SubcellDG` takes unless it has a `flux`.

        The default is the HLL solver of Harten, Lax and van Leer, SIAM Rev. 25 (1983) 35.

        Args:
            left: the primitive variables on the low side of the faces, of shape (fields, *points).
            right: the values on the high side of the faces, in the same shape.
            normal: the unit normal, as for `normal_flux`.

        Returns:
            The flux of the conserved fields, shaped like `left`.
        """
        slowest, fastest = davis_speeds(*(self.normal_characteristics(w, normal)[:2] for w in (left, right)))
        states = [self.from_primitive(w) for w in (left, right)]  # type: ignore[attr-defined]
        return hll(states, [self.normal_flux(u, normal) for u in states], slowest, fastest)

    def flux_in_front(self, left: Fields, right: Fields, normal: Normal, aligned: Pointwise) -> Fields:
        """`normal_riemann_flux`, which fades into HLL as far as the face crosses the front of a strong shock.

        A front that is `aligned` with the mesh breaks up (the carbuncle) unless those faces damp shear.
        """
        flux = self.normal_riemann_flux(left, right, normal)
        if inherits(self, Equation, "normal_riemann_flux"):
            return flux
        return flux + aligned[None] * (Equation.normal_riemann_flux(self, left, right, normal) - flux)

    def conducted_heat(self, left: Fields, right: Fields) -> Fields:
        """The part of the jump in the conserved fields that heat conduction removes, given the primitive variables."""
        return jnp.zeros_like(left)

    def largest_in_range(self, top: Fields, bottom: Fields) -> Fields:
        """The primitive state that sets the scales of a range of them. It must not depend on a variable's sign."""
        return jnp.where(top >= -bottom, top, bottom)

    def positive_of_primitive(self, primitive: Fields) -> list[Pointwise]:
        """The values of `positive`, from the primitive variables."""
        return list(self.positive(self.from_primitive(primitive)).values())  # type: ignore[attr-defined]

    def intrinsic_source(self, u: Fields, t: Scalar, *x: Array) -> Fields:
        """A source that belongs to the law, such as a reaction. It is added to that of the `Scheme`.

        Args:
            u: states, of shape (fields, *points).
            t: the time.
            *x: the points, as one array for each axis.

        Returns:
            An array shaped like `u`.
        """
        return jnp.zeros_like(u)

    def nonconservative_terms(self, u: Fields, gradient: Gradient) -> Fields:
        """The non-conservative products Σ_k B_k(u) ∂u/∂x_k. By default there are none.

        Define them for a law u_t + div f(u) + Σ_k B_k(u) ∂u/∂x_k = 0. `speed` must then cover the waves of f′ + B.
        Jumps between elements count along a straight path. Where a shock makes these terms ambiguous, the result
        depends on the scheme.

        Args:
            u: states, of shape (fields, *points).
            gradient: ∂u/∂x_k as `gradient[k]`, of shape (dimensions, fields, *points).

        Returns:
            An array shaped like `u`.
        """
        return jnp.zeros_like(u)

    def output_quantities(self, u: Fields) -> dict[str, Pointwise]:
        """The derived quantities that solutions, plots and exports offer beside the conserved fields.

        By default they are the primitive variables of a law with `normal_characteristics`.

        Args:
            u: states, of shape (fields, *points).

        Returns:
            Each by its name, of shape (*points).
        """
        return primitives_by_name(self, u) if has_characteristics(self) else {}

    def viscous_flux(self, u: Fields, gradient: Gradient, axis: int) -> Fields:
        """The viscous flux g along an axis. A law that does not define it is inviscid.

        It must dissipate: `nu * gradient[axis]` with ν ≥ 0 adds νΔu.

        Args:
            u: states, of shape (fields, *points).
            gradient: ∂u/∂x_k as `gradient[k]`, of shape (dimensions, fields, *points).
            axis: the direction: 0, 1 or 2 for x, y or z.

        Returns:
            An array shaped like `u`.
        """
        return jnp.zeros_like(u)

    def face_speed(self, left: Fields, right: Fields, axis: int) -> Pointwise:
        """The largest wave speed between two states. It is sampled, since that of a non-convex flux peaks in between.

        Args:
            left: the states on the low side of the faces, of shape (fields, *points).
            right: the values on the high side of the faces, in the same shape.
            axis: the direction: 0, 1 or 2 for x, y or z.

        Returns:
            One value for each point, of shape (*points).
        """
        return sampled_speed(self, left, right, axis, 2 if is_fastest_at_the_ends(self) else SPEED_SAMPLES)

    def entropy_conservative_flux(self, left: Fields, right: Fields, axis: int) -> Fields:
        """The symmetric two-point flux that `EntropyConservative` uses.

        It must satisfy ⟦w⟧·f = ⟦w·f − F⟧, where ⟦·⟧ is the jump between the two states. For a scalar law the default is
        ∫ f dw / ∫ dw, by quadrature.

        Args:
            left: the states on the low side of the faces, of shape (fields, *points).
            right: the values on the high side of the faces, in the same shape.
            axis: the direction: 0, 1 or 2 for x, y or z.

        Returns:
            An array shaped like `left`.
        """
        path, weights = _path(left, right)
        weights = weights * jacobian_of(self.entropy_variables, path)[0]
        return jnp.sum(weights * self.flux(path, axis), axis=1) / jnp.sum(weights, axis=1)

    def eigenvectors(self, u: Fields, axis: int) -> tuple[Array, Array]:
        """The left and right eigenvectors of the flux Jacobian: matrices with L R = I and L f′(u) R diagonal.

        Define them so that `SubcellDG` reconstructs a system in characteristic variables, which oscillates less. The
        default is a pair of identities, which reconstructs field by field.

        Args:
            u: states, of shape (fields, *points).
            axis: the direction: 0, 1 or 2 for x, y or z.

        Returns:
            (L, R), each of shape (fields, fields, *points).
        """
        identity = jacobian_of(lambda v: v, u)
        return identity, identity

    def positive(self, u: Fields) -> dict[str, Pointwise]:
        """The quantities that the positivity limiter must keep positive, such as density. By default there are none.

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
        """Test that the entropy and the entropy flux fit the flux. `check_part` tests more.

        Args:
            states: where to test it, of shape (fields, ...).
            dim: the number of space dimensions.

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


def _complete_flux(cls: type[Equation]) -> None:
    """Give a class that defines one form of the flux the other, from that very definition, so that `super()` works."""
    by_axis, by_normal = (vars(cls).get(name) for name in ("flux", "normal_flux"))

    def flux(self: Equation, u: Fields, axis: int) -> Fields:
        """`normal_flux` along an axis."""
        return by_normal.__get__(self)(u, axis_normal(axis))  # type: ignore[union-attr]

    def normal_flux(self: Equation, u: Fields, normal: Normal) -> Fields:
        """Σ n_k f_k(u)."""
        return _summed_over_axes(by_axis.__get__(self), u, normal)  # type: ignore[union-attr]

    if (by_axis is None) != (by_normal is None):
        setattr(cls, *(("flux", flux) if by_axis is None else ("normal_flux", normal_flux)))


def _summed_over_axes(flux: Callable[[Fields, int], Fields], u: Fields, normal: Normal) -> Fields:
    return total(times(n if np.ndim(n) == 0 else n[None], flux(u, axis)) for axis, n in nonzero_components(normal))


def primitives_by_name(equation: Any, u: Fields) -> dict[str, Pointwise]:
    """The primitive variables of a law that has them."""
    dim = next(dim for dim in (1, 2, 3) if len(equation.fields(dim)) == len(u))
    return dict(zip(equation.primitive_fields(dim), equation.to_primitive(u), strict=True))


def has_characteristics(equation: Equation) -> bool:
    """Whether the law defines `normal_characteristics`."""
    return not inherits(equation, Equation, "normal_characteristics")


def has_nonconservative_terms(equation: Equation) -> bool:
    """Whether the law defines `nonconservative_terms`."""
    return not inherits(equation, Equation, "nonconservative_terms")


def jacobian_speed(equation: Equation, u: Fields, axis: int) -> Pointwise:
    """A close upper bound on the |eigenvalues| of f′(u), by autodiff."""
    return spectral_bound(jacobian_of(lambda v: equation.flux(v, axis), u))


def is_built_in(equation: Equation) -> bool:
    """Whether the law is one of ours, or a subclass whose inviscid physics is unchanged, and so needs no check."""
    return isinstance(equation, AbstractBuiltIn) and overridden_methods(type(equation)) <= _BESIDE_THE_FLUX


def is_altered(equation: Equation) -> bool:
    """Whether the law is a subclass of one of ours, with inviscid physics of its own."""
    return isinstance(equation, AbstractBuiltIn) and not is_built_in(equation)


def is_fastest_at_the_ends(equation: Equation) -> bool:
    """Whether no wave between two states is faster than those of the states themselves."""
    is_convex_system = equation.convex and has_characteristics(equation) and inherits(equation, Equation, "face_speed")
    return is_convex_system or inherits(equation, AbstractBuiltIn, "face_speed")


def derives_wave_speeds(equation: Equation, dim: int) -> bool:
    """Whether the law is a system without a `speed`, which then comes from powers of the flux's Jacobian."""
    return len(equation.fields(dim)) > 1 and inherits(equation, Equation, "speed", "normal_characteristics")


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
    """The field `name` of `owner`; or None for another law, or one that has declared its own of this name."""
    declared = getattr(equation, "__dataclass_fields__", {}).get(name)
    is_ours = declared is owner.__dataclass_fields__[name] and getattr(type(equation), name) is getattr(owner, name)
    return getattr(equation, name) if is_ours else None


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
    second = _square(matrix)
    scale = total(second[i, i] for i in range(len(matrix)))
    eighth = _square(_square(second * divide(jnp.ones_like(scale), scale)[None, None]))
    trace = total(eighth[i, j] * eighth[j, i] for i, j in np.ndindex(eighth.shape[:2]))
    return root(scale * root(root(root(trace))))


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
        terms = w[:, None] * coefficient_matrix(equation, u, axis, dim)
        slope = jacobian_of(functools.partial(entropy_flux_of, equation, axis=axis), u)[0]
        size = jnp.max(jnp.sum(jnp.abs(terms), 0) + jnp.abs(slope), axis=-1)
        error = jnp.max(jnp.abs(jnp.sum(terms, 0) - slope), axis=-1)
        mismatch = jnp.maximum(mismatch, jnp.max(divide(error, size)))
    hessian = jacobian_of(equation.entropy_variables, u)
    convex = jnp.array(True)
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


def coefficient_matrix(equation: Equation, u: Fields, axis: int, dim: int) -> Float[Array, "fields fields *points"]:
    """The matrix before ∂u/∂x along an axis: f′, plus that of any non-conservative terms."""

    def terms(derivative: Fields) -> Fields:
        gradient = jnp.stack([jnp.broadcast_to(like(n, u), u.shape) * derivative for n in axis_normal(axis)[:dim]])
        return equation.nonconservative_terms(u, gradient)

    matrix = jacobian_of(lambda v: equation.flux(v, axis), u)
    return matrix + jacobian_of(terms, u) if has_nonconservative_terms(equation) else matrix


def _square(matrix: jax.Array) -> jax.Array:
    return total(matrix[:, k : k + 1] * matrix[k : k + 1] for k in range(len(matrix)))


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
