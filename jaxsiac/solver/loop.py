"""A while loop that `jvp`, `grad` and `vmap` all pass through.

Forward mode runs the plain loop. Reverse mode keeps a fixed number of checkpoints and recomputes
between them, so its memory does not depend on the number of steps. Unlike a general-purpose
checkpointed loop it passes over rejected steps, whose NaNs would reach every gradient.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ..core.planning import planned
from ..core.types import Count, Flag
from ..core.xla import as_one_kernel
from .linear_map import linear_map

_CHECKPOINT_BYTES = 2**24
_FEWEST_CHECKPOINTS, _MOST_CHECKPOINTS = 24, 512
# Free slots for the way back. Each halving of a stretch between checkpoints takes one.
_SPARE_SLOTS = 24


class Carry(NamedTuple):
    """The loop's state: what is differentiated, and the counters that are not."""

    values: Any
    counters: Any


class Advance(NamedTuple):
    """The result of one pass. Unless `accepted`, the values must be unchanged."""

    carry: Carry
    accepted: Flag
    # Each output overwrites one row of the matching buffer.
    outputs: list[jax.Array]
    rows: list[Count]


Body = Callable[[Carry], Advance]


def while_loop(active: Callable[[Any], Flag], body: Body, carry: Carry, buffers: list[jax.Array]) -> Any:
    """Repeat `body` while `active(counters)`, and return the last carry and the buffers.

    Under `vmap` all members run until the last has finished, so `body` must leave an inactive
    carry as it is. `active` may read nothing but its argument.
    """
    closed, shape = jax.make_jaxpr(body, return_shape=True)(carry)
    traced = [i for i, c in enumerate(closed.consts) if isinstance(c, jax.core.Tracer)]
    jaxpr, fixed = closed.jaxpr, [None if i in traced else c for i, c in enumerate(closed.consts)]
    structure: Any = jax.tree.structure(shape)

    def step(params: list[jax.Array], carry: Carry) -> Advance:
        consts = _merge(fixed, traced, params)
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(carry)))

    loop = _Loop(active, step, max(x.size for x in jax.tree.leaves(carry)))
    run = jax.custom_jvp(lambda *args: as_one_kernel(loop.plain, loop.size, *args))
    run.defjvp(loop.jvp, symbolic_zeros=True)
    return run([closed.consts[i] for i in traced], carry, buffers)


def tape_bytes(size: int, itemsize: int) -> int:
    """The memory that reverse mode takes for checkpoints of states with `size` entries."""
    return 2 * (_slots(size) + _SPARE_SLOTS) * size * itemsize


def _slots(size: int) -> int:
    return int(np.clip(_CHECKPOINT_BYTES // (16 * size) * 2, _FEWEST_CHECKPOINTS, _MOST_CHECKPOINTS))


def _flatten(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree)


def _merge(items: list[Any], places: list[int], values: list[Any]) -> list[Any]:
    merged = list(items)
    for place, value in zip(places, values, strict=True):
        merged[place] = value
    return merged


def _get(stack: Any, index: Count) -> Any:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False), stack
    )


def _put(stack: Any, index: Count, item: Any) -> Any:
    return jax.tree.map(
        lambda x, y: lax.dynamic_update_index_in_dim(x, y, index, 0, allow_negative_indices=False),
        stack,
        item,
    )


def _int(value: Any) -> Count:
    return jnp.asarray(value, jnp.int32)


class _Tape(NamedTuple):
    """Checkpoints of the carry before passes 0, stride, 2·stride, ..., out of `length`."""

    stack: Carry
    stride: Count
    length: Count


