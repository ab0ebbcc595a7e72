"""What every filter provides."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ...mesh.basis import gauss
from ...mesh.mesh import Mesh
from ...support.annotations import Vector
from .stencil import Stencil, convolution


class AbstractFilter(abc.ABC):
    """The base class of filters for `GlobalCorrection`: a convolution with a kernel K, along each axis in turn.

    For a kernel of your own, subclass it as a frozen dataclass, with `kernel` and `breaks`. The convolution is
    integrated once, in NumPy, so a filter's fields are settings and not parameters. The correction makes it
    conservative.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not issubclass(cls, eqx.Module):
            jax.tree_util.register_static(cls)  # type: ignore[type-var]

    @abc.abstractmethod
    def kernel(self, x: ArrayLike) -> np.ndarray:
        """The convolution kernel K, whose integral must be 1.

        Args:
            x: distances in element widths, of any shape.

        Returns:
            A NumPy array of their shape.
        """

    @property
    @abc.abstractmethod
    def breaks(self) -> Vector:
        """The kernel's breakpoints: increasing distances, between which K is smooth and beyond which it is 0."""

    @property
    def degree(self) -> int:
        """The degree of the polynomials which stand for K between two breaks, in quadrature."""
        return 31

    def response(self, k: ArrayLike) -> np.ndarray:
        """The Fourier response, ∫K(x) cos(kx) dx.

        Args:
            k: wavenumbers in radians per element width, of any shape.

        Returns:
            A NumPy array of their shape.
        """
        nodes, weights = gauss(64)
        breaks = np.asarray(self.breaks, float)
        half = np.diff(breaks)[:, None] / 2
        x = (breaks[:-1, None] + half * (1 + nodes)).ravel()
        return np.cos(np.asarray(k, float)[..., None] * x) @ ((half * weights).ravel() * self.kernel(x))

    def stencils(self, mesh: Mesh, nodes: Vector) -> list[Stencil]:
        """The block stencils whose product is the filter, on this mesh with these nodes in [-1, 1]."""
        first = convolution(self.kernel, np.asarray(self.breaks, float), self.degree, nodes, np.ones(1))
        return [Stencil((axis,), first.offsets, first.blocks) for axis in range(mesh.dim)]
