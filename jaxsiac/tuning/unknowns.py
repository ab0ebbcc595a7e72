"""The leaves that are tuned, as the unbounded numbers that an optimiser moves."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..scheme import Scheme
from ..support.printing import warn
from ..support.ranges import Range, owner_of, range_of
from ..support.subclassing import is_users_part
from ..support.trees import resolve


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """Full names, each with its open range. A bounded value moves by its logarithm, or its logit."""

    ranges: tuple[tuple[str, float, float], ...]
    # These move by their real and imaginary parts, along a new first axis.
    complex_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, scheme: Scheme, names: str | Sequence[str], positive: str | Sequence[str]) -> "Unknowns":
        """The leaves with these names. Built-in parameters know their range; `positive` names others."""
        chosen = _expanded(scheme, names)
        kept_positive = _expanded(scheme, positive)
        if not chosen:
            raise ValueError(f"Name at least one parameter to tune, from: {', '.join(scheme.parameters)}.")
        if idle := [name for name in kept_positive if name not in chosen]:
            warn(f"positive names {idle[0]}, which is not tuned. Add it to parameters, or leave it out.")
        ranges = []
        for name in chosen:
            # A subclass may use a parameter otherwise, so it inherits no range here.
            declared = not is_users_part(owner_of(scheme, name))
            low, high, _ = range_of(scheme, name) if declared else Range()
            low = max(low, 0.0) if name in kept_positive else low
            if np.iscomplexobj(scheme.parameters[name]) and low > -math.inf:
                raise ValueError(f"{name} is complex, so it cannot be kept positive. Leave it out of positive.")
            if not np.all(np.real(scheme.parameters[name]) > low):
                raise ValueError(f"{name} is tuned by its logarithm, so it must start above {low:g}. Raise it.")
            ranges.append((name, low, high))
        return cls(tuple(ranges), tuple(name for name in chosen if np.iscomplexobj(scheme.parameters[name])))

    def free(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """The optimiser's numbers for these values."""
        result = {}
        for name, low, high in self.ranges:
            value = np.asarray(values[name])
            if name in self.complex_names:
                result[name] = np.stack([value.real, value.imag])
            elif high < math.inf:
                share = np.minimum((value - low) / (high - low), 0.99)
                result[name] = np.log(share / (1 - share))
            else:
                result[name] = np.log(value - low) if low > -math.inf else value
        return result

    def values(self, free: Mapping[str, ArrayLike]) -> dict[str, jax.Array]:
        """The inverse of `free`."""
        result = {}
        for name, low, high in self.ranges:
            if name in self.complex_names:
                result[name] = jax.lax.complex(*jnp.asarray(free[name]))
            elif high < math.inf:
                result[name] = low + (high - low) * jax.nn.sigmoid(free[name])
            else:
                result[name] = low + jnp.exp(free[name]) if low > -math.inf else jnp.asarray(free[name])
        return result


def _expanded(scheme: Scheme, names: str | Sequence[str]) -> list[str]:
    listed = [names] if isinstance(names, str) else names
    has_scale = any(name.endswith(".scale") for name in scheme.parameters)
    if hasattr(scheme.correction, "filter") and not has_scale and any(name.endswith("scale") for name in listed):
        raise ValueError("The scale of this filter is fixed. To tune it, use TunableSIAC in the place of SIAC.")
    # The many constants of shock capturing are tuned only if they are named.
    pairs = [(name, full) for name in listed for full in resolve(scheme, name, group=True)]
    return list(dict.fromkeys(full for name, full in pairs if name != "space" or ".shock_capturing." not in full))
