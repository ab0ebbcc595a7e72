"""Reading tables and writing training sets."""

import functools
import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
from common import fastest, peak_megabytes

import jaxsiac as js
from jaxsiac.cases.dataset import Dataset
from jaxsiac.cases.variation import Variation


def table(rows: int, kind: str) -> dict[str, float]:
    """Seconds and peak bytes to read x and u, and the time over NumPy's for the plainest form of the same numbers."""
    scheme = js.Scheme(js.Burgers(), js.DGSEM(js.Mesh([(0, 1)], [10]), 3))
    x = np.linspace(0, 1, rows)
    lines = [f"{a:.9g},{b:.9g}\n" for a, b in zip(x, np.sin(7 * x), strict=True)]
    body = "".join(lines)
    text = {
        "plain": "x,u\n" + body,
        "titled": "# A profile\n# x [m] u [m/s]\n" + body.replace(",", "  "),
        "decimal commas": "x;u\n" + body.replace(",", ";").replace(".", ","),
        "blocks": "# x,u\n" + "".join(f"\n# t = {t}\n" + "".join(lines[:-1:2] + lines[-1:]) for t in (0, 1)),
    }[kind]
    with tempfile.TemporaryDirectory() as folder:
        own = Path(folder, "own.csv")
        plain = Path(folder, "plain.csv")
        own.write_text(text)
        plain.write_text(body)
        read = functools.partial(js.read_initial, own, scheme)
        cost, yardstick = fastest(read, functools.partial(np.loadtxt, plain, delimiter=","), repeats=2)
        tracemalloc.start()
        read()
    return {"time": cost, "ratio": cost / yardstick, "memory": tracemalloc.get_traced_memory()[1]}


def dataset(name: str, runs: int) -> dict[str, float]:
    """Peak megabytes, and the time spent writing over that in the solver, once both are compiled."""
    spent = {}

    def clock(owner: type, method: str) -> None:
        work = getattr(owner, method)
        spent[method] = 0.0

        def timed(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = work(*arguments, **options)
            spent[method] += time.perf_counter() - start
            return result

        setattr(owner, method, timed)

    case = js.load_case(name, {"dataset.runs": runs, "dataset.batch": min(runs // 2, 16)})
    with tempfile.TemporaryDirectory() as folder:
        case.replace({"dataset.runs": min(runs // 2, 16)}).dataset(Path(folder, "first.hdf5"))
        for timed in ((Dataset, "run"), (Dataset, "solved"), (Variation, "solve")):
            clock(*timed)
        case.dataset(Path(folder, "set.hdf5"))
        return {"memory": peak_megabytes(), "share": (spent["run"] - spent["solved"]) / spent["solve"]}
