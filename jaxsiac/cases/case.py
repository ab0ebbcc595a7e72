"""A case: a problem with its scheme, reference and tuning settings."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core import storage
from ..core.checks import number, suggest
from ..core.printing import warn
from ..core.types import State, Vector
from ..equations.euler import Euler
from ..equations.shallow_water import ShallowWater
from ..files.data import Data, read_data
from ..references import exact
from ..references.fine import finite_volume, refined
from ..references.gridded import AnyReference
from ..scheme import Scheme
from ..solver.inputs import check_initial_data, control_of
from ..solver.probes import probe_points
from ..solver.solution import Solution
from ..solver.solve import solve
from ..steppers.tableau import SSPRK33
from ..subcells.space import SubcellDG
from ..tuning.result import TuningResult
from ..tuning.target import ErrorAndOvershoot, Target
from ..tuning.tune import DEFAULT_ITERATIONS, decaying_adam, tune
from .changes import changed
from .constants import Constants
from .functions import FieldFormulas
from .times import save_times

if TYPE_CHECKING:
    from .dataset import DatasetResult
    from .schema import CaseSpec

_BUILT_IN = Path(__file__).with_name("builtin")


class Case:
    """A checked case. Get one from `load_case`."""

    scheme: Scheme
    """The scheme."""
    ts: Vector
    """The save times."""
    initial: Callable[..., Any]
    """The initial data, as f(x, ...)."""
    readings: dict[str, str]
    """For each data file that has been read so far, which of its columns were taken for what."""

    def __init__(self, table: Mapping[str, Any], source: storage.PathLike, folder: Path) -> None:
        from . import build, schema, validation

        version = next((value for key, value in table.items() if key.lower() == "version"), 1)
        storage.check_version("case", version, source)
        self._spec: CaseSpec = validation.validated(schema.CaseSpec, table, source)
        self._source, self._folder, time = source, folder, self._spec.time
        self.readings = {}
        self._data: Data | None = None
        with build.located(source):
            self.scheme, self._constants = build.scheme_of(self._spec), Constants(self._spec.constants or {})
            self._start, initial = time.start, self._spec.initial
            with build.located("in [time]"):
                first = time.save[0] if time.save else time.end
                if first is None:
                    raise ValueError("Give the save times, or the end and perhaps an interval.")
            with build.located("in [initial]"):
                if isinstance(initial, schema.DataSection):
                    self._read_initial(self._folder / initial.file, initial.columns, first)
                else:
                    self.initial = functools.partial(self._formulas(initial), time.start)
            with build.located("in [time]"):
                self.ts = save_times(time, self._start)
                control_of(self.scheme, self.ts, self._start, time.dt, time.cfl, time.max_steps, float)
            if self._spec.probes is not None:
                probe_points(self._spec.probes, self.scheme.space.mesh, float)

    @property
    def constants(self) -> dict[str, float]:
        """The value of every constant."""
        return {name: self._constants.value(name) for name in self._constants.names}

    @property
    def has_reference(self) -> bool:
        """Whether the case names a reference."""
        return self._spec.reference is not None

    @property
    def has_probes(self) -> bool:
        """Whether the case names probes."""
        return self._spec.probes is not None

    @property
    def title(self) -> str:
        """The case's title, or its file's name."""
        return self._spec.title or Path(self._source).stem

    def digest(self) -> str:
        """A hash of the data files that the case reads, or '' if there are none."""
        names = (getattr(section, "file", None) for section in (self._spec.initial, self._spec.reference))
        return " ".join(storage.file_digest(self._folder / name) for name in names if name)

    @functools.cached_property
    def u0(self) -> State:
        """The initial state, in the case's dtype or else JAX's default."""
        from .build import located

        if self._spec.dtype == "float64" and jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise ValueError('The case asks for float64. First call jax.config.update("jax_enable_x64", True).')
        with located(f"{self._source}: in [initial]"):
            sampled = functools.partial(self._data.state, self.scheme) if self._data else self.scheme.space.interpolate
            u0 = sampled(self.initial, self._spec.dtype or float)
            check_initial_data(self.scheme, u0)
        return u0

    def replace(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with other values for dotted keys, as in {"space.degree": 4}. None removes a key."""
        return Case(changed(self._table(self._folder), changes), self._source, self._folder)

    def solve(self, **options: Any) -> Solution:
        """Run the case. The options are those of `solve`."""
        return solve(self.scheme, self.u0, self.ts, **self.stepping({"probes": self._spec.probes} | options))

    def reference(self) -> AnyReference:
        """Compute or read the reference: by default, second-order finite volumes."""
        from . import build, schema, validation

        section = self._spec.reference or validation.validated(schema.ReferenceSection, {}, self._source)
        problem = (self.scheme, self.initial, self.ts)
        with build.located(f"{self._source}: in [reference]"):
            if section.kind == "file" or (section.file and "kind" not in section.model_fields_set):
                if "file" not in section.given("file", "columns"):
                    raise ValueError('Name the data, as in file = "reference.csv".')
                path = self._folder / str(section.file)
                return self._read(path, self.ts.tolist(), section.columns).as_reference(path)
            if section.kind == "formula":
                return self._formulas(section.given("state").get("state", {}))
            if section.kind == "riemann":
                return self._riemann(**section.given("position"))
            if section.kind == "refined":
                return refined(*problem, t0=self._start, **section.given("factor"))
            if section.kind == "subcell":
                plain = self.scheme.replace(
                    space=SubcellDG(self.scheme.space.mesh, 3), correction=None, viscosity=None, stepper=SSPRK33()
                )
                return refined(plain, *problem[1:], t0=self._start, **section.given("factor"))
            return finite_volume(*problem, t0=self._start, **section.given("cells", "order"))

    def target(self, reference: AnyReference | None = None) -> Target:
        """The reference at the save times, ready to measure a solution's error."""
        reference = self.reference() if reference is None else reference
        return Target(self.scheme, reference, self.ts, self._tuning().get("field", 0))

    def tune(self, reference: AnyReference | Sequence[AnyReference] | None = None, **options: Any) -> TuningResult:
        """Tune as the case says. The options are those of `tune`, and come first.

        `reference` replaces the case's own. For an ensemble give a list with one for each member, or
        one that serves them all.
        """
        import optax

        settings = self._tuning()
        members = [self._with_constants(values) for values in settings.pop("ensemble", [])] or [self]
        if any(np.any(m.scheme.parameters[k] != v) for m in members for k, v in self.scheme.parameters.items()):
            raise ValueError(
                "An ensemble varies the initial data, so its constants cannot also be in a source or side."
            )
        name, rate = settings.pop("optimiser", None), settings.pop("learning_rate", None)
        rate = None if rate is None else number("learning_rate", rate, above=0)
        options = {key: settings[key] for key in ("parameters", "iterations", "field") if key in settings} | options
        if name == "lbfgs":
            options.setdefault("optimizer", optax.lbfgs(rate))
        elif name in ("sgd", "rmsprop"):
            options.setdefault("optimizer", getattr(optax, name)(rate or 0.1))
        elif rate is not None:
            iterations = options.get("iterations", DEFAULT_ITERATIONS)
            options.setdefault("optimizer", decaying_adam(rate, iterations))
        u0s = [member.u0 for member in members]
        references: Any = [member.reference() for member in members] if reference is None else reference
        references = references if isinstance(references, list | tuple) else [references] * len(members)
        return tune(self.scheme, u0s, references, **self.stepping({"ts": self.ts, "loss": self._loss()} | options))

    def sweep(self, path: storage.PathLike, *, overwrite: bool = False, progress: bool | None = None) -> Any:
        """Run the case's sweep into a NetCDF file, or resume it, and return the xarray dataset."""
        from .sweep import Sweep

        return Sweep(self).run(path, overwrite, progress)

    def dataset(
        self, path: storage.PathLike, *, overwrite: bool = False, progress: bool | None = None
    ) -> "DatasetResult":
        """Run the case's [dataset] into an HDF5 file for training, or resume it. Failed runs are listed."""
        from . import schema
        from .dataset import Dataset

        return Dataset(self, self._spec.dataset or schema.DatasetSection(), path, self._source).run(overwrite, progress)

    def with_parameters(self, scheme: Scheme) -> "Case":
        """A copy whose equation, correction, viscosity and steepness are those of a tuned scheme."""
        from .describe import describe_part

        parts = {name: getattr(scheme, name) for name in ("equation", "correction", "viscosity")}
        changes = {name: None if part is None else describe_part(part) for name, part in parts.items()}
        for name, value in scheme.parameters.items():
            if name.startswith("space."):
                changes[name] = float(value)
            elif ".constants." in name and value != self.scheme.parameters[name]:
                changes[f"constants.{name.rpartition('.')[2]}"] = float(value)
        return self.replace(changes)

    def to_toml(self, folder: storage.PathLike | None = None) -> str:
        """The case as text. Data files are named as seen from `folder`, by default the case's own."""
        import tomli_w

        return tomli_w.dumps(self._table(Path(folder).absolute() if folder else self._folder))

    def save(self, path: storage.PathLike, overwrite: bool = False) -> None:
        """Write the case atomically."""
        storage.write_bytes(path, self.to_toml(Path(path).absolute().parent).encode(), overwrite)

    def __repr__(self) -> str:
        return f"Case {self.title!r}, to t = {self.ts[-1]:.6g}\n{self.scheme!r}"

    def _read(self, path: Path, ts: list[float], columns: Any) -> Data:
        data = read_data(path, self.scheme, ts, columns)
        self.readings[str(path)] = data.reading
        return data

    def _read_initial(self, path: Path, columns: Any, first_save: float) -> None:
        """Unless the case names its start, the clock goes on from the file's time."""
        time = self._spec.time
        self._data = self._read(path, [time.start], columns)
        data = self._data.values
        ts = np.asarray(data.ts, float)
        if "start" not in time.model_fields_set and not (ts == 0).any():
            reached = ts[np.isfinite(data.entropy)] if isinstance(data, Solution) else ts
            if len(before := reached[reached <= first_save]):
                self._start = float(before[-1])
            elif len(ts) == 1:
                warn(
                    f"{path} holds t = {ts[0]:g}, after the first save time, so the clock starts at 0. Give time.start."
                )
        self.initial = self._data.at(self._start, path)

    def _table(self, folder: Path) -> dict[str, Any]:
        table = self._spec.model_dump(exclude_none=True, exclude_unset=True)
        for section in (table["initial"], table.get("reference", {})):
            if "file" in section and not Path(section["file"]).is_absolute():
                path = (self._folder / section["file"]).resolve()
                # On Windows no relative path leads to another drive.
                with contextlib.suppress(ValueError):
                    path = Path(os.path.relpath(path, folder.resolve()))
                section["file"] = path.as_posix()
        return table | {"version": storage.FORMATS["case"]}

    def stepping(self, options: dict[str, Any]) -> dict[str, Any]:
        """The case's arguments for `solve`, and these."""
        time = self._spec.time
        step = {} if "dt" in options or "cfl" in options else {"dt": time.dt, "cfl": time.cfl}
        return {"t0": self._start, "max_steps": time.max_steps} | step | options

    def _tuning(self) -> dict[str, Any]:
        return self._spec.tune.model_dump(exclude_none=True) if self._spec.tune else {}

    def _loss(self) -> ErrorAndOvershoot:
        settings = self._tuning()
        return ErrorAndOvershoot(**{k: settings[k] for k in ("weight", "allowance", "wiggle_weight") if k in settings})

    def _formulas(self, given: Mapping[str, str]) -> Callable[..., Any]:
        values = FieldFormulas(given, self.scheme.equation, self.scheme.space.mesh.dim, self._constants)
        return functools.partial(values.conserved, self.scheme.equation)

    def _with_constants(self, values: Mapping[str, float]) -> "Case":
        for name in values:
            if name.lower() not in map(str.lower, known := self._spec.constants or {}):
                raise ValueError(f"{self._source}: {name!r} is not among the [constants]. {suggest(name, known)}")
        return self.replace({f"constants.{name}": value for name, value in values.items()})

    def _riemann(self, position: float = 0.0) -> AnyReference:
        equation, mesh, start = self.scheme.equation, self.scheme.space.mesh, self._start
        if mesh.dim != 1 or not isinstance(equation, Euler | ShallowWater):
            raise ValueError("An exact Riemann solution exists for 1D Euler and shallow water. Use finite-volume.")
        x = np.linspace(*mesh.bounds[0], 2001)[1::2]
        states = np.asarray(equation.to_primitive(self.initial(x)), float).T
        left, right = states[0].tolist(), states[-1].tolist()
        still = isinstance(equation, Euler) or left[1] == right[1] == 0
        if not (still and np.allclose(states, np.where(x[:, None] < position, left, right), atol=0)):
            raise ValueError(
                f"The initial data must be two constant states that meet at position = {position:g}. "
                "Water must start still."
            )
        if isinstance(equation, Euler):
            return lambda t, x: exact.euler_riemann(t - start, x, left, right, position, float(equation.gamma))
        return lambda t, x: exact.dam_break(t - start, x, left[0], right[0], position, float(equation.gravity))


def problems() -> list[str]:
    """The names of the ready-made cases."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_case(source: storage.PathLike = "burgers", changes: Mapping[str, Any] | None = None) -> Case:
    """A case from a TOML file, or a ready-made one by a name from `problems()`.

    `changes` replaces values by their dotted keys, as in {"mesh.elements": [100]}.
    """
    from .validation import read_toml

    path, name = Path(source), str(source).lower().replace("_", "-")
    if not path.is_file():
        if name not in problems():
            hint = "Check the path." if path.suffix else suggest(name, problems())
            raise FileNotFoundError(f"{source} is neither a case file nor a ready-made case. {hint}")
        return Case(changed(read_toml(_BUILT_IN / f"{name}.toml"), changes or {}), name, Path.cwd())
    return Case(changed(read_toml(path), changes or {}), path, path.absolute().parent)
