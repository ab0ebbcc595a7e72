"""Viscous flow and water, against published answers."""

from typing import Any

import jax
import numpy as np
from bump import bump_depth
from common import fastest, marching, per_node

import jaxsiac as js

# The 512³ spectral run of the first International Workshop on High-Order CFD Methods (2012), case C3.5.
ENERGY = {2: 0.1239168, 4: 0.1215082, 6: 0.1135811, 8: 0.0982899, 10: 0.0744792}
PEAK = 0.012857528
# A stable run takes up to 12 000. An unstable one crawls on with ever shorter steps.
MOST_STEPS = 15_000
HIGH = {"kind": "dgsem", "degree": 7, "volume_flux": "entropy-conservative"}
VORTICES: dict[str, dict[str, Any]] = {
    "ModalDG, p = 3, HLLC": {},
    "ModalDG, p = 3, HLLC, dissipative": {"correction": "dissipative", "limiter": False},
    "SubcellDG, p = 3": {"space": "subcell"},
    "DGSEM, p = 3, HLLC": {"space": {"flux": "hllc"}},
    "DGSEM, p = 3, HLLC, pairwise": {"space": {"flux": "hllc"}, "correction": "pairwise"},
    "DGSEM, p = 3, central, global": {"space": {"flux": "central"}, "correction": "global"},
    "DGSEM, p = 7, flux differencing, HLLC": {"mesh.elements": [4] * 3, "space": HIGH | {"flux": "hllc"}},
    "DGSEM, p = 7, entropy-conservative": {"mesh.elements": [4] * 3, "space": HIGH | {"flux": "entropy-conservative"}},
}


def vortices() -> list[str]:
    """The schemes that `taylor_green` knows."""
    return list(VORTICES)


def taylor_green(name: str) -> dict[str, float]:
    """How far the run gets; and the relative errors of its kinetic energy, at worst, and of its peak of dissipation."""
    case = js.load_case("taylor-green", VORTICES[name])
    solution = case.solve(throw=False, progress=False, max_steps=MOST_STEPS)
    space = case.scheme.space
    if not solution.ok:
        return {"end": float(solution.status.time), "steps": int(solution.steps)}
    nodal = js.ModalDG(space.mesh, space.degree) if space.holds_means else space
    us = [nodal.from_means(space.means(u)) for u in solution.us] if space.holds_means else solution.us
    energy = np.array([nodal.integrate((u[1:4] ** 2).sum(0, keepdims=True) / (2 * u[:1]))[0] for u in us]) / np.pi**3
    errors = np.interp(list(ENERGY), case.ts, energy) / list(ENERGY.values()) - 1
    peak = np.max((energy[:-2] - energy[2:]) / (case.ts[2:] - case.ts[:-2]))
    return {"end": float(case.ts[-1]), "energy": float(errors[np.argmax(np.abs(errors))]), "peak": peak / PEAK - 1}


def vortex_height(solution: js.Solution) -> float:
    """The top of the viscous shock tube's main vortex: of the layer above it across which the density rises fastest."""
    space = solution.space
    x, y = (np.unique(points) for points in space.coordinates)
    between = (y[1:] + y[:-1]) / 2
    density = np.asarray(space.means(solution.us[-1])[0])
    band = (between > 0.11) & (between < 0.2)
    rises = (np.diff(density[(x > 0.78) & (x < 0.88)], axis=1) / np.diff(y))[:, band]
    i = np.clip(rises.argmax(1), 1, rises.shape[1] - 2)
    a, b, c = (rises[np.arange(len(i)), i + k] for k in (-1, 0, 1))
    return float(np.interp(np.max(i + 0.5 * (a - c) / (a - 2 * b + c)), np.arange(band.sum()), between[band]))


def viscous_tube() -> float:
    """The main vortex's height."""
    return vortex_height(js.load_case("viscous-shock-tube").solve(progress=False))


def water() -> dict[str, float]:
    """The relative L1 error of the depth, on 400 subcells."""
    errors = {}
    for name in ("bump", "ritter", "thacker"):
        case = js.load_case(name)
        exact = bump_depth if name == "bump" else lambda x, case=case: case.reference()(case.ts[-1], x)[0]
        wanted = case.scheme.space.interpolate(exact)[0]
        errors[name] = float(np.abs(case.solve(progress=False).us[-1, 0] - wanted).sum() / wanted.sum())
    return errors


def cost(kind: str, dim: int) -> float:
    """The cost of Navier–Stokes over that of Euler, with no correction. On subcells the data have jumps."""
    space = getattr(js, kind)(js.Mesh([(0, 1)] * dim, [32 if dim == 2 else 8] * dim), 3)
    works = []
    for gas in (js.Euler(), js.NavierStokes(mu=1e-4)):

        def flow(x: Any, y: Any, *z: Any, gas: Any = gas) -> jax.Array:
            jump = space.holds_means * (x + y < 0.7)
            return gas.from_primitive([1 + jump + np.sin(2 * np.pi * (x + y)) / 5, 0.3, 0.1, *[0] * len(z), 1 + jump])

        works.append(marching(js.Scheme(gas, space), space.interpolate(flow), 2e-4, 30))
    inviscid, viscous = (per_node(time, work()) for time, work in zip(fastest(*works, repeats=5), works, strict=True))
    return viscous / inviscid
