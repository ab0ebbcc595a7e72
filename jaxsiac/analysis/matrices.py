"""A filter on a periodic mesh as a matrix that acts on `u[field].ravel()`."""

import functools
import math
import operator
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Complex

from ..core import memory
from ..core.checks import instance
from ..core.mesh import spread
from ..core.types import Vector
from ..filters.siac import AbstractFilter
from ..filters.stencil import Stencil
from ..spaces.dg import AbstractSpace

Conservative = Literal["none", "rank-one", "uniform"]


def mass_matrix(space: AbstractSpace) -> Vector:
    """The diagonal of M."""
    weights = [widths[:, None] * space._rule()[1] / 2 for widths in space.mesh.widths]
    return functools.reduce(operator.mul, spread(weights)).ravel()


def filter_matrix(filter: AbstractFilter, space: AbstractSpace, conservative: Conservative = "none") -> Any:
    """K as a SciPy sparse array, or one of its conservative forms as a dense array.

    "rank-one" is K − 11ᵀM(K − I)/1ᵀM1, which the solver applies. "uniform" is the paper's
    K_corr,2 = M⁻¹(MK − 11ᵀ(MK − M)/1ᵀ1), which conserves mass too but does not keep constants.
    """
    instance("filter", filter, AbstractFilter, "SIAC()")
    if conservative not in ("none", "rank-one", "uniform"):
        raise ValueError(f"conservative must be 'none', 'rank-one' or 'uniform'; got {conservative!r}.")
    factors = [_assembled(stencil, space) for stencil in filter._stencils(space.mesh, space._rule()[0])]
    matrix = functools.reduce(operator.matmul, factors)
    if conservative == "none":
        return matrix
    _require_dense(space)
    mass = mass_matrix(space)
    share = np.full(len(mass), 1 / mass.sum()) if conservative == "rank-one" else 1 / (len(mass) * mass)
    return matrix.toarray() - np.outer(share, mass @ matrix - mass)


class Spectrum(NamedTuple):
    """A filter's eigenvalues and singular values, both by falling magnitude."""

    eigenvalues: Complex[np.ndarray, " nodes"]
    singular_values: Vector


def spectrum(filter: AbstractFilter, space: AbstractSpace, conservative: Conservative = "rank-one") -> Spectrum:
    """The spectrum of `filter_matrix`. It takes a dense matrix, so keep the mesh small."""
    _require_dense(space)
    matrix = filter_matrix(filter, space, conservative)
    dense = matrix.toarray() if conservative == "none" else matrix
    eigenvalues = np.linalg.eigvals(dense)
    return Spectrum(eigenvalues[np.argsort(-np.abs(eigenvalues))], np.linalg.svd(dense, compute_uv=False))


def _require_dense(space: AbstractSpace) -> None:
    nodes = math.prod(space.shape)
    memory.require(32 * nodes**2, f"A dense matrix of {nodes:,} nodes", "Lower the elements.", memory.host_memory())


def _assembled(stencil: Stencil, space: AbstractSpace) -> Any:
    from scipy import sparse

    dim, size = space.mesh.dim, math.prod(space.shape)
    index, own = np.arange(size).reshape(space.shape), [dim + axis for axis in stencil.axes]

    def grouped(index: np.ndarray) -> np.ndarray:
        return np.moveaxis(index, own, range(-len(own), 0)).reshape(-1, stencil.blocks.shape[1])

    matrix = sparse.csr_array((size, size))
    for offset, block in zip(stencil.offsets, stencil.blocks, strict=True):
        i, j = np.nonzero(np.abs(block) > 1e-15)
        rows, columns = grouped(index)[:, i], grouped(np.roll(index, tuple(-offset), stencil.axes))[:, j]
        matrix += sparse.csr_array((np.tile(block[i, j], len(rows)), (rows.ravel(), columns.ravel())), (size, size))
    return matrix
