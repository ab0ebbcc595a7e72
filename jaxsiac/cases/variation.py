"""The constants and parameters that differ between the members of a sweep or a data set."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..solver.batches.batch import solve_batch
from ..solver.solution import Solution
from ..support.annotations import Options, Vector
from ..support.arguments import number
from ..support.printing import warn
from ..support.trees import resolve
from .base import BaseCase
from .changes import case_key

if TYPE_CHECKING:
    from ..io.toml.schema import RangeSection


class Variation:
    """The ranges of a `vary` table, by the short names of what they vary."""

    def __init__(self, case: BaseCase, vary: Mapping[str, "RangeSection"], random: bool) -> None:
        self.case = case
        self.random = random
        self.constants = {name.lower() for name in case.constants}
        self.ranges: Options = {self._name(name): r for name, r in vary.items()}
        if len(self.ranges) < len(vary):
            raise ValueError(f"Two of {', '.join(vary)} name the same thing. Remove one.")
        self._keys = {
            name: f"constants.{name}" if name in self.constants else case_key(resolve(case.scheme, name)[0])
            for name in self.ranges
        }
        for name, r in self.ranges.items():
            if bool(r.values) == (r.low is not None or r.high is not None) or (r.low is None) != (r.high is None):
                raise ValueError(f"Give {name} either a list of values, or low and high.")
            for key, idle in (("count", r.count is not None and (r.values or random)), ("log", r.log and r.values)):
                if idle:
                    warn(f"{key} has no effect on {name}, whose values are listed or drawn. Remove it.")
            if r.log and not r.values:
                number(f"With log = true, each end of {name}", min(r.low, r.high), above=0)
            for value in (min(r.values), max(r.values)) if r.values else (r.low, r.high):
                case.replace({self.key(name): float(value)})

    def key(self, name: str) -> str:
        """The case's key for it."""
        return self._keys[name]

    def changes_problem(self, name: str) -> bool:
        """Whether it can change the initial data or the true solution."""
        return self.key(name).startswith(("constants.", "equation.", "boundary.", "obstacle."))

    def values(self, name: str, share: Vector) -> Vector:
        """The values at these shares of its range. A grid takes a list as it is."""
        r = self.ranges[name]
        if r.values:
            return np.array(r.values)[(share * len(r.values)).astype(int) if self.random else slice(None)]
        return r.low * (r.high / r.low) ** share if r.log else r.low + (r.high - r.low) * share

    def problem(self, values: Mapping[str, Vector], member: int) -> tuple[tuple[str, float], ...]:
        """The changes to the case that give one member its problem."""
        return tuple((self.key(name), float(v[member])) for name, v in values.items() if self.changes_problem(name))

    def solve(self, values: Mapping[str, Vector], cases: Sequence[BaseCase], u0s: Any, **options: Any) -> Solution:
        """Run the members that have these values, each with the case of its `problem`."""
        if self.case.is_steady:
            (case,) = cases
            others = {self.key(name): float(v[0]) for name, v in values.items() if not self.changes_problem(name)}
            solution = (case.replace(others) if others else case).solve(throw=False, progress=False)
            return jax.tree.map(lambda x: np.asarray(x)[None], solution)
        own = [case.scheme.parameters for case in cases] if any(map(self.changes_problem, values)) else [{}]
        if own[0] and list(own[0]) != list(self.case.scheme.parameters):
            raise ValueError("A source or side uses a varied constant that is made from others. Vary those instead.")
        parameters = {name: np.stack([p[name] for p in own]) for name in own[0]}
        parameters |= {self.key(name): v for name, v in values.items() if not self.changes_problem(name)}
        options = self.case.stepping({"throw": False, "progress": False} | options)
        return solve_batch(self.case.scheme, np.stack(u0s), self.case.ts, parameters, **options)

    def _name(self, name: str) -> str:
        parameters = self.case.scheme.parameters
        # A constant c_e does not hide the parameter c_E.
        exact = name != name.lower() and any(full.endswith(f".{name}") for full in parameters)
        if name.lower() in self.constants and not exact:
            return name.lower()
        known = {part.lower(): part for full in parameters for part in (full, full.split(".")[-1])}
        (full,) = resolve(self.case.scheme, known.get(name.lower(), name))
        short = full.split(".")[-1]
        return short if sum(n.endswith(f".{short}") for n in parameters) == 1 else full
