"""Unrolling code on whole arrays, with the elements of a line in the lanes of a CPU's vectors or a GPU's threads.

A node of the program is a *row*, with a value in each lane, or is a *single* number that all lanes share. Each entry
of an array is a single's node, or a negative number that names a lane of a row. So slices, joins and shifts are
NumPy's, and lanes exchange values only where arithmetic finds its entries in the wrong ones.

Which axis lies along the lanes is guessed from lengths. A wrong guess costs time, and never changes a result.
These operations are added to a `Program`, with their `data`:

- "table": a row of constants, as bytes. Further lanes repeat the last.
- "shift": the row whose lane i holds lane i + data of its argument.
- "lane": the single number in the lane `data` of its argument.
- "across": the single result of (an operation, a number of lanes) over its argument.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Int

from ..kernel import Kernel
from ..moves import INDEXED, MOVES, JaxprEqn, landing_places
from ..operations import ALONG_AN_AXIS, ENTRY_BY_ENTRY, IDENTITIES, REDUCTIONS
from ..program import BOOL, Guard, Node, Nodes, Program, Unsupported
from ..unrolling import CALLS, Unroller
from ..views import Shape, assemble

Entries: TypeAlias = Int[np.ndarray, "..."]

# A block of a GPU has at most this many threads.
_MOST_LANES = 1024
# An axis along the lanes may lack the elements at the two boundaries, or have this many ghost elements.
_GHOSTS = 8
POINTWISE = ENTRY_BY_ENTRY | {"bitcast_convert_type", "round", "lt_to", "le_to"}
# A run has no batch axis and no compiler to give hints to.
WITHOUT_EFFECT = IDENTITIES | {"unvmap_any", "unvmap_max", "stored", "sharding_constraint"}
FOLDS = REDUCTIONS.keys() | {"reduce_prod", "cumsum", "cumprod"}
EXCHANGES = ("shift", "lane", "across")


class LaneUnroller(Unroller):
    """The unroller for a line of this many `elements`. It needs `lanes` lanes in all."""

    def __init__(self, elements: int) -> None:
        super().__init__(Program())
        self.elements = elements
        self.lanes = 1
        # It takes arrays of rows and singles, in which an axis along the lanes has length 1.
        self.by_rows = Unroller(self.program)
        self.by_rows.is_in_loop = True
        self._is_row: list[bool] = []

    # Rows and entries

    def is_row(self, x: int) -> bool:
        """Whether a node differs between lanes."""
        for node in self.program.nodes[len(self._is_row) :] if x >= len(self._is_row) else ():
            self._is_row.append(self.makes_a_row(node))
        return self._is_row[x]

    def makes_a_row(self, node: Node) -> bool:
        """The same for a node whose arguments are known."""
        if node.operation in ("lane", "across"):
            return False
        return node.operation in ("table", "argument", "loop") or any(self._is_row[x] for x in node.arguments)

    def lane_axis(self, arrays: Sequence[Entries], shape: Shape, excluded: Sequence[int] = ()) -> int | None:
        """The axis of `shape` that had best lie along the lanes, for work on these arrays. None if there is none."""
        fitting = lane_lengths(self.elements)
        axes = [axis for axis in reversed(range(len(shape))) if shape[axis] in fitting and axis not in excluded]
        if not axes or axes == [len(shape) - 1]:
            return axes[0] if axes else None
        # The entries of neighbouring lanes of a row differ by 1.
        rows = [np.minimum(x, 1) for x in arrays if x.ndim == len(shape)]
        in_order = {
            axis: sum(np.count_nonzero((np.diff(x, axis=axis) == -1) & _rest(x < 0, axis)) for x in rows)
            for axis in axes
        }
        best = max(axes, key=in_order.__getitem__)
        return best if in_order[best] or best == len(shape) - 1 or shape[best] > _GHOSTS else None

    def rows(self, x: Entries, axis: int | None) -> Nodes:
        """The nodes that hold an array, with this axis along the lanes. It is left with length 1."""
        if axis is None or not x.ndim or x.shape[axis] == 1:
            return self.singles(x)
        moved = np.moveaxis(x, axis, -1)
        lines = moved.reshape(-1, x.shape[axis])
        nodes = np.where(lines[:, :1] < 0, (-1 - lines[:, :1]) // _MOST_LANES, lines[:, :1])
        in_place = np.where(lines[:, :1] < 0, _entries(nodes, np.arange(x.shape[axis])), nodes)
        for i in np.flatnonzero((lines != in_place).any(1)):
            nodes[i] = self._row(lines[i])
        self.lanes = max(self.lanes, x.shape[axis])
        return np.moveaxis(nodes.reshape(*moved.shape[:-1], 1), -1, axis)

    def singles(self, x: Entries) -> Nodes:
        """A node for each entry."""
        return x if not x.size or x.min() >= 0 else self.map(self._single, x)

    def spread(self, nodes: Nodes, axis: int | None, length: int) -> Entries:
        """The inverse of `rows`, for an axis of this length."""
        if axis is None:
            return nodes
        self.lanes = max(self.lanes, length)
        lanes = np.arange(length).reshape(-1, *[1] * (nodes.ndim - 1 - axis))
        return np.where(self.map(self.is_row, nodes), _entries(nodes, lanes), nodes)

    def table(self, values: np.ndarray) -> int:
        """The node of a constant for each lane."""
        if values.tobytes() == values[:1].tobytes() * len(values):
            return self.program.constant(values[0], values.dtype)
        return self.program.add(Node("table", (), values.dtype, values.tobytes()))

    def _single(self, entry: int) -> int:
        node, lane = divmod(-1 - entry, _MOST_LANES)
        return entry if entry >= 0 else self._exchanged("lane", node, lane)

    def _exchanged(self, operation: str, x: int, data: Any) -> int:
        dtype = self.program.nodes[x].dtype
        if self.program.nodes[x].operation in ("table", "shift", "read"):
            # These lie in memory that has no margin, or that a loop overwrites.
            x = self.program.add(Node("copy", (x,), dtype))
        return self.program.add(Node(operation, (x,), dtype, data))

    def _row(self, entries: Entries) -> int:
        """The node whose lane i holds entries[i]: a choice among shifted rows, singles and a table."""
        sources = [divmod(-1 - entry, _MOST_LANES) if entry < 0 else None for entry in entries.tolist()]
        shifts = [source and (source[0], source[1] - i) for i, source in enumerate(sources)]
        counts = collections.Counter(shifts)
        nodes = []
        for entry, shift in zip(entries.tolist(), shifts, strict=True):
            if shift and (counts[shift] > 1 or not shift[1]) and len(set(sources)) > 1:
                nodes.append(self._exchanged("shift", *shift) if shift[1] else shift[0])
            else:
                nodes.append(self._single(entry))
        known = [self.program.constants.get(x) for x in nodes]
        if numbers := [value for value in known if value is not None]:
            table = self.table(np.array([numbers[0] if value is None else value for value in known]))
            nodes = [x if value is None else table for x, value in zip(nodes, known, strict=True)]
        row, *others = (x for x, _ in collections.Counter(nodes).most_common())
        for x in others:
            row = self.program.apply("select", self.table(np.equal(nodes, x)), x, row)
        return row

    def in_lanes(self, rule: Callable[..., Nodes], arrays: Sequence[Entries], excluded: Sequence[int] = ()) -> Entries:
        """A rule on nodes that treats all places along an axis alike, unless that is `excluded`."""
        shape = np.broadcast_shapes(*(x.shape for x in arrays))
        if is_over_cells(shape, self.elements) and len(shape) - 1 not in excluded:
            result = self.in_lanes(rule, [self._by_element(np.broadcast_to(x, shape)) for x in arrays], excluded)
            return result.reshape(*result.shape[:-2], -1)
        axis = self.lane_axis(arrays, shape, excluded)
        nodes = np.asarray(rule(*(self.rows(x, axis) for x in arrays)))
        return nodes if axis is None else self.spread(nodes, axis, shape[axis])

    def _by_element(self, x: Entries) -> Entries:
        return x.reshape(*x.shape[:-1], self.elements, x.shape[-1] // self.elements)

    def each(self, operation: str, *arrays: Any) -> Entries:
        """One of a program's operations, entry by entry."""
        return self.in_lanes(functools.partial(self.by_rows.each, operation), list(map(np.asarray, arrays)))

    def is_constant(self, x: Entries) -> bool:
        """Whether every entry is known."""
        return not x.size or (x.flat[0] in self.program.constants and super().is_constant(np.unique(x)))

    # JAX's operations

    def equation(self, equation: JaxprEqn, xs: list[Entries]) -> Any:
        """The result or the results of one operation."""
        name = equation.primitive.name
        params = equation.params

        def rule(*nodes: Nodes) -> Nodes:
            return self.by_rows.equation(equation, list(nodes))

        if name in WITHOUT_EFFECT:
            return xs[0]
        if name in MOVES or name in CALLS or name == "iota":
            return super().equation(equation, xs)
        if own := getattr(self, f"lanes_of_{name}", None):
            return own(equation, *xs)
        if not equation.primitive.multiple_results and not equation.outvars[0].aval.size:
            return np.zeros(equation.outvars[0].aval.shape, int)
        if name in POINTWISE:
            return self.in_lanes(rule, xs)
        if name in (*ALONG_AN_AXIS, "cumsum", "cumprod"):
            return self.in_lanes(rule, xs, [params["axis"]])
        if name in FOLDS:
            return self._reduced(REDUCTIONS.get(name, "mul"), xs[0], params["axes"], equation.outvars[0].aval.dtype)
        if name in INDEXED:
            return self._added(equation, *xs) if INDEXED[name].adds else self.indexed(equation, xs)
        if all(map(self.is_constant, xs)):
            return rule(*xs)
        raise Unsupported(f"it uses {name}")

    def _reduced(self, operation: str, x: Entries, axes: Sequence[int], dtype: Any) -> Entries:
        if is_over_cells(x.shape, self.elements) and x.ndim - 1 in axes:
            return self._reduced(operation, self._by_element(x), [*axes, x.ndim], dtype)
        axis = self.lane_axis([x], x.shape)
        others = tuple(other for other in axes if other != axis)
        nodes = np.asarray(self.by_rows.fold(operation, self.rows(x, axis), dtype, axes=others))
        if axis is None:
            return nodes
        place = axis - sum(other < axis for other in others)
        if axis not in axes:
            return self.spread(nodes, place, x.shape[axis])
        return self._across(operation, nodes.squeeze(place), x.shape[axis])

    def _across(self, operation: str, nodes: Nodes, length: int) -> Nodes:
        def across(x: int) -> int:
            if self.is_row(x):
                return self._exchanged("across", x, (operation, length))
            return int(self.by_rows.fold(operation, np.full(length, x), None, axes=(0,)))

        return self.map(across, nodes)

    def _added(self, equation: JaxprEqn, x: Entries, indices: Entries, updates: Entries) -> Entries:
        """A scatter that adds, at indices that are known beforehand."""
        if not self.is_constant(indices):
            raise Unsupported("it uses scatter-add at indices that depend on the data")
        places = landing_places(equation, x.shape, [self.values(indices, equation.invars[1].aval.dtype)]).ravel()
        updates = updates.ravel()
        # Each round takes one update for each place.
        while places.size:
            chosen = np.unique(places, return_index=True)[1]
            term = np.full(x.size, self.program.constant(0, equation.outvars[0].aval.dtype))
            term[places[chosen]] = updates[chosen]
            x = self.each("add", x, term.reshape(x.shape))
            places, updates = np.delete(places, chosen), np.delete(updates, chosen)
        return x

    def lanes_of_optimization_barrier(self, _: JaxprEqn, *xs: Entries) -> Sequence[Entries]:
        """Each node is computed once in any case."""
        return xs

    def lanes_of_call_hi_primitive(self, equation: JaxprEqn, *xs: Entries) -> list[Entries]:
        """An operation that JAX defines by simpler ones, such as `custom_root`."""
        return self.run_closed(expanded(equation), xs)

    def lanes_of_cond(self, equation: JaxprEqn, index: Entries, *xs: Entries) -> list[Entries]:
        """Every branch, and a choice among their results."""
        if equation.params.get("branches_platforms") is not None:
            raise Unsupported("it depends on the platform")
        results = [self.run_branch(branch, xs) for branch in equation.params["branches"]]
        return [self.in_lanes(self.by_rows.unroll_select_n, [index, *own]) for own in zip(*results, strict=True)]

    def run_branch(self, closed: Any, arguments: Sequence[Entries]) -> list[Entries]:
        """The outputs of a jaxpr that is run whether or not it is needed."""
        return self.run_closed(closed, arguments)

    def lanes_of_dot_general(self, equation: JaxprEqn, a: Entries, b: Entries) -> Entries:
        """Any product of two arrays."""
        summed, batch = equation.params["dimension_numbers"]
        shape = equation.outvars[0].aval.shape
        # For each operand, the axis of the result that each of its own becomes. A sum's have negative numbers.
        labels = []
        free = len(batch[0])
        for x, own_summed, own_batch in zip((a, b), summed, batch, strict=True):
            own = {axis: -1 - i for i, axis in enumerate(own_summed)} | {axis: i for i, axis in enumerate(own_batch)}
            for axis in sorted(set(range(x.ndim)) - own.keys()):
                own[axis] = free
                free += 1
            labels.append([own[axis] for axis in range(x.ndim)])
        # The lanes follow the operand that has rows.
        x, own_labels = max(zip((a, b), labels, strict=True), key=lambda pair: np.count_nonzero(pair[0] < 0))
        lane_axis = self.lane_axis([x], x.shape)
        label = None if lane_axis is None else own_labels[lane_axis]
        rows = [self.rows(y, own.index(label) if label in own else None) for y, own in zip((a, b), labels, strict=True)]
        nodes = np.asarray(self.by_rows.equation(equation, rows))
        if lane_axis is None or label is None:
            return nodes
        length = x.shape[lane_axis]
        nodes = nodes.reshape([1 if i == label else size for i, size in enumerate(shape)])
        return self.spread(nodes, label, length) if label >= 0 else self._across("add", nodes, length)

    def lanes_of_kernel(self, equation: JaxprEqn, *operands: Entries) -> list[Entries]:
        """A kernel over the elements or the faces, with its loops and guards."""
        kernel: Kernel = equation.params["kernel"]
        if kernel.batch or len(kernel.grid) != 1 or kernel.grid[0] > _MOST_LANES:
            raise Unsupported("it maps a function over more than a line of elements")
        blocks = []
        for view in kernel.views:
            zero = self.program.constant(0, view.dtype)
            x = assemble(view, operands, functools.partial(np.full, fill_value=zero), np.concatenate)
            blocks.append(self.rows(x, x.ndim - 1)[..., 0])
        is_inside = self.program.add(
            Node("table", (), BOOL, (np.arange(kernel.grid[0] + 1) < kernel.grid[0]).tobytes())
        )
        outputs = _BodyUnroller(self.program, is_inside).call(kernel.body, blocks)
        return [self.spread(x[..., None], x.ndim, math.prod(kernel.grid)) for x in outputs]


