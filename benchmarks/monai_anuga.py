"""The Monai valley wave tank in ANUGA. `floods.py` runs this with a Python that has it."""

import json
import sys
import time

import anuga
import numpy as np
from scipy.interpolate import RegularGridInterpolator


def solve(folder: str, edges: list[list[float]], gauges: list[list[float]]) -> dict[str, object]:
    """On four triangles for each rectangle between these edges: the seconds, the gauges' levels, and the run-up."""
    nodes = np.loadtxt(f"{folder}/Benchmark_2_Bathymetry.txt.gz", skiprows=1).reshape(393, 244, 3)
    bed = RegularGridInterpolator((nodes[:, 0, 0], nodes[0, :, 1]), -nodes[..., 2], bounds_error=False, fill_value=None)
    wave = np.loadtxt(f"{folder}/Benchmark_2_input.txt", skiprows=1).T
    counts = [len(axis) - 1 for axis in edges]
    points, triangles, boundary = anuga.rectangular_cross(*counts, *counts)
    points = np.stack([np.interp(s, np.arange(len(e)), e) for s, e in zip(np.transpose(points), edges, strict=True)], 1)
    domain = anuga.Domain(points, triangles, boundary)
    domain.set_store(False)
    domain.set_quantity("elevation", lambda x, y: bed(np.c_[x, y]))
    domain.set_quantity("friction", 0.0025)
    domain.set_quantity("stage", 0.0)
    wall = anuga.Reflective_boundary(domain)
    sea = anuga.Transmissive_n_momentum_zero_t_momentum_set_stage_boundary(domain, lambda t: np.interp(t, *wave))
    domain.set_boundary({"left": sea, "right": wall, "top": wall, "bottom": wall})

    level, ground = (domain.quantities[name].centroid_values for name in ("stage", "elevation"))
    x, y = domain.centroid_coordinates.T
    in_gully = (x > 4.9) & (np.abs(y - 1.88) < 0.15)
    chosen = [domain.get_triangle_containing_point(point) for point in gauges]
    levels = []
    run_up = 0.0
    started = time.perf_counter()
    for _ in domain.evolve(yieldstep=0.05, finaltime=22.5):
        levels.append(level[chosen].tolist())
        run_up = level[in_gully & (level - ground > 1e-3)].max(initial=run_up)
    return {"seconds": time.perf_counter() - started, "levels": levels[:451], "run-up": run_up, "cells": len(domain)}


if __name__ == "__main__":
    print(json.dumps(solve(*json.loads(sys.argv[1]))))
