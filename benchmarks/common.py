"""Timing, and the problem that most benchmarks use."""

import ctypes
import functools
import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsiac as js

jax.config.update("jax_enable_x64", True)


def seconds(work: Callable[[], Any]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def fastest(*works: Callable[[], Any], repeats: int = 9) -> list[float]:
    """The best time of each. They take turns, so that a busy spell slows all alike."""
    return np.min([[seconds(work) for work in works] for _ in range(repeats + 1)], axis=0).tolist()


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def burgers(elements: int) -> tuple[js.Scheme, jax.Array, float]:
    """The paper's regularised case, with its initial state and Δt = 0.04Δx."""
    case = js.load_case("burgers", {"mesh.elements": elements})
    return case.scheme, case.u0, 0.08 / elements


def burgers_2d(elements: int, filter: Any) -> tuple[js.Scheme, jax.Array, float]:
    """Its 2D counterpart at degree 3."""
    space = js.DGSEM(js.Mesh([(0, 1)] * 2, [elements] * 2), 3)
    scheme = js.Scheme(js.Burgers(), space, js.GlobalCorrection(filter), js.EntropyViscosity(), js.SSPRK33(True))
    return scheme, space.interpolate(lambda x, y: np.sin(2 * np.pi * (x + y)) + 0.01), 0.01 / elements


def three_stages(scheme: js.Scheme) -> js.Scheme:
    """The scheme with `SSPRK33`, for costs that are counted by the stage."""
    return scheme if len(scheme.stepper.b) == 3 else scheme.replace(stepper=js.SSPRK33())


def problem(name: str, elements: int) -> tuple[js.Scheme, jax.Array, float]:
    """A scheme of three stages, a state with shocks and a stable step, on this many elements an axis."""
    scheme, u0, dt = _problem(name, elements)
    return three_stages(scheme), u0, dt


def _problem(name: str, elements: int) -> tuple[js.Scheme, jax.Array, float]:
    if name == "Burgers, 1D":
        return burgers(elements)
    if name.startswith("Burgers, 2D"):
        scheme, u0, dt = burgers_2d(elements, js.LineSIAC() if "line" in name else js.SIAC())
        if "subcells" in name:
            space = js.SubcellDG(scheme.space.mesh, 3)
            return js.Scheme(js.Burgers(), space), space.interpolate(lambda x, y: np.sin(6 * x) + (x + y < 1)), dt
        return scheme, u0, dt
    if name == "explosion":
        gas = js.Euler()
        space = js.SubcellDG(js.Mesh([(-1, 1)] * 2, [elements] * 2), 3)

        def inside_or_outside(x: Any, y: Any) -> jax.Array:
            is_inside = x**2 + y**2 < 0.4**2
            return gas.from_primitive([np.where(is_inside, 1, 0.125), 0, 0, np.where(is_inside, 1, 0.1)])

        return js.Scheme(gas, space, boundary=js.Outflow()), space.interpolate(inside_or_outside), 0.06 / elements
    if name == "Euler, 3D":
        gas = js.Euler()
        space = js.DGSEM(js.Mesh([(0, 1)] * 3, [elements] * 3), 3, js.HLLC())
        u0 = space.interpolate(
            lambda x, y, z: gas.from_primitive([1 + np.sin(6 * (x + y + z)) / 2, 0, 0, 0, 1 + (x < 0.5)])
        )
        return (
            js.Scheme(gas, space, js.PairwiseCorrection(), js.EntropyViscosity(), boundary=js.Outflow()),
            u0,
            0.005 / elements,
        )
    cases = {
        "Euler, 2D": "riemann-2d",
        "Euler, 2D, subcells": "riemann-2d-subcell",
        "Euler, 1D, subcells": "sod-subcell",
    }
    if name == "Euler, 2D, periodic":
        scheme, u0, dt = problem("Euler, 2D", elements)
        return scheme.replace(space=js.DGSEM(scheme.space.mesh, 3), boundary=js.Periodic()), u0, dt
    case = js.load_case(cases[name], {"mesh.elements": [elements] * (2 if "2D" in name else 1)})
    return case.scheme, case.u0, 0.0128 / elements


def marching(scheme: js.Scheme, u0: jax.Array, dt: float, steps: int) -> Callable[[], js.Solution]:
    """A plain call of `solve` for about this many steps of three stages."""
    scheme = three_stages(scheme)
    return lambda: js.solve(scheme, u0, [steps * dt], dt=dt, progress=False)


def per_node(time: float, solution: js.Solution) -> float:
    """Nanoseconds per node and stage, of a run or a batch."""
    return 1e9 * time / (3 * int(np.sum(solution.steps)) * np.prod(solution.space.shape))


@functools.cache
def yardstick() -> Callable[[int, int], tuple[float, float]]:
    """measure(elements, steps) → (nanoseconds per node and stage, final energy), for hand-written C."""
    if other := os.environ.get("JAXSIAC_YARDSTICK"):
        return runpy.run_path(other)["measure"]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("yardstick.c")
        fast = "-O3 -march=native -ffast-math -fopenmp-simd -fPIC"
        subprocess.run(["cc", *fast.split(), "-c", source, "-o", f"{folder}/y.o"], check=True)
        subprocess.run(["cc", "-shared", f"{folder}/y.o", "-o", f"{folder}/y.so"], check=True)
        library = ctypes.CDLL(f"{folder}/y.so")
    nodes, weights = burgers(3)[0].space.rule()
    slope = np.polynomial.legendre.legval(nodes, np.polynomial.legendre.legder(np.eye(6))).T
    slope = slope @ np.linalg.inv(np.polynomial.legendre.legvander(nodes, 5))
    box = js.analysis.filter_matrix(js.SIAC(), burgers(3)[0].space).toarray()[6:12].reshape(6, 3, 6).swapaxes(0, 1)
    parts = (weights, slope.T * weights / weights[:, None], box, slope, (nodes[1] - nodes[0]) / 2)
    operators = np.concatenate([np.ravel(part) for part in parts])

    def measure(elements: int, steps: int) -> tuple[float, float]:
        start = np.pad(np.asarray(burgers(elements)[1][0]).T, ((0, 0), (1, 1)))
        times = []
        for _ in range(9):
            u = start.copy(order="C")
            times.append(
                seconds(
                    functools.partial(
                        library.march, elements, steps, ctypes.c_double(0.08 / elements), operators.ctypes, u.ctypes
                    )
                )
            )
        return 1e9 * min(times) / (18 * steps * elements), float(np.sum(weights @ u[:, 1:-1] ** 2) / (2 * elements))

    return measure