class _BodyUnroller(Unroller):
    """The lanes beyond the grid hold any numbers, which must not keep a branch from being skipped."""

    def __init__(self, program: Program, is_inside: int) -> None:
        super().__init__(program)
        self.is_inside = is_inside

    def guarded(self, guard: Guard, outputs: list[Nodes]) -> list[Nodes]:
        guard.needed = self.program.apply("and", guard.needed, self.is_inside)
        return super().guarded(guard, outputs)


def lane_lengths(elements: int) -> range:
    """The lengths of the axes that may lie along the lanes."""
    return range(max(elements - 2, 2), elements + _GHOSTS + 1)


def is_over_cells(shape: Shape, elements: int) -> bool:
    """Whether an array has no axis of elements, but a last one that may list the cells of all of them."""
    return bool(shape) and elements > 1 and not shape[-1] % elements and set(shape).isdisjoint(lane_lengths(elements))


def expanded(equation: JaxprEqn) -> Any:
    """The closed jaxpr by which JAX defines one of its higher operations."""
    function = functools.partial(equation.primitive.to_lojax, **equation.params)
    return jax.make_jaxpr(function)(*(x.aval for x in equation.invars))


def _entries(rows: Nodes, lanes: Int[np.ndarray, "..."]) -> Entries:
    return -1 - (rows * _MOST_LANES + lanes)


def _rest(x: np.ndarray, axis: int) -> np.ndarray:
    return np.delete(x, 0, axis)
