import jax.numpy as jnp
import numpy as np
import pytest
from helpers import entropy_rate, line, random_state

import jaxsiac as js


def test_time_dependent_inflow_keeps_the_order_on_a_stretched_mesh():
    def exact(t, x):
        return jnp.sin(3 * (x - t))

    space = js.DGSEM(js.Mesh(edges=[np.sinh(np.linspace(0, 1.2, 41))]), 3)
    boundary = {"left": js.Dirichlet(exact), "right": js.Outflow()}
    scheme = js.Scheme(js.Advection(), space, js.PairwiseCorrection(), stepper=js.RK4(), boundary=boundary)
    assert js.analysis.convergence(scheme, exact, 1.0, [10, 20]).orders[0, 0] > 3.8


@pytest.mark.parametrize("kind", [js.DGSEM, js.ModalDG])
def test_sound_leaves_through_open_sides_and_nothing_grows(kind):
    scheme = js.Scheme(js.Euler(), line(30, 3, kind), boundary=js.Outflow())
    u0 = scheme.space.interpolate(
        lambda x: scheme.equation.from_primitive([1, 0, 1 + 1e-3 * np.exp(-50 * (x - 1) ** 2)])
    )
    assert np.abs(js.solve(scheme, u0, [2.0, 40.0]).us[:, 1]).max() < 1e-6


def test_an_open_inflow_side_stays_bounded():
    scheme = js.Scheme(js.Advection(), line(20, 3), boundary=js.Outflow())
    assert np.abs(js.solve(scheme, scheme.space.interpolate(lambda x: np.sin(5 * x)), [20.0]).us).max() < 1


@pytest.mark.parametrize("correction", [js.LocalCorrection(), js.GlobalCorrection(js.SIAC(3, 2))])
def test_entropy_budget_counts_boundary_fluxes_and_sources(correction):
    space = js.DGSEM(js.Mesh(edges=[[0, 0.1, 0.3, 0.4, 0.8, 1]]), 3)
    boundary = {"left": js.Dirichlet(1.0), "right": js.Outflow()}
    scheme = js.Scheme(js.Burgers(), space, correction, boundary=boundary, source=lambda u, t, x: -u)
    u = space.interpolate(lambda x: 1 + x**5)
    assert entropy_rate(scheme, u) == pytest.approx((1 - 2**3) / 3 - float(space.integrate(u**2)[0]), abs=1e-12)
    np.testing.assert_allclose(space.integrate(scheme.rhs(0.0, u) + u), [(1 - 2**2) / 2], atol=1e-12)
    np.testing.assert_allclose(scheme.rhs(0.0, jnp.ones_like(u)), -1, atol=1e-12)


def test_walls_pass_no_mass_or_energy():
    space = js.DGSEM(js.Mesh([(0, 1), (0, 2)], [3, 2]), 2, js.HLLC())
    scheme = js.Scheme(js.Euler(), space, boundary=js.Wall())
    np.testing.assert_allclose(space.integrate(scheme.rhs(0.0, random_state(scheme)))[::3], 0, atol=1e-13)


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ({"left": js.Outflow()}, "right side is periodic.*left"),
        ({"lft": js.Outflow()}, "'left'"),
        (js.Wall(), "Wall.*Burgers"),
    ],
)
def test_bad_sides_are_named(boundary, message):
    with pytest.raises(ValueError, match=message):
        js.Scheme(js.Burgers(), line(), boundary=boundary)
