"""Draw the README's picture into docs/pictures. Without a saved solution as argument, that takes four minutes."""

import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxsiac as js

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    case = js.load_case("double-mach", {"mesh.elements": [160, 40]})
    solution = js.load(sys.argv[1]) if sys.argv[1:] else case.solve()
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    js.plot.solution(solution, ax=figure.add_subplot(), cmap="turbo").set(xlim=(0, 3.1), title="")
    figure.savefig(Path(__file__).parents[1] / "docs" / "pictures" / "double-mach.png", dpi=110)
