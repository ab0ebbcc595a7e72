"""Whether a tuning's gain holds away from the problem that it was tuned on."""

from collections.abc import Iterator

import numpy as np

from ..analysis.references.fine import refined_problem
from ..analysis.references.gridded import AnyReference
from ..solver.solution import Solution
from ..support.printing import warn
from ..tuning.target import Target
from .base import BaseCase

# The later time, as a multiple of the run's length.
_LONGER = 1.5


def losses_elsewhere(
    case: BaseCase, tuned: BaseCase, reference: AnyReference | None
) -> Iterator[tuple[str, float, float]]:
    """A label, and the loss before and after tuning: on a mesh twice as fine, and at a later time. A failure is NaN."""
    try:
        reference = case.reference() if reference is None else reference
        if (
            isinstance(reference, Solution)
            and reference.space.mesh.elements[0] <= 2 * case.scheme.space.mesh.elements[0]
        ):
            warn("The reference is too coarse to score a finer mesh. Give [reference] a factor of 4 or more.")
        else:
            yield "on a finer mesh", *_losses(case, tuned, reference, 2)
        if not case.is_steady:
            start = case.stepping({})["t0"]
            end = float(start + _LONGER * (case.ts[-1] - start))
            later = [each.replace({"time.save": [end], "time.start": start}) for each in (case, tuned)]
            yield f"at t = {end:.6g}", *_losses(later[0], later[1], later[0].reference(), 1)
    except (ValueError, RuntimeError, MemoryError) as error:
        warn(f"The result is saved, but could not be verified further. {error}")


def _losses(case: BaseCase, tuned: BaseCase, reference: AnyReference, factor: int) -> tuple[float, float]:
    def loss(each: BaseCase) -> float:
        scheme, u0 = (each.scheme, each.u0) if factor == 1 else refined_problem(each.scheme, each.initial, factor)
        solution = each.trial(scheme, u0, factor)
        target = Target(scheme, reference, each.ts, each.tuning().get("field", 0))
        return float(each.loss()(solution, target)) if solution.ok else np.nan

    return loss(case), loss(tuned)
