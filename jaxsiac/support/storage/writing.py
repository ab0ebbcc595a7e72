"""Writes that leave either the old file or the new one, whole."""

import contextlib
import glob
import itertools
import os
import secrets
import time
from collections.abc import Iterator
from pathlib import Path

from ..printing import warn

PathLike = str | os.PathLike[str]

# Seconds to wait for a viewer or a virus scanner to let go of a file.
_WAITS = (0.05, 0.2, 0.5, 1.0, 0.0)
# The files that this process has kept beside ones in use. Only those may be replaced in turn.
_SET_ASIDE: set[Path] = set()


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


def clear_partials(*paths: PathLike) -> None:
    """Remove what `atomic` left of these files in a process that was killed. Only their one writer may call it."""
    for path in map(Path, paths):
        pattern = f"{glob.escape(f'.{path.stem}')}.{'[0-9a-f]' * 8}.partial{glob.escape(path.suffix)}"
        for partial in path.parent.glob(pattern):
            partial.unlink(missing_ok=True)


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
    names = (f"{path.stem}.new{f'-{i}' * (i > 1)}{path.suffix}" for i in itertools.count(1))
    aside = next(other for other in map(path.with_name, names) if not other.exists() or other in _SET_ASIDE)
    _SET_ASIDE.add(aside)
    os.replace(temporary, aside)
    raise FileInUse(f"Could not replace {path}, which another program may have open. Close it; the new one is {aside}.")


@contextlib.contextmanager
def unless_locked() -> Iterator[None]:
    """Work goes on, with a warning, if a file that records its progress is in use."""
    try:
        yield
    except FileInUse as error:
        warn(str(error))


def write_bytes(path: PathLike, data: bytes | memoryview, overwrite: bool = True) -> None:
    """Write a whole file atomically."""
    with atomic(path, overwrite) as temporary:
        temporary.write_bytes(data)
