"""A seeded audit of the switches on subcells: do tangents follow differences of 2 %, over long runs?

Each family draws problems that bring a state to rest on some switches. A problem is a function of one factor near 1.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsiac as js
from benchmarks.bodies import diamond

jax.config.update("jax_enable_x64", True)
GAS = js.Euler()
CFLS = (0.98, 0.4)
_STEP = 0.02
_MODES = 6


class Family(NamedTuple):
    """The switches that it tries; a draw of its numbers; and (scheme, u0, end) from the factor and those."""

    switches: str
    draw: Callable[[np.random.Generator], Any]
    problem: Callable[..., tuple[js.Scheme, jax.Array, Any]]


def _box(lengths: list[float], elements: list[int]) -> js.SubcellDG:
    return js.SubcellDG(js.Mesh([(0, length) for length in lengths], elements), 3)


def _ground(space: js.SubcellDG, shape: Callable[..., Any], roughness: Any) -> js.Bed:
    centres = [
        (np.arange(4 * n) + 0.5) * high / (4 * n)
        for n, (_, high) in zip(space.mesh.elements, space.mesh.bounds, strict=True)
    ]
    return js.Bed(centres, shape(*np.meshgrid(*centres, indexing="ij")) + roughness)


def _storm(factor: Any, roughness: Any, manning: Any, outlet: js.AbstractBoundary) -> Any:
    space = _box([160, 160], [4, 4])
    bed = _ground(space, lambda x, y: 0.05 * x + 0.08 * abs(y - 70), roughness)
    water = js.ShallowWater(bed=bed, friction=factor * manning, rain=60 / 3.6e6, infiltration=10 / 3.6e6)
    return js.Scheme(water, space, boundary=[(outlet, js.Wall()), js.Wall()]), jnp.zeros((3, *space.shape)), 1800.0


def _draw_storm(random: np.random.Generator) -> Any:
    """Every other terrain is in whole metres, with terraces and pits."""
    roughness = 10 ** random.uniform(-1, 0.2) * random.uniform(-1, 1, (16, 16))
    return np.round(roughness) if random.random() < 0.5 else roughness, random.uniform(0.02, 0.08)


def _river(factor: Any, roughness: Any, manning: Any, discharge: Any) -> Any:
    space = _box([48, 12], [8, 3])
    bed = _ground(space, lambda x, y: -0.005 * x + 0.04 * (y - 6 - np.sin(x / 5)) ** 2, roughness)
    sides = [(js.Discharge(discharge), js.NormalDepth(0.005)), js.Wall()]
    scheme = js.Scheme(js.ShallowWater(bed=bed, friction=factor * manning), space, boundary=sides)
    return scheme, jnp.zeros((3, *space.shape)), 240.0


def _beach(factor: Any, roughness: Any, height: Any) -> Any:
    space = _box([20], [30])
    bed = _ground(space, lambda x: np.maximum(0.15 * (x - 8), 0), roughness)
    scheme = js.Scheme(js.ShallowWater(bed=bed, friction=0.02), space, boundary=js.Wall())
    return scheme, js.still_water(scheme, lambda x: 1 + factor * height * jnp.exp(-((x / 3) ** 2))), 40.0


def _weir(factor: Any, discharge: Any, level: Any) -> Any:
    space = _box([25], [25])
    bed = _ground(space, lambda x: np.maximum(0.2 - 0.05 * (x - 10) ** 2, 0), 0.0)
    scheme = js.Scheme(
        js.ShallowWater(bed=bed), space, boundary=[js.Discharge(factor * discharge), js.WaterLevel(level)]
    )
    return scheme, js.still_water(scheme, level), 300.0


def _tube(left: Any, right: Any, jump: Any, end: Any, boundary: js.AbstractBoundary) -> Any:
    space = _box([1], [40])
    share = jnp.clip(160 * jump - np.arange(160), 0, 1)[None]
    sides = [GAS.from_primitive(list(state))[:, None] for state in (left, right)]
    return js.Scheme(GAS, space, boundary=boundary), space.from_means(share * sides[0] + (1 - share) * sides[1]), end


def _closed_tube(factor: Any, pressure: Any, density: Any) -> Any:
    return _tube((1.0, 0.0, factor), (density, 0.0, pressure), 0.4, 3.0, js.Wall())


def _slow_shock(factor: Any, mach: Any, drift: Any) -> Any:
    inflow = mach * np.sqrt(1.4)
    density = 2.4 * inflow**2 / (0.4 * inflow**2 + 2.8)
    speed = drift * inflow
    behind = (density, speed - inflow / density, factor * (2 * inflow**2 - 0.4) / 2.4)
    return _tube(behind, (1.0, speed - inflow, 1.0), 0.5, 6 / inflow, js.Outflow())


def _vacuum(factor: Any, speed: Any) -> Any:
    return _tube((1.0, -factor * speed, 0.4), (1.0, speed, 0.4), 0.5, 0.6 / speed, js.Outflow())


def _burgers(factor: Any, mean: Any, phase: Any) -> Any:
    space = _box([1], [20])
    return (
        js.Scheme(js.Burgers(), space),
        space.interpolate(lambda x: mean + factor * jnp.sin(2 * np.pi * x + phase)),
        5.0,
    )


def _blast(factor: Any, pressure: Any, radius: Any) -> Any:
    space = _box([1, 1], [8, 8])

    def initial(x: Any, y: Any) -> Any:
        return GAS.from_primitive([1.0, 0, 0, 1 + factor * pressure * jnp.exp(-((x**2 + y**2) / radius**2))])

    return js.Scheme(GAS, space, boundary=js.Wall()), space.interpolate(initial), 4 / jnp.sqrt(pressure)


def _stream(space: js.SubcellDG, mach: Any, obstacle: Any, law: js.Equation = GAS, **sides: Any) -> Any:
    state = jnp.stack([1.4, mach, 0.0, 1.0])
    boundary = dict.fromkeys(["right", "bottom", "top"], js.Outflow()) | {"left": js.Dirichlet(state, primitive=True)}
    scheme = js.Scheme(law, space, boundary=boundary | sides, obstacle=obstacle)
    return scheme, space.interpolate(lambda x, y: GAS.from_primitive(list(state)))


def _thin_body(factor: Any, mach: Any, angle: Any, nose: Any) -> Any:
    return *_stream(_box([1, 0.5], [10, 7]), mach, diamond(factor * angle, nose, 0.6)), 6 / mach


def _blunt_body(factor: Any, mach: Any, radius: Any) -> Any:
    return *_stream(_box([1, 1], [8, 8]), factor * mach, js.Ball([1.0, 0.0], radius), bottom=js.Wall()), 10 / mach


def _wake(factor: Any, mach: Any, viscosity: Any) -> Any:
    law = js.NavierStokes(mu=viscosity)
    sides = {
        "bottom": js.Wall(),
        "top": js.Wall(),
        "left": js.FarField(jnp.stack([1.4, factor * mach, 0.0, 1.0]), primitive=True),
    }
    return *_stream(_box([3, 2], [8, 5]), factor * mach, js.Ball([2.0, 0.0], 0.5), law, **sides), 8 / mach


def _reflection(factor: Any, mach: Any, turn: Any) -> Any:
    above = js.Dirichlet(jnp.stack([2.0, mach, -factor * turn * mach, 1.7]), primitive=True)
    return *_stream(_box([3, 1], [12, 5]), mach, None, bottom=js.Wall(), top=above), 18 / mach


def _uniform(*ranges: Any) -> Callable[[np.random.Generator], Any]:
    return lambda random: tuple(random.uniform(low, high) for low, high in ranges)


def _rough(shape: tuple[int, ...], size: float, *ranges: Any) -> Callable[[np.random.Generator], Any]:
    return lambda random: (random.uniform(0, size) * random.uniform(-1, 1, shape), *_uniform(*ranges)(random))


FAMILIES = {
    "storm in a basin": Family("shores, friction", _draw_storm, functools.partial(_storm, outlet=js.Wall())),
    "storm that runs off": Family(
        "shores, friction, Outflow", _draw_storm, functools.partial(_storm, outlet=js.Outflow())
    ),
    "river": Family("shores, open sides", _rough((32, 12), 0.08, (0.025, 0.05), (2, 6)), _river),
    "beach": Family("shores, bores", _rough((120,), 0.02, (0.1, 0.4)), _beach),
    "weir": Family("a standing jump over a bed", _uniform((0.15, 0.2), (0.3, 0.35)), _weir),
    "Burgers": Family("steepening", _uniform((-0.05, 0.05), (0, 6)), _burgers),
    "closed tube": Family("steepening, lone shocks", _uniform((0.01, 0.3), (0.1, 1)), _closed_tube),
    "slow shock": Family("lone shocks, slow-shock viscosity", _uniform((1.5, 6), (-0.03, 0.03)), _slow_shock),
    "vacuum": Family("positivity", _uniform((2, 6)), _vacuum),
    "blast": Family("the carbuncle fix, conduction", _uniform((30, 300), (0.1, 0.2)), _blast),
    "shock reflection": Family("standing shocks without a body", _uniform((2.5, 3.5), (0.1, 0.2)), _reflection),
    "thin body": Family("cut cells", _uniform((2, 3.5), (0.14, 0.28), ([0.1, 0.22], [0.2, 0.28])), _thin_body),
    "blunt body": Family("cut cells, the carbuncle fix", _uniform((2, 6), (0.25, 0.35)), _blunt_body),
    "wake": Family("cut cells, backflow", _uniform((0.2, 0.4), (0.01, 0.02)), _wake),
}


def families() -> dict[str, str]:
    """Their names, with the switches that each tries."""
    return {name: family.switches for name, family in FAMILIES.items()}


@functools.partial(jax.jit, static_argnums=0)
def _tangent(name: str, factor: Any, numbers: Any, cfl: Any) -> tuple[jax.Array, jax.Array]:
    def first_field(factor: Any) -> jax.Array:
        scheme, u0, end = FAMILIES[name].problem(factor, *numbers)
        solution = js.solve(scheme, u0, end * jnp.array([0.5, 1.0]), cfl=cfl)
        amounts = solution.us[:, 0] if solution.fluid is None else solution.us[:, 0] * solution.fluid[None]
        return scheme.space.means(amounts)

    return jax.jvp(first_field, (factor,), (1.0,))


def audit(name: str, seed: int, cfl: float) -> tuple[float, float]:
    """The tangent's relative miss of the difference in the longest waves, and its size over the difference's.

    Where a shock moves, both are spikes, of different widths. So the miss is that of the first cosine modes, and the
    size is the L¹ norm.
    """
    numbers = FAMILIES[name].draw(np.random.default_rng([seed, 30]))
    tangent = np.asarray(_tangent(name, 1.0, numbers, cfl)[1])
    above, below = (np.asarray(_tangent(name, 1 + step, numbers, cfl)[0]) for step in (_STEP, -_STEP))
    difference = (above - below) / (2 * _STEP)

    def longest_waves(values: np.ndarray) -> np.ndarray:
        for cells in values.shape[1:]:
            modes = np.cos(np.pi * np.outer((np.arange(cells) + 0.5) / cells, np.arange(_MODES)))
            values = np.tensordot(values, modes, (1, 0))
        return values

    miss = np.linalg.norm(longest_waves(tangent - difference)) / np.linalg.norm(longest_waves(difference))
    return float(miss), float(np.abs(tangent).sum() / np.abs(difference).sum())


def study(name: str, seeds: int = 2) -> list[tuple[float, float]]:
    """`audit` for some seeds, at both values of `cfl`."""
    return [audit(name, seed, cfl) for seed in range(seeds) for cfl in CFLS]
