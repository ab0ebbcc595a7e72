"""Standard errors and correlations, from the problem linearised at the fit."""

from typing import NamedTuple

import numpy as np

from ...support.annotations import Matrix, Vector
from ..unknowns import Unknown, Unknowns
from .linear import Linearisation

# The data have taught nothing of a parameter whose standard error is still this share of its prior's spread.
_UNCHANGED = 0.9


class Uncertainty(NamedTuple):
    """Each unknown's standard errors, the plain entries' correlations, and the names that the data leave open."""

    errors: dict[Unknown, np.ndarray]
    correlations: Matrix
    undetermined: tuple[str, ...]


def uncertainty_at(fit: Linearisation, noise: float) -> Uncertainty:
    """The covariance is noise²·(AᵀA)⁻¹. An entry that takes part in a null vector of A has an infinite error."""
    unknowns = fit.unknowns
    count = unknowns.count
    if not fit.is_sound:
        return Uncertainty(unknowns.parts(np.full(unknowns.size, np.nan)), np.full((count, count), np.nan), ())
    matrix = fit.system()[0]
    norms = np.linalg.norm(matrix, axis=0)
    scales = np.where(norms > 0, norms, 1.0)
    _, singular, modes = np.linalg.svd(matrix / scales, full_matrices=False)
    rounding = np.sqrt(np.finfo(fit.model.dtype).eps)
    is_null = singular <= rounding
    is_free = np.linalg.norm(modes[is_null, :count], axis=0) > 10 * rounding
    root = modes[~is_null] / singular[~is_null, None] / scales

    spreads = np.linalg.norm(root[:, :count], axis=0)
    directions = root[:, :count] / np.where(is_free, 1.0, spreads)
    correlations = np.where(is_free[:, None] | is_free, np.nan, directions.T @ directions)
    np.fill_diagonal(correlations, 1.0)
    plain = np.where(is_free, np.inf, noise * spreads)
    is_open = _is_undetermined(unknowns, fit.point[:count], plain)
    names = [name for name, is_so in zip(unknowns.entry_names, is_open, strict=True) if is_so]

    errors = unknowns.parts(np.r_[plain, np.zeros(unknowns.size - count)])
    explored, after = (
        unknowns.parts(np.pad(x, [(0, 0), (count, 0)])) for x in (fit.basis, root[:, count:] @ fit.basis)
    )
    for field in unknowns.fields:
        assert field.prior is not None
        # Outside the directions that were explored, the prior stands.
        lost, kept = (np.sum(field.coloured(x[field]) ** 2, axis=0) for x in (explored, after))
        errors[field] = np.sqrt(np.maximum(field.prior.spread**2 - lost, 0) + kept)
        names += [field.name] * bool(errors[field].min() > _UNCHANGED * field.prior.spread)
    return Uncertainty(errors, correlations, tuple(names))


def _is_undetermined(unknowns: Unknowns, values: Vector, errors: Vector) -> np.ndarray:
    """Whether the error is as large as the prior's spread, the bounds' reach, or the value itself."""
    start = unknowns.start[: unknowns.count]
    size = np.where(start == 0, np.inf, np.maximum(np.abs(values), np.abs(start)))
    reach = np.minimum(size, (unknowns.high - unknowns.low) / 2)
    return errors >= np.where(np.isfinite(unknowns.spread), _UNCHANGED * unknowns.spread, reach)
