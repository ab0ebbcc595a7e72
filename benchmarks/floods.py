"""Floods: a wave tank, storms on real terrain, rain on a plane, gradients over shores, and the cost of dry land."""

import json
import os
import subprocess
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsiac as js

jax.config.update("jax_enable_x64", True)
HERE = Path(__file__).resolve().parent


def monai(folder: str, elements: list[int] | None) -> dict[str, Any]:
    """`monai.toml`, or the same on a uniform mesh: mean errors at the gauges in mm, the run-up, and seconds."""
    case = _monai_case(folder, elements)
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        solution = case.solve(progress=False)
        seconds.append(time.perf_counter() - started)
    x, y = solution.space.coordinates
    flooded = (x > 4.9) & (np.abs(y - 1.88) < 0.15) & (solution.flood.max_depth > 1e-3)
    levels = [np.interp(0.05 * np.arange(451), solution.probes.t, level) for level in solution.probe("water_level").T]
    run_up = float((solution.flood.max_depth + solution.bed)[flooded].max(initial=0))
    found = {"run-up": run_up, "seconds": seconds[1], "cold": seconds[0], "cells": x.size}
    return found | {"errors": _gauge_errors(folder, np.transpose(levels))}


def monai_in_anuga(python: str, folder: str, elements: list[int] | None, parts: int) -> dict[str, Any]:
    """The same from ANUGA, with each of those elements cut into parts² rectangles of four triangles."""
    case = _monai_case(folder, elements)
    steps = [np.arange(parts * (len(e) - 1) + 1) / parts for e in case.scheme.space.mesh.edges]
    edges = [
        np.interp(s, np.arange(len(e)), e).tolist() for s, e in zip(steps, case.scheme.space.mesh.edges, strict=True)
    ]
    command = [python, str(HERE / "monai_anuga.py"), json.dumps([folder, edges, list(case.spec.probes.values())])]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": ""}
    output = subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout
    found = json.loads(output.splitlines()[-1])
    return {"errors": _gauge_errors(folder, found.pop("levels"))} | found


def _monai_case(folder: str, elements: list[int] | None) -> js.Case:
    changes: dict[str, Any] = {
        "equation.bed.file": f"{folder}/Benchmark_2_Bathymetry.txt.gz",
        "boundary.left.level.file": f"{folder}/Benchmark_2_input.txt",
    }
    if elements:
        changes["mesh"] = {"bounds": [[0, 5.488], [0, 3.402]], "elements": elements}
    return js.load_case(HERE / "monai.toml", changes)


def _gauge_errors(folder: str, levels: Any) -> list[float]:
    measured = [js.read_series(f"{folder}/output_ch5-7-9.txt", name).values[:451] for name in ("ch5", "ch7", "ch9")]
    return (1e3 * np.abs(np.asarray(levels) - np.transpose(measured)).mean(0)).tolist()


def storm(path: str, cell_size: float) -> dict[str, float]:
    """17 mm in 20 minutes on a raster, whose voids are walled off, with Outflow on all sides."""
    changes = {
        "equation.bed": {"file": path, "voids": "wall"},
        "equation.friction": 0.03,
        "equation.rain": {"times": [0, 600, 1200, 1800], "values": [0, 100, 0, 0], "unit": "mm/h"},
        "mesh": {"cell_size": cell_size},
        "boundary": {"all": "outflow"},
        "probes": None,
        "flood.wet_depth": 1e-6,
    }
    case = js.load_case("storm", changes)
    corner = [low for low, _ in case.scheme.space.mesh.bounds]
    solution = case.solve(probes=[corner], progress=False)
    flood = solution.flood
    fall = np.nanmax(solution.map("bed")) - np.nanmin(solution.map("bed"))
    fastest = float(flood.max_speed.max() + np.sqrt(9.81 * flood.max_depth.max()))
    return {
        "imbalance": float(np.abs(flood.imbalance).max() / flood.volumes["rain"][-1]),
        "speed": float(flood.max_speed.max()),
        "free fall": float(np.sqrt(2 * 9.81 * fall)),
        # Some steps are cut short to land on a time.
        "step": float(np.percentile(np.diff(solution.probes.t), 2)),
        "wave step": cell_size / (4 * fastest),
    }


def storm_tangents(path: str, cell_size: float) -> dict[str, float]:
    """60 mm/h for 30 minutes: how far the tangents of the depth miss differences of 2 %, in the L² norm."""
    terms = {"friction": 0.05, "rain": 60 / 3.6e6, "infiltration": 10 / 3.6e6}
    changes = {f"equation.{name}": value for name, value in terms.items()}
    changes |= {"equation.bed": {"file": path, "voids": "wall"}, "mesh": {"cell_size": cell_size}}
    case = js.load_case("storm", changes | {"boundary": {"all": "outflow"}, "probes": None})

    @jax.jit
    def depth(factors: jax.Array) -> jax.Array:
        scheme = case.scheme.replace(
            **{name: factor * terms[name] for name, factor in zip(terms, factors, strict=True)}
        )
        return js.solve(scheme, case.u0, [600.0, 1200.0, 1800.0]).us[:, 0]

    misses = {}
    for name, direction in zip(terms, np.eye(3), strict=True):
        difference = (depth(1 + 0.02 * direction) - depth(1 - 0.02 * direction)) / 0.04
        tangent = jax.jvp(depth, (np.ones(3),), (direction,))[1]
        misses[name] = float(jnp.linalg.norm(tangent - difference) / jnp.linalg.norm(difference))
    return misses


