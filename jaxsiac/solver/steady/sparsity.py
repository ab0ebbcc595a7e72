"""Which elements feel each other, and colours by which one product gives many columns of the Jacobian."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from ...mesh.mesh import Mesh
from ...spaces.common.wake_cut import is_on_cut


class Pattern(NamedTuple):
    """Elements count in C order."""

    # Those that share a face, as a sparse matrix with a diagonal.
    neighbours: Any
    # Those whose unknowns enter each element's residual, likewise.
    coupling: Any
    # No residual depends on two elements of one colour.
    colours: np.ndarray


@functools.lru_cache(maxsize=8)
def pattern_of(mesh: Mesh, periodic: tuple[bool, ...], reach: int) -> Pattern:
    """The pattern of a residual that reaches across this many faces."""
    from scipy import sparse

    index = np.arange(np.prod(mesh.elements)).reshape(mesh.elements)
    pairs = [(index, index)]
    for axis, wraps in enumerate(periodic):
        first = np.arange(mesh.elements[axis] - (not wraps))
        pairs.append((index.take(first, axis), index.take(first + 1, axis, mode="wrap")))
    if mesh.wake_cut:
        banks = index[is_on_cut(mesh), 0]
        pairs.append((banks, banks[::-1]))
    rows, columns = (np.concatenate([x.ravel() for x in side]) for side in zip(*pairs, strict=True))
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(index.size, index.size))
    neighbours = links + links.T
    coupling = functools.reduce(lambda a, b: a @ b, [neighbours] * reach)
    coupling.sort_indices()
    return Pattern(neighbours, coupling, _colours(coupling @ coupling))


def _colours(conflicts: Any) -> np.ndarray:
    """Each element in turn takes the first colour that none in conflict with it has."""
    colours = [-1] * conflicts.shape[0]
    others = conflicts.indices.tolist()
    for element, (start, stop) in enumerate(itertools.pairwise(conflicts.indptr.tolist())):
        taken = {colours[other] for other in others[start:stop]}
        colours[element] = next(colour for colour in itertools.count() if colour not in taken)
    return np.array(colours)
