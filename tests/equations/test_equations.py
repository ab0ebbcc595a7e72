import jax.numpy as jnp
import numpy as np
import pytest
from helpers import line
from hypothesis import given
from hypothesis import strategies as st

import jaxsiac as js
from jaxsiac.equations.base import potential
from jaxsiac.support.functions import jacobian_of

LAWS = [(js.Burgers(), 1), (js.Advection([0.3, -1]), 2), (js.Euler(), 1), (js.Euler(5 / 3), 2), (js.ShallowWater(), 2)]


class BuckleyLeverett(js.Equation):
    def flux(self, u, axis):
        return u**2 / (u**2 + 0.5 * (1 - u) ** 2)

    def entropy(self, u):
        return u[0] ** 2 / 2


class Acoustics(js.Equation):
    factor: float = 1.0

    def fields(self, dim):
        return ("p", "v")

    def flux(self, u, axis):
        return u[::-1]

    def entropy(self, u):
        return (u[0] ** 2 + u[1] ** 2) / 2

    def entropy_flux(self, u, axis):
        return self.factor * u[0] * u[1]


def states(equation, dim, seed):
    values = np.random.default_rng(seed).uniform(0.2, 2, (len(equation.fields(dim)), 8))
    values[1 : 1 + dim] -= 1
    return equation.from_primitive(values) if hasattr(equation, "from_primitive") else jnp.asarray(values - 1)


@pytest.mark.parametrize(("equation", "dim"), [*LAWS, (BuckleyLeverett(), 1)])
def test_entropy_pair_speed_and_two_point_flux(equation, dim):
    a, b = states(equation, dim, 0), states(equation, dim, 1)
    equation.check(a, dim)
    np.testing.assert_allclose(equation.entropy_variables(a), js.Equation.entropy_variables(equation, a), atol=1e-12)
    for axis in range(dim):
        jacobian = np.moveaxis(jacobian_of(lambda u, axis=axis: equation.flux(u, axis), a), -1, 0)
        np.testing.assert_allclose(equation.speed(a, axis), np.abs(np.linalg.eigvals(jacobian)).max(1), rtol=1e-7)
        flux = equation.entropy_conservative_flux(a, b, axis)
        jump = ((equation.entropy_variables(b) - equation.entropy_variables(a)) * flux).sum(0)
        np.testing.assert_allclose(jump, (potential(equation, b, axis) - potential(equation, a, axis))[0], atol=1e-10)


@pytest.mark.parametrize("flux", [js.Central(), js.LaxFriedrichs(), js.EntropyConservative(), js.HLLC()])
@given(seed=st.integers(0, 1000))
def test_fluxes_are_consistent_and_mirror(flux, seed):
    gas = js.Euler()
    a, b = states(gas, 2, seed), states(gas, 2, seed + 1)
    np.testing.assert_allclose(flux(gas, a, a, 1), gas.flux(a, 1), atol=1e-12)
    mirrored = flux(gas, gas.reflect(b, 1), gas.reflect(a, 1), 1)
    np.testing.assert_allclose(-gas.reflect(mirrored, 1), flux(gas, a, b, 1), atol=1e-12)
    np.testing.assert_allclose(gas.from_primitive(gas.to_primitive(a)), a, atol=1e-13)


def test_hllc_keeps_a_standing_contact():
    left, right = (js.Euler().from_primitive([[density], [0.0], [2.0]]) for density in (1.0, 5.0))
    np.testing.assert_allclose(js.HLLC()(js.Euler(), left, right, 0).ravel(), [0, 2, 0], atol=1e-14)


def test_buckley_leverett_front_has_the_speed_of_the_entropy_solution():
    boundary = {"left": js.Dirichlet(1.0), "right": js.Outflow()}
    scheme = js.Scheme(
        BuckleyLeverett(), line(80, 2), js.PairwiseCorrection(), js.EntropyViscosity(), boundary=boundary
    )
    u = js.solve(scheme, scheme.space.interpolate(lambda x: 1.0 * (x < 0.2)), [1.0]).us[0]
    x = np.linspace(0, 2, 2001)
    front = x[np.argmax(scheme.space.evaluate(u, x)[0] < 0.29)]
    assert front == pytest.approx(0.2 + (1 + np.sqrt(3)) / 2, abs=0.02)


def test_own_system_runs_and_an_inconsistent_pair_is_refused():
    scheme = js.Scheme(Acoustics(), line(10, 4))
    u0 = scheme.space.interpolate(lambda x: [np.sin(np.pi * x), 0])
    np.testing.assert_allclose(js.solve(scheme, u0, [1.0], cfl=0.2).us[0], -u0, atol=2e-5)
    with pytest.raises(js.SolverError, match="inconsistent"):
        js.solve(scheme.replace(factor=2.0), u0, [1.0])
    with pytest.raises(ValueError, match="inconsistent"):
        Acoustics(2.0).check(u0)
