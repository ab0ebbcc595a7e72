"""The devices that JAX would use here. Its own functions for this ignore `jax.default_device`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def default_device() -> Any:
    """The device of an array or a program that names none."""
    chosen = jax.config.values["jax_default_device"]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def is_on_cpu() -> bool:
    """Whether the default device is a CPU."""
    return default_device().platform == "cpu"


def for_each_device(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with its latest results kept for each default device."""
    kept = functools.lru_cache(maxsize=32)(lambda _, *arguments: function(*arguments))
    return functools.wraps(function)(lambda *arguments: kept(default_device(), *arguments))


def local_devices() -> list[Any]:
    """This host's devices of the default device's kind."""
    return jax.local_devices(backend=default_device().platform)


def all_devices() -> list[Any]:
    """All hosts' devices of the default device's kind."""
    return jax.devices(default_device().platform)
