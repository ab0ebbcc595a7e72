import numpy as np
import pytest
from helpers import line, paper, random_state

import jaxsiac as js
from jaxsiac.scheme import operator_of


@pytest.mark.parametrize(
    ("stepper", "order"),
    [(js.ForwardEuler(), 1), (js.SSPRK22(), 3), (js.SSPRK33(), 3), (js.SSPRK43(), 3), (js.RK4(), 4.02)],
)
def test_orders_of_the_energy_drift(stepper, order):
    scheme, u0 = paper(viscosity=None, stepper=stepper)
    drifts = [np.ptp(js.solve(scheme, u0, [0, 0.2], dt=dt).entropy) for dt in (1e-3, 5e-4)]
    assert np.log2(drifts[0] / drifts[1]) == pytest.approx(order, abs=0.01)


def test_own_tableau_with_relaxation_keeps_its_order():
    heun = js.ButcherTableau([[0, 0, 0], [1 / 3, 0, 0], [0, 2 / 3, 0]], [1 / 4, 0, 3 / 4], relaxation=True)
    scheme, u0 = paper(viscosity=None, stepper=heun)
    coarse, fine, exact = (js.solve(scheme, u0, [0.2], dt=dt).us for dt in (2e-3, 1e-3, 5e-5))
    assert np.log2(np.abs(coarse - exact).max() / np.abs(fine - exact).max()) > 2.8


def test_relaxation_conserves_a_general_entropy():
    scheme = js.Scheme(js.Euler(), line(8, 3, flux=js.EntropyConservative()), stepper=js.SSPRK33(relaxation=True))
    u0 = scheme.space.interpolate(
        lambda x: scheme.equation.from_primitive([1 + 0.5 * np.sin(np.pi * x), np.cos(np.pi * x) / 3, 1])
    )
    solution = js.solve(scheme, u0, [0, 0.3, 0.6])
    assert np.ptp(solution.entropy) < 1e-12
    assert np.ptp(np.asarray(solution.mass), axis=0).max() < 1e-13
    assert not js.solve(scheme, u0, [0, 3.0, 6.0], cfl=100.0, throw=False).ok


@pytest.mark.parametrize("kind", [js.DGSEM, js.ModalDG])
def test_limiter_restores_positivity_and_keeps_means(kind):
    scheme = js.Scheme(js.Euler(), line(12, 3, kind))
    u = np.array(random_state(scheme))
    u[0, 2, 1], u[2, 5, 0] = -0.1, -0.5
    operator, weights = operator_of(scheme), scheme.space.rule()[1]
    limited = operator.outward(operator.limit(operator.inward(u))[0])
    assert scheme.equation.to_primitive(limited)[::2].min() > 0
    np.testing.assert_allclose(np.asarray(limited) @ weights, u @ weights, atol=1e-14)
    np.testing.assert_array_equal(limited[:, 8], u[:, 8])


def test_bad_steppers_are_named():
    with pytest.raises(ValueError, match="relaxation.*ForwardEuler"):
        js.ForwardEuler(relaxation=True)
    with pytest.raises(ValueError, match="implicit"):
        js.ButcherTableau([[1]], [1])


@pytest.mark.parametrize(
    ("kind", "degree", "stepper", "cfl"),
    [
        (js.DGSEM, 8, js.RK4, None),
        pytest.param(js.DGSEM, 4, js.RK4, 1.0, marks=pytest.mark.slow),
        pytest.param(js.DGSEM, 10, js.SSPRK33, 0.95, marks=pytest.mark.slow),
        pytest.param(js.ModalDG, 8, js.RK4, 1.0, marks=pytest.mark.slow),
        pytest.param(js.SubcellDG, 7, js.SSPRK33, None, marks=pytest.mark.slow),
    ],
)
def test_steps_are_stable_for_the_standing_waves_that_lax_friedrichs_damps(kind, degree, stepper, cfl):
    gas = js.Euler()
    space = kind(js.Mesh([(0, 3)], [20]), degree, js.LaxFriedrichs())
    contact = space.interpolate(lambda x: gas.from_primitive([1 + 0.01 * np.sin(2 * np.pi * x / 3), 0, 1]))
    solution = js.solve(js.Scheme(gas, space, stepper=stepper()), contact, [2.0], cfl=cfl)
    np.testing.assert_allclose(solution.us[0], contact, atol=1e-8)
