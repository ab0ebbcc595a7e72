"""Time against error, beside PyClaw and Exponax where they are installed. Compilation is left out for all."""

import importlib.util
import itertools
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from common import fastest

import jaxsiac as js

END = 0.5 / np.pi
GOAL = 1e-9
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
# (seconds, error, settings)
Point = tuple[float, float, str]


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def _averages(f: Callable[[np.ndarray], Any], edges: np.ndarray) -> np.ndarray:
    return np.asarray(f(edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2)) @ WEIGHTS / 2


def pyclaw_run(
    solver: Any, edges: np.ndarray, q0: np.ndarray, end: float, side: Any, repeats: int = 3, **data: Any
) -> tuple[float, np.ndarray]:
    """The best time of some runs, and the cell averages."""
    from clawpack import pyclaw

    logging.disable(logging.INFO)
    times = []
    for _ in range(repeats):
        domain = pyclaw.Domain([edges[0]], [edges[-1]], [len(edges) - 1])
        own = solver()
        state = pyclaw.State(domain, len(q0))
        state.q[:] = q0
        state.problem_data.update(data)
        own.all_bcs = side
        own.max_steps = 10**7
        own.dt = 0.1 * (edges[1] - edges[0])
        solution = pyclaw.Solution(state, domain)
        own.setup(solution)
        start = time.perf_counter()
        own.evolve_to_time(solution, end)
        times.append(time.perf_counter() - start)
    return min(times), solution.state.q


def _smooth_own(correction: Any = None) -> Iterator[Point]:
    for degree, elements in ((8, 42), (10, 28), (12, 20), (16, 12)):
        space = js.DGSEM(js.Mesh([(0, 2)], [elements]), degree)
        scheme = js.Scheme(js.Burgers(), space, correction, stepper=js.RK4(relaxation=correction is not None))
        u0 = scheme.space.interpolate(lambda x: js.exact.burgers_sine(0, x))
        run = jax.jit(lambda u, dt, scheme=scheme: js.solve(scheme, u, [END], dt=dt, throw=False).us[0])
        for steps in (30, 40, 50, 60, 80, 100, 140):
            error = js.analysis.error(scheme.space, run(u0, END / steps), lambda x: js.exact.burgers_sine(END, x))[0]
            cost = fastest(lambda run=run, u0=u0, steps=steps: run(u0, END / steps), repeats=30)[0]
            yield cost, float(error), f"DGSEM, degree {degree}, {elements} elements, {steps} RK4 steps"


def _smooth_pyclaw() -> Iterator[Point]:
    from clawpack import pyclaw, riemann

    for cells, cfl in itertools.product((560, 640, 730, 820, 900, 1100, 1280), (1.5, 2.0, 2.45, 3.0)):

        def solver(cfl: float = cfl) -> Any:
            weno = pyclaw.SharpClawSolver1D(riemann.burgers_1D)
            weno.cfl_desired = cfl
            weno.cfl_max = cfl + 0.1
            return weno

        edges = np.linspace(0, 2, cells + 1)
        start, end = (_averages(lambda x, t=t: js.exact.burgers_sine(t, x), edges) for t in (0, END))
        cost, q = pyclaw_run(solver, edges, start, END, pyclaw.BC.periodic, efix=True)
        yield cost, float(np.sqrt(2 * np.mean((q - end) ** 2))), f"WENO5, {cells} cells, SSP104 at CFL {cfl}"


def _smooth_exponax() -> Iterator[Point]:
    import exponax

    for points, kept, steps in itertools.product((64, 80, 96, 112, 128, 160), (2 / 3, 1.0), (30, 40, 50, 60, 80, 100)):
        x = np.arange(points) * 2 / points
        stepper = exponax.stepper.Burgers(
            1, 2.0, points, END / steps, diffusivity=0.0, order=4, conservative=True, dealiasing_fraction=kept
        )
        run = jax.jit(exponax.RepeatedStepper(stepper, steps).__call__)
        u0 = jax.device_put(js.exact.burgers_sine(0, x))
        error = np.sqrt(2 * np.mean((np.asarray(run(u0)) - js.exact.burgers_sine(END, x)) ** 2))
        cost = fastest(lambda run=run, u0=u0: run(u0), repeats=30)[0]
        yield cost, float(error), f"{points} points, {kept:.0%} of the modes, {steps} ETDRK4 steps"


def smooth() -> dict[str, Point]:
    """Each code's fastest settings that reach an L2 error of 1e-9 on smooth Burgers."""
    codes = {"jaxsiac": _smooth_own, "clawpack": _smooth_pyclaw, "exponax": _smooth_exponax}
    passing = {name: [p for p in points() if p[1] <= GOAL] for name, points in codes.items() if installed(name)}
    passing["jaxsiac, corrected and relaxed"] = [p for p in _smooth_own(js.GlobalCorrection()) if p[1] <= GOAL]
    return {name: min(points) for name, points in passing.items() if points}
