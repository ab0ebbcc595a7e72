"""Comparing each form of the kernels with plain JAX."""

import functools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..kernels import forms
from ..kernels.kernel import Form
from ..solver.solve import solve
from ..support.progress import announcing
from . import problems
from .problems import Problem

# The largest difference from plain JAX, over the largest entry, that rounding may cause in these problems.
TOLERANCES = {"float64": 1e-9, "float32": 1e-3}
_STEPS = 4


class Proof(NamedTuple):
    """What to compare: the "values", a "gradient", a "tangent" or a "batch" of gradients; of a run, or of one stage."""

    name: str
    problem: Callable[[], Problem]
    work: str
    dtype: str = "float64"
    is_run: bool = True

    def __str__(self) -> str:
        return f"{self.name}: {self.work} of a {'run' if self.is_run else 'stage'}, {self.dtype}"


class Outcome(NamedTuple):
    """How a form did: "right", "WRONG", or "no kernel" if it ran as plain JAX. The `cause` says why not "right"."""

    verdict: str
    difference: float | None
    cause: str = ""


_with = functools.partial
# Compiling plain JAX takes most of the time, and far longer for a run on a mesh than for a stage.
QUICK_PROOFS = (
    Proof("The paper's scheme", problems.paper, "batch"),
    Proof("1D gas on subcells", _with(problems.gas_on_subcells, 70, degree=2), "values"),
    Proof("1D law of a user", _with(problems.own_law, 40), "tangent", "float32"),
    Proof("2D law of a user", _with(problems.own_law, 9, 14), "batch", "float32", is_run=False),
    Proof("3D law of a user", _with(problems.own_law, 3, 5, 4), "gradient", is_run=False),
    Proof("2D Burgers on subcells", _with(problems.burgers_on_subcells, 13, 10), "gradient", is_run=False),
)
PROOFS = (
    *QUICK_PROOFS,
    Proof("1D gas on DGSEM", _with(problems.gas_on_nodes, 64), "gradient"),
    Proof("1D gas on subcells", _with(problems.gas_on_subcells, 30), "batch"),
    Proof("2D gas on DGSEM", _with(problems.gas_on_nodes, 11, 7), "gradient"),
    Proof("2D gas on DGSEM", _with(problems.gas_on_nodes, 11, 7), "tangent", "float32", is_run=False),
    Proof("2D gas on subcells", _with(problems.gas_on_subcells, 13, 10), "gradient", is_run=False),
    Proof("2D flood", _with(problems.flood, 12, 9), "values"),
    Proof("3D gas on DGSEM", _with(problems.gas_on_nodes, 5, 3, 4), "values"),
    Proof("3D gas on subcells", _with(problems.gas_on_subcells, 7, 5, 6), "values", is_run=False),
)


def outcomes(proof: Proof, tried: Sequence[Form]) -> list[Outcome]:
    """That of each form.

    Raises:
        RuntimeError: if plain JAX itself fails.
    """
    function, arguments = _work(proof)

    def results(lowered: Any) -> list[np.ndarray]:
        return [np.asarray(x, float) for x in jax.tree.leaves(lowered.compile()(*arguments))]

    def started(form: Form) -> tuple[Future[list[np.ndarray]], str]:
        lowered, cause = _lowered(function, arguments, form)
        return pool.submit(results, lowered), cause

    # XLA compiles one form while the next is traced.
    with ThreadPoolExecutor() as pool:
        reference, _ = started("plain")
        attempts = [_or_error(started, form) for form in tried]
    wanted = reference.result()
    if not all(np.isfinite(x).all() for x in wanted):
        raise RuntimeError(f"Plain JAX gives NaN on this device for {proof}. Check the installation of JAX.")
    return [_judged(attempt, wanted, TOLERANCES[proof.dtype]) for attempt in attempts]


def _or_error(start: Callable[[Form], tuple[Future[Any], str]], form: Form) -> tuple[Future[Any], str]:
    """A form that cannot even be lowered is a finding, and the others still count."""
    try:
        return start(form)
    except Exception as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed, ""


def _judged(attempt: tuple[Future[list[np.ndarray]], str], wanted: list[np.ndarray], tolerance: float) -> Outcome:
    found, cause = attempt
    if (error := found.exception()) is not None:
        return Outcome("WRONG", None, str(error).partition("\n")[0] or type(error).__name__)
    pairs = zip(found.result(), wanted, strict=True)
    difference = float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs]))
    if not np.isfinite(difference):
        return Outcome("WRONG", None, "its results are not finite")
    if difference > tolerance:
        return Outcome("WRONG", difference, f"it differs from plain JAX by {difference:.1e}")
    return Outcome("no kernel" if cause else "right", difference, cause)


def _work(proof: Proof) -> tuple[Callable[..., PyTree], list[np.ndarray]]:
    """A function of a parameter and a state, and its arguments."""
    scheme, u0, dt, name = proof.problem()
    (start,) = (x for key, x in scheme.parameters.items() if key.endswith(name))
    arguments = [np.asarray(start, proof.dtype), u0.astype(proof.dtype)]

    def values(parameter: Array, u: Array) -> Array:
        changed = scheme.replace(**{name: parameter})
        if not proof.is_run:
            return changed.rhs(0.0, u)
        return solve(changed, u, np.array([0.4, 1.0]) * _STEPS * dt, cfl=0.1, throw=False, progress=False).us

    def score(parameter: Array, u: Array) -> tuple[Array, Array]:
        x = values(parameter, u)
        return jnp.mean(x**2 * (2 + np.cos(np.arange(x.size), dtype=x.dtype).reshape(x.shape))), x

    gradient = jax.grad(score, (0, 1), has_aux=True)
    if proof.work == "batch":
        # In a run, the members take different numbers of steps.
        return jax.vmap(gradient), [np.stack([x, x + x / 8, x + x / 2]) for x in arguments]
    works: dict[str, Any] = {"values": values, "gradient": gradient, "tangent": lambda *x: jax.jvp(values, x, x)}
    return works[proof.work], arguments


def _lowered(function: Callable[..., PyTree], arguments: list[np.ndarray], form: Form) -> tuple[Any, str]:
    """The program in one form; and if that should have kernels but has not, the cause."""
    forms.say_once.cache_clear()
    with forms.in_form(form), announcing(False), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        lowered = jax.jit(function).lower(*arguments)
    cause = next((str(x.message) for x in said if "plain JAX" in str(x.message)), "")
    if form not in ("plain", "arrays") and "jaxsiac_kernel" not in lowered.as_text():
        cause = cause or "its program has no kernel"
    return lowered, cause
