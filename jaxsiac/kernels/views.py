"""Views: arrays that are cut, shifted and joined without being copied, so that a kernel can read its neighbours."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Shape = tuple[int, ...]


class Piece(NamedTuple):
    """A box of entries, which starts at `origin` in its source and at `start` in the view.

    All members count along the view's axes, and `axes` gives the source's axis for each of those.
    """

    # An array; or within a kernel, the number of one of its operands.
    source: Any
    origin: Shape
    start: Shape
    size: Shape
    axes: Shape

    def within(self, start: int, stop: int, axis: int) -> "Piece | None":
        """The part that lies in view[start:stop] along `axis`, placed in that shorter view."""
        low = max(self.start[axis], start)
        high = min(self.start[axis] + self.size[axis], stop)
        if low >= high:
            return None
        return self._replace(
            origin=_replaced(self.origin, axis, self.origin[axis] + low - self.start[axis]),
            start=_replaced(self.start, axis, low - start),
            size=_replaced(self.size, axis, high - low),
        )

    def transposed(self, order: Sequence[int]) -> "Piece":
        """The piece within the view whose axes are this one's in that order."""
        return Piece(self.source, *(tuple(values[axis] for axis in order) for values in self[1:]))

    def inverse(self, view: Any) -> "Piece":
        """This box as a piece of its source, which is taken from `view`."""
        backwards = Piece(view, self.start, self.origin, self.size, tuple(range(len(self.axes))))
        return backwards.transposed(np.argsort(self.axes).tolist())


@dataclasses.dataclass(frozen=True)
class View:
    """An array that is made of boxes from other arrays. The boxes do not overlap, and the rest is 0.

    XLA would copy a whole state to shift it by one element. A kernel reads a view's boxes where they lie.
    """

    shape: Shape
    dtype: np.dtype[Any]
    pieces: tuple[Piece, ...]

    def cut(self, start: int | None, stop: int | None, axis: int) -> "View":
        """view[start:stop] along `axis`."""
        start, stop, _ = slice(start, stop).indices(self.shape[axis])
        pieces = (piece.within(start, stop, axis) for piece in self.pieces)
        return View(_replaced(self.shape, axis, max(stop - start, 0)), self.dtype, tuple(filter(None, pieces)))

    def transposed(self, order: Sequence[int]) -> "View":
        """The view whose axes are this one's in that order."""
        pieces = tuple(piece.transposed(order) for piece in self.pieces)
        return View(tuple(self.shape[axis] for axis in order), self.dtype, pieces)

    def through(self, sources: Sequence["View"]) -> "View":
        """This view of numbered sources, where each of those is a view itself."""
        pieces = []
        for outer in self.pieces:
            part = sources[outer.source].transposed(outer.axes)
            for axis, (low, size) in enumerate(zip(outer.origin, outer.size, strict=True)):
                part = part.cut(low, low + size, axis)
            pieces += [p._replace(start=tuple(map(operator.add, p.start, outer.start))) for p in part.pieces]
        return View(self.shape, self.dtype, tuple(pieces))

    def widened(self, shape: Shape) -> "View":
        """This view, of sources that have these further axes at their ends."""
        corner = (0,) * len(shape)
        further = (corner, corner, shape, tuple(range(len(self.shape), len(self.shape) + len(shape))))
        pieces = (Piece(p.source, *(own + more for own, more in zip(p[1:], further, strict=True))) for p in self.pieces)
        return View(self.shape + shape, self.dtype, tuple(pieces))

    def array(self) -> Array:
        """The view as an array, for code outside a kernel."""
        numbers = {id(piece.source): rank for rank, piece in enumerate(self.pieces)}
        sources = [piece.source for piece in self.pieces]
        numbered = self.renumbered(lambda source: numbers[id(source)])
        return assemble(numbered, sources, lambda shape: jnp.zeros(shape, self.dtype), jnp.concatenate)

    def renumbered(self, new_source: Callable[..., Any]) -> Self:
        """The view of other sources. Where `new_source` gives None, it holds 0."""
        pieces = (piece._replace(source=new_source(piece.source)) for piece in self.pieces)
        return dataclasses.replace(self, pieces=tuple(piece for piece in pieces if piece.source is not None))


def view(x: Array | np.ndarray | View) -> View:
    """A whole array as a view."""
    if isinstance(x, View):
        return x
    array = x if isinstance(x, jax.Array) else jnp.asarray(x)
    return whole(array, array.shape, array.dtype)


def whole(source: Any, shape: Shape, dtype: Any) -> View:
    """The view of one whole source."""
    corner = (0,) * len(shape)
    return View(
        shape, np.dtype(dtype), (Piece(source, corner, corner, shape, tuple(range(len(shape)))),) if all(shape) else ()
    )


def join(parts: Sequence[Array | np.ndarray | View], axis: int) -> View:
    """The view of these arrays and views, one after the other along `axis`."""
    views = [view(part) for part in parts]
    first = views[0]
    pieces = []
    length = 0
    for part in views:
        pieces += [p._replace(start=_replaced(p.start, axis, p.start[axis] + length)) for p in part.pieces]
        length += part.shape[axis]
    return View(_replaced(first.shape, axis, length), first.dtype, tuple(pieces))


def assemble(view: View, sources: Sequence[Any], zeros: Callable[[Shape], Any], concatenate: Callable[..., Any]) -> Any:
    """The view as an array, from slices of `sources`. Any axes that they have before the view's are kept."""
    if not view.pieces:
        return zeros(view.shape)
    if view.pieces[0].size == view.shape:
        source, origin, _, size, axes = view.pieces[0]
        lead = sources[source].ndim - len(axes)
        ordered = sources[source].transpose(*range(lead), *(lead + axis for axis in axes))
        return ordered[..., *(slice(low, low + n) for low, n in zip(origin, size, strict=True))]
    axis, place = _seam(view)
    halves = [view.cut(0, place, axis), view.cut(place, None, axis)]
    return concatenate([assemble(half, sources, zeros, concatenate) for half in halves], axis - len(view.shape))


def _seam(view: View) -> tuple[int, int]:
    """A plane that parts the view and cuts no piece. Views that come from cutting and joining always have one."""
    for axis, length in enumerate(view.shape):
        spans = [(piece.start[axis], piece.start[axis] + piece.size[axis]) for piece in view.pieces]
        for place in sorted({edge for span in spans for edge in span} - {0, length}):
            if not any(low < place < high for low, high in spans):
                return axis, place
    raise AssertionError(f"The pieces of {view} overlap.")


def _replaced(shape: Shape, axis: int, value: int) -> Shape:
    entries = list(shape)
    entries[axis] = value
    return tuple(entries)
