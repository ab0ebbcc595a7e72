"""The two nodal DG spaces."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import basis
from ..core.arrays import epsilon
from ..core.checks import instance, whole_number
from ..core.mesh import Mesh, axis_points, spread
from ..core.trees import assign, static
from ..core.types import Matrix, State, Vector
from ..equations.fluxes import AbstractFlux, Central, EntropyConservative, LaxFriedrichs
from .base import AbstractSpace
from .expansion import Expansion
from .nodal import NodalOperator
from .operator import Parts
from .points import on_each_axis, points_of, sampled


class AbstractNodalSpace(AbstractSpace):
    """Polynomials of one degree along each axis of each element, held by their values at nodes."""

    flux: AbstractFlux

    def __post_init__(self) -> None:
        super().__post_init__()
        instance("flux", self.flux, AbstractFlux, "LaxFriedrichs()")

    @abc.abstractmethod
    def flux_rule(self) -> tuple[Vector, Vector]:
        """The nodes and weights at which fluxes are integrated."""

    def operator(self, parts: Parts) -> NodalOperator:
        """r + c + source, with Zhang and Shu's limiter."""
        return NodalOperator(parts)

    def expansions(self, u: State) -> list[Expansion]:
        """The Lagrange polynomials."""
        return [Expansion(u, [functools.partial(basis.lagrange, self.rule()[0])] * self.mesh.dim)]

    def means_matrix(self) -> Matrix:
        """The means of the Lagrange polynomials."""
        return basis.part_means(self.rule()[0])

    def interpolate(self, f: Callable[..., Any], dtype: Any = float) -> State:
        """Sample `f(x, ...)` at the nodes. Where f jumps on a face, each element takes its own side."""
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        nodes = self.rule()[0]
        exact = sampled(f, self.coordinates, dtype)
        if nodes[0] > -1:
            return exact
        inward = axis_points(self.mesh, nodes)
        for x in inward:
            x[:, [0, -1]] += 4 * np.finfo(dtype).eps * np.abs(x).max() * np.array([1, -1])
        return _one_sided(exact, sampled(f, np.broadcast_arrays(*spread(inward)), dtype))

    def project(self, f: Callable[..., Any], dtype: Any = float) -> State:
        """The L2 projection of `f(x, ...)`, by Gauss quadrature with 2·degree + 6 points an axis."""
        points, weights = basis.gauss(2 * self.degree + 6)
        test = basis.lagrange(self.rule()[0], points).T
        matrix = np.linalg.solve(test * weights @ test.T, test * weights)
        values = sampled(f, points_of(self.mesh, points), jax.dtypes.canonicalize_dtype(dtype))
        return on_each_axis(matrix, values, self.mesh.dim)


@static
@dataclasses.dataclass(frozen=True)
class DGSEM(AbstractNodalSpace):
    """The spectral element method, which collocates and integrates at Lobatto nodes.

    With `volume_flux=EntropyConservative()` the volume term uses flux differencing. It is the
    default when `flux` is entropy conservative: for Burgers, Gassner's skew-symmetric scheme.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux = LaxFriedrichs()
    volume_flux: AbstractFlux | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.volume_flux is None:
            assign(self, volume_flux=self.flux if isinstance(self.flux, EntropyConservative) else Central())
        if not isinstance(self.volume_flux, Central | EntropyConservative):
            raise ValueError(
                f"volume_flux must be symmetric: Central() or EntropyConservative(); got {self.volume_flux!r}."
            )

    def rule(self) -> tuple[Vector, Vector]:
        return basis.lobatto(self.degree + 1)

    def flux_rule(self) -> tuple[Vector, Vector]:
        return self.rule()


@static
@dataclasses.dataclass(frozen=True)
class ModalDG(AbstractNodalSpace):
    """Exactly integrated tensor-product DG, held by its values at Gauss nodes.

    Fluxes use `quadrature` Gauss points an axis. The default is exact for quadratic fluxes.
    """

    mesh: Mesh
    degree: int
    flux: AbstractFlux = LaxFriedrichs()
    quadrature: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.quadrature is not None:
            assign(self, quadrature=whole_number("quadrature", self.quadrature, least=self.degree + 1))

    def rule(self) -> tuple[Vector, Vector]:
        return basis.gauss(self.degree + 1)

    def flux_rule(self) -> tuple[Vector, Vector]:
        return basis.gauss(self.quadrature or 3 * self.degree // 2 + 1)


@jax.jit
def _one_sided(exact: State, inward: State) -> State:
    size = jnp.max(jnp.abs(inward), axis=range(1, exact.ndim), keepdims=True)
    return jnp.where(jnp.abs(exact - inward) > epsilon(exact) ** 0.5 * size, inward, exact)
