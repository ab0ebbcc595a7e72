"""Subcells at shocks: errors, time to an error beside PyClaw where it is installed, cost, and derivatives."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import fastest, marching, per_node, seconds
from peers import Point, installed, pyclaw_run
from tubes import INTERACTIONS, TUBES, Tube, measures, moving_tube, random_tube, standing_tube

import jaxsiac as js

OPTIONS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "steepness 0": {"space.steepness": 0},
    "pairwise correction": {"correction": "pairwise"},
    "global correction": {"correction": "global"},
    "pairwise correction and viscosity": {"correction": "pairwise", "viscosity": "entropy"},
    "pairwise correction and relaxation": {"correction": "pairwise", "stepper.relaxation": True},
}
SOLVERS = ("Classic, MC", "Classic, superbee", "WENO5")


def _density(scheme: js.Scheme, means: Any, end: float) -> np.ndarray:
    return np.asarray(scheme.space.means(js.solve(scheme, scheme.space.from_means(means), [end]).us[0])[0])


def _peer(name: str, bounds: Any, means: Any, end: float, walls: bool = False, repeats: int = 1) -> Any:
    from clawpack import pyclaw, riemann

    def solver() -> Any:
        if name == "WENO5":
            return pyclaw.SharpClawSolver1D(riemann.euler_with_efix_1D)
        classic = pyclaw.ClawSolver1D(riemann.euler_with_efix_1D)
        classic.limiters = getattr(pyclaw.limiters.tvd, name.split()[-1])
        return classic

    edges = np.linspace(*bounds, means.shape[1] + 1)
    side = pyclaw.BC.wall if walls else pyclaw.BC.extrap
    cost, q = pyclaw_run(solver, edges, np.asarray(means), end, side, repeats, gamma=1.4, gamma1=0.4, efix=True)
    return cost, q[0]


@functools.cache
def _fine(name: str) -> np.ndarray:
    """The density on 25 600 cells, from PyClaw's MC or else our second-order finite volumes. It is kept on disk."""
    path = Path(__file__).with_name("results") / f"{name}.npy"
    case = js.load_case(f"{name}-subcell")
    if not path.exists():
        if installed("clawpack"):
            case = case.replace({"mesh.elements": 6400})
            space = case.scheme.space
            walls = isinstance(case.scheme.boundary[0][0], js.Wall)
            density = _peer(SOLVERS[0], space.mesh.bounds[0], space.means(case.u0), case.ts[-1], walls)[1]
        else:
            density = js.finite_volume(case.scheme, case.initial, case.ts, 25_600).us[-1, 0]
        path.parent.mkdir(exist_ok=True)
        np.save(path, density)
    return np.load(path)


def _wanted(name: str, cells: int) -> np.ndarray:
    return TUBES[name].density(cells) if name in TUBES else _fine(name).reshape(cells, -1).mean(1)


def options() -> list[str]:
    """The names of the settings, the defaults first."""
    return list(OPTIONS)


def errors(option: str) -> dict[str, tuple[float, float, float]]:
    """The error, its ratio to the best peer's, and the excess variation, by problem."""
    scheme = js.load_case("sod-subcell", OPTIONS[option]).scheme
    rows = {}
    for name, tube in TUBES.items():
        error, excess = measures(_density(scheme, tube.start(), tube.end), tube.density())
        rows[name] = error, error / tube.best, excess
    for name, best in INTERACTIONS.items() if option == "defaults" else ():
        case = js.load_case(f"{name}-subcell")
        density = _density(case.scheme, case.scheme.space.means(case.u0), case.ts[-1])
        error, excess = measures(density, _wanted(name, 400), case.scheme.space.mesh.volume)
        rows[name] = error, error / best, excess
    return rows


def unseen(count: int, kind: str) -> dict[str, list[float]]:
    """On random tubes that had no part in choosing the constants: our error over PyClaw's best, and the excesses."""
    draw = {"random": random_tube, "standing": standing_tube, "moving": moving_tube}[kind]
    scheme = js.load_case("sod-subcell").scheme
    rows = []
    for tube in map(draw, range(1000, 1000 + count)) if installed("clawpack") else ():
        wanted = tube.density()
        error, excess = measures(_density(scheme, tube.start(), tube.end), wanted)
        peers = np.array([measures(_peer(name, (0, 1), tube.start(), tube.end)[1], wanted) for name in SOLVERS])
        rows.append((error / np.nanmin(np.r_[peers[:, 0], np.inf]), excess, peers[-1, 1]))
    finished = [row for row in rows if row[0] > 0]
    return dict(zip(("ratio", "excess", "WENO5's excess"), map(list, zip(*finished, strict=True)), strict=False))


