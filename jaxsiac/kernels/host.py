"""Calls from compiled code to Python that do not keep a program out of the compilation cache.

Before 0.12, JAX stores no program that holds one of its callbacks. There a CPU program instead calls a
handler by name, through XLA's foreign function interface (FFI). The structures below are those of
`xla/ffi/api/c_api.h` in the jaxlib of those versions, up to the last member that is read.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from ..support.callbacks import host_callback

_NEEDS_HANDLERS = jax.__version_info__ < (0, 12)
_API_VERSION = (0, 3)
# XLA's codes for the dtypes that may be passed, and for an error in a handler.
_DTYPES: dict[int, Any] = {4: np.int32, 5: np.int64, 11: np.float32, 12: np.float64}
_FAILED_PRECONDITION = 9


def _struct(**members: Any) -> Any:
    """Every structure of the interface starts with its size and a chain of extensions."""
    fields = [("size_of_struct", ctypes.c_size_t), ("extension", ctypes.c_void_p), *members.items()]
    return type("Struct", (ctypes.Structure,), {"_fields_": fields})


_Version = _struct(major=ctypes.c_int, minor=ctypes.c_int)
_Buffer = _struct(dtype=ctypes.c_int, data=ctypes.c_void_p, rank=ctypes.c_int64, dims=ctypes.POINTER(ctypes.c_int64))
_Buffers = _struct(count=ctypes.c_int64, types=ctypes.c_void_p, items=ctypes.POINTER(ctypes.POINTER(_Buffer)))
_Error = _struct(message=ctypes.c_char_p, code=ctypes.c_int)
_CreateError = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.POINTER(_Error))
_Api = _struct(version=_Version, internal=ctypes.c_void_p, create_error=_CreateError)
_Frame = _struct(
    api=ctypes.POINTER(_Api), context=ctypes.c_void_p, stage=ctypes.c_int, arguments=_Buffers, results=_Buffers
)
_Handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.POINTER(_Frame))


class _Metadata(ctypes.Structure):
    _fields_ = (("size_of_struct", ctypes.c_size_t), ("version", _Version))


class _MetadataRequest(ctypes.Structure):
    _fields_ = (
        ("size_of_struct", ctypes.c_size_t),
        ("kind", ctypes.c_int),
        ("next", ctypes.c_void_p),
        ("metadata", ctypes.POINTER(_Metadata)),
    )


class HostFunction:
    """A Python function of arrays that compiled code calls for its effect. What it raises fails the program.

    `name` stands for the function in cached programs, so it must mean the same in every process.
    """

    def __init__(self, name: str, function: Callable[..., None]) -> None:
        self._name = f"jaxsiac_{name}"
        self._function = function

    def before(self, token: Array, *arrays: Array) -> Array:
        """`token`, once the function has been called with `arrays`. Under `vmap` it gets all members at once."""
        shape = jax.ShapeDtypeStruct(token.shape, token.dtype)

        def returning(token: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
            self._function(*arrays)
            return token

        def by_callback(*given: Array) -> Array:
            return host_callback(returning, shape, *given, at_once=True)

        def by_handler(*given: Array) -> Array:
            return jax.ffi.ffi_call(self._name, shape, vmap_method="broadcast_all")(*given)

        if not _NEEDS_HANDLERS or self._handler is None:
            return by_callback(token, *arrays)
        return lax.platform_dependent(token, *arrays, cpu=by_handler, default=by_callback)

    @functools.cached_property
    def _handler(self) -> Any:
        """The registered handler, which must outlive every program; or None if XLA does not take it."""
        handler = _Handler(self._handle)
        try:
            jax.ffi.register_ffi_target(self._name, jax.ffi.pycapsule(handler), platform="cpu")
        except RuntimeError:
            return None
        return handler

    def _handle(self, pointer: Any) -> int | None:
        frame = pointer.contents
        if frame.extension:
            version = _MetadataRequest.from_address(frame.extension).metadata.contents.version
            version.major, version.minor = _API_VERSION
            return None
        try:
            token, *arrays = _views(frame.arguments)
            _views(frame.results)[0][...] = token
            self._function(*map(np.array, arrays))
        except BaseException as error:  # Nothing may unwind through XLA.
            message = f"{type(error).__name__}: {error}".encode()
            details = _Error(ctypes.sizeof(_Error), None, message, _FAILED_PRECONDITION)
            return frame.api.contents.create_error(ctypes.byref(details))
        return None


def _views(buffers: Any) -> list[np.ndarray]:
    """XLA's memory as arrays, which are valid only during the call."""
    views = []
    for i in range(buffers.count):
        buffer = buffers.items[i].contents
        entries = ctypes.cast(buffer.data, ctypes.POINTER(np.ctypeslib.as_ctypes_type(_DTYPES[buffer.dtype])))
        shape = buffer.dims[: buffer.rank]
        views.append(np.ctypeslib.as_array(entries, (int(np.prod(shape)),)).reshape(shape))
    return views
