"""Seeded combinations of parts, on meshes with unequal axes, far from the origin, in SI units.

A new feature joins by adding a row to one of the tables below, or a table to `draw`. To search further
for faults, set JAXSIAC_COMBINATIONS to a number of draws, which then all take a gradient.
"""

import dataclasses
import functools
import os
from collections.abc import Callable

import jax
import numpy as np
import pytest
from own_parts import Drifting, Mirror, Stiffened

import jaxsiac as js
from benchmarks.laws import StiffenedGas

# Map coordinates in metres, and the lengths and the elements of the box.
CORNER = np.array([512_340.0, 4_649_776.0, 1_850.0])
LENGTHS = np.array([1300.0, 700.0, 450.0])
ELEMENTS = np.array([5, 3, 2])
LEVEL = 212.0


@dataclasses.dataclass(frozen=True)
class Law:
    # From the order of the box's axes to the equation.
    build: Callable
    # The first primitive variable at rest, and the pressure if there is one.
    rest: tuple[float, ...]
    # A typical velocity of the flow, and of its waves.
    flow: float
    speed: float
    # One that the gradient is taken by.
    parameter: str | None
    sides: tuple[str, ...]
    dims: tuple[int, ...] = (2, 2, 1, 2, 3)
    has_entropy: bool = True


def river(order):
    counts = np.array([7, 4])[: len(order)]
    heights = LEVEL - 6 + np.random.default_rng(0).uniform(-1.5, 1.5, counts)
    x = [CORNER[a] + np.linspace(0, LENGTHS[a], counts[a]) for a in order]
    return js.ShallowWater(bed=js.Bed(x, heights.transpose(order)), friction=0.03)


def plume(order):
    return js.Advection(np.array([3.0, -1.2, 0.4])[list(order)], diffusion=20.0)


SCALAR_SIDES = ("periodic", "outflow", "dirichlet", "far field")
FLUID_SIDES = ("wall", "periodic", "mirror", "outflow", "dirichlet", "far field")
LAWS = {
    "burgers": Law(lambda order: js.Burgers(), (12.0,), 3.0, 15.0, None, SCALAR_SIDES),
    "plume": Law(plume, (4e-3,), 1e-3, 4.0, "diffusion", SCALAR_SIDES),
    "subclass of Burgers": Law(lambda order: Drifting(), (12.0,), 3.0, 16.0, None, SCALAR_SIDES, dims=(2, 1)),
    "air": Law(
        lambda order: js.Euler(), (1.225, 101_325.0), 40.0, 380.0, "gamma", (*FLUID_SIDES, "pressure"), dims=(2, 1, 2)
    ),
    "viscous air": Law(
        lambda order: js.NavierStokes(mu=300.0),
        (1.225, 101_325.0),
        40.0,
        380.0,
        "mu",
        ("no-slip", "pressure", *FLUID_SIDES),
        (2, 1),
    ),
    "river": Law(river, (LEVEL,), 0.8, 9.0, "friction", ("wall", "level", "mirror", "outflow"), dims=(2, 2, 1)),
    "stiffened liquid": Law(
        lambda order: Stiffened(4.4, 6e8), (998.0, 2e8), 60.0, 1900.0, "gamma", FLUID_SIDES, (1, 2), has_entropy=False
    ),
    "stiffened gas by hooks": Law(
        lambda order: StiffenedGas(4.4, 6e8), (998.0, 2e8), 60.0, 1900.0, "p_inf", FLUID_SIDES, (2, 1)
    ),
}
SIDES = {
    "periodic": lambda rest: js.Periodic(),
    "wall": lambda rest: js.Wall(),
    "mirror": lambda rest: Mirror(),
    "no-slip": lambda rest: js.NoSlip(),
    "outflow": lambda rest: js.Outflow(),
    "dirichlet": js.Dirichlet,
    "far field": js.FarField,
    "pressure": lambda rest: js.PressureOutlet(101_325.0),
    "level": lambda rest: js.WaterLevel(LEVEL),
}
OPEN_SIDES = {"outflow", "dirichlet", "far field", "pressure", "level"}
SPACES = {"dgsem": js.DGSEM, "modal": js.ModalDG, "subcell": js.SubcellDG}
CORRECTIONS = {
    "none": None,
    "pairwise": js.PairwiseCorrection(),
    "global": js.GlobalCorrection(),
    "local": js.LocalCorrection(),
    "blended": js.BlendedCorrection(),
}
# These take the place of a draw's correction, so that the draws stay the same.
LATER_CORRECTIONS = {
    "dissipative": js.DissipativeCorrection(gain=3.0),
    "tunable": js.GlobalCorrection(js.BlendedFilter(js.TunableSIAC(1, 2, 0.9), js.SIAC(), 0.4), dissipative=True),
}


