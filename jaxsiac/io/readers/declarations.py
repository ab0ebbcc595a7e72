"""What a table declares of its columns: their names, and a unit or a time zone, wherever that stands."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ...support.arguments import suggest
from ...support.printing import warn
from .cells import ZONE
from .delimited import Record
from .names import bare, is_time, squashed
from .units import declared_unit, find_unit, is_quantity, is_scaled, measures

_UNIT = r"(?:units?(?:[ _]?(?:of[ _]?measure(?:ment)?|name|code|symbol)){0,2}|uom|einheit|unit[éà]s?|unidad|eenheid)"
_LABELLED = re.compile(rf"(.*?)(?<![a-z]){_UNIT}\b[\s:=;,\"]*(?:are |is |in )*(.+)", re.IGNORECASE)
# What a remark may call the values, the heights of a map, and its positions.
_VALUES = re.compile(r"(?i)^\W*$|\b(ts_|parameter|variable|quantity|values?|data|all|readings?|measurement)\b")
_VERTICAL = re.compile(r"(?i)\b(z|vertical|heights?|elevations?|depths?|levels?)\b")
_HORIZONTAL = re.compile(r"(?i)\b(xy|horizontal|coordinates?|positions?)\b")
_ZONE = re.compile(rf"(?:(?<![A-Z\d])|(?<=TIME))(?:{ZONE}|utc|gmt|Utc|Gmt)(?![A-Za-z\d])")
# What follows "Time zone:" or "Times are in". A line with a date may say when the file was made, on another clock.
_OF_ZONE = re.compile(
    r"(?i)(?!.*(?:\d[-/.:]\d\d?[-/.:]\d|local(?! standard time \())).*?(?:zone\b|\btz\b|\b(?=utc[ _]offset\b)"
    r"|(?:date|time|stamp)s?(?: (?!series)\w+){0,3}?(?: in | are (?!in)| ?[(\[:=]))(.*)"
)
_PLACE = re.compile(r"\b(?:Africa|America|Asia|Australia|Europe|Pacific|Atlantic|Indian|US|Canada)/[\w/-]+")
# A header that names both winter and summer time means the clocks of such a place.
_SEASONAL = {"PDT PST": "America/Los_Angeles", "MDT MST": "America/Denver", "CDT CST": "America/Chicago"}
_SEASONAL |= {"EDT EST": "America/New_York", "BST GMT": "Europe/London", "CEST CET": "Europe/Berlin"}
# What is evidently a zone, though its offset may be unknown.
_SOME_ZONE = re.compile(r"(?:^\W*|[(\[/])(?!L[SD]T)[A-Z]{1,3}[DEMS]T(?:[)\]]|$)|\w+ (?:Standard|Daylight|Summer) Time")
# The USGS's codes fix the unit, whether or not a file repeats it.
_USGS = {"00060": "Discharge, ft3/s", "72137": "Discharge, ft3/s", "00065": "Gage height, ft", "00045": "Rain, inches"}
_USGS_NAME = re.compile(r"(?:(\d+)_|X_)?(\d{5})(?:_(\d{5}))?")


def unit_of(record: Record, column: int, is_timing: bool = False, is_strict: bool = False) -> str | None:
    """The unit that the file gives for a column, known or not. A doubt gets a warning, or if strict an error."""
    own = units_by_row(record, column, is_timing)
    if len(distinct := sorted(set(filter(None, own)))) > 1 and len(set(map(find_unit, distinct))) > 1:
        row = next(i for i, cell in enumerate(own) if cell and cell != next(filter(None, own)))
        raise ValueError(
            f"{record.where(row)}: the unit of {record.label(column)} changes to {own[row]!r}. Keep the rows of one "
            "quantity, in one unit."
        )
    said = re.split(r",\s*|-", re.sub(r"\s*\(.*?\)", "", description(record, column)))
    found = [named_unit(record, column, is_timing), *distinct, *filter(is_quantity, said[:0:-1])]
    unit = next(filter(find_unit, found), None) or _remarked_unit(record, column, is_timing, is_strict)
    return unit or next(filter(None, found), None)


def named_unit(record: Record, column: int, is_timing: bool = False) -> str | None:
    """The unit in a column's name, or else in the row below it."""
    unit = declared_unit(record.names[column], is_timing)
    below = [*record.units[column:], ""][0]
    return unit if find_unit(unit) else below or unit


