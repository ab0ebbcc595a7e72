"""A problem with its scheme and its reference."""

import contextlib
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..analysis.references.fine import finite_volume, lacking, refined
from ..analysis.references.gridded import AnyReference
from ..equations.shallow_water import bed_of
from ..io.formats.netcdf import solution_from
from ..io.readers.data import Data, read_data
from ..io.readers.table import Columns
from ..io.toml.constants import Constants
from ..io.toml.functions import FieldFormulas
from ..scheme import Scheme, still_water
from ..solver.inputs import check_initial_data, control_of
from ..solver.probes import probe_points
from ..solver.solution import Solution
from ..solver.solve import solve
from ..spaces.subcell.space import SubcellDG
from ..steppers.tableau import SSPRK33
from ..support import storage
from ..support.annotations import Function, Options, State, Vector
from ..support.arrays import divide
from ..support.printing import warn
from ..tuning.target import ErrorAndOvershoot, Target
from .changes import case_key, changed
from .riemann import riemann_reference
from .times import save_times

if TYPE_CHECKING:
    from ..io.toml.schema import CaseSpec


class BaseCase:
    """All of a `Case` but its studies, which are built on this."""

    scheme: Scheme
    """The scheme."""
    ts: Vector
    """The save times."""
    initial: Function
    """The initial data, as f(x, ...)."""
    readings: dict[str, str]
    """For each data file that has been read so far, which of its columns were taken for what."""

    def __init__(self, table: Mapping[str, Any], source: storage.PathLike, folder: Path) -> None:
        from ..io.toml import build, schema, validation

        version = next((value for key, value in table.items() if key.lower() == "version"), 1)
        storage.check_version("case", version, source)
        self.spec: CaseSpec = validation.validated(schema.CaseSpec, table, source)
        self.source = source
        self._folder = folder
        time = self.spec.time
        self.readings = {}
        self._data: Data | None = None
        self._level: FieldFormulas | None = None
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
                    self._read_initial(self._folder / initial.file, initial.columns, first)
                else:
                    formulas = self._formulas(initial)
                    self.initial = functools.partial(formulas.conserved, self.scheme.equation, time.start)
                    self._level = formulas if formulas.has_level else None
            with build.located("in [time]"):
                self.ts = save_times(time, self._start)
                control_of(self.scheme, self.ts, self._start, time.dt, time.cfl, time.max_steps, float)
            if self.spec.probes is not None:
                probe_points(self.spec.probes, self.scheme.space.mesh, float)

    @property
    def constants(self) -> dict[str, float]:
        """The value of every constant."""
        return {name: self._constants.value(name) for name in self._constants.names}

    @property
    def has_reference(self) -> bool:
        """Whether the case names a reference."""
        return self.spec.reference is not None

    @property
    def has_probes(self) -> bool:
        """Whether the case names probes."""
        return self.spec.probes is not None

    @property
    def title(self) -> str:
        """The case's title, or its file's name."""
        return self.spec.title or Path(self.source).stem

    def digest(self) -> str:
        """A hash of the data files that the case reads, or '' if there are none."""
        names = [section["file"] for section in _with_files(self.spec.model_dump(exclude_none=True))]
        return " ".join(storage.file_digest(self._folder / name) for name in names)

    @functools.cached_property
    def u0(self) -> State:
        """The initial state, in the case's dtype or else JAX's default."""
        from ..io.toml.build import located

        if self.spec.dtype == "float64" and jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise ValueError('The case asks for float64. First call jax.config.update("jax_enable_x64", True).')
        with located(f"{self.source}: in [initial]"):
            u0 = self.sampled(self.spec.dtype or float)
            check_initial_data(self.scheme, u0)
        return u0

    def sampled(self, dtype: DTypeLike) -> State:
        """The initial state in this `dtype`, unchecked."""
        if self._data is not None:
            return self._data.state(self.scheme, self.initial, dtype)
        u0 = self.scheme.space.interpolate(self.initial, dtype)
        if (level := self._level) is None:
            return u0
        # At a shore, the mean of the depth is not the depth over the mean of the bed.
        depth = still_water(self.scheme, lambda *x: level(self._start, *x)[0], dtype)[:1]
        return jnp.concatenate([depth, u0[1:] * jnp.minimum(divide(depth, u0[:1]), 1.0)])

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with other values.

        Args:
            changes: values by their dotted keys, as in `{"space.degree": 4}`. None removes a key.

        Returns:
            The new case.

        Raises:
            ValueError: if it is wrong.
        """
        return type(self)(changed(self._table(self._folder), changes), self.source, self._folder)

    def solve(self, **options: Any) -> Solution:
        """Run the case.

        Args:
            **options: those of `solve`, which come before the case's.

        Returns:
            The `Solution`.

        Raises:
            SolverError: if the run fails.
        """
        return solve(self.scheme, self.u0, self.ts, **self.stepping({"probes": self.spec.probes} | options))

    def reference(self) -> AnyReference:
        """Compute or read the reference: by default, finite volumes, or a finer mesh where those lack a term.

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
                path = self._folder / str(section.file)
                return self._read(path, self.ts.tolist(), section.columns).as_reference(path)
            if section.kind == "formula":
                formulas = self._formulas(section.given("state").get("state", {}))
                return functools.partial(formulas.conserved, self.scheme.equation)
            if section.kind == "riemann":
                return riemann_reference(self.scheme, self.initial, self._start, **section.given("position"))
            if section.kind == "refined":
                return refined(*problem, t0=self._start, **section.given("factor"))
            if section.kind == "subcell":
                plain = self.scheme.replace(
                    space=SubcellDG(self.scheme.space.mesh, 3), correction=None, viscosity=None, stepper=SSPRK33()
                )
                return refined(plain, *problem[1:], t0=self._start, **section.given("factor"))
            if lacking(self.scheme) and not set(section.model_fields_set) - {"factor"}:
                return refined(*problem, section.factor or 4, self._start)
            return finite_volume(*problem, t0=self._start, **section.given("cells", "order"))

    def target(self, reference: AnyReference | None = None) -> Target:
        """The reference at the save times, ready to measure a solution's error.

        Args:
            reference: by default the case's own.

        Returns:
            The `Target`.
        """
        reference = self.reference() if reference is None else reference
        return Target(self.scheme, reference, self.ts, self.tuning().get("field", 0))

    def with_parameters(self, scheme: Scheme) -> Self:
        """A copy with the parameters of a tuned scheme, and with its correction and viscosity.

        Args:
            scheme: the tuned one.

        Returns:
            The new case.
        """
        from ..io.toml.describe import describe_part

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
            elif name == "equation.bed.heights":
                changes["equation.bed"] = describe_part(bed_of(scheme.equation))
            else:
                changes[case_key(name)] = np.asarray(value).tolist()
        return self.replace(changes)

    def to_toml(self, folder: storage.PathLike | None = None) -> str:
        """The case as text.

        Args:
            folder: data files are named as seen from here; by default from the case's own folder.

        Returns:
            The TOML.
        """
        from ..io.toml.printing import toml_text

        return toml_text(self._table(Path(folder).absolute() if folder else self._folder))

    def save(self, path: storage.PathLike, overwrite: bool = False) -> None:
        """Write the case atomically.

        Args:
            path: the TOML file.
            overwrite: whether to replace a file that exists.

        Raises:
            FileExistsError: if it exists, and is not to be replaced.
        """
        storage.write_bytes(path, self.to_toml(Path(path).absolute().parent).encode(), overwrite)

    def __repr__(self) -> str:
        return f"Case {self.title!r}, to t = {self.ts[-1]:.6g}\n{self.scheme!r}"

    def _read(self, path: Path, ts: list[float], columns: Columns | None) -> Data:
        data = read_data(path, self.scheme, ts, columns, solution_from)
        self.readings[str(path)] = data.reading
        return data

    def _read_initial(self, path: Path, columns: Columns | None, first_save: float) -> None:
        """Unless the case names its start, the clock goes on from the file's time."""
        time = self.spec.time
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

    def _table(self, folder: Path) -> Options:
        table = self.spec.model_dump(exclude_none=True, exclude_unset=True)
        for section in _with_files(table):
            if not Path(section["file"]).is_absolute():
                path = (self._folder / section["file"]).resolve()
                # On Windows no relative path leads to another drive.
                with contextlib.suppress(ValueError):
                    path = Path(os.path.relpath(path, folder.resolve()))
                section["file"] = path.as_posix()
        return table | {"version": storage.FORMATS["case"]}

    def stepping(self, options: Options) -> Options:
        """The case's arguments for `solve`, and these."""
        time = self.spec.time
        step = {} if "dt" in options or "cfl" in options else {"dt": time.dt, "cfl": time.cfl}
        return {"t0": self._start, "max_steps": time.max_steps} | step | options

    def tuning(self) -> Options:
        """The keys of [tune] that are given."""
        return self.spec.tune.model_dump(exclude_none=True) if self.spec.tune else {}

    def loss(self) -> ErrorAndOvershoot:
        """The loss that [tune] describes."""
        settings = self.tuning()
        return ErrorAndOvershoot(**{k: settings[k] for k in ("weight", "allowance", "wiggle_weight") if k in settings})

    def _formulas(self, given: Mapping[str, str]) -> FieldFormulas:
        return FieldFormulas(given, self.scheme.equation, self.scheme.space.mesh.dim, self._constants, by_level=True)


def _with_files(table: Options) -> list[Options]:
    """The sections that name a data file."""

    def within(section: Any) -> list[Options]:
        inner = [x for value in section.values() for x in within(value)] if isinstance(section, dict) else []
        return [section, *inner] if isinstance(section, dict) and "file" in section else inner

    return [x for name in ("initial", "reference", "equation", "obstacle") for x in within(table.get(name))]
