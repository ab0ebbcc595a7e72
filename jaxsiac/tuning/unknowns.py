"""The parameters that a fit moves, with their bounds and priors.

A descent moves them as unbounded numbers by name. Least squares takes them as one vector.
The vector starts with the plain entries, in their own units. Then come the coordinates of fields under a prior:
a field is mean + Lz, where LLᵀ is the prior's covariance, so each z has the variance 1.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..support.annotations import Matrix, Vector
from ..support.arguments import suggest
from ..support.ranges import Range, owner_of, range_of
from ..support.subclassing import is_users_part
from ..support.trees import named_leaves, resolve_shared
from .calibration.observations import Prior

# An array with a prior and more entries than this is a field, even if the prior does not make it smooth.
MOST_PLAIN_ENTRIES = 24


@dataclasses.dataclass(frozen=True, eq=False)
class Unknown:
    """One parameter: the name that the user knows, and the leaves that take its value."""

    name: str
    leaves: list[str]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    # Whether `low` itself is no valid value.
    is_open: np.ndarray
    prior: Prior | None
    # For a field, L along each axis, with None for entries that are independent.
    factors: list[Matrix | None] | None

    @property
    def mean(self) -> np.ndarray:
        """The prior's mean, which by default is the first guess."""
        mean: Any = self.start if self.prior is None or self.prior.mean is None else self.prior.mean
        return np.broadcast_to(np.asarray(np.real(mean), float), self.start.shape)

    def coloured(self, z: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Lz or Lᵀz, along the last axes."""
        assert self.factors is not None and self.prior is not None
        for axis, factor in enumerate(self.factors, z.ndim - self.start.ndim):
            if factor is not None:
                z = np.moveaxis(np.tensordot(factor.T if transposed else factor, z, (1, axis)), 0, axis)
        return self.prior.spread * z


class Transform(NamedTuple):
    """How an optimiser's number gives the value of some leaves: by a logistic function, an exponential, or as it is."""

    leaves: tuple[str, ...]
    low: float
    high: float
    # A complex value moves by its real and imaginary parts, along a new first axis.
    is_complex: bool


def bounded(transforms: Sequence[Transform], free: Mapping[str, ArrayLike]) -> dict[str, jax.Array]:
    """Each leaf's value from the optimiser's numbers. It is the inverse of `Unknowns.unbounded`."""
    values: dict[str, jax.Array] = {}
    for leaves, low, high, is_complex in transforms:
        value = jnp.asarray(free[leaves[0]])
        if is_complex:
            value = jax.lax.complex(*value)
        elif low > -math.inf:
            value = low + ((high - low) * jax.nn.sigmoid(value) if high < math.inf else jnp.exp(value))
        values |= dict.fromkeys(leaves, value)
    return values


class Unknowns:
    """All of them. `count` plain entries come before the fields' coordinates."""

    def __init__(
        self,
        tree: PyTree,
        names: str | Sequence[str],
        bounds: Mapping[str, Any],
        priors: Mapping[str, Any],
        positive: Sequence[str] = (),
    ) -> None:
        chosen: dict[tuple[str, ...], str] = {}
        for name in [names] if isinstance(names, str) else names:
            found = resolve_shared(tree, name, group=True)
            chosen |= {tuple(leaves): name if len(found) == 1 else leaves[0] for leaves in found}
        if not chosen:
            known = ", ".join(named_leaves(tree)) or "none. Give it a viscosity first"
            raise ValueError(f"Name at least one parameter to fit, from: {known}.")
        bounds, priors = (
            _by_leaves(tree, what, given, chosen) for what, given in (("bounds", bounds), ("prior", priors))
        )
        self.all = [
            _unknown(tree, name, list(key), bounds.get(key), priors.get(key), name in positive)
            for key, name in chosen.items()
        ]
        self.plain = [unknown for unknown in self.all if unknown.factors is None]
        self.fields = [unknown for unknown in self.all if unknown.factors is not None]
        self.count = sum(unknown.start.size for unknown in self.plain)
        self.size = sum(unknown.start.size for unknown in self.all)
        self.low = self._entries(lambda unknown: unknown.low)
        self.high = self._entries(lambda unknown: unknown.high)
        self.is_open = self._entries(lambda unknown: unknown.is_open) > 0
        self.mean = self._entries(lambda unknown: unknown.mean)
        self.spread = self._entries(lambda unknown: math.inf if unknown.prior is None else unknown.prior.spread)
        self.start = np.r_[self._entries(lambda unknown: unknown.start), np.zeros(self.size - self.count)]
        self.transforms = tuple(
            Transform(tuple(u.leaves), float(u.low.min()), float(u.high.max()), np.iscomplexobj(u.start))
            for u in self.all
        )
        self.ranges = tuple((leaves[0], low, high) for leaves, low, high, _ in self.transforms)

    def unbounded(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The optimiser's numbers for these values, by the name of each unknown's first leaf."""
        free = {}
        for (name, *_), low, high, is_complex in self.transforms:
            value = np.asarray(values[name])
            if is_complex:
                value = np.stack([value.real, value.imag])
            elif high < math.inf:
                share = np.minimum((value - low) / (high - low), 0.99)
                value = np.log(share / (1 - share))
            elif low > -math.inf:
                value = np.log(value - low)
            free[name] = value
        return free

    @property
    def entry_names(self) -> tuple[str, ...]:
        """Those of the plain entries, with an index for each entry of an array."""
        indexed = ((unknown.name, index) for unknown in self.plain for index in np.ndindex(unknown.start.shape))
        return tuple(f"{name}{list(index) if index else ''}" for name, index in indexed)

    def parts(self, vectors: np.ndarray) -> dict[Unknown, np.ndarray]:
        """The last axis, cut into each unknown's shape."""
        ordered = [*self.plain, *self.fields]
        pieces = np.split(vectors, np.cumsum([unknown.start.size for unknown in ordered])[:-1], axis=-1)
        return {u: piece.reshape(vectors.shape[:-1] + u.start.shape) for u, piece in zip(ordered, pieces, strict=True)}

    def values(self, point: Vector) -> dict[str, np.ndarray]:
        """Each leaf at this point. A field is cut off at its bounds."""
        return {leaf: value for unknown, (value, _) in self._at(point).items() for leaf in unknown.leaves}

    def tangents(self, point: Vector, directions: Matrix) -> dict[str, np.ndarray]:
        """The change of each leaf along each row of `directions`."""
        at = self._at(point)
        changes = {u: x if u.factors is None else at[u][1] * u.coloured(x) for u, x in self.parts(directions).items()}
        return {leaf: change for unknown, change in changes.items() for leaf in unknown.leaves}

    def field_gradient(self, point: Vector, gradient: Mapping[str, np.ndarray]) -> Vector:
        """The gradient by the fields' coordinates, from that by the leaves."""
        at = self._at(point)
        slopes = [u.coloured(at[u][1] * sum(gradient[leaf] for leaf in u.leaves), transposed=True) for u in self.fields]
        return np.concatenate([slope.ravel() for slope in slopes])

    def prior_misfit(self, point: Vector) -> Vector:
        """The distance from the priors' means, in their spreads. It is 0 for an entry without a prior."""
        return np.r_[(point[: self.count] - self.mean) / self.spread, point[self.count :]]

    def cut_off(self, point: Vector) -> list[str]:
        """The names of the fields that reach a bound somewhere."""
        return [unknown.name for unknown, (_, is_kept) in self._at(point).items() if not is_kept.all()]

    def _at(self, point: Vector) -> dict[Unknown, tuple[np.ndarray, np.ndarray]]:
        """Each unknown's value, and where that is not cut off."""
        result = {}
        for unknown, part in self.parts(point).items():
            value = part if unknown.factors is None else unknown.mean + unknown.coloured(part)
            least = np.where(unknown.is_open, unknown.low + 1e-3 * (unknown.mean - _finite(unknown.low)), unknown.low)
            kept = value if unknown.factors is None else np.clip(value, least, unknown.high)
            result[unknown] = (kept, kept == value)
        return result

    def _entries(self, of: Any) -> Vector:
        columns = (np.broadcast_to(of(unknown), unknown.start.shape).ravel() for unknown in self.plain)
        return np.concatenate([np.zeros(0), *columns])


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _by_leaves(tree: PyTree, what: str, given: Any, chosen: Mapping[tuple[str, ...], str]) -> dict[Any, Any]:
    """Bounds or priors, by the leaves for which they hold."""
    if not isinstance(given, Mapping):
        example = "(0.01, 0.1)" if what == "bounds" else "Prior(spread=0.01)"
        raise TypeError(f"{what} must be a dict by name, as in {{{next(iter(chosen.values()))!r}: {example}}}.")
    result: dict[Any, Any] = {}
    for name, value in given.items():
        if not (keys := [key for key in map(tuple, resolve_shared(tree, name, group=True)) if key in chosen]):
            raise ValueError(f"{what} names {name!r}, which is not fitted. {suggest(name, chosen.values())}")
        result |= dict.fromkeys(keys, value)
    return result


def _unknown(tree: PyTree, name: str, leaves: list[str], bounds: Any, prior: Any, is_positive: bool) -> Unknown:
    value = named_leaves(tree)[leaves[0]]
    start = np.array(value, complex if np.iscomplexobj(value) else float)
    owner = owner_of(tree, leaves[0])
    # A subclass may use a parameter otherwise, so it inherits no range here.
    valid = Range() if is_users_part(owner) else range_of(tree, leaves[0])
    valid = valid._replace(low=max(valid.low, 0.0)) if is_positive else valid
    low, high = _bounds(name, bounds, start.real)
    is_open = (low <= valid.low) & math.isfinite(valid.low) & (not valid.closed)
    prior = prior if prior is None or isinstance(prior, Prior) else Prior(prior)
    if prior is not None and np.shape(prior.mean) not in ((), start.shape):
        raise ValueError(f"The prior's mean has shape {np.shape(prior.mean)}, but {name} has {start.shape}.")
    factors = None if prior is None else _factors(name, prior, start, owner)
    return Unknown(
        name, leaves, start, np.maximum(low, valid.low), np.minimum(high, valid.high), is_open, prior, factors
    )


def _bounds(name: str, bounds: Any, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        ends = zip((None, None) if bounds is None else bounds, (-math.inf, math.inf), strict=True)
        low, high = (np.broadcast_to(np.asarray(none if x is None else x, float), start.shape) for x, none in ends)
    except (TypeError, ValueError):
        raise ValueError(f"The bounds of {name} must be (low, high), with None for no bound; got {bounds!r}.") from None
    if not np.all(low < high):
        raise ValueError(f"The lower bound of {name} must be below its upper bound; got {bounds!r}.")
    if (outside := (start < low) | (start > high)).any():
        raise ValueError(f"{name} starts at {start[outside][0]:g}, outside its bounds. Start within them.")
    return low, high


def _factors(name: str, prior: Prior, start: np.ndarray, owner: Any) -> list[Matrix | None] | None:
    """The prior's L along each axis of a field; or None if the entries are plain."""
    if prior.length is None:
        return [None] * start.ndim if start.size > MOST_PLAIN_ENTRIES else None
    if not start.ndim:
        raise ValueError(f"{name} is one number, so its prior takes no length. Leave that out.")
    axes = positions_of(owner, start.shape) or [range(count) for count in start.shape]
    if np.size(prior.length) not in (1, len(axes)):
        raise ValueError(f"The prior of {name} needs one length, or one for each of its {len(axes)} axes.")
    lengths = np.broadcast_to(np.ravel(prior.length), len(axes))
    factors: list[Matrix | None] = [_matern_root(np.array(x, float) / n) for x, n in zip(axes, lengths, strict=True)]
    return factors + [None] * (start.ndim - len(axes))


def positions_of(owner: Any, shape: tuple[int, ...]) -> Sequence[Any]:
    """The times of a series or the positions of a raster, if its array has this shape; and else nothing."""
    axes = [owner.times] if hasattr(owner, "times") else getattr(owner, "x", ())
    return axes if isinstance(axes, tuple | list) and tuple(map(np.size, axes)) == shape[: len(axes)] else ()


def _matern_root(positions: Vector) -> Matrix:
    """The symmetric square root of the correlation matrix, for positions in correlation lengths."""
    distance = math.sqrt(5) * np.abs(positions[:, None] - positions)
    variances, modes = np.linalg.eigh((1 + distance + distance**2 / 3) * np.exp(-distance))
    return (modes * np.sqrt(np.maximum(variances, 0))) @ modes.T
