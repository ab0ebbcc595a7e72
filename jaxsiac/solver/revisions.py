"""How the numerics differ from those that wrote a checkpoint, or part of a sweep or a data set."""

import numpy as np

from ..equations.base import AbstractBuiltIn
from ..equations.beds import Bed
from ..equations.boundaries import Outflow, Wall, Where, conditions_of
from ..equations.fluxes import Central, EntropyConservative
from ..equations.no_slip import NoSlip
from ..equations.shallow_water import bed_of
from ..scheme import Scheme, parts_of
from ..spaces.subcell.capturing import ShockCapturing
from ..steppers.tableau import SSPRK33, SSPRK43, AbstractStepper
from ..support import storage
from ..support.annotations import Options
from ..support.printing import warn
from ..support.subclassing import overridden_methods
from ..support.trees import named_leaves

# Raise it when the right-hand side of any scheme changes, and say in `changed_since` which.
NUMERICS = 5
# Revision 3 changed the sums of a state at rest over a `Bed` by less than this share.
_BED_CHANGE = 0.05
# Revisions 4 and 5 changed those of a reference from subcells, and a loss against it, by less than these.
_REFERENCE_CHANGE = 2e-3
_LOSS_CHANGE = 0.05
# The defaults of `ShockCapturing` in revision 4, where today they differ for some law. Its `replace` kept those
# of a gas for water.
_CAPTURING = {"contact_steepening": 5.9, "contact_blend": 1.35, "weno_bias": 4.3, "front_viscosity": 0.18}
# What a fit's checkpoint computes from the first values of its unknowns.
_OF_FIRST_GUESS = ("the optimiser", "the optimiser's later steps", "the first guess", "the prior")
# Revision 1 took subclasses of these for their parents, in some respects.
_SUBCLASSED = (AbstractBuiltIn, Central, EntropyConservative, Outflow, Wall, NoSlip, Where)


def changed_since(numerics: int, scheme: Scheme) -> str | None:
    """How that revision of the numerics treated this scheme, if it differs from today's."""
    is_open = any(isinstance(condition, Outflow) for condition in conditions_of(scheme.boundary))
    on_subcells = scheme.space.holds_means
    if numerics < 3 and scheme.equation.has_dry_states and (on_subcells or (is_open and bed_of(scheme.equation))):
        return "treated shores, friction and Outflow otherwise"
    if numerics < 5 and on_subcells:
        return "captured shocks otherwise"
    if numerics > 1:
        return None
    if any(map(np.iscomplexobj, scheme.parameters.values())):
        return "dropped the imaginary parts of parameters"
    for part in parts_of(scheme):
        if isinstance(part, _SUBCLASSED) and overridden_methods(type(part)):
            return f"did not solve {type(part).__name__} as it is written"
    return None


def warn_of_change(path: storage.PathLike, cause: str | None) -> None:
    """Say that stored work goes on with other numerics, if there is a `cause` from `changed_since`."""
    if cause is not None:
        warn(
            f"{path} is from a version of jaxsiac that {cause}. The work goes on from it; "
            "delete it to have all of it done as this version does."
        )


def has_another_bed(stored: Options, scheme: Scheme) -> bool:
    """Whether the checkpoint is from when subcells took the means of a `Bed` by quadrature, and never its pixels."""
    return stored.get("the numerics", 1) < 3 and scheme.space.holds_means and type(bed_of(scheme.equation)) is Bed


def describe_stepper(stepper: AbstractStepper) -> list[float]:
    """Its tableau, as a checkpoint records it."""
    return [*np.ravel(stepper.a).tolist(), *stepper.b, stepper.relaxation]


def migrated(stored: Options, current: Options, scheme: Scheme) -> Options:
    """A checkpoint's description of its problem, with today's values for those that only a revision has changed."""
    if stored.get("the numerics", 1) >= 5:
        return stored
    tolerances: dict[str, float] = {}
    if has_another_bed(stored, scheme):
        # Still water over that bed had other depths, and so had what is computed from it.
        tolerances |= {name: _BED_CHANGE for name in stored if "initial" in name or "loss" in name}
    if "the reference" in stored and not storage.agree(stored["the reference"], current["the reference"]):
        tolerances |= {name: _LOSS_CHANGE for name in stored if "loss" in name}
        has_solid = scheme.obstacle is not None or bed_of(scheme.equation) is not None
        tolerances["the reference"] = _BED_CHANGE if has_solid else _REFERENCE_CHANGE
    moved = {
        name: current[name]
        for name, rtol in tolerances.items()
        if name in current and storage.agree(stored[name], current[name], rtol)
    }
    was_default = stored.get("the stepper") == [*describe_stepper(SSPRK33()), scheme.limiter]
    if stored.get("the numerics", 1) < 4 and was_default and scheme.space.holds_means and scheme.stepper == SSPRK43():
        moved["the stepper"] = current["the stepper"]
    return stored | moved | _new_defaults(stored, current, scheme)


def _new_defaults(stored: Options, current: Options, scheme: Scheme) -> Options:
    """Today's entries for the constants of shock capturing that were at their defaults, and still are."""
    of_law = named_leaves(scheme.space.bare().fitted(scheme.equation))
    moved = {}
    for short, old in _CAPTURING.items():
        if (name := f"space.shock_capturing.{short}") in stored and name in current:
            defaults = (of_law[f"shock_capturing.{short}"], getattr(ShockCapturing(), short))
            is_default = any(storage.agree(current[name], storage.signature(np.asarray(x)), 1e-6) for x in defaults)
            if is_default and storage.agree(stored[name], storage.signature(np.asarray(old)), 1e-6):
                moved[name] = current[name]
    unknowns = str(stored.get("the parameters tuned", stored.get("the parameters fitted", ""))).split()
    return moved | {name: current[name] for name in _OF_FIRST_GUESS if name in stored and moved.keys() & set(unknowns)}
