"""Steady flows on mapped meshes: orders of accuracy, NACA sections, and the adjoint."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsiac as js

# Vassberg and Jameson, J. Aircraft 47 (2010) 1152, continue the NACA 0012 to its sharp end, and keep a chord of 1.
SHARP_END = 1.0089304115


def naca(
    camber: float = 0, place: float = 0.4, thickness: float = 0.12, end: float = 1.0, count: int = 80
) -> np.ndarray:
    """A section of the four-digit series, from the trailing edge over the top. It is blunt if it ends at 1."""
    x = end * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    half = 5 * thickness * (0.2969 * np.sqrt(x) + np.polyval([-0.1015, 0.2843, -0.3516, -0.126, 0], x))
    span = np.where(x < place, place, 1 - place)
    line = x + 1j * camber * (1 - ((x - place) / span) ** 2)
    normal = 1j * np.exp(1j * np.arctan(-2 * camber * (x - place) / span**2))
    z = np.r_[(line + half * normal)[::-1], (line - half * normal)[1:]]
    return np.c_[z.real, z.imag]


def problem(mesh: js.Mesh, mach: float, angle: float, reynolds: float | None = None, kind: Any = js.SubcellDG) -> Any:
    """The scheme and the free stream. The density and the sound speed are 1, and the angle is in degrees."""
    stream = [1.0, mach * np.cos(np.radians(angle)), mach * np.sin(np.radians(angle)), 1 / 1.4]
    gas = js.Euler()
    if reynolds is not None:
        gas = js.NavierStokes(mu=mach / reynolds, sutherland=110.4 / 288.15 / 1.4, reference_temperature=1 / 1.4)
    boundary = {"bottom": js.Wall() if reynolds is None else js.NoSlip(), "top": js.FarField(stream, primitive=True)}
    scheme = js.Scheme(gas, kind(mesh, 3), boundary=boundary)
    return scheme, scheme.space.interpolate(lambda x, y: gas.from_primitive(stream))


def naca0012(mach: float, angle: float, elements: Any, reynolds: float | None = None) -> dict[str, float]:
    """The coefficients and the iterations, and the seconds with compilation."""
    started = time.monotonic()
    points = naca(end=SHARP_END) / (1 if reynolds is None else SHARP_END)
    mesh = js.aerofoil_mesh(points, elements, wall_spacing=reynolds and 2 / reynolds**0.5)
    scheme, u0 = problem(mesh, mach, angle, reynolds)
    solution = js.steady(scheme, u0)
    found = js.analysis.coefficients(scheme, solution.us[0], "bottom", chord=1.0)._asdict()
    return jax.tree.map(float, found | {"iterations": solution.steps}) | {"seconds": time.monotonic() - started}


def section(seed: int) -> np.ndarray:
    """A random section: 4 to 21 % thick, with up to 8 % of camber, and by turns blunt, sharp and cut off."""
    random = np.random.default_rng(seed)
    camber, place, thickness = random.uniform([0, 0.2, 0.04], [0.08, 0.7, 0.21])
    points = naca(camber, place, thickness, (1.0, SHARP_END, 0.95)[seed % 3], random.integers(18, 100))
    return np.round(points, 5)


def sections(count: int) -> list[int]:
    """The iterations for random sections at Mach 0.5 and 1°, or −1 for one that stalls."""
    runs = (
        js.steady(*problem(js.aerofoil_mesh(section(seed), (32, 12)), 0.5, 1), throw=False) for seed in range(count)
    )
    return [int(run.steps) if run.ok else -1 for run in runs]


def gradient(mach: float, elements: Any, count: int = 40) -> dict[str, float]:
    """The drag's and the lift's gradient by bumps on a section: its miss along one direction, and its time."""
    points = naca(end=SHARP_END)
    x = points[:, :1] / SHARP_END
    is_upper = (np.arange(len(points)) < len(points) // 2)[:, None]
    peaks = np.linspace(0.05, 0.9, count // 2)
    bumps = np.sin(np.pi * x ** (np.log(0.5) / np.log(peaks))) ** 4
    shapes = np.c_[is_upper * bumps, ~is_upper * bumps]
    scheme, cold = problem(js.aerofoil_mesh(points, elements), mach, 1.25)

    def objective(heights: Any, u0: Any) -> Any:
        changed = scheme.replace(points=jnp.asarray(points).at[:, 1].add(shapes @ heights))
        found = js.analysis.coefficients(changed, js.steady(changed, u0).us[0], "bottom")
        return found.drag + 0.1 * found.lift

    def timed(function: Any, *arguments: Any) -> tuple[Any, float]:
        started = time.monotonic()
        return jax.block_until_ready(function(*arguments)), time.monotonic() - started

    flat = jnp.zeros(count)
    warm = js.steady(scheme, cold).us[0]
    jax.grad(objective)(flat, warm)
    solve_time = timed(js.steady, scheme, cold)[1]
    backwards = jax.vjp(lambda heights: objective(heights, warm), flat)[1]
    (slopes,), adjoint_time = timed(backwards, 1.0)
    direction = 1e-6 * np.random.default_rng(0).normal(size=count)
    difference = (objective(flat + direction, warm) - objective(flat - direction, warm)) / 2
    return {"miss": float(abs(slopes @ direction / difference - 1)), "time": adjoint_time / solve_time}


def vortex(x: Any, y: Any) -> list[Any]:
    """The primitive variables of the supersonic vortex of Aftosmis, Gaitonde and Tavares, AIAA paper 94-0415."""
    square = x**2 + y**2
    density = (1 + 0.2 * 2.25**2 * (1 - 1 / square)) ** 2.5
    return [density, -2.25 * y / square, 2.25 * x / square, density**1.4 / 1.4]


def _polar(angle: Any, radius: Any) -> Any:
    return radius * np.cos(angle), radius * np.sin(angle)


def _over_bump(x: Any, share: Any) -> Any:
    wall = 0.0625 * np.exp(-25 * x**2)
    return x, wall + (0.8 - wall) * share


def vortex_error(kind: str, degree: int, count: int) -> float:
    """The L2 error of the density, on `count` elements across the channel."""
    gas = js.Euler()
    space = getattr(js, kind)(js.Mesh([(0, np.pi / 2), (1, 1.384)], [3 * count, count], _polar), degree)
    inflow = js.Dirichlet(lambda t, x, y: vortex(x, y), primitive=True)
    scheme = js.Scheme(gas, space, boundary=[(inflow, js.Outflow()), js.Wall()])

    def exact(x: Any, y: Any) -> Any:
        return gas.from_primitive(vortex(x, y))

    return float(js.analysis.error(space, js.steady(scheme, space.interpolate(exact)).us[0], exact)[0])


def bump_error(kind: str, degree: int, count: int) -> float:
    """The L2 error of the entropy at Mach 0.5, in case C1.1 of the International Workshop on High-Order CFD Methods."""
    gas = js.Euler()
    stream = [1.0, 0.5 * 1.4**0.5, 0.0, 1.0]
    space = getattr(js, kind)(js.Mesh([(-1.5, 1.5), (0, 1)], [4 * count, count], _over_bump), degree)
    scheme = js.Scheme(gas, space, boundary=[js.FarField(stream, primitive=True), js.Wall()])
    u = js.steady(scheme, space.interpolate(lambda x, y: gas.from_primitive(stream))).us[0]
    points = degree + 3
    density, _, _, pressure = gas.to_primitive(space.in_elements(u, np.polynomial.legendre.leggauss(points)[0]))
    return float(space.quadrature_sum((pressure / density**1.4 - 1) ** 2, points) ** 0.5)


def order(flow: str, kind: str, degree: int, count: int) -> float:
    """The order from `count` elements across the channel to twice as many."""
    coarse, fine = ({"vortex": vortex_error, "bump": bump_error}[flow](kind, degree, n) for n in (count, 2 * count))
    return float(np.log2(coarse / fine))
