"""Sweeps over a case's parameters and constants, written as they go."""

import contextlib
import functools
import math
import time
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..analysis.forces import Coefficients, coefficients
from ..io.formats import netcdf
from ..io.readers.cf import opened
from ..io.toml import build, schema, validation
from ..solver.revisions import NUMERICS, changed_since, warn_of_change
from ..solver.solution import Solution
from ..support import memory, storage
from ..support.annotations import Options, Vector
from ..support.arguments import whole_number
from ..support.devices import all_devices
from ..support.progress import progress_bar
from ..tuning.target import ErrorAndOvershoot, Target
from .base import BaseCase
from .variation import Variation

if TYPE_CHECKING:
    import xarray


# The status of a member that has not run yet.
PENDING = -1
DEFAULT_SAMPLES = 64
DEFAULT_COUNT = 8
_LANDSCAPE = {
    "c_E": {"low": 0.1, "high": 20, "count": 16, "log": True},
    "c_max": {"low": 0.01, "high": 2, "count": 16, "log": True},
}
_STEEPNESS = {"steepness": {"low": 0, "high": 3, "count": 16}}
_SCORES = ("loss", "error", "overshoot")
_TAKEN = (*_SCORES, "status", "status_time", "steps", "mass", "entropy", "us", "time", "field", "member")
# A block of members holds about this many numbers a state. Blocks are fixed, so a resumed sweep repeats them.
_BLOCK_ENTRIES = 32_768
_SECONDS_A_WRITE = 2.0


