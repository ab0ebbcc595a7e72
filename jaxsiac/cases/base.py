"""A problem with its scheme and its reference."""

import contextlib
import dataclasses
import datetime
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from ..analysis.forces import check_surface
from ..analysis.references.fine import finite_volume, lacking, refined, refined_problem
from ..analysis.references.gridded import AnyReference
from ..equations.beds import AbstractRaster
from ..equations.series import TimeSeries, start_date
from ..io.readers.data import Data, read_data
from ..io.readers.names import Columns
from ..io.toml.constants import Constants
from ..io.toml.functions import FieldFormulas
from ..scheme import Scheme
from ..solver.flood import DEFAULT_WET_DEPTH
from ..solver.inputs import check_initial_data, control_of, wet_depth_of
from ..solver.probes import probe_points, with_steady_probes
from ..solver.solution import Solution
from ..solver.solve import solve
from ..solver.steady.steady import steady
from ..spaces.subcell.space import SubcellDG
from ..support import storage
from ..support.annotations import Function, Options, State, Vector
from ..support.printing import warn
from ..support.ranges import owner_of
from ..tuning.target import ErrorAndOvershoot, Target
from .changes import case_key, changed
from .initial import at_level
from .riemann import riemann_reference
from .times import save_times

if TYPE_CHECKING:
    from ..io.toml.schema import CaseSpec

T = TypeVar("T")
# The refinement of the reference for a case that the finite volumes cannot solve.
FALLBACK_FACTOR = 4
# The sections whose data files decide what a run gives.
_PROBLEM = ("initial", "reference", "equation", "obstacle", "boundary", "mesh")


