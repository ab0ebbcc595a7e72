"""The SIAC kernel K^(r+1,ℓ) and its exact integration along a line."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...mesh.basis import gauss
from ...support.annotations import Matrix, Vector


def b_spline(order: int, t: np.ndarray) -> np.ndarray:
    """The central B-spline B^ℓ(t), supported on [−ℓ/2, ℓ/2)."""
    from scipy.interpolate import BSpline

    inside = (t >= -order / 2) & (t < order / 2)
    return np.where(inside, BSpline.basis_element(np.arange(order + 1) - order / 2)(t), 0.0)


def centres(splines: int) -> Vector:
    """Where each spline sits: γ − r/2."""
    return np.arange(splines) - (splines - 1) / 2


def knots(splines: int, order: int) -> Vector:
    """The points between which the kernel is a polynomial."""
    return centres(splines + order)


@functools.lru_cache(maxsize=4096)
def coefficients(splines: int, order: int, shift: float = 0.0) -> Vector:
    """The c_γ with ∫ K(t) q(t) dt = q(0) for polynomials q of degree r, for splines moved by `shift`."""
    nodes, weights = gauss((splines + order) // 2 + 1)
    t = (centres(order)[:, None] + nodes / 2).ravel()
    weighted = np.tile(weights / 2, order) * b_spline(order, t)
    # Legendre moments over the support are far better conditioned than powers.
    radius = (splines + order - 1) / 2
    vandermonde = functools.partial(np.polynomial.legendre.legvander, deg=splines - 1)
    moments = np.einsum("q,gqk->kg", weighted, vandermonde((centres(splines)[:, None] + t) / radius))
    return np.linalg.solve(moments, vandermonde(np.array([-shift / radius]))[0])


def values(splines: int, order: int, t: np.ndarray, shift: float = 0.0) -> np.ndarray:
    """K(t) = Σ c_γ B^ℓ(t − shift − (γ − r/2))."""
    return b_spline(order, t[..., None] - shift - centres(splines)) @ coefficients(splines, order, shift)


def line_quadrature(
    breaks: Float[np.ndarray, "lines knots"],
    start: Float[np.ndarray, "dim lines"],
    direction: Float[np.ndarray, "dim lines"],
    edges: Sequence[Vector],
    degree: int,
) -> tuple[Matrix, Matrix]:
    """Points t and weights along each line start + t·direction, from its first break to its last.

    The rule splits at the breaks and wherever a line crosses an edge, so it is exact for a function
    that is a polynomial of `degree` between them.
    """
    low = breaks[:, :1]
    high = breaks[:, -1:]
    cuts = [breaks]
    for x, step, faces in zip(start[..., None], direction[..., None], edges, strict=True):
        if step.any():
            ends = np.searchsorted(faces, np.sort(np.hstack([x + low * step, x + high * step])))
            index = np.minimum(ends[:, :1] + np.arange(np.ptp(ends, axis=1).max()), len(faces) - 1)
            cuts.append(np.clip((faces[index] - x) / step, low, high))
    pieces = np.sort(np.hstack(cuts))[..., None]
    middle = (pieces[:, 1:] + pieces[:, :-1]) / 2
    half = np.diff(pieces, axis=1) / 2
    nodes, weights = gauss(degree // 2 + 1)
    return (middle + half * nodes).reshape(len(breaks), -1), (half * weights).reshape(len(breaks), -1)
