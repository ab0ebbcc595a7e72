"""Planning where a kernel finds its data, as a table for `runtime.ll`.

A tile is some consecutive points of the grid. Where those are consecutive in an array too, the body reads or
writes them there; elsewhere they are copied through rows in the cache. That frees the compiled body from shifts,
boundaries, broadcasts, tails and the shape of the mesh. Every access is planned here and checked against its array.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .kernel import Kernel
from .program import Unsupported
from .views import Piece, Shape, View, whole

Indices = Int[np.ndarray, " n"]

_TILE_BYTES = 320_000
_FEWEST_POINTS = 32
_MOST_POINTS = 256
_CACHE_LINE = 64
_PAGE = 4096
# Waking a thread takes about as long as this many operations.
_WORK_A_THREAD = 300_000
# Threads claim their tiles in about this many parts.
_CLAIMS = 64
HEADER = 10
SLOT_BYTES = 16
# The kinds of command. The first three name an operand, and the others a result. Only the last follows the body.
_POINT_AT_OPERAND, _COPY_IN, _FILL, _POINT_AT_RESULT, _POINT_AT_ROW, _COPY_OUT = range(6)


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
    def row_bytes(self) -> int:
        """A spare line spreads the rows over the cache, and takes overruns."""
        return self.points * self.itemsize + _CACHE_LINE


class Stored(NamedTuple):
    """An array in memory. Its last `grid_rank` axes make up a plane, and `gap` spare entries follow each plane."""

    shape: Shape
    grid_rank: int = 0
    gap: int = 0

    @property
    def planes(self) -> Shape:
        """The array's shape as a row for each plane, with the gaps."""
        split = len(self.shape) - self.grid_rank
        return math.prod(self.shape[:split]), math.prod(self.shape[split:]) + self.gap

    @property
    def strides(self) -> list[int]:
        """The entries from one index to the next, along each axis."""
        split = len(self.shape) - self.grid_rank
        between = [math.prod(self.shape[axis + 1 : split]) * self.planes[1] for axis in range(split)]
        return between + [math.prod(self.shape[axis + 1 :]) for axis in range(split, len(self.shape))]


