"""The units that files and cases declare, and whether they fit their use. pint knows their values."""

import fractions
import functools
import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from ...equations.varying import with_unit_check
from ...support.printing import warn

# The units of this field, with their prefixes. With all of pint's, "Level (dam)" would be read in decametres.
_PREFIXES = {
    "meter gram": "micro milli centi deci kilo",
    "pascal liter newton joule": "milli deci hecto kilo mega",
    "second bar": "micro milli deci",
    "foot inch yard fathom minute hour day week knot mile_per_hour kelvin degree_Celsius degree_Fahrenheit": "",
    "standard_atmosphere pound_force_per_square_inch inch_Hg": "",
}
_KNOWN = {p + name for names, some in _PREFIXES.items() for name in names.split() for p in ["", *some.split()]}
# The spellings of hydrologists and surveyors, without their spaces.
_ALIASES = {
    **dict.fromkeys(("cfs", "ft3s", "cusec", "cusecs"), "ft**3/s"),
    **dict.fromkeys(("cms", "m3s", "cumec", "cumecs"), "m**3/s"),
    **dict.fromkeys(("usft", "ftus", "footus", "ussurveyft", "ussurveyfoot", "ussurveyfeet"), "survey_foot"),
    **dict.fromkeys(("acft", "acreft", "acrefeet", "acrefoot"), "acre_foot"),
    **{"kcfs": "kiloft*ft**2/s", "lps": "l/s", "gpm": "gallon/min", "mgd": "megagallon/day", "fps": "ft/s"},
    **{"mmh": "mm/hour", "mmhr": "mm/hour", "kmh": "km/hour", "internationalfoot": "foot"},
    **{"mb": "mbar", "mpa": "MPa", "degcelsius": "degC", "degfahrenheit": "degF"},
}
# These differ from two units in nothing but letter case.
_DOUBTFUL = re.compile(r"\b(?:Mm|Ms|mpa|K[Nn])(?![A-Za-z])")
# As the ending of a name, as in flow_in and point_k, these are no units.
_WORDS = ("in", "k", "l", "m2", "m3", "mg", "ml", "mn", "mj", "um")
_SI = ("m", "m2", "m3", "s", "m/s", "m2/s", "m3/s", "Pa", "K", "N", "kg", "kg/m3", "kg/s", "J/kg", "m/s2", "J")
# A level names its datum, and a time its origin.
_DATUM = re.compile(
    r"(m|cm|mm|ft|feet|met(?:er|re)s?)[-\s,_]*(?:above\b.*|[+ü].*|aod|asd|ald|od|a\.?s\.?l\.?|a?msl|ahd|nap|nh?n|ngf|cd"
    r"|mllw|n[ag]vd ?\d*)|(\w+) since .*",
    re.IGNORECASE,
)
_FACTOR = re.compile(r"([1-9]\d{0,5})?(cu(?:bic)?(?!mec|sec)|sq(?:uare)?)?([^\W\d]+)([23])?", re.IGNORECASE)
_PER_INTERVAL = re.compile(r"(.+?)\s*(?:/|\bper\b)\s*(?:interval|step|time ?step|row)", re.IGNORECASE)
_WITH_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s+([^\W\d].*?)\s*", re.IGNORECASE)
_EXAMPLES = "m, cm, mm, ft, in, mm/h, in/h, mm/day, m3/s, l/s, cfs, m3/h, hPa, kPa, bar or degC"
# For each use, the SI units that it can have, and an example.
_QUANTITIES = {
    **dict.fromkeys(("rain", "infiltration"), (["m/s"], "mm/h")),
    "level": (["m"], "m"),
    **dict.fromkeys(("friction", "slope"), ([], "si")),
    "discharge": (["m3/s", "m2/s"], "m3/s"),
    "discharge in 2D": (["m3/s"], "m3/s"),
    "velocity": (["m/s"], "m/s"),
    "density": (["kg/m3"], "kg/m3"),
    "pressure": (["Pa"], "kPa"),
    "temperature": (["K"], "degC"),
    "time": (["s"], "h"),
}
# In m/s, which is 3600 mm/h: no rain is this heavy.
HEAVIEST_RAIN = 1e-3
# Beyond these sizes a number without a unit is surely in another than SI, and this is the likely mistake.
_PLAUSIBLE = {
    "rain": (HEAVIEST_RAIN, 'It is in m/s; for another unit write "50 mm/h", or give a file its unit'),
    "infiltration": (HEAVIEST_RAIN, 'It is in m/s; for another unit write "5 mm/h", or give a file its unit'),
    "friction": (5.0, "It is Manning's n, such as 0.03, which is one over Strickler's coefficient"),
    "slope": (5.0, "It is a fall over a length, such as 0.001"),
    "level": (11_100.0, "It is in metres; if the file has feet or centimetres, declare that unit"),
}


