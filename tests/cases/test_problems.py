import numpy as np
import pytest

import jaxsiac as js

slow = pytest.mark.slow


def assert_physical(case, solution):
    for u in solution.us:
        assert all(value.min() > 0 for value in case.scheme.equation.positive(u).values())


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("sod", 6e-3),
        ("lax", 0.016),
        ("toro-2", 0.019),
        ("toro-3", 0.08),
        ("dam-break", 0.095),
        pytest.param("shu-osher", 0.45, marks=slow),
        pytest.param("woodward-colella", 0.125, marks=slow),
        pytest.param("vortex", 0.17, marks=slow),
    ],
)
def test_problems_stay_positive_and_close_to_their_references(name, limit):
    case = js.load_case(name)
    solution = case.solve()
    assert_physical(case, solution)
    assert case.target().error(solution) < limit


@slow
def test_four_shocks_stay_positive_and_symmetric():
    case = js.load_case("riemann-2d")
    solution = case.solve()
    assert_physical(case, solution)
    assert np.abs(solution.us[-1, 0] - solution.us[-1, 0].transpose(1, 0, 3, 2)).mean() < 1e-4


@slow
def test_shear_layers_conserve_mass_and_lose_entropy():
    case = js.load_case("kelvin-helmholtz")
    solution = case.solve()
    assert_physical(case, solution)
    assert np.ptp(np.asarray(solution.mass), axis=0).max() < 1e-12
    assert np.all(np.diff(solution.entropy) < 0)


def test_sod_has_little_excess_variation_in_any_units_and_orientation():
    case = js.load_case("sod")
    solution = case.solve()
    assert abs(case.target().wiggle(solution)) < 0.15
    units = np.array([1, 1e5**0.5, 1e5])[:, None, None]
    np.testing.assert_allclose(
        js.solve(case.scheme, case.u0 * units, case.ts / 1e5**0.5).us[0] / units, solution.us[0], atol=1e-8
    )
    mirrored = js.solve(case.scheme, case.u0[:, ::-1, ::-1], case.ts).us[0]
    np.testing.assert_allclose(case.scheme.equation.reflect(mirrored, 0)[:, ::-1, ::-1], solution.us[0], atol=1e-8)


@slow
def test_sod_in_float32_with_relaxation():
    case = js.load_case("sod", {"dtype": "float32", "stepper.relaxation": True, "space.flux": "lax-friedrichs"})
    solution = case.solve()
    assert solution.us.dtype == "float32"
    assert case.target().error(solution) < 6e-3


def test_negative_pressure_is_refused_with_its_place():
    case = js.load_case("sod")
    with pytest.raises(ValueError, match=r"pressure is -0\.4 at x = 0\.2 \(element 10\)"):
        js.solve(case.scheme, case.u0.at[2, 10, 0].set(-1.0), case.ts)
