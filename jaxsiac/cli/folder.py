"""A command's output folder: which files are its own, and how it goes on after it was stopped."""

import contextlib
import dataclasses
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from ..cases.base import data_files
from ..cases.case import Case
from ..support import storage

T = TypeVar("T")
_MARK = "finishing mark"


@dataclasses.dataclass
class Claim:
    """A command's right to write these files into a folder.

    A mark beside its checkpoint lists those that it has begun. If it is stopped then, the same command may replace
    those files and no others.
    """

    folder: Path
    names: Sequence[str]
    overwrite: bool
    checkpoint: Path

    def check(self) -> None:
        """Raise if a file would be replaced unasked."""
        own = self._begun()
        others = [name for name in self.names if name not in own and (self.folder / name).exists()]
        if others and not self.overwrite:
            listed = ", ".join(others[:8])
            raise FileExistsError(f"{self.folder} already holds {listed}. Choose another --out, or add --overwrite.")

    def resuming(self, case: Case, work: Callable[[Case], T]) -> tuple[Case, T]:
        """Do work that resumes from the checkpoint. With `overwrite`, one of another problem gives way."""
        if self.checkpoint.exists():
            print(f"Found {self.checkpoint}; resuming if it belongs to this case.")
        else:
            self._mark.unlink(missing_ok=True)
        try:
            return case.resumed(work, self.checkpoint)
        except storage.ForeignCheckpoint:
            if not self.overwrite:
                raise
            print("It belongs to another, so --overwrite discards it.")
            self.release()
            return case, work(case)

    @contextlib.contextmanager
    def finishing(self) -> Iterator[None]:
        """Write the results. Until all are written the checkpoint stays, so that the same command can go on."""
        self.check()
        for other in self.folder.glob(".*.finishing"):
            # What another command had begun to write under these names is about to be replaced, and no longer its own.
            if other != self._mark and set(_listed(other, self.names)) & set(self.names):
                other.unlink()
        yield
        self.release()

    def begin(self, *names: str) -> Path:
        """Mark files as the command's own, just before it writes them. Returns the path of the first."""
        mark = {"format": _MARK, "version": storage.FORMATS[_MARK], "names": sorted({*self._begun(), *names})}
        storage.write_bytes(self._mark, json.dumps(mark).encode())
        return self.folder / names[0]

    def release(self) -> None:
        """Remove the checkpoint and its mark."""
        self.checkpoint.unlink(missing_ok=True)
        self._mark.unlink(missing_ok=True)

    def _begun(self) -> Sequence[str]:
        return _listed(self._mark, self.names) if self.checkpoint.exists() else ()

    @property
    def _mark(self) -> Path:
        return self.checkpoint.with_name(f".{self.checkpoint.stem}.finishing")


@contextlib.contextmanager
def claimed(folder: Path, names: Sequence[str], overwrite: bool, checkpoint: str = "checkpoint.npz") -> Iterator[Claim]:
    """Hold a folder against other commands. Refuses at once if results would be replaced unasked, or not written.

    Args:
        folder: the output folder.
        names: the files to be written.
        overwrite: whether they may replace others.
        checkpoint: the name of the file that the work resumes from.
    """
    from filelock import FileLock, Timeout

    lock = FileLock(folder / ".jaxsiac.lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        lock.acquire()
    except Timeout:
        raise OSError(f"Another jaxsiac command is writing into {folder}. Wait, or choose another --out.") from None
    except OSError as error:
        raise OSError(f"Cannot write into {folder}: {error.strerror}. Choose another --out.") from None
    try:
        claim = Claim(folder, names, overwrite, folder / checkpoint)
        claim.check()
        storage.clear_partials(claim.checkpoint, *(folder / name for name in names))
        yield claim
    finally:
        lock.release()


def check_not_read(case: Case, folder: Path, names: Sequence[str], *studies: str) -> None:
    """Raise if a result would replace a file that the command reads. A run may replace the solution it starts from."""
    read = {path.resolve() for path in data_files(case, *studies) if path.exists()}
    for name in names:
        if name != "solution.nc" and (folder / name).resolve() in read:
            raise FileExistsError(
                f"The case reads {folder / name}, which a result would replace. Choose another --out, or rename it."
            )


def _listed(mark: Path, names: Sequence[str]) -> Sequence[str]:
    """The files in a mark, if there is one. An empty mark, as earlier releases left, stands for all `names`."""
    text = mark.read_text("utf-8") if mark.exists() else None
    return () if text is None else json.loads(text)["names"] if text else names