class BaseCase:
    """All of a `Case` but its studies, which are built on this."""

    scheme: Scheme
    """The equation with its discretisation and boundary conditions, as `solve` and `tune` take it."""
    ts: Vector
    """The times at which a run of the case saves its solution."""
    initial: Function
    """The initial condition, as a function `f(*x)` that gives the conserved fields. Use it to sample another mesh."""
    readings: dict[str, str]
    """A sentence for each data file read so far, which says how its columns were understood. Check it for new files."""

    def __init__(self, table: Mapping[str, Any], source: storage.PathLike, folder: Path, text: str = "") -> None:
        from ..io.toml import build, schema, validation

        version = next((value for key, value in table.items() if key.lower() == "version"), 1)
        storage.check_version("case", version, source)
        self.spec: CaseSpec = validation.validated(schema.CaseSpec, table, source)
        # A case with a version may have been stored by a release whose cells did not lie on pixels.
        self._as_released: Options | None = None
        mesh = self.spec.mesh
        has_pixels = mesh.cell_size and getattr(getattr(self.spec.equation, "bed", None), "file", None)
        if has_pixels and mesh.on_pixels is None and "version" not in self.spec.model_fields_set:
            self._as_released = {**table, "version": 1}
            table = changed(dict(table), {"mesh.on_pixels": True})
            self.spec = validation.validated(schema.CaseSpec, table, source)
        # What the case was loaded from, so that it can be written in the same words.
        self._origin = (self.spec, dict(table), text)
        self.source = source
        self.folder = folder
        if self.is_steady == ("time" in self.spec.model_fields_set):
            fault = (
                "[time] and [steady] exclude each other. Remove one."
                if self.is_steady
                else "time is missing. Add it, or [steady]."
            )
            raise ValueError(f"{source}: {fault}")
        time = schema.TimeSection(save=[0.0]) if self.is_steady else self.spec.time
        self.readings = {}
        self._data: Data | None = None
        self.initial_formulas: FieldFormulas | None = None
        with build.located(source):
            self.scheme = build.scheme_of(self.spec, None, folder, self.readings)
            self._constants = Constants(self.spec.constants or {})
            self._start = time.start
            initial = self.spec.initial
            with build.located("in [time]"):
                first = time.save[0] if time.save else time.end
                if first is None:
                    raise ValueError("Give the save times, or the end and perhaps an interval.")
            with build.located("in [initial]"):
                if isinstance(initial, schema.DataSection):
                    self._read_initial(self.folder / initial.file, initial.columns, first)
                else:
                    formulas = self._formulas(initial)
                    self.initial = functools.partial(formulas.conserved, self.scheme.equation, time.start)
                    self.initial_formulas = formulas
            with build.located("in [time]"):
                self.ts = save_times(time, self._start)
                control_of(self.scheme, self.ts, self._start, time.dt, time.cfl, time.max_steps, float, time.stops)
            if self.spec.probes is not None:
                probe_points(self.spec.probes, self.scheme.space, float)
            if self.is_steady and self.spec.flood is not None:
                raise ValueError("A flood is recorded in time, and this case is steady. Remove [flood].")
            with build.located("in [forces]"):
                if self.forces is not None:
                    check_surface(self.scheme, self.forces.get("boundary"))
            if self.spec.flood is not None:
                with build.located("in [flood]"):
                    wet_depth_of(self.scheme, self._flood()["wet_depth"], float)

    @property
    def constants(self) -> dict[str, float]:
        """The value of each name in `[constants]`, including those that are formulas in the others."""
        return {name: self._constants.value(name) for name in self._constants.names}

    @property
    def has_reference(self) -> bool:
        """Whether the case has a `[reference]` section. Without one, `reference` computes the default."""
        return self.spec.reference is not None

    @property
    def has_probes(self) -> bool:
        """Whether the case lists probes, the points at which a run records its state at every step."""
        return self.spec.probes is not None

    @property
    def is_steady(self) -> bool:
        """Whether the case asks for a steady state, rather than a run in time."""
        return self.spec.steady is not None

    @property
    def forces(self) -> Options | None:
        """The keyword arguments for `analysis.coefficients`, or None without `[forces]` or an aerofoil mesh."""
        given = self.forces_at({})
        if given and "free_stream" in given:
            given["free_stream"] = list(map(float, given["free_stream"]))
        return given

    def forces_at(self, constants: Options) -> Options | None:
        """`forces`, with other values for some of the constants. They may be traced."""
        given = None if self.spec.forces is None else self.spec.forces.model_dump(exclude_none=True)
        if given and "free_stream" in given:
            given["free_stream"] = self._free_stream(given["free_stream"], constants)
        return {"boundary": "bottom"} | (given or {}) if self.spec.mesh.aerofoil else given

    @property
    def date(self) -> str | None:
        """The date at t = 0 in ISO 8601: that of `[time]`, or else of the case's time series, if there is one."""
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat((self.spec.time.date or "").strip()).isoformat()
        return start_date(self.scheme)

    @property
    def title(self) -> str:
        """The title for figures and messages: the case's `title`, or else the name of its file."""
        return self.spec.title or Path(self.source).stem

    def digest(self) -> str:
        """A hash of the data files that the case reads, or '' if there are none."""
        return " ".join(map(storage.file_digest, data_files(self)))

    @functools.cached_property
    def u0(self) -> State:
        """The initial state on the scheme's space, as `solve` takes it. It has the case's `dtype`, or JAX's default."""
        from ..io.toml.build import located

        if self.spec.dtype == "float64" and jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise ValueError('The case asks for float64. First call jax.config.update("jax_enable_x64", True).')
        # It is kept, so it must not belong to a trace during which it is first asked for.
        with located(f"{self.source}: in [initial]"), jax.ensure_compile_time_eval():
            u0 = self.sampled(self.spec.dtype or float)
            check_initial_data(self.scheme, u0)
        return u0

    def sampled(self, dtype: DTypeLike) -> State:
        """The initial state in this `dtype`, unchecked."""
        if self._data is not None:
            return self._data.state(self.scheme, self.initial, dtype)
        assert self.initial_formulas is not None
        u0 = self.scheme.space.interpolate(self.initial, dtype)
        return at_level(self.scheme, self.initial_formulas, self._start, u0)

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy of the case with some keys changed, as `--set` does on the command line.

        Use it to run one problem at several resolutions, or with several schemes.

        Args:
            changes: the new values by their dotted keys, as in `{"space.degree": 4}`. None removes a key.

        Returns:
            The new case.

        Raises:
            ValueError: if the changed case is not valid. The message names the key.
        """
        case = type(self)(changed(self._table(self.folder), changes), self.source, self.folder)
        case._origin = self._origin
        return case

    def solve(self, **options: Any) -> Solution:
        """Run the case to its last save time, or to its steady state. Use it as `jaxsiac run` from Python.

        Args:
            **options: keyword arguments of `jaxsiac.solve`, or of `jaxsiac.steady` for a steady case. They override
                the case's own settings.

        Returns:
            The `Solution`.

        Raises:
            SolverError: if the run fails.
        """
        if self.spec.steady is not None:
            solution = self.settled(self.scheme, self.u0, options)
            points = self.spec.probes and probe_points(self.spec.probes, self.scheme.space, self.u0.dtype)
            return with_steady_probes(solution, points) if points else solution
        options = self.stepping({"probes": self.spec.probes} | self._flood() | options)
        solution = self.resumed(
            lambda case: solve(case.scheme, case.u0, case.ts, **options), options.get("checkpoint")
        )[1]
        return dataclasses.replace(solution, date=self.date)

    def resumed(self, work: Callable[[Self], T], *stored: storage.PathLike | None) -> tuple[Self, T]:
        """The case that some work is done on, and its result. Work that was `stored` keeps the mesh that it had."""
        if self._as_released is not None and any(path and Path(path).exists() for path in stored):
            with contextlib.suppress(storage.ForeignCheckpoint, FileExistsError):
                earlier = type(self)(self._as_released, self.source, self.folder, self._origin[2])
                result = work(earlier)
                if earlier.scheme.space.mesh != self.scheme.space.mesh:
                    warn(f"{stored[0]} was begun on cells that do not lie on the terrain's pixels, and keeps them.")
                return earlier, result
        return self, work(self)

    def reference(self) -> AnyReference:
        """Compute or read the reference solution that `[reference]` describes. Use it to plot or measure errors.

        Without that section it is a fine finite-volume solution. If the finite volumes lack a term of the problem,
        such as viscosity or a bed, it is a run of the case's own scheme on a finer mesh. For a steady case it is the
        steady state on a mesh that is twice as fine.

        Returns:
            A `Reference`, a `Solution` or a function `f(t, *x)`.
        """
        from ..io.toml import build, schema, validation

        section = self.spec.reference or validation.validated(schema.ReferenceSection, {}, self.source)
        problem = (self.scheme, self.initial, self.ts)
        with build.located(f"{self.source}: in [reference]"):
            if section.kind == "file" or (section.file and "kind" not in section.model_fields_set):
                if "file" not in section.given("file", "columns"):
                    raise ValueError('Name the data, as in file = "reference.csv".')
                path = self.folder / str(section.file)
                return self._read(path, self.ts.tolist(), section.columns).as_reference(path)
            if section.kind == "formula":
                formulas = self._formulas(section.given("state").get("state", {}))
                return functools.partial(formulas.conserved, self.scheme.equation)
            if self.is_steady:
                if "kind" in section.model_fields_set and section.kind != "refined":
                    raise ValueError('The reference of a steady case has the kind "refined", "formula" or "file".')
                return self.settled(*refined_problem(self.scheme, self.initial, section.factor or 2), {})
            if section.kind == "riemann":
                return riemann_reference(self.scheme, self.initial, self._start, **section.given("position"))
            if section.kind == "refined":
                return refined(*problem, t0=self._start, **section.given("factor"))
            if section.kind == "subcell":
                plain = self.scheme.replace(
                    space=SubcellDG(self.scheme.space.mesh, 3), correction=None, viscosity=None, stepper=None
                )
                return refined(plain, *problem[1:], t0=self._start, **section.given("factor"))
            if lacking(self.scheme) and not set(section.model_fields_set) - {"factor"}:
                return refined(*problem, section.factor or FALLBACK_FACTOR, self._start)
            return finite_volume(*problem, t0=self._start, **section.given("cells", "order"))

    def target(self, reference: AnyReference | None = None) -> Target:
        """Sample the reference solution at the save times. Use it to score a run, as in `target.error(solution)`.

        Args:
            reference: the solution to compare with. By default the case's own reference is computed.

        Returns:
            The `Target`.
        """
        reference = self.reference() if reference is None else reference
        return Target(self.scheme, reference, self.ts, self.tuning().get("field", 0))

    def with_parameters(self, scheme: Scheme) -> Self:
        """Return a copy of the case with the parameters, the correction and the viscosity of another scheme.

        Use it after `tune`, to run or save the case with the tuned values.

        Args:
            scheme: the scheme to take them from, such as that of a `TuningResult`.

        Returns:
            The new case.
        """
        from ..io.toml.describe import describe_part
        from ..io.toml.meshes import describe_box

        changes = {
            name: getattr(scheme, name) and describe_part(getattr(scheme, name)) for name in ("correction", "viscosity")
        }
        own = self.scheme.parameters
        if type(scheme.equation) is not type(self.scheme.equation):
            changes["equation"] = describe_part(scheme.equation)
        for name, value in scheme.parameters.items():
            if name.partition(".")[0] in changes or (
                name != "space.steepness" and np.array_equal(value, own.get(name, ()))
            ):
                continue
            if ".constants." in name:
                changes[f"constants.{name.rpartition('.')[2]}"] = float(value)
            elif not name.endswith(".factor") and isinstance(
                table := owner_of(scheme, name), AbstractRaster | TimeSeries
            ):
                changes[case_key(name.rpartition(".")[0])] = describe_part(table)
            else:
                changes[case_key(name)] = np.asarray(value).tolist()
        if self.spec.mesh.cell_size and changes.keys() & {"equation", "equation.bed"}:
            # The bed is no longer the file that made the mesh.
            changes["mesh"] = describe_box(self.scheme.space.mesh)
        return self.replace(changes)

    def to_toml(self, folder: storage.PathLike | None = None, *, as_written: bool = False) -> str:
        """Return the case as the text of a case file. Use it to print or compare cases, and `save` to write one.

        Args:
            folder: the folder that the paths of data files are relative to. By default it is the case's own.
            as_written: whether to write it for people, as `jaxsiac show` does, with the comments, formulas and units
                of its source. By default it is in the normal form that result files record, which has no comments,
                and in which "1/pi" is a number. Both load to the same case.

        Returns:
            The TOML text.
        """
        from ..io.toml.printing import toml_text
        from ..io.toml.writing import case_text

        table = self._table(Path(folder).absolute() if folder else self.folder)
        if not as_written:
            # Sweeps and data sets resume only if this form is what it was when they began.
            return toml_text(table)
        spec, given, text = self._origin
        return case_text(table, spec.model_dump(exclude_none=True, exclude_unset=True), given, text)

    def save(self, path: storage.PathLike, overwrite: bool = False) -> None:
        """Write the case to a file that `load_case` and the commands read. Use it to keep a changed or tuned case.

        The file keeps the comments, formulas and units of the case's source, and names the data files relative to
        its own folder. It is written atomically.

        Args:
            path: the TOML file to write.
            overwrite: whether to replace a file that exists.

        Raises:
            FileExistsError: if the file exists and `overwrite` is false.
        """
        text = self.to_toml(Path(path).absolute().parent, as_written=True)
        storage.write_bytes(path, text.encode(), overwrite)

    def __repr__(self) -> str:
        return f"Case {self.title!r}, to t = {self.ts[-1]:.6g}\n{self.scheme!r}"

    def _read(self, path: Path, ts: list[float], columns: Columns | None) -> Data:
        data = read_data(path, self.scheme, ts, columns)
        self.readings[str(path)] = data.reading
        return data

    def _read_initial(self, path: Path, columns: Columns | None, first_save: float) -> None:
        """Unless the case names its start, the clock goes on from the file's time."""
        time = self.spec.time
        self._data = self._read(path, [time.start], columns)
        data = self._data.values
        ts = np.asarray(data.ts, float)
        if "start" not in time.model_fields_set and not (ts == 0).any():
            reached = ts[np.isfinite(np.asarray(data.entropy))] if isinstance(data, Solution) else ts
            if len(before := reached[reached <= first_save]):
                self._start = float(before[-1])
            elif len(ts) == 1:
                warn(
                    f"{path} holds t = {ts[0]:g}, after the first save time, so the clock starts at 0. Give time.start."
                )
        self.initial = self._data.at(self._start, path)

    def _table(self, folder: Path) -> Options:
        table = self.spec.model_dump(exclude_none=True, exclude_unset=True)
        for section in _with_files(table, [*_PROBLEM, "tune", "calibrate"]):
            if not Path(section["file"]).is_absolute():
                path = (self.folder / section["file"]).resolve()
                # On Windows no relative path leads to another drive.
                with contextlib.suppress(ValueError):
                    path = Path(os.path.relpath(path, folder.resolve()))
                section["file"] = path.as_posix()
        return table | {"version": storage.FORMATS["case"]}

    def stepping(self, options: Options) -> Options:
        """The case's arguments for `solve`, and these."""
        if self.is_steady:
            raise ValueError(
                f"{self.source} is steady, and this study needs a run in time. Use [time], or run or sweep it."
            )
        time = self.spec.time
        step = {} if "dt" in options or "cfl" in options else {"dt": time.dt, "cfl": time.cfl}
        return {"t0": self._start, "max_steps": time.max_steps, "stops": time.stops} | step | options

    def settled(self, scheme: Scheme, u0: State, options: Options) -> Solution:
        """The steady state of a scheme, by the settings of [steady] and these."""
        assert self.spec.steady is not None
        return steady(scheme, u0, **self.spec.steady.model_dump(exclude_none=True) | options)

    def trial(self, scheme: Scheme, u0: State, refinement: int = 1) -> Solution:
        """The case's run, steady or in time, with another scheme and start. It is quiet, and a failure does not raise.

        On a mesh that is `refinement` times as fine, a fixed step is that much shorter.
        """
        quietly: Options = {"throw": False, "progress": False}
        if self.is_steady:
            return self.settled(scheme, u0, quietly)
        options = self.stepping(quietly)
        return solve(scheme, u0, self.ts, **options | {"dt": options["dt"] and options["dt"] / refinement})

    def fitting(self, options: Options) -> Options:
        """The case's arguments for the runs of `tune` or `calibrate`, and these."""
        if self.spec.steady is None:
            return self.stepping(options)
        given = {"tolerance": self.spec.steady.tolerance, "max_steps": self.spec.steady.max_iterations}
        return {name: value for name, value in given.items() if value is not None} | options

    def tuning(self) -> Options:
        """The keys of [tune] that are given."""
        return self.spec.tune.model_dump(exclude_none=True) if self.spec.tune else {}

    def loss(self) -> ErrorAndOvershoot:
        """The loss that [tune] describes."""
        settings = self.tuning()
        return ErrorAndOvershoot(**{k: settings[k] for k in ("weight", "allowance", "wiggle_weight") if k in settings})

    def _flood(self) -> Options:
        section = self.spec.flood
        if section is None:
            return {}
        return {"flood": True, "wet_depth": DEFAULT_WET_DEPTH if section.wet_depth is None else section.wet_depth}

    def _free_stream(self, given: Mapping[str, str] | list[str], constants: Options) -> list[Any]:
        """The primitive variables, from formulas in the constants that are listed, or named as in [initial]."""
        equation: Any = self.scheme.equation
        dim = self.scheme.space.mesh.dim
        names = getattr(equation, "primitive_fields", equation.fields)(dim)
        named = given if isinstance(given, Mapping) else dict(zip(names, given, strict=False))
        if len(given) != len(names) or set(named) != set(names):
            raise ValueError(f"free_stream must give {', '.join(names)}.")
        return [self._constants.formula(named[name])({**self._constants, **constants}) for name in names]

    def _formulas(self, given: Mapping[str, str]) -> FieldFormulas:
        return FieldFormulas(given, self.scheme.equation, self.scheme.space.mesh.dim, self._constants, by_level=True)


def data_files(case: BaseCase, *studies: str) -> list[Path]:
    """The files that a case's problem reads, and those of `studies` such as "calibrate"."""
    tables = _with_files(case.spec.model_dump(exclude_none=True), (*_PROBLEM, *studies))
    return [case.folder / table["file"] for table in tables]


def _with_files(table: Options, names: Sequence[str]) -> list[Options]:
    """Within the sections of these names, the tables that name a data file."""

    def within(section: Any) -> list[Options]:
        values = section.values() if isinstance(section, dict) else section if isinstance(section, list) else ()
        inner = [x for value in values if not isinstance(value, float) for x in within(value)]
        return [section, *inner] if isinstance(section, dict) and "file" in section else inner

    return [x for name in names for x in within(table.get(name))]
