"""Solutions and tuning histories as labelled NetCDF datasets."""

import dataclasses
import io
import json
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from ...equations.base import Equation, entropy_of
from ...equations.euler import Euler
from ...equations.navier_stokes import NavierStokes
from ...equations.scalar import Burgers
from ...equations.shallow_water import ShallowWater
from ...mesh.curved import ElementNodes
from ...mesh.mesh import AXES, axis_points
from ...solver.flood import MAPS, Flood
from ...solver.solution import History, Probes, Solution, described_by
from ...solver.status import Status
from ...spaces.common.base import AbstractSpace
from ...support import storage
from ...support.annotations import Options
from ...support.subclassing import is_users_part
from ...support.trees import copy_with, named_leaves, with_leaves
from ...tuning.result import TuningHistory
from ...version import __version__

if TYPE_CHECKING:
    import xarray


_OF_TRAINING = ("validation", "skipped")
_IMAGINARY = ".imaginary-part"
_PROBE_DIMS = {
    "x": ("probe", "axis"),
    "t": ("probe_time",),
    "us": ("probe_time", "field", "probe"),
    "water_level": ("probe_time", "probe"),
}


def write(path: storage.PathLike, dataset: "xarray.Dataset", overwrite: bool = True) -> None:
    """Write atomically. HDF5 works in memory, as it does not survive a full disk."""
    buffer = io.BytesIO()
    dataset.to_netcdf(buffer, engine="h5netcdf")
    storage.write_bytes(path, buffer.getbuffer(), overwrite)


def stamp(kind: str, case: str | None) -> Options:
    """The attributes that every stored dataset has."""
    attributes = {"format": f"jaxsiac {kind}", "format_version": storage.FORMATS[kind], "jaxsiac_version": __version__}
    return attributes | ({} if case is None else {"case": case})


def state_layout(space: AbstractSpace, fields: tuple[str, ...]) -> tuple[tuple[str, ...], Options]:
    """The dimensions of a state, and their coordinates."""
    names = AXES[: space.mesh.dim]
    dims = tuple(f"{part}_{a}" for part in ("element", "node") for a in names)
    if space.mesh.mapping is None:
        points = zip(names, axis_points(space.mesh, space.rule()[0]), strict=True)
        coordinates: Options = {a: ((f"element_{a}", f"node_{a}"), x) for a, x in points}
    else:
        coordinates = {a: (dims, x) for a, x in zip(names, space.coordinates, strict=True)}
    return ("field", *dims), coordinates | {"field": list(fields)}


