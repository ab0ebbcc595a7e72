"""Cases, with their studies, and the ready-made ones."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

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
from .calibration import check_constants, observations_of, options_of
from .changes import changed
from .initial import InitialState

if TYPE_CHECKING:
    import xarray

    from .dataset import DatasetResult

_BUILT_IN = Path(__file__).with_name("builtin")
# The keys of [tune] that `tune` takes as they are.
_TUNE_ARGUMENTS = ("parameters", "iterations", "field", "batch_size", "window", "validation", "seed")


class Case(BaseCase):
    """A checked case: a problem with its scheme, its reference and its studies. Get one from `load_case`."""

    def tune(self, reference: AnyReference | Sequence[AnyReference] | None = None, **options: Any) -> TuningResult:
        """Tune as the case's `[tune]` says.

        Args:
            reference: replaces the case's own. For an ensemble give a list with one for each member, or one that
                serves all.
            **options: those of `tune`, which come before the case's.

        Returns:
            A `TuningResult`.
        """
        import optax

        self.stepping({})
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
            return tune(self.scheme, path, **self.stepping({"loss": self.loss()} | options))
        u0s = [member.u0 for member in members]
        references: Any = [member.reference() for member in members] if reference is None else reference
        references = references if isinstance(references, list | tuple) else [references] * len(members)
        return tune(self.scheme, u0s, references, **self.stepping({"ts": self.ts, "loss": self.loss()} | options))

    def observations(self) -> list[Observations]:
        """Read the measurements that `[calibrate]` names.

        Returns:
            One set for each file.

        Raises:
            ValueError: if the case names none, or they reach beyond its run.
        """
        from ..io.toml import build, schema

        with build.located(f"{self.source}: in [calibrate]"):
            return observations_of(self, self.spec.calibrate or schema.CalibrateSection())

    def calibrate(
        self, observations: Observations | Sequence[Observations] | None = None, **options: Any
    ) -> Calibration:
        """Fit parameters and constants to measurements, as the case's `[calibrate]` says.

        Args:
            observations: replace the case's own.
            **options: those of `calibrate`, which come before the case's.

        Returns:
            The `Calibration`. `calibrated` turns it into a case.
        """
        from ..io.toml import build, schema

        observations = self.observations() if observations is None else observations
        with build.located(f"{self.source}: in [calibrate]"):
            options = options_of(self.spec.calibrate or schema.CalibrateSection()) | options
            if not options["parameters"]:
                raise ValueError('Name what is to be fitted, as in parameters = ["friction"].')
            formulas = self.initial_formulas
            check_constants(self, options["parameters"], formulas.constants if formulas else ())
        u0 = self.u0 if formulas is None else InitialState(formulas, self.stepping({})["t0"], np.dtype(self.u0.dtype))
        return calibrate(self.scheme, u0, observations, **self.stepping(options))

    def calibrated(self, result: Calibration) -> "Case":
        """A copy with the values that a calibration has fitted, also those of constants in the initial data.

        Args:
            result: from `calibrate`.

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
        """Run the case's `[sweep]`, or resume it.

        Args:
            path: the NetCDF file, which is written as the sweep goes.
            overwrite: whether to replace a file that exists.
            progress: whether to show a bar. By default long work does, in a terminal or a notebook.

        Returns:
            The xarray dataset.

        Raises:
            FileExistsError: if the file holds something else.
        """
        from .sweep import Sweep

        with announcing(progress):
            return Sweep(self).run(path, overwrite, progress)

    def dataset(
        self, path: storage.PathLike, *, overwrite: bool = False, progress: bool | None = None
    ) -> "DatasetResult":
        """Run the case's `[dataset]` for training, or resume it.

        Args:
            path: the HDF5 file.
            overwrite: whether to replace a file that exists.
            progress: whether to show a bar. By default long work does, in a terminal or a notebook.

        Returns:
            The `path`, the number of `runs` in it, and the status of each member that `failed`.

        Raises:
            FileExistsError: if the file holds something else.
            RuntimeError: if every run fails.
        """
        from ..io.toml import schema
        from .dataset import Dataset

        section = self.spec.dataset or schema.DatasetSection()
        with announcing(progress):
            return Dataset(self, section, path, self.source).run(overwrite, progress)

    def _with_constants(self, values: Mapping[str, float]) -> "Case":
        for name in values:
            if name.lower() not in map(str.lower, known := self.spec.constants or {}):
                raise ValueError(f"{self.source}: {name!r} is not among the [constants]. {suggest(name, known)}")
        return self.replace({f"constants.{name}": value for name, value in values.items()})


def problems() -> list[str]:
    """The ready-made cases.

    Returns:
        Their names, for `load_case`.
    """
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def titles() -> dict[str, str]:
    """The titles of the ready-made cases, without building any."""
    from ..io.toml.validation import read_toml

    return {name: read_toml(_BUILT_IN / f"{name}.toml")["title"] for name in problems()}


def load_case(source: storage.PathLike = "burgers", changes: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case. Its formulas are parsed, never run.

    Args:
        source: a TOML file, or a name from `problems()`.
        changes: values by their dotted keys, as in `{"mesh.elements": [100]}`. None removes a key.

    Returns:
        The `Case`.

    Raises:
        FileNotFoundError: if there is neither such a file nor such a name.
        ValueError: if the case is wrong. The message names the key.
    """
    from ..io.toml.validation import read_toml

    path = Path(source)
    name = str(source).lower().replace("_", "-")
    if not path.is_file():
        if name not in problems():
            hint = "Check the path." if path.suffix else suggest(name, problems())
            raise FileNotFoundError(f"{source} is neither a case file nor a ready-made case. {hint}")
        return Case(changed(read_toml(_BUILT_IN / f"{name}.toml"), changes or {}), name, Path.cwd())
    return Case(changed(read_toml(path), changes or {}), path, path.absolute().parent)
