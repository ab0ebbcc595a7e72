"""Training sets from a case's random members, written as they go.

The runs go into NAME.partial, whose arrays are made at the start. NAME.progress.npz is replaced
only once a batch is on disk, so a kill loses at most that batch, which is then run again.
"""

import os
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..io.formats.layouts import Layout
from ..io.toml import build
from ..solver.revisions import NUMERICS, changed_since, warn_of_change
from ..solver.solution import Solution, blank_solution
from ..solver.status import Code, Status
from ..support import memory, storage
from ..support.arguments import whole_number
from ..support.devices import all_devices, is_on_cpu
from ..support.progress import progress_bar
from .base import BaseCase
from .variation import Variation

if TYPE_CHECKING:
    import h5py

    from ..io.toml.schema import DatasetSection

_KIND = "dataset progress"
# By default a batch's saved states take about this much memory.
_BATCH_BYTES = 64e6
_LARGEST_BATCH = 256


class DatasetResult(NamedTuple):
    """Where a training set is, how many runs it holds, and the status of each member that failed."""

    path: Path
    runs: int
    failed: dict[int, Status]


class Dataset:
    """The members of a case's [dataset]."""

    def __init__(
        self, case: BaseCase, section: "DatasetSection", path: storage.PathLike, source: storage.PathLike
    ) -> None:
        self.case = case
        self.path = Path(path)
        with build.located(f"{source}: in [dataset]"):
            if not section.vary:
                raise ValueError("Nothing varies. Give ranges, as in vary.height = { low = 1, high = 2 }.")
            self.variation = Variation(case, section.vary, random=True)
            self.count = whole_number("runs", section.runs)
            self.seed = whole_number("seed", section.seed, least=0)
            self.layout = Layout(path, section.layout, blank_solution(case.scheme, case.ts, case.u0), section.cells)
            fitting = np.clip(_BATCH_BYTES // (case.u0.nbytes * len(case.ts)), 2 * len(all_devices()), _LARGEST_BATCH)
            self.batch = min(
                whole_number("batch", int(fitting) if section.batch is None else section.batch), self.count
            )
        table = tomllib.loads(case.replace({"dataset.batch": None}).to_toml())
        self.problem = {"the case": repr(sorted(table.items())), "the data files": case.digest()}
        self.problem["the dtype"] = str(case.u0.dtype)

    def values(self, members: np.ndarray) -> dict[str, np.ndarray]:
        """Each member draws from a stream of its own, so that neither the batches nor their number matter."""
        names = list(self.variation.ranges)
        shares = np.array([np.random.Generator(np.random.PCG64([self.seed, i])).random(len(names)) for i in members])
        return {name: self.variation.values(name, share) for name, share in zip(names, shares.T, strict=True)}

    def run(self, overwrite: bool, progress: bool | None) -> DatasetResult:
        """Run the members that are not yet stored."""
        import h5py

        if jax.process_count() > 1:
            raise ValueError("A data set is written by one host. Give each host its own seed and its own file.")
        partial, ledger = (self.path.with_name(self.path.name + end) for end in (".partial", ".progress.npz"))
        if self.path.exists() and not overwrite:
            return self._finished()
        storage.clear_partials(self.path, partial)
        done, failed = self._resumed(partial, ledger, overwrite)
        if not done:
            needed = 4.0 * self.count * len(self.case.ts) * np.prod(self.layout.cells) * len(self.case.u0)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            memory.require_disk(needed, self.path.parent, "Lower runs, cells or the number of save times.")
            ledger.unlink(missing_ok=True)
            with storage.atomic(partial) as temporary, h5py.File(temporary, "w") as file:
                self.layout.create(file, self.count, list(self.variation.ranges))
        with progress_bar(progress, self.count, "dataset", initial=done) as bar:
            while done < self.count:
                size = min(self.batch, self.count - done)
                failed += self._store(partial, np.arange(done, done + size), done - len(failed))
                done += size
                header = {"problem": self.problem, "numerics": NUMERICS, "done": done, "failed": failed}
                storage.write_archive(ledger, _KIND, header, {})
                bar.update(size)
        return self._publish(partial, ledger, failed)

    def _resumed(self, partial: Path, ledger: Path, overwrite: bool) -> tuple[int, list[list[Any]]]:
        if not (ledger.exists() and partial.exists()):
            return 0, []
        header = storage.read_archive(ledger, _KIND)[0]
        try:
            storage.check_same_problem(ledger, header["problem"], self.problem)
        except storage.ForeignCheckpoint:
            if not overwrite:
                raise
            return 0, []
        warn_of_change(partial, changed_since(header.get("numerics", 1), self.case.scheme))
        return header["done"], header["failed"]

    def solved(self, members: np.ndarray) -> tuple[Solution, dict[str, np.ndarray]]:
        """The runs of these members, and their values."""
        # Repeats fill the last batch, so that one compilation serves all.
        values = self.values(np.pad(members, (0, self.batch - len(members)), "edge"))
        cases = [self.case.replace(dict(self.variation.problem(values, i))) for i in range(self.batch)]
        # Data that are not physical fail their own member and no other.
        u0s = [case.sampled(self.case.u0.dtype) for case in cases]
        # Run together, members would round differently with the size of the batch. A CPU gains little by it.
        return self.variation.solve(values, cases, u0s, chunk=1 if is_on_cpu() else None), values

    def _store(self, partial: Path, members: np.ndarray, row: int) -> list[list[Any]]:
        """Write the members that finish from this row on, and return [member, status, time] for the others."""
        import h5py

        batch, values = self.solved(members)
        failed: list[list[Any]] = []
        with h5py.File(partial, "r+") as file:
            for i, member in enumerate(members.tolist()):
                if (run := batch[i]).status.code == Code.OK:
                    self.layout.write(file, row + i - len(failed), run, member, {k: v[i] for k, v in values.items()})
                else:
                    failed.append([member, int(run.status.code), float(run.status.time)])
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        return failed

    def _publish(self, partial: Path, ledger: Path, failed: list[list[Any]]) -> DatasetResult:
        import h5py

        runs = self.count - len(failed)
        statuses = _statuses(failed)
        if not runs:
            for file in (ledger, partial):
                file.unlink()
            raise RuntimeError(f"Every run failed, so there is no set. Member 0: {statuses[0]}")

        def close(file: "h5py.File") -> None:
            file.pop("jaxsiac/failed", None)
            self.layout.close(file, [row[:2] for row in failed])
            file.attrs.update({"case": self.case.to_toml(), "problem": repr(self.problem)})
            file["jaxsiac/failed"].attrs["time"] = [row[2] for row in failed[:4096]]

        with h5py.File(partial) as file:
            is_outdated = self.layout.is_outdated(file)
        if failed or is_outdated:
            with (
                storage.atomic(self.path) as temporary,
                h5py.File(partial) as source,
                h5py.File(temporary, "w") as file,
            ):
                self.layout.copy(source, file, runs)
                close(file)
        else:
            with h5py.File(partial, "r+") as file:
                close(file)
            storage.publish(partial, self.path)
        for leftover in (ledger, partial):
            leftover.unlink(missing_ok=True)
        return DatasetResult(self.path, runs, statuses)

    def _finished(self) -> DatasetResult:
        """The set that is there already, if it is this one."""
        import h5py

        if h5py.is_hdf5(self.path):
            with h5py.File(self.path) as file:
                if file.attrs.get("problem") == repr(self.problem):
                    times = np.resize(np.r_[file["jaxsiac/failed"].attrs["time"], np.nan], len(file["jaxsiac/failed"]))
                    failed = [[*row, t] for row, t in zip(file["jaxsiac/failed"][:].tolist(), times, strict=True)]
                    return DatasetResult(self.path, self.count - len(failed), _statuses(failed))
        raise FileExistsError(
            f"{self.path} holds something other than this set. Choose another place, or overwrite it."
        )


def _statuses(failed: list[list[Any]]) -> dict[int, Status]:
    return {member: Status(*map(np.asarray, rest)) for member, *rest in failed}  # type: ignore[arg-type]
