"""Training sets in the HDF5 layouts of The Well and PDEBench."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...equations.scalar import Burgers
from ...mesh.mesh import AXES, cell_centres, cell_counts, require_cartesian
from ...solver.solution import Solution
from ...support import memory, storage
from ...support.arguments import instance, suggest
from ...support.printing import warn
from ...support.trees import named_leaves
from ...version import __version__

if TYPE_CHECKING:
    import h5py


LAYOUTS = ("the-well", "pdebench")
# What the loaders pass over: each run's number and values, and the runs that failed.
_OWN = "jaxsiac"


def export_dataset(
    path: storage.PathLike,
    solution: Solution,
    layout: str = "the-well",
    cells: int | Sequence[int] | None = None,
    *,
    overwrite: bool = False,
) -> Path:
    """Write a run or a batch as machine-learning training data, in the HDF5 layout of The Well or of PDEBench.

    The values are float32 averages over equal cells, at equally spaced times. For more runs than fit in memory, use
    `Case.dataset`.

    Args:
        path: a name in .hdf5; for The Well also .h5.
        solution: a run or a batch. Runs that failed are left out with a warning, and listed under `jaxsiac/failed`.
        layout: "the-well" or "pdebench".
        cells: the number of cells along each axis; by default degree + 1 for each element.
        overwrite: whether to replace a file that exists.

    Returns:
        The path.

    Raises:
        FileExistsError: if the file exists, and is not to be replaced.
        ValueError: if the times are not equally spaced, the layout cannot hold the law, or no run finished.
    """
    import h5py

    instance("solution", solution, Solution, "the result of solve")
    runs = solution.members()
    good, failed = ([i for i, run in enumerate(runs) if bool(run.ok) == ok] for ok in (True, False))
    if not good:
        raise ValueError(f"No run finished, so there is nothing to write. {solution.status}")
    plan = Layout(path, layout, runs[good[0]], cells)
    if any(not np.array_equal(runs[i].ts, plan.ts) for i in good):
        raise ValueError("The runs have different save times, and a layout holds one list of them. Export them apart.")
    values = [_scalars(runs[i].equation) for i in good]
    varied = {name: [v[name] for v in values] for name in values[0] if np.ptp([v[name] for v in values])}
    if layout == "the-well" and solution.sides is None:
        warn("This solution is from an older file, which does not hold its sides, so the set lists none.")
    with storage.atomic(path, overwrite) as temporary, h5py.File(temporary, "w") as file:
        plan.create(file, len(good), list(varied))
        for row, i in enumerate(good):
            plan.write(file, row, runs[i], i, {name: column[row] for name, column in varied.items()})
        plan.close(file, [(i, int(runs[i].status.code)) for i in failed])
    if failed:
        warn(f"{len(failed)} of {len(runs)} runs failed and are left out of {path}: members {failed[:20]}.")
    return Path(path)


class Layout:
    """The arrays of a set of runs like `model`. All are made at once, so that writing a run changes no metadata."""

    def __init__(self, path: storage.PathLike, layout: str, model: Solution, cells: int | Sequence[int] | None) -> None:
        if layout not in LAYOUTS:
            raise ValueError(f"There is no layout {layout!r}. {suggest(str(layout), LAYOUTS)}")
        self.path = Path(path)
        self.model = model
        mesh = model.space.mesh
        require_cartesian(mesh, "A training set", "Use save or export_csv, which keep the positions.")
        self.is_well = layout == LAYOUTS[0]
        # PDEBench's loader takes a name in .h5 for another layout.
        if Path(path).suffix not in (suffixes := (".hdf5", ".h5") if self.is_well else (".hdf5",)):
            raise ValueError(
                f"The loader of {layout} needs the suffix {' or '.join(suffixes)}; got {Path(path).name!r}."
            )
        self.ts = np.asarray(model.ts)
        own = tuple(n * (model.space.degree + 1) for n in mesh.elements)
        steps = np.diff(self.ts.astype(float))
        if len(steps) and not (
            steps.min() > 0 and np.ptp(steps) <= 1e-4 * steps.min() + 4 * np.spacing(abs(self.ts).max())
        ):
            raise ValueError(
                f"The layout {layout} needs equally spaced save times, but their steps go from {steps.min():g} to "
                f"{steps.max():g}. Use np.linspace, or in a case time.end and time.interval."
            )
        self.cells = own if cells is None else cell_counts(cells, mesh.dim)
        self._asked = None if self.cells == own and mesh.uniform else self.cells
        size = 64.0 * np.prod(self.cells, dtype=float) * len(model.fields)
        memory.require(size, f"A frame of {list(self.cells)} cells", "Lower cells.", memory.host_memory())
        self.arrays = self._well_arrays() if self.is_well else self._pdebench_arrays()
        places = [name for name in ("bed", "fluid") if getattr(model, name) is not None]
        self.arrays |= {"t0_fields/" * self.is_well + name: [name] for name in places}
        # The Well's loader gives a model such fields as inputs, and does not ask it to predict them.
        self.constant = {f"t0_fields/{name}" for name in places if self.is_well}

    def create(self, file: "h5py.File", runs: int, varied: Sequence[str]) -> None:
        """Make the file's arrays, with one more for each of the values that differ between runs."""
        x = list(map(_coordinate, cell_centres(self.model.space.mesh.bounds, self.cells)))
        file.attrs.update({"format": "jaxsiac dataset", "format_version": storage.FORMATS["dataset"]})
        file.attrs["jaxsiac_version"] = __version__
        for name, quantities in self.arrays.items():
            times = [] if name in self.constant else [len(self.ts)]
            shape = (runs, *times, *self.cells, *[len(quantities)] * name.startswith("t1_"))
            file.create_dataset(name, shape, "f4")[(-1,) * len(shape)] = 0
        file[f"{_OWN}/member"] = np.zeros(runs, "i8")
        for name in varied:
            file[f"{_OWN}/values/{name}"] = np.zeros(runs)
        if self.is_well:
            self._describe_for_well(file, x, runs, varied)
        else:
            file.update({f"{a}-coordinate": v for a, v in zip(("t", *AXES), (_coordinate(self.ts), *x), strict=False)})
            file.attrs.update({} if "diffusion" in varied else self._pdebench_viscosity())
            file.attrs.update({k: float(v) for k, v in _scalars(self.model.equation).items() if k not in varied})

    def write(self, file: "h5py.File", row: int, run: Solution, member: int, values: Mapping[str, float]) -> None:
        """Store one finished run."""
        us = np.stack([run.annotated(u) for u in np.asarray(run.us)])
        means = np.moveaxis(np.asarray(run.space.means(us, self._asked)), 1, 0)
        for name, quantities in self.arrays.items():
            # NaN in the solid would spoil any loss.
            parts = [np.nan_to_num(run.derive(quantity, means)) for quantity in quantities]
            values_of_run = np.asarray(np.stack(parts, -1) if name.startswith("t1_") else parts[0], "f4")
            file[name][row] = values_of_run if file[name].ndim > values_of_run.ndim else values_of_run[0]
        file[f"{_OWN}/member"][row] = member
        for name, value in values.items():
            for place in (f"{_OWN}/values/{name}", f"scalars/{name}"):
                if place in file:
                    file[place][row] = value

    def copy(self, source: "h5py.File", file: "h5py.File", runs: int) -> None:
        """Make `file` from the first runs of `source`."""
        varied = list(source[_OWN].get("values", ()))
        self.create(file, runs, varied)
        small = [f"{_OWN}/member", *(f"{group}/{name}" for name in varied for group in (f"{_OWN}/values", "scalars"))]
        for name in filter(file.__contains__, small):
            file[name][:] = source[name][:runs]
        for name in self.arrays:
            for row in range(runs):
                file[name][row] = source[name][row] if source[name].ndim == file[name].ndim else source[name][row, 0]

    def close(self, file: "h5py.File", failed: Sequence[Sequence[int]]) -> None:
        """List the members that failed, each with its status, and name the set."""
        self._name_the_set(file)
        file[f"{_OWN}/failed"] = np.array(failed, "i8").reshape(-1, 2)

    def is_outdated(self, file: "h5py.File") -> bool:
        """Whether a half-written file holds a constant field at every time, as those of version 0.2 may."""
        return any(file[name].attrs["time_varying"] for name in self.constant)

    def _name_the_set(self, file: "h5py.File") -> None:
        """Give the file the `dataset_name` that The Well's loader wants of all files in a folder.

        That is the name in a file of ours beside it, or else its own without a last number: waves for waves_1.hdf5.
        """
        if self.is_well:
            others = (path for path in sorted(self.path.parent.glob("[!.]*")) if path.name != self.path.name)
            names = filter(None, (_dataset_name(path) for path in others if path.suffix in (".hdf5", ".h5")))
            file.attrs["dataset_name"] = next(names, re.sub(r"(?<=[^\W\d_])[-_ .]*\d[\d.]*$", "", self.path.stem))

    def _pdebench_viscosity(self) -> dict[str, float]:
        """PDEBench's attributes for the viscosity, where known. Its gas conducts no heat; its eta is our mu."""
        equation = self.model.equation
        if "tensor" not in self.arrays:
            return {} if hasattr(equation, "mu") else {"eta": 0.0, "zeta": 0.0}
        if self.model.viscous is False:
            return {"Nu": 0.0}
        # PDEBench's ν is Nu/π.
        return (
            {"Nu": np.pi * float(equation.diffusion)}
            if isinstance(equation, Burgers) and equation.diffusion is not None
            else {}
        )

    def _well_arrays(self) -> dict[str, list[str]]:
        fields = self.model.fields
        dim = self.model.space.mesh.dim
        known = self.model.quantities
        if wrong := [name for name in fields if "/" in name or name in ("", ".")]:
            raise ValueError(f"HDF5 cannot hold an array named {wrong[0]!r}. Rename that field.")
        if "speed" not in known[len(fields) :]:
            return {f"t0_fields/{name}": [name] for name in fields}
        scalars = [fields[0], *fields[1 + dim :], *["pressure"] * ("pressure" in known)]
        return {f"t0_fields/{n}": [n] for n in scalars} | {
            f"t1_fields/{fields[1].split('_')[0]}": list(fields[1 : 1 + dim])
        }

    def _pdebench_arrays(self) -> dict[str, list[str]]:
        fields = self.model.fields
        if len(fields) == 1:
            return {"tensor": list(fields)}
        if fields[0] != "density" or "speed" not in self.model.quantities:
            raise ValueError(f'PDEBench has layouts for a scalar and a gas, not {", ".join(fields)}. Use "the-well".')
        velocities = [name for name in self.model.quantities if name.startswith("velocity")]
        gas = {name: list(self.model.named([name])) for name in ("density", "pressure")}
        return gas | {f"V{axis}": [name] for axis, name in zip(AXES, velocities, strict=False)}

    def _describe_for_well(self, file: "h5py.File", x: list[np.ndarray], runs: int, varied: Sequence[str]) -> None:
        import h5py

        def texts(names: Iterable[str]) -> np.ndarray:
            return np.array(list(names), h5py.string_dtype())

        def flagged(item: "h5py.HLObject", sample: bool = False, time: bool = False, **more: object) -> "h5py.HLObject":
            item.attrs.update({"sample_varying": sample, "time_varying": time} | more)
            return item

        axes = AXES[: len(x)]
        parameters = _scalars(self.model.equation)
        fixed = {name: float(value) for name, value in parameters.items() if name not in varied}
        file.attrs.update(fixed | {"grid_type": "cartesian", "n_spatial_dims": len(x)})
        file.attrs.update({"n_trajectories": runs, "simulation_parameters": texts(fixed)})
        flagged(file.create_dataset("dimensions/time", data=_coordinate(self.ts)), time=True)
        file["dimensions"].attrs["spatial_dims"] = texts(axes)
        conditions = file.create_group("boundary_conditions")
        for i, (axis, centres) in enumerate(zip(axes, x, strict=True)):
            flagged(file.create_dataset(f"dimensions/{axis}", data=centres))
            kinds = (self.model.sides or ())[2 * i : 2 * i + 2]
            for kind in dict.fromkeys(kinds):
                about: Any = {"bc_type": kind.upper(), "associated_dims": texts([axis]), "associated_fields": texts([])}
                mask = np.zeros(len(centres), bool)
                mask[[-end for end in (0, 1) if kinds[end] == kind]] = True
                flagged(conditions.create_group(f"{axis}_{kind}"), **about)["mask"] = mask
        file.create_group("scalars").attrs["field_names"] = texts(parameters)
        for name in parameters:
            data = np.float32(fixed[name]) if name in fixed else np.zeros(runs, "f4")
            flagged(file.create_dataset(f"scalars/{name}", data=data), sample=name not in fixed)
        for group in ("t0_fields", "t1_fields", "t2_fields"):
            names = [name.partition("/")[2] for name in self.arrays if name.startswith(group)]
            file.require_group(group).attrs["field_names"] = texts(names)
            for name in names:
                flagged(file[group][name], True, f"{group}/{name}" not in self.constant, dim_varying=[True] * len(x))


def _scalars(equation: Any) -> dict[str, Any]:
    """The law's parameters by name, with a vector as its components."""
    scalars: dict[str, Any] = {}
    for name, value in named_leaves(equation).items():
        scalars |= {f"{name}_{a}": x for a, x in zip(AXES, value, strict=False)} if np.ndim(value) else {name: value}
    return scalars


def _coordinate(values: np.ndarray) -> np.ndarray:
    """In float32, as the layouts have them; but late times and map coordinates would lose their spacing in that."""
    exact = np.asarray(values, float)
    short = exact.astype("f4")
    spacing = np.diff(exact).min(initial=np.inf)
    return short if np.abs(short - exact).max() <= 1e-3 * spacing else exact


def _dataset_name(path: Path) -> str | None:
    """The name of a data set which we wrote for The Well."""
    import h5py

    try:
        with h5py.File(path) as file:
            return file.attrs.get("dataset_name") if file.attrs.get("format") == "jaxsiac dataset" else None
    except OSError:
        return None
