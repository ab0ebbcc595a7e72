"""The space whose unknowns are subcell means."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ...equations.base import Equation
from ...equations.boundaries import periodic_axes
from ...equations.fluid import is_fluid_with_waves
from ...equations.fluxes import AbstractFlux, Central, EntropyConservative, is_built_in_flux
from ...equations.shallow_water import bed_of, land_terms
from ...mesh import basis
from ...mesh.curved import on_axes
from ...mesh.mesh import Mesh, axis_points, spread
from ...mesh.obstacles.inspection import check_obstacle
from ...support.annotations import Function, Matrix, ScalarLike, State, Vector
from ...support.arguments import instance, is_traced, parameter
from ...support.arrays import along, like, total
from ...support.printing import readable
from ...support.ranges import NOT_NEGATIVE, Range
from ...support.subclassing import inherits
from ...support.trees import assign, with_children
from ..common.base import AbstractSpace
from ..common.bed import ground_of
from ..common.expansion import Expansion
from ..common.land import land_of
from ..common.operator import Geometry, Parts
from ..common.points import as_blocks, on_each_axis, sampled
from ..dg.space import ModalDG
from .body import body_of
from .capturing import DEFAULT_STEEPNESS, ShockCapturing
from .entropy import check_correction
from .lattice import lattice_of
from .mapped_lattice import subcell_jacobian, subcell_metrics
from .operator import SubcellOperator
from .reading import expansions_of, probed
from .shores import with_sides
from .waves import can_steepen

# A function's means are taken at about this many points in all, which places a jump within its subcell.
_POINTS = 2_000_000
_MOST_PARTS = 64
# The constants are fitted to a gas. Water's surface keeps the WENO weights that its bed has, and at a wetting front a
# viscosity would amplify rounding errors.
_FOR_WATER = {"weno_bias": 1.0, "front_viscosity": 0.0}


@with_children("mesh", "flux", "steepness", "shock_capturing")
@dataclasses.dataclass(frozen=True, repr=False)
class SubcellDG(AbstractSpace):
    """Discontinuous Galerkin (DG) with subcell finite-volume shock capturing.

    Use this space for flows with shocks, for wetting and drying, and for obstacles. Smooth elements take DG, and
    troubled elements take fifth-order WENO-Z finite volumes with THINC steepening on their subcells. For a smooth flow,
    or for the SIAC entropy correction of Picklo and Edoh, use `DGSEM` or `ModalDG`.

    Each element has degree + 1 equal subcells along each axis, and the degrees of freedom are their cell averages
    (means). Two spaces count as equal if they differ only in `steepness` and `shock_capturing`.

    Args:
        mesh: the `Mesh` of elements.
        degree: the polynomial degree, from 1 to 7. Beyond that, cell averages no longer determine a polynomial well.
        flux: the Riemann solver (numerical flux), `LaxFriedrichs()` or `HLLC()`; by default the sharpest that suits the
            equation.
        steepness: how far jumps are steepened, a parameter. 0 turns that off. The default is 2,
            or 0 for a system of your own that does not declare itself `convex`.
        shock_capturing: the troubled-cell indicator and the reconstruction, with their constants as parameters.
            By default it is `ShockCapturing()`, for water with `weno_bias=1` and `front_viscosity=0`.

    Raises:
        ValueError: if a number is out of range, or the flux has no dissipation.
        MemoryError: if no run on it could fit in memory.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux | None = None
    steepness: ScalarLike | None = dataclasses.field(default=None, compare=False)
    shock_capturing: ShockCapturing | None = dataclasses.field(default=None, compare=False)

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
        if self.shock_capturing is not None:
            instance("shock_capturing", self.shock_capturing, ShockCapturing, "ShockCapturing()")
        if self.steepness is not None:
            assign(self, steepness=parameter("steepness", self.steepness, least=0))

    def __repr__(self) -> str:
        steepness = "" if self.steepness is None else f", steepness={readable(self.steepness)}"
        capturing = "" if self.shock_capturing is None else f", shock_capturing={self.shock_capturing}"
        flux = "" if self.flux is None else f", flux={self.flux}"
        return f"SubcellDG(mesh={self.mesh}, degree={self.degree}{flux}{steepness}{capturing})"

    def geometry(self, parts: Parts, dtype: DTypeLike) -> Geometry:
        """The metric terms; or the means of the bed and the land, and the cut cells."""
        lattice = lattice_of(self.bare(), periodic_axes(parts.boundary))
        if self.mesh.mapping is not None:
            return Geometry(None, metrics=subcell_metrics(lattice, self.curved_elements(), dtype))
        bed: Any = bed_of(parts.equation)
        ground = ground_of(self.bare(), lattice, bed, dtype)
        ground = ground and with_sides(lattice, ground, bed)
        body = None if parts.obstacle is None else body_of(lattice, parts.obstacle, dtype)
        return Geometry(ground, body, land_of(self.bare(), lattice, parts.equation, dtype))

    def operator(self, parts: Parts, geometry: Geometry) -> SubcellOperator:
        """One flux on every subcell face."""
        return SubcellOperator(parts, geometry)

    def check(self, parts: Parts) -> None:
        """Only two corrections have a meaning here; and beds and obstacles need a fluid whose waves are known."""
        equation = parts.equation
        name = type(parts.equation).__name__
        check_correction(parts)
        if (bed_of(equation) is not None or land_terms(equation)) and not equation.has_dry_states:
            raise ValueError(f"On SubcellDG a bed and friction need ShallowWater's own flux, not {name}'s. Use DGSEM.")
        if parts.obstacle is None:
            return
        if not is_fluid_with_waves(equation):
            raise ValueError(
                f"An obstacle needs Euler, NavierStokes or ShallowWater with their own flux; got {name}. "
                "A gas with a pressure of its own in unpack must also define from_primitive."
            )
        if self.mesh.dim == 1:
            raise ValueError("An obstacle needs a 2D or 3D mesh. In 1D, end the mesh at a Wall().")
        check_obstacle(parts.obstacle, self.mesh, self.degree + 1, periodic_axes(parts.boundary))

    def fitted(self, equation: Equation) -> Self:
        """The space with a steepness and its shock capturing."""
        if self.shock_capturing is None:
            capturing = ShockCapturing(**(_FOR_WATER if equation.has_dry_states else {}))
            return dataclasses.replace(self, shock_capturing=capturing).fitted(equation)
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
        """The space on the box, without a steepness, shock capturing, or a user's flux."""
        flux = self.flux if is_built_in_flux(self.flux) else None
        return dataclasses.replace(self, mesh=self.mesh.box, flux=flux, steepness=None, shock_capturing=None)

    def rule(self) -> tuple[Vector, Vector]:
        """The centres and widths of the subcells."""
        count = self.degree + 1
        return (2 * np.arange(count) + 1) / count - 1, np.full(count, 2 / count)

    def flux_rule(self) -> tuple[Vector, Vector]:
        """Across a face, finite volumes take their fluxes at the centres."""
        return self.rule()

    def interpolate(self, f: Function, dtype: DTypeLike = float) -> State:
        """Make a state, such as an initial condition, from a function's subcell averages. It equals `project`.

        Args:
            f: `f(*x)`, which returns one array or number for each field.
            dtype: float32 or float64; by default JAX's.

        Returns:
            A state, of shape (fields, *elements, *subcells).
        """
        return self.project(f, dtype)

    def project(self, f: Function, dtype: DTypeLike = float) -> State:
        """Make a state from a function's subcell averages, by composite Gauss quadrature. They stay within its range.

        Args:
            f: `f(*x)`, which returns one array or number for each field.
            dtype: float32 or float64; by default JAX's.

        Returns:
            A state, of shape (fields, *elements, *subcells).
        """
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        dim = self.mesh.dim
        count = self.degree + 1
        nodes, weights = basis.gauss(max(4, count // 2 + 1))
        size = math.prod(self.shape)
        if self.mesh.mapping is not None:
            return self._weighted_means(f, nodes, weights, dtype)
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

    def _weighted_means(self, f: Function, nodes: Vector, weights: Vector, dtype: DTypeLike) -> State:
        """The means on a mapped mesh, by this Gauss rule within each subcell."""
        count = self.degree + 1
        dim = self.mesh.dim
        local = (self.rule()[0][:, None] + nodes / count).ravel()
        matrix = np.kron(np.eye(count), weights)
        values = sampled(f, self.mesh, self.points(local), dtype)
        jacobian = like(self.curved_elements().jacobian([local] * dim), values)
        # Summing differences from one of the values keeps a constant exact.
        start = values[..., *[slice(1)] * dim]
        return start + on_each_axis(matrix, jacobian * (values - start), dim) / on_each_axis(matrix, jacobian, dim)

    def jacobian(self) -> Any:
        """The mean of J over each subcell."""
        return subcell_jacobian(self.curved_elements(), self.degree + 1)

    def on_box(self, u: Any) -> Any:
        """The means in the box, which are not weighted by the volume."""
        if self.mesh.mapping is None:
            return u
        nodes = basis.gauss(self.degree + 1)[0]
        to_means = [basis.part_means(nodes)] * self.mesh.dim
        at_nodes = self.curved_elements().jacobian([nodes] * self.mesh.dim).astype(u.dtype)
        nodal = on_axes(np.linalg.inv(to_means), u * on_axes(to_means, at_nodes)) / at_nodes
        return on_axes(to_means, nodal)

    def expansions(self, u: State) -> list[Expansion]:
        """Polynomials where they fit their neighbours, and elsewhere a limited slope in each subcell."""
        return expansions_of(jnp.asarray(u), self.mesh.dim)

    def probed(self, u: State, bed: Array | None, offsets: Float[Array, "probes dim"]) -> Float[Array, "rows probes"]:
        """The values of `expansions`, from the elements round each point alone."""
        return probed(self.mesh.box, u, bed, offsets)

    def face_bases(self, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the polynomials at the Gauss nodes, by way of the means."""
        to_means = functools.reduce(np.kron, [basis.part_means(basis.gauss(self.degree + 1)[0])] * self.mesh.dim)
        at_nodes = np.linalg.solve(to_means, jacobian.T).T
        trial, test = ModalDG(self.mesh.box, self.degree).face_bases(at_nodes)
        weighted = to_means * at_nodes[:, None] / jacobian[:, :, None]
        return weighted @ trial, test @ np.linalg.inv(weighted)

    def means_matrix(self) -> Matrix:
        """The unknowns are the means."""
        return np.eye(self.degree + 1)

    def parameter_ranges(self) -> dict[str, Range]:
        """The steepness is not negative."""
        return {"steepness": NOT_NEGATIVE}
