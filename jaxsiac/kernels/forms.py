"""The forms in which a kernel runs, and the choice among them, which waits until the platform is known."""

import contextlib
import contextvars
import functools
import os
import typing
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import mlir

from ..support.printing import warn
from . import machine
from .kernel import Form, Kernel, kernel_p
from .native import lower_natively
from .program import Unsupported
from .widening import widened
from .xla import sum_of_padded

_FORM: contextvars.ContextVar[str | None] = contextvars.ContextVar("form", default=None)


@contextlib.contextmanager
def in_form(form: Form) -> Iterator[None]:
    """Make the kernels that are traced within this block take one form. The default is that of JAXSIAC_KERNELS."""
    token = _FORM.set(form)
    try:
        yield
    finally:
        _FORM.reset(token)


def chosen_form() -> Any:
    """The form that `in_form` or the environment asks for."""
    form = _FORM.get() or os.environ.get("JAXSIAC_KERNELS") or "best"
    if form not in typing.get_args(Form):
        raise ValueError(f"JAXSIAC_KERNELS is {form!r}. Choose from: {', '.join(typing.get_args(Form))}.")
    return form


@functools.cache
def say_once(cause: str) -> None:
    """Tell why a kernel is not machine code."""
    warn(f"Kernels run as plain JAX, which gives the same results more slowly, since {cause}.")


def _lower(context: mlir.LoweringRuleContext, *operands: Any, kernel: Kernel) -> Any:
    module = context.module_context
    # XLA splits only its own operations among devices, and an exported program cannot take our code along.
    mesh = jax.sharding.get_abstract_mesh()
    is_whole = mesh.are_all_axes_manual if mesh.axis_names else getattr(module.axis_context, "num_devices", 0) == 1
    is_cpu = set(module.platforms) == {"cpu"}
    can_call = is_cpu and is_whole and not module.lowering_parameters.for_export
    has_work = any(x.size for x in kernel.results)
    if kernel.form == "best" and can_call and has_work and not kernel.is_inner:
        try:
            if cause := machine.why_unavailable():
                say_once(cause)
            else:
                return lower_natively(context, operands, kernel)
        except Unsupported as error:
            say_once(f"one cannot be compiled: {error}")
    if kernel.form == "plain" or kernel.is_inner:
        return mlir.lower_fun(kernel.plain, multiple_results=True)(context, *operands)
    concatenate = jnp.concatenate if is_cpu and kernel.form == "best" else sum_of_padded
    return mlir.lower_fun(functools.partial(widened, kernel, concatenate), multiple_results=True)(context, *operands)


def register_forms() -> None:
    """Tell JAX how to lower a kernel."""
    mlir.register_lowering(kernel_p, _lower, cacheable=False)
