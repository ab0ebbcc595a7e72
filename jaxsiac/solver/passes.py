"""The passes of the loop: plain, with checkpoints, and backwards."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..kernels.host import HostFunction
from ..support.annotations import Count, Flag, Traceable
from ..support.progress import show_phase
from ..support.sharding import varying_like
from ..support.trees import merge

_CHECKPOINT_BYTES = 2**24
_FEWEST_CHECKPOINTS = 24
_MOST_CHECKPOINTS = 512
# Free slots for the way back. Each halving of a stretch between checkpoints takes one.
_SPARE_SLOTS = 24


class Carry(NamedTuple):
    """The loop's state: what is differentiated, and the counters that are not."""

    values: PyTree
    counters: PyTree


class Advance(NamedTuple):
    """The result of one pass. Unless `accepted`, the values must be unchanged."""

    carry: Carry
    accepted: Flag
    # Each output overwrites one row of the matching buffer. No later pass writes a row that is committed.
    outputs: list[jax.Array]
    rows: list[Count]
    committed: list[Flag]
    # How much of the run is done before the pass and after it, in hundredths.
    done: tuple[Count, Count]


class Point(NamedTuple):
    """All that the loop starts from."""

    params: list[jax.Array]
    carry: Carry
    buffers: list[jax.Array]


class Tape(NamedTuple):
    """Checkpoints of the carry before passes 0, stride, 2·stride, ..., out of `length`."""

    stack: Carry
    stride: Count
    length: Count


# Each moves the progress bar of one pass to a number of hundredths.
_SHOW_SOLVE = HostFunction("show_solve", functools.partial(show_phase, "solve"))
_SHOW_GRADIENT = HostFunction("show_gradient", functools.partial(show_phase, "gradient"))


def tape_bytes(size: int, itemsize: int) -> int:
    """The memory that reverse mode takes for checkpoints of states with `size` entries."""
    return 2 * (_slots(size) + _SPARE_SLOTS) * size * itemsize


