"""The families of JAX's operations that kernels know, by the names of their primitives."""

from .program import OPERATIONS

# They say on which devices a value lies.
PLACINGS = frozenset(["pvary", "reshard"])
IDENTITIES = frozenset(["copy", "stop_gradient", "name", *PLACINGS])
# Ours, with JAX's that has the same values.
ALIASES = {"quotient": "div", "larger": "max", "smaller": "min", "add_any": "add"}
ENTRY_BY_ENTRY = frozenset(
    [
        *OPERATIONS,
        *IDENTITIES,
        *ALIASES,
        *("select_n", "clamp", "convert_element_type", "integer_pow", "square", "one_minus_square"),
        *("sign", "is_finite", "rsqrt", "logistic"),
    ]
)
# Each with the operation that combines two terms.
REDUCTIONS = {f"reduce_{name}": name for name in ("max", "min", "or", "and")} | {"reduce_sum": "add"}
# They compute nothing.
MOVES = IDENTITIES | {
    *("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "pad", "iota"),
    *("concatenate", "stack", "split", "unstack"),
}
ALONG_AN_AXIS = frozenset(["contract", "short_max"])
# Their parameters are plain values, and two with the same inputs give the same result.
SIMPLE = ENTRY_BY_ENTRY | MOVES | ALONG_AN_AXIS | REDUCTIONS.keys() | {"scatter", "scatter-add"}
