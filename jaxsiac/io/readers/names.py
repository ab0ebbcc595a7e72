"""The names that people and programs give to coordinates and fields."""

import re
from collections.abc import Mapping, Sequence

from ...mesh.mesh import AXES

# What a user says the columns are: {name in the file: meaning}, or one meaning a column, with "" for none.
Columns = Mapping[str, str] | Sequence[str | None]

LONGITUDE = re.compile(r"(?:nav)?(?:lon|lng|long|longitude)(?:deg|dd|rho)?", re.IGNORECASE)
LATITUDE = re.compile(r"(?:nav)?(?:lat|latitude)(?:deg|dd|rho)?", re.IGNORECASE)
_TIME = re.compile(r"t|(?:elapsed|sim|model)?(?:time|zeit|temps|tiempo|date|datum|duration)\w*|elapsed\w*")
# Each meaning's spellings, in groups from the surest to the least sure. Two names in one group are ambiguous.
_SCALARS = {
    "t": ["t time times ts solutiontime"],
    "density": ["density", "rho dens den massdensity", "d"],
    "pressure": ["pressure", "p press pres prs staticpressure"],
    "energy": ["totalenergy etot rhoe rhoet energystagnationdensity", "energy", "e ener eng"],
    "bed": ["bed", "b zb bottom elevation elev topography topo bathymetry bedlevel bedelevation", "height z"],
    "depth": ["depth", "h waterdepth", "height waterheight"],
}
# The stems of vectors, and what stands for their components alone.
_VECTORS = {
    "velocity": (["velocity", "vel", "u v"], ["u", "v", "w"]),
    "momentum": (["momentum", "mom rhou rhov rhovel", "m"], ["rhou", "rhov", "rhow"]),
    "discharge": (["discharge", "hu hv uh", "q momentum mom"], ["hu", "hv", "hw"]),
}
_ON_A_MAP = ("easting", "northing")
_POSITIONS = "points coordinate coordinates coord coords cellcenters"
_BOOKKEEPING = re.compile(
    r"|[ijkn#]|no|nr|id|idx|index|row|cell|node|(point|cell|node)(id|index)|unnamed\d*|arclength|vtk\w+|timestep|step"
)
TOTAL_ENERGY = frozenset(_SCALARS["energy"][0].split())


def bare(name: str) -> str:
    """A name without its unit in brackets, its quotes and its padding."""
    return re.sub(r"\s*[(\[{].*", "", name).strip("#\"' \t")


def squashed(name: str) -> str:
    """A name's letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", bare(name).lower().replace("ρ", "rho").replace("ϱ", "rho"))


def is_bookkeeping(name: str) -> bool:
    """Whether a column only counts or marks the rows."""
    return bool(_BOOKKEEPING.fullmatch(squashed(name)))


def spellings(meaning: str, names: Sequence[str], dim: int) -> list[set[str]]:
    """The squashed names that may stand for `meaning` among `names`, in groups from the surest down."""
    stem, _, letter = meaning.partition("_")
    present = set(map(squashed, names))
    if meaning in AXES:
        n = AXES.index(meaning) + 1
        others = {f"x{n}v", f"x{n}", f"{meaning}c", f"{meaning}pos", f"{meaning}position", *_ON_A_MAP[n - 1 : n]}
        return [{meaning}, others | _components(_POSITIONS, n - 1, present)]
    if stem in _VECTORS and letter in ("", *AXES):
        axis = AXES.index(letter or "x")
        groups, alone = _VECTORS[stem]
        own = _components(groups[0], axis, present) | ({stem} if dim == 1 and axis == 0 else set())
        whole = [set(group.split()) for group in groups[1:]] if dim == 1 and axis == 0 else []
        return [own, {alone[axis]}, *(_components(group, axis, present) for group in groups[1:]), *whole]
    return [set(group.split()) for group in _SCALARS.get(meaning, [squashed(meaning)])]


def _components(stems: str, axis: int, present: set[str]) -> set[str]:
    """vel_x, x-vel, and vel1 or vel:0, by whether the file counts from 0."""
    letter = AXES[axis]
    return {
        name
        for stem in stems.split()
        for name in (stem + letter, letter + stem, f"{stem}{axis + (f'{stem}0' not in present)}")
    }


def is_time(name: str) -> bool:
    """Whether a name is one for the times of a record."""
    return bool(_TIME.fullmatch(squashed(name)))


def has_position(names: Sequence[str]) -> bool:
    """Whether one of the names is that of the first coordinate, or two are a longitude and a latitude."""
    present = set(map(squashed, names))
    is_on_globe = all(any(map(angle.fullmatch, present)) for angle in (LONGITUDE, LATITUDE))
    return is_on_globe or any(group & present for group in spellings("x", names, 1))


def known_among(names: Sequence[str]) -> list[str]:
    """The names that are those of a coordinate or a built-in field, or only count rows."""
    meanings = [*AXES, *(set(_SCALARS) - {"bed"}), *_VECTORS, *(f"{stem}_{a}" for stem in _VECTORS for a in AXES)]
    known = {spelling for meaning in meanings for group in spellings(meaning, names, 1) for spelling in group}
    return [name for name in names if is_bookkeeping(name) or squashed(name) in known]


def coordinates_among(names: list[str], meanings: Mapping[str, str]) -> dict[str, str]:
    """The array that holds each coordinate. T is the time only if nothing else is."""
    axes = {}
    for axis in ("t", *AXES):
        known = [n for group in spellings(axis, names, 3) for n in names if squashed(n) in group and n not in meanings]
        if found := [n for n in names if meanings.get(n) == axis] or sorted(known, key=lambda n: n == "T"):
            axes[axis] = found[0]
    return axes
