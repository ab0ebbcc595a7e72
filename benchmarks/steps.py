"""The profile of a stage by its named steps, beside what the machine's memory and arithmetic would allow."""

import collections
import math
import re
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from common import fastest, marching, problem
from gpu import INSTRUCTION, bytes_of

import jaxsiac as js
from jaxsiac.kernels import lowering, map_over

_STEPS_TO_DEVELOP = 60
_STEPS = 20


def limits() -> dict[str, float]:
    """Nanoseconds to read or write one number beyond the cache, and for one operation on one number."""
    source = np.ones(2**25)
    target = source.copy()
    (copying,) = fastest(lambda: np.copyto(target, source))

    def polynomials(x: jax.Array) -> jax.Array:
        # Eight chains side by side hide the latency of one. Each reads its neighbour, so that they stay in step.
        chains = list(x)
        for _ in range(100):
            chains = [a * b + 0.1 for a, b in zip(chains, chains[1:] + chains[:1], strict=True)]
        return sum(chains)

    points = jnp.full((8, 2**15), 0.3)
    kernel = jax.jit(lambda x: map_over(points.shape[1:], polynomials, x))
    (computing,) = fastest(lambda: kernel(points), repeats=50)
    return {"memory": 1e9 * copying / (2 * source.size), "arithmetic": 1e9 * computing / (200 * points.size)}


def profile(name: str, elements: int) -> dict[str, dict[str, float]]:
    """For each kernel's steps: nanoseconds, numbers moved and operations, for each node and stage."""
    scheme, u0, dt = problem(name, elements)
    developed = marching(scheme, u0, dt, _STEPS_TO_DEVELOP)().us[0]
    run = jax.jit(lambda u: js.solve(scheme, u, [_STEPS * dt], dt=dt, throw=False).us)
    jax.clear_caches()
    with mock.patch.object(lowering, "lower_natively", wraps=lowering.lower_natively) as lowered:
        program = run.lower(developed).compile()
    kernels = {}
    for kernel in (call.args[-1] for call in lowered.call_args_list):
        for code in kernel.body.compiled.values():
            label = f"{kernel.body.name}, on {' × '.join(map(str, kernel.grid))}"
            kernels[code.handler] = label, code.work * math.prod(kernel.grid)
    calls = _calls(program.as_text())

    rows: dict[str, Any] = collections.defaultdict(collections.Counter)
    per_node = 1 / (3 * _STEPS * math.prod(u0.shape[1:]))
    for operation, nanoseconds in _events(lambda: program(developed)):
        if operation in calls:
            handler, size = calls[operation]
            label, operations = kernels.get(handler, ("XLA's own operations", 0))
            numbers = size / u0.itemsize
            rows[label].update(time=nanoseconds * per_node, moved=numbers * per_node, operations=operations * per_node)
    return dict(sorted(rows.items(), key=lambda row: -row[1]["time"]))


def _calls(program: str) -> dict[str, tuple[str | None, int]]:
    """For each operation of a compiled program: the kernel that it calls, and the bytes of its operands and results."""
    sizes = {name: bytes_of(shape) for name, shape, _, _ in INSTRUCTION.findall(program)}
    calls = {}
    for line in program.splitlines():
        for name, _, kind, operands in INSTRUCTION.findall(line):
            if kind not in ("while", "conditional", "call"):
                target = re.search(r'custom_call_target="(\w+)"', line)
                size = sizes[name] + sum(sizes.get(x, 0) for x in re.findall(r"%([\w.\-]+)", operands))
                calls[name] = target and target[1], size
    return calls


def _events(work: Any) -> list[tuple[str, float]]:
    """The name and the nanoseconds of each operation that runs."""
    jax.block_until_ready(work())
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(work())
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        return [
            (event.name, event.duration_ns) for plane in data.planes for line in plane.lines for event in line.events
        ]
