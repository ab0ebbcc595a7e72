"""Cases, with their studies, and the ready-made ones."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.checks.gradient import GradientCheck
from ..analysis.references.gridded import AnyReference
from ..support import storage
from ..support.arguments import number, suggest
from ..support.progress import announcing
from ..tuning.calibration.calibrate import calibrate
from ..tuning.calibration.observations import Observations
from ..tuning.calibration.result import Calibration
from ..tuning.result import TuningResult
from ..tuning.tune import DEFAULT_ITERATIONS, decaying_adam, tune
from .base import BaseCase
from .calibration import check_constants, initial_state, observations_of, options_of
from .changes import changed
from .gradient import checked_gradient

if TYPE_CHECKING:
    import xarray

    from .dataset import DatasetResult

_BUILT_IN = Path(__file__).with_name("builtin")
# The keys of [tune] that `tune` takes as they are.
_TUNE_ARGUMENTS = ("parameters", "iterations", "field", "batch_size", "window", "validation", "seed", "until_converged")


class Case(BaseCase):
    """A case file that has been read and checked: a scheme, its initial condition, its save times and its studies.

    Get one from `load_case`. Use it to do from Python what the commands do, or to take `scheme`, `u0` and `ts` from a
    file and pass them to `solve` yourself. A case never changes; `replace` returns a changed copy.
    """

    def tune(self, reference: AnyReference | Sequence[AnyReference] | None = None, **options: Any) -> TuningResult:
        """Optimise the scheme's parameters against the reference solution, with the settings of `[tune]`.

        Use it as `jaxsiac tune` from Python. To fit measurements at gauges, use `calibrate`.

        Args:
            reference: a reference solution to use in place of the case's own. For an ensemble, give a list with one
                for each member, or a single one that serves all.
            **options: keyword arguments of `jaxsiac.tune`. They override the case's own settings.

        Returns:
            A `TuningResult`. Pass its scheme to `with_parameters` to get the tuned case.
        """
        return self.resumed(lambda case: case._tune(reference, **options), options.get("checkpoint"))[1]

    def _tune(self, reference: AnyReference | Sequence[AnyReference] | None, **options: Any) -> TuningResult:
        import optax

        settings = self.tuning()
        members = [self._with_constants(values) for values in settings.pop("ensemble", [])] or [self]
        if any(np.any(m.scheme.parameters[k] != v) for m in members for k, v in self.scheme.parameters.items()):
            raise ValueError(
                "An ensemble varies the initial data, so its constants cannot also be in a source or side."
            )
        name = settings.pop("optimiser", None)
        rate = settings.pop("learning_rate", None)
        rate = None if rate is None else number("learning_rate", rate, above=0)
        options = {key: settings[key] for key in _TUNE_ARGUMENTS if key in settings} | options
        if name == "lbfgs":
            options.setdefault("optimizer", optax.lbfgs(rate))
        elif name in ("sgd", "rmsprop"):
            options.setdefault("optimizer", getattr(optax, name)(rate or 0.1))
        elif rate is not None:
            iterations = options.get("iterations", DEFAULT_ITERATIONS)
            options.setdefault("optimizer", decaying_adam(rate, iterations, options.get("batch_size") is not None))
        if "data" in settings and reference is None:
            path = self.folder / settings["data"]["file"]
            return tune(self.scheme, path, **self.fitting({"loss": self.loss()} | options))
        u0s = [member.u0 for member in members]
        references: Any = [member.reference() for member in members] if reference is None else reference
        references = references if isinstance(references, list | tuple) else [references] * len(members)
        times = {"steady": True} if self.is_steady else {"ts": self.ts}
        return tune(self.scheme, u0s, references, **self.fitting(times | {"loss": self.loss()} | options))

    def observations(self) -> list[Observations]:
        """Read the measurements that `[calibrate]` names. Use it to inspect them before a fit.

        Returns:
            One `Observations` for each file.

        Raises:
            ValueError: if the case names none, or they reach beyond its run.
        """
        from ..io.toml import build, schema

        with build.located(f"{self.source}: in [calibrate]"):
            return observations_of(self, self.spec.calibrate or schema.CalibrateSection())

    def calibrate(
        self, observations: Observations | Sequence[Observations] | None = None, **options: Any
    ) -> Calibration:
        """Fit parameters and constants to measurements, with the settings of `[calibrate]`.

        Use it as `jaxsiac calibrate` from Python, for example to find Manning's n from recorded water levels.

        Args:
            observations: measurements to use in place of those that the case names.
            **options: keyword arguments of `jaxsiac.calibrate`. They override the case's own settings.

        Returns:
            The `Calibration`. `calibrated` turns it into a case.
        """
        return self.resumed(lambda case: case._calibrate(observations, **options), options.get("checkpoint"))[1]

    def _calibrate(self, observations: Observations | Sequence[Observations] | None, **options: Any) -> Calibration:
        from ..io.toml import build, schema

        observations = self.observations() if observations is None else observations
        with build.located(f"{self.source}: in [calibrate]"):
            options = options_of(self.spec.calibrate or schema.CalibrateSection()) | options
            if not options["parameters"]:
                raise ValueError('Name what is to be fitted, as in parameters = ["friction"].')
            check_constants(self, options["parameters"])
        return calibrate(self.scheme, initial_state(self), observations, **self.fitting(options))

    def gradient(self, of: str | Sequence[str], by: str | Sequence[str], **options: Any) -> GradientCheck:
        """Differentiate results of the case by its constants, and check the derivatives against differences.

        Use it as `jaxsiac gradient` from Python. The results are those at the last save time, or of the steady state.

        Args:
            of: the results. A force is "force_x", "force_y" or "force_z", or a coefficient such as "lift" or "drag".
                A probe's reading is its name and a quantity, as in "outlet.depth". An integral over the fluid is
                "integral" and a quantity, as in "integral.energy".
            by: constants of the case, or parameters of its scheme.
            **options: keyword arguments of `check_gradient`. A `scale` may be a dict for some of the names.

        Returns:
            The `GradientCheck`. Its `value[result]` and `gradient[result][name]` are the numbers.

        Raises:
            ValueError: if there is no such result or constant.
            SolverError: if the run fails.
        """
        return checked_gradient(self, of, by, **options)

    def calibrated(self, result: Calibration) -> "Case":
        """Return a copy of the case with the fitted values. Use it after `calibrate`, to run or save the fitted model.

        Unlike `with_parameters`, it also sets the fitted constants that only the initial condition uses.

        Args:
            result: the `Calibration` that `calibrate` returned.

        Returns:
            The new case.
        """
        known = {name.lower(): name for name in self.spec.constants or {}}
        words = {name.rpartition(".")[2].lower(): name for name in result.parameters}
        is_initial = self.initial_formulas.constants if self.initial_formulas else {}
        fitted = {
            word: name for word, name in words.items() if word in is_initial and name not in self.scheme.parameters
        }
        changes = {f"constants.{known[word]}": float(result.parameters[name]) for word, name in fitted.items()}
        return self.with_parameters(result.scheme).replace(changes)

    def sweep(
        self, path: storage.PathLike, *, overwrite: bool = False, progress: bool | None = None
    ) -> "xarray.Dataset":
        """Run the case for each set of values in `[sweep]`, or resume a sweep that was stopped.

        Use it for a parameter study, such as the loss over a grid of two parameters, or an aerofoil's polar.

        Args:
            path: the NetCDF file, which is written as the sweep goes.
            overwrite: whether to replace a file that exists.
            progress: whether to show a progress bar. By default long work shows one in a terminal or a notebook.

        Returns:
            An xarray dataset with the status, the scores and any force coefficients of each run.

        Raises:
            FileExistsError: if the file holds something else.
        """
        from .sweep import Sweep

        with announcing(progress):
            return self.resumed(lambda case: Sweep(case).run(path, overwrite, progress), None if overwrite else path)[1]

    def dataset(
        self, path: storage.PathLike, *, overwrite: bool = False, progress: bool | None = None
    ) -> "DatasetResult":
        """Run the case for random values from `[dataset]` and store the solutions, or resume a set that was stopped.

        Use it to make training data for a closure or a surrogate model.

        Args:
            path: the HDF5 file to write.
            overwrite: whether to replace a file that exists.
            progress: whether to show a progress bar. By default long work shows one in a terminal or a notebook.

        Returns:
            The `path`, the number of `runs` in it, and the status of each member that `failed`.

        Raises:
            FileExistsError: if the file holds something else.
            RuntimeError: if every run fails.
        """
        from ..io.toml import schema
        from .dataset import Dataset

        section = self.spec.dataset or schema.DatasetSection()
        stored = () if overwrite else (path, f"{path}.progress.npz")
        with announcing(progress):
            return self.resumed(lambda c: Dataset(c, section, path, self.source).run(overwrite, progress), *stored)[1]

    def _with_constants(self, values: Mapping[str, float]) -> "Case":
        for name in values:
            if name.lower() not in map(str.lower, known := self.spec.constants or {}):
                raise ValueError(f"{self.source}: {name!r} is not among the [constants]. {suggest(name, known)}")
        return self.replace({f"constants.{name}": value for name, value in values.items()})


def problems() -> list[str]:
    """List the built-in cases. Use it to find a standard test problem, or a case to start your own from.

    Returns:
        Their names in alphabetical order, as `load_case` and the commands take them.
    """
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def titles() -> dict[str, str]:
    """The titles of the ready-made cases, without building any."""
    from ..io.toml.validation import read_toml

    return {name: read_toml(_BUILT_IN / f"{name}.toml")[0]["title"] for name in problems()}


def load_case(source: storage.PathLike = "burgers", changes: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case file, or a built-in case. Use it to solve, tune or inspect a case from Python.

    The formulas in a case are parsed, and never executed as code.

    Args:
        source: the path of a TOML file, or a name from `problems()`.
        changes: values that replace the file's, by their dotted keys, as in `{"mesh.elements": [100]}`. None removes
            a key.

    Returns:
        The `Case`.

    Raises:
        FileNotFoundError: if there is neither such a file nor such a name.
        ValueError: if the case is not valid. The message names the key.
    """
    from ..io.toml.validation import read_toml

    path = Path(source)
    name = str(source).lower().replace("_", "-")
    if not path.is_file():
        if name not in problems():
            hint = "Check the path." if path.suffix else suggest(name, problems())
            raise FileNotFoundError(f"{source} is neither a case file nor a ready-made case. {hint}")
        table, text = read_toml(_BUILT_IN / f"{name}.toml")
        return Case(changed(table, changes or {}), name, Path.cwd(), text)
    table, text = read_toml(path)
    return Case(changed(table, changes or {}), path, path.absolute().parent, text)
