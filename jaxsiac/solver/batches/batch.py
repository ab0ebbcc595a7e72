"""Batches of runs, and of their gradients."""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ...scheme import Scheme, checked_state
from ...support import memory
from ...support.annotations import EitherArray, Numeric, Scalar, Traceable
from ...support.arguments import instance, is_traced
from ...support.progress import announcing
from ...support.trees import as_parameter, as_pytree, cast, resolve, split, with_leaves
from ..inputs import control_of, warn_if_positions_blur
from ..march import Plan
from ..passes import tape_bytes
from ..rollout import rollout
from ..solution import Solution
from ..status import Code, SolverError, Status, raise_on_failure
from .mapping import map_members


class BatchGradients(eqx.Module):
    """The result of `grad_batch`: each member's loss and gradients, which are NaN for a member that failed.

    Attributes:
        value: the losses, of shape (members,).
        status: how each run ended.
    """

    value: Float[Array, " members"]
    parameters: dict[str, Float[Array, "members ..."]]
    """The gradient of the loss with respect to each parameter, under the names that were given."""
    u0: Float[Array, "members fields ..."]
    """The gradient of the loss with respect to the initial condition."""
    status: Status

    @property
    def ok(self) -> Bool[Array, " members"]:
        """Which members reached their last save time."""
        return self.status.code == 0


def solve_batch(
    scheme: Scheme,
    u0: ArrayLike,
    ts: ArrayLike | list[float],
    parameters: Mapping[str, Numeric] | None = None,
    *,
    t0: float = 0.0,
    dt: float | None = None,
    cfl: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    chunk: int | None = None,
    progress: bool | None = None,
    stops: Numeric | None = None,
) -> Solution:
    """Solve an ensemble of runs of one scheme, spread over all cores, devices and hosts.

    Use it in place of a loop over `solve` when the runs (members) differ only in their initial conditions or their
    parameters.

    Args:
        scheme: the discretisation.
        u0: one state, or a stack with one state for each member.
        ts: the save times.
        parameters: one value for each member for any of `scheme.parameters`, as in `{"c_E": [1, 2, 4]}`.
        t0: the initial time, as for `solve`.
        dt: a fixed time step, as for `solve`.
        cfl: the CFL number, as for `solve`.
        max_steps: the number of steps after which a run fails, as for `solve`.
        throw: whether to raise once every member has run, if any failed.
        chunk: how many members run together on a device; by default, as many as fit its cache or memory.
        progress: whether to show a bar. By default long work does, in a terminal or a notebook.
        stops: times that the steps land on without saving, as for `solve`.

    Returns:
        A `Solution` with a leading axis of members on every array.

    Raises:
        SolverError: if a member fails, and `throw` is set. Its `solution` holds all members.
        ValueError: if nothing varies, or the numbers of members differ.
        MemoryError: if the results cannot fit in memory.
    """
    control = (ts, t0, dt, cfl, max_steps, stops)
    solution = _run(_solve_member, scheme, u0, parameters, control, None, None, chunk, progress)
    return _reported(solution, throw)


def grad_batch(
    loss: Callable[..., Scalar],
    scheme: Scheme,
    u0: ArrayLike,
    ts: ArrayLike | list[float],
    parameters: Mapping[str, Numeric] | None = None,
    *,
    data: PyTree = None,
    t0: float = 0.0,
    dt: float | None = None,
    cfl: float | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    chunk: int | None = None,
    progress: bool | None = None,
    stops: Numeric | None = None,
) -> BatchGradients:
    """Compute a loss and its adjoint gradients for every member of an ensemble of runs.

    Use it for the sensitivities of many runs, or in an optimisation loop of your own. For one run, apply `jax.grad` to
    a function that calls `solve`.

    Args:
        loss: `loss(solution)`, which returns a scalar; with `data`, `loss(solution, row)`.
        scheme: the discretisation.
        u0: one state, or a stack with one state for each member.
        ts: the save times.
        parameters: one value for each member for any of `scheme.parameters`. The gradients are with respect to these,
            and to `u0`.
        data: a pytree with one row for each member.
        t0: the initial time, as for `solve`.
        dt: a fixed time step, as for `solve`.
        cfl: the CFL number, as for `solve`.
        max_steps: the number of steps after which a run fails, as for `solve`.
        throw: whether to raise once every member has run, if any failed.
        chunk: how many members run together on a device, as for `solve_batch`.
        progress: whether to show a bar. By default long work does, in a terminal or a notebook.
        stops: times that the steps land on without saving, as for `solve`.

    Returns:
        The `BatchGradients`.

    Raises:
        SolverError: if a member fails, and `throw` is set.
        ValueError: if nothing varies, or the numbers of members differ.
    """
    if not callable(loss):
        raise TypeError(f"The first argument must be a function loss(solution); got {type(loss).__name__}.")
    result = _run(
        _grad_member, scheme, u0, parameters, (ts, t0, dt, cfl, max_steps, stops), loss, data, chunk, progress
    )
    named = {name: result.parameters[resolve(scheme, name)[0]] for name in parameters or {}}
    return _reported(BatchGradients(result.value, named, result.u0, result.status), throw)


