"""Tangents stay true where a state rests on a switch. `benchmarks/switches.py` is the whole study."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims import claims

import jaxsiac as js
from benchmarks import bodies, switches

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "name",
    ["Burgers", "vacuum", *(pytest.param(x, marks=slow) for x in ("closed tube", "beach", "storm that runs off"))],
)
def test_a_tangent_follows_wide_differences_at_both_time_steps(name):
    for cfl in switches.CFLS:
        miss, size = switches.audit(name, 1, cfl)
        assert miss < 0.05 and size < 1.5


@slow
@pytest.mark.parametrize("in_whole_metres", [False, True])
def test_the_derivative_by_friction_on_rough_ground(in_whole_metres):
    x = 5 + 10 * np.arange(16)
    heights = 0.05 * x[:, None] + 0.08 * abs(x[None] - 70) + 1.5 * np.cos(np.arange(256.0) ** 2).reshape(16, 16)
    water = js.ShallowWater(
        bed=js.Bed([x, x], heights.round() if in_whole_metres else heights), friction=0.05, rain=60 / 3.6e6
    )
    scheme = js.Scheme(water, js.SubcellDG(js.Mesh([(0, 160)] * 2, [4, 4]), degree=3), boundary=js.Wall())
    assert _miss_by_friction(scheme) < 0.1


@slow
def test_the_derivative_by_friction_in_narrow_channels_that_cross_the_mesh():
    x = 4 + 8 * np.arange(24)
    space = js.SubcellDG(js.Mesh([(0, 192)] * 2, [6, 6]), degree=3)
    for drift, (slope, bank) in itertools.product([0.1, 0.15, 0.25, 0.4], [(0.017, 0.15), (0.03, 0.15), (0.02, 0.08)]):
        heights = slope * x[:, None] + bank * np.hypot(x[None] - 60 - drift * x[:, None], 25)
        water = js.ShallowWater(bed=js.Bed([x, x], heights), friction=0.05, rain=200 / 3.6e6)
        assert _miss_by_friction(js.Scheme(water, space, boundary=js.Outflow())) < 0.1


def _miss_by_friction(scheme):
    above, below = (_depth_and_tangent(scheme, n)[0] for n in (0.051, 0.049))
    difference = (above - below) / 0.002
    return jnp.linalg.norm(_depth_and_tangent(scheme, 0.05)[1] - difference) / jnp.linalg.norm(difference)


@jax.jit
def _depth_and_tangent(scheme, friction):
    dry = jnp.zeros((3, *scheme.space.shape))
    return jax.jvp(lambda n: js.solve(scheme.replace(friction=n), dry, [600.0, 1800.0]).us[:, 0], (friction,), (1.0,))


@slow
def test_the_drag_of_a_diamond_has_the_slope_of_theory_wherever_it_lies():
    assert np.abs(bodies.thin_bodies("diamond", [0, 1])).max() < claims("Eight random diamonds")[-1]
