"""The published results of Picklo and Edoh."""

import numpy as np
import pytest
from helpers import TS, line, paper, sine

import jaxsiac as js

CORRECTIONS = {
    "local": js.LocalCorrection(),
    "K11": js.GlobalCorrection(js.SIAC(1, 1)),
}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "degree", "published"),
    [("local", 1, 0.8521), ("K11", 3, 2.9906)],
)
def test_orders_from_20_to_40_elements(name, degree, published):
    """The notebook paper-5-orders-1d asserts all 64 entries of the table."""
    scheme = js.Scheme(js.Burgers(), line(degree=degree), CORRECTIONS[name], stepper=js.RK4())
    study = js.analysis.convergence(scheme, js.exact.burgers_sine, 0.5 / np.pi, [20, 40], points=17, cfl=0.05)
    assert study.orders[0, 0] == pytest.approx(published, abs=4e-4)


@pytest.mark.parametrize(("flux", "time"), [(js.Central(), 1.365), (js.LaxFriedrichs(), 1.507)])
def test_crash_times(flux, time):
    scheme = js.Scheme(js.Burgers(), line(flux=flux))
    solution = js.solve(scheme, scheme.space.interpolate(sine), TS, dt=2e-5, throw=False)
    assert "blew up" in str(solution.status)
    assert np.pi * solution.status.time == pytest.approx(time, abs=1e-3)


@pytest.mark.parametrize(
    ("kernel", "constants", "energy", "error"),
    [
        ((1, 1, 1), (10, 1), 0.078310, 0.0334),
        ((1, 1, 1), (4, 0.15), 0.081189, 0.0250),
        ((1, 3, 1), (10, 1), 0.073299, 0.0466),
        ((1, 1, 4), (10, 1), 0.057227, 0.0956),
        ((5, 1, 1), (10, 1), 0.090752, 0.0429),
    ],
)
def test_regularised_energies(kernel, constants, energy, error):
    scheme, u0 = paper(*constants, correction=js.GlobalCorrection(js.SIAC(*kernel)))
    solution = js.solve(scheme, u0, TS[-1:], cfl=0.05)
    assert solution.entropy[0] == pytest.approx(energy, abs=1e-6)
    assert js.Target(scheme, js.exact.burgers_sine, TS[-1:]).error(solution) == pytest.approx(error, abs=1e-4)


@pytest.mark.parametrize(
    "parts",
    [
        {"correction": js.LocalCorrection()},
        {"correction": js.GlobalCorrection(), "space": line(flux=js.Central())},
        {"correction": js.BlendedCorrection()},
        {"correction": None, "space": line(flux=js.EntropyConservative())},
    ],
)
def test_mass_and_energy_hold_through_the_shock(parts):
    # The local correction keeps the dissipation of a flux, so it needs one without.
    neutral = {"space": line(flux=js.EntropyConservative(), volume_flux=js.Central())}
    scheme, u0 = paper(viscosity=None, **neutral | parts)
    solution = js.solve(scheme, u0, [0, *TS])
    assert np.ptp(solution.mass) < 1e-13
    assert np.ptp(solution.entropy) < 1e-14


def test_the_drift_of_the_papers_own_setting():
    solution = js.solve(*paper(viscosity=None), [0, *TS])
    assert max(np.ptp(solution.mass), np.ptp(solution.entropy)) < 1e-14


@pytest.mark.parametrize("correction", [js.GlobalCorrection(), js.LocalCorrection()])
def test_energy_never_rises_with_viscosity(correction):
    history = js.solve(*paper(4, 0.15, correction=correction), TS, history=True).history
    assert np.diff(history.entropy).max() < 1e-15
    assert np.ptp(history.mass) < 1e-14


@pytest.mark.parametrize("degree", [1, *(pytest.param(degree, marks=slow) for degree in (2, 3, 4))])
def test_line_filter_keeps_the_order_and_the_energy(degree):
    def exact(t, x, y):
        return (np.sin(np.pi * (x - t)) + 0.01) * (np.sin(np.pi * (y - t)) + 0.01)

    errors = []
    for n in (16, 32):
        space = js.ModalDG(js.Mesh([(0, 2)] * 2, [n, n]), degree)
        scheme = js.Scheme(js.Advection([1, 1]), space, js.GlobalCorrection(js.LineSIAC()), stepper=js.RK4(True))
        solution = js.solve(scheme, space.project(lambda x, y: exact(0, x, y)), [0, 0.5], cfl=0.3)
        assert max(np.ptp(solution.mass), np.ptp(solution.entropy)) < 1e-12
        errors.append(js.analysis.error(space, solution.us[1], lambda x, y: exact(0.5, x, y))[0])
    assert np.log2(errors[0] / errors[1]) == pytest.approx([2.01, 3.00, 3.97, 5.00][degree - 1], abs=0.01)


@slow
def test_line_filter_halves_the_error_of_2d_burgers():
    space = js.ModalDG(js.Mesh([(0, 1)] * 2, [8, 8]), 5)
    plain = js.Scheme(js.Burgers(), space)
    corrected = js.Scheme(
        js.Burgers(), space, js.GlobalCorrection(js.LineSIAC()), js.EntropyViscosity(0.1, 0.15), js.SSPRK33(True)
    )
    u0 = space.interpolate(lambda x, y: sine(2 * (x + y)))
    target = js.Target(plain, lambda t, x, y: js.exact.burgers_sine(4 * t, 2 * (x + y)), TS[:1])
    before, after = (target.error(js.solve(scheme, u0, TS[:1])) for scheme in (plain, corrected))
    np.testing.assert_allclose([after, before], [0.035, 0.110], atol=5e-4)
