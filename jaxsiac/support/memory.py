"""Refusing, before any work, what cannot fit in memory."""

import contextlib
import functools
import math
import shutil
from pathlib import Path, PurePosixPath
from typing import Any

import jax

from .devices import all_devices, default_device, local_devices

# Arrays of a state's size that a step keeps alive, measured with XLA's memory analysis and rounded up.
WORKING_STATES = 32


@functools.cache
def host_memory() -> int:
    """The bytes that this process may use: the machine's, or its container's or job's if that is less."""
    import psutil

    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def cgroup_limits(listing: Path, root: Path) -> list[int]:
    """The memory limits of this process's control groups and of all above them, in versions 1 and 2."""
    try:
        lines = [line.split(":", 2) for line in listing.read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for _, controllers, group in (line for line in lines if len(line) == 3):
        if not controllers or "memory" in controllers.split(","):
            own = PurePosixPath(group.lstrip("/"))
            for folder in (root / controllers / part for part in (own, *own.parents)):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(
                        int((folder / ("memory.limit_in_bytes" if controllers else "memory.max")).read_text())
                    )
    return limits


def device_memory() -> int:
    """The bytes of one device. CPU devices share the host's."""
    stats = default_device().memory_stats() or {}
    return stats.get("bytes_limit") or host_memory() // len(local_devices())


def run_bytes(state_bytes: int, saves: int) -> int:
    """What a forward run keeps on its device."""
    return state_bytes * (WORKING_STATES + 3 * saves)


def require(size: float, what: str, remedy: str, available: float | None = None) -> None:
    """Raise if `size` bytes exceed what is available: by default, the memory of all devices."""
    available = device_memory() * len(all_devices()) if available is None else available
    if size > available:
        raise MemoryError(f"{what} needs about {size / 1e9:,.1f} GB, but there are {available / 1e9:,.1f} GB. {remedy}")


def require_run(size: float, u: Any, what: str, remedy: str) -> None:
    """Raise unless each device can hold its share of a run of `size` bytes, which is laid out like the state `u`."""
    if isinstance(u, jax.core.Tracer):
        # Its layout is not known yet.
        return require(size, what, remedy)
    share = math.prod(u.sharding.shard_shape(u.shape)) / u.size
    devices = u.sharding.addressable_devices
    if next(iter(devices)).platform == "cpu":
        return require(size * share * len(devices), what, remedy, host_memory())
    hint = " Or spread the state over more devices with shard(u0)." if len(devices) < len(local_devices()) else ""
    return require(size * share, f"{what}, on each device,", remedy + hint, device_memory())


def require_disk(size: float, folder: Path, remedy: str) -> None:
    """Raise unless the folder has room for `size` bytes."""
    if size > (free := shutil.disk_usage(folder).free):
        raise OSError(f"This needs about {size / 1e9:,.1f} GB in {folder}, but {free / 1e9:,.1f} GB are free. {remedy}")
