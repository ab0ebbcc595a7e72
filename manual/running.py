"""Running notebooks and cases side by side. Results are kept until the package or their input changes."""

import hashlib
import os
import shutil
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
CACHE = ROOT / ".manual_cache"


class Job(NamedTuple):
    """`work` fills an empty folder. `inputs` is all that its result depends on, but for the package."""

    inputs: str
    work: Callable[[Path], None]


def results_of(jobs: dict[str, Job], run: bool) -> dict[str, Path]:
    """The folder of each job that is done. Without `run`, only of those that were done before."""
    sources = sorted(path for path in (ROOT / "jaxsiac").rglob("*") if path.suffix in (".py", ".toml"))
    package = b"".join(path.read_bytes() for path in sources)
    folders = {
        name: CACHE / name / hashlib.sha256(package + job.inputs.encode()).hexdigest()[:16]
        for name, job in jobs.items()
    }

    def finish(name: str) -> None:
        shutil.rmtree(CACHE / name, ignore_errors=True)
        (scratch := CACHE / name / "partial").mkdir(parents=True)
        start = time.monotonic()
        jobs[name].work(scratch)
        scratch.rename(folders[name])
        print(f"Ran {name} in {time.monotonic() - start:.0f} s.", file=sys.stderr, flush=True)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        # A failure is raised only once all have run, so that a second build has little left to do.
        for future in [pool.submit(finish, name) for name in jobs if run and not folders[name].exists()]:
            future.result()
    return {name: folder for name, folder in folders.items() if folder.exists()}
