import numpy as np
import pytest
from helpers import TS, line, paper, sine

import jaxsiac as js


@pytest.mark.parametrize(
    ("left", "right", "star"),
    [
        ((1, 0, 1), (0.125, 0, 0.1), (0.30313018, 0.92745262)),
        ((1, -2, 0.4), (1, 2, 0.4), (0.00189387, 0)),
        ((1, 0, 1000), (1, 0, 0.01), (460.893787, 19.597451)),
    ],
)
def test_toros_star_states_and_conservation(left, right, star):
    assert js.exact.euler_star(left, right) == pytest.approx(star, rel=3e-8, abs=1e-8)
    x, gas = np.linspace(-1, 1, 400_001), js.Euler()
    a, b = (gas.from_primitive(state) for state in (left, right))
    wanted = a + b + 0.02 * (gas.flux(a, 0) - gas.flux(b, 0))
    np.testing.assert_allclose(
        np.trapezoid(js.exact.euler_riemann(0.02, x, left, right), x), wanted, rtol=1e-4, atol=1e-9
    )


def test_exact_burgers_energy_after_the_shock():
    x = np.linspace(0, 2, 400_001)
    assert np.trapezoid(js.exact.burgers_sine(TS[-1], x)[0] ** 2 / 2, x) == pytest.approx(0.090586, abs=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_finite_volume_orders(order):
    scheme, x = paper()[0], np.linspace(0.1, 1.9, 997)
    errors = [
        np.abs(js.finite_volume(scheme, sine, [0.15], cells, order)(0.15, x) - js.exact.burgers_sine(0.15, x)).mean()
        for cells in (200, 400)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("name", "limit"), [("sod", 4e-4), ("dam-break", 6e-4)])
def test_finite_volumes_meet_the_riemann_solutions(name, limit):
    case = js.load_case(name)
    x, t = np.linspace(*case.scheme.space.mesh.bounds[0], 1500), case.ts[-1]
    computed = js.finite_volume(case.scheme, case.initial, case.ts)
    assert np.abs(computed(t, x) - case.reference()(t, x))[0].mean() < limit


def test_finite_volumes_in_2d():
    scheme = js.Scheme(js.Burgers(), js.DGSEM(js.Mesh([(0, 1)] * 2, [4, 4]), 2))
    reference = js.finite_volume(scheme, lambda x, y: sine(2 * (x + y)), TS[:1], [128, 96])
    x, y = np.meshgrid(*reference.x, indexing="ij")
    assert np.abs(reference.us[0] - js.exact.burgers_sine(4 * TS[0], 2 * (x + y))).mean() < 5e-3


def test_a_refined_run_is_closer_to_the_exact_solution():
    scheme, u0 = paper(space=line(11, 3))
    solution = js.solve(scheme, u0, TS)
    fine, exact = (
        js.Target(scheme, r, TS).error(solution) for r in (js.refined(scheme, sine, TS, 16), js.exact.burgers_sine)
    )
    assert fine == pytest.approx(float(exact), rel=0.1)


def test_bad_arrays_are_named():
    x = np.linspace(0, 1, 5)
    with pytest.raises(ValueError, match="shape"):
        js.Reference([1, 2], x, [x])
    with pytest.raises(ValueError, match="covers x from 0 to 1"):
        js.Target(paper()[0], js.Reference([1], x, [x]))
