"""A case's [calibrate]: its measurements, bounds and priors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..equations.shallow_water import bed_of
from ..io.readers.observations import kind_of_unit, observations_with_reading
from ..io.readers.units import with_unit
from ..support.annotations import Options, State
from ..support.arguments import suggest
from ..tuning.calibration.observations import Observations, Prior
from .base import BaseCase
from .initial import InitialState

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


def initial_state(case: BaseCase) -> State | InitialState:
    """The case's initial state; or if it has formulas, the function that follows their constants."""
    if case.initial_formulas is None:
        return case.u0
    return InitialState(case.initial_formulas, case.fitting({}).get("t0", 0.0), np.dtype(case.u0.dtype))


def check_constants(case: BaseCase, names: Sequence[str]) -> None:
    """Raise if a constant that is to be varied acts on nothing."""
    of_initial = case.initial_formulas.constants if case.initial_formulas else ()
    used = {name.rpartition(".")[2].lower() for name in [*case.scheme.parameters, *of_initial]}
    for name, value in (case.spec.constants or {}).items():
        if name.lower() in map(str.lower, names) and name.lower() not in used:
            is_derived = isinstance(value, str)
            cause = "is made from other constants. Name those" if is_derived else "is in no formula of the flow. Use it"
            raise ValueError(f"The constant {name} cannot be varied, as it {cause}.")


def _observations(case: BaseCase, section: "ObservationsSection") -> Observations:
    keys: Options = {"field": case.scheme.fields[0]} | section.model_dump(exclude_none=True)
    if section.field is None and bed_of(case.scheme.equation) is not None:
        raise ValueError('Say what the gauges measured, as in field = "water_level" or field = "depth".')
    kind = kind_of_unit(keys["field"])
    if ("file" in keys) == ("values" in keys) or ("values" in keys and not case.is_steady):
        raise ValueError("Give a file of measurements; or in a steady case, values = { gauge = 1.2, ... } instead.")
    if isinstance(noise := keys.get("noise"), dict):
        keys["noise"] = {name: _in_si("noise", value, kind) for name, value in noise.items()}
    elif noise is not None:
        keys["noise"] = _in_si("noise", noise, kind)
    if "values" in keys:
        return _steady_observations(case, keys, kind)
    path = case.folder / keys.pop("file")
    observations, case.readings[str(path)] = observations_with_reading(
        path, case.spec.probes, start=case.spec.time.date or case.date, **keys
    )
    if case.is_steady:
        # The rows of a record repeat one measurement.
        points = dict(zip(observations.names, observations.points, strict=True))
        return Observations(None, points, observations.values, observations.field, observations.noise)
    first = case.stepping({})["t0"]
    last = float(case.ts[-1])
    if observations.ts[0] < first or observations.ts[-1] > last + 1e-9 * (last - first):
        raise ValueError(
            f"{path} reaches from t = {observations.ts[0]:.10g} to {observations.ts[-1]:.10g}, beyond the run, "
            f"{first:.10g} to {last:.10g}. Extend the run, or keep a part with between = [{first:.10g}, {last:.10g}]."
        )
    return observations


def _steady_observations(case: BaseCase, keys: Options, kind: str) -> Observations:
    """From the `values` of a section, by the names of the probes."""
    probes: Any = case.spec.probes
    noise = keys.get("noise")
    for key in keys.keys() - {"field", "values", "noise"}:
        raise ValueError(f"{key} says how to read a file, and the values are in the case. Remove it.")
    values: Options = {name: x if isinstance(x, float) else with_unit(x, kind) for name, x in keys["values"].items()}
    for name, value in values.items():
        if name not in probes:
            raise ValueError(f"There is no gauge {name!r}. {suggest(name, probes)}")
        if value is None or (isinstance(noise, dict) and name not in noise):
            raise ValueError(
                f'Give the gauge {name!r} a value, such as 1.2 or "120 cm"; and a noise, if others have one.'
            )
    noise = [noise[name] for name in values] if isinstance(noise, dict) else noise
    return Observations(None, {name: probes[name] for name in values}, list(values.values()), keys["field"], noise)


def _in_si(name: str, spread: float | str, kind: str = "") -> float:
    if not isinstance(spread, str):
        return spread
    value = with_unit(spread, kind)
    if value is None:
        raise ValueError(f'{name} must be a number, or one with its unit such as "2 cm"; got {spread!r}.')
    # A spread in °C is the same in K.
    return value - (with_unit(f"0 {spread.lstrip('+-.0123456789 ')}", kind) or 0.0)
