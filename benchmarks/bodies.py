"""Flow past bodies, against oblique-shock theory and published values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxsiac as js
from benchmarks.common import fastest

GAS = js.Euler()


def oblique(angle: float, mach: float = 2.5, gamma: float = 1.4) -> tuple[float, float]:
    """The angle of the weak shock, and the ratio of pressures across it (NACA Report 1135)."""

    def mismatch(beta: float) -> float:
        normal = (mach * np.sin(beta)) ** 2
        return np.tan(angle) - 2 / np.tan(beta) * (normal - 1) / (mach**2 * (gamma + np.cos(2 * beta)) + 2)

    beta = brentq(mismatch, np.arcsin(1 / mach) + 1e-9, 1.1)
    return beta, 1 + 2 * gamma * ((mach * np.sin(beta)) ** 2 - 1) / (gamma + 1)


def stream(bounds: Any, elements: Any, mach: float, obstacle: Any) -> tuple[js.Scheme, jax.Array]:
    """A uniform flow from the left, with open sides."""
    space = js.SubcellDG(js.Mesh(bounds, elements), 3)
    state = [1.4, mach, 0, 1]
    sides = dict.fromkeys(["right", "bottom", "top"], js.Outflow()) | {"left": js.Dirichlet(state, primitive=True)}
    return js.Scheme(GAS, space, boundary=sides, obstacle=obstacle), space.interpolate(
        lambda x, y: GAS.from_primitive(state)
    )


def wedge(elements: int) -> dict[str, float]:
    """The worst errors over three places of the tip within its subcell, for a wedge of ±15° at Mach 2.5."""
    angle = np.radians(15)
    h = 1 / (4 * elements)

    @jax.jit
    def run(x0: float, y0: float) -> Any:
        def drag(angle: Any) -> Any:
            scheme, u0 = stream(
                [(0, 1), (-0.5, 0.5)], [elements] * 2, 2.5, lambda x, y: jnp.abs(y - y0) - (x - x0) * jnp.tan(angle)
            )
            solution = js.solve(scheme, u0, [1.2])
            return js.analysis.force(scheme, solution.us[0])[0], scheme.space.means(solution.field("pressure"))[0]

        return jax.jvp(drag, (angle,), (1.0,), has_aux=True)

    beta, ratio = oblique(angle)
    rows = []
    x = (np.arange(4 * elements) + 0.5) * h
    for x0, y0 in ((0.125, 0.0), (0.125 + 0.3 * h, 0.5 * h), (0.125 + 0.6 * h, 0.23 * h)):
        drag, slope, pressure = map(np.asarray, run(x0, y0))
        below, wanted, above = (2 * (1 - x0) * np.tan(a) * oblique(a)[1] for a in angle + np.array([-1e-5, 0, 1e-5]))
        y = x - 0.5 - y0
        columns = np.flatnonzero((x > 0.45) & (x < 0.72))
        middles = (x - x0) * (np.tan(angle) + np.tan(beta)) / 2
        behind = np.mean([np.interp(middles[i], y, pressure[i]) for i in columns])
        # The shock stands where a sharp jump would hold the same integral of the pressure.
        fronts = [y[y > middles[i]][0] + h * np.sum(pressure[i, y > middles[i]] - 1) / (behind - 1) for i in columns]
        rows.append(
            {
                "shock angle, degrees": np.degrees(np.arctan(np.polyfit(x[columns], fronts, 1)[0]) - beta),
                "pressure": behind / ratio - 1,
                "drag": drag / wanted - 1,
                "d(drag)/d(angle)": slope / ((above - below) / 2e-5) - 1,
            }
        )
    return {name: max(abs(float(row[name])) for row in rows) for name in rows[0]}


def thin_body_drag(kind: str, angle: float, mach: float, length: float) -> float:
    """The drag of a wedge of this length, or of a diamond with this chord, by shock–expansion theory."""
    beta, ratio = oblique(angle, mach)
    if kind == "wedge":
        return 2 * length * np.tan(angle) * ratio

    def prandtl_meyer(mach: float) -> float:
        return np.sqrt(6) * np.arctan(np.sqrt((mach**2 - 1) / 6)) - np.arctan(np.sqrt(mach**2 - 1))

    normal = (mach * np.sin(beta)) ** 2
    front = np.sqrt((1 + 0.2 * normal) / (1.4 * normal - 0.2)) / np.sin(beta - angle)
    rear = brentq(lambda m: prandtl_meyer(m) - prandtl_meyer(front) - 2 * angle, front, 30)
    return length * np.tan(angle) * ratio * (1 - ((1 + 0.2 * front**2) / (1 + 0.2 * rear**2)) ** 3.5)


def thin_bodies(kind: str, seeds: list[int]) -> list[float]:
    """The errors of d(drag)/d(angle), at random from 8° to 16° and Mach 2 to 3.5, anywhere on 72 × 64 subcells."""

    @jax.jit
    def slope(angle: float, mach: float, nose: Any) -> jax.Array:
        def drag(angle: Any) -> jax.Array:
            # A wedge is the front of a diamond that reaches beyond the mesh.
            body = diamond(angle, nose, 0.8 if kind == "diamond" else 2.4)
            scheme, u0 = stream([(0, 1), (-0.5, 0.5)], [18, 16], mach, body)
            return js.analysis.force(scheme, js.solve(scheme, u0, jnp.array([3.0]) / mach).us[0])[0]

        return jax.jvp(drag, (angle,), (1.0,))[1]

    errors = []
    for seed in seeds:
        angle, mach, *nose = np.random.default_rng([seed, 6]).uniform([0.14, 2, 0.08, -0.03], [0.28, 3.5, 0.15, 0.03])
        length = 0.8 if kind == "diamond" else 1 - nose[0]
        above, below = (thin_body_drag(kind, angle + step, mach, length) for step in (1e-5, -1e-5))
        errors.append(float(slope(angle, mach, np.array(nose)) * 2e-5 / (above - below) - 1))
    return errors


def diamond(angle: Any, nose: Any, chord: float) -> js.Polygon:
    """A symmetric one with this half angle."""
    half = chord / 2 * jnp.tan(angle)
    return js.Polygon(nose[None] + jnp.array([[0, 0], [chord / 2, -half], [chord, 0], [chord / 2, half]]))


def cylinder() -> dict[str, float]:
    """At Mach 3 with 40 subcells a radius: the errors against Rayleigh's pitot pressure and Billig's stand-off."""
    scheme, u0 = stream([(-1.0, 0.0), (0, 1.3)], [20, 26], 3.0, js.Ball([0, 0], 0.5))
    scheme = scheme.replace(boundary=[scheme.boundary[0], (js.Wall(), js.Outflow())])
    solution = js.solve(scheme, u0, [5.0], progress=False)
    pressure, fluid = (
        np.asarray(scheme.space.means(a))[0, :, 0] for a in (solution.field("pressure"), solution.fluid[None])
    )
    x = -1 + (np.arange(80) + 0.5) / 80
    first = np.argmax(pressure > 5.67)
    front = np.interp(5.67, pressure[first - 1 : first + 1], x[first - 1 : first + 1])
    stand_off = (-0.5 - front) / (0.5 * 0.386 * np.exp(4.67 / 9))
    return {"stagnation pressure": float(pressure[fluid > 0.5].max() / 12.061 - 1), "stand-off": float(stand_off - 1)}


def box() -> dict[str, float]:
    """A shock passes a cylinder in a closed box: the mass lost, and the steps and their cost over those without."""
    space = js.SubcellDG(js.Mesh([(0, 1)] * 2, [32, 32]), 3)
    u0 = space.interpolate(lambda x, y: GAS.from_primitive([1 + 3 * (x < 0.25), 0, 0, 1 + 9 * (x < 0.25)]))
    schemes = [js.Scheme(GAS, space, boundary=js.Wall(), obstacle=body) for body in (None, js.Ball([0.5, 0.48], 0.15))]
    free, cut = (js.solve(scheme, u0, [0, 0.25], progress=False) for scheme in schemes)
    works = [lambda s=s, r=r: js.solve(s, r.us[-1], [0.01], dt=2e-4) for s, r in zip(schemes, (free, cut), strict=True)]
    times = fastest(*works, repeats=4)
    return {
        "mass": abs(float(cut.mass[1, 0] / cut.mass[0, 0] - 1)),
        "steps": float(cut.steps / free.steps),
        "cost": times[1] / times[0],
    }


def viscous_cylinder() -> float:
    """The drag coefficient at Re 40, for which published values lie from 1.50 to 1.56 without compressibility."""
    case = js.load_case("viscous-cylinder")
    # The case holds half of the body.
    return 4 * float(js.analysis.force(case.scheme, case.solve(progress=False).us[-1])[0])
