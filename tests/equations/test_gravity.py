"""A gas under gravity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js

slow = pytest.mark.slow
G = 9.81
WARMTH = 287.0 * 288.0
COLUMN = js.Mesh(edges=[9000 * np.linspace(0, 1, 9) ** 1.2])
BOX = js.Mesh([(0, 4000), (0, 3500)], [8, 7])


def atmosphere(gas, lapse):
    """At rest, with p/ρ = WARMTH − lapse·g·height. It is adiabatic at a lapse of 2/7."""

    def state(*x):
        warmth = WARMTH - lapse * G * x[-1]
        pressure = 1e5 * (jnp.exp(-G * x[-1] / WARMTH) if lapse == 0 else (warmth / WARMTH) ** (1 / lapse))
        return gas.from_primitive([pressure / warmth, *[0] * len(x), pressure])

    return state


@pytest.mark.parametrize(
    ("space", "parts"),
    [
        (js.DGSEM(COLUMN, 2), {}),
        pytest.param(js.ModalDG(COLUMN, 2), {"correction": js.PairwiseCorrection()}, marks=slow),
        pytest.param(js.SubcellDG(COLUMN, 3), {"boundary": [js.Wall(), js.Outflow()]}, marks=slow),
        pytest.param(js.SubcellDG(BOX, 3), {"obstacle": js.Ball([2030, 1950], 800)}, marks=slow),
    ],
)
def test_an_atmosphere_stays_at_rest(space, parts):
    gas = js.Euler(1.4, gravity=[0, -G][-space.mesh.dim :])
    scheme = js.Scheme(gas, space, **{"boundary": js.Wall()} | parts)
    for lapse in (0, 2 / 7, 0.19):
        solution = js.solve(scheme, space.interpolate(atmosphere(gas, lapse)), [60.0])
        assert solution.field("speed").max() < 1e-9


@slow
def test_warm_air_starts_to_rise_as_its_buoyancy_says():
    gas = js.Euler(1.4, gravity=[-G])
    space = js.SubcellDG(COLUMN, 3)
    u = space.interpolate(atmosphere(gas, 0))
    lighter = u.at[0, 3:5].multiply(1 - 1e-6)
    acceleration = js.Scheme(gas, space, boundary=js.Wall()).rhs(0.0, lighter)[1] / lighter[0]
    np.testing.assert_allclose(acceleration[3:5], 1e-6 * G, rtol=0.01)


def test_a_gas_falls_freely_along_a_periodic_axis_and_the_gradient_knows(tmp_path):
    space = js.DGSEM(js.Mesh([(0, 1)], [3]), 2)
    scheme = js.Scheme(js.NavierStokes(gravity=[-2.0], gas_constant=4.0), space)
    u0 = space.interpolate(lambda x: scheme.equation.from_primitive([1, 0, 2]))
    js.save(tmp_path / "run.nc", js.solve(scheme, u0, [0.5]))
    loaded = js.load(tmp_path / "run.nc")
    np.testing.assert_allclose(loaded.field("velocity"), -1)
    np.testing.assert_allclose(loaded.field("temperature"), 0.5)
    np.testing.assert_array_equal(loaded.equation.gravity, [-2])


@slow
def test_the_gradient_by_gravity_matches_differences():
    gas = js.Euler(1.4, gravity=[-G])
    scheme = js.Scheme(gas, js.DGSEM(COLUMN, 2), boundary=js.Wall())
    u0 = scheme.space.interpolate(atmosphere(gas, 0))

    @jax.jit
    @jax.value_and_grad
    def momentum(g):
        return js.solve(scheme.replace(gravity=g[None]), u0, [5.0]).mass[0, 1]

    above, below = (momentum(jnp.array(-G + h))[0] for h in (1e-4, -1e-4))
    assert momentum(jnp.array(-G))[1] == pytest.approx(float(above - below) / 2e-4, rel=1e-6)


def test_gravity_needs_an_entry_an_axis():
    with pytest.raises(ValueError, match=r"one for each axis: \[0, -9.81\]"):
        js.Scheme(js.Euler(gravity=-G), js.DGSEM(BOX, 1))


def test_a_subclass_keeps_its_own_gravity():
    class Heavy(js.Euler):
        gravity = 3.0

        def intrinsic_source(self, u, t, x):
            return jnp.stack([0 * u[0], -self.gravity * u[0], -self.gravity * u[1]])

    space = js.DGSEM(js.Mesh([(0, 1)], [3]), 2)
    rate = js.Scheme(Heavy(), space).rhs(0.0, space.interpolate(lambda x: [1, 0, 2]))
    np.testing.assert_allclose(rate[1], -3)
