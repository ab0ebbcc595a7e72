"""The commands that work on saved results."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .. import analysis
from ..io.formats.geotiff import GEOTIFF_SUFFIXES, export_geotiff
from ..io.formats.layouts import export_dataset
from ..io.formats.store import load, save
from ..io.formats.tables import TABLE_SUFFIXES, export_csv, write_table
from ..io.formats.vtk import export_vtk
from ..solver.solution import Solution
from ..support.printing import warn
from ..tuning.result import TuningHistory
from . import figures
from .support import Overwrite, require_new

Saved = Annotated[Path, typer.Argument(help="A solution, a tuning history or a sweep; or their folder.")]
Beside = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="By default, the file's folder.")]
Time = Annotated[float | None, typer.Option(help="The save time; by default the last.")]
Line = Annotated[str | None, typer.Option(metavar="X,Y:X,Y", help="Cut along the line between two points.")]
Fields = Annotated[list[str] | None, typer.Option("--field", help="A field, such as pressure. May be repeated.")]


def plot(
    file: Saved,
    out: Beside = None,
    time: Time = None,
    field: Annotated[str | None, typer.Option(help="The field to draw, such as pressure or mach.")] = None,
    animate: Annotated[bool, typer.Option("--animate", help="Write a GIF over the save times.")] = False,
    schlieren: Annotated[bool, typer.Option("--schlieren", help="Draw numerical schlieren of a gradient.")] = False,
    line: Line = None,
    plane: Annotated[str | None, typer.Option(metavar="z=0.5", help="The slice of a 3D solution.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a saved solution, tuning history or sweep.

    The picture is written beside the file NAME.nc, as NAME-plot.png.
    """
    file = _in_folder(file)
    result = load(file)
    picture = (out or file.parent) / f"{file.stem}-plot.{'gif' if animate else 'png'}"
    if not isinstance(result, Solution) and (animate or schlieren or field or line or plane or time is not None):
        raise ValueError(f"--animate, --field, --time and the like are for solutions, and {file} is not one.")
    if animate + schlieren + bool(line) > 1 or (line and plane):
        raise ValueError("--animate, --schlieren and --line each make a picture of their own. Choose one.")
    if animate and time is not None:
        warn("An animation shows every save time, so --time has no effect.")
    require_new(picture, overwrite)
    normal, _, position = (plane or "").partition("=")
    chosen: Any = {normal.strip(): _numbers(position, "--plane")[0]} if position else plane
    if animate:
        figures.write_animation(result, field, chosen, picture)
    elif isinstance(result, Solution):
        cut = _ends(line) if line else None
        figures.write(figures.of_solution(result, t=time, field=field, plane=chosen, line=cut, grey=schlieren), picture)
    elif isinstance(result, TuningHistory):
        figures.write(figures.of_tuning(result), picture)
    elif hasattr(result, "data_vars"):
        trail = file.with_name("sweep-path.nc")
        figures.write(figures.of_sweep(result, load(trail) if trail.exists() else None), picture)
    else:
        raise ValueError(f"{file} holds a scheme, which has no picture. Give a solution, a history or a sweep.")
    print(f"Wrote {picture}.")


def compare(
    first: Saved, second: Saved, fields: Fields = None, out: Beside = None, overwrite: Overwrite = False
) -> None:
    """Measure the difference between two saved solutions.

    They may have different meshes. The norms of the difference are printed, and comparison.png shows both.
    """
    files = [_in_folder(file) for file in (first, second)]
    runs = [_solution(file) for file in files]
    picture = (out or files[0].parent) / "comparison.png"
    require_new(picture, overwrite)
    result = analysis.compare(*runs, fields=fields)
    print(result)
    figures.write(figures.of_pair(runs, list(map(str, files)), float(result.ts[-1]), list(result.L1)), picture)
    print(f"Wrote {picture}.")


def export(
    file: Saved,
    target: Annotated[
        Path,
        typer.Argument(help="NAME.csv, NAME.tsv, NAME.pvd for ParaView, NAME.tif for a GIS, or NAME.hdf5 to train on."),
    ],
    fields: Fields = None,
    cells: Annotated[int | None, typer.Option(help="Write means over this many equal cells along each axis.")] = None,
    line: Line = None,
    time: Time = None,
    layout: Annotated[str | None, typer.Option(help="The layout of a training set: the-well or pdebench.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a saved result in the format that TARGET's suffix names."""
    file = _in_folder(file)
    suffix = target.suffix.lower()
    given = {"--field": fields, "--cells": cells, "--line": line, "--time": time, "--layout": layout}

    def allow(*options: str) -> None:
        if idle := [name for name, value in given.items() if value is not None and name not in options]:
            raise ValueError(f"{idle[0]} does not apply to this export. Leave it out.")

    require_new(target, overwrite)
    if suffix in TABLE_SUFFIXES and not isinstance(result := load(file), Solution):
        allow()
        save(target, result, overwrite=overwrite)
    elif suffix in TABLE_SUFFIXES and line:
        allow("--field", "--line", "--time")
        write_table(target, [analysis.line_cut(result, *_ends(line), time, fields=fields)], overwrite)
    elif suffix in TABLE_SUFFIXES:
        allow("--field", "--cells")
        export_csv(target, result, fields=fields, cells=cells, overwrite=overwrite)
    elif suffix == ".pvd":
        allow("--field")
        export_vtk(target, _solution(file), fields=fields, overwrite=overwrite)
    elif suffix in GEOTIFF_SUFFIXES:
        allow("--field", "--time")
        if len(fields or ()) > 1:
            raise ValueError("A GeoTIFF holds one map. Give --field once.")
        export_geotiff(target, _solution(file), fields[0] if fields else "max_depth", time, overwrite=overwrite)
    elif suffix in (".hdf5", ".h5"):
        allow("--cells", "--layout")
        export_dataset(target, _solution(file), layout or "the-well", cells, overwrite=overwrite)
    else:
        raise ValueError(f"The suffix of {target.name!r} is unknown. Use .csv, .tsv, .pvd, .tif or .hdf5.")
    print(f"Wrote {target}.")


def _in_folder(file: Path) -> Path:
    found = (path for name in ("solution", "sweep", "history") if (path := file / f"{name}.nc").exists())
    return next(found, file / "solution.nc") if file.is_dir() else file


def _solution(file: Path) -> Solution:
    if not isinstance(result := load(file), Solution):
        raise ValueError(f"{file} holds no solution. Give the solution.nc of a run.")
    return result


def _numbers(text: str, option: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} needs numbers; got {text!r}.") from None


def _ends(line: str) -> tuple[list[float], list[float]]:
    start, mark, end = line.partition(":")
    if not mark:
        raise ValueError(f"--line needs two points, as in --line 0,0.5:1,0.5; got {line!r}.")
    return _numbers(start, "--line"), _numbers(end, "--line")
