"""The entry point of calibration."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ...scheme import Scheme
from ...solver.checkpoint import check_same_scheme, describe_scheme
from ...solver.march import Plan
from ...solver.status import SolverError
from ...solver.steady.steady import SteadyPlan
from ...support import storage
from ...support.annotations import Matrix, Numeric, Options, State
from ...support.arguments import instance, number, whole_number
from ...support.printing import warn
from ...support.progress import announcing, progress_bar
from ...support.trees import cast
from ..unknowns import Unknowns
from .least_squares import LeastSquares
from .linear import MOST_ERROR_DIRECTIONS, Linearisation
from .model import Model
from .observations import Observations, Prior
from .result import ByName, Calibration
from .uncertainty import uncertainty_at

_KIND = "calibration checkpoint"
# Residuals this many times the noise are not noise.
_POOR_FIT = 2.0
# Among this many values with Gaussian errors, one holds half of the squared residuals in under 1 fit of 1000.
_ENOUGH_TO_COMPARE = 30


def calibrate(
    scheme: Scheme,
    u0: ArrayLike | Callable[[Scheme], State],
    observations: Observations | Sequence[Observations],
    parameters: str | Sequence[str],
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    prior: Mapping[str, Prior | float] | None = None,
    iterations: int = 40,
    t0: float = 0.0,
    dt: float | None = None,
    cfl: float | None = None,
    max_steps: int | None = None,
    stops: Numeric | None = None,
    progress: bool | None = None,
    checkpoint: storage.PathLike | None = None,
    tolerance: float = 1e-10,
) -> Calibration:
    """Fit a model's parameters to measurements by least squares, and estimate their standard errors.

    Use it for an inverse problem, such as finding a river's roughness from gauges; to fit a scheme to a whole reference
    solution, use `tune`. It uses the Levenberg–Marquardt method. The standard errors hold if the errors of the
    measurements are independent, and if the model is right and nearly linear within them.

    It compares the derivatives with differences at the start and at the end. If they disagree it warns, and with few
    unknowns goes on by differences.

    Args:
        scheme: the model, with the first guess of the parameters.
        u0: the initial condition; or a function `u0(scheme)`, if the state depends on what is fitted. If that function
            is an Equinox module, its own parameters can be fitted too.
        observations: one set of measurements, or a list of sets. If they have no times, each run is a `steady` solve.
        parameters: names from `scheme.parameters`, or whole parts such as "bed".
        bounds: (low, high) by name, with None for no bound. Built-in parameters also stay in their valid range.
        prior: a `Prior` by name, or only its spread. A field such as a bed needs one with a `length`.
        iterations: the largest number of Levenberg–Marquardt steps.
        t0: the initial time, as for `solve`.
        dt: a fixed time step, as for `solve`.
        cfl: the CFL number, as for `solve`.
        max_steps: the number of steps after which a trial fails; by default 20 times those of the first run.
        stops: times that the steps land on without saving, as for `solve`.
        progress: whether to show a bar. By default it does, in a terminal or a notebook.
        checkpoint: a file to which each step is saved, and from which the fit resumes if it exists.
        tolerance: that of each steady solve. Then `max_steps` counts its iterations.

    Returns:
        The `Calibration`, with `scheme`, and the dictionaries `parameters` and `errors`.

    Raises:
        ValueError: before any run, if a gauge lies outside the mesh or in a solid, a time lies outside the run, or
            there are more unknowns without a prior than data.
        SolverError: if the run fails at the first guess.
    """
    instance("scheme", scheme, Scheme, "Scheme(equation, space)")
    sets = tuple(observations) if isinstance(observations, list | tuple) and observations else (observations,)
    for each in sets:
        instance("observations", each, Observations, "Observations(ts, points, values)")
    iterations = whole_number("iterations", iterations, least=0)
    stepping = {"t0": number("t0", t0), "dt": dt, "cfl": cfl, "max_steps": max_steps, "stops": stops}
    if len(kinds := {each.is_steady for each in sets}) > 1:  # type: ignore[union-attr]
        raise ValueError("Some observations are steady, and others have times. Fit one kind at a time.")
    plan = SteadyPlan.of(tolerance, **stepping) if kinds.pop() else Plan(dt is not None)  # type: ignore[arg-type]
    model = Model(scheme, u0, sets, stepping, plan)  # type: ignore[arg-type]
    unknowns = Unknowns(model.problem.tree, parameters, bounds or {}, prior or {})
    knows_noise = _check_information(model, unknowns)
    problem = {} if checkpoint is None else _describe(model, unknowns)

    with announcing(progress), progress_bar(progress, iterations, "calibrate") as bar:
        fit, first_steps = _started(model, unknowns, knows_noise, checkpoint, problem)
        if max_steps is None:
            # A trial that crawls is as useless as one that blows up.
            model.limit_steps(20 * first_steps + 1000)

        def tick() -> None:
            bar.set_postfix_str(f"χ² {fit.best.cost:.5g}", refresh=False)
            bar.update(len(fit.costs) - 1 - bar.n)

        while fit.converged is None and len(fit.costs) <= iterations:
            fit.step(tick)
            if checkpoint is not None and fit.converged is None:
                with storage.unless_locked():
                    header = {"problem": problem, "radius": fit.radius, "first steps": first_steps}
                    header["by differences"] = fit.best.by_differences
                    storage.write_archive(checkpoint, _KIND, header, {"point": fit.best.point, "costs": fit.costs})
        fit.best.explore_for_step(tick)
        fit.check()
        has_all_directions = fit.best.explore_for_errors(tick)
        bar.total = bar.n = len(fit.costs) - 1
    result = _result(fit)
    _warn_of_doubts(result, fit, has_all_directions)
    return result


def _check_information(model: Model, unknowns: Unknowns) -> bool:
    """Raise unless the data can be weighed, and are enough. Tell whether their noise is known."""
    for name in (unknown.name for unknown in unknowns.all if np.iscomplexobj(unknown.start)):
        raise ValueError(f"{name} is complex, and only real parameters can be fitted. Fit its two parts as real ones.")
    lacking = [each for each in model.observations if each.noise is None]
    has_prior = any(unknown.prior is not None for unknown in unknowns.all)
    if lacking and (has_prior or len(lacking) < len(model.observations) or len(set(model.quantities)) > 1):
        rival = "the prior" if has_prior else "each other"
        raise ValueError(f"The observations must be weighed against {rival}. Give the noise of each set.")
    free = int(np.isinf(unknowns.spread).sum())
    if free + bool(lacking) > len(model.data):
        remedy = "Give their noise" if free == len(model.data) else "Fit fewer parameters, or give them a prior"
        raise ValueError(
            f"There are {free} unknowns without a prior, and only {len(model.data)} data"
            f"{', from which the noise must be estimated too' * bool(lacking)}. {remedy}."
        )
    return not lacking


def _started(
    model: Model, unknowns: Unknowns, knows_noise: bool, checkpoint: storage.PathLike | None, problem: Options
) -> tuple[LeastSquares, int]:
    """The fit at the first guess or at its checkpoint, and the steps that the first guess took."""
    if checkpoint is not None and Path(checkpoint).exists():
        header, arrays = storage.read_archive(checkpoint, _KIND)
        check_same_scheme(checkpoint, model.problem.scheme, header["problem"], problem)
        best = Linearisation.at(model, unknowns, arrays["point"], header.get("by differences", False))
        _check_run(best, "its checkpoint")
        return LeastSquares(best, knows_noise, arrays["costs"].tolist(), header.get("radius")), header["first steps"]
    best = Linearisation.at(model, unknowns, unknowns.start)
    _check_run(best, "the first guess")
    return LeastSquares(best, knows_noise, [best.cost], None), best.reading.steps


def _check_run(linearisation: Linearisation, place: str) -> None:
    if (status := linearisation.reading.status).code:
        raise SolverError(f"The fit cannot start, as the run fails at {place}. {status}")
    if not np.isfinite(linearisation.cost):
        raise ValueError(f"The predicted data are not finite at {place}. Start elsewhere.")


def _describe(model: Model, unknowns: Unknowns) -> Options:
    """What tells this fit from others."""
    control = model.control
    probe = np.cos(np.arange(unknowns.size))
    return {
        "the parameters fitted": " ".join(leaf for unknown in unknowns.all for leaf in unknown.leaves),
        "the first guess": storage.signature(np.concatenate([unknown.start.ravel() for unknown in unknowns.all])),
        "the bounds": [x for u in unknowns.all for end in (u.low, u.high) for x in storage.signature(np.arctan(end))],
        "the prior": [
            *storage.signature(unknowns.prior_misfit(probe)),
            *(x for value in unknowns.values(probe).values() for x in storage.signature(value)),
        ],
        "the measurements": [*storage.signature(model.data), *storage.signature(model.noise)],
        "the quantities": " ".join(model.quantities),
        "the gauges": np.concatenate([each.points.ravel() for each in model.observations]).tolist(),
        "the times": [float(control.t0), *storage.signature(model.ts)],
        "the step": [model.plan.fixed_step, float(control.step)],
        "the stops": None if control.stops is None else storage.signature(control.stops.times[:-1]),
        "the initial data": storage.signature(model.u0),
        **describe_scheme(model.problem.scheme, model.u0, control.t0, control.ts[-1]),
    }


def _result(fit: LeastSquares) -> Calibration:
    best = fit.best
    model = best.model
    unknowns = best.unknowns
    values = unknowns.values(best.point)
    fitted = model.problem.with_values(cast(values, float))
    uncertainty = uncertainty_at(best, fit.noise)
    full_names = {unknown.name: unknown.leaves for unknown in unknowns.all}
    plain = best.point[: unknowns.count]
    is_at_bound = (plain <= unknowns.low) | (plain >= unknowns.high)
    at_bounds = [name for name, is_so in zip(unknowns.entry_names, is_at_bound, strict=True) if is_so]
    return Calibration(
        scheme=fitted.scheme,
        u0=fitted.state().astype(model.dtype),
        parameters=ByName({unknown.name: values[unknown.leaves[0]][()] for unknown in unknowns.all}, full_names),
        errors=ByName({unknown.name: uncertainty.errors[unknown][()] for unknown in unknowns.all}, full_names),
        names=unknowns.entry_names,
        correlations=uncertainty.correlations,
        undetermined=uncertainty.undetermined,
        at_bounds=(*at_bounds, *unknowns.cut_off(best.point)),
        observations=tuple(model.observations),
        predicted=model.tables(best.reading.predicted[0]),
        misfit=float(np.sqrt(np.mean(best.residuals**2))) if fit.knows_noise else fit.noise,
        costs=np.array(fit.costs),
        converged=bool(fit.converged),
        by_differences=best.by_differences,
    )


def _warn_of_doubts(result: Calibration, fit: LeastSquares, has_all_directions: bool) -> None:
    if fit.converged is None:
        warn(f"The fit has not converged in {len(fit.costs) - 1} steps. Raise iterations, or start nearer.")
    elif not fit.converged:
        warn(
            "The fit has stalled short of a minimum: runs fail beyond this point, or the data do not depend smoothly "
            "on the parameters. Give bounds or another first guess, or leave out gauges that shocks or shores pass."
        )
    if not fit.best.is_sound:
        warn(
            "There are no standard errors, since neither the derivatives nor differences can be trusted at the result."
        )
    if result.undetermined:
        flat = [name for name, column in zip(result.names, fit.best.jacobian.T, strict=False) if not column.any()]
        warn(
            f"The data cannot determine {', '.join(result.undetermined[:12])}. "
            "Fit fewer parameters, give a prior, or measure at other places or times."
            + f" The derivative by {', '.join(flat[:12])} is exactly 0. So it is for the threshold of a where, which "
            "tanh can replace, and for a friction that starts at 0." * bool(flat)
        )
    for observations, residuals in zip(result.observations, result.residuals, strict=True):
        _warn_of_outlier(observations, residuals)
    if fit.converged and fit.knows_noise and result.misfit > _POOR_FIT + 3 / np.sqrt(len(fit.best.residuals)):
        warn(
            f"The fit misses the data by {result.misfit:.3g} times their noise, so the standard errors are too small. "
            "Look at the residuals: the model may lack something, or the fit may be in a local minimum."
        )
    if not has_all_directions:
        warn(
            f"The data determine more than {MOST_ERROR_DIRECTIONS} patterns of the field. Only that many enter its "
            "standard errors, which are therefore too large. A longer length in the prior leaves fewer."
        )


def _warn_of_outlier(observations: Observations, residuals: Matrix) -> None:
    """Least squares follows one wild value, such as a logger's mark for a gap, at the cost of all the others."""
    values = observations.values[observations.measured]
    # Without a noise, a residual that is small beside the signal is no outlier, however well the others fit.
    scale = 0.02 * np.subtract(*np.percentile(values, [75, 25])) if observations.noise is None else observations.noise
    if len(values) < _ENOUGH_TO_COMPARE or not np.all(scale > 0):
        return
    sizes = np.where(observations.measured, np.abs(residuals) / scale, 0.0)
    row, gauge = np.unravel_index(np.argmax(sizes), sizes.shape)
    if sizes[row, gauge] > 5 and sizes[row, gauge] ** 2 > np.sum(sizes**2) / 2:
        value = observations.values[row, gauge]
        warn(
            f"One measurement outweighs all others: gauge {observations.names[gauge]} has {value:.6g} at "
            f"t = {observations.ts[row]:.10g}, where the fit gives {value - residuals[row, gauge]:.6g}. If that is a "
            "fault or a mark for a missing value, remove it and fit again."
        )
