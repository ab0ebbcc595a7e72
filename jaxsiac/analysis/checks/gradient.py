"""The check of a derivative against finite differences."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...support.annotations import Vector
from ...support.arguments import number
from ...support.progress import announcing
from ...support.trees import is_parameter
from ..differences import WIDE_STEP, Slope, length

# Relative steps: two wide ones, and then narrow ones as far as the dtype can resolve.
_STEPS = {"float64": (WIDE_STEP, WIDE_STEP / 4, 1e-4, 1e-6), "float32": (WIDE_STEP, WIDE_STEP / 4, 1e-3)}
# An array with more entries than this is checked along one direction, and not entry by entry.
_MOST_ENTRIES = 6
# On a function that is straight over narrow steps, a derivative that misses by this share of the tolerance is wrong.
_STRICT = 0.1
# A derivative is chaotic from this many times the wide differences; or from the lower figure, if those disagree.
_EXPLODED = 1000
_AMPLIFIED = 3
# A result does not depend on a number if it changes by less than this share of that number's change.
_NEGLIGIBLE = 1e-7

# From the worst to the best.
_MEANINGS = {
    "undefined": "The value or its derivative is not finite. A run may have failed, so look at solution.status. Or "
    "a function of yours has no derivative here, as a square root or a norm has none at 0. If the differences grow as "
    "the step narrows, a chaotic run has made the derivative overflow: take a shorter one.",
    "wrong": "The differences agree with each other, but not with the derivative. Look for a stop_gradient or a custom "
    "rule in your own functions, or a value that leaves JAX. If there is none, it is a fault of jaxsiac.",
    "chaotic": "The run amplifies small changes, so the derivative says nothing of a change of any useful size. Take "
    "shorter runs or windows, as with tune's window. On SubcellDG, steepness=0 amplifies far less. For a flow that "
    "settles, differentiate steady. With few unknowns, use wide differences.",
    "rough": "The function has kinks, jumps or ripples within the wide steps, so its derivative here misses its trend. "
    "On SubcellDG set steepness=0. Take shorter runs or windows, or average over space and time rather than read a "
    "point that a shock or a shore passes. Write a jump in a formula with tanh. With few unknowns, use wide "
    "differences.",
    "ok": "The derivative agrees with the differences.",
}


class CheckedSlope(NamedTuple):
    """One result of the function, differentiated along one direction."""

    result: str
    direction: str
    # For an array of results, these are lengths.
    derivative: float
    differences: tuple[float, ...]
    # The derivative's distance from the widest difference, as a share of the larger of them.
    miss: float
    verdict: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """The report of `check_gradient`. Print it for the figures, the verdict and a remedy.

    Attributes:
        value: what the function returned.
        gradient: the derivative, shaped like the point. For several results that are single numbers, it holds one for
            each. For an array of results it is None.
        steps: the relative steps of the differences.
        rows: for each result and direction, a named tuple of `result`, `direction`, `derivative`, the `differences` at
            the steps, the relative `miss` at the widest, and the `verdict`. For an array of results they are lengths.
    """

    value: PyTree
    gradient: PyTree | None
    steps: tuple[float, ...]
    rows: tuple[CheckedSlope, ...]

    @property
    def verdict(self) -> str:
        """The worst that any row has, of "undefined", "wrong", "chaotic", "rough" and "ok"."""
        return next(name for name in _MEANINGS if any(row.verdict == name for row in self.rows))

    @property
    def ok(self) -> bool:
        """Whether the derivative can be trusted along every direction that was checked."""
        return self.verdict == "ok"

    def __repr__(self) -> str:
        labels = [f"{row.result} by {row.direction}".strip() for row in self.rows]
        width = max(map(len, labels)) + 1
        heads = ["derivative", *(f"step {step:g}" for step in self.steps)]
        lines = [" " * width + "".join(f"{head:>13}" for head in heads) + f"{'miss':>8}"]
        for label, row in zip(labels, self.rows, strict=True):
            figures = "".join(f"{x:>13.5g}" for x in (row.derivative, *row.differences))
            lines.append(f"{label:<{width}}{figures}{row.miss:>8.1%}  {row.verdict}")
        found = {row.verdict for row in self.rows} - {"ok"} or {"ok"}
        if found & {"rough", "chaotic"}:
            lines.append("If 2 % is a large change for your problem, or a number is 0, first give a smaller scale.")
        return "\n".join(lines + [f"{name.capitalize()}: {text}" for name, text in _MEANINGS.items() if name in found])


def check_gradient(
    f: Callable[[PyTree], PyTree], x: PyTree, *, tolerance: float = 0.1, scale: PyTree | None = None
) -> GradientCheck:
    """Compare the derivative of a function with finite differences at several steps, and say whether to trust it.

    Use it before you optimise by a gradient through shocks, shores or a long run. It tells apart a derivative that is
    wrong, a function that is rough, and a run that is chaotic, and names a remedy for each.

    Each number of `x` is moved by 2 % and by narrower steps, which costs eight calls of `f`. An array of more than six
    entries is moved as a whole, along one direction. Results that are single numbers are differentiated in reverse
    mode, and arrays in forward mode.

    Args:
        f: a function of one argument. It returns a number, an array, or a pytree of them.
        x: the point: a number, an array, or a pytree such as a dict or a `Scheme`. Its floating-point leaves count.
        tolerance: the share by which the derivative may miss the widest difference.
        scale: the size of which the steps are shares: one number, or a pytree like `x`. By default it is each number's
            own size, or 1 if that is 0. Give it for a number far from its origin, such as a water level or a position.

    Returns:
        A `GradientCheck`, with `ok`, `verdict`, `value` and `gradient`.

    Raises:
        TypeError: if `f` cannot be called, or `x` or the result has no real floating-point number.
    """
    if not callable(f):
        raise TypeError(f"The first argument must be a function f(x); got {type(f).__name__}.")
    tolerance = number("tolerance", tolerance, above=0)
    varied, fixed = eqx.partition(x, is_parameter)
    leaves = jax.tree.leaves(varied)
    structure: Any = jax.tree.structure(varied)
    if not leaves or any(map(np.iscomplexobj, leaves)):
        raise TypeError("x must hold real floating-point numbers. Write 2.0 for 2, and a complex one as its two parts.")
    point = [np.asarray(jnp.asarray(leaf)) for leaf in leaves]

    def function(leaves: list[Any]) -> PyTree:
        return eqx.filter(f(eqx.combine(structure.unflatten(leaves), fixed)), is_parameter)

    with announcing(None):
        run, value, compiled = _first_call(function, point)
        values = _flat(value)
        if not values:
            raise TypeError("f returns no floating-point number. Return the quantity whose derivative you want.")
        are_numbers = all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(value))
        gradients = compiled(lambda p: _gradients(function, p))(point) if are_numbers else None
        push = compiled(lambda p, v: jax.jvp(function, (p,), (v,))[1])
        dtype = min((np.asarray(y).dtype for y in [*point, *jax.tree.leaves(value)]), key=lambda kind: kind.itemsize)
        steps = _STEPS.get(dtype.name, _STEPS["float32"])
        rows = []
        for label, direction, unit in _directions(varied, point, scale, gradients and gradients[0]):
            if gradients is None:
                derivatives = _flat(push(point, direction))
            else:
                derivatives = [np.ravel(_along(direction, gradient)) for gradient in gradients]
            sides = [[_moved(run, point, direction, sign * step, values) for sign in (-1, 1)] for step in steps]
            for i, result in enumerate(_names(value, "")):
                triples = zip(sides, steps, strict=True)
                slopes = [Slope.of(below[i], values[i], above[i], step, dtype) for (below, above), step in triples]
                floor = _NEGLIGIBLE * length(values[i])
                slopes = [slope._replace(rounding=max(slope.rounding, floor)) for slope in slopes]
                rows.append(_row(result, label, derivatives[i], slopes, unit, tolerance))
    gradient = gradients and jax.tree.unflatten(jax.tree.structure(value), map(structure.unflatten, gradients))
    return GradientCheck(value, gradient, steps, tuple(rows))


def _first_call(function: Callable[[Any], PyTree], point: list[np.ndarray]) -> tuple[Any, PyTree, Any]:
    """The function as it will be called, its value, and `jit`; or no `jit`, if it branches on its values in Python."""
    try:
        run = jax.jit(function)
        return run, run(point), jax.jit
    except jax.errors.ConcretizationTypeError:
        return function, function(point), lambda plain: plain


def _gradients(function: Callable[[Any], PyTree], point: list[np.ndarray]) -> list[list[jax.Array]]:
    """For each result, the gradient by each leaf."""
    values, pull_back = jax.vjp(lambda p: jax.tree.leaves(function(p)), point)
    return [pull_back([jnp.full_like(y, i == j) for j, y in enumerate(values)])[0] for i in range(len(values))]


def _along(direction: list[np.ndarray], gradient: list[jax.Array]) -> float:
    """The derivative along a direction. A NaN in an entry that does not move belongs to another direction."""
    pairs = zip(direction, gradient, strict=True)
    return sum(float(np.asarray(slope, float)[change != 0] @ change[change != 0]) for change, slope in pairs)


def _flat(results: PyTree) -> list[Vector]:
    return [np.asarray(y, complex if np.iscomplexobj(y) else float).ravel() for y in jax.tree.leaves(results)]


def _names(tree: PyTree, otherwise: str) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") or otherwise for path in paths]


def _directions(
    varied: PyTree, point: list[np.ndarray], scale: PyTree | None, gradient: list[jax.Array] | None
) -> Iterator[tuple[str, list[np.ndarray], float]]:
    """For each direction: its name, the change of every leaf at a step of 1, and the unit of its derivative."""
    given: Any = [scale] * len(point) if np.isscalar(scale) or scale is None else jax.tree.leaves(scale)
    if len(given) != len(point) or not all(
        size is None or np.all(np.asarray(size) >= 0) and np.any(size) for size in given
    ):
        raise ValueError("scale must be a positive number, or a pytree like x that holds one for each leaf.")
    random = np.random.default_rng(0)
    for place, (name, leaf, size) in enumerate(zip(_names(varied, "x"), point, given, strict=True)):
        sizes = np.broadcast_to(default_scale(leaf) if size is None else size, leaf.shape)
        changes: list[Any] = []
        if leaf.size <= _MOST_ENTRIES:
            for index, unit in zip(np.ndindex(leaf.shape), np.eye(leaf.size), strict=True):
                changes.append(
                    (f"{name}{list(index) if index else ''}", sizes * unit.reshape(leaf.shape), sizes[index])
                )
        else:
            # With the gradient's signs the entries add up, where random ones would cancel to a slope of noise.
            signs = 1 if gradient is None else np.where(np.asarray(gradient[place]) < 0, -1, 1)
            changes.append((f"{name}, as a whole", sizes * signs * random.uniform(0.5, 1, leaf.shape), 1.0))
        for label, change, unit in changes:
            yield (
                label,
                [np.asarray(change if i == place else np.zeros(x.shape), x.dtype) for i, x in enumerate(point)],
                unit,
            )


def default_scale(leaf: np.ndarray) -> np.ndarray:
    """Each entry's size. In a large array a 0 stays as it is, and no entry moves by more than the array varies."""
    sizes = np.abs(leaf)
    if leaf.size <= _MOST_ENTRIES or not sizes.any():
        return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)
    return np.minimum(sizes, np.ptp(leaf) or np.inf)


