"""Mapping a function over the members of a batch, a chunk at a time."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ...kernels.forms import form_in_force, in_form
from ...kernels.xla import fast_jit, is_staged
from ...support import memory
from ...support.arguments import is_traced, whole_number
from ...support.devices import all_devices, for_each_device, is_on_cpu, local_devices
from ...support.printing import warn
from ...support.progress import progress_bar
from ...support.trees import is_random_key

# A chunk's states hold about this many numbers, so that a step works within a CPU core's cache.
_CACHED_ENTRIES = 4096

# function(static, shared, member), defined once so that its compilation is kept.
Member = Callable[[PyTree, PyTree, PyTree], PyTree]


def map_members(
    function: Member,
    static: Hashable,
    shared: PyTree,
    members: PyTree,
    *,
    entries: int,
    member_bytes: float,
    gradient_bytes: float = 0.0,
    chunk: int | None = None,
    progress: bool | None = False,
) -> PyTree:
    """Stack `function` over the leading axis of `members`. Untraced results are NumPy arrays.

    A member's state has `entries` numbers and its run needs `member_bytes`, or `gradient_bytes` if the
    caller differentiates it. Each host takes a share, each device a chunk at a time, and every host receives
    all results.
    """
    count = len(jax.tree.leaves(members)[0])

    def within_the_callers_trace() -> PyTree:
        if progress:
            warn("A batch shows no progress under jit, vmap or grad. Leave progress out, or use grad_batch.")
        # A gradient may still be asked of it, so the default chunk leaves room for one.
        size = _chunk_size(count, 1, entries, max(member_bytes, gradient_bytes), chunk)
        _require_chunk(size, member_bytes)
        return _traced(function, static, shared, members, count, size)

    if is_traced((shared, members)) or is_staged():
        return within_the_callers_trace()
    hosts = jax.process_count()
    devices = len(local_devices())
    share = -(-count // hosts)
    threads = _cores() if devices == 1 and is_on_cpu() else 1
    size = _chunk_size(share, devices * threads, entries, member_bytes, chunk)
    _require_chunk(size, member_bytes)
    members, shared = jax.tree.map(lambda x: x if is_random_key(x) else np.asarray(x), (members, shared))
    run = _compiled(function, static, size, devices)
    stride = size * devices

    def arguments(start: int) -> PyTree:
        # Repeats of the last member fill the last chunk, so that one compilation serves all.
        index = np.minimum(jax.process_index() * share + start + np.arange(stride), count - 1)
        return jax.tree.map(lambda x: x[index], members)

    traced = run.trace(shared, arguments(0))
    if len(traced.jaxpr.in_avals) > len(jax.tree.leaves(traced.args_info)):
        # The further inputs are values that a user's function closes over, and that the caller's grad or vmap traces.
        return within_the_callers_trace()
    shapes = traced.out_info
    result_bytes = count * sum(s.size * s.dtype.itemsize for s in jax.tree.leaves(shapes)) / stride
    remedy = "Lower the number of members or of save times, or reduce each run to a number with grad_batch."
    memory.require(result_bytes, f"Keeping the results of {count:,} runs", remedy, memory.host_memory())
    results = jax.tree.map(lambda s: np.empty((share, *s.shape[1:]), s.dtype), shapes)
    if threads > 1 and share > stride:
        run = _ahead_of_time(run, shared, arguments(0))
    # Other threads do not inherit these settings.
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    device = jax.config.values["jax_default_device"]
    form = form_in_force()

    def work(start: int) -> int:
        with jax.enable_x64(x64), jax.default_device(device), in_form(form):
            part = run(shared, arguments(start))
            done = min(stride, share - start)
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + done] = np.asarray(piece)[:done]
        return done

    starts = range(0, share, stride)
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        with progress_bar(progress, share, "batch") as bar:
            for done in (pool.map if threads > 1 and len(starts) > 1 else map)(work, starts):
                bar.update(done)
    finally:
        # Compiled code cannot be stopped, so after Ctrl-C the chunks that are under way end in the background.
        pool.shutdown(wait=False, cancel_futures=True)
    if hosts == 1:
        return results
    from jax.experimental.multihost_utils import process_allgather

    return jax.tree.map(lambda x: np.asarray(x)[:count], process_allgather(results, tiled=True))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chunk_size(count: int, workers: int, entries: int, member_bytes: float, asked: int | None) -> int:
    """Members a worker takes at once: what fits the cache or the device, spread evenly."""
    if asked is not None:
        return min(whole_number("chunk", asked), count)
    fitting = memory.device_memory() / 2 / member_bytes
    if is_on_cpu():
        fitting = min(fitting, _CACHED_ENTRIES // entries)
    rounds = -(-count // (workers * max(1, int(fitting))))
    return -(-count // (workers * rounds))


def _require_chunk(size: int, member_bytes: float) -> None:
    remedy = "Lower chunk, the number of elements, the degree or the number of save times."
    memory.require(size * member_bytes, f"A chunk of {size:,} run(s)", remedy, memory.device_memory())


def _over_chunk(function: Member, static: Hashable, size: int) -> Callable[[PyTree, PyTree], PyTree]:
    def alone(shared: PyTree, members: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x[None], function(static, shared, jax.tree.map(lambda x: x[0], members)))

    return alone if size == 1 else jax.vmap(functools.partial(function, static), (None, 0))


def _over_devices(run: Callable[[PyTree, PyTree], PyTree], devices: Any) -> Callable[[PyTree, PyTree], PyTree]:
    """Each device loops on its own, so none waits for another's slowest member between steps."""
    mesh = jax.sharding.Mesh(devices, "members")
    spec = PartitionSpec("members")
    return jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False)