@dataclasses.dataclass(frozen=True)
class Combination:
    law: str
    space: str
    sides: tuple[str, ...]
    correction: str
    dtype: str
    stretched: bool
    has_obstacle: bool

    def __str__(self):
        flags = ["stretched"] * self.stretched + ["obstacle"] * self.has_obstacle
        return "-".join([self.law, self.space, *self.sides, self.correction, self.dtype, *flags])

    @property
    def axes(self):
        return tuple(range(len(self.sides)))

    def scheme(self, order):
        """The problem with the box's axes in this order."""
        power = 1.25 if self.stretched else 1
        edges = [CORNER[a] + LENGTHS[a] * np.linspace(0, 1, ELEMENTS[a] + 1) ** power for a in order]
        bounds = [(e[0], e[-1]) for e in edges]
        mesh = js.Mesh(edges=edges) if self.stretched else js.Mesh(bounds, ELEMENTS[list(order)])
        equation = LAWS[self.law].build(order)
        rest = np.asarray(self.conserved(equation, 0.0, [0.0] * len(order)))
        correction = (CORRECTIONS | LATER_CORRECTIONS)[self.correction]
        centre = (CORNER + LENGTHS * [0.45, 0.55, 0.5])[list(order)]
        return js.Scheme(
            equation,
            SPACES[self.space](mesh, 2),
            correction,
            correction and js.EntropyViscosity(),
            boundary=[(SIDES[self.sides[a]](rest),) * 2 for a in order],
            obstacle=js.Ball(centre, 170.0) if self.has_obstacle else None,
        )

    def conserved(self, equation, wave, velocity):
        law = LAWS[self.law]
        first, *pressure = law.rest
        if not hasattr(equation, "from_primitive"):
            return [first + law.flow * wave]
        first = 6.0 if self.law == "river" else first
        velocity = [law.flow * v for v in velocity]
        return equation.from_primitive(
            [first * (1 + 0.1 * wave), *velocity, *(p * (1 + 0.15 * wave) for p in pressure)]
        )

    def states(self, scheme, order):
        """The state at rest, and a disturbance of it: waves, and a jump within an element."""

        def disturbed(*x, size):
            s = {a: (np.asarray(points, float) - CORNER[a]) / LENGTHS[a] for a, points in zip(order, x, strict=True)}
            wave = np.sin(2 * np.pi * sum((1 + a) * s[a] for a in s) + 0.4) + 0.5 * (s[0] > 0.33) * (s[0] < 0.71)
            velocity = [np.cos(2 * np.pi * sum(s.values()) + a) for a in order]
            return self.conserved(scheme.equation, size * wave, [size * v for v in velocity])

        rest, moving = (scheme.space.interpolate(functools.partial(disturbed, size=s), self.dtype) for s in (0, 1))
        if self.law == "river":
            return js.still_water(scheme, LEVEL, self.dtype), moving - rest
        return rest, moving - rest


def draw(seed):
    """Laws and spaces take turns, so that 24 draws hold every pair of them. The rest is random."""
    random = np.random.default_rng(seed)
    name, space = list(LAWS)[seed % len(LAWS)], list(SPACES)[seed % len(SPACES)]
    law = LAWS[name]
    dim = int(random.choice(law.dims))
    sides = tuple(str(side) for side in random.choice(law.sides, dim))
    corrections = list(CORRECTIONS)[: 1 if not law.has_entropy else 3 if space == "subcell" else None]
    holds_bodies = space == "subcell" and dim == 2 and name in ("air", "viscous air", "river", "stiffened gas by hooks")
    return Combination(
        name,
        space,
        sides,
        correction=str(random.choice(corrections)),
        dtype=str(random.choice(["float64", "float64", "float32"])),
        stretched=bool(random.integers(2)),
        has_obstacle=holds_bodies and bool(random.integers(2)),
    )


def swapped(u):
    """A state with its axes in reverse order, and so the components of its momentum."""
    dim = u.ndim // 2
    fields = np.arange(len(u))
    fields[1 : 1 + dim] = fields[1 : 1 + dim][::-1]
    return np.asarray(u)[fields].transpose(0, *range(dim, 0, -1), *range(2 * dim, dim, -1))


def sizes(u):
    """The largest magnitude of each field, shaped to divide a state."""
    return np.abs(np.asarray(u, float)).max(tuple(range(1, u.ndim)), keepdims=True)


