"""Running a Python algorithm that asks for compiled evaluations, from within compiled code.

A sparse factor needs SciPy, and so the iteration around it runs in Python. But a callback that itself calls JAX can
deadlock. So the compiled code is a loop that only answers requests, and the algorithm makes those from a thread.
"""

import itertools
import queue
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ...support.callbacks import host_callback

# `algorithm(ask, given)` returns a result, and `ask(request)` a reply. All are trees of NumPy arrays.
Algorithm = Callable[[Callable[[PyTree], PyTree], PyTree], PyTree]

_NUMBERS = itertools.count(1)
_RUNNING: dict[int, "_Conversation"] = {}


def steered(
    algorithm: Algorithm, answer: Callable[[PyTree], PyTree], given: PyTree, request: PyTree, result: PyTree
) -> PyTree:
    """The algorithm's result, where `answer(request)` is traced. The last two arguments are examples.

    Under `vmap` the members run one after the other. No derivative may enter.
    """
    shapes = jax.eval_shape(lambda *trees: (np.int32(0), *trees), request, result)
    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def resume(number: Any, given: PyTree, reply: PyTree) -> PyTree:
        """Conversation 0 has not begun, and −1 has ended."""
        number = int(number)
        if number == 0:
            number = next(_NUMBERS) % 2**30 + 1
            conversation = _Conversation(algorithm, jax.tree.map(np.array, given))
        else:
            conversation = _RUNNING.pop(number)
            conversation.replies.put(jax.tree.map(np.array, reply))
        is_finished, message = conversation.listen()
        if not is_finished:
            _RUNNING[number] = conversation
        answer = (-1, blank[1], message) if is_finished else (number, message, blank[2])
        return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), answer, shapes)

    def loop(given: PyTree, request: PyTree) -> PyTree:
        def turn(carry: PyTree) -> PyTree:
            return host_callback(resume, shapes, carry[0], given, answer(carry[1]))

        return lax.while_loop(lambda carry: carry[0] >= 0, turn, (blank[0], request, blank[2]))[2]

    closed, shape = jax.make_jaxpr(loop, return_shape=True)(given, request)
    run = jax.custom_batching.sequential_vmap(lambda consts, leaves: jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves))
    operands = jax.tree.map(jnp.asarray, (list(closed.consts), jax.tree.leaves((given, request))))
    return jax.tree.unflatten(jax.tree.structure(shape), run(*operands))


class _Conversation:
    """An algorithm in its thread, which waits for the reply to each request."""

    def __init__(self, algorithm: Algorithm, given: PyTree) -> None:
        self.replies: queue.SimpleQueue[PyTree] = queue.SimpleQueue()
        self._messages: queue.SimpleQueue[tuple[bool, PyTree]] = queue.SimpleQueue()
        threading.Thread(target=self._run, args=(algorithm, given), daemon=True).start()

    def listen(self) -> tuple[bool, PyTree]:
        """Whether it has finished; and its result, or else its next request."""
        is_finished, message = self._messages.get()
        if isinstance(message, BaseException):
            raise message
        return is_finished, message

    def _ask(self, request: PyTree) -> PyTree:
        self._messages.put((False, request))
        return self.replies.get()

    def _run(self, algorithm: Algorithm, given: PyTree) -> None:
        try:
            self._messages.put((True, algorithm(self._ask, given)))
        except BaseException as error:  # The compiled loop would wait for good.
            self._messages.put((True, error))
