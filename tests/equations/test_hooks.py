"""A user's law gets, through the public hooks, all that a built-in one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js
from benchmarks.laws import IdealMHD, StiffenedGas, tube
from jaxsiac.equations.normals import frame

slow = pytest.mark.slow
RING = js.Mesh([(0, 1)], [12])
SPACES = [js.DGSEM, pytest.param(js.ModalDG, marks=slow), js.SubcellDG]


def unit_vectors(dim, count=6):
    vectors = np.random.default_rng(dim).normal(size=(3, count)) * (np.arange(3) < dim)[:, None]
    return tuple(
        jnp.asarray(x) if axis < dim else 0.0 for axis, x in enumerate(vectors / np.linalg.norm(vectors, axis=0))
    )


def primitive_states(law, dim, seed=0):
    values = np.random.default_rng(seed).uniform(-1, 1, (len(law.fields(dim)), 6))
    values[[0, -1][: 1 + isinstance(law, js.Euler)]] += 2
    return jnp.asarray(values)


FLUIDS = [(js.Euler(), 1), (js.Euler(), 2), (js.Euler(), 3), (js.ShallowWater(), 2), (StiffenedGas(2.0, 3.0), 2)]


@pytest.mark.parametrize(("law", "dim"), FLUIDS, ids=lambda x: type(x).__name__ if not isinstance(x, int) else x)
def test_characteristics_are_the_eigenvectors_of_the_flux_along_any_normal(law, dim):
    normal, w = unit_vectors(dim), primitive_states(law, dim)
    waves, u = law.normal_characteristics(w, normal), law.from_primitive(w)
    by_axes = sum(normal[axis][None] * law.flux(u, axis) for axis in range(dim))
    np.testing.assert_allclose(law.normal_flux(u, normal), by_axes, atol=1e-13)
    np.testing.assert_allclose(law.normal_riemann_flux(w, w, normal), by_axes, atol=1e-13)
    for amplitudes, sign in zip(np.eye(len(w))[..., None] * np.ones(6), waves.compression, strict=True):
        change = waves.join(jnp.asarray(amplitudes))
        np.testing.assert_allclose(waves.split(change), amplitudes, atol=1e-14)
        du = jax.jvp(law.from_primitive, (w,), (change * waves.scales,))[1]
        df = jax.jvp(lambda v: law.normal_flux(v, normal), (u,), (du,))[1]
        np.testing.assert_allclose(df, (waves.velocity - sign * waves.signal_speed)[None] * du, atol=1e-12)


def test_a_frame_is_orthonormal():
    for normal in (unit_vectors(3), (0.0, 0.0, -1.0), (0.0, 1.0, 0.0)):
        rows = np.array(frame(normal, 3)).reshape(3, 3, -1)
        np.testing.assert_allclose(np.einsum("ikp,jkp->pij", rows, rows) - np.eye(3), 0, atol=1e-14)


class Reacting(js.Equation):
    """u_t + u u_x = −k u, without any flux."""

    rate: float = 0.7

    def normal_flux(self, u, normal):
        return 0 * u

    def nonconservative_terms(self, u, gradient):
        return u * gradient[0]

    def intrinsic_source(self, u, t, x):
        return -self.rate * u

    def speed(self, u, axis):
        return jnp.abs(u[0])

    def entropy(self, u):
        return u[0] ** 2 / 2

    def entropy_flux(self, u, axis):
        return u[0] ** 3 / 3


def reacted(t, x, rate):
    """By characteristics, which slow down as u decays."""
    foot = x
    for _ in range(60):
        foot = x - (1 + 0.2 * np.sin(2 * np.pi * foot)) * (1 - np.exp(-rate * t)) / rate
    return (1 + 0.2 * np.sin(2 * np.pi * foot)) * np.exp(-rate * t)


@pytest.mark.parametrize("kind", SPACES)
def test_non_conservative_terms_and_a_laws_own_source_join_that_of_the_scheme(kind):
    space = kind(RING, 4)
    scheme = js.Scheme(Reacting(), space, source=lambda u, t, x: -0.3 * u)
    found = js.solve(scheme, space.interpolate(lambda x: reacted(0, x, 1)), [0.2]).us[0]
    np.testing.assert_allclose(found, space.interpolate(lambda x: reacted(0.2, x, 1)), atol=2e-5)


def test_the_fine_reference_has_those_terms_too():
    reference = js.finite_volume(js.Scheme(Reacting(), js.DGSEM(RING, 1)), lambda x: reacted(0, x, 1), [0.2], 400)
    x = np.linspace(0.1, 0.9, 9)
    np.testing.assert_allclose(reference(0.2, x)[0], reacted(0.2, x, 0.7), atol=2e-4)


def test_a_stiffened_gas_is_solved_as_sharply_as_an_ideal_one():
    scheme, u0, ts = tube("stiffened gas", 25)
    solution = js.solve(scheme, u0, ts)
    # With p + p∞ for its pressure it is an ideal gas, whose energy is less by p∞.
    ideal = js.solve(scheme.replace(equation=js.Euler(4.4)), u0.at[-1].add(-6e8), ts)
    np.testing.assert_allclose(solution.field("pressure") + 6e8, ideal.field("pressure"), rtol=1e-8)
    np.testing.assert_allclose(solution.field("mach"), ideal.field("mach"), atol=1e-8)


@slow
def test_a_stiffened_gas_pushes_on_a_body_as_an_ideal_one_does():
    space = js.SubcellDG(js.Mesh([(0, 2), (0, 1)], [8, 5]), 2)
    forces = []
    for gas, pressure in ((StiffenedGas(2.0, 3.0), -1.0), (js.Euler(2.0), 2.0)):
        scheme = js.Scheme(gas, space, obstacle=js.Ball([0.9, 0.5], 0.25))
        u0 = space.interpolate(lambda x, y: gas.from_primitive([1.0, 0.8, 0.1, pressure]))  # noqa: B023
        forces.append(js.analysis.force(scheme, js.solve(scheme, u0, [0.02]).us[0]))
    assert forces[1][0] > 0.5
    np.testing.assert_allclose(*forces, rtol=1e-7)


@slow
def test_brio_and_wus_tube_has_its_published_states(tmp_path):
    scheme, u0, ts = tube("MHD", 100)
    solution = js.solve(scheme, u0, ts)
    x = scheme.space.coordinates[0]
    # On each side of the contact, and behind the fast fan on the right.
    for place, density, pressure in ((0.523, 0.6967, 0.5158), (0.6, 0.2353, 0.5158), (0.74, 0.1170, 0.0876)):
        # The compound wave leaves ripples, so each mean is over most of its plateau.
        near = np.abs(x - place) < 0.022
        found = [solution.field(name)[0][near].mean() for name in ("density", "pressure")]
        assert found == pytest.approx([density, pressure], rel=0.01)
    assert solution.field("pressure").min() > 0
    np.testing.assert_allclose(solution.field("B_x"), 0.75, rtol=1e-12)

    js.save(tmp_path / "tube.nc", solution)
    loaded = js.load(tmp_path / "tube.nc")
    assert loaded.equation is None and "pressure" not in loaded.quantities
    np.testing.assert_allclose(loaded.with_equation(IdealMHD()).field("pressure"), solution.field("pressure"))


class Weighted(js.Advection):
    weights: jax.Array

    def __init__(self):
        super().__init__(1.0)
        self.weights = jnp.array([1.0, 2.0])

    def output_quantities(self, u):
        return {"dose": self.weights[0] + self.weights[1] * u[0]}


def test_each_run_of_a_batch_derives_its_quantities_from_its_own_parameters():
    space = js.DGSEM(RING, 1)
    weights = np.array([[1.0, 2.0], [0.0, 3.0], [5.0, 0.0]])
    batch = js.solve_batch(
        js.Scheme(Weighted(), space), space.interpolate(lambda x: 2 + 0 * x), [0.1], {"weights": weights}
    )
    assert batch.quantities == ("u", "dose")
    np.testing.assert_allclose(batch.field("dose")[:, 0, 0, 0], [5, 6, 5])
    np.testing.assert_allclose(batch[1].field("dose"), 6)


class NoSpeed(Reacting):
    speed = js.Equation.speed


class NoPrimitives(Reacting):
    def normal_characteristics(self, w, normal):
        return js.Characteristics(w[0], w[0], w)


class LoneSolver(Reacting):
    def normal_riemann_flux(self, left, right, normal):
        return left


class ConstantScales(IdealMHD):
    def normal_characteristics(self, w, normal):
        return super().normal_characteristics(w, normal)._replace(scales=1.0)


class BarePositive(IdealMHD):
    def positive(self, u):
        return u[0]


class NoInverse(IdealMHD):
    def from_primitive(self, primitive):
        return jnp.stack(jnp.broadcast_arrays(*primitive))


class SummedOverPoints(IdealMHD):
    def normal_flux(self, u, normal):
        return super().normal_flux(u, normal) + jnp.sum(u[1:4] ** 2)


def test_hooks_of_the_wrong_type_are_refused():
    with pytest.raises(TypeError, match="by its name"):
        js.Scheme(BarePositive(), js.SubcellDG(RING, 2))
    with pytest.raises(TypeError, match="must be a method"):

        class FieldsAsData(Reacting):
            fields = ("u",)


@pytest.mark.parametrize(("law", "cause"), [(NoInverse, "misses the inverse"), (SummedOverPoints, "other points")])
def test_the_check_names_the_hook_that_is_wrong(law, cause):
    with pytest.raises(ValueError, match=cause):
        js.check_part(law(), skip=["conservation", "symmetry", "gradients"])


@pytest.mark.parametrize("law", [Reacting, pytest.param(IdealMHD, marks=slow)])
def test_sources_and_non_conservative_terms_pass_the_check(law):
    report = js.check_part(law())
    assert "consistency" in report.passed
    assert ("conservation" in report.passed) == (law is IdealMHD)


def test_the_troubled_elements_do_not_depend_on_the_sign_of_the_magnetic_field():
    law = IdealMHD(5 / 3)
    space = js.SubcellDG(js.Mesh([(0, 1)], [400]), 3)
    noise = np.random.default_rng(0).normal(size=(8, 400, 4)) * np.geomspace(1e-7, 1e-2, 400)[:, None]
    w = np.array([1, 0, 0, 0, 0.3, 0.2, 0.1, 1e-4])[:, None, None] + noise * np.r_[np.ones(7), 0][:, None, None]
    w[5] += 3 * np.sin(40 * np.pi * space.coordinates[0])
    troubled = jax.jit(lambda w: js.Scheme(law, space).diagnostics(0.0, law.from_primitive(w)).rough)
    assert 0.1 < troubled(w).mean() < 0.9
    np.testing.assert_array_equal(troubled(w * np.array([1, 1, 1, 1, -1, -1, -1, 1])[:, None, None]), troubled(w))


@pytest.mark.parametrize(
    ("law", "remedy"),
    [
        (NoSpeed, "Define speed"),
        (NoPrimitives, "Define primitive_fields"),
        (LoneSolver, "only with normal_characteristics"),
        (ConstantScales, "scales one shaped like u"),
    ],
)
def test_hooks_that_cannot_work_are_refused(law, remedy):
    with pytest.raises(ValueError, match=remedy):
        js.Scheme(law(), js.SubcellDG(RING, 2))


def test_an_integer_attribute_says_why_it_is_no_parameter():
    class Drift(js.Equation):
        c: float = 1.0

        def flux(self, u, axis):
            return self.c * u

        def entropy(self, u):
            return u[0] ** 2 / 2

    scheme = js.Scheme(Drift(1481), js.DGSEM(js.Mesh([(0, 1)], [2]), 1))
    with pytest.raises(ValueError, match=r"integer 1481\. Give it 1481\.0"):
        scheme.replace(c=1500.0)
