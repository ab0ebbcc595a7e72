"""Measurements of the solver alone. Each runs in a fresh process and returns numbers by name."""

import shutil
import subprocess
import sys
import tempfile
from typing import Any

import jax
import numpy as np
from common import burgers, burgers_2d, fastest, marching, peak_megabytes, per_node, seconds, yardstick

import jaxsiac as js


def device() -> str:
    """What the benchmarks run on."""
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, float64"


def _batch(members: int) -> Any:
    scheme, u0, dt = burgers(21)
    c_E = np.linspace(5, 10, members)
    return lambda: js.solve_batch(scheme, u0, [418 * dt], {"c_E": c_E}, dt=dt, progress=False)


def costs() -> dict[str, float]:
    """Nanoseconds per node and stage."""
    works = {
        "21": marching(*burgers(21), 418),
        "4096": marching(*burgers(4096), 100),
        "batch": _batch(1024),
        "tensor": marching(*burgers_2d(64, js.SIAC()), 40),
        "line": marching(*burgers_2d(64, js.LineSIAC()), 40),
    }
    solutions = {name: work() for name, work in works.items()}
    rounds = []
    for _ in range(4):
        row = {
            name: per_node(fastest(w, repeats=20 if name == "21" else 1)[0], solutions[name])
            for name, w in works.items()
        }
        for elements, steps in ((21, 418), (4096, 100)) if shutil.which("cc") else ():
            row[f"C {elements}"], energy = yardstick()(elements, steps)
            assert abs(energy / solutions[str(elements)].entropy[0] - 1) < 1e-3, "The yardstick solves another problem."
        rounds.append(row)
    return {name: min(row[name] for row in rounds) for name in rounds[0]}


def short_run() -> dict[str, float]:
    """Nanoseconds per node and stage of the paper's run under `jax.jit`; and the seconds to compile its gradient."""
    scheme, u0, dt = burgers(21)
    constants = jax.device_put({"c_E": np.float64(10), "c_max": np.float64(1)})

    def energy(constants: Any, u: jax.Array) -> jax.Array:
        return js.solve(scheme.replace(**constants), u, [418 * dt], dt=dt).entropy[0]

    run, gradient = jax.jit(energy), jax.jit(jax.grad(energy, (0, 1)))
    compiling = seconds(lambda: gradient(constants, u0))
    batch = _batch(1024)
    rounds = []
    for _ in range(5):
        times = [
            *fastest(lambda: run(constants, u0), lambda: gradient(constants, u0), repeats=40),
            seconds(batch) / 1024,
        ]
        rounds.append([*(1e9 * time / (3 * 418 * u0.size) for time in times), yardstick()(21, 418)[0]])
    return dict(zip(("run", "gradient", "batch", "C"), np.min(rounds, 0).tolist(), strict=True), compile=compiling)


def gradient_memory(elements: int, steps: int) -> float:
    """The gradient's working memory at ten times these steps, over that at these."""
    scheme, u0, dt = burgers(elements)

    def energy(u: jax.Array, steps: int) -> jax.Array:
        return js.solve(scheme, u, [steps * dt], dt=dt, throw=False).entropy[0]

    compiled = jax.jit(jax.grad(energy), static_argnums=1)
    few, many = (compiled.lower(u0, n).compile().memory_analysis() for n in (steps, 10 * steps))
    return many.temp_size_in_bytes / few.temp_size_in_bytes


def batch(members: int) -> dict[str, float]:
    """Seconds a member, and peak megabytes apart from the results."""
    work = _batch(members)
    results = sum(x.nbytes for x in jax.tree.leaves(work())) / 1e6
    return {
        "time": fastest(work, repeats=1 if members > 5000 else 5)[0] / members,
        "memory": peak_megabytes() - results,
    }


def plane(elements: int) -> dict[str, float]:
    """Set-up seconds with compilation aside, and megabytes, with the line filter."""
    burgers_2d(elements, js.SIAC())
    setup = seconds(lambda: burgers_2d(elements, js.LineSIAC())[1])
    seconds(marching(*burgers_2d(elements, js.LineSIAC()), 3))
    return {"setup": setup, "peak": peak_megabytes()}


def cold_tune() -> dict[str, float]:
    """Seconds for the whole `jaxsiac tune`. The driver has turned the compilation cache off."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxsiac", "tune", "--out", folder]
        return {"time": seconds(lambda: subprocess.run(command, check=True, capture_output=True).returncode)}
