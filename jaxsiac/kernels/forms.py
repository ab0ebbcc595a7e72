"""The forms in which a kernel runs, and the choice of a back end, which waits until the platform is known."""

import contextlib
import functools
import os
import typing
from typing import Any, Literal

import jax
from jax.interpreters import mlir

from ..support.printing import warn
from . import machine
from .gpu import verdicts
from .kernel import Form

BackEnd = Literal["cpu", "gpu", "emulated"]

# JAX traces a function anew when this changes.
_FORM = jax.make_user_context(default_value=None)


def in_form(form: Form | None) -> contextlib.AbstractContextManager[Any]:
    """Make the kernels that are traced within this block take one form. The default is that of JAXSIAC_KERNELS."""
    return _FORM(form)


def form_in_force() -> Form | None:
    """The argument of the innermost `in_form` of this thread."""
    return _FORM.value


def chosen_form() -> Any:
    """The form that `in_form` or the environment asks for."""
    form = _FORM.value or os.environ.get("JAXSIAC_KERNELS") or "best"
    if form not in typing.get_args(Form):
        raise ValueError(f"JAXSIAC_KERNELS is {form!r}. Choose from: {', '.join(typing.get_args(Form))}.")
    return form


@functools.cache
def say_once(cause: str) -> None:
    """Tell why a kernel is not machine code."""
    warn(f"Kernels run as plain JAX, which gives the same results more slowly, since {cause}.")


def back_end_for(context: mlir.LoweringRuleContext, form: Form) -> BackEnd | None:
    """The back end for a kernel in this form, in the program that is being lowered; or None if XLA must compile it."""
    module = context.module_context
    platforms = set(context.platforms or module.platforms)
    # An exported program cannot take our code along.
    if form in ("arrays", "plain") or module.lowering_parameters.for_export or platforms not in ({"cpu"}, {"cuda"}):
        return None
    cause = machine.why_unavailable()
    if platforms == {"cuda"} and form != "gpu":
        cause = cause or verdicts.why_unproven()
    if cause:
        say_once(cause)
        return None
    return "gpu" if platforms == {"cuda"} else "emulated" if form == "emulated" else "cpu"
