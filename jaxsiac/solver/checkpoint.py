"""Checkpoints of a run."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..equations.shallow_water import bed_of
from ..scheme import Scheme
from ..spaces.common.bed import bed_on
from ..spaces.common.expansion import origin_of
from ..support import storage
from ..support.annotations import Options, ScalarLike, State
from ..support.arrays import like
from ..support.sharding import on_host, spans_hosts
from ..support.trees import cast
from .flood import Tally
from .forcing_limit import LOOKS, Forcing, forcings_of, in_time
from .march import Control, Plan
from .revisions import NUMERICS, changed_since, describe_stepper, has_another_bed, migrated, warn_of_change
from .rollout import Progress
from .solution import History

_KIND = "run checkpoint"
_MOST_VALUES = 100_000_000
# What a checkpoint records of its scheme by running it, which a change of the numerics alters.
_COMPUTED = (
    "the scheme",
    "the scheme at other states",
    "the scheme at the saved state",
    "the source or the sides over time",
)


def describe_scheme(scheme: Scheme, u: Any, t0: Any, t: Any) -> Options:
    """What tells a scheme from others between two times, in numbers that later versions will still compute."""
    u = on_host(u)
    perturbed = u * (1 + 1e-3 * np.cos(np.arange(u[0].size))).reshape(1, *u.shape[1:]).astype(u.dtype)
    others = _other_states(scheme, u)
    imaginary = {name: np.imag(value) for name, value in scheme.parameters.items() if np.iscomplexobj(value)}
    # Sources and boundaries are functions, which only their values can identify.
    slope = storage.signature(scheme.rhs(t, perturbed))
    return {
        "the dtype": str(u.dtype),
        "the stepper": [*describe_stepper(scheme.stepper), scheme.limiter],
        "the kinds of parts": " ".join(
            type(p).__name__ for p in (scheme.equation, scheme.space, scheme.correction, scheme.viscosity)
        ),
        **{name: storage.signature(value) for name, value in scheme.parameters.items()},
        **{f"the imaginary part of {name}": storage.signature(value) for name, value in imaginary.items()},
        "the numerics": NUMERICS,
        "the scheme": slope,
        "the scheme at other states": [x for v in others for x in storage.signature(scheme.rhs(t, v))],
        "the source or the sides over time": _over_time(cast(scheme, u.dtype), others[0], float(t0), float(t)),
    }


def check_same_scheme(path: storage.PathLike, scheme: Scheme, stored: Options, current: Options) -> None:
    """Refuse a checkpoint of another problem. Both descriptions hold what `describe_scheme` gives."""
    numerics = stored.get("the numerics", 1)
    given = migrated(stored, current, scheme)
    storage.check_same_problem(path, {k: v for k, v in given.items() if k not in (*_COMPUTED, "the numerics")}, current)
    # Another version of JAX rounds differently, and the rate of a state at rest is nothing but rounding.
    epsilon = float(np.finfo(current["the dtype"]).eps)
    rtol = max(1e-9, 1000 * epsilon)
    noise = 100 * epsilon * np.nan_to_num(current["the scheme at other states"][1], posinf=0.0)
    differing = {
        name: stored[name]
        for name in _COMPUTED
        if name in stored and not storage.agree(stored[name], current.get(name), rtol, noise * ("saved" in name))
    }
    if differing and (cause := changed_since(numerics, scheme)):
        warn_of_change(path, cause)
        return
    storage.check_same_problem(path, differing, current)
    if given.get("the reference") != stored.get("the reference"):
        warn_of_change(path, "computed a slightly different reference")


def _other_states(scheme: Scheme, u: np.ndarray) -> list[Any]:
    """Constant data, such as zeros, hide most of what a function does."""
    phase = np.arange(u[0].size).reshape(1, *u.shape[1:])
    if scheme.equation.positive(jnp.asarray(u)):
        return [(u * scale * 2 ** np.cos(0.3 * phase)).astype(u.dtype) for scale in (1, 0.1, 10)]
    size = np.abs(u).max() or 1.0
    shifts = np.arange(len(u)).reshape(-1, *[1] * (u.ndim - 1))
    return [(u + scale * size * np.cos(0.3 * phase + shifts)).astype(u.dtype) for scale in (0.5, 4, 32)]


def _over_time(scheme: Scheme, u: np.ndarray, t0: float, t: float) -> list[float]:
    """The signature of a weighted sum of the forcings, at as many times as the solver looks at if that is cheap."""
    state = jnp.asarray(u)
    one = jnp.ones((), u.dtype)
    x = [like(row, state) for row in scheme.space.coordinates]
    forcings = in_time(forcings_of(scheme, state, x, one), one)
    count = int(np.clip(_MOST_VALUES // u.size, 64, LOOKS))
    times = (t0 + (t - t0) * (np.arange(count) + 0.5) / count).astype(u.dtype)
    weights = (1.5 + np.cos(np.arange(count) ** 1.5)).astype(u.dtype)

    samples: Any = (times, weights)

    def summed(forcing: Forcing) -> jax.Array:
        return lax.scan(lambda s, a: (s + a[1] * forcing(a[0]), None), 0 * forcing(one * t0), samples)[0]

    return [number for forcing in forcings for number in storage.signature(summed(forcing))]


def _absolute(offsets: Any, scheme: Scheme) -> np.ndarray:
    """The probes' positions, in the run's dtype."""
    return (offsets + np.array(origin_of(scheme.space.mesh))).astype(offsets.dtype)


class RunCheckpoint:
    """A file that holds a run's progress, and refuses to serve another run."""

    def __init__(self, path: storage.PathLike, scheme: Scheme, u0: State, control: Control, plan: Plan) -> None:
        self.path = Path(path)
        self.scheme = scheme
        self.offsets: Any = control.probes
        self.problem = {
            "the initial data": storage.signature(u0),
            "the save times": [float(control.t0), *control.ts.tolist()],
            "the save times' rounding": control.lags.tolist(),
            "the step": [plan.fixed_step, float(control.step)],
            "whether a history is kept": plan.history_rows > 0 and plan.diagnostics,
            "the probes": None if control.probes is None else _absolute(control.probes, scheme).ravel().tolist(),
            "the stops": None if control.stops is None else storage.signature(control.stops.times[:-1]),
            "the flood's wet depth": None if control.wet_depth is None else float(control.wet_depth),
            **describe_scheme(scheme, u0, control.t0, control.ts[-1]),
        }

    def load(self) -> tuple[Progress, list[History]] | None:
        """The stored progress and history, or None if there is no file yet."""
        if not self.path.exists():
            return None
        header, arrays = storage.read_archive(self.path, _KIND)
        stored = dict.fromkeys(["the probes", "the stops", "the flood's wet depth"]) | header["problem"]
        check_same_scheme(self.path, self.scheme, stored, self._problem_at(arrays["t"], arrays["u"]))
        columns: Any = {field.name: arrays.get(f"history.{field.name}") for field in dataclasses.fields(History)}
        progress: Any = {name: arrays.get(name) for name in Progress._fields}
        if progress["volumes"] is not None:
            progress["tally"] = Tally(*(arrays[f"tally.{name}"] for name in Tally._fields))  # type: ignore[arg-type]
        if has_another_bed(stored, self.scheme):
            progress["u"] = self._over_this_bed(progress["u"])
        if columns["probes"] is not None:
            columns["probes"] = self._with_water_level(columns["probes"])
        return Progress(**progress), [] if columns["t"] is None else [History(**columns)]

    def save(self, progress: Progress, history: History | None) -> None:
        """Replace the file."""
        columns = {} if history is None else {f"history.{k}": v for k, v in vars(history).items() if v is not None}
        tally = {} if progress.tally is None else {f"tally.{k}": v for k, v in progress.tally._asdict().items()}
        named = progress._asdict() | {"tally": None} | tally | columns
        arrays = {name: on_host(x) for name, x in named.items() if x is not None}
        if not spans_hosts(progress.u) or jax.process_index() == 0:
            storage.write_archive(self.path, _KIND, {"problem": self._problem_at(arrays["t"], arrays["u"])}, arrays)

    def _over_this_bed(self, u: np.ndarray) -> np.ndarray:
        """The state with the same surface and velocity, from one over the bed as `has_another_bed` describes it."""
        space = self.scheme.space.bare()
        bed: Any = bed_of(self.scheme.equation)
        rise = np.asarray(space.interpolate(bed, u.dtype) - bed_on(space, bed, u.dtype))
        is_wet = u[:1] > 0
        return u * np.where(is_wet, np.maximum(u[:1] + rise, 0) / np.where(is_wet, u[:1], 1), 0)

    def _with_water_level(self, probes: np.ndarray) -> np.ndarray:
        """The probes' rows, with that of the water level if a release that had none wrote them."""
        bed = bed_of(self.scheme.equation)
        if bed is None or probes.shape[1] > len(self.scheme.fields):
            return probes
        space = self.scheme.space
        heights = space.probed(bed_on(space.bare(), bed, probes.dtype), None, self.offsets)
        return np.concatenate([probes, probes[:, :1] + np.asarray(heights)], axis=1)

    def _problem_at(self, t: ScalarLike, u: Any) -> Options:
        fits = u.shape == (len(self.scheme.fields), *self.scheme.space.shape)
        return self.problem | {"the scheme at the saved state": fits and storage.signature(self.scheme.rhs(t, u))}