class Unit(NamedTuple):
    """A value in this unit is `value * factor + offset` in the unit `si`."""

    factor: float
    si: str
    offset: float = 0.0


def to_si(values: ArrayLike, unit: str, prefix: str = "") -> Float[np.ndarray, "*shape"]:
    """Values in a unit such as "ft", "mm/15min", "m3 s-1" or "degC", in SI units and float64. "si" changes nothing."""
    if not isinstance(unit, str) or (known := find_unit(unit)) is None:
        raise ValueError(f'{prefix}The unit {unit!r} is unknown. Give one such as {_EXAMPLES}, or "si" for none.')
    if _DOUBTFUL.search(unit):
        warn(f"Letter case counts in units. {unit!r} is taken for {known.factor:g} {known.si}. Spell it as in SI.")
    return np.asarray(values, float) * known.factor + known.offset


@functools.lru_cache(maxsize=1024)
def find_unit(text: str | None) -> Unit | None:
    """The unit with this spelling, if there is one. Letter case is ignored only where no unit is spelt just so."""
    text = (text or "").strip()
    if text.lower() in ("si", "1", "-", "none", "dimensionless"):
        return Unit(1.0, "")
    # A lone n is Manning's.
    if text.lower() in ("", "n", "g", "j") or len(text) > 60:
        return None
    if datum := _DATUM.fullmatch(text):
        text = datum[1] or datum[2]
    text = text.translate(str.maketrans("²³¹⁻−", "231--", "^*"))
    text = re.sub(r"(?i)°|º|degrees?", "deg", text)
    text = re.sub(r"(?i)[\s_]per[\s_]", "/", text)
    text = re.sub(r"(?i)(?:[\s.·]+([a-z]+)|(?<=\w)(s|hr?))-(?:1|([23]))", r"/\1\2\3", text)
    text = re.sub(r"(?i)(?<=[a-z])-(?=[a-z])|[\s_]", "", text)
    return _quotient(re.sub(r"/\(?m2s\)?$", "/m2/s", text))


def with_unit(text: object, quantity: str) -> float | None:
    """The value in SI units of a number that is followed by its unit, as in "50 mm/h"; or None for anything else."""
    match = _WITH_UNIT.fullmatch(text) if isinstance(text, str) else None
    return float(for_use(float(match[1]), match[2], quantity)) if match and find_unit(match[2]) else None


def for_use(
    values: ArrayLike, text: str | None, quantity: str, prefix: str = "", is_given: bool = False
) -> Float[np.ndarray, "*shape"]:
    """The values in SI units. A unit that does not fit is refused, and values that may be in another are questioned.

    An unknown unit is refused too if it `is_given` by the user, and not by a file.
    """
    unit = find_unit(text) if isinstance(text, str) else None
    fitting, example = _QUANTITIES.get(quantity, (None, ""))
    if unit and unit.si and fitting is not None and unit.si not in fitting:
        raise ValueError(f'{prefix}{text} is no unit of {quantity}. Give one such as "{example}".')
    if is_given or (unit and fitting):
        return to_si(values, str(text), prefix)
    if text and not unit and (fitting or re.search(r"(?i)\b10+\b|10\^|thousand|million", text)):
        remedy = 'Respell it in the file; or for any but a bed give its unit, or unit="si" to accept that.'
        warn(f"{prefix}{text!r} is no known unit, and is not converted. {remedy}")
    elif quantity in _PLAUSIBLE and (largest := np.abs(values).max(initial=0)) > _PLAUSIBLE[quantity][0]:
        warn(f"{prefix}The {quantity} reaches {largest:g}, which is not plausible. {_PLAUSIBLE[quantity][1]}.")
    return to_si(values, str(text) if unit else "si")


