"""The space whose unknowns are subcell means."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...equations.base import Equation
from ...equations.boundaries import periodic_axes
from ...equations.fluid import takes_obstacles
from ...equations.fluxes import AbstractFlux, Central, EntropyConservative, is_built_in_flux
from ...equations.shallow_water import bed_of, has_friction
from ...mesh import basis
from ...mesh.mesh import Mesh, axis_points, spread
from ...mesh.obstacles.inspection import check_obstacle
from ...support.annotations import Function, Matrix, ScalarLike, State, Vector
from ...support.arguments import instance, is_traced, parameter
from ...support.arrays import along, total
from ...support.printing import readable
from ...support.ranges import NOT_NEGATIVE, Range
from ...support.subclassing import inherits
from ...support.trees import assign, with_children
from ..common.base import AbstractSpace
from ..common.bed import ground_of
from ..common.expansion import Expansion
from ..common.operator import Geometry, Parts
from ..common.points import as_blocks, sampled
from .body import body_of
from .entropy import check_correction
from .lattice import lattice_of
from .operator import SubcellOperator
from .reading import expansions_of
from .reconstruction import DEFAULT_STEEPNESS
from .waves import can_steepen

# A function's means are taken at about this many points in all, which places a jump within its subcell.
_POINTS = 2_000_000
_MOST_PARTS = 64


@with_children("flux", "steepness")
@dataclasses.dataclass(frozen=True, repr=False)
class SubcellDG(AbstractSpace):
    """DG in smooth elements, and steepened fifth-order finite volumes on the subcells of the others.

    Each element has degree + 1 equal subcells an axis, and a state holds their means. Spaces are
    equal if they differ only in `steepness`.

    Args:
        mesh: the elements.
        degree: from 1 to 7. Beyond that, means no longer fix a polynomial well.
        flux: `LaxFriedrichs()` or `HLLC()`; by default the sharpest that suits the equation.
        steepness: how far jumps are steepened, a parameter. 0 turns that off. The default is 2,
            or 0 for a system of your own that does not declare itself `convex`.

    Raises:
        ValueError: if a number is out of range, or the flux has no dissipation.
        MemoryError: if no run on it could fit in memory.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux | None = None
    steepness: ScalarLike | None = dataclasses.field(default=None, compare=False)

    max_degree: ClassVar[int] = 7
    default_cfl: ClassVar[float] = 0.98
    holds_means: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.flux is not None:
            instance("flux", self.flux, AbstractFlux, "LaxFriedrichs(), or None")
        if any(inherits(self.flux, kind, "__call__") for kind in (Central, EntropyConservative)):
            raise ValueError(
                f"SubcellDG needs a flux that dissipates, which {self.flux} does not. "
                "Use flux=None, LaxFriedrichs() or HLLC(); or keep this flux on DGSEM."
            )
        if self.steepness is not None:
            assign(self, steepness=parameter("steepness", self.steepness, least=0))

    def __repr__(self) -> str:
        steepness = "" if self.steepness is None else f", steepness={readable(self.steepness)}"
        return f"SubcellDG(mesh={self.mesh}, degree={self.degree}, flux={self.flux}{steepness})"

    def geometry(self, parts: Parts, dtype: DTypeLike) -> Geometry:
        """The bed's means, and the cut cells."""
        lattice = lattice_of(self.bare(), periodic_axes(parts.boundary))
        ground = ground_of(self.bare(), lattice, bed_of(parts.equation), dtype)
        return Geometry(ground, None if parts.obstacle is None else body_of(lattice, parts.obstacle, dtype))

    def operator(self, parts: Parts, geometry: Geometry) -> SubcellOperator:
        """One flux on every subcell face."""
        return SubcellOperator(parts, geometry)

    def check(self, parts: Parts) -> None:
        """Only two corrections have a meaning here; and beds and obstacles need a fluid whose waves are known."""
        equation = parts.equation
        name = type(parts.equation).__name__
        check_correction(parts)
        if (bed_of(equation) is not None or has_friction(equation)) and not equation.has_dry_states:
            raise ValueError(f"On SubcellDG a bed and friction need ShallowWater's own flux, not {name}'s. Use DGSEM.")
        if parts.obstacle is None:
            return
        if not takes_obstacles(equation):
            raise ValueError(
                f"An obstacle needs Euler, NavierStokes or ShallowWater with their own flux; got {name}. "
                "A gas with a pressure of its own in unpack must also define from_primitive."
            )
        if self.mesh.dim == 1:
            raise ValueError("An obstacle needs a 2D or 3D mesh. In 1D, end the mesh at a Wall().")
        check_obstacle(parts.obstacle, self.mesh, self.degree + 1)

    def fitted(self, equation: Equation) -> Self:
        """The space with a steepness."""
        allowed = can_steepen(equation, self.mesh.dim)
        if self.steepness is None:
            return dataclasses.replace(self, steepness=DEFAULT_STEEPNESS if allowed else 0.0)
        if not (allowed or is_traced(self.steepness) or self.steepness == 0):
            raise ValueError(
                f"Steepening can lock in wrong shocks unless every wave is convex or linear, which is not known of "
                f"{type(equation).__name__}. Use steepness=0, or set convex = True in that class if it is so."
            )
        return self

    def bare(self) -> Self:
        """The space without a steepness, or a user's flux."""
        return dataclasses.replace(self, steepness=None, flux=self.flux if is_built_in_flux(self.flux) else None)

    def rule(self) -> tuple[Vector, Vector]:
        """The centres and widths of the subcells."""
        count = self.degree + 1
        return (2 * np.arange(count) + 1) / count - 1, np.full(count, 2 / count)

    def flux_rule(self) -> tuple[Vector, Vector]:
        """Across a face, finite volumes take their fluxes at the centres."""
        return self.rule()

    def interpolate(self, f: Function, dtype: DTypeLike = float) -> State:
        """A function's means over the subcells, as from `project`.

        Args:
            f: `f(*x)`, which returns one array or number a field.
            dtype: float32 or float64; by default JAX's.

        Returns:
            A state, of shape (fields, *elements, *subcells).
        """
        return self.project(f, dtype)

    def project(self, f: Function, dtype: DTypeLike = float) -> State:
        """A function's means over the subcells, by composite Gauss quadrature. They stay within its range.

        Args:
            f: `f(*x)`, which returns one array or number a field.
            dtype: float32 or float64; by default JAX's.

        Returns:
            A state, of shape (fields, *elements, *subcells).
        """
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        dim = self.mesh.dim
        count = self.degree + 1
        nodes, weights = basis.gauss(max(4, count // 2 + 1))
        size = math.prod(self.shape)
        parts = int(np.clip((_POINTS / size) ** (1 / dim) // len(nodes), 1, _MOST_PARTS))
        offsets = ((2 * np.arange(parts)[:, None] + 1 + nodes) / parts - 1).ravel()
        weights = np.tile(weights, parts) / (2 * parts)
        local = (self.rule()[0][:, None] + offsets / count).ravel()
        first, *others = (x.reshape(-1, len(offsets)) for x in axis_points(self.mesh, local))

        def values(chosen: Sequence[int] | np.ndarray) -> State:
            return sampled(f, self.mesh, np.broadcast_arrays(*spread([first[:, chosen], *others])), dtype)

        # Summing differences from one of the values keeps a constant exact.
        start = values([0])[..., *[slice(1)] * dim]

        def change(chosen: Sequence[int] | np.ndarray) -> State:
            terms = values(chosen) - start
            for axis in range(dim):
                terms = terms * along(weights if axis else weights[chosen], axis - dim, terms)
            return jnp.sum(terms, range(-dim, 0))

        groups = np.array_split(np.arange(len(offsets)), min(-(-size * len(offsets) ** dim // _POINTS), len(offsets)))
        return as_blocks(start[..., *[0] * dim] + total(map(change, groups)), count)

    def expansions(self, u: State) -> list[Expansion]:
        """Polynomials where they fit their neighbours, and elsewhere a limited slope in each subcell."""
        return expansions_of(jnp.asarray(u), self.mesh.dim)

    def means_matrix(self) -> Matrix:
        """The unknowns are the means."""
        return np.eye(self.degree + 1)

    def parameter_ranges(self) -> dict[str, Range]:
        """The steepness is not negative."""
        return {"steepness": NOT_NEGATIVE}
