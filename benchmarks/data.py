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


def table(rows: int, kind: str) -> dict[str, float]:
    """Seconds and peak bytes to read x and u, and the time over NumPy's for the plainest form of the same numbers."""
    scheme, x = js.Scheme(js.Burgers(), js.DGSEM(js.Mesh([(0, 1)], [10]), 3)), np.linspace(0, 1, rows)
    lines = [f"{a:.9g},{b:.9g}\n" for a, b in zip(x, np.sin(7 * x), strict=True)]
    body = "".join(lines)
    text = {
        "plain": "x,u\n" + body,
        "titled": "# A profile\n# x [m] u [m/s]\n" + body.replace(",", "  "),
        "decimal commas": "x;u\n" + body.replace(",", ";").replace(".", ","),
        "blocks": "# x,u\n" + "".join(f"\n# t = {t}\n" + "".join(lines[:-1:2] + lines[-1:]) for t in (0, 1)),
    }[kind]
    with tempfile.TemporaryDirectory() as folder:
        own, plain = Path(folder, "own.csv"), Path(folder, "plain.csv")
        own.write_text(text)
        plain.write_text(body)
        read = functools.partial(js.read_initial, own, scheme)
        cost, yardstick = fastest(read, functools.partial(np.loadtxt, plain, delimiter=","), repeats=2)
        tracemalloc.start()
        read()
    return {"time": cost, "ratio": cost / yardstick, "memory": tracemalloc.get_traced_memory()[1]}


def dataset(name: str, runs: int) -> dict[str, float]:
    """Peak megabytes, and the time spent outside the solver over that within it, once both are compiled."""
    solving, solved = [0.0], Dataset.solved

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = solved(*arguments)
        solving[0] += time.perf_counter() - start
        return result

    case = js.load_case(name, {"dataset.runs": runs, "dataset.batch": min(runs // 2, 16)})
    with tempfile.TemporaryDirectory() as folder:
        case.replace({"dataset.runs": min(runs // 2, 16)}).dataset(Path(folder, "first.hdf5"))
        Dataset.solved, start = timed, time.perf_counter()
        case.dataset(Path(folder, "set.hdf5"))
        return {"memory": peak_megabytes(), "share": (time.perf_counter() - start) / solving[0] - 1}
