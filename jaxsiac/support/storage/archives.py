"""Checkpoints: archives of arrays that need no pickle, and the problems to which they belong."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..annotations import Options
from ..sharding import on_host
from ..trees import is_random_key
from .versions import FORMATS, check_version
from .writing import PathLike, atomic, clear_partials


def file_digest(path: PathLike) -> str:
    """A hash of a file's contents."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any], overwrite: bool = True
) -> None:
    """Store arrays and a JSON header as one .npz file."""
    text = json.dumps({"format": kind, "version": FORMATS[kind], **header})
    contents: Options = {name: np.asarray(value) for name, value in arrays.items()}
    clear_partials(path)
    with atomic(path, overwrite) as temporary, temporary.open("wb") as file:
        np.savez(file, header=np.array(text), **contents)


def read_archive(path: PathLike, kind: str) -> tuple[Options, dict[str, np.ndarray]]:
    """The header and arrays that `write_archive` stored."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        found = header["format"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged, or is not a jaxsiac {kind} file. Move it away to start anew.") from None
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}. Give another file.")
    check_version(kind, header.get("version"), path)
    return header, arrays


def as_arrays(name: str, tree: Any) -> dict[str, np.ndarray]:
    """A pytree's leaves, numbered, for an archive. NumPy's files know neither random keys nor floats like bfloat16."""
    arrays = (np.asarray(jax.random.key_data(x) if is_random_key(x) else x) for x in jax.tree.leaves(tree))
    return {f"{name}.{i}": x.astype(np.float32) if x.dtype.kind == "V" else x for i, x in enumerate(arrays)}


def from_arrays(name: str, arrays: Mapping[str, np.ndarray], like: Any) -> Any:
    """The pytree that `as_arrays` took apart, given one `like` it."""

    def restored(array: np.ndarray, leaf: Any) -> Any:
        if is_random_key(leaf):
            return jax.random.wrap_key_data(jax.numpy.asarray(array), impl=jax.random.key_impl(leaf))
        return array.astype(leaf.dtype) if np.asarray(leaf).dtype.kind == "V" else array

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [restored(arrays[f"{name}.{i}"], leaf) for i, leaf in enumerate(leaves)])


def signature(array: Any) -> list[float]:
    """A few sums that tell arrays apart, yet agree between machines that round differently."""
    flat = on_host(array).real.astype(float).ravel()
    phase = np.arange(flat.size)
    size = float(np.abs(flat).sum())
    return [flat.size, size, *(2 * size + float(flat @ np.cos(k * phase)) for k in (0.0, 1.0, 2.0**0.5))]


class ForeignCheckpoint(ValueError):
    """A checkpoint was written for another problem."""


def agree(was: Any, now: Any, rtol: float = 1e-9, atol: float = 0.0) -> bool:
    """Whether a recorded value is the current one. Lists of numbers may differ by rounding."""
    if isinstance(was, list) and isinstance(now, list) and len(was) == len(now):
        return bool(np.allclose(was, now, rtol=rtol, atol=atol, equal_nan=True))
    return was == now


def check_same_problem(path: PathLike, stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse a checkpoint of another problem. Only what the file recorded is compared."""
    for name, was in stored.items():
        if not agree(was, current.get(name)):
            raise ForeignCheckpoint(
                f"The checkpoint {path} belongs to another problem: it differs in {name}. "
                "Restore the earlier settings to resume, or delete it to start anew."
            )
