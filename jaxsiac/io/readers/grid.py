"""A map in a file, whatever its format: where its values lie, and how to fetch some of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...support.annotations import Vector
from .names import Columns
from .units import is_scaled, measures


class Request(NamedTuple):
    """What a user asks of a file."""

    columns: Columns | None
    variable: str | int | None
    # The number of axes, if a mesh fixes it.
    dim: int | None
    # Only heights are told from other values by their names.
    is_bed: bool


class Grid(NamedTuple):
    """What a file's header says about its values."""

    # Increasing positions of the nodes, or of the cells' centres.
    x: list[Vector]
    # The values in one slice of each axis of `x`, unpacked, in float64, with NaN for voids.
    read: Callable[[Sequence[slice]], Float[np.ndarray, "*window"]]
    # Where the values come from, as in "band 1 of a GeoTIFF".
    source: str
    name: str = ""
    has_cells: bool = False
    crs: str | None = None
    unit: str | None = None
    position_units: Sequence[str | None] = ()
    positive: str | None = None
    # For a table, which is in memory already: the line and the fault of the void at a position.
    explain: Callable[[Sequence[float]], str] | None = None
    # Where the positions come from, as in "x from column 1", if there was a choice.
    placing: str = ""

    @property
    def position_unit(self) -> str | None:
        """The length that the positions are declared in, if that is not the metre."""
        return next((text for text in self.position_units if measures(text, "m") and is_scaled(text)), None)

    @property
    def extent(self) -> list[tuple[float, float]]:
        """The outer edges of the cells, or the first and last nodes."""
        if not self.has_cells:
            return [(float(axis[0]), float(axis[-1])) for axis in self.x]
        # Fifteen digits drop the rounding of the way from the edges to the centres and back.
        return [(float(f"{edges[0]:.15g}"), float(f"{edges[-1]:.15g}")) for edges in map(cell_edges, self.x)]


def cell_edges(x: Vector) -> Vector:
    """The ends of the stretch that is nearest to each position."""
    return np.r_[x[0] - (x[1] - x[0]) / 2, (x[1:] + x[:-1]) / 2, x[-1] + (x[-1] - x[-2]) / 2]


def rising_grid(
    stored: list[Vector], read: Callable[..., Float[np.ndarray, "*window"]], source: str, **more: Any
) -> Grid:
    """The grid of a file whose positions may fall along an axis. `read` takes one slice of the stored ones an axis."""
    steps = [-1 if x[0] > x[-1] else 1 for x in stored]

    def rising(parts: Sequence[slice]) -> Float[np.ndarray, "*window"]:
        turned = [slice(len(x) - part.stop, len(x) - part.start) for x, part in zip(stored, parts, strict=True)]
        values = read(*(own if step > 0 else other for own, other, step in zip(parts, turned, steps, strict=True)))
        return values[*(slice(None, None, step) for step in steps)]

    return Grid([x[::step] for x, step in zip(stored, steps, strict=True)], rising, source, **more)