def curves(name: str) -> dict[str, list[Point]]:
    """Time and error at several sizes, which for the peers reach our errors."""
    base = js.load_case(f"{name}-subcell")
    found = {}
    (elements,) = base.scheme.space.mesh.elements
    (bounds,) = base.scheme.space.mesh.bounds
    for factor in (0.5, 1, 2, 4, 8):
        case = base.replace({"mesh.elements": int(factor * elements)})
        cells = int(4 * factor * elements)
        space = case.scheme.space
        runs = {}
        if factor <= 2:
            runs["subcells"] = fastest(case.solve, repeats=3)[0], np.asarray(space.means(case.solve().us[-1])[0])
        for solver in SOLVERS if installed("clawpack") and cells <= 1600 else ():
            runs[f"PyClaw {solver}"] = _peer(solver, bounds, space.means(case.u0), case.ts[-1], repeats=3)
        for label, (cost, density) in runs.items():
            error = measures(density, _wanted(name, cells), bounds[1] - bounds[0])[0]
            found.setdefault(label, []).append((cost, error, f"{cells} cells"))
    return found


def cost(dim: int) -> dict[str, float]:
    """Nanoseconds per unknown and stage in a developed flow on 400 or 256² unknowns, and memory in states."""
    name, elements = ("shu-osher", [100]) if dim == 1 else ("riemann-2d", [64, 64])
    case = js.load_case(f"{name}-subcell", {"mesh.elements": elements})
    steps = 300 if dim == 1 else 8
    scheme = case.scheme
    dt = 0.002 / elements[0]
    developed = js.solve(scheme, case.u0, case.ts / 2).us[0]
    noise = 1 + 0.05 * np.random.default_rng(0).random(developed.shape[1:])
    bare = js.load_case(name, {"mesh.elements": elements, "correction": None, "viscosity": None})
    works = {
        "subcells": marching(scheme, developed, dt, steps),
        "subcells, all rough": marching(scheme, developed * noise[None], dt, steps),
        "bare DGSEM": marching(
            bare.scheme, jnp.broadcast_to(bare.u0[:, *[slice(1)] * 2 * dim], bare.u0.shape), dt, steps
        ),
    }
    times = zip(works.items(), fastest(*works.values(), repeats=7), strict=True)
    result = {label: per_node(time, work()) for (label, work), time in times}
    if dim > 1:
        memory = jax.jit(lambda u: js.solve(scheme, u, [dt], dt=dt).us).lower(developed).compile().memory_analysis()
        result["states"] = memory.temp_size_in_bytes / developed.nbytes
    return result


def derivatives() -> dict[str, float]:
    """How far ∇∫ρ² and ∇∫ρ sin 3x, by the six initial values, miss the exact solution's; and the gradient's cost."""
    scheme = js.load_case("sod-subcell").scheme
    result = {}

    def moments(density: Any) -> Any:
        x = (np.arange(len(density)) + 0.5) / len(density)
        return jnp.stack([(density**2).mean(), (density * np.sin(3 * x)).mean()])

    def weighted(states: Any, weights: Any, end: Any) -> Any:
        sides = jnp.where(np.arange(200)[None] < 100, states[:3, None], states[3:, None])
        u0 = scheme.space.from_means(scheme.equation.from_primitive(sides))
        return weights @ moments(scheme.space.means(js.solve(scheme, u0, [end]).us[0])[0])

    run = jax.jit(weighted)
    gradient = jax.jit(jax.grad(weighted))
    for name in ("sod", "lax"):
        tube = TUBES[name]
        states = np.array(tube.left + tube.right, float)
        shifted = [[Tube(s[:3], s[3:], 0.5, tube.end) for s in (states + h, states - h)] for h in 2e-3 * np.eye(6)]
        exact = np.array([moments(a.density(4000)) - moments(b.density(4000)) for a, b in shifted]).T / 4e-3
        for label, weights, wanted in zip(("∫ρ²", "∫ρ sin 3x"), np.eye(2), exact, strict=True):
            miss = np.linalg.norm(gradient(states, weights, tube.end) - wanted) / np.linalg.norm(wanted)
            result[f"{name}, {label}"] = float(miss)
        # ∫ρ² is linear in the time, but the error of its gradient swings as the jumps pass through their cells.
        at_start = np.array([states[0], 0, 0, states[3], 0, 0])
        wanted = at_start + np.outer(shares := np.linspace(0.85, 1.15, 23), exact[0] - at_start)
        found = np.array([gradient(states, np.eye(2)[0], share * tube.end) for share in shares])
        result[f"{name}, ∫ρ², over other ends"] = float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))
    forward, reverse = fastest(*(functools.partial(f, states, weights, tube.end) for f in (run, gradient)))
    return result | {"cost": reverse / forward}


def cold_tune() -> float:
    """Seconds for the whole `jaxsiac tune shu-osher-subcell`."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxsiac", "tune", "shu-osher-subcell", "--out", folder]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True).returncode)