def solution_dataset(solution: Solution, case: str | None) -> "xarray.Dataset":
    """A run, or a batch of runs."""
    import xarray

    from ..toml.describe import describe_space

    mapping: Any = solution.space.mesh.mapping
    rank = np.ndim(solution.steps)
    state, coordinates = state_layout(solution.space.bare() if rank else solution.space, solution.fields)
    batch = tuple("member" if rank == 1 else f"member_{i}" for i in range(rank))
    variables = {
        "us": (("time", *state), solution.us),
        "ts": (("time",), solution.ts),
        "mass": (("time", "field"), solution.mass),
        "entropy": (("time",), solution.entropy),
        "steps": ((), solution.steps),
        "status": ((), solution.status.code),
        "status_time": ((), solution.status.time),
    }
    if mapping is not None:
        dim = solution.space.mesh.dim
        variables["mesh_nodes"] = (
            ("axis", *state[1 : 1 + dim], *(f"mesh_node_{a}" for a in AXES[:dim])),
            mapping.nodes,
        )
        # The members of a batch may differ in shape.
        coordinates = {"field": coordinates["field"]} if rank else coordinates
    if solution.residuals is not None:
        variables["residuals"] = (("iteration",), solution.residuals)
    for name, column in vars(solution.history).items() if solution.history else ():
        if column is not None:
            rest = {"mass": ("field",), "force": ("axis",)}.get(name, state[1 : column.ndim - rank])
            variables[f"history_{name}"] = (("step", *rest), column)
    # A user's law cannot be rebuilt from its numbers, and must not be taken for a built-in one that has the same.
    equation = None if is_users_part(solution.equation) else solution.equation
    for name, value in named_leaves(equation).items():
        variables[f"equation_{name}"] = (("axis",) * (np.ndim(value) - rank), value)
    variables |= {name: (state[1:], x) for name in ("bed", "fluid") if (x := getattr(solution, name)) is not None}
    for name, dims in _PROBE_DIMS.items() if solution.probes else ():
        if (column := getattr(solution.probes, name)) is not None:
            variables[f"probes_{name}"] = (dims, column)
    if solution.probes and solution.probes.names:
        coordinates["probe"] = list(solution.probes.names)
    if (flood := solution.flood) is not None:
        variables |= {f"flood_{name}": (state[1:], getattr(flood, name)) for name in MAPS}
        variables |= {f"flood_volume_{name}": (("time",), values) for name, values in flood.volumes.items()}
        variables |= {"flood_stored": (("time",), flood.stored), "flood_wet_depth": ((), flood.wet_depth)}
    ts = np.asarray(solution.ts).reshape(-1, solution.ts.shape[-1])
    coordinates |= {"time": ts[0]} if (ts == ts[0]).all() else {}
    attributes = {"space": json.dumps(describe_space(solution.space.bare())), "message": str(solution.status)}
    attributes |= {"sides": " ".join(solution.sides)} if solution.sides else {}
    attributes |= {name: text for name in ("crs", "date") if (text := getattr(solution, name))}
    attributes |= {} if solution.viscous is None else {"viscous": json.dumps(solution.viscous)}
    arrays = {name: ((*batch, *dims), np.asarray(value)) for name, (dims, value) in variables.items()}
    return xarray.Dataset(arrays, coordinates, stamp("solution", case) | attributes)


def solution_from(dataset: "xarray.Dataset", path: storage.PathLike) -> Solution:
    """The inverse of `solution_dataset`. The arrays are NumPy's, so that float64 survives any JAX setting."""
    from ..toml.describe import space_from

    storage.check_version("solution", dataset.attrs.get("format_version"), path)
    arrays: Any = {name: variable.values for name, variable in dataset.data_vars.items()}
    columns = {field.name: arrays.get(f"history_{field.name}") for field in dataclasses.fields(History)}
    probes: Any = {name: arrays[f"probes_{name}"] for name in _PROBE_DIMS if f"probes_{name}" in arrays}
    if "probe" in dataset.coords:
        probes["names"] = tuple(map(str, dataset["probe"].values))
    sections = json.loads(dataset.attrs["space"])
    wake_cut = sections["mesh"].pop("wake_cut", 0)
    space = space_from(sections, path)
    if "mesh_nodes" in arrays:
        box = copy_with(space.mesh, wake_cut=wake_cut)
        space = copy_with(space, mesh=copy_with(box, mapping=ElementNodes(arrays["mesh_nodes"], box)))
    solution = Solution(
        **{name: arrays[name] for name in ("ts", "us", "mass", "entropy", "steps")},
        status=Status(arrays["status"], arrays["status_time"]),
        history=None if columns["t"] is None else History(**columns),
        space=space,
        fields=tuple(map(str, dataset["field"].values)),
        sides=tuple(dataset.attrs["sides"].split()) if "sides" in dataset.attrs else None,
        probes=Probes(**probes) if probes else None,
        bed=arrays.get("bed"),
        fluid=arrays.get("fluid"),
        viscous=json.loads(dataset.attrs.get("viscous", "null")),
        flood=_flood_from(arrays),
        crs=dataset.attrs.get("crs"),
        date=dataset.attrs.get("date"),
        residuals=arrays.get("residuals"),
    )
    if (equation := _equation_from(_with_prefix(arrays, "equation_"))) is not None:
        return dataclasses.replace(solution, equation=equation)
    needs_case = solution.sides is None and "case" in dataset.attrs
    return _with_case(solution, dataset.attrs["case"]) if needs_case else solution


