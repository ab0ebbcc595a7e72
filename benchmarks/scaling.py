"""Large meshes, gradients and sweeps."""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import fastest, marching, per_node, problem, seconds

import jaxsiac as js


def cost(name: str, sizes: list[int]) -> list[float]:
    """Nanoseconds per node and stage on this many elements an axis. The sizes take turns."""
    works = []
    for elements in sizes:
        scheme, u0, dt = problem(name, elements)
        works.append(marching(scheme, u0, dt, max(4, 12_000_000 // u0.size)))
    return [per_node(time, work()) for time, work in zip(fastest(*works, repeats=2), works, strict=True)]


def states(name: str, elements: int) -> float:
    """The working memory of a run, in states."""
    scheme, u0, dt = problem(name, elements)
    program = jax.jit(lambda u: js.solve(scheme, u, [dt], dt=dt).us).lower(u0).compile()
    return program.memory_analysis().temp_size_in_bytes / u0.nbytes


def gradient(name: str, elements: int, steps: int) -> dict[str, float]:
    """The gradient by the data and all parameters: its time over the run's, and the seconds to compile it."""
    scheme, u0, dt = problem(name, elements)

    def entropy(parameters: Any, u: jax.Array) -> jax.Array:
        return js.solve(scheme.replace(**parameters), u, [steps * dt], dt=dt, throw=False).entropy[0]

    chosen = {key: value for key, value in scheme.parameters.items() if key.startswith(("viscosity", "space"))}
    compiled = jax.jit(jax.value_and_grad(entropy, (0, 1)))
    works = marching(scheme, u0, dt, steps), lambda: compiled(chosen, u0)
    first = seconds(works[1])
    forward, reverse = fastest(*works, repeats=2)
    return {"ratio": reverse / forward, "time": reverse, "compile": first - reverse}


def sweep() -> float:
    """A scored sweep of 256 runs into a new file, over the batch alone. The reference is a formula."""
    formula = {"kind": "formula", "state": {"u": "sin(pi*x)"}}
    case = js.load_case("burgers", {"reference": formula})
    c_E, c_max = (x.ravel() for x in np.meshgrid(np.geomspace(0.1, 20, 16), np.geomspace(0.01, 2, 16), indexing="ij"))
    options = case.stepping({"throw": False, "progress": False})
    with tempfile.TemporaryDirectory() as folder:
        paths = (Path(folder) / f"{i}.nc" for i in itertools.count())
        swept, bare = fastest(
            lambda: case.sweep(next(paths), progress=False).sizes["c_E"],
            lambda: js.solve_batch(case.scheme, case.u0, case.ts, {"c_E": c_E, "c_max": c_max}, **options),
            repeats=4,
        )
    return swept / bare
