"""Keeping compiled programs between processes."""

import contextlib
import importlib.util
import os
import sys
import tempfile
import time
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ..support.storage import PathLike

_MOST_BYTES = 10**9


def cache_compilation(folder: PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process with the same scheme and shapes only traces them.

    Call it at the top of a script that you run often; the `jaxsiac` commands do so by themselves. JAX runs what it
    finds in the folder, so let nobody else write there. Beyond 1 GB the programs that were used longest ago are
    deleted; `JAX_COMPILATION_CACHE_MAX_SIZE` sets another limit, in bytes. A folder that JAX's own settings name stays
    under those settings.

    Args:
        folder: where to keep them. By default JAX's own cache folder if one is set, and else
            `jaxsiac` in the user's cache folder.

    Returns:
        The folder. It may be deleted at any time.

    Raises:
        OSError: if the folder cannot be written.
    """
    known = jax.config.values["jax_compilation_cache_dir"]
    if folder is None and known:
        return Path(known)
    path = Path(folder or _default_folder()).absolute()
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=path).close()
        _drop_damaged(path)
        _date_entries(path)
    except OSError as error:
        raise OSError(f"Cannot keep compiled programs in {path}: {error.strerror}. Give another folder.") from None
    jax.config.update("jax_compilation_cache_dir", str(path))
    # A small run compiles in under a fifth of a second on a fast core, and still loads twenty times faster.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.config.values["jax_compilation_cache_max_size"] < 0 and "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    # JAX looks for its folder only once, at the first compilation.
    compilation_cache.reset_cache()
    return path


def user_cache_folder() -> Path:
    """Our folder within the user's cache."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsiac"


def _default_folder() -> Path:
    """JAX packs programs with Zstandard where it has that, and cannot read those that another Python packed without."""
    folder = user_cache_folder()
    has_zstandard = sys.version_info >= (3, 14) or importlib.util.find_spec("zstandard") is not None
    return folder / "zstd" if has_zstandard else folder


def _drop_damaged(folder: Path) -> None:
    """Remove the entries that were cut short, as by a full disk. JAX would fail on them each time, and keep them."""
    stamp = folder / ".verified"
    verified = stamp.stat().st_mtime_ns if stamp.exists() else 0
    # File systems round their times down, by up to two seconds.
    now = time.time_ns() - 2 * 10**9
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(FileNotFoundError):
            if entry.stat().st_ctime_ns >= verified and not _is_whole(entry.read_bytes()):
                entry.unlink()
    stamp.touch()
    os.utime(stamp, ns=(now, now))


def _is_whole(packed: bytes) -> bool:
    """Whether an entry unpacks, with zlib or with Zstandard."""
    module = "zlib" if packed.startswith(b"x") else "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
    try:
        return bool(importlib.import_module(module).decompress(packed))
    except Exception:  # Each library has its own.
        return False


def _date_entries(folder: Path) -> None:
    """A cache with a limit stores nothing while any entry lacks its time of use, as those written without one do."""
    for entry in folder.glob("*-cache"):
        used = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
        with contextlib.suppress(FileNotFoundError):
            if not used.exists():
                used.write_bytes(entry.stat().st_mtime_ns.to_bytes(8, "little"))