def unit_columns(record: Record) -> dict[int, str]:
    """The columns that hold units, each with the rest of its name, as the "flow" of "flow_unit"."""
    words = [i for i in range(len(record.names)) if record.layout.kinds[i : i + 1] != ["number"]]
    if record.header is None:
        return {i: "" for i in words if all(len(cell) > 1 and is_quantity(cell) for cell in set(record.columns[i]))}
    return {i: squashed(match[1]) for i in words if (match := re.fullmatch(f"(?i)(.*?){_UNIT}", bare(record.names[i])))}


def units_by_row(record: Record, column: int, is_timing: bool = False) -> Sequence[str]:
    """The cells of the column of units that belongs to this one: by its name, as the only one, or as the next."""
    subjects = unit_columns(record)
    names = {squashed(name) for name in record.names} - {""}
    own = [i for i, subject in subjects.items() if subject and subject == squashed(record.names[column])]
    free = [i for i, subject in subjects.items() if subject not in names and is_time(subject) == is_timing]
    found = own or [i for i in free if len(free) == 1 or i == column + 1]
    return record.columns[found[0]] if found else ()


def description(record: Record, column: int) -> str:
    """What the USGS's preamble or the Environment Agency's measure says that a column holds, or ""."""
    if codes := _USGS_NAME.fullmatch(record.names[column]):
        pattern = re.compile(r"#\s+" + r"\s+".join(filter(None, codes.groups())) + r"\s+(\D.*)")
        said = (match[1].strip() for line in record.remarks.values() if (match := pattern.match(line)))
        return next(said, _USGS.get(codes[2], ""))
    if record.names[column] != "value":
        return ""
    first = {name: cells[0] for name, cells in zip(record.names, record.columns, strict=True)}
    return _USGS.get(first.get("parameter_code", "").zfill(5)) or first.get("measure", "").rpartition("/")[2]


def columns_named(record: Record, key: str) -> list[int]:
    """The columns with this name; or else with it in any letter case, with or without the unit."""

    def letters(text: str) -> str:
        return re.sub(r"[\W_]+", "", text.lower())

    def aliases(i: int) -> list[str]:
        name = squashed(record.names[i])
        unit = letters(named_unit(record, i) or "")
        parameter = [codes[2]] if (codes := _USGS_NAME.fullmatch(record.names[i])) else []
        return [name, name + unit, name.removesuffix(unit), letters(description(record, i).split(",")[0]), *parameter]

    found = [i for i, name in enumerate(record.names) if name == key]
    found = found or [i for i, name in enumerate(record.names) if letters(name) == letters(key)]
    return (found or [i for i in range(len(record.names)) if letters(key) in aliases(i)]) if letters(key) else []


def find_column(record: Record, key: str | int, argument: str) -> int:
    """The column that the user's `argument` picks, by its index or its name."""
    if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
        raise TypeError(f"{argument} must be a column's name or its index from 0; got {key!r}.")
    found = columns_named(record, key) if isinstance(key, str) else [int(key)] * bool(0 <= key < len(record.names))
    if len(found) == 1:
        return found[0]
    hint = f"Give its index, from 0 to {len(record.names) - 1}, as in {argument}={[*found, 1][0]}."
    if any(record.names) and isinstance(key, str) and not found:
        hint = suggest(key, filter(None, record.names))
    raise ValueError(f"{record.path} has {len(found) or 'no'} columns named {key!r}. {hint}")


