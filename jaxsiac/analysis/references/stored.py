"""Runs from one of our data sets on disk, read a few frames at a time."""

import dataclasses
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...mesh.mesh import AXES, require_cartesian
from ...scheme import Scheme
from ...solver.solution import blank_solution
from ...support import storage
from ...support.annotations import Vector
from ...support.numbers import time_index
from ...support.printing import warn
from ...support.trees import resolve_shared
from .gridded import AnyReference
from .runs import AbstractRuns, values_of_runs

if TYPE_CHECKING:
    import h5py

# The sections of a case whose constants act during a run, and not only on its initial state.
_ACTING = ("equation", "source", "boundary", "obstacle")


class StoredRuns(AbstractRuns):
    """The file's means over equal cells are brought onto the scheme's own cells, with the same integrals."""

    def __init__(self, scheme: Scheme, path: storage.PathLike, ts: Any) -> None:
        import h5py

        self.path = Path(path)
        self._scheme = scheme
        if not self.path.is_file():
            raise FileNotFoundError(f"There is no data set {path}. Write one with jaxsiac dataset or export_dataset.")
        if not h5py.is_hdf5(path):
            raise ValueError(f"{path} is no data set in HDF5. Read a single reference with read_reference.")
        with h5py.File(path) as file:
            if file.attrs.get("format") != "jaxsiac dataset":
                raise ValueError(f"{path} was not written by jaxsiac. Give its runs as a list of Reference objects.")
            storage.check_version("dataset", file.attrs.get("format_version"), path)
            self.count = len(file["jaxsiac/member"])
            self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
            times = _evenly_spaced(_coordinate(file, "t"))
            self._frames = list(range(len(times))) if ts is None else [time_index(times, t) for t in np.atleast_1d(ts)]
            self.timeline = times[self._frames]
            self._edges = self._edges_of(file)
            self.values = values_of_runs(scheme, self._varied(file), self.count, self.dtype)
            first = self._state(file, 0, 0)
        self._blank = blank_solution(scheme, [0.0], first)

    def reference(self, run: int, rows: Sequence[int]) -> AnyReference:
        import h5py

        with h5py.File(self.path) as file:
            us = np.stack([self._state(file, run, self._frames[row]) for row in rows])
        arrays: Any = {"ts": self.timeline[list(rows)], "us": us, "entropy": np.zeros(len(us))}
        return dataclasses.replace(self._blank, fluid=None, **arrays)

    def _edges_of(self, file: "h5py.File") -> list[Vector]:
        """Those of the file's cells, or an error unless they fill the scheme's mesh."""
        mesh = self._scheme.space.mesh
        require_cartesian(mesh, "Training on a data set", "Give tune the runs and their references as lists.")
        centres = [x for axis in AXES if (x := _coordinate(file, axis)) is not None]
        if len(centres) != mesh.dim:
            raise ValueError(f"{self.path} holds {len(centres)}D runs, but the mesh is {mesh.dim}D. Use another set.")
        edges = [np.linspace(*bounds, len(x) + 1) for bounds, x in zip(mesh.bounds, centres, strict=True)]
        for axis, x, own in zip(AXES, centres, edges, strict=False):
            if np.abs(x - (own[1:] + own[:-1]) / 2).max() > 0.01 * (own[1] - own[0]):
                raise ValueError(
                    f"The cells of {self.path} are centred from {axis} = {x[0]:.8g} to {x[-1]:.8g}, which does not fit "
                    f"the mesh, {own[0]:.8g} to {own[-1]:.8g}. Give the mesh the bounds of the set's runs."
                )
        return edges

    def _varied(self, file: "h5py.File") -> dict[str, np.ndarray]:
        """The values that differ between the runs, and that the scheme has too."""
        case = {name.lower(): table for name, table in tomllib.loads(file.attrs.get("case", "")).items()}
        acting = _names_in([case.get(name) for name in _ACTING], case.get("constants", {}))
        initial_only = _names_in(case.get("initial"), case.get("constants", {})) - acting
        # A case knows no letter case.
        spellings = {name.rpartition(".")[2].lower(): name.rpartition(".")[2] for name in self._scheme.parameters}
        varied = {}
        for name, column in file["jaxsiac"].get("values", {}).items():
            own = spellings.get(name.lower(), name)
            if name.lower() in initial_only:
                continue
            try:
                resolve_shared(self._scheme, own)
                varied[own] = column[:]
            except ValueError:
                warn(
                    f"The runs of {self.path} differ in {name}, which is not one parameter of the scheme. "
                    "If it matters, give the scheme a parameter of that name, as the set's own case has."
                )
        return varied

    def _state(self, file: "h5py.File", run: int, frame: int) -> np.ndarray:
        space = self._scheme.space
        means = self._conserved(file, run, frame)
        for axis, (edges, elements) in enumerate(zip(self._edges, space.mesh.edges, strict=True)):
            parts = np.arange((len(elements) - 1) * (space.degree + 1) + 1) / (space.degree + 1)
            means = _remapped(means, 1 + axis, edges, np.interp(parts, np.arange(len(elements)), elements))
        return np.asarray(space.from_means(means.astype(self.dtype)))

    def _conserved(self, file: "h5py.File", run: int, frame: int) -> np.ndarray:
        """The means of one frame, with the fields first."""
        fields = self._scheme.fields
        equation: Any = self._scheme.equation
        dim = len(self._edges)
        rows = {name: data for name, data in file.get("t0_fields", file).items() if hasattr(data, "shape")}

        def read(name: str) -> np.ndarray:
            return np.asarray(rows[name][run, frame] if rows[name].ndim > 1 + dim else rows[name][run], float)

        vector = next(iter(file.get("t1_fields", {}).values()), None)
        scalars = fields if vector is None else (fields[0], *fields[1 + dim :])
        if "tensor" in rows and len(fields) == 1:
            means = read("tensor")[None]
        elif "Vx" in rows and len(fields) == dim + 2 and hasattr(equation, "from_primitive"):
            names = ["density", *(f"V{axis}" for axis in AXES[:dim]), "pressure"]
            means = np.array(equation.from_primitive(np.stack(list(map(read, names))).astype(self.dtype)), float)
        elif "t0_fields" in file and all(name in rows for name in scalars):
            middle = [] if vector is None else np.moveaxis(vector[run, frame], -1, 0)
            means = np.stack([read(scalars[0]), *middle, *map(read, scalars[1:])])
        else:
            raise ValueError(f"{self.path} does not hold the scheme's fields, {', '.join(fields)}. Use another set.")
        return _filled(means, read("fluid") <= 0.5) if "fluid" in rows else means


