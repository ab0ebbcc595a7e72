"""From LLVM's assembly to a function that XLA can call, by way of a cache on disk."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jax

# The versions of JAX whose foreign function interface `runtime.ll` has been tested against.
_KNOWN_JAX = ((0, 10), (0, 11), (0, 12))
_KNOWN_PROCESSORS = ("x86_64", "aarch64", "arm64")
_KNOWN_SYSTEMS = ("linux", "darwin")
_HANDLER = """
declare ptr @jaxsiac_run(ptr, ptr)
define ptr @handler(ptr %frame) nounwind {
  %error = call ptr @jaxsiac_run(ptr %frame, ptr @body)
  ret ptr %error
}
"""
# An entry of the cache is this line, a digest of its key and its code, and the code.
_FORMAT = b"jaxsiac kernel, version 1\n"
_MOST_CACHED_BYTES = 10**8
# How LLVM makes the code. The cache's key covers these.
_SETTINGS = {"opt": 1, "reloc": "pic", "codemodel": "small"}
_RUNTIME_FUNCTIONS = ("jaxsiac_run", "jaxsiac_data")
# LLVM serves one thread at a time.
LOCK = threading.RLock()
# Loaded code must outlive every program that calls it.
_LOADED: dict[str, Any] = {}


@functools.cache
def why_unavailable() -> str | None:
    """What keeps kernels from being compiled for this CPU, if anything does."""
    if jax.__version_info__[:2] not in _KNOWN_JAX:
        return f"they have not been tested with JAX {jax.__version__}"
    if platform.machine() not in _KNOWN_PROCESSORS or sys.platform not in _KNOWN_SYSTEMS:
        return f"they are not written for {platform.machine()} processors under {sys.platform}"
    try:
        with LOCK:
            _runtime()
    except (ImportError, OSError, RuntimeError) as error:
        return f"llvmlite does not work here ({error})"
    return None


def vector_bytes() -> int:
    """The width of the vectors to compute in. Processors with narrower ones take two at a time."""
    return 64 if "+avx512f" in _processor()[1].split(",") else 32


def handler_of(body: str) -> str:
    """The name under which XLA finds the kernel with this `body`. It means the same in every process."""
    source = body + _HANDLER
    with LOCK:
        name = f"jaxsiac_kernel_{_key(source, inline=False)[:32]}"
        if name not in _LOADED:
            imported = {function: _runtime()[function] for function in _RUNTIME_FUNCTIONS}
            library = _link(name, _object_code(source, inline=False), ["handler"], imported)
            pointer = ctypes.CFUNCTYPE(None)(library["handler"])
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(pointer), platform="cpu")
            _LOADED[name] = library
    return name


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def _processor() -> tuple[str, str]:
    return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()


@functools.cache
def _target() -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(*_processor(), **_SETTINGS)


@functools.cache
def _linker() -> Any:
    # LLVM's older linker may put code and constants over 2 GB apart in a crowded address space, and then aborts.
    return _llvm().create_lljit_compiler(use_jit_link=True)


@functools.cache
def _runtime() -> Any:
    source = resources.files(__package__).joinpath("runtime.ll").read_text("utf-8")
    return _link("jaxsiac_runtime", _object_code(source, inline=True), _RUNTIME_FUNCTIONS, {})


def _link(name: str, code: bytes, exported: Iterable[str], imported: Mapping[str, int]) -> Any:
    builder = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
    for symbol in exported:
        builder.export_symbol(symbol)
    for symbol, address in imported.items():
        builder.import_symbol(symbol, address)
    return builder.link(_linker(), name)


def _key(source: str, inline: bool) -> str:
    """A cache key, which covers all that the machine code depends on."""
    return key_of(source, inline, _SETTINGS, _processor(), _llvm().get_process_triple())


def key_of(*inputs: Any) -> str:
    """A cache key for what this version of LLVM makes of these inputs."""
    return hashlib.sha256(repr((inputs, _llvm().llvm_version_info)).encode()).hexdigest()


def cached(key: str, compile_anew: Callable[[], bytes]) -> bytes:
    """Code from the cache if that has a sound entry for the key, and else compiled and stored."""
    folder = _cache_folder()
    if folder is not None and (code := _entry(folder / key, key)) is not None:
        return code
    code = compile_anew()
    if folder is not None:
        # A full disk or a folder that is read only costs no more than a compilation.
        with contextlib.suppress(OSError):
            _store(folder / key, _FORMAT + _digest(key, code) + code)
    return code


def _object_code(source: str, inline: bool) -> bytes:
    return cached(_key(source, inline), functools.partial(_compiled, source, inline))


def _compiled(source: str, inline: bool) -> bytes:
    """A kernel's body is simplified already, and needs none of LLVM's passes."""
    llvm = _llvm()
    module = llvm.parse_assembly(source)
    module.triple = llvm.get_process_triple()
    module.data_layout = str(_target().target_data)
    module.verify()
    if inline:
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.run(module, llvm.create_pass_builder(_target(), llvm.create_pipeline_tuning_options()))
    return _target().emit_object(module)


def _cache_folder() -> Path | None:
    """Within JAX's compilation cache, if that is on and on a local disk."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    return (
        Path(folder, "kernels") if folder and settings["jax_enable_compilation_cache"] and "://" not in folder else None
    )


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _entry(path: Path, key: str) -> bytes | None:
    """The entry's code, unless it is missing, damaged, or that of another kernel or machine."""
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    code = entry[len(_FORMAT) + hashlib.sha256().digest_size :]
    if entry != _FORMAT + _digest(key, code) + code:
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return code


def _store(path: Path, entry: bytes) -> None:
    """Write the entry whole, and delete those that were used longest ago if the folder has grown too large."""
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(entry)
    os.replace(file.name, path)
    total = 0
    for other in sorted(os.scandir(path.parent), key=lambda other: -other.stat().st_mtime):
        total += other.stat().st_size
        if total > _MOST_CACHED_BYTES:
            os.unlink(other)
