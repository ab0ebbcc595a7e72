"""Telling what a user's subclass has changed in a built-in part, so that no shortcut solves the parent instead."""

from collections.abc import Iterable
from typing import Any


def is_users_part(part: object) -> bool:
    """Whether the part's class is defined outside this package."""
    return not _is_ours(type(part))


def inherits(part: object, owner: type, *methods: str) -> bool:
    """Whether the part is an `owner`, and still has that class's version of all these methods."""
    return isinstance(part, owner) and all(getattr(type(part), name) is getattr(owner, name) for name in methods)


def overridden_methods(cls: type) -> set[str]:
    """The names of the methods and properties of this package that the class has replaced with a user's."""
    ours = {name for base in filter(_is_ours, cls.__mro__) for name, item in vars(base).items() if _is_method(item)}
    return {name for name in ours if not name.startswith("__") or name == "__call__" if not _is_ours(_owner(cls, name))}


def replace_shortcuts(cls: type, general: type, shortcuts: Iterable[str], premises: Iterable[str]) -> None:
    """Give a subclass the `general` form of inherited `shortcuts`, if it overrides any of their `premises`.

    A subclass of `Burgers` with another flux, for one, must not inherit the speed |u|. The parent keeps
    its shortcuts, so that `super()` still reaches them.
    """
    if overridden_methods(cls).isdisjoint(premises):
        return
    for name in shortcuts:
        if _is_ours(_owner(cls, name)):
            setattr(cls, name, vars(general)[name])


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "jaxsiac"


def _is_method(item: Any) -> bool:
    return callable(item) or isinstance(item, property)


def _owner(cls: type, name: str) -> type:
    return next(base for base in cls.__mro__ if name in vars(base))
