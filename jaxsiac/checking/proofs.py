"""Comparing each form of the kernels with plain JAX."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..kernels import forms
from ..kernels.kernel import Form
from ..solver.solve import solve
from . import problems
from .problems import Problem

# The largest difference from plain JAX, over the largest entry, that rounding may cause in these problems.
TOLERANCES = {"float64": 1e-9, "float32": 1e-3}
_STEPS = 4


class Proof(NamedTuple):
    """What to compare: a problem's "run", or its "gradient", "tangent" or "batch" of gradients too."""

    name: str
    problem: Callable[[], Problem]
    work: str
    dtype: str = "float64"
    is_quick: bool = False

    def __str__(self) -> str:
        return f"{self.name}, {self.work}, {self.dtype}"


class Outcome(NamedTuple):
    """How a form did: "right", "WRONG", or "no kernel" if it ran as plain JAX. The `cause` says why not "right"."""

    verdict: str
    difference: float | None
    cause: str = ""


_with = functools.partial
PROOFS = (
    Proof("The paper's scheme", problems.paper, "batch", is_quick=True),
    Proof("1D gas on subcells", _with(problems.gas_on_subcells, 70), "run", is_quick=True),
    Proof("1D law of a user", _with(problems.own_law, 40), "gradient", "float32", is_quick=True),
    Proof("2D law of a user", _with(problems.own_law, 9, 14), "batch", "float32", is_quick=True),
    Proof("3D law of a user", _with(problems.own_law, 3, 5, 4), "gradient", is_quick=True),
    Proof("2D gas on subcells", _with(problems.gas_on_subcells, 13, 10, degree=2), "run", is_quick=True),
    Proof("The paper's scheme", problems.paper, "tangent", "float32"),
    Proof("1D gas on DGSEM", _with(problems.gas_on_nodes, 64), "gradient"),
    Proof("1D gas on subcells", _with(problems.gas_on_subcells, 30), "batch"),
    Proof("2D gas on DGSEM", _with(problems.gas_on_nodes, 11, 7), "gradient"),
    Proof("2D gas on DGSEM", _with(problems.gas_on_nodes, 11, 7), "tangent", "float32"),
    Proof("2D gas on subcells", _with(problems.gas_on_subcells, 13, 10), "gradient"),
    Proof("2D flood", _with(problems.flood, 12, 9), "run"),
    Proof("3D gas on DGSEM", _with(problems.gas_on_nodes, 5, 3, 4), "run"),
    Proof("3D gas on subcells", _with(problems.gas_on_subcells, 7, 5, 6), "run"),
)


def outcomes(proof: Proof, tried: Sequence[Form]) -> Iterator[Outcome]:
    """That of each form in turn.

    Raises:
        RuntimeError: if plain JAX itself fails.
    """
    problem = proof.problem()
    wanted, _ = _results(proof, problem, "plain")
    if not all(np.isfinite(x).all() for x in wanted):
        raise RuntimeError(f"Plain JAX gives NaN on this device for: {proof}. Check the installation of JAX.")
    for form in tried:
        try:
            found, cause = _results(proof, problem, form)
        except Exception as error:  # A driver that refuses a kernel is a finding, and the other forms still count.
            yield Outcome("WRONG", None, str(error).partition("\n")[0] or type(error).__name__)
            continue
        difference = float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in zip(found, wanted, strict=True)]))
        if not np.isfinite(difference):
            yield Outcome("WRONG", None, "its results are not finite")
        elif difference > TOLERANCES[proof.dtype]:
            yield Outcome("WRONG", difference, f"it differs from plain JAX by {difference:.1e}")
        else:
            yield Outcome("no kernel" if cause else "right", difference, cause)


def _results(proof: Proof, problem: Problem, form: Form) -> tuple[list[np.ndarray], str]:
    """The results in one form; and if that should have kernels but has not, the cause."""
    scheme, u0, dt, name = problem
    (value,) = (x for key, x in scheme.parameters.items() if key.endswith(name))
    arguments: Any = (np.asarray(value, proof.dtype), u0.astype(proof.dtype))

    def score(value: Array, u: Array) -> tuple[Array, Array]:
        ts = np.array([0.4, 1.0]) * _STEPS * dt
        us = solve(scheme.replace(**{name: value}), u, ts, cfl=0.1, throw=False, progress=False).us
        return jnp.mean(us**2 * np.cos(np.arange(us.size), dtype=us.dtype).reshape(us.shape)), us

    gradient = jax.grad(score, (0, 1), has_aux=True)
    works: dict[str, Callable[..., PyTree]] = {
        "run": lambda *given: score(*given)[1],
        "gradient": gradient,
        "tangent": lambda *given: jax.jvp(lambda *x: score(*x)[1], given, given),
        "batch": jax.vmap(gradient),
    }
    if proof.work == "batch":
        # The members take different numbers of steps.
        arguments = [np.stack([x, x + x / 8, 2 * x]) for x in arguments]
    forms.say_once.cache_clear()
    with forms.in_form(form), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        lowered = jax.jit(works[proof.work]).lower(*arguments)
    cause = next((str(x.message) for x in said if "plain JAX" in str(x.message)), "")
    if form not in ("plain", "arrays") and "jaxsiac_kernel" not in lowered.as_text():
        cause = cause or "its program has no kernel"
    return [np.asarray(x, float) for x in jax.tree.leaves(lowered.compile()(*arguments))], cause
