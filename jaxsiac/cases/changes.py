"""Changes to a case's tables, by dotted keys."""

import copy
from collections.abc import Mapping
from typing import Any

from ..equations.boundaries import SIDES
from ..support.annotations import Options


def case_key(parameter: str) -> str:
    """The dotted key in a case, for a scheme's parameter."""
    words = parameter.split(".")
    if words[:3] == ["space", "mesh", "mapping"] and words[-1] == "points":
        return "mesh.aerofoil.points"
    if words[0] == "boundary":
        words[1:3] = [SIDES[int(words[1])][int(words[2])]]
        words[2:] = ["value" if word in ("f", "state") else word for word in words[2:]]
    return ".".join(words)


def changed(table: Options, changes: Mapping[str, Any]) -> Options:
    """A copy with these values. None removes a key."""
    from ..io.toml.validation import within_depth

    for dotted, value in changes.items():
        within_depth([value], f"The change to {dotted[:60]}", dotted.count("."))
    table = copy.deepcopy(table)
    if len({key.lower() for key in changes}) < len(changes):
        twice = [key for key in changes if sum(key.lower() == other.lower() for other in changes) > 1]
        raise ValueError(f"The keys {' and '.join(twice)} differ only in letter case, so they are one. Remove one.")
    for dotted, value in changes.items():
        *path, last = dotted.split(".")
        inner = table
        for key in path:
            key = _same_key(inner, key)
            if inner is table.get("boundary") and key not in inner and "all" in inner and _is_detail(inner, path, last):
                inner[key] = copy.deepcopy(inner["all"])
            if not isinstance(inner.get(key), dict):
                inner[key] = {"kind": inner[key]} if isinstance(inner.get(key), str) else {}
            inner = inner[key]
        key = _same_key(inner, last)
        if key.lower() == "kind" and inner.get(key, value) != value:
            # The keys of one kind mean nothing to another.
            for own in set(inner) - {"degree", "flux", "relaxation", "splines", "order", "scale", "vary"}:
                del inner[own]
        if key.lower() == "points" and value is not None:
            inner.pop(_same_key(inner, "file"), None)
        if key.lower() in ("elements", "cell_size") and value is not None and "bounds" in inner:
            inner.pop(_same_key(inner, "cell_size" if key.lower() == "elements" else "elements"), None)
        if key.lower() in ("dt", "cfl") and value is not None:
            inner.pop(_same_key(inner, "cfl" if key.lower() == "dt" else "dt"), None)
        if key.lower() in ("save", "end") and value is not None and path and path[-1].lower() == "time":
            for other in ("end", "interval") if key.lower() == "save" else ("save",):
                inner.pop(_same_key(inner, other), None)
        inner[key] = value.tolist() if hasattr(value, "tolist") else value
        if value is None:
            del inner[key]
    return table


def _same_key(table: Mapping[str, Any], key: str) -> str:
    return next((own for own in table if own.lower() == key.lower()), key)


def _is_detail(sides: Mapping[str, Any], path: list[str], last: str) -> bool:
    """Whether a key changes one value of what a side has from `all`, rather than describe the side anew."""
    return isinstance(shared := sides["all"], dict) and [*path, last][2].lower() in set(shared) - {"kind"}
