"""Ready-made obstacles, as functions that are negative inside the solid."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...support.annotations import Function, Pointwise, Scalar, ScalarLike
from ...support.arguments import is_traced, numbers_of, parameter
from ...support.arrays import like, root, total
from ...support.primitives import larger, smaller
from ...support.printing import readable
from ...support.ranges import POSITIVE, Range
from ...support.trees import as_pytree

Point = ArrayLike | Sequence[ScalarLike]
Extent = Float[np.ndarray, "dim 2"]


class AbstractShape(eqx.Module):
    """The base class of obstacles, each of which is a level set with parameters.

    Subclass it and define `__call__` for a shape of your own that is to be differentiated or optimised. `a | b` is the
    union of two shapes, and `a - b` their difference.
    """

    __repr__ = readable

    @abc.abstractmethod
    def __call__(self, *x: ArrayLike) -> Pointwise:
        """The level set φ, which is negative inside the solid. It need not be a signed distance.

        Args:
            *x: the points, as one array for each axis.

        Returns:
            An array of their shape.
        """

    def extent(self) -> Extent | None:
        """(low, high) along each axis of a box that holds it, if that is known."""
        return None

    def __or__(self, other: Function) -> "Union":
        return Union(self, other)

    def __sub__(self, other: Function) -> "Difference":
        return Difference(self, other)


class Ball(AbstractShape):
    """A circular or spherical obstacle, with the level set φ = |x − centre| − radius.

    Give it to a `Scheme` as its `obstacle`, for the flow past a cylinder or a sphere.

    Args:
        centre: one entry for each axis. With two entries on a 3D mesh, it is a cylinder along z.
        radius: the radius, above 0.

    Raises:
        ValueError: if a number is not finite, or the radius is not positive.
    """

    centre: Float[Array, " dim"]
    radius: Scalar

    def __init__(self, centre: Point, radius: ScalarLike) -> None:
        self.centre = point("centre", centre)
        self.radius = parameter("radius", radius, above=0)

    def __call__(self, *x: ArrayLike) -> Pointwise:
        """φ at these points."""
        offsets = relative(self, x, self.centre)
        return root(total(d * d for d in offsets)) - like(self.radius, offsets[0])

    def extent(self) -> Extent:
        """centre ± radius."""
        return np.asarray(self.centre)[:, None] + float(self.radius) * np.array([-1, 1])

    def parameter_ranges(self) -> dict[str, Range]:
        """The radius is positive."""
        return {"radius": POSITIVE}


class Box(AbstractShape):
    """A rectangular obstacle between two corners, such as a step or a building.

    Give it to a `Scheme` as its `obstacle`. It may reach beyond the mesh, as a step should.

    Args:
        low: the corner with the least coordinates. With two entries on a 3D mesh, it is a bar along z.
        high: the opposite corner.
        angle: by how many radians it is then turned about its centre, from x towards y.

    Raises:
        ValueError: if a number is not finite, or `high` does not exceed `low` along every axis.
    """

    low: Float[Array, " dim"]
    high: Float[Array, " dim"]
    angle: Scalar

    def __init__(self, low: Point, high: Point, angle: ScalarLike = 0.0) -> None:
        self.low = point("low", low)
        self.high = point("high", high)
        self.angle = parameter("angle", angle)
        if self.low.shape != self.high.shape or not (is_traced((low, high)) or np.all(self.low < self.high)):
            raise ValueError(f"A Box needs low < high along each axis; got the corners {low!r} and {high!r}.")

    def __call__(self, *x: ArrayLike) -> Pointwise:
        """φ at these points."""
        offsets = turned(relative(self, x, (self.low + self.high) / 2), -self.angle)
        half = like((self.high - self.low) / 2, offsets[0])
        return functools.reduce(larger, [jnp.abs(d) - half[i] for i, d in enumerate(offsets)])

    def extent(self) -> Extent:
        """The bounding box. For a turned box, it covers every angle."""
        low = np.asarray(self.low)
        high = np.asarray(self.high)
        return np.c_[low, high] if self.angle == 0 else Ball((low + high) / 2, np.linalg.norm(high - low) / 2).extent()


class _AbstractPair(AbstractShape):
    first: Function
    second: Function

    def __init__(self, first: Function, second: Function) -> None:
        for part in (first, second):
            if isinstance(part, type) or not callable(part):
                raise TypeError(f"{type(self).__name__} takes two shapes, or functions of position; got {part!r}.")
        self.first = as_pytree(first)
        self.second = as_pytree(second)


class Union(_AbstractPair):
    """The union of two obstacles, with the level set φ = min(φ₁, φ₂).

    Use it for several bodies, or to build one from parts. It is also written `first | second`.

    Args:
        first: a shape, or a function of position that is negative inside.
        second: another shape or function. Let the two overlap: where they only touch, a crack stays open.

    Raises:
        TypeError: if either cannot be called.
    """

    def __call__(self, *x: ArrayLike) -> Pointwise:
        """φ at these points."""
        return smaller(*jnp.broadcast_arrays(self.first(*x), self.second(*x)))


class Difference(_AbstractPair):
    """One obstacle with another cut out of it, with the level set φ = max(φ₁, −φ₂).

    Use it for a cavity or a hole. It is also written `first - second`.

    Args:
        first: a shape, or a function of position that is negative inside.
        second: the shape or function that is cut out of the first.

    Raises:
        TypeError: if either cannot be called.
    """

    def __call__(self, *x: ArrayLike) -> Pointwise:
        """φ at these points."""
        return larger(*jnp.broadcast_arrays(self.first(*x), -self.second(*x)))


def point(name: str, value: Point) -> Any:
    """A checked position in 2D or 3D."""
    checked = numbers_of(name, value)
    if checked.shape not in ((2,), (3,)):
        raise ValueError(f"{name} must list two or three coordinates; got shape {checked.shape}.")
    return checked


def relative(shape: AbstractShape, x: Sequence[ArrayLike], origin: Any) -> list[Pointwise]:
    """The points' offsets from `origin`, along the axes that it has."""
    if len(x) < len(origin):
        raise ValueError(f"This {type(shape).__name__} is {len(origin)}D, but the mesh is {len(x)}D. Drop an entry.")
    points = jnp.broadcast_arrays(*(jnp.asarray(a, jnp.result_type(a, float)) for a in x))
    return [a - like(origin, a)[i] for i, a in enumerate(points[: len(origin)])]


def turned(offsets: list[Pointwise], angle: Scalar) -> list[Pointwise]:
    """Turned from x towards y."""
    x, y, *rest = offsets
    angle = like(angle, offsets[0])
    return [jnp.cos(angle) * x - jnp.sin(angle) * y, jnp.sin(angle) * x + jnp.cos(angle) * y, *rest]
