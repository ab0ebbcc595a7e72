"""A case's [calibrate]: its measurements, bounds and priors."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from ..equations.shallow_water import bed_of
from ..io.readers.observations import kind_of_unit, observations_with_reading
from ..io.readers.units import with_unit
from ..support.annotations import Options
from ..tuning.calibration.observations import Observations, Prior
from .base import BaseCase

if TYPE_CHECKING:
    from ..io.toml.schema import CalibrateSection, ObservationsSection


def observations_of(case: BaseCase, section: "CalibrateSection") -> list[Observations]:
    """The sets of measurements. Their gauges are the case's probes."""
    if not section.observations:
        raise ValueError('Name the measurements, as in observations = { file = "gauges.csv", field = "water_level" }.')
    if not isinstance(case.spec.probes, dict):
        raise ValueError("The gauges need names and positions. List them in [probes], as in bridge = [120, 40].")
    return [_observations(case, each) for each in section.observations]


def options_of(section: "CalibrateSection") -> Options:
    """The arguments of `calibrate` that the section gives."""
    priors = {
        name: Prior(
            _in_si("spread", prior.spread), prior.mean, prior.length and [_in_si("length", x) for x in prior.length]
        )
        for name, prior in (section.prior or {}).items()
    }
    options: Options = {"parameters": section.parameters, "bounds": section.bounds, "prior": priors}
    return options if section.iterations is None else options | {"iterations": section.iterations}


def check_constants(case: BaseCase, names: Sequence[str], of_initial: Collection[str]) -> None:
    """Raise if a constant that is to be fitted acts on nothing."""
    used = {name.rpartition(".")[2].lower() for name in [*case.scheme.parameters, *of_initial]}
    for name, value in (case.spec.constants or {}).items():
        if name.lower() in map(str.lower, names) and name.lower() not in used:
            cause = "is made from other constants. Fit those" if isinstance(value, str) else "is in no formula. Use it"
            raise ValueError(f"The constant {name} cannot be fitted, as it {cause}.")


def _observations(case: BaseCase, section: "ObservationsSection") -> Observations:
    keys: Options = {"field": case.scheme.fields[0]} | section.model_dump(exclude_none=True)
    if section.field is None and bed_of(case.scheme.equation) is not None:
        raise ValueError('Say what the gauges measured, as in field = "water_level" or field = "depth".')
    kind = kind_of_unit(keys["field"])
    path = case.folder / keys.pop("file")
    if isinstance(noise := keys.get("noise"), dict):
        keys["noise"] = {name: _in_si("noise", value, kind) for name, value in noise.items()}
    elif noise is not None:
        keys["noise"] = _in_si("noise", noise, kind)
    observations, case.readings[str(path)] = observations_with_reading(
        path, case.spec.probes, start=case.spec.time.date or case.date, **keys
    )
    first = case.stepping({})["t0"]
    last = float(case.ts[-1])
    if observations.ts[0] < first or observations.ts[-1] > last + 1e-9 * (last - first):
        raise ValueError(
            f"{path} reaches from t = {observations.ts[0]:.10g} to {observations.ts[-1]:.10g}, beyond the run, "
            f"{first:.10g} to {last:.10g}. Extend the run, or keep a part with between = [{first:.10g}, {last:.10g}]."
        )
    return observations


def _in_si(name: str, spread: float | str, kind: str = "") -> float:
    if not isinstance(spread, str):
        return spread
    value = with_unit(spread, kind)
    if value is None:
        raise ValueError(f'{name} must be a number, or one with its unit such as "2 cm"; got {spread!r}.')
    # A spread in °C is the same in K.
    return value - (with_unit(f"0 {spread.lstrip('+-.0123456789 ')}", kind) or 0.0)
