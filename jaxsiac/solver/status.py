"""How a run ended."""

import collections
import enum
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..kernels.host import HostFunction
from ..support.annotations import Scalar
from ..support.arguments import is_traced
from ..support.linear_map import linear_map
from ..support.numbers import label
from ..support.sharding import varying_like


class Code(enum.IntEnum):
    """The numbers are stored in files, so they never change."""

    OK = 0
    BLOW_UP = 1
    RELAXATION_FAILED = 2
    MAX_STEPS = 3
    NOT_POSITIVE = 4
    BAD_INITIAL_DATA = 5
    BAD_TIMES = 6
    BAD_PARAMETER = 7
    BAD_ENTROPY = 8
    TOO_FAR = 9
    COARSE_CLOCK = 10
    MAX_STEPS_OF_DIFFUSION = 11
    BAD_GEOMETRY = 12
    SHORT_SERIES = 13
    STALLED = 14


_SMALLER_STEP = "Use a smaller dt or cfl, or leave both out"
_MESSAGES = {
    Code.OK: "Finished at t = {t}.",
    Code.BLOW_UP: f"The solution blew up at t = {{t}}. {_SMALLER_STEP}; at shocks, add a correction and a "
    "viscosity. A source, boundary or viscosity of your own must stay finite, which a TimeSeries does only within its "
    "times; and a viscosity, friction or rain non-negative. For a law of your own, try check_part with the "
    "mesh's dim.",
    Code.RELAXATION_FAILED: "Relaxation failed at t = {t}: γ ≤ 0, nearly 0, or no root, as when a step is "
    f"unstable and about to blow up. {_SMALLER_STEP}; or set relaxation=False.",
    Code.MAX_STEPS: "The run reached max_steps at t = {t}. Raise max_steps, or take larger steps; "
    "less viscosity allows them.",
    Code.NOT_POSITIVE: "Density, pressure or depth stopped being positive at t = {t}, and the run would blow up. "
    f"{_SMALLER_STEP}; keep the limiter on, and use a correction with more viscosity. Dry land needs SubcellDG and "
    "an SSP stepper.",
    Code.BAD_INITIAL_DATA: "The initial data at t = {t} are not finite, or have a density, pressure or depth "
    "that is not positive; only SubcellDG holds dry land. Correct u0; outside jit and vmap, solve names the place.",
    Code.BAD_TIMES: "The save times are unsorted, not finite or before t0 = {t}, or dt or cfl is not positive. "
    "Sort ts and check the step.",
    Code.BAD_PARAMETER: "A parameter is out of range at t = {t}. All must be finite; mu, diffusion, friction, rain, "
    "infiltration, steepness, c_E and c_max not negative; gamma above 1; gravity, prandtl, a temperature, a pressure, "
    "a radius, a factor and a scale above 0; a kernel's scale at most its max_scale, and its width above 1 and at most "
    "its max_width; a blend's weight from 0 to 1; a gain at least 1; and the constants of ShockCapturing as its "
    "constructor requires.",
    Code.BAD_ENTROPY: "At t = {t} the equation's entropy is not convex, or its entropy flux is inconsistent "
    "(F′ ≠ U′·f′). Correct entropy or entropy_flux; equation.check(u0) tells which.",
    Code.TOO_FAR: "From t = {t} the last save time is over 1e13 steps away. Choose an earlier one, or check the "
    "units of the times, the mesh and the data.",
    Code.COARSE_CLOCK: "At t = {t} this precision cannot tell the times of one step apart, and a source or side "
    "depends on the time. Use float64 rather than float32, or count the time from nearer the start.",
    Code.MAX_STEPS_OF_DIFFUSION: "The run reached max_steps at t = {t}, with a step that is set by diffusion and "
    "falls with the square of the spacing. Use fewer elements, a lower degree or less viscosity, or raise max_steps.",
    Code.BAD_GEOMETRY: "At t = {t} the mesh folds, the bed or the obstacle is not finite, the obstacle leaves no "
    "fluid, or a friction, rain or infiltration is negative. Correct its parameters; building the Scheme with them, "
    "outside jit and vmap, names the place.",
    Code.SHORT_SERIES: "A TimeSeries does not cover the run from t = {t}. Extend the series, or shorten the run.",
    Code.STALLED: "The steady solve stalled, and the solution holds its best state, which has no gradient. The flow "
    "may have no steady state: run it in time, and look. Else start from the steady state of a milder flow or a "
    "coarser mesh, or raise max_iterations. Shocks need SubcellDG.",
}


class Status(eqx.Module):
    """How a run ended, and at what time.

    Check it after `solve(..., throw=False)`: `str(status)` gives the cause of a failure and a remedy. In a batch, index
    it to get one member's status.

    Attributes:
        code: 0 if the run finished, and otherwise the number of the cause, as stored in files.
        time: the time that the run reached.
    """

    code: Int[Array, "*batch"]
    time: Float[Array, "*batch"]

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index], self.time[index])

    def __str__(self) -> str:
        if is_traced(self):
            return "Status(traced)"
        code = np.asarray(self.code)
        time = np.asarray(self.time)
        if code.ndim == 0:
            return _MESSAGES[Code(int(code))].format(t=label(float(time), [], 6))
        lines = [f"{np.sum(code == 0)} of {code.size} runs finished."]
        for kind, count in collections.Counter(code[code != 0].tolist()).items():
            first = tuple(np.argwhere(code == kind)[0].tolist())
            lines.append(f"{count} like member {', '.join(map(str, first))}: {Status(code[first], time[first])}")
        return "\n".join(lines)

    __repr__ = __str__


class SolverError(RuntimeError):
    """The error that is raised when a run fails.

    Catch it to inspect the partial `solution`, or pass `throw=False` to get a `Status` instead.

    Args:
        message: the cause, the time and a remedy.
        solution: outside `jit`, what the run reached. It is kept as the attribute `solution`.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


def _raise(code: Any, time: Any) -> None:
    raise SolverError(f"{Status(code, time)} Pass throw=False to get the status instead.")


_RAISE = HostFunction("raise_on_failure", _raise)


def raise_on_failure(status: Status, token: Array) -> Array:
    """Return `token`, but raise when it is computed if a traced run has failed."""

    def fail() -> Array:
        return varying_like(_RAISE.before(token, status.code, lax.stop_gradient(status.time)), token)

    return lax.cond(eqxi.unvmap_any(status.code != 0), fail, lambda: token)


@jax.custom_jvp
def undefined_where(is_lost: Bool[Array, "..."], result: Array, end_time: Scalar) -> Array:
    """The `result`, whose derivative is NaN in the entries that a failed run has lost, and right in the others.

    In reverse mode the NaN enters the loop as the cotangent of its `end_time`, and only if a lost entry is read.
    """
    return result


@undefined_where.defjvp
def _undefined_where_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    def forward(is_lost: Array, linear: tuple[Array, Scalar]) -> Array:
        return jnp.where(is_lost, jnp.nan, linear[0])

    def backward(is_lost: Array, cotangent: Array) -> tuple[Array, Scalar]:
        is_read = jnp.any(is_lost & (cotangent != 0))
        return jnp.where(is_lost, 0.0, cotangent), jnp.where(is_read, jnp.nan, 0.0).astype(cotangent.dtype)

    return undefined_where(*primals), linear_map(forward, backward, primals[0], tangents[1:], primals[1])
