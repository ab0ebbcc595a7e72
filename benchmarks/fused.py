"""Runs and gradients of developed flows."""

import functools
import itertools

import jax
import numpy as np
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


def vortex() -> dict[str, float]:
    """The seconds in which `DGSEM` of degree 7 carries the isentropic vortex to t = 2 with a mean error of 2e-6."""
    for elements in itertools.count(8):
        case = js.load_case("vortex", {"mesh.elements": [elements] * 2, "space.degree": 7})
        scheme = js.Scheme(case.scheme.equation, case.scheme.space, stepper=js.RK4())
        solve = functools.partial(js.solve, scheme, case.u0, [2.0], progress=False)
        # The means are on as many equal cells as there are nodes.
        x, y = np.meshgrid(*[-8 + (np.arange(32 * elements) + 0.5) / (2 * elements)] * 2, indexing="ij")
        square = ((x + 6) % 16 - 8) ** 2 + ((y + 6) % 16 - 8) ** 2
        exact = (1 - 10 / (11.2 * np.pi**2) * np.exp(1 - square)) ** 2.5
        found = np.asarray(scheme.space.evaluate(solve().us[0], x, y)[0])
        error = np.abs((found - exact).reshape(8 * elements, 4, 8 * elements, 4).mean((1, 3))).mean()
        if error <= 2e-6:
            return {"time": fastest(solve)[0], "elements": elements}
    raise AssertionError
