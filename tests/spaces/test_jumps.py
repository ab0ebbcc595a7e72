"""Initial data with jumps."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from unit_line import line

import jaxsiac as js


def test_float32_interpolates_a_weak_jump_on_a_face():
    u = line(10).interpolate(lambda x: jnp.where(x < 0.5, 100020.0, 100000.0), "float32")
    np.testing.assert_allclose(u[0, :5], 100020, atol=0.1, rtol=0)
    np.testing.assert_allclose(u[0, 5:], 100000, atol=0.1, rtol=0)


def test_a_projected_jump_inside_an_element_runs():
    scheme, x = js.load_case("sod").scheme, np.linspace(0, 1, 1001)
    sides = [(1, 0.125), (0, 0), (2.5, 0.25)]
    u0 = scheme.space.project(lambda x: jnp.stack([jnp.where(x < 0.507, *pair) for pair in sides]))
    solution = js.solve(scheme, u0, [0.1])
    exact = js.exact.euler_riemann(0.1, x, (1, 0, 1), (0.125, 0, 0.1), 0.507)
    assert float(solution.mass[-1, 0]) == pytest.approx(0.507 + 0.493 * 0.125, abs=1e-3)
    assert np.abs(scheme.space.evaluate(solution.us[-1], x)[0] - exact[0]).mean() < 1e-2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@given(size=st.floats(1.5, 12), face=st.integers(1, 9))
def test_each_element_takes_its_own_side_of_a_jump_of_any_size(dtype, size, face):
    low = np.dtype(dtype).type(1 + 10**size * np.finfo(dtype).eps)
    u = line(10).interpolate(lambda x: np.where(x < face / 10, low, 1), dtype)
    np.testing.assert_array_equal(u[0], np.where(np.arange(10) < face, low, 1)[:, None] * np.ones(4))


@pytest.mark.parametrize("kind", [js.DGSEM, js.ModalDG, js.SubcellDG])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@given(st.floats(0.01, 0.99), st.floats(-6, 0), st.floats(-4, 0), st.floats(-3, 3))
def test_any_projected_jump_is_admissible(kind, dtype, jump, log_density, log_pressure, velocity):
    space, gas = kind(js.Mesh([(0, 1)], [5]), 4), js.Euler()
    left, right = gas.from_primitive([[1, 10**log_density], [0, velocity], [1, 10**log_pressure]]).T
    u = space.project(lambda x: [np.where(x < jump, a, b) for a, b in zip(left, right, strict=True)], dtype)
    assert gas.to_primitive(u)[::2].min() > 0


def test_a_saved_shock_is_admissible_on_another_mesh(tmp_path):
    gas = js.Euler()
    coarse = js.Scheme(gas, line(4))
    u = gas.from_primitive([np.tile([1, 0.02, 0.02, 1], (4, 1)), 0, 1])
    js.save(tmp_path / "run.nc", js.solve(coarse, u, [0.0]))
    assert js.read_initial(tmp_path / "run.nc", js.Scheme(gas, line(5)))[0].min() > 0
