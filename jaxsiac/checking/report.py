"""Running the check, and what it finds."""

import dataclasses
import platform
from collections.abc import Callable
from typing import Any

import jax

from ..kernels.forms import in_form
from ..kernels.gpu import verdicts
from ..kernels.gpu.ptx import why_unsuited
from ..kernels.kernel import Form
from ..support.devices import default_device
from ..support.progress import progress_bar
from ..support.storage import FORMATS
from ..version import __version__
from .proofs import PROOFS, QUICK_PROOFS, TOLERANCES, outcomes
from .timings import QUICK_TIMINGS, TIMINGS, bandwidth

_FORMAT = {"format": "jaxsiac check report", "version": FORMATS["check report"]}


@dataclasses.dataclass
class Report:
    """The findings, as JSON can hold them. `ok` says that no form was wrong."""

    is_quick: bool
    versions: dict[str, str]
    proofs: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    timings: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    bytes_a_second: float | None = None
    ok: bool = True
    conclusion: str = ""

    def as_json(self) -> dict[str, Any]:
        """With the name and the version of the format."""
        return _FORMAT | dataclasses.asdict(self)


def check_device(is_quick: bool, say: Callable[[str], None], show_progress: bool) -> Report:
    """Prove and time the kernels on the default device, and note the verdict on a GPU. JAX must allow float64.

    Each line of the tables goes to `say` as soon as it is known.
    """
    device = default_device()
    versions = {"jaxsiac": __version__, "python": platform.python_version(), "machine": platform.platform()}
    report = Report(is_quick, versions | verdicts.circumstances(device))
    for name, version in report.versions.items():
        say(f"{name:<20}{version}")
    obstacle = None if device.platform == "cpu" else why_unsuited(device)
    own: list[Form] = ["best"] if device.platform == "cpu" else [] if obstacle else ["gpu"]
    proofs = QUICK_PROOFS if is_quick else PROOFS
    timings = QUICK_TIMINGS if is_quick else TIMINGS
    with progress_bar(show_progress, len(proofs) + len(timings), "check") as bar:

        def line(text: str) -> None:
            with bar.external_write_mode():
                say(text.rstrip())

        tried: list[Form] = ["best", "arrays", "emulated"] if device.platform == "cpu" else [*own, "arrays"]
        line(_row("\nDifference from plain JAX", *tried))
        for proof in proofs:
            bar.set_postfix_str(str(proof))
            found = dict(zip(tried, outcomes(proof, tried), strict=True))
            about = {"problem": str(proof), "tolerance": TOLERANCES[proof.dtype]}
            report.proofs += [about | {"form": form} | x._asdict() for form, x in found.items()]
            cells = [f"{x.difference:.0e}" if x.verdict == "right" else x.verdict for x in found.values()]
            line(_row(str(proof), *cells))
            # The compiled programs would take gigabytes in all.
            jax.clear_caches()
            bar.update()
        report.ok = all(x["verdict"] != "WRONG" for x in report.proofs)
        report.conclusion = _concluded(report, device, obstacle)
        if report.ok:
            report.bytes_a_second = bandwidth()
            line(_row(f"\nTime, with memory at {report.bytes_a_second / 1e9:.0f} GB/s", *own, "arrays", "memory"))
        for timing in timings if report.ok else ():
            bar.set_postfix_str(timing.name)
            times: dict[str, float] = {}
            for form in (*own, "arrays"):
                with in_form(form):
                    times[form], least_bytes = timing.measure()
            if least_bytes and report.bytes_a_second:
                times["memory"] = 1e9 * least_bytes / report.bytes_a_second
            report.timings.append({"problem": timing.name, "unit": timing.unit} | times)
            line(_row(f"{timing.name}: {timing.unit}", *(f"{x:.3g}" for x in times.values())))
            bar.update()
    return report


def _concluded(report: Report, device: Any, obstacle: str | None) -> str:
    """The conclusion in words. On a GPU it is also put on record, before any timing can fail."""
    faults = [x for x in report.proofs if x["verdict"] != "right"]
    lines = [f"{x['verdict']} as {x['form']}, for {x['problem']}. Cause: {x['cause']}" for x in faults]
    lines.append("Every form agrees with plain JAX." if report.ok else "A form is wrong. Please report this output.")
    if device.platform == "cpu":
        remedy = [] if report.ok else ["Until that is mended, set JAXSIAC_KERNELS=plain."]
    elif obstacle:
        remedy = [f"This device uses the form arrays, since {obstacle}."]
    else:
        try:
            path = verdicts.record(device, has_passed=not faults)
            remedy = ["This GPU does not use the kernels." if faults else f"This GPU now uses the kernels; see {path}."]
        except OSError as error:
            remedy = [f"The verdict cannot be kept: {error} Set XDG_CACHE_HOME to a folder that you may write."]
    return "\n".join(lines + remedy)


def _row(title: str, *cells: str) -> str:
    return title.ljust(54 + title.count("\n")) + "".join(cell.rjust(11) for cell in cells)
