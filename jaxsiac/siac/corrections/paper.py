"""The local, global and blended corrections of Picklo and Edoh.

They filter u where the paper filters w. For the paper's square entropy the two are the same; for
systems u keeps α a rate and the result independent of units.
"""

from collections.abc import Hashable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...spaces.common.grid import Grid
from ...spaces.common.stage import Stage, above_rounding, noise_floor
from ...support.annotations import Nodal, PerElement, Scalar
from ...support.arguments import instance, is_traced
from ...support.arrays import along, clip, divide, dot, epsilon, largest
from ...support.primitives import NOISE, smaller
from ...support.printing import warn
from ...support.subclassing import inherits
from ..filters.base import AbstractFilter
from ..filters.siac import SIAC, AbstractSIAC, LineSIAC
from ..filters.tunable import AbstractTunableFilter
from .base import AbstractCorrection, Term
from .filtering import filter_on, least_damping
from .pairwise import PairwiseCorrection

# In a flat element beside a jump α is unbounded. This limit, in transport rates, acts only there.
_LOCAL_LIMIT = 100.0
# wᵀM(I − K)w below this share of its largest value is worth a warning. Sampling at the nodes gives
# most kernels a trace of it, which does no harm to those of an element's width or more.
_NARROW_INDEFINITE = -1e-4
_INDEFINITE = -1e-2


class LocalCorrection(AbstractCorrection):
    """The entropy correction of Abgrall (2018), which restores the entropy balance of each element separately.

    Use it as the baseline against which Picklo and Edoh compare `GlobalCorrection`, or in a `BlendedCorrection`. The
    term is c = α_e (u − ū_e), with α_e = (φ_loc − φᵉ_diss) / wᵀM(u − ū_e). Here ū_e is the element's mean, φ_loc the
    error in its entropy balance, and φᵉ_diss what the viscosity asks to remove.
    """

    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        rough = stage.level - stage.mean(stage.level)
        response = stage.integral(dot(stage.w - stage.mean(stage.w), rough))
        target = stage.defect if dissipation is None else stage.defect - dissipation
        limit = _LOCAL_LIMIT * stage.transport_rate
        alpha = clip(stage.ratio(target, response), -limit, limit)
        return Term(alpha * rough, largest(jnp.abs(alpha)), alpha)


class GlobalCorrection(AbstractCorrection):
    """The SIAC entropy correction of Picklo and Edoh (arXiv:2312.05232), with one coefficient for the whole mesh.

    Use it to reproduce or tune the paper's scheme. Once there is a shock anywhere, it is first-order accurate
    everywhere; `PairwiseCorrection` is not.

    The term is c = α (I − K)u, with α = (φ − Σ φᵉ_diss) / wᵀM(I − K)u. K is the filter, M the mass matrix and w the
    entropy variables. φ is the error in the uncorrected scheme's entropy balance, and φᵉ_diss is what the viscosity
    asks to remove in element e.

    Args:
        filter: the filter K, such as `SIAC()`. A `Scheme` warns if it is too narrow for the degree.
        dissipative: whether it only ever removes entropy. It then leaves a flow alone that already loses enough, and
            never gives back what an upwind flux has dissipated.

    Raises:
        TypeError: if `filter` is not a filter, or is not hashable.
        ValueError: if its kernel's integral is not 1.
    """

    filter: AbstractFilter = SIAC()
    dissipative: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        instance("filter", self.filter, AbstractFilter, "SIAC() or LineSIAC()")
        if isinstance(self.filter, AbstractTunableFilter):
            for fixed in self.filter.extremes():
                GlobalCorrection(fixed)
            return
        if not isinstance(self.filter, Hashable):
            raise TypeError(f"{type(self.filter).__name__} must be hashable. Use @dataclass(frozen=True).")
        is_siac = inherits(self.filter, AbstractSIAC, "kernel")
        if not is_siac and not abs((mass := float(self.filter.response(0.0))) - 1) < 1e-9:
            raise ValueError(f"The kernel of {self.filter} has the integral {mass:.10g}, not 1. Divide it by that.")

    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        grid = stage.grid
        operator = filter_on(self.filter, grid, stage.u.dtype)
        rough = operator.rough(stage.level)
        # Neither product sees the mean of w, which would only cost digits.
        mean = grid.mean(stage.w)
        centred = stage.w - mean
        production = grid.element_integral(dot(centred, stage.residual))
        target = -jnp.sum(production if dissipation is None else production + dissipation)
        if not all(grid.periodic):
            target = above_rounding(target - _boundary_outflow(stage, mean), jnp.max(stage.flux_size))
        if self.dissipative:
            target = smaller(target, 0.0)
        alpha = divide(target, grid.integral(dot(centred, rough)), noise_floor(jnp.sum(stage.magnitude)))
        return Term(alpha * rough, jnp.abs(alpha) * operator.radius, alpha)

    def check(self, grid: Grid) -> None:
        probe = self.filter
        if is_traced(probe):
            return
        if isinstance(probe, LineSIAC):
            # A line filter keeps waves that run across it, so its form is never definite. Judge its width alone.
            reach = np.abs(probe.step(grid.mesh)) / [widths.mean() for widths in grid.mesh.widths]
            probe = SIAC(probe.splines, probe.order, round(float(reach.max()), 12))
        if least_damping(probe, grid) < (_NARROW_INDEFINITE if getattr(probe, "scale", 1) < 1 else _INDEFINITE):
            warn(
                f"{self.filter} is too narrow for degree {grid.space.degree}: wᵀM(I − K)w can be negative "
                "or zero, and α is then unbounded. Use a larger scale or fewer splines."
            )


