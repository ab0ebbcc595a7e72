"""Kernels with parameters: a SIAC kernel whose scale is one, and a blend of two kernels."""

import abc
import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ...mesh.basis import gauss, lagrange
from ...support.annotations import Matrix, Scalar, ScalarLike, Vector
from ...support.arguments import instance, is_traced, number, parameter
from ...support.arrays import clip, like
from ...support.printing import readable
from ...support.ranges import Range
from ...support.subclassing import inherits
from . import kernel
from .base import AbstractFilter
from .siac import SIAC
from .stencil import convolution

# One matrix for each of the elements from −reach to reach.
Blocks = Float[Array, "offsets nodes nodes"]


class AbstractTunableFilter(eqx.Module, AbstractFilter):
    """A filter whose convolution is integrated in JAX, once a run, so that derivatives reach its parameters."""

    __repr__ = readable

    @abc.abstractmethod
    def blocks(self, nodes: Vector, dtype: DTypeLike) -> Blocks:
        """The convolution along one axis, for elements with these nodes in [-1, 1]."""

    @abc.abstractmethod
    def extremes(self) -> list[AbstractFilter]:
        """Fixed filters that span the parameters' ranges. They bound the time step."""


class TunableSIAC(AbstractTunableFilter):
    """The `SIAC` filter with a differentiable scale.

    Use it when `tune`, `jax.grad` or a sweep is to vary the kernel's scale. Otherwise use `SIAC`, which costs less.

    Args:
        splines: the number of B-splines r + 1, up to 41. The filter keeps polynomials of degree r.
        order: the order ℓ of the B-splines, up to 21. From 2 on, the filter is smooth in its scale.
        scale: the kernel's scale H, in element widths.
        max_scale: how far the scale may be tuned, which fixes how many neighbours are read. By default 2, or twice a
            scale above 1.

    Raises:
        ValueError: unless 0 < scale ≤ max_scale.
    """

    splines: int = eqx.field(static=True)
    order: int = eqx.field(static=True)
    scale: Scalar
    max_scale: float = eqx.field(static=True)

    def __init__(
        self, splines: int = 1, order: int = 1, scale: ScalarLike = 1.0, max_scale: float | None = None
    ) -> None:
        self.scale = parameter("scale", scale, above=0)
        known = 0.0 if is_traced(scale) else float(self.scale)
        most = 2 * max(1.0, known) if max_scale is None else number("max_scale", max_scale, above=0, least=known)
        widest = SIAC(splines, order, most)
        self.splines = widest.splines
        self.order = widest.order
        self.max_scale = most

    def fixed(self) -> SIAC:
        """Freeze the scale. The result filters in the same way, has no parameters, and costs less.

        Returns:
            A `SIAC`.
        """
        return SIAC(self.splines, self.order, float(self.scale))

    def kernel(self, x: ArrayLike) -> np.ndarray:
        """K_H(x) = K(x/H)/H, with x in element widths."""
        return self.fixed().kernel(x)

    @property
    def breaks(self) -> Vector:
        """The splines' knots."""
        return self.fixed().breaks

    @property
    def degree(self) -> int:
        """The degree of the splines."""
        return self.order - 1

    def blocks(self, nodes: Vector, dtype: DTypeLike) -> Blocks:
        """Gauss's rule between each two knots of the kernel, cut off at the faces of each element. It is exact."""
        scale = jnp.asarray(self.scale, dtype)
        knots = kernel.knots(self.splines, self.order)
        reach = math.ceil(self.max_scale * knots[-1])
        points, weights = gauss((self.order + len(nodes)) // 2)
        # The axes are: the neighbouring element, the node, the piece of the kernel, and the Gauss point.
        start = like((nodes[:, None, None] + 1) / 2 - np.arange(-reach, reach + 1)[:, None, None, None], scale)
        first_knots = like(knots[None, None, :-1, None], scale)
        low = clip(start + scale * first_knots, 0.0, 1.0)
        high = clip(start + scale * (first_knots + 1), 0.0, 1.0)
        position = low + (high - low) * like((points[None, None, None] + 1) / 2, scale)
        in_piece = clip((position - start) / scale - first_knots, 0.0, 1.0)
        samples = like(_piece_samples(self.splines, self.order)[None, None, :, None], scale)
        values = jnp.sum(samples * lagrange(gauss(self.order)[0], 2 * in_piece - 1), axis=-1) / scale
        weighted = values * (high - low) * like(weights[None, None, None] / 2, scale)
        return jnp.sum(weighted[..., None] * lagrange(nodes, 2 * position - 1), axis=(2, 3))

    def extremes(self) -> list[AbstractFilter]:
        """The kernel at four scales up to the largest."""
        return [SIAC(self.splines, self.order, self.max_scale * share) for share in (0.25, 0.5, 0.75, 1.0)]

    def parameter_ranges(self) -> dict[str, Range]:
        """0 < scale ≤ max_scale."""
        return {"scale": Range(0.0, self.max_scale)}


class BlendedFilter(AbstractTunableFilter):
    """A weighted mean of two filters, with the kernel weight·first + (1 − weight)·second along each axis in turn.

    Use it to tune between two kernels, since their numbers of splines and their orders are not differentiable.

    Args:
        first: `SIAC`, `TunableSIAC`, another blend, or a filter of your own.
        second: another filter of those kinds.
        weight: the weight of the first filter, from 0 to 1. It is a parameter.

    Raises:
        ValueError: if the weight is out of range, or one of the two acts along a line.
    """

    first: AbstractFilter
    second: AbstractFilter
    weight: Scalar

    def __init__(self, first: AbstractFilter, second: AbstractFilter, weight: ScalarLike = 0.5) -> None:
        for name, part in (("first", first), ("second", second)):
            instance(name, part, AbstractFilter, "SIAC() or TunableSIAC()")
            if not inherits(part, AbstractFilter, "stencils"):
                raise ValueError(
                    f"BlendedFilter acts along each axis, which {type(part).__name__} does not. "
                    "Blend two corrections instead, with BlendedCorrection."
                )
        self.first = first
        self.second = second
        self.weight = parameter("weight", weight, least=0)
        if not is_traced(weight) and self.weight > 1:
            raise ValueError(f"weight must be from 0 to 1; got {float(self.weight):g}.")

    def kernel(self, x: ArrayLike) -> np.ndarray:
        """The blend of the two kernels, with x in element widths."""
        weight = float(self.weight)
        return weight * self.first.kernel(x) + (1 - weight) * self.second.kernel(x)

    @property
    def breaks(self) -> Vector:
        """Those of both kernels."""
        return np.union1d(self.first.breaks, self.second.breaks)

    @property
    def degree(self) -> int:
        """The higher of the two kernels' degrees."""
        return max(self.first.degree, self.second.degree)

    def blocks(self, nodes: Vector, dtype: DTypeLike) -> Blocks:
        """The blend of the two convolutions."""
        pair = [_blocks_of(part, nodes, dtype) for part in (self.first, self.second)]
        count = max(map(len, pair))
        first, second = (jnp.pad(x, [[(count - len(x)) // 2] * 2, [0, 0], [0, 0]]) for x in pair)
        return second + jnp.asarray(self.weight, dtype) * (first - second)

    def extremes(self) -> list[AbstractFilter]:
        """Those of both kernels."""
        parts = (self.first, self.second)
        return [x for part in parts for x in (part.extremes() if isinstance(part, AbstractTunableFilter) else [part])]

    def parameter_ranges(self) -> dict[str, Range]:
        """0 ≤ weight ≤ 1."""
        return {"weight": Range(0.0, 1.0, closed=True)}


def _blocks_of(filter: AbstractFilter, nodes: Vector, dtype: DTypeLike) -> Blocks:
    if isinstance(filter, AbstractTunableFilter):
        return filter.blocks(nodes, dtype)
    stencil = convolution(filter.kernel, np.asarray(filter.breaks, float), filter.degree, nodes, np.ones(1))
    reach = np.abs(stencil.offsets).max()
    blocks: Any = np.zeros((2 * reach + 1, len(nodes), len(nodes)))
    blocks[stencil.offsets[:, 0] + reach] = stencil.blocks
    return jnp.asarray(blocks, dtype)


@functools.cache
def _piece_samples(splines: int, order: int) -> Matrix:
    """The kernel at the Gauss points between each two knots. They fix its polynomial there."""
    return kernel.values(splines, order, kernel.knots(splines, order)[:-1, None] + (gauss(order)[0] + 1) / 2)
