"""Laws other than Euler's, and users' own."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import ConvexHull

import jaxsiac as js

slow = pytest.mark.slow
SPACE = js.SubcellDG(js.Mesh([(-1, 1)], [50]), 3)


def entropy_solution(flux, left, right, speeds):
    """Oleinik's: u follows the convex or concave hull of the flux."""
    u = np.linspace(left, right, 20_001)
    sign = np.sign(right - left)
    f = np.asarray(flux(u))
    corners = np.sort(ConvexHull(np.c_[np.r_[u, u[0], u[-1]], np.r_[sign * f, 1e3, 1e3]]).vertices)[:-2]
    slopes = np.diff(f[corners]) / np.diff(u[corners])
    return u[corners][np.searchsorted(slopes, speeds)]


class Cubic(js.Equation):
    """A family that holds convex and non-convex laws, so that one compiled run serves them all."""

    weights: np.ndarray

    def flux(self, u, axis):
        a, b, c, d, e = self.weights
        quartic = jnp.where(u < 0.5, u * (1 - u) / 4, u * u / 2 - u / 2 + 3 / 16)
        return (
            a * u * (1 - u)
            + b * u**2 / (u**2 + 0.5 * (1 - u) ** 2)
            + c * u**3
            + d * (u * u - 1) * (u * u - 4) / 4
            + e * quartic
        )

    def entropy(self, u):
        return u[0] ** 2 / 2


@pytest.mark.parametrize(
    ("law", "left", "right", "end"),
    [
        (0, 0.1, 0.8, 1),
        (0, 1, 0, 0.7),
        (1, 1, 0, 0.5),
        (1, 0, 1, 0.5),
        (2, 1, -1, 0.25),
        (3, 2, -2, 0.25),
        (3, -3, 3, 0.04),
        (3, 2, -2, 1.2),
    ],
)
def test_own_scalar_laws_reach_the_entropy_solution(law, left, right, end):
    equation = Cubic(np.eye(5)[law])
    scheme = js.Scheme(equation, SPACE, boundary=js.Outflow())
    solution = js.solve(scheme, SPACE.interpolate(lambda x: np.where(x < 0, left, right)), [end])
    target = js.Target(scheme, lambda t, x: entropy_solution(lambda u: equation.flux(u, 0), left, right, x / t), [end])
    # Less than moving the whole jump by one subcell.
    assert target.error(solution) < 0.01 * abs(right - left)
    assert target.overshoot(solution) < 0.01


class Isothermal(js.Equation):
    def fields(self, dim):
        return ("density", "momentum")

    def flux(self, u, axis):
        return jnp.stack([u[1], u[1] ** 2 / u[0] + u[0]])

    def entropy(self, u):
        return u[1] ** 2 / (2 * u[0]) + u[0] * jnp.log(u[0])

    def entropy_flux(self, u, axis):
        return (self.entropy(u) + u[0]) * u[1] / u[0]

    def positive(self, u):
        return {"density": u[0]}


class WithWaves(Isothermal):
    convex = True

    def eigenvectors(self, u, axis):
        v, one = u[1] / u[0], jnp.ones_like(u[0])
        return jnp.array([[v + 1, -one], [1 - v, one]]) / 2, jnp.array([[one, one], [v - 1, v + 1]])


def isothermal_tube(t, x):
    """From rest with densities 3 and 1: a fan, and a shock with v = (ρ − 1)/√ρ."""
    middle = np.linspace(1, 3, 200_001)
    middle = middle[np.abs(np.log(3 / middle) - (middle - 1) / np.sqrt(middle)).argmin()]
    v = np.where(x / t < np.sqrt(middle), np.clip(x / t + 1, 0, np.log(3 / middle)), 0)
    density = np.where(x / t < np.sqrt(middle), 3 * np.exp(-v), 1)
    return np.stack([density, density * v])


@pytest.mark.parametrize(("equation", "limit"), [pytest.param(Isothermal(), 0.014, marks=slow), (WithWaves(), 0.007)])
def test_own_systems_with_and_without_eigenvectors(equation, limit):
    scheme = js.Scheme(equation, SPACE, boundary=js.Outflow())
    solution = js.solve(scheme, SPACE.interpolate(lambda x: isothermal_tube(1e-9, x)), [0.5])
    target = js.Target(scheme, isothermal_tube, [0.5])
    assert target.error(solution) < limit
    assert target.wiggle(solution) < 0.03


def test_a_system_is_steepened_only_if_it_is_known_to_be_convex():
    assert js.Scheme(Isothermal(), SPACE).space.steepness == 0
    with pytest.raises(ValueError, match="steepness=0.*convex = True"):
        js.Scheme(Isothermal(), js.SubcellDG(SPACE.mesh, 3, steepness=2))


@pytest.mark.parametrize(
    ("name", "limit"),
    [("dam-break-subcell", 0.025), pytest.param("noh", 0.012, marks=slow), pytest.param("leblanc", 0.0015, marks=slow)],
)
def test_ready_made_tubes(name, limit):
    case = js.load_case(name)
    assert case.target().error(case.solve()) < limit


def test_a_scalar_law_ignores_its_units_and_offset():
    scheme = js.Scheme(js.Advection(), SPACE, source=lambda u, t, x: 0 * u)
    u0 = SPACE.interpolate(lambda x: np.abs(x) < 0.303)
    plain = js.solve(scheme, u0, [2.0]).us[0]
    assert np.abs(plain - u0).mean() < 0.006
    assert -0.01 < plain.min() < plain.max() < 1.01
    np.testing.assert_allclose(js.solve(scheme, 3e-9 * (u0 + 5), [2.0]).us[0] / 3e-9 - 5, plain, atol=1e-6)
