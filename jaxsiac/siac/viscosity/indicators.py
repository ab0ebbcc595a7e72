"""What a viscosity is given."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ...equations.base import entropy_flux_of, entropy_of
from ...spaces.common.stage import Stage
from ...support.annotations import Nodal, PerElement, Scalar, State
from ...support.arrays import clip, divide, dot, epsilon, largest, like, total
from ...support.primitives import NOISE, larger
from ...support.printing import readable
from ...support.subclassing import overridden_methods

Elements = Float[Array, "*elements"]


class Indicators:
    """The state and the shock sensors of each element, which an artificial viscosity is given.

    You need it only for a viscosity of your own, which is a module whose `__call__(indicators)` returns ν ≥ 0 of shape
    `mesh.elements`. Only the members that it reads are computed.
    """

    def __init__(self, stage: Stage) -> None:
        self._stage = stage

    @property
    def t(self) -> Scalar:
        """The time."""
        return self._stage.t

    @property
    def u(self) -> State:
        """The state, of shape (fields, *elements, *nodes)."""
        return self._stage.grid.swap(self._stage.u)

    @property
    def width(self) -> Elements:
        """The length Δx of the element's shortest edge; on `SubcellDG`, that of a subcell."""
        grid = self._stage.grid
        return self._plain(grid.smallest_width(self._stage.u) * grid.cell_width)

    @property
    def node_gap(self) -> Elements:
        """The smallest distance h between Lobatto nodes of the degree; on `SubcellDG`, the width of a subcell."""
        return self.width * (self._stage.grid.node_gap / self._stage.grid.cell_width)

    @property
    def speed(self) -> Elements:
        """The largest wave speed max |f′(u)| over the element's nodes and axes."""
        return self._plain(functools.reduce(larger, self._stage.speeds))

    @property
    def residual(self) -> Elements:
        """The normalised entropy residual max |D_h| / ‖U − Ū‖∞ of the uncorrected scheme, which is a rate."""
        return self.residual_with(upwind=False)

    @property
    def roughness(self) -> Elements:
        """The share, from 0 to 1, of the element's variation that lies in its highest modes."""
        stage = self._stage
        grid = self._stage.grid
        weights = np.sqrt(grid.weights)
        modes = np.polynomial.legendre.legvander(grid.nodes, grid.space.degree)
        top = np.linalg.qr(weights[:, None] * modes)[0][:, -1] / weights
        lower = np.eye(len(top)) - np.outer(top, top * grid.weights) / (top**2 @ grid.weights)
        high = dot(stage.w - grid.on_axes(lower, stage.w), stage.level - grid.on_axes(lower, stage.level))
        share = divide(grid.element_mean(high), self._variation, self._noise)
        return self._plain(clip(share, 0.0, 1.0))

    @property
    def variation(self) -> Elements:
        """The element's mean of (w − w̄_e)·(u − ū_e), over ‖U − Ū‖∞."""
        return self._plain(divide(self._variation, self._spread))

    @property
    def jump(self) -> Elements:
        """The largest ⟦w⟧·⟦u⟧ on the element's faces, over ‖U − Ū‖∞."""
        stage = self._stage
        grid = self._stage.grid
        w = self._stage.equation.entropy_variables
        jumps = (grid.element_max(dot(w(b) - w(a), b - a)) for a, b in stage.faces)
        sides = [side for axis, jump in enumerate(jumps) for side in grid.sides(jump, axis)]
        return self._plain(divide(functools.reduce(larger, sides), self._spread))

    def residual_with(self, upwind: bool) -> Elements:
        """`residual`; if `upwind`, with the entropy flux {{F}} + λ(u⁻ − u⁺)/2 on the faces, for a scalar law."""
        stage = self._stage
        misplaced = stage.entropy_residual(stage.residual, self._upwind_fluxes()) if upwind else stage.misplaced
        defect = stage.grid.element_max(jnp.abs(misplaced))
        return self._plain(defect * divide(like(1.0, defect), self._spread))

    def _upwind_fluxes(self) -> list[Nodal]:
        """{{F}} + λ(u⁻ − u⁺)/2 along each axis."""
        stage = self._stage

        def flux(left: Nodal, right: Nodal, direction: int) -> Nodal:
            mean = 0.5 * total(entropy_flux_of(stage.equation, u, direction) for u in (left, right))
            return mean + 0.5 * stage.equation.face_speed(left, right, direction).reshape(left.shape) * (left - right)

        return [stage.grid.through_faces(functools.partial(flux, *pair), a) for a, pair in enumerate(stage.faces)]

    @functools.cached_property
    def _variation(self) -> PerElement:
        stage = self._stage
        mean = self._stage.grid.element_mean
        return mean(dot(stage.w - mean(stage.w), stage.level - mean(stage.level)))

    @functools.cached_property
    def _noise(self) -> Scalar:
        size = jnp.sum(self._stage.magnitude) / self._stage.grid.total_volume
        return lax.stop_gradient(NOISE * epsilon(size) * size)

    @functools.cached_property
    def _spread(self) -> Scalar:
        """‖U − Ū‖∞, kept above rounding error."""
        stage = self._stage
        grid = self._stage.grid
        if len(stage.u) == 1:
            entropy = entropy_of(stage.equation, stage.u)
            distance = jnp.abs(entropy - grid.mean(entropy))
        else:
            # A change of units adds a multiple of the density to a gas's U. This form ignores it.
            mean = grid.mean(stage.level)
            distance = 0.5 * dot(stage.w - stage.equation.entropy_variables(mean), stage.level - mean)
        return larger(largest(grid.element_max(distance)), self._noise)

    def _plain(self, x: ArrayLike) -> Elements:
        grid = self._stage.grid
        full = (1,) * (1 + grid.dim) + grid.mesh.elements
        return jnp.broadcast_to(like(x, self._stage.u), full).reshape(grid.mesh.elements)


class AbstractViscosity(eqx.Module):
    """The base class of artificial viscosities. Subclass it for a shock sensor or a learned model of your own.

    The viscosity ν sets how much entropy a correction removes in each element: φ_diss = ν ∫∇w·∇u, where w are the
    entropy variables.

    Define `__call__`. Floating-point fields are parameters, which `tune` fits by default. Any other
    module or function with that signature serves as well.
    """

    __repr__ = readable

    @abc.abstractmethod
    def __call__(self, indicators: Indicators) -> Elements:
        """Compute the artificial viscosity ν in each element.

        Args:
            indicators: the state, and measures of each element.

        Returns:
            An array of shape `mesh.elements`. A negative entry fails the run.
        """


class AbstractScaleFree(AbstractViscosity):
    """A viscosity that is never negative, and follows the data when they are rescaled."""


def is_scale_free(viscosity: object) -> bool:
    """Whether it is one of ours, as we wrote it. A subclass may add a term with units of its own."""
    return isinstance(viscosity, AbstractScaleFree) and not overridden_methods(type(viscosity))


def viscosity_at(viscosity: Callable[[Indicators], Elements], stage: Stage) -> Elements:
    """Call a viscosity and check what it returns. A negative ν becomes NaN, which fails the run."""
    elements = stage.grid.mesh.elements
    nu = like(viscosity(Indicators(stage)), stage.u)
    if nu.shape not in ((), elements):
        raise ValueError(f"The viscosity returned shape {nu.shape}. Return one ν an element, shape {elements}.")
    if not is_scale_free(viscosity):
        nu = jnp.where(nu < 0, jnp.nan, nu)
    return jnp.broadcast_to(nu, elements)
