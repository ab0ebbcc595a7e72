"""The commands."""

import importlib.util
import itertools
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..analysis import coefficients, force, surface
from ..analysis.forces import chord_line
from ..analysis.references.gridded import AnyReference
from ..cases.case import Case, titles
from ..io.formats import netcdf
from ..io.formats.geotiff import export_geotiff
from ..io.formats.store import load, save
from ..io.formats.tables import probe_table, volume_table, write_table
from ..io.formats.vtk import export_vtk
from ..io.readers.cf import opened
from ..io.toml.wording import for_cases
from ..mesh.mesh import AXES
from ..solver.flood import MAPS
from ..solver.solution import Solution
from ..support.annotations import Options
from ..support.numbers import label
from ..support.printing import warn
from ..support.storage import check_same_problem, clear_partials
from ..version import __version__
from . import check, figures, fits, results
from .folder import Claim, check_not_read, claimed
from .support import (
    OUT,
    CaseArgument,
    Out,
    Overwrite,
    Quiet,
    Settings,
    case_from,
    configure_jax,
    drawn,
    report_case,
    report_readings,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  jaxsiac {line}" for line in lines)


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxsiac {__version__}")
        raise typer.Exit


@app.callback(epilog=_examples("tune --out tuned", "run sod --out sod", "show burgers > mine.toml"))
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A differentiable high-order discontinuous Galerkin (DG) solver for conservation laws.

    A problem is described by a case file in TOML. To start, list the built-in cases with `jaxsiac show`, and run or
    copy one. If a command is stopped, the same command resumes its work.
    """
    configure_jax()


@app.command(epilog=_examples("run sod --set mesh.elements=100 --out sod", "run tuned/tuned.toml --history"))
def run(
    context: typer.Context,
    case: CaseArgument = "burgers",
    out: Out = OUT,
    settings: Settings = None,
    history: Annotated[bool, typer.Option("--history", help="Record diagnostics at every time step.")] = False,
    vtk: Annotated[bool, typer.Option("--vtk", help="Also write a 2D or 3D solution for ParaView.")] = False,
    reference: Annotated[
        bool, typer.Option(help="Print the error against the case's [reference], if it has one.")
    ] = True,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Solve a case, in time or to its steady state.

    Use it for a single simulation. It writes solution.nc and solution.png. If the case asks for them, it also writes
    the records of its probes, the maps and volumes of a flood, or the forces on a body.
    """
    problem = case_from(case, settings)
    if vtk and problem.scheme.space.mesh.dim == 1:
        raise ValueError("--vtk is for 2D and 3D cases. Leave it out, and use jaxsiac export for a table.")
    names = ["solution.nc", "solution.png", *(["solution.pvd"] if vtk else [])]
    names += ["probes.csv"] * problem.has_probes
    names += ["surface.csv", "forces.csv"] * (problem.forces is not None)
    maps = _maps_of(problem)
    names += ["volumes.csv"] * (problem.spec.flood is not None) + [f"{name}.tif" for name in maps]
    frames = [f"solution_{i:04d}.vtu" for i in range(len(problem.ts) * vtk)]
    checkpoint = "steady.checkpoint.nc" if problem.is_steady else "run.checkpoint.npz"
    check_not_read(problem, out, names)
    claim = context.with_resource(claimed(out, names + frames, overwrite, checkpoint))
    report_case(problem)
    options: Any = {"throw": False, "progress": not quiet}
    if problem.is_steady and history:
        warn("A steady solve always records its residuals, so --history has no effect.")

    def work(case: Case) -> Solution:
        if case.is_steady:
            return _steady_state(case, claim.checkpoint, options)
        return case.solve(history=history, checkpoint=claim.checkpoint, **options)

    problem, solution = claim.resuming(problem, work)
    if not solution.ok:
        partial = next(p for i in itertools.count(1) if not (p := out / f"failed-{i}.nc").exists())
        save(partial, solution, case=problem)
        claim.release()
        kept = "That state is" if problem.is_steady else "The save times before that are"
        raise RuntimeError(f"{solution.status} {kept} in {partial}.")
    with claim.finishing():
        save(claim.begin("solution.nc"), solution, case=problem, overwrite=True)
        if vtk:
            export_vtk(claim.begin("solution.pvd", *frames), solution, overwrite=True)
        if solution.probes is not None:
            write_table(claim.begin("probes.csv"), probe_table(solution), True, solution.probes.names or ())
        if solution.flood is not None:
            write_table(claim.begin("volumes.csv"), volume_table(solution), overwrite=True)
        for name in maps:
            export_geotiff(claim.begin(f"{name}.tif"), solution, name, overwrite=True)
        print(solution, flush=True)
        if problem.scheme.obstacle is not None:
            print("  force on the obstacle: " + ", ".join(f"{f:.6g}" for f in force(problem.scheme, solution.us[-1])))
        table = None if problem.forces is None else _write_forces(problem, solution, claim)
        wanted = _measured(problem, solution, quiet) if reference and problem.has_reference else None
        names.remove("solution.png")
        names += drawn(
            lambda: figures.of_solution(solution, problem.title, reference=wanted, surface=table),
            claim.begin("solution.png"),
        )
    print(f"Wrote {', '.join(names)} in {out}.")


def _steady_state(case: Case, checkpoint: Path, options: Options) -> Solution:
    """Solve a steady case, and keep its state until the results are written; or take the one that was kept."""
    problem = {"the case": case.to_toml(), "the data files": case.digest()}
    if checkpoint.exists():
        with opened(checkpoint) as stored:
            check_same_problem(checkpoint, problem, stored.attrs)
            return netcdf.solution_from(stored.load(), checkpoint)
    solution = case.solve(**options)
    if solution.ok:
        netcdf.write(checkpoint, netcdf.solution_dataset(solution, None).assign_attrs(problem))
    return solution


def _write_forces(problem: Case, solution: Solution, claim: Claim) -> dict[str, Any]:
    """Print and write the forces at the end, and write and return the table of the surface."""
    settings = problem.forces or {}
    state = (problem.scheme, solution.us[-1])
    table = surface(*state, settings.get("boundary"), free_stream=settings.get("free_stream"))
    totals = {f"force_{a}": f for a, f in zip(AXES, force(*state, settings.get("boundary")), strict=False)}
    if "cp" in table and "z" not in table:
        found = coefficients(*state, **settings)._asdict()
        print("  coefficients: " + ", ".join(f"{name.replace('_', ' ')} {x:.6g}" for name, x in found.items()))
        chord = settings.get("chord", chord_line(problem.scheme.space.mesh)[1])
        print(f"  reference chord: {chord:.6g}, in the units of the mesh")
        totals = found | totals
    write_table(claim.begin("surface.csv"), [table], overwrite=True)
    write_table(claim.begin("forces.csv"), [totals], overwrite=True)
    return table


def _maps_of(problem: Case) -> Sequence[str]:
    """The maps of a flood that can be written as GeoTIFF."""
    if problem.spec.flood is None or problem.scheme.space.mesh.dim != 2:
        return []
    if importlib.util.find_spec("rasterio") is None:
        warn('The maps will be in solution.nc only. For GeoTIFF, pip install "jaxsiac[gis]" and use jaxsiac export.')
        return []
    return MAPS


def _measured(problem: Case, solution: Solution, quiet: bool) -> AnyReference | None:
    """Print the errors, and return the reference. The run is saved by now, so a failure is only a warning."""
    if not quiet:
        print("Computing the reference; --no-reference leaves that out.", flush=True)
    try:
        reference = problem.reference()
        report_readings(problem)
        target = problem.target(reference)
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        warn(f"The solution is saved, but not compared with its reference. {error}")
        return None
    errors = np.asarray(target.integrate(abs(target.sample(solution) - target.values.astype(solution.us.dtype))))
    for t, row in list(zip(problem.ts, errors, strict=True))[-10:]:
        print(
            f"  L1 error at t = {label(t, problem.ts, 6)}: "
            + ", ".join(f"{n} {e:.4g}" for n, e in zip(solution.fields, row, strict=True))
        )
    return reference


app.command(epilog=_examples("tune --out tuned", "tune sod --set tune.iterations=40 --out sod"))(fits.tune)
app.command(epilog=_examples("calibrate river.toml --out fit"))(fits.calibrate)
app.command(epilog=_examples("gradient wedge --of force_x --by angle"))(fits.gradient)


@app.command(epilog=_examples("sweep --out landscape", "sweep tuning/burgers-random.toml --out sample"))
def sweep(
    context: typer.Context,
    case: CaseArgument = "burgers",
    out: Out = OUT,
    settings: Settings = None,
    path: Annotated[bool, typer.Option(help="In a sweep over c_E and c_max, also tune them and draw the path.")] = True,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Run a case over a grid or a sample of parameters.

    Use it for a parameter study or an aerofoil's polar. The case's [sweep] says what varies. It writes sweep.nc and
    sweep.png.
    """
    problem = case_from(case, settings)
    trail = out / "sweep-path.nc"
    # These belong to a sweep.nc that is there, which is checked itself.
    fresh = not (out / "sweep.nc").exists()
    names = ["sweep.png", trail.name]
    claim = context.with_resource(claimed(out, names * fresh, overwrite, "sweep-path.checkpoint.npz"))
    report_case(problem)
    dataset = problem.sweep(out / "sweep.nc", overwrite=overwrite, progress=not quiet)
    clear_partials(*(out / name for name in names))
    report_readings(problem)
    print(f"{int((dataset['status'] == 0).sum())} of {dataset['status'].size} runs finished.", flush=True)
    if "loss" in dataset and np.isfinite(dataset["loss"]).any():
        best = dataset["loss"].isel(dataset["loss"].argmin(...))
        print(
            f"The least loss is {float(best):.5g}, at "
            + ", ".join(f"{k} = {float(v):.4g}" for k, v in best.coords.items())
        )
    history = None
    if path and {"c_E", "c_max", "loss"} <= set(dataset.variables):
        if overwrite or fresh or not trail.exists():
            # If this is stopped, the next command must not take an earlier sweep's path for this one's.
            trail.unlink(missing_ok=True)
            options: Any = {"parameters": ["c_E", "c_max"], "progress": not quiet, "checkpoint": claim.checkpoint}
            result = claim.resuming(problem, lambda case: case.tune(**options))[1]
            save(trail, result.history, case=problem, overwrite=True)
            claim.release()
        history = load(trail)
    elif overwrite or fresh:
        trail.unlink(missing_ok=True)
    names = ["sweep.nc", *drawn(lambda: figures.of_sweep(dataset, history, problem.title), out / "sweep.png")]
    print(f"Wrote {', '.join(names)} in {out}.")


@app.command(epilog=_examples("dataset burgers-waves --out waves", "dataset euler-quadrants --set dataset.runs=8"))
def dataset(
    context: typer.Context,
    case: CaseArgument,
    out: Out = OUT,
    settings: Settings = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Make training data from many runs of a case.

    Use it to train a closure or a surrogate model. Each run draws random values from the ranges in the case's
    [dataset]. The solutions are written to NAME.hdf5, where NAME is that of the case.
    """
    problem = case_from(case, settings)
    context.with_resource(claimed(out, [], overwrite))
    report_case(problem)
    result = problem.dataset(out / f"{Path(case).stem}.hdf5", overwrite=overwrite, progress=not quiet)
    for member, status in result.failed.items():
        print(f"Member {member} is left out. {status}")
    print(f"{result.path} holds {result.runs} of {result.runs + len(result.failed)} runs.")


app.command(epilog=_examples("plot out --field pressure", "plot out --schlieren", "plot out --animate"))(results.plot)
app.command(epilog=_examples("compare coarse fine --field pressure"))(results.compare)
app.command(epilog=_examples("export out sod.csv", "export out cut.csv --line 0,0.5:1,0.5"))(results.export)
# This only lists it among the commands: `main` hands it its arguments.
app.command("check", help=check.SUMMARY)(lambda: check.check([]))


@app.command(epilog=_examples("show", "show sod > mine.toml", "show flood.toml --folder fine > fine/flood.toml"))
def show(
    case: Annotated[str | None, typer.Argument(help="A built-in case, or a case file in TOML.")] = None,
    settings: Settings = None,
    folder: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder that you will save the case in. Data paths start there.")
    ] = Path(),
) -> None:
    """List the built-in cases, or print a case.

    Use it to start a case file of your own from a built-in one. The case is checked, and printed with its comments
    and formulas, and with any changes from --set in place.
    """
    if case is None:
        print("\n".join(f"{name:<26}{title}" for name, title in titles().items()))
    else:
        print(case_from(case, settings).to_toml(folder, as_written=True), end="")


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Errors become one message; set JAXSIAC_TRACEBACK=1 to see where they arose."""
    words = sys.argv[1:] if arguments is None else arguments
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        try:
            if words[:1] == ["check"]:
                configure_jax()
                check.check(words[1:])
            else:
                app(arguments, prog_name="jaxsiac")
        except KeyboardInterrupt:
            print("Stopped.", file=sys.stderr)
            sys.exit(128 + signal.SIGINT)
        except SystemExit as stop:
            if stop.code == 128 + signal.SIGINT:
                print("Stopped. Run the same command again to resume from what it has saved, if any.", file=sys.stderr)
            raise
        except Exception as error:
            if os.environ.get("JAXSIAC_TRACEBACK"):
                raise
            expected = isinstance(error, ValueError | OSError | RuntimeError | MemoryError | TypeError | ImportError)
            print(
                f"Error: {for_cases(str(error))}"
                if expected
                else f"Error: {error!r}. Set JAXSIAC_TRACEBACK=1 for more.",
                file=sys.stderr,
            )
            sys.exit(1)
