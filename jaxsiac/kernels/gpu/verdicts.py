"""The record of the GPUs on which `jaxsiac check` has proved the kernels. Only those use them unasked."""

import contextlib
import ctypes
import functools
import hashlib
import json
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from ...support.storage import FORMATS, atomic
from ..caching import user_cache_folder
from .ptx import why_unsuited

_FORMAT = {"format": "jaxsiac check verdict", "version": FORMATS["check verdict"]}


def circumstances(device: Any) -> dict[str, str]:
    """All that decides whether the kernels are right on a device."""
    found = {"device": device.device_kind, "runtime": " ".join(device.client.platform_version.split())}
    if device.platform == "gpu":
        found |= {"compute capability": str(getattr(device, "compute_capability", "")), "driver": _driver()}
    return found | {name: metadata.version(name) for name in ("jax", "jaxlib", "llvmlite")} | {"kernels": _source()}


def record(device: Any, has_passed: bool) -> Path:
    """Note the outcome of a check on a GPU, and give the file that does."""
    path = _path(device)
    if has_passed:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with atomic(path) as partial:
            partial.write_text(_verdict(device), "utf-8")
    else:
        path.unlink(missing_ok=True)
    why_unproven.cache_clear()
    return path


@functools.cache
def why_unproven() -> str | None:
    """What keeps this machine's GPUs from using the kernels unasked, if anything does."""
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        if cause := next(filter(None, map(why_unsuited, _gpus())), None):
            return cause
        if all(_path(device).read_text("utf-8") == _verdict(device) for device in _gpus()):
            return None
    return (
        "they have not been checked on this GPU with this driver and these versions. "
        "Run `jaxsiac check --quick` once to turn them on, or set JAXSIAC_KERNELS=arrays to do without"
    )


def _gpus() -> list[Any]:
    return jax.local_devices(backend="cuda")


def _verdict(device: Any) -> str:
    return json.dumps(_FORMAT | {"passed": circumstances(device)}, indent=2) + "\n"


def _path(device: Any) -> Path:
    """Nodes of a cluster may share the folder, so each kind has a file of its own."""
    return user_cache_folder() / "checked" / f"{hashlib.sha256(_verdict(device).encode()).hexdigest()[:32]}.json"


@functools.cache
def _driver() -> str:
    """The version of NVIDIA's driver, which compiles the PTX."""
    version = ctypes.create_string_buffer(80)
    with contextlib.suppress(OSError):
        library = ctypes.CDLL("libnvidia-ml.so.1")
        if library.nvmlInit_v2() == 0:
            library.nvmlSystemGetDriverVersion(version, len(version))
            library.nvmlShutdown()
    return version.value.decode() or "unknown"


@functools.cache
def _source() -> str:
    """A digest of the code that writes the kernels."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:16]