def _slots(size: int) -> int:
    return int(np.clip(_CHECKPOINT_BYTES // (16 * size) * 2, _FEWEST_CHECKPOINTS, _MOST_CHECKPOINTS))


def _start(x: jax.Array, index: Count) -> list[Count]:
    # JAX's batching rules cannot mix the index with default integers.
    return [index.astype(int), *[jnp.zeros((), int)] * (x.ndim - 1)]


def _get(stack: PyTree, index: Count) -> PyTree:
    return jax.tree.map(
        lambda x: lax.dynamic_slice(x, _start(x, index), (1, *x.shape[1:]), allow_negative_indices=False)[0], stack
    )


def _put(stack: PyTree, index: Count, item: PyTree) -> PyTree:
    return jax.tree.map(
        lambda x, y: lax.dynamic_update_slice(x, y[None], _start(x, index), allow_negative_indices=False), stack, item
    )


def _int(value: PyTree) -> Count:
    return jnp.asarray(value, jnp.int32)


def _while(condition: Callable[[PyTree], Flag], body: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
    return lax.while_loop(condition, body, varying_like(start, start))


class Passes:
    """Loops over `step(params, carry)`, for states of `size` entries."""

    def __init__(
        self,
        active: Callable[[PyTree], Flag],
        step: Callable[[PyTree, Carry], Advance],
        fuse: Callable[[Traceable], Traceable],
        size: int,
        watch: bool,
    ) -> None:
        self.step = step
        self.fuse = fuse
        self.watch = watch
        self.slots = _slots(size)
        self.running = lambda carry: eqxi.unvmap_any(active(carry.counters))

    def plain(self, point: Point) -> tuple[Carry, list[jax.Array]]:
        """The last carry and the buffers."""
        return _while(lambda s: self.running(s[0]), lambda s: self._advance(point.params, *s), point[1:])

    def recording(self, point: Point) -> tuple[Carry, list[jax.Array], Tape]:
        """The plain loop, which doubles the stride of its checkpoints whenever their slots are full."""
        params, carry, buffers = point

        def stretch(state: PyTree) -> PyTree:
            carry, buffers, (stack, stride, start) = state
            stack = _put(stack, lax.div(start, stride), carry)
            length, (carry, buffers) = _while(
                lambda s: (s[0] < start + stride) & self.running(s[1][0]),
                lambda s: (s[0] + 1, self._advance(params, *s[1])),
                (start, (carry, buffers)),
            )
            return carry, buffers, Tape(stack, stride, length)

        def fill(state: PyTree) -> PyTree:
            carry, buffers, (stack, stride, length) = state
            half = jnp.where(length > 0, _int(self.slots // 2), _int(0))
            stack = _repeat(half - 1, lambda i, s: _put(s, i + 1, _get(s, 2 * i + 2)), stack)
            tape = Tape(stack, jnp.where(length > 0, 2 * stride, stride), length)
            room = self.slots * tape.stride
            return _while(lambda s: (s[2].length < room) & self.running(s[0]), stretch, (carry, buffers, tape))

        stack = jax.tree.map(lambda x: jnp.zeros((self.slots + _SPARE_SLOTS, *x.shape), x.dtype), carry)
        return _while(lambda s: self.running(s[0]), fill, (carry, buffers, Tape(stack, _int(1), _int(0))))

    def backward(self, varied: Sequence[int], params: PyTree, tape: Tape, cotangents: PyTree) -> PyTree:
        """From those of the last values and the buffers to those of the varied parameters and the first values.

        It undoes the passes from last to first, treating the checkpoints as a stack.
        """
        capacity = self.slots + _SPARE_SLOTS
        of_values, of_buffers = cotangents
        pull_back = self.fuse(functools.partial(self._pull_back, varied, params, of_buffers))

        # XLA's loops take all members of a batch through the same passes, and must know that.
        spacing, length = eqxi.unvmap_max(tape.stride), eqxi.unvmap_max(tape.length)

        def place(places: jax.Array, slot: Count) -> Count:
            """The pass that a checkpoint precedes. A slot with no place of its own is as it was recorded."""
            own = _get(places, slot)
            return jnp.where(own < 0, slot * spacing, own)

        def undo(state: PyTree) -> PyTree:
            last, stack, places, top, cotangents = state

            def push(inner: PyTree) -> PyTree:
                stack, places, top = inner
                gap = last + 1 - place(places, top)
                free = capacity - 1 - top
                stride = jnp.where(2 * gap <= free * (free + 1), jnp.clip(gap - free, 1, free), gap >> 1)
                stride = jnp.where(free == 1, gap - 1, stride)
                carry = _repeat(stride, lambda _, c: self.step(params, c).carry, _get(stack, top))
                return _put(stack, top + 1, carry), _put(places, top + 1, place(places, top) + stride), top + 1

            stack, places, top = _while(lambda s: place(s[1], s[2]) < last, push, (stack, places, top))
            before, after = (100.0 * (1 - n.astype(float) / length.astype(float)) for n in (last + 1, last))
            last = self._reported(_SHOW_GRADIENT, before, after, last)
            return last - 1, stack, places, top - 1, pull_back(_get(stack, top), cotangents)

        places = jnp.full(capacity, -1, jnp.int32)
        of_params = [jnp.zeros_like(params[i]) for i in varied]
        start = (length - 1, tape.stack, places, lax.div(length - 1, spacing), (of_params, of_values))
        found = _while(lambda s: s[0] >= 0, undo, start)[-1]
        # If a kernel took the members forwards apart, they cannot go back together. That must never be silent.
        is_sound = tape.length == length
        # The cotangent of the time marks a failed run's lost results, and the run may have no pass to carry it.
        for x in jax.tree.leaves(of_values):
            is_sound &= jnp.isfinite(x) if x.ndim == 0 else True
        return jax.tree.map(lambda x: jnp.where(is_sound, x, jnp.nan), found)

    def _advance(self, params: PyTree, carry: Carry, buffers: list[jax.Array]) -> PyTree:
        result = self.step(params, carry)
        rows = [self._reported(_SHOW_SOLVE, *result.done, result.rows[0]), *result.rows[1:]]
        return result.carry, list(map(_put, buffers, rows, result.outputs))

    def _reported(self, show: HostFunction, before: jax.Array, after: jax.Array, token: Count) -> Count:
        """`token`, once the bar has moved, if it is watched and the hundredths done have changed."""
        if not self.watch:
            return token
        # A batch is as far as its slowest member.
        before, after = (-eqxi.unvmap_max(-x.astype(jnp.int32)) for x in (before, after))
        return lax.cond(after > before, lambda: varying_like(show.before(token, after), token), lambda: token)

    def _pull_back(
        self, varied: Sequence[int], params: PyTree, of_buffers: PyTree, carry: Carry, cotangents: PyTree
    ) -> PyTree:
        """The cotangents before one pass, from those after it."""
        of_params, of_values = cotangents

        def step(chosen: list[jax.Array], values: PyTree) -> PyTree:
            result = self.step(merge(params, varied, chosen), Carry(values, carry.counters))
            return (result.carry.values, result.outputs), result

        _, vjp, result = jax.vjp(step, [params[i] for i in varied], carry.values, has_aux=True)
        rows = zip(of_buffers, result.rows, result.committed, strict=True)
        incoming = (of_values, [jnp.where(committed, _get(b, row), 0.0) for b, row, committed in rows])
        to_params, to_values = vjp(incoming)
        wanted = functools.reduce(jnp.logical_or, [jnp.any(x != 0) for x in jax.tree.leaves(incoming)])

        def kept(new: jax.Array, otherwise: PyTree) -> jax.Array:
            # On the way to a blow-up derivatives overflow, and 0·∞ must not reach what came before.
            return jnp.where(result.accepted & (wanted | jnp.isfinite(new)), new, otherwise)

        return (
            [old + kept(new, 0.0) for old, new in zip(of_params, to_params, strict=True)],
            jax.tree.map(kept, to_values, of_values),
        )


def _repeat(count: Count, body: Callable[[Count, PyTree], PyTree], start: PyTree) -> PyTree:
    return _while(lambda s: s[0] < count, lambda s: (s[0] + 1, body(*s)), (_int(0), start))[1]
