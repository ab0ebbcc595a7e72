"""Vectors as lists of components, and unit normals.

A component of a normal is a plain 0 or 1 on a Cartesian mesh, and then costs no arithmetic.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax.numpy as jnp

from ..support.annotations import Pointwise
from ..support.arrays import total

# Always three components. Those beyond the mesh's axes are 0.
Normal = tuple[Any, Any, Any]


class Direction:
    """What stands for an axis on a mapped mesh, where each face has a unit normal of its own.

    It is no number, so that code which picks a component by it fails, and is never silently wrong.
    """

    def __init__(self, components: Sequence[Any]) -> None:
        x, y, z = [*components, 0.0, 0.0][:3]
        self.normal: Normal = (x, y, z)

    def _refuse(self, *_: object) -> NoReturn:
        raise ValueError(
            "On a mapped mesh a face lies across no axis, so `axis` is no number. Pass it on to the law's methods, "
            "such as equation.flux(u, axis); or use axis.normal, or in a boundary condition side.normal."
        )

    __index__ = __int__ = __bool__ = __hash__ = __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __mul__ = __rmul__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse


def axis_normal(axis: int | Direction) -> Normal:
    """The unit vector along an axis."""
    if isinstance(axis, Direction):
        return axis.normal
    return float(axis == 0), float(axis == 1), float(axis == 2)


def inner(a: Sequence[Pointwise], b: Sequence[Pointwise]) -> Pointwise:
    """The dot product of two vectors."""
    return total(x * y for x, y in zip(a, b, strict=True))


def nonzero_components(normal: Normal) -> list[tuple[int, Any]]:
    """Each axis along which the normal may have a component, with that component."""
    return [(axis, n) for axis, n in enumerate(normal) if not (isinstance(n, float) and n == 0)]


def times(n: Any, x: Pointwise) -> Pointwise:
    """A component of a normal times x."""
    return x if isinstance(n, float) and n == 1 else n * x


def component(vector: Sequence[Pointwise], direction: Normal) -> Pointwise:
    """The vector's component along a unit vector."""
    return total(times(n, vector[axis]) for axis, n in nonzero_components(direction))


def plus_along(vector: Sequence[Pointwise], length: Pointwise, direction: Normal) -> list[Pointwise]:
    """vector + length·direction."""
    result = list(vector)
    for axis, n in nonzero_components(direction):
        result[axis] = result[axis] + times(n, length)
    return result


def with_component(vector: Sequence[Pointwise], length: Pointwise, direction: Normal) -> list[Pointwise]:
    """The vector, with this as its component along a unit vector."""
    if all(isinstance(n, float) for n in direction):
        return [length if axis < 3 and direction[axis] else x for axis, x in enumerate(vector)]
    return plus_along(vector, length - component(vector, direction), direction)


def frame(normal: Normal, dim: int) -> list[Normal]:
    """The normal, and dim − 1 unit tangents. In 3D they are those of Duff et al., JCGT 6(1) (2017) 1."""
    x, y, z = normal
    if dim < 3:
        return [normal, (-y, x, 0.0)][:dim]
    sign = (1.0 if z >= 0 else -1.0) if isinstance(z, float) else jnp.copysign(1.0, z)
    a = -1 / (sign + z)
    b = x * y * a
    return [normal, (1 + sign * x * x * a, sign * b, -sign * x), (b, sign + y * y * a, -y)]


def from_frame(components: Sequence[Pointwise], directions: Sequence[Normal]) -> list[Pointwise]:
    """The vector that has these components in a `frame`."""
    terms: list[list[Pointwise]] = [[] for _ in directions]
    for length, direction in zip(components, directions, strict=True):
        for axis, n in nonzero_components(direction):
            terms[axis].append(times(n, length))
    return list(map(total, terms))
