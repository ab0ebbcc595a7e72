"""The command that proves and times the kernels."""

import functools
import json
from pathlib import Path
from typing import Annotated

import typer

from ..support.storage import atomic
from .support import Overwrite, Quiet, require_new


def check(
    quick: Annotated[bool, typer.Option("--quick", help="Check fewer problems, in under three minutes.")] = False,
    json_file: Annotated[
        Path | None, typer.Option("--json", metavar="FILE", dir_okay=False, help="Also write the findings as JSON.")
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Prove and time the kernels on this machine's default device.

    Run it once on each kind of GPU, and again after an upgrade: a GPU uses the fast kernels only where it has passed.
    It compares their values and gradients with plain JAX, and exits with 1 if one is wrong.
    """
    from ..checking.report import check_device

    if json_file is not None:
        require_new(json_file, overwrite)
    report = check_device(quick, functools.partial(print, flush=True), show_progress=not quiet)
    print(f"\n{report.conclusion}")
    if json_file is not None:
        with atomic(json_file, overwrite) as path:
            path.write_text(json.dumps(report.as_json(), indent=2) + "\n", "utf-8")
    if not report.ok:
        raise typer.Exit(1)