@for_each_device
def _compiled(function: Member, static: Hashable, size: int, devices: int) -> PyTree:
    run = _over_chunk(function, static, size)
    return fast_jit(run if devices == 1 else _over_devices(run, local_devices()))


def _ahead_of_time(run: Any, *arguments: PyTree) -> PyTree:
    """Compile before the threads start, each of which would otherwise do so itself."""
    leaves, structure = jax.tree.flatten(arguments)
    dtypes = (x.dtype if is_random_key(x) else jax.dtypes.canonicalize_dtype(x.dtype) for x in leaves)
    return _executable(
        run, structure, tuple(map(jax.ShapeDtypeStruct, (x.shape for x in leaves), dtypes)), form_in_force()
    )


@functools.lru_cache(maxsize=32)
def _executable(run: Any, structure: Any, shapes: tuple[PyTree, ...], form: str | None) -> PyTree:
    """The form is that which is in force, and only keeps the executables apart."""
    return run.lower(*structure.unflatten(shapes)).compile()


def _traced(function: Member, static: Hashable, shared: PyTree, members: PyTree, count: int, size: int) -> PyTree:
    """The map over the members, inside a caller's `jit` or `grad`."""
    devices = len(all_devices())
    size = min(size, -(-count // devices))
    index = np.minimum(np.arange(-(-count // (size * devices)) * size * devices), count - 1)

    def run(shared: PyTree, members: PyTree) -> PyTree:
        chunks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), members)
        of_chunk = functools.partial(_over_chunk(function, static, size), shared)
        if len(index) > size * devices:
            # Reverse mode then runs each chunk again, and so keeps the checkpoints of one at a time.
            of_chunk = jax.checkpoint(of_chunk, prevent_cse=False)  # type: ignore[assignment]
        results = jax.lax.map(of_chunk, chunks)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)

    spread = run if devices == 1 else _over_devices(run, all_devices())
    return jax.tree.map(lambda x: x[:count], spread(shared, jax.tree.map(lambda x: x[index], members)))


def shard(u: jax.Array) -> jax.Array:
    """Split a state among all devices along an axis of elements (domain decomposition).

    Use it for one large run: `solve` then shares the work among the devices. For many small runs, use `solve_batch`.

    Args:
        u: a state.

    Returns:
        The same values, laid out over the devices.

    Raises:
        ValueError: if no axis has a number of elements that divides evenly among the devices.
    """
    devices = len(all_devices())
    elements = u.shape[1 : 1 + u.ndim // 2]
    axis = next((a for a, n in enumerate(elements) if n % devices == 0), None)
    if axis is None:
        raise ValueError(
            f"No axis of {list(elements)} elements divides among {devices} devices. "
            f"Make the count along one axis a multiple of {devices}."
        )
    sharding = NamedSharding(
        jax.sharding.Mesh(all_devices(), "elements"), PartitionSpec(*[None] * (1 + axis), "elements")
    )
    return jax.make_array_from_callback(u.shape, sharding, np.asarray(u).__getitem__)
