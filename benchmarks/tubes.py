"""Shock problems for Euler at γ = 1.4, with the errors of other codes on as many cells.

The error is Σ h |ρ̄ − exact mean|. `best` is the least of PyClaw 5.14 (Classic with MC or superbee,
and WENO5) and of eleven settings of JAX-Fluids. These are recorded figures, which no benchmark reruns.
"""

from typing import NamedTuple

import numpy as np

import jaxsiac as js


class Tube(NamedTuple):
    """A Riemann problem on [0, 1] between two states (ρ, v, p)."""

    left: tuple[float, float, float]
    right: tuple[float, float, float]
    jump: float
    end: float
    best: float = np.nan

    def start(self, cells: int = 200) -> np.ndarray:
        """The exact means of the conserved fields."""
        left, right = (np.array([[r], [r * v], [p / 0.4 + r * v * v / 2]]) for r, v, p in (self.left, self.right))
        share = np.clip(self.jump * cells - np.arange(cells), 0, 1)
        return share * left + (1 - share) * right

    def density(self, cells: int = 200) -> np.ndarray:
        """The exact means at the end."""
        x = (np.arange(400 * cells) + 0.5) / (400 * cells)
        return js.exact.euler_riemann(self.end, x, self.left, self.right, self.jump)[0].reshape(cells, -1).mean(1)


TUBES = {
    "sod": Tube((1, 0, 1), (0.125, 0, 0.1), 0.5, 0.2, 1.29e-3),
    "sod-0.507": Tube((1, 0, 1), (0.125, 0, 0.1), 0.507, 0.2, 1.38e-3),
    "lax": Tube((0.445, 0.698, 3.528), (0.5, 0, 0.571), 0.5, 0.14, 3.57e-3),
    "sonic": Tube((1, 0.75, 1), (0.125, 0, 0.1), 0.3, 0.2, 1.29e-3),
    "near-vacuum": Tube((1, -2, 0.4), (1, 2, 0.4), 0.5, 0.15, 3.68e-3),
    "strong": Tube((1, 0, 1000), (1, 0, 0.01), 0.5, 0.012, 3.05e-2),
    "collision": Tube((5.99924, 19.5975, 460.894), (5.99242, -6.19633, 46.095), 0.4, 0.035, 0.103),
    "leblanc": Tube((1, 0, 0.04), (1e-3, 0, 4e-11), 0.3, 0.6, 1.30e-3),
    "noh": Tube((1, 1, 1e-6), (1, -1, 1e-6), 0.5, 1, 1.34e-2),
    "slow-shock": Tube((3.86, -0.81, 10.33), (1, -3.44, 1), 0.5, 1, 1.24e-2),
}
# Ready-made cases on 400 subcells, and the best error against a fine mesh.
INTERACTIONS = {"shu-osher": 0.109, "woodward-colella": 0.0524}


def random_tube(seed: int) -> Tube:
    """Densities within a factor of 40 and pressures within 400, whose waves cross three quarters of the tube."""
    random = np.random.default_rng(seed)
    while True:
        density = 10 ** random.uniform(-0.8, 0.8, 2)
        pressure = 10 ** random.uniform(-1.3, 1.3, 2)
        sound = np.sqrt(1.4 * pressure / density)
        velocity = 0.6 * sound * random.normal(size=2)
        if velocity[1] - velocity[0] < 4 * sound.sum():
            break
    left, right = (tuple(state) for state in np.stack([density, velocity, pressure], 1).tolist())
    speeds = np.linspace(-60, 60, 24_001)
    moving = np.r_[0, speeds[1:][np.diff(js.exact.euler_riemann(1, speeds, left, right)[0]) != 0]]
    end = 0.75 / np.ptp(moving)
    return Tube(left, right, 0.125 - moving.min() * end + random.uniform(0, 0.02), end)