def with_gaps(shape: Shape, grid_rank: int, itemsize: int) -> Stored:
    """Planes an odd number of lines apart, and large ones an odd number of pages too.

    At a power of two they would all compete for the same part of the cache, and of the table that translates addresses.
    """
    line = _CACHE_LINE // itemsize
    page = _PAGE // itemsize
    plane = math.prod(shape[len(shape) - grid_rank :])
    if plane < 16 * line or math.prod(shape) <= 4 * plane:
        return Stored(shape, grid_rank, 0)
    gap = (page + line - plane) % (2 * page) if plane >= 8 * page else (line - plane) % (2 * line)
    return Stored(shape, grid_rank, gap)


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
    operands: Mapping[int, Stored],
    results: Sequence[Stored],
    read: Mapping[tuple[int, int], int],
    shared: Sequence[bool],
    layout: Layout,
    scratch_bytes: int,
    work: int,
) -> Int[np.ndarray, " entries"]:
    """The table, which is the call's first argument. `runtime.ll` describes it.

    Args:
        kernel: the kernel.
        operands: those that follow the table, by their numbers in the kernel.
        results: the call's.
        read: the slot of each (input, entry) that the body reads. The entries of its outputs follow in order.
        shared: for each input, whether it is one block for all points, of which the body reads single numbers.
        layout: that of a tile.
        scratch_bytes: what the body needs beside the tile.
        work: the operations that it runs for a vector.
    """
    count = math.prod(kernel.batch + kernel.grid)
    tiles = -(-count // layout.points)
    vectors = -(-count // layout.lanes)
    streams = []
    for number, is_shared in enumerate(shared):
        for stream in _reads(kernel, number, operands, read):
            streams.append((_POINT_AT_OPERAND if is_shared else _COPY_IN, stream))
    # The last vector's spare lanes hold zeros, so that nothing depends on what was there before.
    own_slots = [slot for (number, _), slot in read.items() if not shared[number]]
    streams.append((_COPY_IN, _zeros(own_slots, np.arange(count, vectors * layout.lanes))))
    streams += [(_COPY_OUT, stream) for stream in _writes(kernel, results, len(read))]

    first_plane = HEADER + 4 * tiles
    planes = []
    commands = []
    for kind, stream in streams:
        if not (len(stream.points) and len(stream.slots)):
            continue
        _check(stream, layout)
        planes.append(np.c_[stream.planes, stream.slots].ravel())
        commands.append(_commands(stream, kind, first_plane, layout.points, vectors * layout.lanes))
        first_plane += len(planes[-1])
    rows = np.concatenate(commands)
    phases = 2 * rows[:, 0] + (rows[:, 7] == _COPY_OUT)
    # In the order of the points, since a fill may overrun into those that follow it.
    order = np.lexsort((rows[:, 5], phases))
    starts = first_plane + 7 * np.searchsorted(phases[order], np.arange(2 * tiles + 1))
    per_tile = layout.points // layout.lanes
    index = np.c_[
        starts[:-1:2], starts[1::2], starts[2::2], np.minimum(vectors - per_tile * np.arange(tiles), per_tile)
    ]

    scratch_start = _whole_lines(layout.slots * (layout.row_bytes + SLOT_BYTES))
    workers = min(max(vectors * (work + 2 * layout.slots) // _WORK_A_THREAD, 1), tiles)
    header = [
        0,
        0,
        tiles,
        max(tiles // _CLAIMS, 1),
        workers,
        scratch_start,
        scratch_start + _whole_lines(scratch_bytes),
    ]
    header += [layout.itemsize, layout.slots, layout.row_bytes]
    return np.concatenate([header, index.ravel(), *planes, rows[order, 1:].ravel()]).astype(np.int32)


def plan_tasks(count: int, worker_bytes: int, *own: int) -> Int[np.ndarray, " entries"]:
    """The table of a body that does `count` whole tasks, on any cores. Its `own` numbers follow the header."""
    return np.array([0, 0, count, 1, count, 0, _whole_lines(worker_bytes), 0, 0, 0, *own], np.int32)


def _whole_lines(size: int) -> int:
    return -(-size // _CACHE_LINE) * _CACHE_LINE


def _reads(
    kernel: Kernel, number: int, operands: Mapping[int, Stored], read: Mapping[tuple[int, int], int]
) -> Iterator[_Stream]:
    """The streams of one view: one for each piece, and zeros wherever an entry has no piece."""
    view = kernel.views[number]
    block = view.shape[: len(view.shape) - len(kernel.grid)]
    slots = np.array([read.get((number, entry), -1) for entry in range(math.prod(block))], int).reshape(block)
    buffers = {source: 1 + rank for rank, source in enumerate(operands)}
    pieces = [piece for piece in view.pieces if piece.source in operands]
    streams = [_stream(kernel, view, piece, operands[piece.source], buffers[piece.source], slots) for piece in pieces]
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


def _writes(kernel: Kernel, results: Sequence[Stored], first_slot: int) -> Iterator[_Stream]:
    for number, (block, result) in enumerate(zip(kernel.body.outputs, results, strict=True)):
        view = whole(number, block.shape + kernel.grid, block.dtype)
        slots = first_slot + np.arange(block.size).reshape(block.shape)
        yield from (_stream(kernel, view, piece, result, number, slots) for piece in view.pieces)
        first_slot += block.size


def _zeros(slots: Sequence[int], points: Indices) -> _Stream:
    """The table itself begins with a zero."""
    return _Stream(0, 1, np.zeros(len(slots), int), np.array(slots, int), points, np.zeros_like(points))


def _stream(kernel: Kernel, view: View, piece: Piece, array: Stored, buffer: int, slots: np.ndarray) -> _Stream:
    """The stream of a piece of an array. `slots` is shaped like the block, with −1 for what is not read."""
    strides = array.strides
    lead = len(kernel.batch)
    strides[lead:] = [strides[lead + axis] for axis in piece.axes]
    in_source = [np.arange(low, low + size) for low, size in zip(piece.origin, piece.size, strict=True)]
    in_view = [np.arange(low, low + size) for low, size in zip(piece.start, piece.size, strict=True)]
    rank = slots.ndim
    planes = _flat(in_source[:rank], strides[lead : lead + rank])
    own_slots = np.asarray(slots[np.ix_(*in_view[:rank])]).ravel()

    members = [np.arange(size) for size in kernel.batch]
    places = [*members, *in_view[rank:]]
    sources = [*(m if size > 1 else 0 * m for m, size in zip(members, array.shape, strict=False)), *in_source[rank:]]
    for axis, size in enumerate(kernel.grid):
        if view.shape[rank + axis] == 1:
            places[lead + axis] = np.arange(size)
            sources[lead + axis] = np.repeat(sources[lead + axis], size)
    full = kernel.batch + kernel.grid
    points = _flat(places, [math.prod(full[axis + 1 :]) for axis in range(len(full))])
    offsets = _flat(sources, strides[:lead] + strides[lead + rank :])
    return _Stream(buffer, math.prod(array.planes), planes[own_slots >= 0], own_slots[own_slots >= 0], points, offsets)


def _flat(indices: Sequence[Indices], strides: Sequence[int]) -> Indices:
    """The flat indices of a box, from its indices along each axis."""
    flat = np.zeros(1, np.int64)
    for along, stride in zip(indices, strides, strict=True):
        flat = (flat[:, None] + stride * along).ravel()
    return flat


def _commands(
    stream: _Stream, kind: int, first_plane: int, tile_points: int, end: int
) -> Int[np.ndarray, "commands 8"]:
    """One for each run of points that are consecutive in a tile and in the array, or that share one entry of it.

    The first column is the tile, and the rest are a command of `runtime.ll`. The last vector ends at the point `end`.
    """
    steps = np.diff(stream.offsets)
    is_fill = kind != _COPY_OUT and np.count_nonzero(steps == 0) > np.count_nonzero(steps == 1)
    goes_on = (np.diff(stream.points) == 1) & (steps == 1 - is_fill) & (stream.points[1:] % tile_points != 0)
    starts = np.flatnonzero(np.r_[True, ~goes_on])
    tile, lane = np.divmod(stream.points[starts], tile_points)
    lengths = np.diff(starts, append=len(stream.points))
    is_whole_tile = (lengths == np.minimum(tile_points, end - tile * tile_points)) & (not is_fill)
    if kind == _COPY_IN:
        kinds = np.where(is_whole_tile, _POINT_AT_OPERAND, _FILL if is_fill else _COPY_IN)
    else:
        kinds = np.where(is_whole_tile & (kind == _COPY_OUT), _POINT_AT_RESULT, kind)
    planes = first_plane, first_plane + 2 * len(stream.planes)
    columns = (tile, stream.buffer, *planes, stream.offsets[starts], lane, lengths, kinds)
    commands = np.stack(np.broadcast_arrays(*columns), axis=1)
    to_rows = commands[(kinds == _COPY_OUT) & (lane == 0)]
    to_rows[:, -1] = _POINT_AT_ROW
    return np.concatenate([commands, to_rows])


def _check(stream: _Stream, layout: Layout) -> None:
    if stream.size >= 2**31:
        raise Unsupported("an array has 2³¹ entries or more")
    within_array = (
        stream.planes.min() + stream.offsets.min() >= 0 and stream.planes.max() + stream.offsets.max() < stream.size
    )
    if not (within_array and stream.slots.min() >= 0 and stream.slots.max() < layout.slots):
        raise AssertionError("A kernel would reach beyond an array. Please report this fault.")
