"""A filter on a periodic mesh as a matrix that acts on `u[field].ravel()`."""

import functools
import math
import operator
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Complex

from ..mesh.mesh import spread
from ..siac.filters.base import AbstractFilter
from ..siac.filters.stencil import Stencil
from ..spaces.common.base import AbstractSpace
from ..support import memory
from ..support.annotations import Matrix, Vector
from ..support.arguments import instance, whole_number

if TYPE_CHECKING:
    from scipy import sparse


def mass_matrix(space: AbstractSpace) -> Vector:
    """The diagonal mass matrix M of a space. Use it for discrete inner products, as with `filter_matrix`.

    Args:
        space: any space.

    Returns:
        Its diagonal, in the order of `u[field].ravel()`.
    """
    weights = [widths[:, None] * space.rule()[1] / 2 for widths in space.mesh.widths]
    jacobian = 1 if space.mesh.mapping is None else space.jacobian()[0]
    return (jacobian * functools.reduce(operator.mul, spread(weights))).ravel()


def filter_matrix(filter: AbstractFilter, space: AbstractSpace) -> "sparse.csr_array":
    """A filter on a periodic mesh, as the matrix K that acts on `u[field].ravel()`.

    Use it with `spectrum` to study which modes a filter damps.

    Args:
        filter: any filter, such as `SIAC()`.
        space: `DGSEM` or `ModalDG`.

    Returns:
        A SciPy sparse array of shape (nodes, nodes).

    Raises:
        ValueError: if the space is `SubcellDG`.
    """
    instance("filter", filter, AbstractFilter, "SIAC()")
    if space.holds_means:
        raise ValueError("A filter matrix acts on values at nodes. Use ModalDG with the same mesh and degree.")
    factors = [_assembled(stencil, space) for stencil in filter.stencils(space.mesh, space.rule()[0])]
    return functools.reduce(operator.matmul, factors)


def conservative(matrix: "Matrix | sparse.sparray", space: AbstractSpace, form: Literal[1, 2] = 1) -> Matrix:
    """Modify a filter matrix so that it conserves mass.

    Use it to study the two conservative forms in Picklo and Edoh. A run does not need it, since `GlobalCorrection`
    makes its filter conservative.

    Args:
        matrix: the filter matrix K, of shape (nodes, nodes).
        space: the space on which it acts.
        form: 1 is K − 11ᵀM(K − I)/1ᵀM1, which the solver applies. 2 is M⁻¹(K − 11ᵀ(K − M)/1ᵀ1), the paper's
            counter-example, which does not keep constants.

    Returns:
        A dense array of that shape.

    Raises:
        ValueError: if the sizes differ.
    """
    dense = _dense(matrix)
    mass = mass_matrix(space)
    if len(dense) != len(mass):
        raise ValueError(f"The matrix has {len(dense)} rows, but the space has {len(mass)} nodes.")
    if whole_number("form", form, most=2) == 1:
        return dense - (mass @ dense - mass) / mass.sum()
    return (dense - (dense.sum(0) - mass) / len(mass)) / mass[:, None]


class Spectrum(NamedTuple):
    """The result of `spectrum`, with both arrays sorted by falling magnitude. Draw it with `plot.spectrum`.

    Attributes:
        eigenvalues: the complex eigenvalues, of shape (nodes,).
        singular_values: the singular values, of shape (nodes,).
    """

    eigenvalues: Complex[np.ndarray, " nodes"]
    singular_values: Vector


def spectrum(matrix: "Matrix | sparse.sparray") -> Spectrum:
    """The eigenvalues and singular values of a filter matrix.

    Use it to see whether a filter amplifies any mode. The work is dense, so keep the mesh small.

    Args:
        matrix: a square matrix, dense or sparse.

    Returns:
        The `Spectrum`.

    Raises:
        MemoryError: if the dense work cannot fit in memory.
    """
    dense = _dense(matrix)
    eigenvalues = np.linalg.eigvals(dense)
    return Spectrum(eigenvalues[np.argsort(-np.abs(eigenvalues))], np.linalg.svd(dense, compute_uv=False))


def _dense(matrix: "Matrix | sparse.sparray") -> Matrix:
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"Expected a square matrix, such as filter_matrix(filter, space); got shape {shape}.")
    size = 32 * shape[0] ** 2
    memory.require(size, f"A dense matrix of {shape[0]:,} nodes", "Lower the elements.", memory.host_memory())
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix, float)


def _assembled(stencil: Stencil, space: AbstractSpace) -> "sparse.csr_array":
    from scipy import sparse

    dim = space.mesh.dim
    size = math.prod(space.shape)
    index = np.arange(size).reshape(space.shape)
    own = [dim + axis for axis in stencil.axes]

    def grouped(index: np.ndarray) -> np.ndarray:
        return np.moveaxis(index, own, range(-len(own), 0)).reshape(-1, stencil.blocks.shape[1])

    matrix = sparse.csr_array((size, size))
    for offset, block in zip(stencil.offsets, stencil.blocks, strict=True):
        i, j = np.nonzero(np.abs(block) > 1e-15)
        rows = grouped(index)[:, i]
        columns = grouped(np.roll(index, tuple(-offset), stencil.axes))[:, j]
        matrix += sparse.csr_array((np.tile(block[i, j], len(rows)), (rows.ravel(), columns.ravel())), (size, size))
    return matrix
