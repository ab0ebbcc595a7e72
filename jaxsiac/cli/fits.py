"""The commands that differentiate a case: tune, calibrate and gradient."""

import sys
from typing import Annotated, Any

import typer

from ..analysis.references.gridded import AnyReference
from ..cases.case import Case
from ..cases.verification import losses_elsewhere
from ..io.formats.store import save
from ..io.formats.tables import fit_table, gradient_table, parameter_table, write_table
from ..tuning.result import TuningResult
from . import figures
from .folder import check_not_read, claimed
from .support import OUT, CaseArgument, Out, Overwrite, Quiet, Settings, case_from, drawn, report_case, report_readings


def tune(
    context: typer.Context,
    case: CaseArgument = "burgers",
    out: Out = OUT,
    settings: Settings = None,
    until_converged: Annotated[
        bool, typer.Option("--until-converged", help="Stop once the loss has stalled at a minimum.")
    ] = False,
    verify: Annotated[
        bool, typer.Option("--verify", help="Also score the result on a finer mesh and at a later time.")
    ] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Tune a scheme's parameters against a reference solution.

    Use it to choose shock-capturing constants or to train a network by gradient descent, with the settings of the
    case's [tune]. It says whether it has converged, and which parameters do not act. It writes tuned.toml, which is the
    case with the best values, and history.nc and tuning.png.
    """
    problem = case_from(case, settings)
    names = ["tuned.toml", "history.nc", "tuning.png"]
    check_not_read(problem, out, names, "tune")
    claim = context.with_resource(claimed(out, names, overwrite, "tuning.checkpoint.npz"))
    report_case(problem)
    tuning = problem.tuning()
    has_data = "data" in tuning
    if not (quiet or has_data):
        print(f"{problem.title}: computing the reference, then compiling the gradient.", flush=True)
    options: Any = {"progress": not quiet, "checkpoint": claim.checkpoint}
    options |= {"until_converged": True} if until_converged else {}

    def work(case: Case) -> tuple[AnyReference | None, TuningResult]:
        # The runs of a data set, and the members of an ensemble, have references of their own.
        reference = None if has_data else case.reference()
        report_readings(case)
        return reference, case.tune(None if tuning.get("ensemble") else reference, **options)

    problem, (reference, result) = claim.resuming(problem, work)
    tuned = problem.with_parameters(result.scheme)
    print(result.history, flush=True)

    def draw() -> Any:
        runs = [each.solve(progress=False) for each in (problem, tuned)]
        return figures.of_tuning(result.history, runs, reference, tuning.get("field", 0), problem.title)

    with claim.finishing():
        tuned.save(claim.begin("tuned.toml"), overwrite=True)
        save(claim.begin("history.nc"), result.history, case=problem, overwrite=True)
        names = names[:2] + drawn(draw, claim.begin("tuning.png"))
        for place, before, after in losses_elsewhere(problem, tuned, reference) if verify else ():
            remark = "" if after <= before else "  the gain does not carry over"
            print(f"{'loss ' + place:<20}{before:>12.5g}{after:>12.5g}{remark}", flush=True)
    print(f"Wrote {', '.join(names)} in {out}.", flush=True)
    if not result.converged:
        _last_word("The tuning has not converged: a run near its result has a lower loss. Raise tune.iterations.")


def calibrate(
    context: typer.Context,
    case: Annotated[str, typer.Argument(help="A case file in TOML that has a [calibrate] section.")],
    out: Out = OUT,
    settings: Settings = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Fit a case's parameters to measurements at gauges.

    Use it to estimate a roughness, an inflow or another constant, with its standard error. It writes calibrated.toml,
    which is the case with the fitted values, and parameters.csv, fit.csv and calibration.png.
    """
    problem = case_from(case, settings)
    names = ["calibrated.toml", "parameters.csv", "fit.csv", "calibration.png"]
    observations = problem.observations()
    check_not_read(problem, out, names, "calibrate")
    claim = context.with_resource(claimed(out, names, overwrite, "calibration.checkpoint.npz"))
    report_case(problem)
    options: Any = {"progress": not quiet, "checkpoint": claim.checkpoint}
    problem, result = claim.resuming(problem, lambda case: case.calibrate(observations, **options))
    print(result, flush=True)
    with claim.finishing():
        write_table(claim.begin("parameters.csv"), parameter_table(result), True, list(result.parameters))
        gauges = [name for each in observations for name in each.names]
        write_table(claim.begin("fit.csv"), fit_table(result), True, gauges)
        problem.calibrated(result).save(claim.begin("calibrated.toml"), overwrite=True)
        names = names[:3] + drawn(
            lambda: figures.of_calibration(result, problem.title, problem.date), claim.begin("calibration.png")
        )
    print(f"Wrote {', '.join(names)} in {out}.", flush=True)
    if not result.converged:
        _last_word("The calibration has not converged, so these values are only the best that it has seen.")


def gradient(
    context: typer.Context,
    case: CaseArgument,
    of: Annotated[
        list[str],
        typer.Option(metavar="RESULT", help="Such as force_x, drag, PROBE.depth or integral.energy. May be repeated."),
    ],
    by: Annotated[list[str], typer.Option(metavar="NAME", help="A constant or a parameter. May be repeated.")],
    scale: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=SIZE", help="The check's steps are shares of this size; by default of the value."),
    ] = None,
    out: Out = OUT,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Differentiate a force, a probe or an integral by a case's constants.

    Use it for a sensitivity. The results are those at the last save time, or of the steady state. Each derivative is
    checked against finite differences. It writes gradient.csv.
    """
    problem = case_from(case, settings)
    try:
        sizes = {name.strip(): float(size) for name, _, size in (text.partition("=") for text in scale or ())}
    except ValueError:
        raise ValueError(f"--scale needs NAME=SIZE without a unit, as in --scale level=0.5; got {scale}.") from None
    check_not_read(problem, out, ["gradient.csv"])
    context.with_resource(claimed(out, ["gradient.csv"], overwrite))
    report_case(problem)
    print("Compiling, differentiating and checking. The check takes eight runs for each constant.", flush=True)
    report = problem.gradient(of, [name.strip() for text in by for name in text.split(",")], scale=sizes)
    print("\n".join(f"{name} = {value:.8g}" for name, value in report.value.items()))
    print(report, flush=True)
    write_table(out / "gradient.csv", gradient_table(report), True, [*of, *by])
    print(f"Wrote gradient.csv in {out}.", flush=True)
    if not report.ok:
        _last_word("Not every derivative can be trusted; see the verdicts above.")


def _last_word(doubt: str) -> None:
    """A warning that closes a command. It is part of the result, so no filter of warnings may hide it or raise it."""
    print(f"Warning: {doubt}", file=sys.stderr)