def assert_properties(combination, folder, differentiate):
    law, order = LAWS[combination.law], combination.axes
    scheme = combination.scheme(order)
    rest, change = combination.states(scheme, order)
    u0, rounding = rest + change, np.finfo(combination.dtype).eps
    rate = np.asarray(scheme.rhs(0.0, u0))
    assert rate.dtype == combination.dtype

    # The terms of a rate that cancel at rest are of this size.
    terms = sizes(rate) + sizes(u0) * law.speed / 50
    assert np.abs(np.asarray(scheme.rhs(0.0, rest)) / terms).max() < 300 * rounding

    if len(order) > 1:
        other = combination.scheme(order[::-1])
        assert np.abs((swapped(other.rhs(0.0, swapped(u0))) - rate) / terms).max() < 3000 * rounding

    # Six steps, each well within the limit.
    dt = 2.0 / law.speed
    weights = np.cos(np.arange(u0.size)).reshape(u0.shape) / sizes(change)

    def score(logs, dtype):
        """By the logarithms of the disturbance's size, and of the law's parameter."""
        factors = jax.numpy.exp(logs)
        changes = {law.parameter: factors[1] * parameter.astype(dtype)} if law.parameter else {}
        start = rest.astype(dtype) + factors[0] * change.astype(dtype)
        solution = js.solve(scheme.replace(**changes), start, [0, 6 * dt], dt=dt)
        return (weights.astype(dtype) * (solution.us[1] - solution.us[0])).sum(), solution

    parameter = np.asarray(getattr(scheme.equation, law.parameter or "", 1.0))
    start = np.zeros(2, combination.dtype)
    if differentiate:
        with_gradient = jax.jit(jax.value_and_grad(functools.partial(score, dtype=combination.dtype), has_aux=True))
        (_, solution), gradient = with_gradient(start)
        is_double = combination.dtype == "float64"

        def value(logs):
            return with_gradient(logs)[0][0] if is_double else score(logs, "float64")[0]

        differences = np.array([value(h) - value(-h) for h in 1e-6 * np.eye(2)]) / 2e-6
        tolerance = 1e-4 if is_double else 1e-2
        least = 0.01 * tolerance * np.abs(differences).max()
        np.testing.assert_allclose(gradient, differences, rtol=tolerance, atol=least)
    else:
        solution = score(start, combination.dtype)[1]

    if OPEN_SIDES.isdisjoint(combination.sides):
        mass = np.asarray(solution.mass, float)
        is_free = set(combination.sides) == {"periodic"} and not combination.has_obstacle
        # A user's wall that gives only `outside` lets a viscous gas's heat pass.
        keeps_energy = len(law.rest) == 2 and not (combination.law == "viscous air" and "mirror" in combination.sides)
        kept = list(range(len(u0))) if is_free else [0, -1] if keeps_energy else [0]
        totals = sizes(u0).ravel() * scheme.space.mesh.volume
        assert np.abs((mass[1] - mass[0]) / totals)[kept].max() < 30 * rounding

    js.save(folder / "solution.nc", solution)
    loaded = js.load(folder / "solution.nc")
    if "stiffened" in combination.law:
        # A file holds no user's code.
        loaded = loaded.with_equation(scheme.equation)
    assert (loaded.space, loaded.quantities, loaded.sides) == (solution.space, solution.quantities, solution.sides)
    for name in solution.quantities:
        np.testing.assert_allclose(loaded.field(name), solution.field(name), rtol=1000 * rounding)
    np.testing.assert_array_equal(loaded.us, solution.us)
    js.save(folder / "scheme.toml", scheme)
    np.testing.assert_array_equal(js.load(folder / "scheme.toml", like=scheme).rhs(0.0, u0), rate)


# A gradient takes up to two minutes to compile. So of the usual draws, each law takes one, on its fewest axes.
COUNT = int(os.environ.get("JAXSIAC_COMBINATIONS", 0))
DRAWN = [draw(seed) for seed in range(COUNT or len(LAWS) * len(SPACES))]
CHEAPEST = [min((c for c in DRAWN if c.law == law), key=lambda c: len(c.sides), default=None) for law in LAWS]
DRAWS = [
    pytest.param(c, COUNT > 0 or c in CHEAPEST, marks=() if c.law == "plume" and c in CHEAPEST else pytest.mark.slow)
    for c in DRAWN
]


@pytest.mark.parametrize(("combination", "differentiate"), DRAWS, ids=str)
def test_a_combination_conserves_rests_swaps_stores_and_differentiates(combination, differentiate, tmp_path):
    assert_properties(combination, tmp_path, differentiate)


@pytest.mark.slow
@pytest.mark.parametrize("correction", LATER_CORRECTIONS)
@pytest.mark.parametrize("seed", [3, 13])
def test_later_corrections(seed, correction, tmp_path):
    assert_properties(dataclasses.replace(draw(seed), correction=correction), tmp_path, differentiate=True)
