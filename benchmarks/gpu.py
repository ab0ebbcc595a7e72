"""Compiling for an H100 that is only described. Nothing runs, so these are counts, and no times but the compiler's.

It needs `pip install "jax[cuda13]>=0.12"`, and no GPU.
"""

import contextlib
import functools
import importlib.util
import math
import os
import re
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from common import problem

import jaxsiac as js

# Only the plugin's compiler is needed, and its check of the driver's libraries fails on a machine without a GPU.
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
jax.config.update("jax_platforms", "cpu")

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 85049802752 shared_memory_per_block_optin: 232448
  cuda_compute_capability { major: 9 minor: 0 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 22 patch: 0 }
runtime_version { major: 13 minor: 0 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*?) ([a-z\-]+)\((.*?)\)(?:,|$)", re.M)
KERNELS = ("fusion", "copy", "custom-call")


def available() -> bool:
    """Whether JAX has its CUDA compiler."""
    return importlib.util.find_spec("jax_cuda13_plugin") is not None and jax.__version_info__ >= (0, 12)


def compiled(function: Any, *arguments: Any) -> tuple[str, float, int]:
    """The optimised program, the seconds to trace and compile it, and how many of XLA's kernels spill registers."""
    from jax.experimental import topologies

    devices = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
    sharding = jax.sharding.make_single_device_sharding(devices[0])
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), arguments)
    start = time.perf_counter()
    with warnings.catch_warnings():
        # A kernel that fell back to plain JAX would spoil the counts.
        warnings.simplefilter("error", UserWarning)
        lowered = jax.jit(function).lower(*shapes)
    # The assembler reports spills only to the process's standard error.
    with tempfile.TemporaryFile("w+") as log:
        kept = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            program = lowered.compile()
        finally:
            os.dup2(kept, 2)
        seconds = time.perf_counter() - start
        log.seek(0)
        return program.as_text(), seconds, log.read().count("Registers are spilled")


def assembled(ptx: str) -> dict[str, float]:
    """The registers of a kernel on an H100, the bytes that it spills, and the seconds that the driver would take."""
    from jaxsiac.kernels.gpu.ptx import toolkit_file

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        start = time.perf_counter()
        command = [toolkit_file("bin/ptxas"), "-v", "-arch=sm_90", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "registers": int(re.findall(r"Used (\d+) registers", log)[0]),
        "spilled": sum(map(int, re.findall(r"(\d+) bytes spill stores", log))),
        "seconds": time.perf_counter() - start,
    }


@contextlib.contextmanager
def our_kernels() -> Iterator[dict[str, tuple[str, int | None]]]:
    """Lower with the GPU's kernels. It gathers each one's PTX by name, and the bytes that it touches on a mesh."""
    from jaxsiac.kernels import in_form, lowering
    from jaxsiac.kernels.gpu import ptx

    touched = {}
    found = {}

    def team_kernel(*arguments: Any, original: Any = lowering.team_kernel) -> Any:
        result = original(*arguments)
        touched[result.code] = arguments[0], [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments[1]]
        return result

    def ptx_of(code: Any, *counts: int, original: Any = ptx.ptx_of) -> Any:
        name, text = original(code, *counts)
        found[name] = text, code
        return name, text

    kernels: dict[str, Any] = {}
    with (
        in_form("gpu"),
        mock.patch.object(lowering, "team_kernel", team_kernel),
        mock.patch.object(ptx, "ptx_of", ptx_of),
    ):
        yield kernels
    kernels |= {
        name: (text, _bytes_touched(*touched[code]) if code in touched else None)
        for name, (text, code) in found.items()
    }


def _bytes_touched(kernel: Any, operands: list[Any]) -> int:
    """What a kernel reads and writes if it skips nothing. An entry that several points read counts once."""
    from jaxsiac.kernels.gpu.addresses import spans_of
    from jaxsiac.kernels.gpu.tasks import Division

    division = Division(kernel, operands)
    is_read = [np.zeros(x.size, bool) for x in operands]
    for address in division.inputs.values():
        for route, offset in zip(*address, strict=True):
            steps = (
                stride * np.array(span)
                for stride, span in zip(route.strides, spans_of(route, division.points), strict=True)
                if stride
            )
            is_read[route.buffer][functools.reduce(np.add.outer, steps, offset)] = True
    read = sum(int(flags.sum()) * x.dtype.itemsize for flags, x in zip(is_read, operands, strict=True))
    return read + sum(x.size * x.dtype.itemsize for x in kernel.results)


def stage_kernels(program: str) -> list[tuple[str, str, int]]:
    """The name, result and bytes read and written of each kernel in the loop that has the most."""
    loops = set(re.findall(r"body=%([\w.\-]+)", program))
    found = []
    for name, text in re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", program, re.M | re.S):
        if name in loops and " while(" not in text:
            rows = INSTRUCTION.findall(text)
            size = {own: bytes_of(shape) for own, shape, _, _ in rows}
            found.append(
                [
                    (own, shape, size[own] + sum(size[x] for x in re.findall(r"%([\w.\-]+)", operands)))
                    for own, shape, kind, operands in rows
                    if kind in KERNELS
                ]
            )
    return max(found, key=len)


def bytes_of(shape: str) -> int:
    """The size of the arrays that this text of XLA's describes."""
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, dims.split(",")))) for bits, dims in arrays)


def _work(name: str, elements: int, members: int, dtype: str) -> tuple[Any, Any, Any]:
    scheme, u0, _ = problem(name, elements)

    chosen = {key: value for key, value in scheme.parameters.items() if key.startswith(("viscosity", "space"))}

    def entropy(parameters: Any, u: jax.Array) -> jax.Array:
        return js.solve(scheme.replace(**parameters), u, [0.1], throw=False).entropy[0]

    u0 = np.broadcast_to(np.asarray(u0, dtype), (members, *u0.shape)) if members else u0.astype(dtype)
    return (lambda v, u: jax.vmap(entropy, (None, 0))(v, u).sum()) if members else entropy, chosen, u0


def counts(name: str, elements: int, members: int, dtype: str, is_gradient: bool) -> dict[str, float]:
    """The launches and the traffic of a stage of a run or of its reverse pass, and what compiling it takes.

    Traffic is in states: the entries that are "touched", and all of the "operands". A run that is one kernel has no
    stage, and gives the launches of its time loops.
    """
    function, parameters, u0 = _work(name, elements, members, dtype)
    has_kernels = importlib.util.find_spec("jaxsiac.kernels.gpu") is not None
    with our_kernels() if has_kernels else contextlib.nullcontext({}) as ours:
        program, seconds, spills = compiled(
            jax.value_and_grad(function, (0, 1)) if is_gradient else function, parameters, u0
        )
    facts = [assembled(ptx) for ptx, _ in ours.values()]
    found = {
        "seconds": seconds + sum(x["seconds"] for x in facts),
        "spills": spills + sum(x["spilled"] > 0 for x in facts),
        "spilled bytes": sum(x["spilled"] for x in facts),
        "registers": max((x["registers"] for x in facts), default=0),
    }
    names = dict(re.findall(r'%(\S+) = .*__gpu\$xla.gpu.ptx.*name = "(jaxsiac_\w+)"', program))
    if " while(" not in program:
        return found | {"launches": len(names)}
    rows = stage_kernels(program)
    touched = sum(ours[names[own]][1] if own in names else size for own, _, size in rows)
    return found | {
        "launches": len(rows),
        "touched": touched / u0.nbytes,
        "operands": sum(row[2] for row in rows) / u0.nbytes,
    }
