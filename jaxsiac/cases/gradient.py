"""The derivatives of a case's forces, probes and integrals by its constants."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..analysis.checks.gradient import GradientCheck, check_gradient, default_scale
from ..analysis.forces import Coefficients, check_surface, coefficients, force
from ..equations.quantities import quantity_name
from ..mesh.mesh import AXES
from ..scheme import Scheme
from ..solver.probes import at_last_state, probe_points, probed_quantity
from ..solver.solution import Solution
from ..support.annotations import Options, Scalar
from ..support.arguments import suggest
from ..support.trees import cast
from ..tuning.calibration.model import Problem
from ..tuning.unknowns import Unknowns
from .base import BaseCase
from .calibration import check_constants, initial_state

# A number from a scheme, its solution, and the arguments of `coefficients`.
Measure = Callable[[Scheme, Solution, Options], Scalar]


def checked_gradient(
    case: BaseCase, of: str | Sequence[str], by: str | Sequence[str], scale: Any = None, **options: Any
) -> GradientCheck:
    """`Case.gradient`."""
    measures = {name: _measure(case, name) for name in ([of] if isinstance(of, str) else of)}
    names = [by] if isinstance(by, str) else by
    if not (measures and names):
        raise ValueError('Name a result and a constant, as in of="force_x" and by="angle".')
    check_constants(case, names)
    dtype = case.u0.dtype
    problem = cast(Problem(case.scheme, initial_state(case)), dtype)
    unknowns = Unknowns(problem.tree, names, {}, {}).all
    point = {unknown.name: unknown.start.astype(dtype) for unknown in unknowns}
    if isinstance(scale, Mapping):
        for name in scale.keys() - point.keys():
            raise ValueError(f"scale names {name!r}, which is not varied. {suggest(name, point)}")
        scale = {name: scale.get(name, default_scale(value)) for name, value in point.items()}

    def results(values: Options) -> dict[str, Scalar]:
        leaves = {leaf: values[unknown.name] for unknown in unknowns for leaf in unknown.leaves}
        changed = problem.with_values(leaves)
        solution = case.trial(changed.scheme, changed.state().astype(dtype))
        constants = {leaf.rpartition(".")[2]: value for leaf, value in leaves.items() if ".constants." in leaf}
        forces = case.forces_at(constants) or {}
        return {
            name: jnp.where(solution.ok, f(changed.scheme, solution, forces), jnp.nan) for name, f in measures.items()
        }

    report = check_gradient(results, point, scale=scale, **options)
    if not np.isfinite(list(report.value.values())).all():
        # If the run fails, this raises with the cause.
        case.solve(progress=False)
    return report


def _measure(case: BaseCase, name: str) -> Measure:
    """The result of this name, or an error that lists those that the case has."""
    scheme = case.scheme
    components = [f"force_{axis}" for axis in AXES[: scheme.space.mesh.dim]]
    if name in (*components, *Coefficients._fields):
        check_surface(scheme, (case.forces or {}).get("boundary"))
        return (
            functools.partial(_force, components.index(name))
            if name in components
            else functools.partial(_coefficient, name)
        )
    given: Any = case.spec.probes
    probes = given if isinstance(given, dict) else {str(i): point for i, point in enumerate(given or ())}
    place, _, field = name.rpartition(".")
    if place not in (*probes, "integral"):
        examples = [*components[:1], "drag", *(f"{x}.{scheme.fields[0]}" for x in (*list(probes)[:3], "integral"))]
        raise ValueError(
            f"There is no result {name!r}. Name a force, a quantity at one of the [probes], or an integral, as in "
            f"{', '.join(examples)}."
        )
    field = quantity_name(scheme.fields, scheme.equation, field)
    if place not in probes:
        return functools.partial(_integral, field)
    return functools.partial(_at_probe, field, {place: probes[place]})


def _force(axis: int, scheme: Scheme, solution: Solution, forces: Options) -> Scalar:
    return force(scheme, solution.us[-1], forces.get("boundary"))[axis]


def _coefficient(name: str, scheme: Scheme, solution: Solution, forces: Options) -> Scalar:
    return getattr(coefficients(scheme, solution.us[-1], **forces), name)


def _integral(field: str, scheme: Scheme, solution: Solution, forces: Options) -> Scalar:
    return scheme.space.integrate(solution.field(field)[-1] * (1.0 if solution.fluid is None else solution.fluid))


def _at_probe(field: str, probe: Options, scheme: Scheme, solution: Solution, forces: Options) -> Scalar:
    """The probe is found anew for each scheme, since it stays where it is while a mapping moves."""
    offsets = probe_points(probe, scheme.space, solution.us.dtype).offsets
    return probed_quantity(scheme, field, at_last_state(solution, offsets))[0]
