"""The two laws of docs/laws.md, beside the built-in gas."""

import re
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxsiac as js

_PAGE = (Path(__file__).resolve().parent.parent / "docs" / "laws.md").read_text("utf-8")
_EXAMPLES: dict[str, Any] = {"jnp": jnp, "js": js, "__name__": __name__}
for _block in re.findall(r"^```python\n(.*?)^```", _PAGE, re.MULTILINE | re.DOTALL):
    if "class StiffenedGas" in _block or "class IdealMHD" in _block:
        exec(_block, _EXAMPLES)
StiffenedGas = _EXAMPLES["StiffenedGas"]
IdealMHD = _EXAMPLES["IdealMHD"]

# The law, its primitive variables on the left and on the right, and the end.
TUBES = {
    "Euler": (js.Euler(), (1.0, 0.0, 1.0), (0.125, 0.0, 0.1), 0.2),
    "stiffened gas": (StiffenedGas(4.4, 6e8), (1000.0, 0.0, 1e9), (1000.0, 0.0, 1e5), 1e-4),
    "MHD": (IdealMHD(), (1.0, 0.0, 0.0, 0.0, 0.75, 1.0, 0.0, 1.0), (0.125, 0.0, 0.0, 0.0, 0.75, -1.0, 0.0, 0.1), 0.1),
}


def tube(name: str, elements: int) -> tuple[js.Scheme, Any, list[float]]:
    """The scheme, the initial state and the save times."""
    law, left, right, end = TUBES[name]
    space = js.SubcellDG(js.Mesh([(0, 1)], [elements]), 3)
    u0 = space.interpolate(
        lambda x: law.from_primitive([jnp.where(x < 0.5, a, b) for a, b in zip(left, right, strict=True)])
    )
    return js.Scheme(law, space, boundary=js.Outflow()), u0, [end]


def costs() -> dict[str, float]:
    """The time of a step for each field, over Euler's, on 400 subcells."""
    from common import fastest

    problems = [tube(name, 100) for name in TUBES]
    runs = [lambda problem=problem: js.solve(*problem, progress=False) for problem in problems]
    each = [time / int(run().steps) / len(run().fields) for time, run in zip(fastest(*runs), runs, strict=True)]
    return {name: time / each[0] for name, time in list(zip(TUBES, each, strict=True))[1:]}


def errors(name: str) -> list[float]:
    """The density's relative L1 error on 200 subcells, steepened and not, against finite volumes on 12 800."""
    import common  # noqa: F401 (it turns float64 on)

    scheme, u0, ts = tube(name, 50)
    fine = js.finite_volume(scheme, u0, ts, 12_800)
    wanted = fine(ts[0], (np.arange(12_800) + 0.5) / 12_800)[0].reshape(50, 4, 64).mean(-1)
    found = [js.solve(scheme.replace(steepness=steepness), u0, ts).us[0, 0] for steepness in (2.0, 0.0)]
    return [float(np.abs(density - wanted).mean() / wanted.mean()) for density in found]
