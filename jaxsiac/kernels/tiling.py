"""Planning a kernel's copies between arrays and tiles, as a table for `runtime.ll`.

A tile holds some consecutive points of the grid, and fits a core's cache. Copying into it costs little, and
frees the compiled body from shifts, boundaries, broadcasts, tails and the shape of the mesh. Every copy is
planned here and checked against its array, so the compiled code computes no address of its own.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .kernel import Kernel
from .program import Unsupported
from .views import Piece, Shape, View, whole

Indices = Int[np.ndarray, " n"]

_TILE_BYTES = 160_000
_FEWEST_POINTS = 16
_MOST_POINTS = 256
_CACHE_LINE = 64
# Waking a thread takes about as long as this many operations.
_WORK_A_THREAD = 300_000
# Threads claim their tiles in about this many parts.
_CLAIMS = 64
_HEADER = 8


class Layout(NamedTuple):
    """A tile's slots, the bytes of an entry, and the entries in a vector."""

    slots: int
    itemsize: int
    lanes: int

    @property
    def points(self) -> int:
        """The points in a tile."""
        fitting = 2 ** int(math.log2(max(_TILE_BYTES / (self.slots * self.itemsize), 1)))
        return min(max(fitting, _FEWEST_POINTS), _MOST_POINTS)

    @property
    def stride(self) -> int:
        """The bytes from one slot to the next. A spare line spreads the slots over the cache, and takes overruns."""
        return self.points * self.itemsize + _CACHE_LINE


class _Stream(NamedTuple):
    """Entries of a block that are copied alike: entry k of point `points[i]` is `array[planes[k] + offsets[i]]`."""

    buffer: int
    size: int
    planes: Indices
    slots: Indices
    points: Indices
    offsets: Indices


