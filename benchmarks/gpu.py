"""Compiling for an H100 that is only described. Nothing runs, so these are counts, and no times but the compiler's.

It needs `pip install "jax[cuda13]>=0.12"`, and no GPU.
"""

import importlib.util
import math
import os
import re
import tempfile
import time
from typing import Any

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
    """The optimised program, the seconds to trace and compile it, and how many kernels spill registers."""
    from jax.experimental import topologies

    devices = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
    sharding = jax.NamedSharding(jax.sharding.Mesh(devices, ("x",)), jax.P())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), arguments)
    # The assembler reports spills only to the process's standard error.
    with tempfile.TemporaryFile("w+") as log:
        kept = os.dup(2)
        start = time.perf_counter()
        os.dup2(log.fileno(), 2)
        try:
            program = jax.jit(function).lower(*shapes).compile()
        finally:
            os.dup2(kept, 2)
        seconds = time.perf_counter() - start
        log.seek(0)
        return program.as_text(), seconds, log.read().count("Registers are spilled")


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


def stage(name: str, elements: int, members: int) -> dict[str, float]:
    """The kernels of one stage, and their traffic in states."""
    function, parameters, u0 = _work(name, elements, members, "float64")
    return _counts(function, parameters, u0)


def gradient(name: str, elements: int) -> dict[str, float]:
    """The same for one stage of the reverse pass, in float32."""
    function, parameters, u0 = _work(name, elements, 0, "float32")
    return _counts(jax.value_and_grad(function, (0, 1)), parameters, u0)


def _counts(function: Any, parameters: Any, u0: Any) -> dict[str, float]:
    program, seconds, spills = compiled(function, parameters, u0)
    kernels = stage_kernels(program)
    traffic = sum(row[2] for row in kernels) / u0.nbytes
    return {"kernels": len(kernels), "traffic": traffic, "seconds": seconds, "spills": spills}
