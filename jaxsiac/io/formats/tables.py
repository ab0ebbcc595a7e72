"""Results as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis.checks.gradient import GradientCheck
from ...mesh.basis import gauss
from ...mesh.mesh import AXES, cell_centres
from ...solver.solution import Solution
from ...spaces.common.points import as_lines
from ...support import storage
from ...support.arguments import instance
from ...tuning.calibration.result import Calibration

TABLE_SUFFIXES = {".csv": ",", ".tsv": "\t"}
Block = Mapping[str, Any]


def export_csv(
    path: storage.PathLike,
    solution: Solution,
    *,
    fields: Sequence[str] | None = None,
    cells: int | Sequence[int] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a solution as a table, with one row for each point and each save time reached.

    Use it for a spreadsheet or another plotting program. `read_reference` reads the table back.

    The columns are `member` in a batch, t, the coordinates, and the quantities. The points are the nodes or the
    subcells' centres; beyond 1D, Gauss points stand in for nodes that lie on faces.

    Args:
        path: a name in .csv or .tsv.
        solution: a run or a batch.
        fields: by default all of `solution.quantities`.
        cells: gives means over this many equal cells along each axis, instead of points.
        overwrite: whether to replace a file that exists.

    Returns:
        The path.

    Raises:
        FileExistsError: if the file exists, and is not to be replaced.
        ValueError: if a quantity is unknown, or the run reached no save time.
    """
    instance("solution", solution, Solution, "the result of solve")
    names = solution.named(fields)
    if taken := {"member", "t", *AXES[: solution.space.mesh.dim]} & set(names):
        raise ValueError(f"A table has a column {taken.pop()!r} of its own. Rename that field, or leave it out.")
    return write_table(path, _blocks(solution, names, cells), overwrite)


def probe_table(solution: Solution) -> Iterator[Block]:
    """One row for each step and probe."""
    assert solution.probes is not None
    for i, point in enumerate(np.asarray(solution.probes.x)):
        probe = i if solution.probes.names is None else _as_text(solution.probes.names[i])
        columns = {"probe": probe, "t": solution.probes.t} | dict(zip(AXES, point, strict=False))
        yield columns | {name: solution.probe(name)[:, i] for name in solution.quantities}


def volume_table(solution: Solution) -> Iterator[Block]:
    """One row for each save time, with the volumes of a flood."""
    flood = solution.recorded_flood()
    yield {"t": solution.ts} | flood.volumes | {"stored": flood.stored, "imbalance": flood.imbalance}


def parameter_table(result: Calibration) -> Iterator[Block]:
    """One row for each fitted number, with its standard error and its correlation with each plain one."""
    rows = dict(zip(result.names, result.correlations.tolist(), strict=True))
    places = {name: [x.ravel().tolist() for x in result.positions(name)] for name in result.parameters}
    positions = [
        " ".join(repr(x[i]) for x in places[name]) for name in places for i in range(np.size(result.parameters[name]))
    ]
    for (name, value, error, remark), position in zip(result.entries(), positions, strict=True):
        correlations = rows.get(name, [np.nan] * len(rows))
        columns = {"parameter": _as_text(name), "value": value, "standard error": error, "remark": remark}
        columns |= {"position or time": position} if any(positions) else {}
        yield columns | {f"correlation with {other}": x for other, x in zip(rows, correlations, strict=True)}


def gradient_table(report: GradientCheck) -> Iterator[Block]:
    """One row for each result of `Case.gradient` and each number that it is differentiated by."""
    for result, slopes in report.gradient.items():  # type: ignore[union-attr]
        for name, slope in slopes.items():
            verdicts = {row.direction: row.verdict for row in report.rows if row.result == result}
            for index in np.ndindex(np.shape(slope)):
                label = f"{name}{list(index) if index else ''}"
                yield {
                    "result": _as_text(result),
                    "value": float(report.value[result]),
                    "by": _as_text(label),
                    "derivative": np.asarray(slope)[index],
                    "check": verdicts.get(label) or verdicts[f"{name}, as a whole"],
                }


def fit_table(result: Calibration) -> Iterator[Block]:
    """One row for each measurement, with what the fitted scheme gives."""
    for observations, predicted in zip(result.observations, result.predicted, strict=True):
        field = observations.field
        quantity = _as_text(field if isinstance(field, str) else result.scheme.fields[field])
        for i, name in enumerate(observations.names):
            kept = observations.measured[:, i]
            columns = {"gauge": _as_text(name), "quantity": quantity, "t": observations.ts[kept]}
            yield columns | {"measured": observations.values[kept, i], "fit": predicted[kept, i]}


def write_table(path: storage.PathLike, blocks: Iterable[Block], overwrite: bool, names: Sequence[str] = ()) -> Path:
    """Write blocks of rows, each with the same columns, atomically and with every digit.

    `names` are any texts in the rows, which decide on the mark of the encoding.
    """
    if (delimiter := TABLE_SUFFIXES.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"A table's name must end in .csv or .tsv; got {Path(path).name!r}.")
    with storage.atomic(path, overwrite) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        for block in blocks:
            if not file.tell():
                header = io.StringIO()
                csv.writer(header, delimiter=delimiter).writerow(map(_as_text, block))
                is_ascii = "".join([header.getvalue(), *names]).isascii()
                # Spreadsheets take a file without the mark for one in their own code page.
                file.write(("" if is_ascii else "\ufeff") + header.getvalue().rstrip("\r\n") + "\n")
            columns = [a.ravel().tolist() for a in np.broadcast_arrays(*map(np.asarray, block.values()))]
            csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows(zip(*columns, strict=True))
        if not file.tell():
            raise ValueError("The run reached no save time, so there is nothing to write.")
    return Path(path)


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _blocks(solution: Solution, names: Sequence[str], cells: int | Sequence[int] | None) -> Iterator[Block]:
    space = solution.space
    dim = solution.space.mesh.dim
    local = space.rule()[0]
    moved = dim > 1 and local[0] == -1
    local = gauss(len(local))[0] if moved else local
    for number, run in enumerate(solution.members()):
        space = run.space
        x = [as_lines(a[None], dim)[0] for a in space.points(local)]
        for t, state in run.reached():
            u = run.annotated(state)
            if cells is None:
                values = as_lines(np.asarray(space.in_elements(u, local) if moved else u), dim)
            else:
                values = np.asarray(space.means(u, cells))
                x = list(np.meshgrid(*cell_centres(space.mesh.bounds, values.shape[1:]), indexing="ij"))
            columns = {"member": number} if np.ndim(solution.steps) else {}
            yield columns | {"t": t} | dict(zip(AXES, x, strict=False)) | {n: run.derive(n, values) for n in names}
