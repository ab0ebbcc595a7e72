"""A while loop that `jvp`, `grad` and `vmap` all pass through, up to second derivatives in any order.

Forward mode runs the plain loop. Reverse mode keeps a fixed number of checkpoints and recomputes
between them, so its memory does not depend on the number of steps. Unlike a general-purpose
checkpointed loop it passes over rejected steps, whose NaNs would reach every gradient.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jaxtyping import PyTree

from ..kernels import as_one_kernel, chosen_form, fits_one_kernel
from ..spaces.common.operator import AbstractOperator
from ..support.annotations import Flag, Traceable
from ..support.linear_map import linear_map
from ..support.progress import announce
from ..support.sharding import varying_like
from ..support.trees import merge
from .passes import Advance, Carry, Passes, Point

# Which of a point's parameters vary. Its values always do, and its counters and buffers never.
Varied = tuple[int, ...]


def while_loop(
    active: Callable[[PyTree], Flag],
    body: Callable[[AbstractOperator, Carry], Advance],
    carry: Carry,
    buffers: list[jax.Array],
    operator: AbstractOperator,
    watch: bool = False,
) -> tuple[Carry, list[jax.Array]]:
    """Repeat `body(operator, carry)` while `active(counters)`, and return the last carry and the buffers.

    Under `vmap` all members run until the last has finished, so `body` must leave an inactive
    carry as it is. `active` may read nothing but its argument. Only the buffers' rows that a pass
    has committed have derivatives. On a short line of elements each whole loop is one kernel. Otherwise the
    `operator` makes kernels of a pass, and of its reverse. With `watch`, each pass shows a progress bar.
    """

    def trace(operator: AbstractOperator) -> Any:
        return jax.make_jaxpr(operator.fused(functools.partial(body, operator)), return_shape=True)(carry)

    elements = operator.parts.space.mesh.elements[0]
    # A kernel cannot call back to move a bar.
    is_one_kernel = operator.is_short_line and not watch and chosen_form() != "plain"
    if is_one_kernel:
        closed, shape = trace(operator.unfused())
        is_one_kernel = fits_one_kernel(closed.jaxpr, elements)
    if is_one_kernel:
        operator = operator.unfused()
    else:
        closed, shape = trace(operator)
    traced = [i for i, c in enumerate(closed.consts) if isinstance(c, jax.core.Tracer)]
    jaxpr = closed.jaxpr
    fixed = [None if i in traced else c for i, c in enumerate(closed.consts)]
    structure: Any = jax.tree.structure(shape)

    def step(params: list[jax.Array], carry: Carry) -> Advance:
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, merge(fixed, traced, params), *jax.tree.leaves(carry)))

    size = max(x.size for x in jax.tree.leaves(carry))
    point = Point([closed.consts[i] for i in traced], carry, varying_like(lax.stop_gradient(buffers), carry))
    merged = as_one_kernel(elements) if is_one_kernel else lambda function: function
    return _Derivatives(Passes(active, step, operator.fused, size, watch), merged).run(point)


def _with_rule(function: Traceable, rule: Traceable) -> PyTree:
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: rule(primals, tangents), symbolic_zeros=True)
    return wrapped


def _dense(tangents: PyTree) -> PyTree:
    return jax.tree.map(lambda t: ad.zeros_like_aval(t.aval) if isinstance(t, SymbolicZero) else t, tangents)


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), tree)


def _direction(tangent: Point) -> tuple[Varied, PyTree]:
    """The parameters that vary, and the tangents of those and of the values."""
    zero = [isinstance(t, SymbolicZero) or t.dtype == jax.dtypes.float0 for t in tangent.params]
    varied = tuple(i for i, is_zero in enumerate(zero) if not is_zero)
    return varied, _dense(_chosen(varied, tangent))


def _chosen(varied: Varied, point: Point) -> PyTree:
    return [point.params[i] for i in varied], point.carry.values


def _moved(varied: Varied, point: Point, chosen: PyTree) -> Point:
    return Point(merge(point.params, varied, chosen[0]), Carry(chosen[1], point.carry.counters), point.buffers)


def _along(varied: Varied, function: Callable[[Point], PyTree], point: Point, direction: PyTree) -> PyTree:
    """The derivative of `function` in this direction."""
    return jax.jvp(lambda chosen: function(_moved(varied, point, chosen)), (_chosen(varied, point),), (direction,))[1]


class _Derivatives:
    """The loop f, its tangent J v and its cotangent Jᵀc, each with a derivative that can be transposed.

    A loop of unknown length cannot be transposed, but need not be: the Hessian of c·f is symmetric,
    so the derivatives of both J v and Jᵀc transpose into that of Jᵀc along v.
    """

    def __init__(self, passes: Passes, merged: Callable[[Traceable], Traceable]) -> None:
        self.passes = passes
        self._merged = merged
        self.run = _with_rule(self._merged(passes.plain), functools.partial(self._rule, False))
        self._taped_run = _with_rule(self._merged(passes.recording), functools.partial(self._rule, True))

    def _rule(self, taped: bool, primals: PyTree, tangents: PyTree) -> PyTree:
        announce("Compiling the run's derivative, which takes from a few seconds to minutes. Later calls reuse it.")
        (point,) = primals
        varied, direction = _direction(tangents[0])
        end, filled, tape = self._taped_run(point)
        of_values, of_buffers = linear_map(
            lambda known, v: self._push_with_rule(varied)(known[0], v),
            lambda known, c: self._pull_with_rule(varied)(*known, c),
            (point, tape),
            direction,
            (end.values, filled),
        )
        of_end = Carry(of_values, _zeros(end.counters))
        # The tape only saves work: whoever differentiates its readers records it anew.
        return (
            ((end, filled, tape), (of_end, of_buffers, _zeros(tape)))
            if taped
            else ((end, filled), (of_end, of_buffers))
        )

    def _outputs(self, point: Point) -> PyTree:
        end, filled = self.passes.plain(point)
        return end.values, filled

    def _push(self, varied: Varied, point: Point, v: PyTree) -> PyTree:
        return _along(varied, self._outputs, point, v)

    def _pull(self, varied: Varied, point: Point, c: PyTree) -> PyTree:
        return self.passes.backward(varied, point.params, self.passes.recording(point)[2], c)

    def _push_with_rule(self, varied: Varied) -> PyTree:
        def rule(primals: PyTree, tangents: PyTree) -> PyTree:
            value = pushed(*primals)
            return value, self._second(varied, primals, tangents, value, transposed=False)

        pushed = _with_rule(self._merged(functools.partial(self._push, varied)), rule)
        return pushed

    def _pull_with_rule(self, varied: Varied) -> PyTree:
        def rule(primals: PyTree, tangents: PyTree) -> PyTree:
            value = pulled(*primals)
            return value, self._second(varied, primals[::2], tangents[::2], value, transposed=True)

        backward = self._merged(functools.partial(self.passes.backward, varied))
        pulled = _with_rule(lambda point, tape, c: backward(point.params, tape, c), rule)
        return pulled

    def _second(self, inner: Varied, primals: PyTree, tangents: PyTree, like: PyTree, transposed: bool) -> PyTree:
        """The tangent of J x, or if `transposed` of Jᵀx, at `primals` = (point, x)."""
        outer, direction = _direction(tangents[0])
        own, other = (self._pull, self._push) if transposed else (self._push, self._pull)

        def forward(known: PyTree, linear: PyTree) -> PyTree:
            point, x = known
            return jax.jvp(lambda p, y: own(inner, _moved(outer, point, p), y), (_chosen(outer, point), x), linear)[1]

        def backward(known: PyTree, y: PyTree) -> PyTree:
            point, x = known
            v, c = (y, x) if transposed else (x, y)
            return _along(inner, lambda p: self._pull(outer, p, c), point, v), other(inner, point, y)

        return linear_map(forward, backward, tuple(primals), (direction, _dense(tangents[1])), like)
