"""Refusing, before any work, what cannot fit in memory."""

import functools
from pathlib import Path

import jax

# Arrays of a state's size that a step keeps alive, measured with XLA's memory analysis and rounded up.
WORKING_STATES = 32


@functools.cache
def host_memory() -> int:
    """The bytes that this process may use: the machine's, or its container's if that is less."""
    import psutil

    total = psutil.virtual_memory().total
    for name in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return total


def device_memory() -> int:
    """The bytes of one device. CPU devices share the host's."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or host_memory() // jax.local_device_count()


def run_bytes(state_bytes: int, saves: int) -> int:
    """What a forward run keeps on its device."""
    return state_bytes * (WORKING_STATES + 3 * saves)


def require(size: float, what: str, remedy: str, available: float | None = None) -> None:
    """Raise if `size` bytes exceed what is available: by default, the memory of all devices."""
    available = device_memory() * jax.device_count() if available is None else available
    if size > available:
        raise MemoryError(f"{what} needs about {size / 1e9:,.1f} GB, but there are {available / 1e9:,.1f} GB. {remedy}")