def _moved(run: Any, point: list[np.ndarray], direction: list[np.ndarray], step: float, like: list[Vector]) -> Any:
    """The results after a step; or NaN if that leaves a parameter's range, or the run fails."""
    try:
        return _flat(run([np.asarray(x + step * change) for x, change in zip(point, direction, strict=True)]))
    except (ValueError, RuntimeError):
        return [np.full_like(values, np.nan) for values in like]


def _row(result: str, label: str, derivative: Vector, slopes: list[Slope], unit: float, tolerance: float) -> Any:
    def shown(values: Vector) -> float:
        return float(values[0].real if len(values) == 1 else length(values)) / float(unit)

    usable = [slope for slope in slopes if np.isfinite(slope.size)]
    is_defined = len(usable) > 1 and not np.isnan(derivative).any()
    verdict = _verdict(derivative, usable, tolerance) if is_defined else "undefined"
    miss = _share(usable[0], derivative) if is_defined else np.nan
    return CheckedSlope(result, label, shown(derivative), tuple(shown(s.central) for s in slopes), miss, verdict)


def _verdict(derivative: Vector, slopes: list[Slope], tolerance: float) -> str:
    """From the differences, widest first."""
    wide, second, narrow = slopes[0], slopes[1], slopes[-1]
    # Over the narrowest step the function is straight, and another step has the same slope.
    scatter = narrow.bend + min(narrow.miss(other.central) for other in slopes[:-1])
    is_straight = scatter <= 0.2 * min(narrow.miss(derivative), narrow.size + narrow.rounding)
    if is_straight and _share(narrow, derivative) > _STRICT * tolerance:
        return "wrong"
    # A smooth function that bends within the wide step shows itself by an error that falls with the step's square.
    expected = wide.miss(derivative) * (second.step / wide.step) ** 2
    is_smooth = np.isfinite(expected) and 0.7 * expected < second.miss(derivative) < 1.2 * expected
    # The wide step may have leapt over all that happens, or its curvature may hide a kink at the point.
    is_leapt = narrow.bend < narrow.size / 2 and narrow.size > wide.size and _share(narrow, derivative) > 0.5
    is_kinked = narrow.bend > slopes[-2].bend / 2 and min(s.miss(derivative) for s in slopes) > length(derivative) / 2
    if (_share(wide, derivative) <= tolerance or is_smooth) and not (is_leapt or is_kinked):
        return "ok"
    has_trend = _share(wide, second.central) <= 0.3
    return "chaotic" if length(derivative) > (_EXPLODED if has_trend else _AMPLIFIED) * wide.size else "rough"


def _share(slope: Slope, derivative: Vector) -> float:
    """The miss, as a share of the derivative or the difference, whichever is larger."""
    miss = slope.miss(derivative)
    return miss and (miss / max(slope.size, length(derivative)) if np.isfinite(miss) else 1.0)
