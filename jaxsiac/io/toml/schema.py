"""The keys of a case file, and their types."""

import datetime
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Tag

from ..readers.units import with_unit
from .sections import one_of, part
from .validation import Columns, Constants, Formulas, Listed, Numbers, Real, Reals, Section, Text, Whole, Wholes, Word

Side = Annotated[Any, part("side")]
Points: Any = one_of((dict, dict[str, Reals]), (object, list[Reals]))


class PointsSection(Section):
    file: str | None = None
    points: Numbers = None


PointsOrFile = Annotated[PointsSection, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)]


class MeshSection(Section):
    bounds: Annotated[list[list[Real]], BeforeValidator(lambda v: _nested(v))] | None = None
    elements: Wholes | None = None
    edges: Annotated[list[list[Real]], BeforeValidator(lambda v: _nested(v))] | None = None
    cell_size: Reals | None = None
    on_pixels: bool | None = None
    mapping: list[Text] | None = None
    wake_cut: Whole | None = None
    aerofoil: PointsOrFile | None = None
    far: Real | None = None
    wall_spacing: Real | None = None
    scale: Real | None = None
    grid: PointsOrFile | None = None
    coarsen: Whole | None = None


def _nested(value: object) -> object:
    return [value] if isinstance(value, list) and value and not isinstance(value[0], list) else value


class BoundarySection(Section):
    all: Side = None
    left: Side = None
    right: Side = None
    bottom: Side = None
    top: Side = None
    back: Side = None
    front: Side = None


class SpaceSpec(Section):
    mesh: MeshSection
    space: Annotated[Any, part("space")] = None


class SchemeSpec(SpaceSpec):
    version: Whole = 1
    limiter: bool = True
    equation: Annotated[Any, part("equation")] = None
    correction: Annotated[Any, part("correction")] = None
    viscosity: Annotated[Any, part("viscosity")] = None
    stepper: Annotated[Any, part("stepper")] = None
    obstacle: Annotated[Any, part("obstacle")] = None
    boundary: BoundarySection | None = None
    constants: Constants | None = None
    source: Formulas | None = None


def _in_si(quantity: str) -> BeforeValidator:
    """The conversion of a number that is given with a unit of this quantity."""
    return BeforeValidator(lambda value: value if (number := with_unit(value, quantity)) is None else number)


Duration = Annotated[Real, _in_si("time")]
Durations = Annotated[list[Duration], Listed]
Height = Annotated[Real, _in_si("level")]


class TimeSection(Section):
    save: Durations | None = None
    end: Duration | None = None
    interval: Duration | None = None
    start: Duration = 0.0
    dt: Real | None = None
    cfl: Real | None = None
    max_steps: Whole | None = None
    stops: Durations | None = None
    date: Annotated[str, BeforeValidator(lambda v: v.isoformat() if isinstance(v, datetime.date) else v)] | None = None


class FloodSection(Section):
    wet_depth: Height | None = None


class SteadySection(Section):
    tolerance: Real | None = None
    max_iterations: Whole | None = None


class ForcesSection(Section):
    boundary: Annotated[str, Word] | None = None
    chord: Real | None = None
    centre: Reals | None = None
    free_stream: one_of((dict, Formulas), (object, list[Text])) = None  # type: ignore[valid-type]


def _flag_as_table(value: object) -> object:
    return {} if value is True else None if value is False else value


class ReferenceSection(Section):
    kind: Annotated[Literal["finite-volume", "refined", "subcell", "file", "formula", "riemann"], Word] = (
        "finite-volume"
    )
    cells: Wholes | None = None
    order: Whole | None = None
    factor: Whole | None = None
    file: str | None = None
    columns: Columns | None = None
    state: Formulas | None = None
    position: Real | None = None


class FileSection(Section):
    file: str


Names = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


class TuneSection(Section):
    parameters: Names | None = None
    iterations: Whole | None = None
    optimiser: Annotated[Literal["adam", "sgd", "rmsprop", "lbfgs"], Word] | None = None
    learning_rate: Real | None = None
    field: str | None = None
    weight: Real | None = None
    allowance: Real | None = None
    wiggle_weight: Real | None = None
    ensemble: list[Constants] | None = None
    data: FileSection | None = None
    batch_size: Whole | None = None
    window: Whole | None = None
    validation: Whole | None = None
    seed: Whole | None = None
    until_converged: bool | None = None


class ObservationsSection(Section):
    file: str | None = None
    values: dict[str, float | str] | None = None
    field: str | None = None
    noise: float | str | dict[str, float | str] | None = None
    columns: dict[str, int | str] | None = None
    between: tuple[Duration, Duration] | None = None
    time: int | str | None = None
    unit: str | None = None
    time_unit: str | None = None
    date_format: str | None = None


class PriorSection(Section):
    spread: float | str
    mean: Numbers = None
    length: Annotated[list[float | str], Listed] | None = None


class CalibrateSection(Section):
    parameters: Names | None = None
    observations: Annotated[list[ObservationsSection], Listed] | None = None
    bounds: dict[str, tuple[float, float]] | None = None
    prior: (
        dict[str, Annotated[PriorSection, BeforeValidator(lambda v: v if isinstance(v, dict) else {"spread": v})]]
        | None
    ) = None
    iterations: Whole | None = None


class RangeSection(Section):
    low: Real | None = None
    high: Real | None = None
    count: Whole | None = None
    log: bool = False
    values: list[Real] | None = None


Range = Annotated[RangeSection, BeforeValidator(lambda v: {"values": v} if isinstance(v, list) else v)]


class SweepSection(Section):
    kind: Annotated[Literal["grid", "random"], Word] = "grid"
    samples: Whole | None = None
    seed: Whole | None = None
    score: bool | None = None
    keep_states: bool | None = None
    vary: dict[str, Range] | None = None


class DatasetSection(Section):
    runs: Whole = 64
    seed: Whole = 0
    layout: Annotated[Literal["the-well", "pdebench"], Word] = "the-well"
    cells: Wholes | None = None
    batch: Whole | None = None
    vary: dict[str, Range] | None = None


class DataSection(Section):
    file: str
    columns: Columns | None = None


def _initial_kind(table: object) -> str:
    is_file = isinstance(table, DataSection) or (isinstance(table, dict) and "file" in map(str.lower, table))
    return "data" if is_file else "formulas"


class CaseSpec(SchemeSpec):
    title: str = ""
    dtype: Annotated[Literal["float64", "float32"], Word] | None = None
    initial: Annotated[
        Annotated[DataSection, Tag("data")] | Annotated[Formulas, Tag("formulas")], Discriminator(_initial_kind)
    ]
    probes: Points = None
    flood: Annotated[FloodSection | None, BeforeValidator(_flag_as_table)] = None
    time: TimeSection = TimeSection()
    steady: Annotated[SteadySection | None, BeforeValidator(_flag_as_table)] = None
    forces: Annotated[ForcesSection | None, BeforeValidator(_flag_as_table)] = None
    reference: ReferenceSection | None = None
    tune: TuneSection | None = None
    calibrate: CalibrateSection | None = None
    sweep: SweepSection | None = None
    dataset: DatasetSection | None = None