def until_used(table: Any, text: str | None, path: object) -> Any:
    """A series or a raster whose use is not yet known. It meets `for_use` when a boundary or a law takes it."""
    return with_unit_check(table, functools.partial(for_use, table.values, text, prefix=f"{path}: "))


def measures(text: str | None, si: str) -> bool:
    """Whether a unit is known, and converts to the SI unit `si`."""
    return (unit := find_unit(text)) is not None and unit.si == si


def is_quantity(text: str | None) -> bool:
    """Whether a unit is known, and is neither a time nor a pure number."""
    return (unit := find_unit(text)) is not None and unit.si not in ("", "s")


def is_scaled(text: str | None) -> bool:
    """Whether a unit is known, and its numbers differ from those in SI."""
    return (unit := find_unit(text)) is not None and (unit.factor, unit.offset) != (1, 0)


def depth_per_interval(text: str | None) -> str | None:
    """The "mm" of "mm/interval", or None for another kind of unit."""
    match = _PER_INTERVAL.fullmatch(text.strip()) if isinstance(text, str) else None
    return match[1] if match and measures(match[1], "m") else None


def conversion(text: str | None) -> str:
    """A clause that tells a user what became of values in this unit."""
    if (unit := find_unit(text)) is None:
        return f"left in the unknown unit {text!r}" if text else "with no unit declared, so taken as SI"
    if not unit.si:
        return "left as they are"
    return f"converted from {text} to {unit.si}" if is_scaled(text) else f"in {unit.si}"


def declared_unit(name: str, is_time: bool = False) -> str | None:
    """The unit in a column's name, as in "Q (l/s)", "Q in l/s" or "rain_mm_h". Only brackets may hold unknown ones."""
    name = name[-200:]
    bracketed = [text.strip() for text in re.findall(r"[(\[{]([^)\]}]*)[)\]}]", name)]
    pieces = [piece for text in bracketed for piece in (text, *re.split(r"\s*[,;]\s*|^[ie]n\s+", text))]
    if known := list(filter(find_unit, pieces)):
        return next((piece for piece in known if is_quantity(piece) != is_time), known[0])
    plain = re.sub(r"(?i)\s*[(\[{].*|\.$|[\s_](mean|avg)$", "", name)
    # R writes points for brackets and slashes.
    for ending in (plain[match.end() :] for match in re.finditer(r"^|[\s_,/.]+|(?<=[a-z])(?=CFS|Cfs)", plain)):
        for spelling in (ending, re.sub("[_.]", "/", ending)):
            is_word = spelling.lower() in _WORDS and not plain.endswith(", in")
            if measures(spelling, "s") if is_time else is_quantity(spelling) and not is_word:
                return spelling
    return bracketed[-1] or None if bracketed else None


@functools.cache
def _registry() -> Any:
    """Fractions keep the factors exact until they are rounded once."""
    import pint

    return pint.UnitRegistry(non_int_type=fractions.Fraction)


def _quotient(text: str) -> Unit | None:
    """The unit of factors between slashes, such as "m3/s" or "mm/15min". Only known names reach pint's parser."""
    factors: list[str] = []
    count = 1
    for piece in [text] if text.lower() in _ALIASES else text.split("/"):
        match = _FACTOR.fullmatch(piece)
        number, shape, word, digit = match.groups("") if match else ("", "", piece, "")
        if (name := _pint_name(word)) is None or (number and not factors):
            return None
        factors.append(f"({name})**{digit or {'c': 3, 's': 2}.get(shape[:1].lower(), 1)}")
        count *= int(number or 1)
    # Weather models give rain as a mass of water on an area.
    expression = "/".join(factors).replace("(kilogram)**1/(meter)**2", "mm")
    zero, one = (_registry().Quantity(fractions.Fraction(n), expression) for n in (0, 1))
    for si in _SI:
        if one.is_compatible_with(target := re.sub(r"(\d)", r"**\1", si)):
            return Unit(float((one.m_as(target) - zero.m_as(target)) / count), si, float(zero.m_as(target)))
    return None


def _pint_name(word: str) -> str | None:
    for spelling, is_exact in ((word, True), (word.lower(), False)):
        if spelling in _ALIASES:
            return _ALIASES[spelling]
        for prefix, name, _ in _registry().parse_unit_name(spelling, case_sensitive=is_exact):
            if prefix + name in _KNOWN:
                return prefix + name
    return None
