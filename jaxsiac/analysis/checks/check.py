"""The entry point, and its report."""

import dataclasses
from collections.abc import Callable, Sequence

from jaxtyping import Array

from ...equations.base import Equation
from ...equations.boundaries import AbstractBoundary
from ...equations.fluxes import AbstractFlux
from ...equations.scalar import Burgers
from ...siac.corrections.base import AbstractCorrection
from ...siac.filters.base import AbstractFilter
from ...siac.viscosity.indicators import Indicators
from ...support.annotations import Numeric
from ...support.arguments import instance, suggest, whole_number
from ...support.progress import announcing
from .properties import PROPERTIES
from .trial import SPACES, Inapplicable, Trial

Part = Equation | AbstractFlux | AbstractBoundary | AbstractFilter | AbstractCorrection | Callable[[Indicators], Array]


@dataclasses.dataclass(frozen=True, repr=False)
class PartReport:
    """The result of `check_part`. Printing it gives a line for each property.

    Attributes:
        name: the name of the part's class.
        passed: the properties that hold.
        failures: for each property that does not hold, what was seen and what to change.
        skipped: for each property that was not tested, the reason.
        spaces: the names of the spaces on which it was tried.
        dim: the number of space dimensions in which it was tried.
    """

    name: str
    passed: tuple[str, ...]
    failures: dict[str, str]
    skipped: dict[str, str]
    spaces: tuple[str, ...] = ()
    dim: int = 1

    @property
    def ok(self) -> bool:
        """Whether nothing failed."""
        return not self.failures

    def __repr__(self) -> str:
        verdicts = dict.fromkeys(self.passed, "holds") | {k: f"FAILS. {why}" for k, why in self.failures.items()}
        verdicts |= {key: f"not tested, as {why}" for key, why in self.skipped.items()}
        lines = [f"{self.name}, on {', '.join(self.spaces)}:", *(f"  {key}: {verdicts[key]}" for key in PROPERTIES)]
        lines.append(f"It was tested in {self.dim}D alone. For a run in other dimensions, test it with that dim.")
        return "\n".join(lines)


def check_part(
    part: Part,
    equation: Equation | None = None,
    *,
    dim: int = 1,
    states: Numeric | None = None,
    skip: Sequence[str] = (),
    throw: bool = True,
) -> PartReport:
    """Test an equation, a flux or another part of your own, before you rely on it in a run.

    The part is tried on seeded random data, within a small scheme on each space that takes it. These properties are
    tested:

    - **consistency**: a flux gives f(u) between equal states; a uniform state stays at rest, and a smooth
      one has the rate −div f; a law's entropy pair, speeds and eigenvectors fit its flux; a kernel has the
      integral 1; a boundary condition gives physical states.
    - **conservation**: on a periodic mesh no mass is made, a correction makes no entropy, and a wall
      lets nothing through.
    - **symmetry**: mirrored data give the mirrored rate.
    - **gradients**: the gradients by state and parameters are finite, also at rest and at uniform states.

    Args:
        part: an equation, numerical flux, boundary condition, filter, correction or viscosity.
        equation: the law to try it with; by default `Burgers()`.
        dim: the number of space dimensions. Give that of your run, since a test in 1D sees no fault along y or z.
        states: typical conserved states, of shape (fields, ...). By default they are of size 1.
        skip: properties that the part is not meant to have, such as the symmetry of an inlet.
        throw: whether a failure raises, rather than return with `ok` false.

    Returns:
        The `PartReport`.

    Raises:
        ValueError: if a property fails and `throw` is set, or the states are not physical.
        TypeError: if `part` is of none of those kinds.
    """
    skipped = dict.fromkeys([skip] if isinstance(skip, str) else skip, "it is in skip")
    for name in set(skipped) - set(PROPERTIES):
        raise ValueError(f"There is no property {name!r} to skip. {suggest(name, PROPERTIES)}")
    if isinstance(part, Equation) and equation is not None:
        raise ValueError("The part is itself an equation. Leave the second argument out.")
    equation = part if isinstance(part, Equation) else Burgers() if equation is None else equation
    instance("equation", equation, Equation, "Euler()")
    first = Trial(part, equation, whole_number("dim", dim, most=3), states, SPACES[0])
    # What the first space refuses is a fault to report. The others may not take this kind of part at all.
    others = [first.on_another_space(kind) for kind in SPACES[1:]]
    trials = [first, *(trial for trial in others if trial.refusal() is None)]
    passed = []
    failures = {}
    with announcing(None):
        for name, test in PROPERTIES.items():
            if name in skipped:
                continue
            try:
                if fault := _first_fault(test, trials):
                    failures[name] = fault
                else:
                    passed.append(name)
            except Inapplicable as reason:
                skipped[name] = str(reason)
    spaces = tuple(type(trial.space).__name__ for trial in trials)
    report = PartReport(type(part).__name__, tuple(passed), failures, skipped, spaces, first.dim)
    if throw and not report.ok:
        raise ValueError(str(report))
    return report


def _first_fault(test: Callable[[Trial], str | None], trials: list[Trial]) -> str | None:
    """What the test finds on the first space on which it finds anything."""
    for trial in trials:
        if fault := test(trial):
            return fault if trial.is_first else f"On {type(trial.space).__name__}: {fault}"
    return None