def zone_of(record: Record, columns: Sequence[int], is_needed: bool) -> str:
    """The zone in the names of the times' columns, as in "Time (GMT)" or "DateTimeUTC", or in a remark; or ""."""
    texts = [f"{record.names[i]} {named_unit(record, i) or ''}" for i in columns]
    texts += [match[1] for line in _remarks(record) if (match := _OF_ZONE.match(line))]
    # NDBC, whose header this is, gives all times in UTC.
    texts += ["UTC"] * (record.names[:4] in (["YY", "MM", "DD", "hh"], ["YYYY", "MM", "DD", "hh"]))
    for text in texts:
        text = re.sub(r"(?i)utc[ _]offset[\s:=;,]*(?=[+-])", "UTC", text)
        text = re.sub(r"(^\W*|\()(?=Eastern|Central|Mountain|Pacific)(.)\w+ ([SD])[a-z]+ Time", r"\1\2\3T", text)
        found = set(_PLACE.findall(text) or _ZONE.findall(text))
        # Of "CET (UTC+1)" the offset is the surer.
        if len(exact := [zone for zone in found if re.search(r"[\d/]", zone)] or list(found)) == 1:
            return exact[0]
        if place := _SEASONAL.get(" ".join(sorted(found))):
            return place
        if is_needed and (found or _SOME_ZONE.search(text)):
            remedy = "Name one, such as UTC+05:30 or America/Denver."
            warn(f"{record.path}: {text.strip(' :')!r} is no known time zone, so that of the start is taken. {remedy}")
        if found:
            break
    return ""


def _remarks(record: Record) -> Iterator[str]:
    """The remarks above and below the rows, apart from the names and the units."""
    header = record.header.line + 1 if record.header else 0
    end = header if record.units else record.lines[0]
    lines = [x for n, x in record.remarks.items() if (header != n < end or n > record.lines[-1]) and len(x) < 200]
    # ZRXP joins its keywords to their values, and several of those into one line.
    pieces = (piece for line in lines[-2000:] for piece in re.split(r"\|\*\||(?<=\w{3})\. (?=[A-Z])", line))
    return (re.sub("^(#?)(?:C(UNIT)|(TZ))", r"\1\2\3 ", piece).strip(' \t#%!*/;,".') for piece in pieces)


def _remarked_unit(record: Record, column: int, is_timing: bool, is_strict: bool) -> str | None:
    """The unit of a line such as "Unit: l/s" or "Flow in cfs". One that may be meant for the column gets a warning."""
    name = bare(record.names[column])
    is_axis = squashed(name) in ("x", "y", "easting", "northing")
    own, other = (_HORIZONTAL, _VERTICAL) if is_axis else (_VERTICAL, _HORIZONTAL)
    meant: list[str] = []
    mentioned: list[str] = []
    for line in _remarks(record):
        labelled = _LABELLED.fullmatch(line)
        subject, text = labelled.groups() if labelled else (line, line)
        listed = re.split(r"\s*[,;\t]\s*", text) if labelled else []
        text = listed[column] if len(listed) == len(record.names) else text
        unit = text if find_unit(text) else declared_unit(re.sub("[:=]", " ", text), is_timing)
        is_said = unit and not unit.isupper() and re.search(rf"(\b(in|of)\s+|[(\[,;:=]\s*){re.escape(unit)}", line)
        # A line with a number of its own gives a fact, such as the height of the gauge.
        if not (unit and (labelled or is_said)) or re.search(r"(?<![\w^/*-])\d", line.replace(unit, "")):
            continue
        if is_timing:
            is_meant = len(listed) == len(record.names) or re.search(r"(?i)\b(t|times?|zeit)\b", subject)
            meant += [unit] * bool(is_meant and measures(unit, "s"))
        elif is_quantity(unit) and (own.search(subject) or not other.search(subject)):
            is_named = name and re.search(rf"(?i)(?<!\w){re.escape(name)}s?(?!\w)", subject)
            is_general = _VALUES.search(subject) or (labelled and own.search(subject))
            is_another = any(re.search(rf"(?i)\b{re.escape(bare(n))}\b", subject) for n in record.names if bare(n))
            if (is_named or is_general) and not re.search("(?i)thousand|million|hundred|tenth", line):
                meant.append(unit)
            elif is_named or not is_another:
                mentioned.append(unit)
    if len(set(map(find_unit, meant))) == 1:
        return meant[0]
    if doubtful := list(filter(is_scaled, meant + mentioned)):
        cause = f"{record.path}: a remark mentions the unit {doubtful[0]}, but it is unclear whether"
        message = f'{cause} {record.label(column)} is in it. Put the unit in the name, or give unit="{doubtful[0]}".'
        if is_strict:
            raise ValueError(message)
        warn(message)
    return None
