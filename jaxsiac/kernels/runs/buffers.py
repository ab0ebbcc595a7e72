"""Arrays that a run indexes by values that it computes, such as its saves and its checkpoints.

They stay in XLA's memory, and are updated in place.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Int

from ..instructions import DType
from ..moves import INDEXED, MOVES, JaxprEqn, landing_places
from ..operations import IDENTITIES
from ..program import Node, Unsupported
from ..unrolling import CALLS
from ..views import Shape
from .blocks import Access, Block, Buffer, Fill, Store
from .lanes import Entries, LaneUnroller

Places = Int[np.ndarray, "..."]

_INDEX = np.dtype(np.int32)
# An array that needs more nodes than this is not taken apart.
_MOST_ROWS = 4096


class InMemory(NamedTuple):
    """An array that lies in a buffer, as long as that keeps this version."""

    buffer: Buffer
    version: int
    shape: Shape


Value = Entries | InMemory


class BufferUnroller(LaneUnroller):
    """An unroller whose values may lie in memory. It appends what changes memory to its `blocks`."""

    def __init__(self, elements: int) -> None:
        super().__init__(elements)
        self.blocks = [Block()]
        self.zero = self.program.constant(0, _INDEX)
        # Those that may be changed in place, since no later pass of a loop reads them again.
        self.owned: set[Buffer] = set()
        # Whether the last block has changed or only read each buffer.
        self._is_changed: dict[Buffer, bool] = {}
        self._tables: dict[tuple[DType, bytes], Buffer] = {}

    def next_block(self) -> int:
        """Start a block, and give its number."""
        self.blocks.append(Block())
        self._is_changed = {}
        return len(self.blocks) - 1

    def makes_a_row(self, node: Node) -> bool:
        """Whether a node, whose arguments are known, differs between lanes."""
        return node.data[0].length is not None if node.operation == "load" else super().makes_a_row(node)

    def entries(self, x: Value) -> Entries:
        """The array, taken out of memory if it lies there."""
        return self._loaded(x, _all_places(x.shape)) if isinstance(x, InMemory) else x

    def owned_copy(self, x: Value, dtype: DType) -> Buffer:
        """A buffer that holds the array and may be changed. Its old value is then gone, if it is no copy."""
        if isinstance(x, InMemory) and x.buffer in self.owned and x.version == x.buffer.version:
            x.buffer.version += 1
            return x.buffer
        buffer = Buffer(math.prod(x.shape), dtype)
        self.owned.add(buffer)
        self.overwrite(buffer, x)
        return buffer

    def overwrite(self, buffer: Buffer, x: Value) -> None:
        """Make a buffer hold the array."""
        if isinstance(x, InMemory):
            self._touch(x)
            self._change(buffer).fills.append(Fill(buffer, x.buffer))
        elif x.size > 1 and x.min() == x.max() and self.is_constant(x.flat[:1]):
            self._change(buffer).fills.append(Fill(buffer, int(x.flat[0])))
        elif x.size:
            self._stored(buffer, x, _all_places(x.shape), self.zero)

    def equation(self, equation: JaxprEqn, xs: list[Any]) -> Any:
        """The result or the results of one operation."""
        name = equation.primitive.name
        result: Any = equation.outvars[0].aval if equation.outvars else None
        if name in CALLS or name in ("while", "scan", "call_hi_primitive"):
            return super().equation(equation, xs)
        if xs and isinstance(xs[0], InMemory):
            is_cast = name == "convert_element_type" and result.dtype == xs[0].buffer.dtype
            is_reshape = name == "squeeze" or (name == "reshape" and equation.params["dimensions"] is None)
            if name in IDENTITIES or is_cast or is_reshape:
                return xs[0]._replace(shape=result.shape)
            if name == "slice":
                return self._loaded(xs[0], MOVES[name](_all_places(xs[0].shape), **equation.params))
        if name in INDEXED:
            x, *rest = xs[0], *map(self.entries, xs[1:])
            is_known = all(map(self.is_constant, [x, *rest][INDEXED[name].indices]))
            if result.size and not (is_known and (not isinstance(x, InMemory) or not name.startswith("dynamic"))):
                return self._indexed_in_memory(equation, x, rest)
        return super().equation(equation, list(map(self.entries, xs)))

    def row_of(self, x: InMemory, index: int) -> Entries:
        """x[index], for the node of an index that lies within the array."""
        stride = self.program.constant(math.prod(x.shape[1:]), _INDEX)
        return self._loaded(x, _all_places(x.shape[1:]), self.program.apply("mul", index, stride))

    def _indexed_in_memory(self, equation: JaxprEqn, x: Value, rest: list[Entries]) -> Value:
        where = INDEXED[equation.primitive.name]
        dtype = np.dtype(equation.outvars[0].aval.dtype)
        arguments: list[Any] = [x, *rest]
        zeros = [np.zeros(atom.aval.shape, np.int32) for atom in equation.invars[where.indices]]
        places = np.asarray(landing_places(equation, x.shape, zeros))
        offsets, is_within = self._offsets(equation, x.shape, places.shape, arguments[where.indices])
        if where.updates is None:
            values = self._loaded(self._readable(x, dtype), places, offsets)
            fill = equation.params.get("fill_value")
            return values if is_within is None else self.each("select", is_within, values, self.constants(fill, dtype))
        updates = arguments[where.updates]
        if is_within is not None:
            if not where.adds:
                raise Unsupported("it scatters to indices that depend on the data")
            updates = self.each("select", is_within, updates, self.constants(0, dtype))
        buffer = self.owned_copy(x, dtype)
        self._stored(buffer, updates, places, offsets, where.adds)
        return InMemory(buffer, buffer.version, x.shape)

    def _offsets(
        self, equation: JaxprEqn, shape: Shape, moved: Shape, indices: list[Entries]
    ) -> tuple[Entries, Entries | None]:
        """What the indices add to the places of the `moved` entries; and whether they fit, unless they are clipped."""
        params = equation.params
        if equation.primitive.name.startswith("dynamic"):
            starts = list(enumerate(indices))
            sizes = moved
        else:
            # Both kinds of dimension numbers list the window's axes, those that it lacks, and those that are indexed.
            window, lacking, indexed, batching, _ = params["dimension_numbers"]
            starts = [(axis, np.expand_dims(indices[0][..., i], window)) for i, axis in enumerate(indexed)]
            lengths = iter(moved[axis] for axis in window)
            sizes = tuple(1 if axis in (*lacking, *batching) else next(lengths) for axis in range(len(shape)))
        offsets = np.asarray(self.zero)
        is_within = self.constants(True)
        for axis, start in starts:
            dtype = self.program.nodes[int(self.singles(start.ravel()[:1])[0])].dtype
            last = self.constants(shape[axis] - sizes[axis], dtype)
            clipped = self.each("min", self.each("max", start, self.constants(0, dtype)), last)
            is_within = self.each("and", is_within, self.each("eq", clipped, start))
            clipped = self.in_lanes(lambda x: self.by_rows.unroll_convert_element_type(x, new_dtype=_INDEX), [clipped])
            stride = self.constants(math.prod(shape[axis + 1 :]), _INDEX)
            offsets = self.each("add", offsets, self.each("mul", clipped, stride))
        return offsets, is_within if params.get("mode") == lax.GatherScatterMode.FILL_OR_DROP else None

    def _readable(self, x: Value, dtype: DType) -> InMemory:
        if isinstance(x, InMemory):
            return x
        if self.is_constant(x):
            numbers = self.values(x, dtype).ravel()
            buffer = self._tables.setdefault((dtype, numbers.tobytes()), Buffer(x.size, dtype, constants=numbers))
        else:
            buffer = self.owned_copy(x, dtype)
        return InMemory(buffer, buffer.version, x.shape)

    def _loaded(self, x: InMemory, places: Places, offsets: Any = None) -> Entries:
        offsets = np.broadcast_to(self.zero if offsets is None else offsets, places.shape)
        if not places.size:
            return places
        axis = self.lane_axis([offsets], places.shape)
        offsets = self.rows(offsets, axis)
        block = self._touch(x)
        loads = [
            self.program.add(Node("load", (offset,), x.buffer.dtype, (access, block)))
            for access, offset in zip(_accesses(x.buffer, places, axis), offsets.ravel().tolist(), strict=True)
        ]
        nodes = np.reshape(loads, offsets.shape)
        return nodes if axis is None else self.spread(nodes, axis, places.shape[axis])

    def _stored(self, buffer: Buffer, x: Entries, places: Places, offsets: Any, adds: bool = False) -> None:
        # Entries with offsets of their own may land on one place, and so take turns.
        axis = self.lane_axis([x], x.shape) if np.size(offsets) == 1 and not adds else None
        values = self.rows(x, axis)
        offsets = np.broadcast_to(self.singles(np.asarray(offsets)), values.shape)
        stores = zip(_accesses(buffer, places, axis), offsets.ravel().tolist(), values.ravel().tolist(), strict=True)
        self._change(buffer).stores.extend(Store(*store, adds) for store in stores)

    def _touch(self, x: InMemory) -> int:
        """The first block that can read the array."""
        if x.version != x.buffer.version:
            raise Unsupported("it reads an array after it has updated it at an index that depends on the data")
        if not x.buffer.is_result:
            return 0
        if self._is_changed.get(x.buffer):
            self.next_block()
        self._is_changed[x.buffer] = False
        return len(self.blocks) - 1

    def _change(self, buffer: Buffer) -> Block:
        """The block that can change a buffer."""
        if buffer in self._is_changed:
            self.next_block()
        self._is_changed[buffer] = True
        buffer.version += 1
        return self.blocks[-1]


def _all_places(shape: Shape) -> Places:
    return np.arange(math.prod(shape)).reshape(shape)


def _accesses(buffer: Buffer, places: Places, axis: int | None) -> Sequence[Access]:
    """One for each line of the places along an axis, which are evenly spaced; or without an axis, for each place."""
    starts = places if axis is None else places.take([0], axis)
    if starts.size > _MOST_ROWS:
        raise Unsupported(f"it works on an array of {places.size} entries")
    if axis is None:
        return [Access(buffer, start) for start in starts.ravel().tolist()]
    stride = int(np.diff(places, axis=axis).flat[0])
    return [Access(buffer, start, stride, places.shape[axis]) for start in starts.ravel().tolist()]