class BlendedCorrection(AbstractCorrection):
    """A blend of two entropy corrections, θ·first + (1 − θ)·second.

    Use it for the blend of the global and the local correction in Picklo and Edoh. The weight θ is the one that
    minimises the norm ‖D_h‖ of the entropy residual.

    Args:
        first: a correction; `GlobalCorrection()` by default.
        second: another correction; `LocalCorrection()` by default.
        constrained: whether θ stays in [0, 1].

    Raises:
        ValueError: if a pairwise or dissipative correction is blended without that constraint, since it could then
            make entropy.
    """

    first: AbstractCorrection = eqx.field(default_factory=GlobalCorrection)
    second: AbstractCorrection = eqx.field(default_factory=LocalCorrection)
    constrained: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        for name, part in (("first", self.first), ("second", self.second)):
            instance(name, part, AbstractCorrection, "GlobalCorrection() or LocalCorrection()")
            is_dissipative = isinstance(part, GlobalCorrection) and part.dissipative
            if not self.constrained and (is_dissipative or isinstance(part, PairwiseCorrection)):
                raise ValueError(
                    f"An unconstrained BlendedCorrection of a {type(part).__name__} could make entropy, since "
                    "a negative weight reverses its dissipation. Use constrained=True."
                )

    def __call__(self, stage: Stage, dissipation: PerElement | None) -> Term:
        grid = stage.grid
        first = self.first(stage, dissipation)
        second = self.second(stage, dissipation)
        a = stage.entropy_residual(stage.residual + second.c)
        b = dot(stage.w, first.c - second.c)
        floor = (NOISE * epsilon(b)) ** 2 * jnp.sum(stage.flux_size**2 / grid.volume(b))
        theta = divide(-grid.integral(a * b), grid.integral(b * b), floor, otherwise=0.5)
        if self.constrained:
            theta = clip(theta, 0.0, 1.0)
        return Term(
            second.c + theta * (first.c - second.c),
            jnp.abs(theta) * first.rate + jnp.abs(1 - theta) * second.rate,
            theta * first.alpha + (1 - theta) * second.alpha,
            theta,
        )

    def check(self, grid: Grid) -> None:
        self.first.check(grid)
        self.second.check(grid)


def _boundary_outflow(stage: Stage, mean: Nodal) -> Scalar:
    """∮ n·(F^num − w̄·f^num) over the sides that are not periodic."""
    grid = stage.grid
    outflow = jnp.zeros((), mean.dtype)
    for axis in stage.axes:
        if not grid.periodic[axis]:
            flux = stage.face_entropy_fluxes[axis] - dot(mean, stage.face_fluxes[axis])
            is_side = np.r_[1.0, np.zeros(grid.mesh.elements[axis] - 1), 1.0]
            outflow += jnp.sum(grid.outflow(flux * along(is_side, axis - grid.dim, flux), axis))
    return outflow
