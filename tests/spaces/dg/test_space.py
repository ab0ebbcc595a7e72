import jax.numpy as jnp
import numpy as np
import pytest
from helpers import entropy_rate, line, random_state, trixi_error

import jaxsiac as js


@pytest.mark.parametrize("kind", [js.DGSEM, js.ModalDG])
def test_polynomials_are_held_exactly(kind):
    space = kind(js.Mesh(edges=[[0, 0.3, 1], [0, 1, 1.2, 2]]), 3)
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 4, 5))
    for u in (space.interpolate(lambda x, y: [x**3 * y, 2]), space.project(lambda x, y: [x**3 * y, 2])):
        np.testing.assert_allclose(space.evaluate(u, x, y), [x**3 * y, 2 + 0 * x], atol=1e-13)
        np.testing.assert_allclose(space.integrate(u), [0.5, 4])


def test_a_jump_on_a_face_goes_to_its_own_side():
    np.testing.assert_array_equal(line(2, 2).interpolate(lambda x: x < 1)[0], [[1, 1, 1], [0, 0, 0]])


def test_trixi_advection_value():
    scheme = js.Scheme(js.Advection([0.2, -0.7]), js.DGSEM(js.Mesh([(-1, 1)] * 2, [16, 16]), 3), stepper=js.RK4())
    u = js.solve(scheme, scheme.space.interpolate(lambda x, y: 1 + np.sin(np.pi * (x + y)) / 2), [1.0], cfl=0.2).us[0]
    error = trixi_error(scheme.space, u, lambda x, y: 1 + np.sin(np.pi * (x + y + 0.5)) / 2)
    assert error[0] == pytest.approx(8.3119e-6, rel=2e-3)


def test_trixi_euler_value():
    def exact(x):
        density = 2 + 0.1 * np.sin(np.pi * x)
        return [density, density, density**2]

    def source(u, t, x):
        s = 0.04 * jnp.pi * jnp.cos(jnp.pi * (x - t)) * (3.5 + 0.2 * jnp.sin(jnp.pi * (x - t)))
        return [0, s, s]

    scheme = js.Scheme(js.Euler(), line(16, 4), stepper=js.RK4(), source=source)
    u = js.solve(scheme, scheme.space.interpolate(exact), [2.0], cfl=0.1).us[0]
    np.testing.assert_allclose(trixi_error(scheme.space, u, exact), [2.2528e-8, 1.8187e-8, 7.7057e-8], rtol=0.02)


@pytest.mark.slow
def test_three_dimensions_converge():
    def exact(t, x, y, z):
        return np.sin(np.pi * (x + y + 2 * z - 0.5 * t))

    space = js.DGSEM(js.Mesh([(0, 2), (0, 2), (0, 1)], [4, 4, 4]), 2)
    scheme = js.Scheme(js.Advection([1, 0.5, -0.5]), space, js.GlobalCorrection(js.SIAC(3, 2)))
    assert js.analysis.convergence(scheme, exact, 0.3, [6, 12], cfl=0.5).orders[0, 0] > 2.8


def test_degree_ten_is_spectrally_accurate():
    scheme = js.Scheme(js.Advection(), line(4, 10), js.GlobalCorrection(), stepper=js.RK4(relaxation=True))
    u0 = scheme.space.interpolate(lambda x: np.sin(np.pi * x))
    np.testing.assert_allclose(js.solve(scheme, u0, [1.0], cfl=0.1).us[0], -u0, atol=1e-10)


@pytest.mark.parametrize("equation", [js.Burgers(), js.Euler(), js.ShallowWater()])
def test_flux_differencing_conserves_entropy(equation):
    scheme = js.Scheme(equation, js.DGSEM(js.Mesh([(0, 1), (0, 2)], [3, 2]), 3, js.EntropyConservative()))
    assert abs(entropy_rate(scheme, random_state(scheme))) < 1e-12


def test_modal_dg_integrates_the_burgers_flux_exactly():
    scheme = js.Scheme(js.Burgers(), line(5, 4, js.ModalDG))
    u, over = random_state(scheme), scheme.replace(space=line(5, 4, js.ModalDG, quadrature=15))
    np.testing.assert_allclose(scheme.rhs(0.0, u), over.rhs(0.0, u), atol=1e-12)


@pytest.mark.parametrize("degree", [0, -1, 2.5, "3", 100])
def test_a_bad_degree_is_named(degree):
    with pytest.raises(ValueError, match="degree"):
        line(degree=degree)


def test_a_mesh_beyond_memory_is_refused():
    with pytest.raises(MemoryError, match="GB.*Lower the elements"):
        js.DGSEM(js.Mesh([(0, 1)] * 2, [10**6] * 2), 3)


@pytest.mark.slow
def test_the_longest_step_leaves_the_vortex_as_it_is():
    case = js.load_case(
        "vortex", {"space": {"kind": "modal", "flux": "hllc", "quadrature": 4}, "mesh.elements": [32, 32]}
    )
    scheme = js.Scheme(case.scheme.equation, case.scheme.space, stepper=js.RK4())
    usual, longest = (js.solve(scheme, case.u0, [2.0], cfl=cfl) for cfl in (None, 1.2))
    assert int(usual.steps) > 1.7 * int(longest.steps)
    np.testing.assert_allclose(longest.us, usual.us, atol=1e-5)
