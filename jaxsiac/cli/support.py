"""What the commands share: JAX's settings, the case, and their pictures."""

import contextlib
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from ..cases.case import Case, load_case
from ..equations.quantities import unit
from ..kernels.caching import cache_compilation
from ..mesh.mesh import AXES
from ..solver.summary import cells_text
from ..support.annotations import Options
from ..support.printing import warn
from . import figures

CaseArgument = Annotated[str, typer.Argument(help="A case file in TOML, or a built-in case that `jaxsiac show` lists.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write the results into.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the case, as in space.degree=4. May be repeated."),
]
OUT = Path("out")
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")]


def configure_jax() -> None:
    """Turn on float64, and keep compiled programs between commands unless JAX's own settings say otherwise."""
    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_enable_compilation_cache"]:
        with contextlib.suppress(OSError, RuntimeError):
            cache_compilation()


def case_from(source: str, settings: list[str] | None) -> Case:
    """The case, changed by each KEY=VALUE."""
    from ..io.toml.validation import parsed_toml

    changes: Options = {}
    for setting in settings or []:
        key, sign, text = setting.partition("=")
        if not sign:
            raise ValueError(f"--set needs KEY=VALUE, as in --set space.degree=4; got {setting!r}.")
        try:
            changes[key.strip()] = parsed_toml(f"value = {text}", f"--set {key[:60]}")["value"]
        except tomllib.TOMLDecodeError:
            changes[key.strip()] = text
    return load_case(source, changes)


def report_readings(case: Case) -> None:
    """Print how the data files were read, each once."""
    while case.readings:
        print("Read {}: {}.".format(*case.readings.popitem()), flush=True)


def report_case(case: Case) -> None:
    """Print how the data files were read, and the cells that a `cell_size` gave."""
    report_readings(case)
    if case.spec.mesh.cell_size is not None:
        space = case.scheme.space
        spans = " and ".join(
            f"{a} = {low:.12g} to {high:.12g}" for a, (low, high) in zip(AXES, space.mesh.bounds, strict=False)
        )
        print(f"The mesh has {cells_text(space, unit(case.scheme.equation, 'x'))}, over {spans}.", flush=True)
        sizes = [widths[0] / (space.degree + 1) for widths in space.mesh.widths]
        has_file = getattr(getattr(case.spec.equation, "bed", None), "file", None)
        if has_file and case.spec.mesh.on_pixels is None and not np.allclose(sizes, case.spec.mesh.cell_size):
            print("To lay cells of a whole number of pixels on the terrain's own, set mesh.on_pixels = true.")


def require_new(path: Path, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if not overwrite and path.exists():
        raise FileExistsError(f"{path.parent} already holds {path.name}. Choose another place, or add --overwrite.")


def drawn(draw: Callable[[], Any], path: Path) -> list[str]:
    """The picture's name in a list; or a warning and no name, since the results stand without it."""
    try:
        figures.write(draw(), path)
    except Exception as error:
        warn(f"The results are saved, but {path.name} is not: {error} Draw it later with jaxsiac plot.")
        return []
    return [path.name]