def _names_in(sections: Any, constants: Mapping[str, Any]) -> set[str]:
    """The words in the values of a case's sections, and in the constants that those are made from."""
    if isinstance(sections, dict | list):
        parts = sections.values() if isinstance(sections, dict) else sections
        return {name for part in parts for name in _names_in(part, constants)}
    words = set(re.findall(r"[^\W\d]\w*", sections.lower())) if isinstance(sections, str) else set()
    others = {name: value for name, value in constants.items() if name.lower() not in words}
    return words.union(*(_names_in(value, others) for name, value in constants.items() if name not in others))


def _coordinate(file: "h5py.File", name: str) -> Any:
    found = file.get(f"{name}-coordinate", file.get(f"dimensions/{'time' if name == 't' else name}"))
    return None if found is None else np.asarray(found[:], float)


def _evenly_spaced(times: Vector) -> Vector:
    """The layouts' times are, but float32 has rounded them."""
    first, last = (float(str(np.float32(t))) if np.float32(t) == t else t for t in times[[0, -1]])
    return np.linspace(first, last, len(times))


def _remapped(means: np.ndarray, axis: int, edges: Vector, wanted: Vector) -> np.ndarray:
    """Means over other cells, from a monotone interpolant of the integral, which keeps a density positive."""
    from scipy.interpolate import PchipInterpolator

    ratio, rest = divmod(len(edges) - 1, len(wanted) - 1)
    moved = np.moveaxis(means, axis, -1)
    if not rest and np.allclose(edges[::ratio], wanted, rtol=0, atol=1e-6 * (edges[1] - edges[0])):
        return np.moveaxis(moved.reshape(*moved.shape[:-1], -1, ratio).mean(-1), -1, axis)
    sums = np.concatenate([np.zeros_like(moved[..., :1]), np.cumsum(moved * np.diff(edges), -1)], -1)
    return np.moveaxis(np.diff(PchipInterpolator(edges, sums, axis=-1)(wanted)) / np.diff(wanted), -1, axis)


def _filled(means: np.ndarray, is_solid: np.ndarray) -> np.ndarray:
    """A set holds zeros in a solid, which are no state. The nearest fluid stands in."""
    from scipy.ndimage import distance_transform_edt

    return means[:, *distance_transform_edt(is_solid, return_distances=False, return_indices=True)]
