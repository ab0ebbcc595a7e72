"""Quadrature rules and Lagrange polynomials on [-1, 1], in NumPy float64."""

import functools
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..support.annotations import Matrix, Vector


@functools.cache
def gauss(points: int) -> tuple[Vector, Vector]:
    """Gauss–Legendre nodes and weights, exact to degree 2·points − 1."""
    return legendre.leggauss(points)


@functools.cache
def lobatto(points: int) -> tuple[Vector, Vector]:
    """Gauss–Lobatto nodes and weights, exact to degree 2·points − 3."""
    top = legendre.Legendre.basis(points - 1)
    inner = np.sort(top.deriv().roots().real)
    inner -= top.deriv()(inner) / top.deriv(2)(inner)
    nodes = np.r_[-1.0, (inner - inner[::-1]) / 2, 1.0]
    weights = 2 / (points * (points - 1) * top(nodes) ** 2)
    return nodes, (weights + weights[::-1]) / 2


def lagrange(nodes: Vector, x: Any) -> Any:
    """ℓ_j(x) = Π_{m≠j} (x − ξ_m)/(ξ_j − ξ_m), with shape (*x.shape, nodes). Takes NumPy or JAX arrays."""
    xp = x.__array_namespace__()
    own = np.eye(len(nodes), dtype=bool)
    gaps = np.where(own, 1.0, nodes[:, None] - nodes)
    lead = (None,) * x.ndim
    factors = (x[..., None, None] - nodes.astype(x.dtype)[*lead, None]) / gaps.astype(x.dtype)[lead]
    return xp.prod(xp.where(own[lead], 1.0, factors), axis=-1)


def part_means(nodes: Vector) -> Matrix:
    """The mean of ℓ_j over the i-th of as many equal parts of [-1, 1] as there are nodes."""
    count = len(nodes)
    points, weights = gauss(count)
    return np.einsum(
        "q,iqj->ij", weights / 2, lagrange(nodes, (2 * np.arange(count)[:, None] + 1 + points) / count - 1)
    )


def derivative(nodes: Vector) -> Matrix:
    """D_ij = ℓ_j′(ξ_i), from barycentric weights, with rows that sum to zero."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    np.fill_diagonal(matrix, 0.0)
    return matrix - np.diag(matrix.sum(axis=1))
