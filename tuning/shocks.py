"""Tune the shock cases of this folder and score them: python tuning/shocks.py [NAME ...]."""

import sys
from pathlib import Path

import jax

import jaxsiac as js

HERE = Path(__file__).parent
EXACT = {
    "burgers": js.exact.burgers_sine,
    "burgers-pairwise": js.exact.burgers_sine,
    "burgers-quadratic": js.exact.burgers_sine,
    "burgers-2d": lambda t, x, y: js.exact.burgers_sine(4 * t, 2 * (x + y)),
}


def study(name: str) -> None:
    """Print the scores before and after, against the exact solution where there is one."""
    case = js.load_case(name if name == "burgers" else HERE / f"{name}.toml")
    reference = case.reference()
    tuned = case.with_parameters(case.tune(reference).scheme)
    tuned.save(Path("out") / f"{name}-tuned.toml", overwrite=True)
    target = case.target(EXACT.get(name, reference))
    for label, each in (("start", case), ("tuned", tuned)):
        solution = each.solve()
        values = ", ".join(f"{k.split('.')[1]} = {v:.3g}" for k, v in each.scheme.parameters.items() if not v.ndim)
        print(
            f"{name}, {label}: error {target.error(solution):.3g}, overshoot {target.overshoot(solution):.1%}, "
            f"excess variation {target.wiggle(solution):.1%}; {values}",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or [*EXACT, "sod", "sod-neural", "shu-osher"]:
        study(name)
