"""The command that proves and times the kernels.

It parses its own arguments, since Typer needs pydantic to parse any, and a bare GPU node may lack that.
"""

import argparse
import functools
import json
import sys
from pathlib import Path

from ..support.storage import atomic
from .support import require_new

SUMMARY = "Prove and time the kernels on this machine's default device."
_DETAILS = """
Run it once on each kind of GPU, and again after an upgrade: a GPU uses the
fast kernels only where it has passed. It compares their values and gradients
with plain JAX, and exits with 1 if one is wrong."""
_EXAMPLES = """Examples:
  jaxsiac check --quick
  jaxsiac check --json h100.json"""


def check(arguments: list[str]) -> None:
    """Run `jaxsiac check` with these arguments, and exit."""
    from ..checking.report import check_device

    options = _parser().parse_args(arguments)
    if options.json is not None:
        if options.json.is_dir():
            raise IsADirectoryError(f"{options.json} is a folder. Give --json the name of a file.")
        require_new(options.json, options.overwrite)
    report = check_device(options.quick, functools.partial(print, flush=True), show_progress=not options.quiet)
    print(f"\n{report.conclusion}")
    if options.json is not None:
        with atomic(options.json, options.overwrite) as path:
            path.write_text(json.dumps(report.as_json(), indent=2) + "\n", "utf-8")
    sys.exit(0 if report.ok else 1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxsiac check",
        description=f"{SUMMARY}\n{_DETAILS}",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--quick", action="store_true", help="Check fewer problems, in under three minutes.")
    parser.add_argument("--json", type=Path, metavar="FILE", help="Also write the findings as JSON.")
    parser.add_argument("--overwrite", action="store_true", help="Replace an earlier JSON file.")
    parser.add_argument("--quiet", action="store_true", help="Show no progress bar.")
    return parser