class _Loop:
    def __init__(self, active: Callable[[Any], Flag], step: Callable[[Any, Carry], Advance], size: int) -> None:
        self.step, self.size = step, size
        self.running = lambda carry: eqxi.unvmap_any(active(carry.counters))
        self.slots = _slots(size)

    def advance(self, params: Any, carry: Carry, buffers: list[jax.Array]) -> Any:
        result = self.step(params, carry)
        return result.carry, list(map(_put, buffers, result.rows, result.outputs))

    def plain(self, params: Any, carry: Carry, buffers: list[jax.Array]) -> Any:
        return lax.while_loop(lambda s: self.running(s[0]), lambda s: self.advance(params, *s), (carry, buffers))

    def recording(self, params: Any, carry: Carry, buffers: list[jax.Array]) -> Any:
        """The plain loop, which doubles the stride of its checkpoints whenever their slots are full."""

        def stretch(state: Any) -> Any:
            carry, buffers, (stack, stride, start) = state
            stack = _put(stack, lax.div(start, stride), carry)
            length, (carry, buffers) = lax.while_loop(
                lambda s: (s[0] < start + stride) & self.running(s[1][0]),
                lambda s: (s[0] + 1, self.advance(params, *s[1])),
                (start, (carry, buffers)),
            )
            return carry, buffers, _Tape(stack, stride, length)

        def fill(state: Any) -> Any:
            carry, buffers, (stack, stride, length) = state
            half = jnp.where(length > 0, _int(self.slots // 2), _int(0))
            stack = lax.fori_loop(_int(1), half, lambda i, s: _put(s, i, _get(s, 2 * i)), stack)
            tape = _Tape(stack, jnp.where(length > 0, 2 * stride, stride), length)
            room = self.slots * tape.stride
            return lax.while_loop(lambda s: (s[2].length < room) & self.running(s[0]), stretch, (carry, buffers, tape))

        stack = jax.tree.map(lambda x: jnp.zeros((self.slots + _SPARE_SLOTS, *x.shape), x.dtype), carry)
        return lax.while_loop(lambda s: self.running(s[0]), fill, (carry, buffers, _Tape(stack, _int(1), _int(0))))

    def pull_back(self, params: Any, varied: list[int], carry: Carry, cotangents: Any) -> Any:
        """The cotangents before one pass, from those after it."""
        of_params, of_values, of_buffers = cotangents

        def step(chosen: list[jax.Array], values: Any) -> Any:
            result = self.step(_merge(params, varied, chosen), Carry(values, carry.counters))
            return (result.carry.values, result.outputs), result

        _, vjp, result = jax.vjp(step, [params[i] for i in varied], carry.values, has_aux=True)
        incoming = (of_values, list(map(_get, of_buffers, result.rows)))
        to_params, to_values = vjp(incoming)
        # On the way to a blow-up derivatives overflow, and 0·∞ must not reach what came before.
        used = result.accepted & functools.reduce(jnp.logical_or, [jnp.any(x != 0) for x in jax.tree.leaves(incoming)])
        return (
            [old + jnp.where(used, new, 0.0) for old, new in zip(of_params, to_params, strict=True)],
            jax.tree.map(functools.partial(jnp.where, used), to_values, of_values),
            [_put(b, row, jnp.zeros_like(b[0])) for b, row in zip(of_buffers, result.rows, strict=True)],
        )

    def backward(self, varied: list[int], params: Any, tape: _Tape, cotangents: Any) -> Any:
        """Undo the passes from last to first, treating the checkpoints as a stack."""
        capacity = self.slots + _SPARE_SLOTS

        def undo(state: Any) -> Any:
            last, stack, places, top, cotangents = state

            def push(inner: Any) -> Any:
                stack, places, top = inner
                gap, free = last + 1 - _get(places, top), capacity - 1 - top
                stride = jnp.where(2 * gap <= free * (free + 1), jnp.clip(gap - free, 1, free), gap >> 1)
                stride = jnp.where(free == 1, gap - 1, stride)
                carry = lax.fori_loop(_int(0), stride, lambda _, c: self.step(params, c).carry, _get(stack, top))
                return _put(stack, top + 1, carry), _put(places, top + 1, _get(places, top) + stride), top + 1

            stack, places, top = lax.while_loop(lambda s: _get(s[1], s[2]) < last, push, (stack, places, top))
            return (
                last - 1,
                stack,
                places,
                top - 1,
                planned(lambda p, c, x: self.pull_back(p, varied, c, x), params, _get(stack, top), cotangents),
            )

        places, last = jnp.arange(capacity, dtype=jnp.int32) * tape.stride, tape.length - 1
        start = (last, tape.stack, places, lax.div(last, tape.stride), cotangents)
        return lax.while_loop(lambda s: s[0] >= 0, undo, start)[-1]

    def jvp(self, primals: Any, tangents: Any) -> Any:
        params, carry, buffers = primals
        varied = [
            i for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
        ]
        end, filled, tape = as_one_kernel(self.recording, self.size, *primals)
        known, known_tree = _flatten((params, carry, buffers, tape))
        linear, in_tree = _flatten(([tangents[0][i] for i in varied], tangents[1].values, tangents[2]))
        outputs, out_tree = _flatten((end.values, filled))

        def push_forward(params: Any, carry: Carry, buffers: Any, tangents: Any) -> Any:
            def run(chosen: Any, values: Any, buffers: Any) -> Any:
                end, filled = self.plain(_merge(params, varied, chosen), Carry(values, carry.counters), buffers)
                return end.values, filled

            return jax.jvp(run, ([params[i] for i in varied], carry.values, buffers), tangents)[1]

        def forward(known: Any, linear: Any) -> Any:
            arguments = (*known_tree.unflatten(known)[:3], in_tree.unflatten(linear))
            return jax.tree.leaves(as_one_kernel(push_forward, self.size, *arguments))

        def backward(known: Any, cotangents: Any) -> Any:
            params, _, _, tape = known_tree.unflatten(known)
            start = ([jnp.zeros_like(params[i]) for i in varied], *out_tree.unflatten(cotangents))
            return jax.tree.leaves(
                as_one_kernel(functools.partial(self.backward, varied), self.size, params, tape, start)
            )

        dense = [jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in linear]
        of_values, of_buffers = out_tree.unflatten(linear_map(forward, backward, known, dense, outputs))
        of_counters = jax.tree.map(lambda x: np.zeros(x.shape, jax.dtypes.float0), end.counters)
        return (end, filled), (Carry(of_values, of_counters), of_buffers)
