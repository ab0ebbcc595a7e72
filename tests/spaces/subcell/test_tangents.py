"""Tangents stay true where a state rests on a switch. `benchmarks/switches.py` is the whole study."""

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
    tangent, above, below = (
        _depth_and_tangent(scheme, 0.05)[1],
        *(_depth_and_tangent(scheme, n)[0] for n in (0.051, 0.049)),
    )
    difference = (above - below) / 0.002
    assert jnp.linalg.norm(tangent - difference) < 0.1 * jnp.linalg.norm(difference)


@jax.jit
def _depth_and_tangent(scheme, friction):
    dry = jnp.zeros((3, *scheme.space.shape))
    return jax.jvp(lambda n: js.solve(scheme.replace(friction=n), dry, [600.0, 1800.0]).us[:, 0], (friction,), (1.0,))


@slow
def test_the_drag_of_a_diamond_has_the_slope_of_theory_wherever_it_lies():
    assert np.abs(bodies.thin_bodies("diamond", [0, 1])).max() < claims("Eight random diamonds")[-1]
