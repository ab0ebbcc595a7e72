"""Pytree helpers: dtypes, static parts and leaves by name."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .annotations import Options, Traceable
from .arguments import is_traced, suggest

T = TypeVar("T")


def static(cls: type[T]) -> type[T]:
    """Make a frozen dataclass a pytree without leaves, so that it passes through every transformation."""
    jax.tree_util.register_static(cls)  # type: ignore[type-var]
    return cls


def with_children(*names: str) -> Callable[[type[T]], type[T]]:
    """Make a frozen dataclass a pytree whose leaves are in these fields. It is rebuilt without its checks."""

    def register(cls: Any) -> Any:
        fixed = [field.name for field in dataclasses.fields(cls) if field.name not in names]

        def flatten(node: Any) -> Any:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in names]
            return children, tuple(getattr(node, name) for name in fixed)

        def rebuild(values: Any, children: Any) -> Any:
            node = object.__new__(cls)
            assign(node, **dict(zip((*fixed, *names), (*values, *children), strict=True)))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, rebuild)
        return cls

    return register


def assign(instance: object, **values: object) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def copy_with(instance: T, **values: object) -> T:
    """A shallow copy with other attributes, and without checks. Equinox never frees what `copy.copy` makes."""
    copied = object.__new__(type(instance))
    assign(copied, **vars(instance) | values)
    return copied


def as_pytree(function: Traceable) -> Traceable:
    """A callable that `jax.jit` accepts inside an argument. Modules keep their parameters."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def is_parameter(leaf: object) -> bool:
    """Whether a leaf is a floating-point number or array, real or complex."""
    return isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf)


def is_random_key(leaf: object) -> bool:
    """Whether a leaf is from `jax.random.key`. NumPy cannot hold those."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def dtype_for(value: Any, precision: DTypeLike) -> np.dtype:
    """The real dtype `precision`; or for a complex value, the complex dtype with as many digits."""
    return np.result_type(precision, np.complex64) if np.iscomplexobj(value) else np.dtype(precision)


def cast(tree: T, dtype: DTypeLike) -> T:
    """Every floating-point leaf as an array with the precision of `dtype`. Complex leaves stay complex."""

    def convert(leaf: Any) -> Any:
        if not is_parameter(leaf):
            return leaf
        library = jnp if isinstance(leaf, jax.Array) else np
        return library.asarray(leaf, dtype_for(leaf, dtype))

    return jax.tree.map(convert, tree)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """The hashable part of a pytree: its structure and the leaves that are not arrays."""

    structure: Any
    constants: tuple[Any, ...]

    def fill(self, arrays: Iterable[Any]) -> Any:
        """The tree again, around these arrays."""
        remaining = iter(arrays)
        return self.structure.unflatten([next(remaining) if c is None else c for c in self.constants])


def split(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """A tree's arrays and its skeleton."""
    leaves, structure = jax.tree.flatten(tree)
    constants = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return [leaf for leaf in leaves if eqx.is_array(leaf)], Skeleton(structure, constants)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: PyTree) -> Options:
    """The floating-point leaves by dotted name, such as 'viscosity.c_E'."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree) if is_parameter(leaf)}


def resolve(tree: PyTree, name: str, *, group: bool = False) -> list[str]:
    """Full names for `name`: a full name, an unambiguous ending, or (`group`) a part such as 'bed'."""
    known = list(named_leaves(tree))
    if name in known:
        return [name]
    if group and (members := [full for full in known if full.startswith(f"{name}.")]):
        return members
    matches = [full for full in known if full.endswith(f".{name}")]
    if len(matches) > 1:
        raise ValueError(f"The parameter {name!r} is ambiguous. Use one of: {', '.join(matches)}.")
    parts = {full.partition(f".{name}.")[0] for full in known if f".{name}." in full}
    if group and not matches and len(parts) == 1:
        return [full for full in known if f".{name}." in full]
    if not matches:
        for path, leaf in jax.tree.leaves_with_path(tree):
            if type(leaf) is int and f".{_name(path)}".endswith(f".{name}"):
                raise ValueError(f"{name} is no parameter, because it holds the integer {leaf}. Give it {leaf}.0.")
        short = [full.rpartition(".")[2] for full in known]
        hint = suggest(name, known if "." in name else short) if known else "Give it a viscosity first."
        raise ValueError(f"The scheme has no parameter {name!r}. {hint}")
    return matches


def resolve_shared(tree: PyTree, name: str, *, group: bool = False) -> list[list[str]]:
    """`resolve`, with a list for each parameter: a case's constant is a leaf in every formula that uses it."""
    copies = [full for full in named_leaves(tree) if full.endswith(f".constants.{name.removeprefix('constants.')}")]
    lowered = [full for full in named_leaves(tree) if full.endswith(f".constants.{name.lower()}")]
    is_own = any(full == name or full.endswith(f".{name}") for full in named_leaves(tree))
    if found := copies or ([] if is_own else lowered):
        return [found]
    return [[full] for full in resolve(tree, name, group=group)]


def with_leaves(tree: T, values: Mapping[str, Any]) -> T:
    """A copy with the leaves of these full names replaced."""
    return jax.tree.map_with_path(lambda path, leaf: values.get(_name(path), leaf), tree)


def as_parameter(name: str, value: Any, old: Any, precision: DTypeLike) -> Any:
    """`value` as an array that can replace the parameter `old`, and so is complex only if that is."""
    library = jnp if is_traced(value) else np
    if np.iscomplexobj(library.asarray(value)) and not np.iscomplexobj(old):
        raise ValueError(f"{name} is a real parameter; got a complex value. Give a real one.")
    return library.asarray(value, dtype_for(old, precision))


def merge(items: Sequence[PyTree], places: Sequence[int], values: Sequence[PyTree]) -> list[PyTree]:
    """`items`, with `values` in these places."""
    merged = list(items)
    for place, value in zip(places, values, strict=True):
        merged[place] = value
    return merged
