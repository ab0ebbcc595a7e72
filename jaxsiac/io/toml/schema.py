"""The keys of a case file, and their types."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Tag

from .sections import part
from .validation import Columns, Constants, Formulas, Real, Reals, Section, Whole, Wholes, Word

Side = Annotated[Any, part("side")]


class MeshSection(Section):
    bounds: Annotated[list[list[Real]], BeforeValidator(lambda v: _nested(v))] | None = None
    elements: Wholes | None = None
    edges: Annotated[list[list[Real]], BeforeValidator(lambda v: _nested(v))] | None = None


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


class TimeSection(Section):
    save: Reals | None = None
    end: Real | None = None
    interval: Real | None = None
    start: Real = 0.0
    dt: Real | None = None
    cfl: Real | None = None
    max_steps: Whole | None = None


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


class TuneSection(Section):
    parameters: Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)] | None = None
    iterations: Whole | None = None
    optimiser: Annotated[Literal["adam", "sgd", "rmsprop", "lbfgs"], Word] | None = None
    learning_rate: Real | None = None
    field: str | None = None
    weight: Real | None = None
    allowance: Real | None = None
    wiggle_weight: Real | None = None
    ensemble: list[Constants] | None = None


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
    probes: list[Reals] | None = None
    time: TimeSection
    reference: ReferenceSection | None = None
    tune: TuneSection | None = None
    sweep: SweepSection | None = None
    dataset: DatasetSection | None = None
