"""The tensor-product and line SIAC filters."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ...mesh.mesh import Mesh
from ...support.annotations import Vector
from ...support.arguments import is_traced, number, whole_number
from ...support.subclassing import replace_shortcuts
from ...support.trees import assign
from . import kernel
from .base import AbstractFilter
from .stencil import Stencil, convolution

MAX_SUPPORT = 1024


class AbstractSIAC(AbstractFilter):
    """A convolution with K^(r+1,ℓ)_H: r + 1 = `splines` B-splines of `order` ℓ, at H = `scale`·Δx."""

    splines: int
    order: int
    scale: float

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        replace_shortcuts(cls, AbstractFilter, ["response", "degree"], ["kernel"])

    def __post_init__(self) -> None:
        if is_traced(self.scale):
            raise ValueError(f"The scale of {type(self).__name__} is fixed. To differentiate by it, use TunableSIAC.")
        assign(
            self,
            splines=whole_number("splines", self.splines, most=41),
            order=whole_number("order", self.order, most=21),
            scale=number("scale", self.scale, above=0),
        )
        if (width := self.scale * (self.splines + self.order - 1)) > MAX_SUPPORT:
            raise ValueError(
                f"scale = {self.scale:g} makes the kernel {width:g} elements wide, past the limit of {MAX_SUPPORT}. "
                "Lower the scale; it counts elements, not lengths."
            )

    @property
    def coefficients(self) -> Vector:
        """The weight c_γ of each B-spline in the kernel."""
        return kernel.coefficients(self.splines, self.order).copy()

    def kernel(self, x: ArrayLike) -> np.ndarray:
        """K_H(x) = K(x/H)/H, with x in element widths."""
        return kernel.values(self.splines, self.order, np.asarray(x, float) / self.scale) / self.scale

    def response(self, k: ArrayLike) -> np.ndarray:
        """The Fourier response sinc^ℓ(kH/2) Σ c_γ cos((γ − r/2) kH), with k in radians per element width."""
        kh = np.asarray(k, float) * self.scale
        waves = np.cos(kh[..., None] * kernel.centres(self.splines))
        return np.sinc(kh / (2 * np.pi)) ** self.order * (waves @ self.coefficients)

    @property
    def breaks(self) -> Vector:
        """The splines' knots."""
        return self.scale * kernel.knots(self.splines, self.order)

    @property
    def degree(self) -> int:
        """The degree of the splines."""
        return self.order - 1


@dataclasses.dataclass(frozen=True)
class SIAC(AbstractSIAC):
    """The smoothness-increasing accuracy-conserving (SIAC) filter of Cockburn et al. (2003), built from B-splines.

    Use it as the filter of `GlobalCorrection`, or in `analysis.postprocess`. Its kernel is K(x) = Σ c_γ
    B_ℓ(x/H − γ + r/2)/H, applied along each axis in turn. Its scale is fixed; to tune the scale, use `TunableSIAC`.

    Args:
        splines: the number of B-splines r + 1, up to 41. The filter keeps polynomials of degree r.
        order: the order ℓ of the B-splines, up to 21.
        scale: the kernel's scale H, in element widths.

    Raises:
        ValueError: if an argument is out of range, or the kernel spans over 1024 elements.
    """

    splines: int = 1
    order: int = 1
    scale: float = 1.0


@dataclasses.dataclass(frozen=True)
class LineSIAC(AbstractSIAC):
    """The line SIAC filter, which applies the 1D kernel along one line through each node of a 2D mesh.

    Use it with `GlobalCorrection` in place of `SIAC`, which filters along each axis in turn.

    Args:
        splines: the number of B-splines r + 1, up to 41.
        order: the order ℓ of the B-splines, up to 21.
        scale: the kernel's scale H, in element widths along x.
        angle: the line's direction, in radians from x towards y.

    Raises:
        ValueError: if an argument is out of range; and, when the `Scheme` is built, if the mesh is not 2D.
    """

    splines: int = 1
    order: int = 1
    scale: float = math.sqrt(2)
    angle: float = math.pi / 4

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, angle=number("angle", self.angle))

    def step(self, mesh: Mesh) -> Vector:
        """H·(cos angle, sin angle), in the units of the mesh."""
        if mesh.dim != 2:
            raise ValueError(f"LineSIAC needs a 2D mesh, but this one is {mesh.dim}D. Use SIAC instead.")
        direction = np.array([math.cos(self.angle), math.sin(self.angle)])
        return self.scale * mesh.widths[0].mean() * np.where(np.abs(direction) < 1e-14, 0.0, direction)

    def stencils(self, mesh: Mesh, nodes: Vector) -> list[Stencil]:
        """One, over both axes."""
        step = self.step(mesh) / [self.scale * widths.mean() for widths in mesh.widths]
        return [convolution(self.kernel, self.breaks, self.degree, nodes, step)]
