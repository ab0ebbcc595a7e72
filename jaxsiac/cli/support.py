"""What the commands share: JAX's settings, the case, and the output folder."""

import contextlib
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar

import jax
import typer

from ..cases.case import Case, load_case
from ..kernels.caching import cache_compilation
from ..support.annotations import Options
from ..support.printing import warn
from ..support.storage import ForeignCheckpoint
from . import figures

T = TypeVar("T")
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")]


def configure_jax() -> None:
    """Turn on float64, and keep compiled programs between commands unless JAX's own settings say otherwise."""
    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_enable_compilation_cache"]:
        with contextlib.suppress(OSError, RuntimeError):
            cache_compilation()


def case_from(source: str, settings: list[str] | None) -> Case:
    """The case, changed by each KEY=VALUE."""
    from ..io.toml.validation import parsed_toml

    changes: Options = {}
    for setting in settings or []:
        key, sign, text = setting.partition("=")
        if not sign:
            raise ValueError(f"--set needs KEY=VALUE, as in --set space.degree=4; got {setting!r}.")
        try:
            changes[key.strip()] = parsed_toml(f"value = {text}", f"--set {key[:60]}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key.strip()] = text
    return load_case(source, changes)


def report_readings(case: Case) -> None:
    """Print how the data files were read, each once."""
    while case.readings:
        print("Read {}: {}.".format(*case.readings.popitem()), flush=True)


def require_new(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if not overwrite and path.exists():
        raise FileExistsError(f"{path.parent} already holds {path.name}. Choose another place, or add --overwrite.")


@contextlib.contextmanager
def claimed(folder: Path, names: list[str], overwrite: bool, checkpoint: Path | None = None) -> Iterator[None]:
    """Hold a folder against other commands. Refuses at once if results would be replaced unasked, or not written.

    A command that was stopped while `finishing` the work in `checkpoint` may replace what it wrote then.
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
        may_replace = (checkpoint is not None and was_finishing(checkpoint)) or overwrite
        if not may_replace and (existing := [name for name in names if (folder / name).exists()]):
            raise FileExistsError(
                f"{folder} already holds {', '.join(existing)}. Choose another --out, or add --overwrite."
            )
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def finishing(checkpoint: Path) -> Iterator[None]:
    """Write a command's results. Until all are written the checkpoint stays, so that the same command can go on."""
    _marker(checkpoint).touch()
    yield
    checkpoint.unlink(missing_ok=True)
    _marker(checkpoint).unlink()


def was_finishing(checkpoint: Path) -> bool:
    """Whether the results beside a checkpoint are its own, from a command that was stopped as it wrote them."""
    if not checkpoint.exists():
        _marker(checkpoint).unlink(missing_ok=True)
    return _marker(checkpoint).exists()


def _marker(checkpoint: Path) -> Path:
    return checkpoint.with_name(f".{checkpoint.stem}.finishing")


def drawn(draw: Callable[[], Any], path: Path) -> list[str]:
    """The picture's name in a list; or a warning and no name, since the results stand without it."""
    try:
        figures.write(draw(), path)
    except Exception as error:
        warn(f"The results are saved, but {path.name} is not: {error} Draw it later with jaxsiac plot.")
        return []
    return [path.name]


def resuming(work: Callable[[], T], checkpoint: Path, overwrite: bool) -> T:
    """Do work that resumes from a checkpoint. With `overwrite`, one of another problem gives way."""
    if checkpoint.exists():
        print(f"Found {checkpoint}; resuming if it belongs to this case.")
    try:
        return work()
    except ForeignCheckpoint:
        if not overwrite:
            raise
        checkpoint.unlink()
        _marker(checkpoint).unlink(missing_ok=True)
        return work()
