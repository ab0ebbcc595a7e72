"""Checkpoints of a run."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..equations.base import AbstractBuiltIn, derives_wave_speeds
from ..equations.boundaries import AbstractBoundary, Outflow, Wall, Where
from ..equations.fluxes import Central, EntropyConservative
from ..equations.no_slip import NoSlip
from ..scheme import Scheme, parts_of
from ..spaces.common.points import positions
from ..support import storage
from ..support.annotations import Options, ScalarLike, State
from ..support.printing import warn
from ..support.sharding import on_host, spans_hosts
from ..support.subclassing import overridden_methods
from ..support.trees import cast
from .forcing_limit import LOOKS, Forcing, forcings_of, in_time
from .march import Control, Plan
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
# Raise it when the right-hand side of any scheme changes, and say in `_changed_since` which.
_NUMERICS = 2
# Revision 1 took subclasses of these for their parents, in some respects.
_SUBCLASSED = (AbstractBuiltIn, Central, EntropyConservative, Outflow, Wall, NoSlip, Where)


def describe_scheme(scheme: Scheme, u: Any, t0: Any, t: Any) -> Options:
    """What tells a scheme from others between two times, in numbers that later versions will still compute."""
    u = on_host(u)
    perturbed = u * (1 + 1e-3 * np.cos(np.arange(u[0].size))).reshape(1, *u.shape[1:]).astype(u.dtype)
    others = _other_states(scheme, u)
    stepper = scheme.stepper
    imaginary = {name: np.imag(value) for name, value in scheme.parameters.items() if np.iscomplexobj(value)}
    # Sources and boundaries are functions, which only their values can identify.
    slope = storage.signature(scheme.rhs(t, perturbed))
    return {
        "the dtype": str(u.dtype),
        "the stepper": [*np.ravel(stepper.a).tolist(), *stepper.b, stepper.relaxation, scheme.limiter],
        "the kinds of parts": " ".join(
            type(p).__name__ for p in (scheme.equation, scheme.space, scheme.correction, scheme.viscosity)
        ),
        **{name: storage.signature(value) for name, value in scheme.parameters.items()},
        **{f"the imaginary part of {name}": storage.signature(value) for name, value in imaginary.items()},
        "the numerics": _NUMERICS,
        "the scheme": slope,
        "the scheme at other states": [x for v in others for x in storage.signature(scheme.rhs(t, v))],
        "the source or the sides over time": _over_time(cast(scheme, u.dtype), others[0], float(t0), float(t)),
    }


def check_same_scheme(path: storage.PathLike, scheme: Scheme, stored: Options, current: Options) -> None:
    """Refuse a checkpoint of another problem. Both descriptions hold what `describe_scheme` gives."""
    given = {name: value for name, value in stored.items() if name not in (*_COMPUTED, "the numerics")}
    storage.check_same_problem(path, given, current)
    # Another version of JAX rounds differently, and the rate of a state at rest is nothing but rounding.
    epsilon = float(np.finfo(current["the dtype"]).eps)
    rtol = max(1e-9, 1000 * epsilon)
    noise = 100 * epsilon * np.nan_to_num(current["the scheme at other states"][1], posinf=0.0)
    differing = {
        name: stored[name]
        for name in _COMPUTED
        if name in stored and not storage.agree(stored[name], current.get(name), rtol, noise * ("saved" in name))
    }
    if differing and (cause := _changed_since(stored.get("the numerics", 1), scheme)):
        warn(
            f"The checkpoint {path} is from a version of jaxsiac that {cause}. The work goes on from it; "
            "delete it to have all of it done as this version does."
        )
    else:
        storage.check_same_problem(path, differing, current)


def _changed_since(numerics: int, scheme: Scheme) -> str | None:
    """How that revision of the numerics treated this scheme, if it differs from today's."""
    if numerics >= 2:
        return None
    if any(map(np.iscomplexobj, scheme.parameters.values())):
        return "dropped the imaginary parts of parameters"
    on_subcells = scheme.space.holds_means
    if on_subcells and derives_wave_speeds(scheme.equation, scheme.space.mesh.dim):
        return f"sampled the wave speeds of {type(scheme.equation).__name__} more densely"
    if scheme.obstacle is not None and scheme.equation.has_dry_states:
        return "found the bores round an obstacle by their depth, and not by their pressure"
    for part in parts_of(scheme):
        is_subclass = isinstance(part, _SUBCLASSED) or (on_subcells and isinstance(part, AbstractBoundary))
        if is_subclass and overridden_methods(type(part)):
            return f"did not solve {type(part).__name__} as it is written"
    return None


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
    x = positions(scheme.space.mesh, scheme.space.rule()[0], state)
    forcings = in_time(forcings_of(scheme, state, x, one), one)
    count = int(np.clip(_MOST_VALUES // u.size, 64, LOOKS))
    times = (t0 + (t - t0) * (np.arange(count) + 0.5) / count).astype(u.dtype)
    weights = (1.5 + np.cos(np.arange(count) ** 1.5)).astype(u.dtype)

    samples: Any = (times, weights)

    def summed(forcing: Forcing) -> jax.Array:
        return lax.scan(lambda s, a: (s + a[1] * forcing(a[0]), None), 0 * forcing(one * t0), samples)[0]

    return [number for forcing in forcings for number in storage.signature(summed(forcing))]


class RunCheckpoint:
    """A file that holds a run's progress, and refuses to serve another run."""

    def __init__(self, path: storage.PathLike, scheme: Scheme, u0: State, control: Control, plan: Plan) -> None:
        self.path = Path(path)
        self.scheme = scheme
        self.problem = {
            "the initial data": storage.signature(u0),
            "the save times": [float(control.t0), *control.ts.tolist()],
            "the save times' rounding": control.lags.tolist(),
            "the step": [plan.fixed_step, float(control.step)],
            "whether a history is kept": plan.history_rows > 0 and plan.diagnostics,
            "the probes": None if control.probes is None else np.ravel(control.probes).tolist(),
            **describe_scheme(scheme, u0, control.t0, control.ts[-1]),
        }

    def load(self) -> tuple[Progress, list[History]] | None:
        """The stored progress and history, or None if there is no file yet."""
        if not self.path.exists():
            return None
        header, arrays = storage.read_archive(self.path, _KIND)
        stored = {"the probes": None} | header["problem"]
        check_same_scheme(self.path, self.scheme, stored, self._problem_at(arrays["t"], arrays["u"]))
        columns: Any = {field.name: arrays.get(f"history.{field.name}") for field in dataclasses.fields(History)}
        progress: Any = [arrays[name] for name in Progress._fields]
        return Progress(*progress), [] if columns["t"] is None else [History(**columns)]

    def save(self, progress: Progress, history: History | None) -> None:
        """Replace the file."""
        columns = {} if history is None else {f"history.{k}": v for k, v in vars(history).items() if v is not None}
        arrays = {name: on_host(x) for name, x in (progress._asdict() | columns).items()}
        if not spans_hosts(progress.u) or jax.process_index() == 0:
            storage.write_archive(self.path, _KIND, {"problem": self._problem_at(arrays["t"], arrays["u"])}, arrays)

    def _problem_at(self, t: ScalarLike, u: Any) -> Options:
        fits = u.shape == (len(self.scheme.fields), *self.scheme.space.shape)
        return self.problem | {"the scheme at the saved state": fits and storage.signature(self.scheme.rhs(t, u))}
