"""The units that gauges and maps declare, and their conversion to SI."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float


class Unit(NamedTuple):
    """A value in this unit is `value * factor + offset` in the unit `si`."""

    factor: float
    si: str
    offset: float = 0.0


def _table(si: str, factors: dict[str, float], offset: float = 0.0) -> dict[str, Unit]:
    return {name: Unit(factor, si, offset) for names, factor in factors.items() for name in names.split()}


_FOOT = 0.3048
_GALLON = 3.785411784e-3
# The spellings are in lower case, without spaces.
_UNITS = {
    **_table("", {"si 1 - none dimensionless": 1}),
    **_table("m", {"m meter metre": 1, "km kilometer kilometre": 1e3, "dm": 0.1, "cm centimeter centimetre": 0.01}),
    **_table("m", {"mm millimeter millimetre": 1e-3, "in inch inches": 0.0254, "fathom": 6 * _FOOT}),
    **_table("m", {"ft foot feet internationalfoot": _FOOT, "usft ftus footus ussurveyfoot ussurveyfeet": 1200 / 3937}),
    # Weather models give rain as a mass of water on an area.
    **_table("m", {"kg/m2 l/m2": 1e-3}),
    **_table("s", {"s sec second": 1, "ms msec millisecond": 1e-3, "min minute": 60, "h hr hour": 3600}),
    **_table("s", {"d day": 86400, "week": 604800}),
    **_table("m2", {"m2": 1, "ft2": _FOOT**2}),
    **_table("m3", {"m3 cubicmeter cubicmetre": 1, "l liter litre": 1e-3, "megaliter megalitre": 1e3}),
    **_table("m3", {"ft3 cuft cubicfoot cubicfeet": _FOOT**3, "acreft acrefeet": 43560 * _FOOT**3}),
    **_table("m3/s", {"cumec cms m3s": 1, "cfs cusec": _FOOT**3, "kcfs": 1e3 * _FOOT**3, "lps": 1e-3}),
    **_table("m3/s", {"gpm": _GALLON / 60, "mgd": 1e6 * _GALLON / 86400}),
    **_table("m/s", {"kn kt knot": 1852 / 3600, "mph": 0.44704, "mmh mmhr": 1e-3 / 3600}),
    **_table("Pa", {"pa": 1, "hpa mb mbar millibar": 100, "kpa": 1e3, "mpa": 1e6, "dbar": 1e4, "bar": 1e5}),
    **_table("Pa", {"atm": 101325, "psi": 6894.757293168}),
    **_table("K", {"k kelvin": 1}),
    **_table("K", {"degc celsius degcelsius": 1}, 273.15),
    **_table("K", {"degf fahrenheit degfahrenheit": 5 / 9}, 459.67 * 5 / 9),
}
_DATUM = re.compile(
    r"(m|cm|mm|ft|feet|met(?:er|re)s?)[\s,_]*"
    r"(?:above\b.*|[+ü].*|aod|asd|ald|od|a\.?s\.?l\.?|a?msl|ahd|nap|nh?n|ngf|cd|mllw|n[ag]vd ?\d*)"
)
_PER_INTERVAL = re.compile(r"(.+?)\s*(?:/|\bper\b)\s*(?:interval|step|time ?step|row)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s+([^\W\d].*?)\s*", re.IGNORECASE)
_EXAMPLES = "m, cm, mm, ft, in, mm/h, in/h, mm/day, m3/s, l/s, cfs, m3/h, hPa, kPa, bar or degC"
# For the keys of a case: the SI units that each can have, and an example.
_QUANTITIES = {
    "rain": (["m/s"], "mm/h"),
    "infiltration": (["m/s"], "mm/h"),
    "discharge": (["m3/s", "m2/s"], "m3/s"),
    "velocity": (["m/s"], "m/s"),
    "level": (["m"], "m"),
    "pressure": (["Pa"], "kPa"),
    "temperature": (["K"], "degC"),
    "time": (["s"], "h"),
    "friction": ([], "si"),
    "slope": ([], "si"),
}


def to_si(values: ArrayLike, unit: str) -> Float[np.ndarray, "*shape"]:
    """Convert values to SI units: metres, seconds, pascals and kelvins.

    Args:
        values: a number or an array.
        unit: a length, time, volume, pressure or temperature, or a length, area or volume per time. Examples are
            "ft", "mm/h", "mm/15min", "l/s", "cfs", "m3 s-1", "hPa" and "degC". "si" leaves the values alone.

    Returns:
        The values in float64.

    Raises:
        ValueError: if the unit is unknown.
    """
    known = unit_named(unit)
    return np.asarray(values, float) * known.factor + known.offset


def unit_named(text: str, prefix: str = "") -> Unit:
    """The unit that a user asks for, or an error that starts with `prefix`."""
    if not isinstance(text, str) or (unit := find_unit(text)) is None:
        raise ValueError(
            f'{prefix}The unit {text!r} is unknown. Give one such as {_EXAMPLES}, or "si" to leave the numbers alone.'
        )
    return unit


def find_unit(text: str | None) -> Unit | None:
    """The unit with this spelling, if there is one."""
    # ML is a megalitre, and ml is not.
    text = re.sub(r"\bM[Ll]\b", "megalitre", text or "").strip().lower()
    if match := _DATUM.fullmatch(text):
        text = match[1]
    text = text.translate(str.maketrans("²³¹⁻−", "231--", "^*"))
    text = re.sub(r"°|º|degrees?", "deg", text)
    text = re.sub(r"[\s_]per[\s_]", "/", text)
    text = re.sub(r"[\s.·]+([a-z]+)-([12])", lambda power: f"/{power[1]}{power[2].strip('1')}", text)
    text = re.sub(r"(?<=[a-z])-(?=[a-z])|[\s_]", "", text)
    if unit := _simple(text):
        return unit
    if not (rate := re.fullmatch(r"(.+)/([1-9]\d*)?([a-z]+)", text)):
        return None
    amount = _simple(rate[1])
    period = _simple(rate[3])
    if amount is None or period is None or amount.si not in ("m", "m2", "m3") or period.si != "s":
        return None
    return Unit(amount.factor / (int(rate[2] or 1) * period.factor), f"{amount.si}/s")


def with_unit(text: object, quantity: str) -> float | None:
    """The value in SI units of a number that is followed by its unit, as in "50 mm/h"; or None for anything else."""
    match = _WITH_UNIT.fullmatch(text) if isinstance(text, str) else None
    if match is None or find_unit(match[2]) is None:
        return None
    check_quantity(match[2], quantity)
    return float(to_si(float(match[1]), match[2]))


def check_quantity(text: str | None, quantity: str, prefix: str = "") -> None:
    """Raise if a unit is known, and is not one of this quantity."""
    unit = find_unit(text)
    if unit is not None and unit.si and quantity in _QUANTITIES and unit.si not in _QUANTITIES[quantity][0]:
        raise ValueError(f'{prefix}{text} is no unit of {quantity}. Give one such as "{_QUANTITIES[quantity][1]}".')


def measures(text: str | None, si: str) -> bool:
    """Whether a unit is known, and converts to the SI unit `si`."""
    return (unit := find_unit(text)) is not None and unit.si == si


def depth_per_interval(text: str | None) -> str | None:
    """The "mm" of "mm/interval", or None for another kind of unit."""
    match = _PER_INTERVAL.fullmatch(text.strip()) if isinstance(text, str) else None
    return match[1] if match and measures(match[1], "m") else None


def conversion(text: str | None) -> str:
    """A clause that tells a user what became of values in this unit."""
    if not text:
        return "with no unit declared, so taken as SI"
    if (unit := find_unit(text)) is None:
        return f"left in the unknown unit {text!r}"
    if not unit.si:
        return "left as they are"
    return f"in {unit.si}" if (unit.factor, unit.offset) == (1, 0) else f"converted from {text} to {unit.si}"


def declared_unit(name: str, is_time: bool = False) -> str | None:
    """The unit in a column's name, as in "Q (l/s)", "Q in l/s" or "rain_mm_h". Only brackets may hold unknown ones."""
    bracketed = [text.strip() for text in re.findall(r"[(\[{]([^)\]}]*)[)\]}]", name)]
    pieces = [piece for text in bracketed for piece in (text, *re.split(r"\s*[,;]\s*|^in\s+", text))]
    if known := [piece for piece in pieces if find_unit(piece)]:
        return known[0]
    plain = re.sub(r"\s*[(\[{].*", "", name)
    endings = [plain[match.end() :] for match in re.finditer(r"^|[\s_,/]+", plain)]
    for ending in endings:
        for spelling in (ending, ending.replace("_", "/")):
            if is_time and measures(spelling, "s"):
                return spelling
            # In level_min, flow_in, gauge_1 and point_k, the ending is no unit.
            is_word = spelling.lower() in ("in", "k", "l", "m2", "m3") or measures(spelling, "s")
            if not is_time and not is_word and (unit := find_unit(spelling)) and unit.si:
                return spelling
    return bracketed[-1] or None if bracketed else None


def _simple(text: str) -> Unit | None:
    is_plural = text.endswith("s") and (len(text) > 3 or text in ("hrs", "kts"))
    return _UNITS.get(text) or (_UNITS.get(text[:-1]) if is_plural else None)
