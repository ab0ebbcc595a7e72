"""Names for the array layouts, and for other types that recur."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

Scalar: TypeAlias = Float[Array, ""]
ScalarLike: TypeAlias = Float[ArrayLike, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]

# What equations see: any number of points behind the field axis.
Fields: TypeAlias = Float[Array, "fields *points"]
Pointwise: TypeAlias = Float[Array, "*points"]
# One value a point, with a field axis of length one.
Single: TypeAlias = Float[Array, "1 *points"]
Gradient: TypeAlias = Float[Array, "dim fields *points"]

# What users see: (fields, *elements, *nodes).
State: TypeAlias = Float[Array, "fields *elements_then_nodes"]

# The same, also as a NumPy array, which a loaded solution holds.
StateLike: TypeAlias = Float[Array | np.ndarray, "fields *elements_then_nodes"]

# What the time loop sees: the fields first, and then the layout that the space prefers.
Inner: TypeAlias = Float[Array, "channels *layout"]

# That of the nodal spaces: (channels, *nodes, *elements), so that long axes are contiguous.
# Sums over fields or nodes keep their axes, so every such array has the same rank.
Nodal: TypeAlias = Float[Array, "channels *nodes_then_elements"]
PerElement: TypeAlias = Float[Array, "channels *ones_then_elements"]

# Lines of subcells, which run along the last axis.
Lines: TypeAlias = Float[Array, "channels *lines cells"]

Vector: TypeAlias = Float[np.ndarray, " n"]
Matrix: TypeAlias = Float[np.ndarray, "rows columns"]

# From JAX, or from NumPy, as loaded results and values on the host are.
EitherArray: TypeAlias = Array | np.ndarray
# What users give: an array, a number, or lists of those.
Numeric: TypeAlias = ArrayLike | Sequence["Numeric"]
# A user's function of position, of time or of the state. It returns one array or number a field.
Function: TypeAlias = Callable[..., Any]
# A function from pytrees to a pytree.
Traceable: TypeAlias = Callable[..., PyTree]
# Keys with values of any type: a TOML table, a JSON header, or keyword arguments.
Options: TypeAlias = dict[str, Any]
