"""A map in a file, whatever its format: where its values lie, and how to fetch some of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...support.annotations import Vector
from .names import Columns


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
    # The unit of the positions, if the file declares another than the metre, and has no CRS.
    position_unit: str | None = None
    positive: str | None = None
    # For a table, which is in memory already: the line and the fault of the void at a position.
    explain: Callable[[Sequence[float]], str] | None = None
    # Where the positions come from, as in "x from column 1", if there was a choice.
    placing: str = ""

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


def stored_slice(part: slice, count: int, is_reversed: bool) -> slice:
    """Where a slice of increasing positions lies in a file that may store them in decreasing order."""
    return slice(count - part.stop, count - part.start) if is_reversed else part
