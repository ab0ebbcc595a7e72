"""Tune `DissipativeCorrection` on a cheap flow, and try it without a limiter on flows that it has not seen.

It takes about ten minutes on one core. `benchmarks/run.py turbulence` has the Taylor–Green vortex.
"""

import jax

import jaxsiac as js

SPACE = {"kind": "modal", "degree": 3, "quadrature": 4, "flux": "hllc"}


def shear_layers(elements: int, correction: js.AbstractCorrection | None) -> tuple[js.Scheme, jax.Array]:
    """The Kelvin–Helmholtz case on Gauss nodes, with nothing but this correction to keep it running."""
    changes = {"mesh.elements": [elements] * 2, "space": SPACE, "viscosity": None, "limiter": False}
    case = js.load_case("kelvin-helmholtz", changes)
    return case.scheme.replace(correction=correction), case.u0


def tuned() -> js.TuningResult:
    """The width of the kernel that brings 8² elements nearest to a fine run, just after the layers have rolled up."""
    changes = {"mesh.elements": [48, 48], "space": "subcell", "correction": None, "viscosity": None}
    reference = js.load_case("kelvin-helmholtz", changes | {"time.save": [2.5, 3.0, 3.5]}).solve()
    scheme, u0 = shear_layers(8, js.DissipativeCorrection(width=1.5, max_width=3.0))
    return js.tune(scheme, u0, reference, parameters="width", iterations=20)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(tuned(), flush=True)
    corrections = [None, js.PairwiseCorrection(), js.DissipativeCorrection()]
    for elements in (12, 16, 32):
        for correction in corrections:
            run = js.solve(*shear_layers(elements, correction), [15.0], throw=False, max_steps=30_000)
            print(f"{elements}², {correction}: reaches t = {run.status.time:.2f} in {run.steps} steps", flush=True)


if __name__ == "__main__":
    main()