def catchment(folder: str, truth: float = 0.05) -> dict[str, Any]:
    """`catchment.toml`, calibrated to the levels that a run with the `truth` has each minute, with 1 cm of noise."""
    case = js.load_case(HERE / "catchment.toml", {"equation.bed.file": f"{folder}/hugo_site.asc"})
    ts = 60.0 * np.arange(1, 31)
    levels = case.replace({"equation.friction": truth}).solve(progress=False).probe("water_level", ts=ts)
    levels += np.random.default_rng(0).normal(0, 0.01, levels.shape)
    fit = case.calibrate(js.Observations(ts, case.spec.probes, levels, "water_level", 0.01), progress=False)
    return {"n": fit.parameters["friction"], "error": fit.errors["friction"], "summary": str(fit).splitlines()[0]}


def kinematic_error(outlet: js.AbstractBoundary | None = None) -> float:
    """The greatest error of the hydrograph of rain on a plane, over its peak, on 80 subcells."""
    rain, length, slope, manning, duration = 0.05 / 3600, 100.0, 0.05, 0.03, 900.0
    storm = js.TimeSeries([0, duration, 2 * duration], [rain, 0, 0], "previous")
    water = js.ShallowWater(bed=js.Bed([0, length], [slope * length, 0]), friction=manning, rain=storm)
    space = js.SubcellDG(js.Mesh([(0, length)], [20]), 3)
    scheme = js.Scheme(water, space, boundary=[js.Wall(), outlet or js.Outflow()])
    ts = np.arange(0, 2 * duration + 1, 10)
    outflow = -np.diff(js.solve(scheme, js.still_water(scheme, -1.0), ts, flood=True).flood.volumes["right"]) / 10
    t = ts[1:] - 5
    # q = αh^(5/3). After the rain, the depth that stood at x runs out at the speed dq/dh.
    alpha = np.sqrt(slope) / manning
    q = rain * length * np.linspace(1, 1e-4, 10_000)
    arrival = duration + (length - q / rain) / (5 / 3 * alpha**0.6 * q**0.4)
    exact = np.minimum(alpha * (rain * t) ** (5 / 3), np.interp(t, arrival, q))
    return float(np.abs(outflow - exact).max() / (rain * length))


def shore_gradients() -> dict[str, float]:
    """How far gradients of the water in the lower half of a dry valley miss central differences of 1 %."""
    space = js.SubcellDG(js.Mesh([(0, 200), (0, 80)], [10, 4]), 3)
    water = js.ShallowWater(bed=lambda x, y: 0.01 * (200 - x) + 0.002 * (y - 38) ** 2, friction=0.04, rain=5e-6)
    sides = [(js.Discharge(js.TimeSeries([0, 60, 300], [0, 8, 0])), js.NormalDepth(0.01)), js.Wall()]
    scheme = js.Scheme(water, space, boundary=sides)
    u0 = js.still_water(scheme, -1.0)

    @jax.jit
    @jax.value_and_grad
    def volume(values: dict[str, Any]) -> jax.Array:
        return js.solve(scheme.replace(**values), u0, [150.0, 300.0]).us[:, 0, 5:].sum()

    start = {
        name: scheme.parameters[full]
        for name in ("friction", "rain", "values")
        for full in scheme.parameters
        if full.endswith(name)
    }
    slopes = volume(start)[1]
    misses = {}
    for name, value in start.items():
        above, below = (volume(start | {name: value * (1 + h)})[0] for h in (0.01, -0.01))
        misses["inflow" if name == "values" else name] = abs(
            float((slopes[name] * value).sum() * 0.02 / (above - below)) - 1
        )
    return misses


def dry_cost() -> dict[str, float]:
    """Nanoseconds for a cell and a stage on 192² cells, with friction: on dry land, and under three kinds of water."""
    space = js.SubcellDG(js.Mesh([(0, 192)] * 2, [48, 48]), 3)
    x, y = np.meshgrid(*[np.arange(192) + 0.5] * 2, indexing="ij")
    smooth = 0.5 * np.sin(x / 30) * np.cos(y / 23)
    rough = smooth + np.random.default_rng(0).normal(0, 0.1, x.shape)
    costs = {}
    for name, heights, depth in (
        ("dry", rough, 0 * x),
        ("a lake on rough ground", rough, 2 + 0.1 * np.sin(x / 9) - rough),
        ("a sheet", rough, 0 * x + 0.003),
        ("a lake on smooth ground", smooth, 2 + 0.1 * np.sin(x / 9) - smooth),
    ):
        scheme = js.Scheme(
            js.ShallowWater(bed=js.Bed([x[:, 0], y[0]], heights), friction=0.03), space, boundary=js.Wall()
        )
        u0 = space.from_means(jnp.stack([depth, 0 * x, 0 * x]))
        seconds = []
        for _ in range(4):
            started = time.perf_counter()
            js.solve(scheme, u0, [1.0], dt=0.01, progress=False)
            seconds.append(time.perf_counter() - started)
        costs[name] = 1e9 * min(seconds) / (300 * x.size)
    return costs