def plan(
    kernel: Kernel,
    shapes: Mapping[int, Shape],
    read: Mapping[tuple[int, int], int],
    layout: Layout,
    scratch_bytes: int,
    work: int,
) -> Int[np.ndarray, " entries"]:
    """The table, which is the call's first argument. `runtime.ll` describes it.

    Args:
        kernel: the kernel.
        shapes: those of the operands that follow the table, by their numbers in the kernel.
        read: the slot of each (input, entry) that the body reads. The entries of its outputs follow in order.
        layout: that of a tile.
        scratch_bytes: what the body needs beside the tile.
        work: the operations that it runs for a vector.
    """
    count = math.prod(kernel.batch + kernel.grid)
    tiles = -(-count // layout.points)
    vectors = -(-count // layout.lanes)
    reads = (stream for i in range(len(kernel.views)) for stream in _reads(kernel, i, shapes, read))
    # The last vector's spare lanes hold zeros, so that nothing depends on what was there before.
    spare = _zeros(list(read.values()), np.arange(count, vectors * layout.lanes))
    streams = itertools.chain(((0, s) for s in reads), [(0, spare)], ((1, s) for s in _writes(kernel, len(read))))

    first_plane = _HEADER + 4 * tiles
    planes = []
    commands = []
    for is_write, stream in streams:
        if not (len(stream.points) and len(stream.slots)):
            continue
        _check(stream, layout)
        planes.append(np.c_[stream.planes, stream.slots * (layout.stride // layout.itemsize)].ravel())
        commands.append(_commands(stream, is_write, first_plane, layout.points))
        first_plane += len(planes[-1])
    rows = np.concatenate(commands)
    # In the order of the points, since a fill may overrun into those that follow it.
    rows = rows[np.lexsort((rows[:, 5], rows[:, 0]))]
    starts = first_plane + 7 * np.searchsorted(rows[:, 0], np.arange(2 * tiles + 1))
    per_tile = layout.points // layout.lanes
    index = np.c_[
        starts[:-1:2], starts[1::2], starts[2::2], np.minimum(vectors - per_tile * np.arange(tiles), per_tile)
    ]

    tile_bytes = layout.slots * layout.stride
    worker_bytes = tile_bytes + -(-scratch_bytes // _CACHE_LINE) * _CACHE_LINE
    workers = min(max(vectors * (work + 2 * layout.slots) // _WORK_A_THREAD, 1), tiles)
    header = [0, 0, tiles, max(tiles // _CLAIMS, 1), workers, tile_bytes, worker_bytes, layout.itemsize]
    return np.concatenate([header, index.ravel(), *planes, rows[:, 1:].ravel()]).astype(np.int32)


def _reads(
    kernel: Kernel, number: int, shapes: Mapping[int, Shape], read: Mapping[tuple[int, int], int]
) -> Iterator[_Stream]:
    """Those of one view: one for each piece, and zeros wherever an entry has no piece."""
    view = kernel.views[number]
    block = view.shape[: len(view.shape) - len(kernel.grid)]
    slots = np.array([read.get((number, entry), -1) for entry in range(math.prod(block))], int).reshape(block)
    buffers = {source: 1 + rank for rank, source in enumerate(shapes)}
    pieces = [piece for piece in view.pieces if piece.source in shapes]
    streams = [_stream(kernel, view, piece, shapes[piece.source], buffers[piece.source], slots) for piece in pieces]
    yield from streams
    alike: dict[tuple[int, ...], list[int]] = {}
    held = [set(stream.slots.tolist()) for stream in streams]
    for slot in slots[slots >= 0].tolist():
        alike.setdefault(tuple(i for i, own in enumerate(held) if slot in own), []).append(slot)
    for holders, own in alike.items():
        is_empty = np.ones(math.prod(kernel.batch + kernel.grid), bool)
        for i in holders:
            is_empty[streams[i].points] = False
        yield _zeros(own, np.flatnonzero(is_empty))


def _writes(kernel: Kernel, first_slot: int) -> Iterator[_Stream]:
    for number, (block, result) in enumerate(zip(kernel.body.outputs, kernel.results, strict=True)):
        view = whole(number, block.shape + kernel.grid, block.dtype)
        slots = first_slot + np.arange(block.size).reshape(block.shape)
        yield from (_stream(kernel, view, piece, result.shape, number, slots) for piece in view.pieces)
        first_slot += block.size


def _zeros(slots: Sequence[int], points: Indices) -> _Stream:
    """The table itself begins with a zero."""
    return _Stream(0, 1, np.zeros(len(slots), int), np.array(slots, int), points, np.zeros_like(points))


def _stream(kernel: Kernel, view: View, piece: Piece, shape: Shape, buffer: int, slots: np.ndarray) -> _Stream:
    """That of a piece of an array of this shape. `slots` is shaped like the block, with −1 for what is not read."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    lead = len(kernel.batch)
    strides[lead:] = [strides[lead + axis] for axis in piece.axes]
    in_source = [np.arange(low, low + size) for low, size in zip(piece.origin, piece.size, strict=True)]
    in_view = [np.arange(low, low + size) for low, size in zip(piece.start, piece.size, strict=True)]
    rank = slots.ndim
    planes = _flat(in_source[:rank], strides[lead : lead + rank])
    own_slots = np.asarray(slots[np.ix_(*in_view[:rank])]).ravel()

    members = [np.arange(size) for size in kernel.batch]
    places = [*members, *in_view[rank:]]
    sources = [*(m if size > 1 else 0 * m for m, size in zip(members, shape, strict=False)), *in_source[rank:]]
    for axis, size in enumerate(kernel.grid):
        if view.shape[rank + axis] == 1:
            places[lead + axis] = np.arange(size)
            sources[lead + axis] = np.repeat(sources[lead + axis], size)
    full = kernel.batch + kernel.grid
    points = _flat(places, [math.prod(full[axis + 1 :]) for axis in range(len(full))])
    offsets = _flat(sources, strides[:lead] + strides[lead + rank :])
    return _Stream(buffer, math.prod(shape), planes[own_slots >= 0], own_slots[own_slots >= 0], points, offsets)


def _flat(indices: Sequence[Indices], strides: Sequence[int]) -> Indices:
    """The flat indices of a box, from its indices along each axis."""
    flat = np.zeros(1, np.int64)
    for along, stride in zip(indices, strides, strict=True):
        flat = (flat[:, None] + stride * along).ravel()
    return flat


def _commands(stream: _Stream, is_write: int, first_plane: int, tile_points: int) -> Int[np.ndarray, "commands 8"]:
    """One for each run of points that are consecutive in a tile and in the array, or that share one entry of it.

    The first column is twice the tile, plus 1 for a write. The rest are a command of `runtime.ll`.
    """
    steps = np.diff(stream.offsets)
    is_fill = int(np.count_nonzero(steps == 0) > np.count_nonzero(steps == 1))
    goes_on = (np.diff(stream.points) == 1) & (steps == 1 - is_fill) & (stream.points[1:] % tile_points != 0)
    starts = np.flatnonzero(np.r_[True, ~goes_on])
    tile, lane = np.divmod(stream.points[starts], tile_points)
    lengths = np.diff(starts, append=len(stream.points))
    planes = first_plane, first_plane + 2 * len(stream.planes)
    columns = (2 * tile + is_write, stream.buffer, *planes, stream.offsets[starts], lane, lengths, is_fill)
    return np.stack(np.broadcast_arrays(*columns), axis=1)


def _check(stream: _Stream, layout: Layout) -> None:
    if stream.size >= 2**31:
        raise Unsupported("an array has 2³¹ entries or more")
    within_array = (
        stream.planes.min() + stream.offsets.min() >= 0 and stream.planes.max() + stream.offsets.max() < stream.size
    )
    if not (within_array and stream.slots.min() >= 0 and stream.slots.max() < layout.slots):
        raise AssertionError("A kernel would reach beyond an array. Please report this fault.")
