"""A thread's code as PTX, which XLA launches and the driver compiles for its GPU."""

import functools
import importlib.util
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .. import machine
from ..program import Unsupported
from .threads import GLOBAL, SHARED, ThreadCode

# The oldest generation of GPU that runs the code. Later ones run it too.
_OLDEST_GPU = (7, 5)
_TRIPLE = "nvptx64-nvidia-cuda"
_SETTINGS = {"cpu": "sm_{}{}".format(*_OLDEST_GPU), "features": "+ptx70", "opt": 2}
# CUDA passes a kernel at most 4 kB of arguments.
_MOST_BUFFERS = 512
_LIBDEVICE = "nvvm/libdevice/libdevice.10.bc"


def why_unsuited(device: Any) -> str | None:
    """What keeps a device from running the PTX, if anything does."""
    if "cuda" not in device.client.platform_version.lower():
        return "the kernels are written for NVIDIA's GPUs"
    if tuple(map(int, device.compute_capability.split("."))) < _OLDEST_GPU:
        return "the kernels need a compute capability of {}.{} or more".format(*_OLDEST_GPU)
    return None


def launched(code: ThreadCode, blocks: int, results: Sequence[Any], operands: Sequence[Array]) -> list[Array]:
    """The results, of these shapes and dtypes, from one launch of this many blocks."""
    name, ptx = ptx_of(code, len(operands), len(results))
    sizes = {"grid_x": blocks, "block_x": code.threads, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
    # XLA passes the operands' pointers and then the results'.
    call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results)
    settings: Any = {key: np.int32(size) for key, size in sizes.items()}
    return list(call(*operands, name=name, kernel_type="ptx", kernel_data=ptx, **settings))


@functools.lru_cache(maxsize=256)
def ptx_of(code: ThreadCode, operands: int, results: int) -> tuple[str, str]:
    """The name and the PTX of a kernel that runs the code in each thread, for this many operands and results."""
    if operands + results > _MOST_BUFFERS:
        raise Unsupported(f"it has more than {_MOST_BUFFERS} operands and results")
    with machine.LOCK:
        library = _libdevice() if "@__nv_" in code.text else b""
        key = machine.key_of(_source(code, "kernel", operands, results), _SETTINGS, library)
        name = f"jaxsiac_kernel_{key[:32]}"
        ptx = machine.cached(key, lambda: _compiled(_source(code, name, operands, results), library).encode())
    return name, ptx.decode()


def _source(code: ThreadCode, name: str, operands: int, results: int) -> str:
    # Other threads may write a result while this one waits, so only the operands are free of aliases.
    buffers = [f"{GLOBAL} {'noalias readonly ' * (i < operands)}%buffer{i}" for i in range(operands + results)]
    listing = "".join(
        f"  %entry{i} = getelementptr {GLOBAL}, ptr %buffers, i32 {i}\n  store {GLOBAL} %buffer{i}, ptr %entry{i}\n"
        for i in range(len(buffers))
    )
    thread = code.with_barriers(r"call void @llvm.nvvm.barrier0()\n  br label %resume\1")
    # Unless it is told that one block at a time will do, the driver may spill registers to make room for more.
    bounds = f'"nvvm.reqntid"="{code.threads}" "nvvm.minctasm"="1"'
    return f"""{thread}
@shared = internal addrspace(3) global [{max(code.shared_bytes, 8)} x i8] undef, align 16
declare void @llvm.nvvm.barrier0()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()

define ptx_kernel void @{name}({", ".join(buffers)}) convergent {bounds} {{
  %buffers = alloca [{len(buffers)} x {GLOBAL}]
  %private = alloca [{code.private_bytes} x i8], align 8
  %scratch = alloca [{code.scratch_bytes} x i8], align 8
{listing}  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  call i32 @thread(ptr %buffers, {SHARED} @shared, ptr %private, ptr %scratch, i32 %block, i32 %thread, i32 0)
  ret void
}}
"""


def _compiled(source: str, library: bytes) -> str:
    import llvmlite.binding as llvm

    target = _target()
    module = llvm.parse_assembly(source)
    module.triple = _TRIPLE
    module.data_layout = str(target.target_data)
    if library:
        functions = llvm.parse_bitcode(library)
        functions.triple = module.triple
        functions.data_layout = module.data_layout
        for function in functions.functions:
            if not function.is_declaration:
                # Only those that the kernel calls are then linked.
                function.linkage = "linkonce_odr"
        module.link_in(functions)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    ptx = target.emit_assembly(module)
    if missing := re.findall(r"\.extern \.func.*?(\w+)\s*\n?\(\n", ptx):
        raise Unsupported(f"it calls {', '.join(missing)}, which a GPU lacks")
    return ptx


@functools.cache
def _target() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        return llvm.Target.from_triple(_TRIPLE).create_target_machine(**_SETTINGS)
    except RuntimeError as error:
        raise Unsupported("this build of llvmlite cannot write PTX; install the one from PyPI") from error


@functools.cache
def _libdevice() -> bytes:
    """NVIDIA's library of functions such as `sin`."""
    path = toolkit_file(_LIBDEVICE)
    if path is None:
        raise Unsupported("it needs CUDA's libdevice; install nvidia-cuda-nvcc, or set CUDA_HOME")
    return path.read_bytes()


def toolkit_file(name: str) -> Path | None:
    """A file of the CUDA toolkit: from NVIDIA's wheels, which `jax[cuda]` installs, or else from the system's."""
    wheels = importlib.util.find_spec("nvidia")
    folders = [path for root in getattr(wheels, "submodule_search_locations", ()) for path in Path(root).iterdir()]
    folders += [Path(os.environ[key]) for key in ("CUDA_ROOT", "CUDA_HOME", "CUDA_PATH") if key in os.environ]
    folders += [Path(found).resolve().parents[1] for found in [shutil.which("ptxas")] if found]
    return next((folder / name for folder in [*folders, Path("/usr/local/cuda")] if (folder / name).is_file()), None)