def standing_tube(seed: int) -> Tube:
    """A random tube with a shock, seen from a frame in which its strongest shock crosses only a few cells."""
    random = np.random.default_rng(seed)
    while True:
        tube = random_tube(random.integers(2**32))
        star_pressure = js.exact.euler_star(tube.left, tube.right)[0]
        (density, velocity, pressure), direction = min((tube.left, -1), (tube.right, 1), key=lambda side: side[0][2])
        if star_pressure > 4 * pressure:
            break
    shock_speed = velocity + direction * np.sqrt((1.2 * star_pressure + 0.2 * pressure) / density)
    frame = shock_speed + random.uniform(-0.04, 0.04) / tube.end
    left, right = ((r, v - frame, p) for r, v, p in (tube.left, tube.right))
    return Tube(left, right, tube.jump + frame * tube.end, tube.end)


def moving_tube(seed: int) -> Tube:
    """A random tube in a moving frame, which by turns follows its strongest shock, its contact, or neither.

    Pressures differ by up to 1e5, and every eighth tube is a collision at up to Mach 50.
    """
    random = np.random.default_rng([seed, 1])
    follows_shock = seed % 4 == 1
    while True:
        density = 10 ** random.uniform(-0.8, 0.8, 2)
        pressure = 10 ** (random.uniform(-1.3, 1.3, 2) * (2 if seed % 8 > 3 else 1))
        sound = np.sqrt(1.4 * pressure / density)
        velocity = 0.6 * sound * random.normal(size=2)
        if seed % 8 == 7:
            velocity = np.array([1, -1]) * sound.max() * 10 ** random.uniform(0, 1.7)
        if velocity[1] - velocity[0] > 4 * sound.sum():
            continue
        states = np.stack([density, velocity, pressure], 1)
        star_pressure, star_velocity = js.exact.euler_star(*map(tuple, states.tolist()))[:2]
        if star_pressure > 3 * pressure.min() or not follows_shock:
            break
    # The speeds of the two outer edges of the waves.
    edges = velocity + np.array([-1, 1]) * np.sqrt(
        (1.2 * np.maximum(star_pressure, pressure) + 0.2 * pressure) / density
    )
    centres = (edges.mean(), edges[pressure.argmin()], 0.0, star_velocity)
    frame = centres[seed % 4] + (0.8, 0.06, 0.0, 0.03)[seed % 4] * random.uniform(-1, 1) * np.ptp(edges)
    slowest = min(edges[0] - frame, 0)
    end = 0.75 / (max(edges[1] - frame, 0) - slowest)
    left, right = ((r, v - float(frame), p) for r, v, p in states.tolist())
    return Tube(left, right, float(0.11 - slowest * end + random.uniform(0, 0.03)), float(end))


def reflecting_tube(seed: int) -> Tube:
    """Two equal streams that meet at Mach 1 to 100, as a stream meets a wall. Some are seen from a creeping frame."""
    random = np.random.default_rng([seed, 2])
    sound = 10 ** random.uniform(-2, 0)
    shock_speed = np.sqrt(0.36 + sound**2) - 0.4
    frame = random.uniform(-0.3, 0.3) * shock_speed * (seed % 3 == 0)
    left, right = ((1.0, frame + velocity, sound**2 / 1.4) for velocity in (1, -1))
    return Tube(left, right, 0.5 + random.uniform(0, 0.005) * (seed % 2), random.uniform(0.15, 0.3) / shock_speed)


def slow_shock_tube(seed: int) -> Tube:
    """One shock of Mach 1.5 to 10, which moves either way at 1 to 6 % of the speed of the gas that enters it."""
    random = np.random.default_rng([seed, 3])
    inflow = 1.5 * 10 ** random.uniform(0, 0.82) * np.sqrt(1.4)
    density = 2.4 * inflow**2 / (0.4 * inflow**2 + 2.8)
    speed = random.choice([-1, 1]) * random.uniform(0.01, 0.06) * inflow
    behind = (density, speed - inflow / density, (2 * inflow**2 - 0.4) / 2.4)
    return Tube(behind, (1.0, speed - inflow, 1.0), 0.7, 2.5 / inflow)


def measures(density: np.ndarray, wanted: np.ndarray, length: float = 1.0) -> tuple[float, float]:
    """The error, and the total variation over the exact one, less 1."""
    variation = np.abs(np.diff(density)).sum() / np.abs(np.diff(wanted)).sum()
    return float(np.abs(density - wanted).mean() * length), float(variation - 1)