def _with_prefix(arrays: Options, prefix: str) -> Options:
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def _flood_from(arrays: Options) -> Flood | None:
    if "flood_stored" not in arrays:
        return None
    plain = {name: arrays[f"flood_{name}"] for name in (*MAPS, "stored", "wet_depth")}
    return Flood(**plain, volumes=_with_prefix(arrays, "flood_volume_"))


def _equation_from(stored: Options) -> Equation | None:
    """The built-in law that has just these parameters."""
    if not stored:
        return None
    law: Any = NavierStokes if "mu" in stored else Euler if "gamma" in stored else ShallowWater
    law = Burgers if "diffusion" in stored else law
    if not set(stored) <= {field.name for field in dataclasses.fields(law)}:
        return None
    # Any valid values serve to make the parts, which then take the stored ones.
    return with_leaves(law(**dict.fromkeys(stored, 2.0)), stored)


def _with_case(solution: Solution, text: str) -> Solution:
    """An older file has no equation and no sides. Those of its case serve, if they give the entropy that it holds."""
    from ..toml.describe import scheme_in_case

    scheme = scheme_in_case(text)
    if scheme is None or scheme.fields != solution.fields or np.ndim(solution.steps) or not solution.reached():
        return solution
    entropy = np.asarray(entropy_of(scheme.equation, jnp.asarray(solution.us[0])))
    found, size = (float(solution.space.integrate(x)[0]) for x in (entropy, np.abs(entropy)))
    if not abs(found - solution.entropy[0]) <= 1e-5 * size:
        return solution
    described = described_by(scheme)
    return dataclasses.replace(solution, **{name: described[name] for name in ("equation", "sides", "viscous")})


def tuning_dataset(history: TuningHistory, case: str | None) -> "xarray.Dataset":
    """One row a trial."""
    import xarray

    columns = {"loss": history.loss, "error": history.error, "overshoot": history.overshoot}
    columns |= {name: column for name in _OF_TRAINING if (column := getattr(history, name)) is not None}
    for name, values in history.parameters.items():
        # NetCDF has no complex numbers.
        columns |= {name: values.real, name + _IMAGINARY: values.imag} if np.iscomplexobj(values) else {name: values}
    arrays = {name: (("trial", *(f"{name}_{i}" for i in range(1, v.ndim))), v) for name, v in columns.items()}
    verdict = {} if history.converged is None else {"converged": int(history.converged)}
    dataset = xarray.Dataset(arrays, {"trial": np.arange(len(history.loss))}, stamp("tuning history", case) | verdict)
    for name, ends in history.ranges.items():
        dataset[name].attrs["same_loss_within"] = np.array(ends)
    return dataset


def tuning_from(dataset: "xarray.Dataset", path: storage.PathLike) -> TuningHistory:
    """The inverse of `tuning_dataset`."""
    storage.check_version("tuning history", dataset.attrs.get("format_version"), path)
    columns = {str(name): variable.values for name, variable in dataset.data_vars.items()}
    for name in [name for name in columns if name + _IMAGINARY in columns]:
        columns[name] = columns[name] + 1j * columns.pop(name + _IMAGINARY)
    of_training: Options = {name: columns.pop(name, None) for name in _OF_TRAINING}
    scores = (columns.pop("loss"), columns.pop("error"), columns.pop("overshoot"))
    converged = bool(dataset.attrs["converged"]) if "converged" in dataset.attrs else None
    ranges = {
        name: tuple(ends.tolist())
        for name in columns
        if (ends := dataset[name].attrs.get("same_loss_within")) is not None
    }
    return TuningHistory(*scores, columns, **of_training, converged=converged, ranges=ranges)
