"""Timing a form of the kernels, and the memory that bounds it."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..analysis.references.exact import burgers_sine
from ..solver.batches.batch import solve_batch
from ..solver.solve import solve
from ..support.devices import is_on_cpu
from ..support.memory import device_memory
from ..tuning.tune import DEFAULT_ITERATIONS, tune
from . import problems
from .problems import Problem

# A stage must at least read two states and write one.
_LEAST_STATES = 3
_MEMBERS = 1024
_SAVE_TIMES = np.arange(1, 6) / np.pi
# The elements along an axis in 2D and in 3D: beyond a CPU's caches, and enough to fill a GPU.
_ON_A_CPU = {2: 96, 3: 16}
_ON_A_GPU = {2: 512, 3: 48}
_SMALL_GPU_BYTES = 12 * 2**30


class Time(NamedTuple):
    """A time in the unit of its `Timing`; and for a stage over a mesh, the least bytes that a node moves in it."""

    value: float
    least_bytes: int | None = None


class Timing(NamedTuple):
    """`measure()` takes a time in the form that is in force, without compilation."""

    name: str
    unit: str
    measure: Callable[[], Time]


def bandwidth() -> float:
    """The bytes a second that the device reads and writes, in one pass over an array far larger than its caches."""
    x = jnp.zeros(min(2**25 if is_on_cpu() else 2**27, device_memory() // 64), jnp.float64)
    # The result takes the array's memory, so that no time goes to allocating.
    increase = jax.jit(lambda x: x + 1, donate_argnums=0)

    def work() -> jax.Array:
        nonlocal x
        x = increase(x)
        return x

    return 2 * x.nbytes / _seconds(work, repeats=5)


def _seconds(work: Callable[[], Any], repeats: int = 2) -> float:
    """The best time, after a first call that may compile."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def _batch() -> Time:
    scheme, u0, dt, name = problems.paper()
    values = {name: np.linspace(5, 10, _MEMBERS)}
    work = functools.partial(solve_batch, scheme, u0, _SAVE_TIMES, values, dt=dt, progress=False)
    stages = len(scheme.stepper.b) * int(work().steps.sum())
    return Time(1e9 * _seconds(work, repeats=1) / (stages * u0.size))


def _tuning() -> Time:
    scheme, u0, *_ = problems.paper()
    seconds = _seconds(lambda: tune(scheme, u0, burgers_sine, ts=_SAVE_TIMES, progress=False).history, repeats=1)
    return Time(1e3 * seconds / (1 + DEFAULT_ITERATIONS))


def _stage(problem: Callable[..., Problem], dim: int) -> Time:
    """From the difference between a longer run and a shorter, which leaves out what a run costs once."""
    elements = _ON_A_CPU[dim] if is_on_cpu() else _ON_A_GPU[dim] // (1 + (device_memory() < _SMALL_GPU_BYTES))
    scheme, u0, dt, _ = problem(*[elements] * dim)
    run = jax.jit(lambda u, end: solve(scheme, u, [end], dt=dt, throw=False, progress=False).us)
    steps = 4 if is_on_cpu() else 40
    short, long = (_seconds(functools.partial(run, jnp.asarray(u0), n * dt)) for n in (1, 1 + steps))
    nodes = math.prod(scheme.space.shape)
    return Time(1e9 * (long - short) / (steps * len(scheme.stepper.b) * nodes), _LEAST_STATES * u0.nbytes // nodes)


_A_STAGE = "ns a node and stage"
_ALWAYS = (
    Timing(f"The paper's scheme, {_MEMBERS} runs", _A_STAGE, _batch),
    Timing("Its tuning", "ms a trial", _tuning),
    Timing("2D gas on DGSEM", _A_STAGE, functools.partial(_stage, problems.gas_on_nodes, 2)),
)
QUICK_TIMINGS = (
    *_ALWAYS,
    Timing("3D Burgers on DGSEM", _A_STAGE, functools.partial(_stage, problems.burgers_on_nodes, 3)),
)
TIMINGS = (
    *_ALWAYS,
    Timing("2D gas on subcells", _A_STAGE, functools.partial(_stage, problems.gas_on_subcells, 2)),
    Timing("3D gas on DGSEM", _A_STAGE, functools.partial(_stage, problems.gas_on_nodes, 3)),
)
