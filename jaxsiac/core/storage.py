"""Atomic writes, and versioned archives of arrays that need no pickle."""

import contextlib
import hashlib
import json
import os
import secrets
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .printing import warn
from .sharding import on_host

PathLike = str | os.PathLike[str]

# The newest version of each stored format. A change of format raises it and adds a migration.
FORMATS = {
    "case": 1,
    "solution": 1,
    "scheme": 1,
    "sweep": 1,
    "tuning history": 1,
    "run checkpoint": 1,
    "tuning checkpoint": 1,
    "dataset": 1,
    "dataset progress": 1,
}
# Seconds to wait for a viewer or a virus scanner to let go of a file.
_WAITS = (0.05, 0.2, 0.5, 1.0, 0.0)


def check_version(kind: str, version: Any, path: PathLike) -> None:
    """Raise unless this release reads that version of the format."""
    if isinstance(version, bool) or not isinstance(version, int | np.integer) or version < 1:
        raise ValueError(f"{path} is not a jaxsiac {kind} file: it has no valid format version.")
    if version > FORMATS[kind]:
        raise ValueError(
            f"{path} has {kind} format {version}, and this jaxsiac reads up to {FORMATS[kind]}. Upgrade jaxsiac."
        )


def refuse_existing(path: PathLike, overwrite: bool) -> None:
    """Raise rather than replace a file unasked."""
    if not overwrite and Path(path).exists():
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")


@contextlib.contextmanager
def atomic(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """A temporary path that becomes `path` only once it is whole and on disk."""
    path = Path(path)
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.stem}.{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        publish(temporary, path, overwrite)
    except (FileExistsError, FileInUse):
        raise
    except OSError as error:
        reason = error.strerror or error
        raise OSError(error.errno, f"Could not write {path}: {reason}. What was saved before is intact.") from None
    finally:
        temporary.unlink(missing_ok=True)


class FileInUse(PermissionError):
    """A file could not be replaced because another program has it open, as happens on Windows."""


def publish(temporary: Path, path: Path, overwrite: bool = True) -> None:
    """Give a finished file its name."""
    if not overwrite:
        # A link cannot replace what another process has written meanwhile. Not every file system has them.
        with contextlib.suppress(OSError):
            return os.link(temporary, path)
        refuse_existing(path, overwrite)
    for wait in _WAITS:
        try:
            return os.replace(temporary, path)
        except PermissionError:
            time.sleep(wait)
    aside = path.with_name(f"{path.stem}.new{path.suffix}")
    os.replace(temporary, aside)
    raise FileInUse(f"Could not replace {path}, which another program may have open. Close it; the new one is {aside}.")


@contextlib.contextmanager
def unless_locked() -> Iterator[None]:
    """Work goes on, with a warning, if a file that records its progress is in use."""
    try:
        yield
    except FileInUse as error:
        warn(str(error))


def file_digest(path: PathLike) -> str:
    """A hash of a file's contents."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_bytes(path: PathLike, data: bytes | memoryview, overwrite: bool = True) -> None:
    """Write a whole file atomically."""
    with atomic(path, overwrite) as temporary:
        temporary.write_bytes(data)


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any], overwrite: bool = True
) -> None:
    """Store arrays and a JSON header as one .npz file."""
    text = json.dumps({"format": kind, "version": FORMATS[kind], **header})
    contents: dict[str, Any] = {name: np.asarray(value) for name, value in arrays.items()}
    with atomic(path, overwrite) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.array(text), **contents)


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays that `write_archive` stored."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        found = header["format"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged, or is not a jaxsiac {kind} file. Move it away to start anew.") from None
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}. Give another file.")
    check_version(kind, header.get("version"), path)
    return header, arrays


def signature(array: Any) -> list[float]:
    """A few sums that tell arrays apart, yet agree between machines that round differently."""
    flat = on_host(array).astype(float).ravel()
    phase = np.arange(flat.size)
    size = float(np.abs(flat).sum())
    return [flat.size, size, *(2 * size + float(flat @ np.cos(k * phase)) for k in (0.0, 1.0, 2.0**0.5))]


class ForeignCheckpoint(ValueError):
    """A checkpoint was written for another problem."""


def check_same_problem(path: PathLike, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse a checkpoint of another problem. Only what the file recorded is compared."""
    for name, was in stored.items():
        now = current.get(name)
        if isinstance(was, list) and isinstance(now, list) and len(was) == len(now):
            same = bool(np.allclose(was, now, rtol=1e-9, atol=0, equal_nan=True))
        else:
            same = was == now
        if not same:
            raise ForeignCheckpoint(
                f"The checkpoint {path} belongs to another problem: it differs in {name}. "
                "Restore the earlier settings to resume, or delete it to start anew."
            )
