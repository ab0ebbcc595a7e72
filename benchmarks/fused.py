"""Runs and gradients of developed flows. They also run on the last release without kernels."""

import jax
from common import fastest, marching, problem, seconds

import jaxsiac as js

_STEPS_TO_DEVELOP = 60


def run(name: str, elements: int) -> dict[str, float]:
    """The seconds for some more steps, and to trace and compile the run."""
    scheme, u0, dt = problem(name, elements)
    compiling = seconds(marching(scheme, u0, dt, 1))
    developed = marching(scheme, u0, dt, _STEPS_TO_DEVELOP)().us[0]
    (time,) = fastest(marching(scheme, developed, dt, max(10, 300_000 // u0.size)), repeats=15)
    return {"time": time, "compile": compiling}


def gradient(name: str, elements: int) -> dict[str, float]:
    """The same for the gradient of a whole run by its initial data, and its time in runs."""
    scheme, u0, dt = problem(name, elements)

    @jax.jit
    @jax.grad
    def derivative(u: jax.Array) -> jax.Array:
        return (js.solve(scheme, u, [_STEPS_TO_DEVELOP * dt], dt=dt, throw=False).us ** 2).sum()

    first = seconds(lambda: derivative(u0))
    reverse, forward = fastest(lambda: derivative(u0), marching(scheme, u0, dt, _STEPS_TO_DEVELOP), repeats=3)
    return {"time": reverse, "compile": first - reverse, "runs": reverse / forward}
