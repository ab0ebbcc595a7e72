"""Error norms and convergence studies."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..mesh.basis import gauss
from ..mesh.mesh import Mesh
from ..scheme import Scheme, fluid_of
from ..solver.solve import solve
from ..spaces.common.base import AbstractSpace, error_points
from ..support.annotations import Function, State
from ..support.arguments import whole_number
from ..support.arrays import as_fields, like, root
from .references.gridded import AnyReference, sample

Norm = Literal["L1", "L2", "Linf"]


def error(
    space: AbstractSpace | Scheme, u: State, exact: Function, norm: Norm = "L2", points: int | None = None
) -> Float[Array, " fields"]:
    """The error norm ‖u − exact‖ of a state against an exact solution.

    The norm is an integral that is not divided by the volume. For orders of accuracy use `convergence`, and for the
    difference between two runs `compare`.

    Args:
        space: the space of `u`; or its scheme, so that an obstacle is left out.
        u: a state.
        exact: `exact(*x)`, which returns one array for each field.
        norm: "L1", "L2" or "Linf".
        points: the number of Gauss points along each axis of an element; by default 64 in 1D, else 2·degree + 4.

    Returns:
        One value for each field.

    Raises:
        ValueError: if the norm is unknown, or the numbers of fields differ.
    """
    if norm not in ("L1", "L2", "Linf"):
        raise ValueError(f"norm must be 'L1', 'L2' or 'Linf'; got {norm!r}.")
    fluid = fluid_of(space) if isinstance(space, Scheme) else None
    space = space.space if isinstance(space, Scheme) else space
    u = space.checked(u)
    x = space.points(gauss(error_points(space) if points is None else whole_number("points", points))[0])
    wanted = as_fields(exact(*x), x[0].shape, u.dtype, "The exact solution")
    if len(wanted) != len(u):
        raise ValueError(f"The exact solution has {len(wanted)} field(s), but the state has {len(u)}.")
    return _norm(space.kept(), norm, u, wanted, fluid)


@functools.partial(jax.jit, static_argnums=1)
def _norm(space: AbstractSpace, norm: Norm, u: State, wanted: Array, fluid: Array | None) -> Float[Array, " fields"]:
    mesh = space.mesh
    nodes = gauss(wanted.shape[-1])[0]
    distance = jnp.abs(space.in_elements(u, nodes) - wanted)
    if fluid is not None:
        is_fluid = like(fluid, u)[None] > 0.5
        for axis in range(-mesh.dim, 0):
            is_fluid = is_fluid.take(((nodes + 1) / 2 * (space.degree + 1)).astype(int), axis)
        distance = jnp.where(is_fluid, distance, 0.0)
    if norm == "Linf":
        return distance.reshape(len(u), -1).max(1)
    return (
        space.quadrature_sum(distance, len(nodes))
        if norm == "L1"
        else root(space.quadrature_sum(distance**2, len(nodes)))
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Convergence:
    """The result of `convergence`: the errors on a sequence of meshes. Draw it with `plot.convergence`.

    Attributes:
        elements: the number of elements along x in each mesh.
        errors: the error norms, of shape (meshes, fields).
        norm: which norm they are in.
    """

    elements: Int[np.ndarray, " meshes"]
    errors: Float[np.ndarray, "meshes fields"]
    norm: str = "L2"

    @property
    def orders(self) -> Float[np.ndarray, "meshes-1 fields"]:
        """The observed order of accuracy between each mesh and the next."""
        return -np.diff(np.log(self.errors), axis=0) / np.diff(np.log(self.elements))[:, None]

    def __repr__(self) -> str:
        lines = [f"{'elements':>8}" + f"{self.norm + ' error':>12}{'order':>8}" * self.errors.shape[1]]
        for i, (count, errors) in enumerate(zip(self.elements, self.errors, strict=True)):
            orders = [f"{order:.4f}" for order in self.orders[i - 1]] if i else [""] * len(errors)
            lines.append(f"{count:>8}" + "".join(f"{e:>12.4e}{o:>8}" for e, o in zip(errors, orders, strict=True)))
        return "\n".join(lines)


def convergence(
    scheme: Scheme,
    exact: AnyReference,
    t: float,
    elements: Sequence[int],
    *,
    initial: Function | None = None,
    norm: Norm = "L2",
    points: int | None = None,
    cfl: float = 0.2,
) -> Convergence:
    """Run a mesh convergence study: solve on finer and finer meshes, and measure the error on each.

    Use it to verify a scheme's order of accuracy. The other axes are refined in proportion to x, and a stretched mesh
    keeps its shape.

    Args:
        scheme: the discretisation.
        exact: `exact(t, *x)`, or another reference.
        t: the time at which to measure.
        elements: two or more increasing numbers of elements along x.
        initial: `initial(*x)`; by default `exact` at t = 0.
        norm: "L1", "L2" or "Linf", as for `error`.
        points: the number of Gauss points, as for `error`.
        cfl: the CFL number. Lower it until the error in time does not show.

    Returns:
        The `Convergence`.

    Raises:
        SolverError: if a run fails.
        ValueError: if the counts do not increase.
    """
    counts = [whole_number("elements", n) for n in elements]
    errors = []
    if len(counts) < 2 or np.any(np.diff(counts) <= 0):
        raise ValueError(f"elements must list two or more increasing counts; got {counts}.")
    for count in counts:
        space = dataclasses.replace(scheme.space, mesh=_resized(scheme.space.mesh, count))  # type: ignore[type-var]
        u0 = space.interpolate(initial or (lambda *x: sample(exact, 0.0, x)))
        resized = scheme.replace(space=space)
        u = solve(resized, u0, [t], cfl=cfl).us[0]
        errors.append(error(resized, u, lambda *x: sample(exact, t, x), norm, points))
    return Convergence(np.array(counts), np.stack(errors), norm)


def _resized(mesh: Mesh, count: int) -> Mesh:
    counts = [max(1, round(n * count / mesh.elements[0])) for n in mesh.elements]
    wake_cut = round(mesh.wake_cut * count / mesh.elements[0])
    if mesh.uniform:
        return Mesh(mesh.bounds, counts, mesh.mapping, wake_cut=wake_cut)
    pairs = zip(counts, mesh.edges, strict=True)
    edges = [np.interp(np.linspace(0, 1, n + 1), np.linspace(0, 1, len(e)), e) for n, e in pairs]
    return Mesh(mapping=mesh.mapping, edges=edges, wake_cut=wake_cut)
