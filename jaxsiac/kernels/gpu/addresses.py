"""Where a thread finds an entry of its point's block in a GPU's memory.

All that a thread knows of its neighbours is here: a view's piece becomes a `Route` from a point to an offset.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernel import Kernel
from ..program import Unsupported
from ..views import Piece, Shape, View


class Route(NamedTuple):
    """A point lies at Σ coordinate × stride in a buffer, if it is within the `box`.

    The coordinates are those of the batch and then the grid. The box has an (axis, low, high) for each axis
    along which it leaves out some points.
    """

    buffer: int
    strides: tuple[int, ...]
    box: tuple[tuple[int, int, int], ...]


class Address(NamedTuple):
    """An entry of a block: a route for each piece that holds it, and its offset on each. Elsewhere it is 0."""

    routes: tuple[Route, ...]
    offsets: tuple[int, ...]


def address_of(kernel: Kernel, view: View, entry: int, shapes: Sequence[Shape]) -> Address:
    """That of an entry of a view's block, among buffers of these shapes. No point can reach beyond its buffer."""
    index = [int(i) for i in np.unravel_index(entry, view.shape[: len(view.shape) - len(kernel.grid)])]
    ways = [
        _way(kernel, view, piece, index, shapes[piece.source])
        for piece in view.pieces
        if all(low <= i < low + size for i, low, size in zip(index, piece.start, piece.size, strict=False))
    ]
    return Address(tuple(route for route, _ in ways), tuple(offset for _, offset in ways))


def covers(routes: Sequence[Route], points: Shape) -> bool:
    """Whether every point is on one of these routes, which do not overlap."""
    return sum(math.prod(map(len, spans_of(route, points))) for route in routes) == math.prod(points)


def spans_of(route: Route, points: Shape) -> list[range]:
    """The coordinates of the points on a route, along each axis."""
    bounded = {axis: range(low, high) for axis, low, high in route.box}
    return [bounded.get(axis, range(size)) for axis, size in enumerate(points)]


def _way(kernel: Kernel, view: View, piece: Piece, index: list[int], shape: Shape) -> tuple[Route, int]:
    if math.prod(shape) >= 2**31:
        raise Unsupported("an array has 2³¹ entries or more")
    lead = len(kernel.batch)
    rank = len(index)
    in_buffer = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    in_view = [in_buffer[lead + axis] for axis in piece.axes]
    offset = int(np.dot(in_view, np.subtract(piece.origin, piece.start)) + np.dot(in_view[:rank], index))
    # All points share an axis of length 1.
    lengths = shape[:lead] + view.shape[rank:]
    strides = [stride * (n > 1) for stride, n in zip(in_buffer[:lead] + in_view[rank:], lengths, strict=True)]
    box = tuple(
        (lead + axis - rank, piece.start[axis], piece.start[axis] + piece.size[axis])
        for axis in range(rank, len(view.shape))
        if piece.size[axis] < view.shape[axis]
    )
    route = Route(piece.source, tuple(strides), box)
    spans = spans_of(route, kernel.batch + kernel.grid)
    first, last = (offset + np.dot(strides, [span[end] for span in spans]) for end in (0, -1))
    if first < 0 or last >= math.prod(shape):
        raise AssertionError("A kernel would reach beyond an array. Please report this fault.")
    return route, offset