def member_bytes(u0: EitherArray, saves: int, gradient: bool) -> float:
    """What one run keeps on its device."""
    forward = memory.run_bytes(u0.size * u0.dtype.itemsize, saves)
    return 3 * forward + tape_bytes(u0.size, u0.dtype.itemsize) if gradient else forward


def _run(
    function: Traceable,
    scheme: Scheme,
    u0: Any,
    parameters: Mapping[str, Numeric] | None,
    times: Any,
    loss: Any,
    data: PyTree,
    chunk: int | None,
    show: bool | None,
) -> Any:
    instance("scheme", scheme, Scheme, "Scheme(equation, space)")
    xp: ModuleType = jnp if is_traced((u0, parameters)) else np
    u0 = xp.asarray(u0)
    stacked = u0.ndim == 2 + len(scheme.space.shape)
    if stacked and not len(u0):
        raise ValueError("The batch is empty. Give at least one initial state.")
    first = checked_state(scheme, u0[0] if stacked else u0)
    u0, values, counts = u0.astype(first.dtype, copy=False), {}, {"u0": len(u0)} if stacked else {}
    for name, given in (parameters or {}).items():
        (full,) = resolve(scheme, name)
        values[full] = as_parameter(name, given, scheme.parameters[full], first.dtype)
        own = np.shape(scheme.parameters[full])
        if values[full].ndim != 1 + len(own) or values[full].shape[1:] != own or not len(values[full]):
            raise ValueError(f"{name} needs one value of shape {own} a member; got shape {values[full].shape}.")
        counts[name] = len(values[full])
    counts |= {f"data[{i}]": len(leaf) if np.ndim(leaf) else 0 for i, leaf in enumerate(jax.tree.leaves(data))}
    if not counts:
        raise ValueError("Nothing varies in this batch. Stack several states in u0, or give parameters={name: values}.")
    if len(set(counts.values())) > 1:
        sizes = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"All parts of a batch need the same number of members, but {sizes}.")
    ts, t0, dt, cfl, max_steps, stops = times
    control = control_of(scheme, ts, t0, dt, cfl, max_steps, first.dtype, stops)
    warn_if_positions_blur(scheme, first.dtype)
    scheme = cast(scheme, first.dtype)
    leaves, skeleton = split((scheme, loss and as_pytree(loss)))
    with announcing(show):
        return map_members(
            function,
            (skeleton, Plan(fixed_step=dt is not None)),
            (leaves, None if stacked else u0, control),
            (u0 if stacked else None, values, data),
            entries=first.size,
            member_bytes=member_bytes(first, len(control.ts), loss is not None),
            gradient_bytes=member_bytes(first, len(control.ts), gradient=True),
            chunk=chunk,
            progress=show,
        )


def _solve_member(static: Any, shared: PyTree, member: PyTree) -> Solution:
    skeleton, plan = static
    leaves, common, control = shared
    u0, values, _ = member
    leaves, skeleton = split(with_leaves(skeleton.fill(leaves)[0], values))
    return rollout(skeleton, plan, leaves, common if u0 is None else u0, control, None)[0]


def _grad_member(static: Any, shared: PyTree, member: PyTree) -> BatchGradients:
    loss = static[0].fill(shared[0])[1]
    u0, values, row = member

    def objective(u0: Array, values: dict[str, Array]) -> tuple[Scalar, Status]:
        solution = _solve_member(static, shared, (u0, values, None))
        return loss(solution) if row is None else loss(solution, row), solution.status

    start = shared[1] if u0 is None else u0
    (value, status), (of_u0, of_values) = jax.value_and_grad(objective, (0, 1), has_aux=True)(start, values)
    masked = jax.tree.map(lambda x: jnp.where(status.code == Code.OK.value, x, jnp.nan), (value, of_values, of_u0))
    return BatchGradients(masked[0], masked[1], masked[2], status)


def _reported(result: Any, throw: bool) -> Any:
    if throw and is_traced(result):
        checked = raise_on_failure(result.status, result.status.code)
        # Every array depends on the check, so that jit cannot drop it.
        return jax.tree.map(lambda x: jnp.where(jnp.min(checked) < 0, jnp.zeros_like(x), x), result)
    if throw and not result.ok.all():
        raise SolverError(f"{result.status}\nPass throw=False to get each member's status instead.", result)
    return result