class Sweep:
    """The members of a case's [sweep], and the dataset that holds their results."""

    def __init__(self, case: BaseCase) -> None:
        self.case = case
        self.section = case.spec.sweep or validation.validated(schema.SweepSection, {}, "")
        only_steepness = case.scheme.viscosity is None and "space.steepness" in case.scheme.parameters
        ranges = _STEEPNESS if only_steepness else _LANDSCAPE
        default = {name: validation.validated(schema.RangeSection, r, "") for name, r in ranges.items()}
        with build.located(f"{case.source}: in [sweep]"):
            if case.is_steady and (self.section.score or not self.section.vary):
                raise ValueError("A steady sweep has no score, and needs what to vary, as in vary.alpha = [0, 2, 4].")
            vary = self.section.vary or default
            for name in filter(lambda name: name.lower() in (*_TAKEN, *self._coefficients), vary):
                raise ValueError(f"The dataset has a variable {name!r} of its own. Rename the constant.")
            self.variation = Variation(case, vary, self.random)
            self.ranges = self.variation.ranges
            self.section.given("vary", "score", "keep_states", *(("samples", "seed") if self.random else ()))
            self.shape = self._shape()
            self._require_memory()
            self.axes = self._axes()
        self._problem = functools.lru_cache(maxsize=64)(self._new_problem)

    @property
    def random(self) -> bool:
        """Whether members are sampled, rather than on a grid."""
        return self.section.kind == "random"

    @property
    def _is_scored(self) -> bool:
        return self.section.score is not False and not self.case.is_steady

    @property
    def _coefficients(self) -> tuple[str, ...]:
        """The names of those that each member records."""
        return Coefficients._fields if self.case.forces is not None and self.case.scheme.space.mesh.dim == 2 else ()

    def run(self, path: storage.PathLike, overwrite: bool, progress: bool | None) -> "xarray.Dataset":
        """Run the members that the file at `path` lacks."""
        dataset = self._dataset(path, overwrite)
        if jax.process_index() == 0:
            storage.clear_partials(path)
        count = math.prod(self.shape)
        flat = {name: v.values.reshape(count, *v.shape[len(self.shape) :]) for name, v in dataset.data_vars.items()}
        size = min(count, max(2 * len(all_devices()), _BLOCK_ENTRIES // self.case.u0.size))
        if any(map(self.variation.changes_problem, self.axes)) and self._is_scored:
            size = min(size, 32)
        size = 1 if self.case.is_steady else size
        pending = [start for start in range(0, count, size) if (flat["status"][start : start + size] == PENDING).any()]
        due = 0.0
        unsaved = False

        def write(last: bool) -> float:
            started = time.monotonic()
            if jax.process_index() == 0:
                with contextlib.nullcontext() if last else storage.unless_locked():
                    netcdf.write(path, dataset)
            return time.monotonic() + max(_SECONDS_A_WRITE, 10 * (time.monotonic() - started))

        try:
            with progress_bar(progress, count, "sweep", initial=int((flat["status"] != PENDING).sum())) as bar:
                for start in pending:
                    # A block may hold finished members, if it was begun on another number of devices. They are kept.
                    new = np.flatnonzero(flat["status"][start : start + size] == PENDING)
                    for name, values in self._block(np.minimum(start + np.arange(size), count - 1)).items():
                        flat[name][start + new] = np.asarray(values)[new]
                    unsaved = True
                    bar.update(len(new))
                    if time.monotonic() > due and start != pending[-1]:
                        due = write(last=False)
        finally:
            if unsaved:
                write(last=True)
        return dataset

    def _shape(self) -> tuple[int, ...]:
        if self.random:
            return (whole_number("samples", DEFAULT_SAMPLES if self.section.samples is None else self.section.samples),)
        return tuple(
            len(r.values or ()) or whole_number("count", DEFAULT_COUNT if r.count is None else r.count)
            for r in self.ranges.values()
        )

    def _require_memory(self) -> None:
        each = len(self.case.ts) * (1 + len(self.case.u0) + (self.case.u0.size if self.section.keep_states else 0))
        count = math.prod(self.shape)
        remedy = "Lower the counts or samples, or set keep_states = false."
        memory.require(24 * count * (each + 8), f"A sweep of {count:,} runs", remedy, memory.host_memory())

    def _axes(self) -> dict[str, Vector]:
        """The values along each axis of the grid, or those of every sample."""
        generator = np.random.Generator(np.random.PCG64(whole_number("seed", self.section.seed or 0, least=0)))
        return {
            name: self.variation.values(
                name, generator.random(self.shape) if self.random else np.linspace(0, 1, self.shape[i])
            )
            for i, name in enumerate(self.ranges)
        }

    def _dataset(self, path: storage.PathLike, overwrite: bool) -> "xarray.Dataset":
        """The dataset so far, or an empty one."""
        import xarray

        case = self.case
        dims = ("member",) if self.random else tuple(self.axes)
        state, coordinates = netcdf.state_layout(case.scheme.space, case.scheme.fields)
        sizes = dict(zip(state, case.u0.shape, strict=True)) | {"time": len(case.ts)}
        layout: dict[str, tuple[str, ...]] = {"mass": ("time", "field"), "entropy": ("time",), "status_time": ()}
        layout |= dict.fromkeys(_SCORES if self._is_scored else (), ())
        layout |= dict.fromkeys(self._coefficients, ())
        layout |= {"us": ("time", *state)} if self.section.keep_states else {}
        arrays: Any = {
            name: (dims + own, np.full(self.shape + tuple(sizes[d] for d in own), np.nan, case.u0.dtype))
            for name, own in layout.items()
        }
        arrays |= {name: (dims, np.full(self.shape, PENDING, np.int32)) for name in ("steps", "status")}
        coordinates = coordinates if self.section.keep_states else {"field": coordinates["field"]}
        coordinates |= {name: ("member" if self.random else name, values) for name, values in self.axes.items()}
        attributes = netcdf.stamp("sweep", case.to_toml()) | {"initial_signature": storage.signature(case.u0)}
        attributes |= {"data_digest": self.case.digest(), "numerics": NUMERICS}
        fresh = xarray.Dataset(arrays, coordinates | {"time": case.ts}, attributes)
        if not Path(path).exists():
            return fresh
        with opened(path) as stored:
            if stored.attrs.get("format") == "jaxsiac sweep":
                storage.check_version("sweep", stored.attrs.get("format_version"), path)
                same_data = np.allclose(stored.attrs["initial_signature"], attributes["initial_signature"], 1e-9, 0)
                same_case = tomllib.loads(stored.attrs["case"]) == tomllib.loads(case.to_toml())
                if same_data and same_case and self._same_files(stored):
                    finished = (stored["status"].values != PENDING).all()
                    if not finished:
                        warn_of_change(path, changed_since(int(stored.attrs.get("numerics", 1)), case.scheme))
                    return fresh if overwrite and finished else stored.load().copy(deep=True)
        if not overwrite:
            raise FileExistsError(
                f"{path} holds something other than this sweep: its case, initial data or reference file differ. "
                "Choose another place, or overwrite it."
            )
        return fresh

    def _same_files(self, stored: "xarray.Dataset") -> bool:
        if "data_digest" in stored.attrs:
            return bool(stored.attrs["data_digest"] == self.case.digest())
        done = np.flatnonzero(stored["status"].values == 0)
        if not (self.case.digest() and "error" in stored and len(done)):
            return True
        # Older sweeps have no digest, so one member is scored again.
        return bool(np.isclose(self._block(done[:1])["error"][0], stored["error"].values.flat[done[0]], 1e-5, 0))

    def _new_problem(self, changes: tuple[tuple[str, float], ...]) -> tuple[BaseCase, Any]:
        case = self.case.replace(dict(changes)) if changes else self.case
        return case, case.target() if self._is_scored else None

    def _block(self, members: np.ndarray) -> Options:
        index = np.unravel_index(members, self.shape)
        values = {name: axis[index[0 if self.random else i]] for i, (name, axis) in enumerate(self.axes.items())}
        cases, targets = zip(
            *(self._problem(self.variation.problem(values, i)) for i in range(len(members))), strict=True
        )
        batch = self.variation.solve(values, cases, [case.u0 for case in cases])
        results = {name: getattr(batch, name) for name in ("mass", "entropy", "steps")}
        results |= {"us": batch.us} if self.section.keep_states else {}
        if self._coefficients:
            rows = list(map(_final_coefficients, cases, batch.members()))
            results |= dict(zip(self._coefficients, np.transpose(rows), strict=True))
        if self._is_scored:
            results |= dict(zip(_SCORES, _scored(self.case.loss(), batch, targets).T, strict=True))
        # The status comes last, as it marks the members as done.
        return results | {"status_time": batch.status.time, "status": batch.status.code}


def _final_coefficients(case: BaseCase, solution: Solution) -> Sequence[Any]:
    """The force coefficients at the end of a member, or NaN if it failed."""
    if not solution.ok:
        return [np.nan] * len(Coefficients._fields)
    return coefficients(case.scheme, solution.us[-1], **case.forces or {})


def _scored(loss: ErrorAndOvershoot, batch: Solution, targets: Sequence[Target]) -> np.ndarray:
    """The scores of each member, a row each."""
    if all(target is targets[0] for target in targets):
        return np.asarray(_scores(loss, batch, targets[0]))
    members = (jax.tree.map(lambda x, i=i: x[i : i + 1], batch) for i in range(len(targets)))
    return np.concatenate([_scores(loss, member, target) for member, target in zip(members, targets, strict=True)])


@jax.jit
def _scores(loss: ErrorAndOvershoot, batch: Solution, target: Target) -> Float[Array, "members 3"]:
    def of(solution: Solution) -> Array:
        return jax.numpy.stack([loss(solution, target), target.error(solution), target.overshoot(solution)])

    # A target has many points, so one member at a time stays in the cache.
    return jax.lax.map(of, batch)
