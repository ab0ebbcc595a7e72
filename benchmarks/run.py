"""Run the benchmarks on whichever device JAX finds, print them, and draw them into benchmarks/results."""

import argparse
import functools
import io
import itertools
import json
import math
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
# Cores are chosen before JAX starts, as it sizes its thread pools then.
CHILD = """
import importlib, json, os, sys
module, function, arguments, cores = json.loads(sys.argv[1])
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
print(json.dumps(getattr(importlib.import_module(module), function)(*arguments)))
"""
# (label, value, the most that it should be)
Row = tuple[str, float, float | None]
# The release that ran whole arrays through XLA, without kernels.
BASELINE = "5ecb5e2"
# The release before a short run was one kernel, and before a GPU had any.
LAST_RELEASE = "565c3e7"
CURVES: dict[str, Any] = {}


def measure(module: str, function: str, *arguments: Any, cores: int = 1, package: Path = HERE.parent) -> Any:
    """Call a measurement in a fresh process, on the jaxsiac in the folder `package`."""
    path = os.pathsep.join([str(HERE), str(package)])
    environment = os.environ | {"PYTHONPATH": path, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", CHILD, json.dumps([module, function, arguments, cores])]
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.run(command, env=environment, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(output.stdout.splitlines()[-1])


@functools.cache
def release(commit: str) -> Path:
    """A folder with the package as it was in this release, taken from git."""
    folder = HERE / "results" / commit
    archive = subprocess.run(["git", "archive", commit, "jaxsiac"], cwd=HERE.parent, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def both(module: str, function: str, *arguments: Any, cores: int = 1) -> tuple[Any, Any]:
    """A measurement now and on the baseline, one after the other."""
    now = measure(module, function, *arguments, cores=cores)
    return now, measure(module, function, *arguments, cores=cores, package=release(BASELINE))


def speed() -> Iterator[Row]:
    """One core against hand-written C, and 2D against 1D."""
    ns, before = both("own", "costs")
    for name, value in ns.items():
        yield f"ns per node and stage: {name}", value, None
        if not name.startswith("C "):
            yield "  that / the baseline's", value / before[name], 1.1
    if "C 21" in ns:
        yield "21 elements / C", ns["21"] / ns["C 21"], 2
        yield "4096 elements / C", ns["4096"] / ns["C 4096"], 2
        yield "batch of 1024 / C", ns["batch"] / ns["C 21"], 2
    yield "2D / 1D", ns["tensor"] / ns["4096"], 3
    yield "line filter / tensor filter", ns["line"] / ns["tensor"], None


def short() -> Iterator[Row]:
    """The paper's run as one kernel, against hand-written C and the last release."""
    now = measure("own", "short_run")
    before = measure("own", "short_run", package=release(LAST_RELEASE))
    for name, most in (("run", 1.1), ("gradient", 4.5), ("batch", 1)):
        yield f"its {name}, at {now[name]:.3g} ns per node and stage / C's run", now[name] / now["C"], most
        yield "  the same in the last release", before[name] / before["C"], None
    yield (
        f"{now['compile']:.1f} s to compile its gradient / the last release's",
        now["compile"] / before["compile"],
        0.5,
    )
    now, before = (
        measure("own", "cold_tune", cores=2, package=x)["time"] for x in (HERE.parent, release(LAST_RELEASE))
    )
    yield f"{now:.1f} s for a cold jaxsiac tune on two cores / the last release's", now / before, 0.75


def gradients() -> Iterator[Row]:
    """Reverse mode against the forward run, and compile times."""
    for name, elements, steps in (
        ("Burgers, 1D", 21, 418),
        ("Burgers, 1D", 4096, 100),
        ("Euler, 1D, subcells", 100, 300),
    ):
        now, before = both("scaling", "gradient", name, elements, steps)
        yield f"{name}, {elements} elements an axis: gradient / forward", now["ratio"], 5
        yield "  its time / the baseline's", now["time"] / before["time"], 1.1
        yield "  seconds to compile it", now["compile"], None
        yield "  those / the baseline's", now["compile"] / before["compile"], None
    yield "gradient memory at 10× the steps", measure("own", "gradient_memory", 4096, 100), 1.1
    now, before = both("own", "cold_tune", cores=2)
    yield "seconds for a cold jaxsiac tune, two cores", now["time"], 60
    yield "  those / the baseline's", now["time"] / before["time"], 0.7


def batches() -> Iterator[Row]:
    """Two cores against one, and ten times the batch."""
    one, two, many = (measure("own", "batch", n, cores=c) for n, c in ((1024, 1), (1024, 2), (10_240, 2)))
    yield "time on two cores / on one", two["time"] / one["time"], 1 / 1.6
    yield "cost a member at 10× the batch", many["time"] / two["time"], 1.2
    yield "peak memory at 10× the batch", many["memory"] / two["memory"], 1.2
    yield "a scored sweep of 256 runs / the bare batch", measure("scaling", "sweep", cores=2), 1.5


def meshes() -> Iterator[Row]:
    """Growth with the number of elements and of axes, and two cores against one."""
    for name in ("Burgers, 2D", "Burgers, 2D, subcells", "Euler, 2D, subcells", "Euler, 2D"):
        (small, large), before = both("scaling", "cost", name, [64, 256])
        yield f"{name}, 64²: ns per node and stage", small, None
        yield "  at 256² / at 64²", large / small, 1.6
        yield "  at 64² / the baseline's", small / before[0], 1.1
        yield "  at 256² / the baseline's", large / before[1], 1.1
    yield "  at 256² on two cores / on one", measure("scaling", "cost", name, [256], cores=2)[0] / large, 1 / 1.6
    (cube,), (before,) = both("scaling", "cost", "Euler, 3D", [32])
    yield "Euler, 3D, 32³: ns per node and stage", cube, None
    yield "  that / the baseline's", cube / before, 0.4
    yield "  working memory, in states", measure("scaling", "states", "Euler, 3D", 32), None
    result = measure("own", "plane", 256)
    yield "Burgers with the line filter, 256²: seconds to set up", result["setup"], 2
    yield "  peak GB of the process", result["peak"] / 1e3, 2


def kernels() -> Iterator[Row]:
    """Runs and gradients of developed flows, over the baseline's."""
    studies = {
        "the explosion on 128² subcells": ("run", "explosion", 32),
        "Euler, 2D, on 128² elements": ("run", "Euler, 2D", 128),
        "Sod on 400 subcells": ("run", "Euler, 1D, subcells", 100),
        "the explosion's gradient on 64² subcells": ("gradient", "explosion", 16),
        "the gradient of Euler, 2D, on 64² elements": ("gradient", "Euler, 2D", 64),
    }
    for label, (function, *arguments) in studies.items():
        now, before = both("fused", function, *arguments)
        limit = 0.33 if function == "gradient" else 0.5
        yield f"{label}: time / the baseline's", now["time"] / before["time"], limit
        yield f"  {now['compile']:.1f} s to compile / the baseline's", now["compile"] / before["compile"], limit
        if "runs" in now:
            yield "  gradient / forward", now["runs"], None
    now, before = both("fused", "vortex")
    yield f"the vortex to 2e-6: {now['time']:.2f} s / the baseline's", now["time"] / before["time"], 1 / 2.1


def profile() -> Iterator[Row]:
    """A stage by its steps, in nanoseconds per node, beside the least that memory and arithmetic would allow."""
    limits = measure("steps", "limits")
    yield "ns to read or write a number beyond the cache", limits["memory"], None
    yield "ns for an operation on a number", limits["arithmetic"], None
    for name, elements in (("Euler, 2D", 128), ("explosion", 32)):
        rows = measure("steps", "profile", name, elements)
        yield f"{name}, on {elements}² elements", sum(row["time"] for row in rows.values()), None
        for steps, row in rows.items():
            if row["time"] >= 1:
                yield f"  {steps}", row["time"], None
                yield f"    for memory, with {row['moved']:.0f} numbers", row["moved"] * limits["memory"], None
                yield f"    for {row['operations']:.0f} operations", row["operations"] * limits["arithmetic"], None


def gpu() -> Iterator[Row]:
    """Counts for an H100 that is only described, if JAX has its CUDA compiler."""
    if not measure("gpu", "available"):
        return
    for is_gradient, label in enumerate(("the time loop of 1024 runs of the paper's", "their gradient")):
        found = measure("gpu", "counts", "Burgers, 1D", 21, 1024, "float64", is_gradient)
        yield f"launches for {label}", found["launches"], 1 + is_gradient
        yield f"  bytes that a thread spills, with up to {found['registers']} registers", found["spilled bytes"], None
    for name, elements, dtype, is_gradient, most in (
        ("Euler, 2D, periodic", 128, "float64", False, 18),
        ("Euler, 2D, subcells", 128, "float64", False, 30),
        ("Euler, 3D", 32, "float64", False, None),
        ("Euler, 2D, periodic", 128, "float32", True, 62),
        ("Euler, 2D, periodic", 128, "float64", True, 62),
    ):
        arguments = ("gpu", "counts", name, elements, 0, dtype, is_gradient)
        found = measure(*arguments)
        yield f"{name}, {dtype}{', gradient' * is_gradient}: launches a stage", found["launches"], None
        yield f"  states touched, of {found['operands']:.0f} by whole operands", found["touched"], most
        yield f"  kernels that spill, with up to {found['registers']} registers", found["spills"], 0.5
        if is_gradient and dtype == "float32":
            before = measure(*arguments, package=release(LAST_RELEASE))["seconds"]
            yield f"  {found['seconds']:.0f} s to compile / the last release's", found["seconds"] / before, 0.35


def peers() -> Iterator[Row]:
    """Time to an error, beside PyClaw and Exponax."""
    best = measure("peers", "smooth")
    yield from ((f"ms to 1e-9, {name}: {settings}", 1e3 * cost, None) for name, (cost, _, settings) in best.items())
    for name, limit in (("clawpack", 1 / 3), ("exponax", None)):
        if name in best:
            yield f"time to 1e-9 / that of {name}", best["jaxsiac"][0] / best[name][0], limit


def sharpness() -> Iterator[Row]:
    """Subcells at shocks, against the best of PyClaw and JAX-Fluids on as many cells."""
    # The error over the best peer's, and the excess variation, which may be 3 % or that of PyClaw's WENO5.
    allowed = {"noh": (1, 0.1), "slow-shock": (1, 0.2), "collision": (1, 0.09)}

    def mean_ratio(rows: dict[str, Any]) -> float:
        return statistics.geometric_mean(row[1] for name, row in rows.items() if name not in ("noh", "slow-shock"))

    rows = measure("shocks", "errors", "defaults")
    for name, (error, ratio, excess) in rows.items():
        most, wiggle = allowed.get(name, (1, 0.03))
        yield f"{name}: error {error:.3g} / the best peer's", ratio, most
        yield f"{name}: excess variation", excess, wiggle
    yield "geometric mean of the ten main rows", mean_ratio(rows), 0.6
    tubes = mean_ratio({name: row for name, row in rows.items() if name not in ("shu-osher", "woodward-colella")})
    for option in measure("shocks", "options")[1:]:
        yield (
            f"error on the tubes with {option} / without",
            mean_ratio(measure("shocks", "errors", option)) / tubes,
            None,
        )


def unseen() -> Iterator[Row]:
    """Subcells on random tubes that had no part in fitting the scheme, against PyClaw where it is installed."""
    kinds = (
        ("random", 60, "random tubes"),
        ("standing", 60, "tubes with a strong shock that hardly moves"),
        ("moving", 200, "tubes in moving frames"),
    )
    for kind, count, label in kinds:
        if found := measure("shocks", "unseen", count, kind):
            ratios = found["ratio"]
            yield f"{len(ratios)} {label}: error / PyClaw's best", statistics.geometric_mean(ratios), 0.8
            yield "  the same at worst", max(ratios), 1.5
            yield "  tubes with more error than PyClaw's best", sum(ratio > 1 for ratio in ratios), None
            yield "  median excess variation", statistics.median(found["excess"]), 0.03
            yield "  largest excess variation", max(found["excess"]), None


def explosion() -> Iterator[Row]:
    """Toro's explosion on subcells, against the baseline."""
    now, before = both("explosion", "curve")
    (found,) = (point for point in now if point["cells"] == 128)
    yield "stages on 128² subcells", found["stages"], 220
    yield "error there", found["error"], 1.7e-3
    times = [_time_to(1.9e-3, [(p["time"], p["error"], "") for p in points]) for points in (now, before)]
    yield f"time to an error of 1.9e-3: {times[0]:.2f} s / the baseline's", times[0] / times[1], 0.25


def subcells() -> Iterator[Row]:
    """Subcells: time to an error, cost, memory and derivatives."""
    for problem in ("sod", "shu-osher"):
        CURVES[problem] = curves = measure("shocks", "curves", problem)
        for cost, error, size in curves["subcells"]:
            yield f"{problem}, {size}: ms to an error of {error:.3g}", 1e3 * cost, None
            for peer, limit in (("WENO5", 1 / 3), ("Classic", 0.5)):
                if times := [_time_to(error, points) for label, points in curves.items() if peer in label]:
                    yield f"  over the time of PyClaw's {peer}", cost / min(times), limit
    for dim, limit in ((1, 2), (2, 5)):
        ns = measure("shocks", "cost", dim)
        if "states" in ns:
            yield "2D working memory, in states", ns.pop("states"), 40
        yield from ((f"{dim}D ns per unknown and stage: {name}", value, None) for name, value in ns.items())
        yield f"{dim}D subcells / bare DGSEM", ns["subcells"] / ns["bare DGSEM"], limit
    misses = measure("shocks", "derivatives")
    yield "gradient / forward", misses.pop("cost"), None
    yield from ((f"relative error of the gradient: {name}", value, 0.05) for name, value in misses.items())
    yield "seconds for a cold jaxsiac tune shu-osher-subcell, two cores", measure("shocks", "cold_tune", cores=2), 180


def tangents() -> Iterator[Row]:
    """Derivatives through every case on subcells."""
    for name in measure("tangents", "cases"):
        yield f"{name}: tangent / solution", measure("tangents", "growth", name, cores=2), 30


def switches() -> Iterator[Row]:
    """Tangents against differences of 2 %, on random problems that rest on the switches of the subcell scheme."""
    for name, tried in measure("switches", "families").items():
        misses, sizes = zip(*measure("switches", "study", name, cores=2), strict=True)
        yield f"{name} ({tried}): median miss", statistics.median(misses), 0.1
        yield "  largest miss", max(misses), None
        yield "  largest size over the difference's", max(sizes), 10


def orders() -> Iterator[Row]:
    """Orders of convergence, as their shortfall from the degree plus one."""
    for study, kind, degree in itertools.product(("becker", "manufactured"), ("DGSEM", "ModalDG", "SubcellDG"), (2, 3)):
        order = measure("orders", study, kind, degree, cores=2)
        most = 1 if (kind, degree) == ("DGSEM", 2) else 0.3
        yield f"{study}, {kind}, degree {degree}: order {order:.1f}", degree + 1 - order, most
    for degree in (2, 3, 4, 5):
        order = measure("orders", "vortex", degree, cores=2)
        yield f"vortex on subcells, degree {degree}: order {order:.1f}", degree + 1 - order, 0.3


def aerofoils() -> Iterator[Row]:
    """Steady flow on mapped meshes, on two cores."""
    flows = (
        ("Mach 0.5", (0.5, 1.25, (32, 12)), (0.180, 0.015), (0.0, 3e-4)),
        ("Mach 0.8", (0.8, 1.25, (32, 12)), (0.352, 0.04), (0.0226, 0.04)),
        ("laminar", (0.5, 0, (24, 12), 5000), (0.0, 1e-6), (0.0556, 0.03)),
    )
    for label, arguments, *wanted in flows:
        found = measure("aerofoils", "naca0012", *arguments, cores=2)
        for name, (value, most) in zip(("lift", "drag"), wanted, strict=True):
            yield (
                f"NACA 0012, {label}: error of the {name}, {found[name]:.4g}",
                abs(found[name] - value) / (value or 1),
                most,
            )
        yield f"  seconds for {found['iterations']:.0f} iterations, with compilation", found["seconds"], 180
    if peer := measure("su2", "coarsest"):
        found = measure("aerofoils", "naca0012", 0.8, 1.25, (24, 8), cores=2)
        label = "Mach 0.8 within 4 %: time on 24 × 8 elements / SU2's {seconds:.1f} s with {around} points around"
        yield label.format(**peer), found["seconds"] / peer["seconds"], 1
    found = measure("aerofoils", "gradient", 0.8, (24, 8), cores=2)
    yield "gradient by 40 bumps at Mach 0.8: its miss against differences", found["miss"], 0.01
    yield "  its time / the solve's", found["time"], 1
    for flow, degree in itertools.product(("vortex", "bump"), (2, 3, 4)):
        order = measure("aerofoils", "order", flow, "ModalDG", degree, 4 if flow == "vortex" else 8, cores=2)
        yield f"{flow}, degree {degree}: order {order:.1f}", degree + 1 - order, 0.5
    iterations = measure("aerofoils", "sections", 50, cores=2)
    yield f"of 50 random sections, in at most {max(iterations)} iterations: stalled", iterations.count(-1), 0


def flows() -> Iterator[Row]:
    """Viscous flow and water."""
    for name, error in measure("flows", "water").items():
        yield f"{name}: relative L1 error of the depth", error, 0.002
    height = measure("flows", "viscous_tube", cores=2)
    yield f"viscous shock tube: its vortex is {height:.4f} high; error against 0.166", abs(height / 0.166 - 1), 0.05
    for kind, dim in (("DGSEM", 2), ("ModalDG", 2), ("SubcellDG", 2), ("DGSEM", 3)):
        yield f"{kind}, {dim}D: Navier–Stokes / Euler", measure("flows", "cost", kind, dim), 2


def floods() -> Iterator[Row]:
    """Floods. The storms on real terrain need --data."""
    yield "rain on a plane: the hydrograph's greatest error", measure("floods", "kinematic_error"), 0.05
    for name, miss in measure("floods", "shore_gradients").items():
        yield f"over moving shores, the gradient by the {name} against differences", miss, None
    costs = measure("floods", "dry_cost")
    yield "ns for a cell and a stage on dry land", (dry := costs.pop("dry")), None
    yield from ((f"  that / the cost under {name}", dry / cost, 1 / 3) for name, cost in costs.items())
    for suffix in ("tif", "nc", "asc"):
        with tempfile.TemporaryDirectory() as folder:
            measure("rasters", "write", path := f"{folder}/terrain.{suffix}")
            found = measure("rasters", "window", path)
        yield f"seconds to read a window of a .{suffix} of 10 000² cells", found["seconds"], None
        yield "  its peak memory in GB", found["memory"], 1
    if (data := os.environ.get("JAXSIAC_DATA")) is None:
        return
    for name, cell_size in (("west_bijou_gully.asc", 3), ("palouse_hires.tif", 2)):
        found = measure("floods", "storm", f"{data}/terrain/{name}", cell_size, cores=2)
        yield f"{name}: imbalance / rain", found["imbalance"], 1e-10
        yield "  the greatest speed, against that of free fall", found["speed"], found["free fall"]
        yield (
            "  the step that its deepest and fastest water allows / its short steps",
            found["wave step"] / found["step"],
            1.5,
        )


def storms() -> Iterator[Row]:
    """Tangents of a storm of 30 minutes on each raster, against differences of 2 %; and a fit. It needs --data."""
    if (data := os.environ.get("JAXSIAC_DATA")) is None:
        return
    sizes = {"hugo_site.asc": 10, "west_bijou_gully.asc": 3, "DEM-kootenai_37x50_1x1.asc": 1}
    for name, size in (sizes | {"mb.par.surf.1km.sq.nc": 1000, "palouse_hires.tif": 2}).items():
        for term, miss in measure("floods", "storm_tangents", f"{data}/terrain/{name}", size, cores=2).items():
            yield f"{name}: the depth's tangent by the {term}", miss, 0.1
    fit = measure("floods", "catchment", f"{data}/terrain", cores=2)
    yield f"{fit['summary']} n = {fit['n']:.4f}: standard errors from 0.05", abs(fit["n"] - 0.05) / fit["error"], 3


def tank() -> Iterator[Row]:
    """The Monai valley wave tank, which needs --data; beside ANUGA, with --anuga."""
    if (data := os.environ.get("JAXSIAC_DATA")) is None:
        return
    for elements, parts in (([5, 3], (2, 3, 4)), (None, (2, 3, 4))):
        runs = {"jaxsiac": measure("floods", "monai", f"{data}/monai", elements)}
        for count in parts if (anuga := os.environ.get("JAXSIAC_ANUGA")) else ():
            runs[f"ANUGA, {count} parts"] = measure("floods", "monai_in_anuga", anuga, f"{data}/monai", elements, count)
        for name, found in runs.items():
            errors = ", ".join(f"{error:.2f}" for error in found["errors"])
            yield f"Monai, {name}, {found['cells']} cells: mm at the gauges ({errors})", max(found["errors"]), 3.8
            yield from ((f"  {key}", found[key], None) for key in ("run-up", "seconds", "cold") if key in found)


def turbulence() -> Iterator[Row]:
    """The Taylor–Green vortex at Re 1600, as on 64³ unknowns."""
    for name in measure("flows", "vortices"):
        result = measure("flows", "taylor_green", name, cores=2)
        yield f"{name}: the time that it reaches", result["end"], None
        for key, limit in (("energy", 0.05), ("peak", 0.15)) if "peak" in result else ():
            yield f"  error of the {key}: {result[key]:+.3f}", abs(result[key]), limit


def bodies() -> Iterator[Row]:
    """Obstacles."""
    limits = {"shock angle, degrees": 0.01, "pressure": 1e-4, "drag": 0.0135, "d(drag)/d(angle)": 0.0115}
    for name, error in measure("bodies", "wedge", 32, cores=2).items():
        yield f"wedge on 128² subcells: error of the {name}", error, limits[name]
    for kind in ("wedge", "diamond"):
        errors = measure("bodies", "thin_bodies", kind, list(range(8)), cores=2)
        yield f"8 random {kind}s: the largest error of d(drag)/d(angle)", max(map(abs, errors)), 0.05
    for (name, error), limit in zip(measure("bodies", "cylinder", cores=2).items(), (0.0035, 0.075), strict=True):
        yield f"cylinder: error of the {name}, {error:+.4f}", abs(error), limit
    result = measure("bodies", "box")
    yield "mass lost in a closed box", result["mass"], 1e-14
    yield "steps / those without the body", result["steps"], 2
    yield "cost a step / that without the body", result["cost"], 1.5
    yield "drag coefficient of a cylinder at Re 40", measure("bodies", "viscous_cylinder", cores=2), None


def files() -> Iterator[Row]:
    """Reading a large table, and writing training sets."""
    for kind in ("plain", "titled", "decimal commas", "blocks"):
        small, large = (measure("data", "table", rows, kind) for rows in (100_000, 1_000_000))
        yield f"a million rows, {kind}: time / numpy.loadtxt's", large["ratio"], 4
        yield "  time a row / that at a tenth of the rows", large["time"] / small["time"] / 10, 1.5
        yield "  peak memory a row / that at a tenth of the rows", large["memory"] / small["memory"] / 10, 1.5
    few, many = (measure("data", "dataset", "burgers-waves", runs, cores=2) for runs in (32, 320))
    yield "training set: peak memory at 10× the runs", many["memory"] / few["memory"], 1.2
    yield (
        "training set, 2D: time writing / time solving",
        measure("data", "dataset", "euler-quadrants", 8, cores=2)["share"],
        0.1,
    )


def hidden() -> Iterator[Row]:
    """Costs that a result does not show."""
    yield "a run round a polygon of 1000 points / one round a ball", measure("hidden", "polygon"), 2
    for kind in ("DGSEM", "SubcellDG"):
        yield f"{kind}: a user's system without speed / with it", measure("hidden", "derived_speed", kind), None


def laws() -> Iterator[Row]:
    """The manual's examples of users' laws."""
    for name, cost in measure("laws", "costs").items():
        steepened, plain = measure("laws", "errors", name, cores=2)
        yield f"{name}: cost for each field / Euler's", cost, 2
        yield f"  error of {steepened:.2g} / that without steepening", steepened / plain, 1


def _time_to(error: float, points: list[Any]) -> float:
    """On the straight line, in logarithms, through the two runs that are nearest in error."""
    nearest = sorted(points, key=lambda point: abs(math.log(point[1] / error)))[:2]
    (t0, e0, _), (t1, e1, _) = nearest
    return t0 * (t1 / t0) ** (math.log(error / e0) / math.log(e1 / e0))


def draw(rows: list[Row], title: str, path: Path) -> None:
    """Each figure over its limit, and time against error at shocks."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 18), layout="constrained")
    judged = [(n, v / top) for n, v, top in rows if top]
    axes = figure.subplot_mosaic([["limits"] * max(len(CURVES), 1), *([list(CURVES)] if CURVES else [])])
    axes["limits"].barh(
        [n for n, _ in judged], [v for _, v in judged], color=["C0" if v <= 1 else "C3" for _, v in judged]
    )
    axes["limits"].axvline(1, color="black")
    axes["limits"].set(xlabel="measured / limit", title=title)
    axes["limits"].invert_yaxis()
    for problem, curves in CURVES.items():
        for label, points in curves.items():
            axes[problem].loglog([p[0] for p in points], [p[1] for p in points], "o-", label=label)
        axes[problem].set(xlabel="seconds", ylabel="L1 density error", title=problem)
        axes[problem].legend(fontsize="x-small")
    figure.savefig(path, dpi=100)


def main() -> None:
    """Run the groups that the command line names, or all."""
    groups = {
        group.__name__: group
        for group in (
            speed,
            short,
            gradients,
            batches,
            meshes,
            kernels,
            profile,
            gpu,
            peers,
            unseen,
            sharpness,
            explosion,
            subcells,
            tangents,
            switches,
            orders,
            flows,
            floods,
            storms,
            tank,
            turbulence,
            bodies,
            aerofoils,
            files,
            hidden,
            laws,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of: {', '.join(groups)}")
    parser.add_argument("--yardstick", type=Path, help="a Python file with another measure(elements, steps)")
    parser.add_argument("--data", type=Path, help="a folder with monai/ and terrain/; see docs/benchmarks.md")
    parser.add_argument("--anuga", type=Path, help="a Python that has ANUGA")
    arguments = parser.parse_args()
    for name in ("data", "anuga"):
        if path := getattr(arguments, name):
            os.environ[f"JAXSIAC_{name.upper()}"] = str(path.absolute())
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"there is no group {unknown.pop()!r}; choose from {', '.join(groups)}")
    if arguments.yardstick:
        os.environ["JAXSIAC_YARDSTICK"] = str(arguments.yardstick.resolve())
    title = measure("own", "device")
    rows = []
    print(title)
    for name in arguments.groups or groups:
        print(f"\n{groups[name].__doc__}")
        for label, value, limit in groups[name]():
            verdict = "" if limit is None else f"  {'met' if value <= limit else 'MISSED'} (≤ {limit:.3g})"
            print(f"  {label:<76}{value:>9.3g}{verdict}", flush=True)
            rows.append((label, value, limit))
    (HERE / "results").mkdir(exist_ok=True)
    draw(rows, title, HERE / "results" / "benchmarks.png")


if __name__ == "__main__":
    main()
