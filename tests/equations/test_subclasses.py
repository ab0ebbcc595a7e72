"""Subclasses of built-in parts are solved as they are written, and never as their parents."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_parts import Drifting, Magnetic, Mirror, Stiffened

import jaxsiac as js

slow = pytest.mark.slow
RING = js.Mesh([(0, 1)], [8])


def ripple(x):
    return 0.01 * np.sin(2 * np.pi * x)


class FullyDrifting(Drifting):
    """The same law, with every derived quantity overridden to match."""

    def entropy_flux(self, u, axis):
        return u[0] ** 2 / 2 + u[0] ** 3 / 3

    def speed(self, u, axis):
        return jnp.abs(1 + u[0])

    def entropy_conservative_flux(self, left, right, axis):
        return (left + right) / 2 + (left**2 + left * right + right**2) / 6


def test_solve_agrees_with_step_for_a_subclass_of_burgers():
    space = js.DGSEM(RING, 3)
    scheme, u0 = js.Scheme(FullyDrifting(), space), space.interpolate(ripple)
    t, u = 0.0, u0
    for _ in range(100):
        t, u = scheme.step(t, u, 0.005)
    # Half a period has passed.
    np.testing.assert_allclose(u, -u0, atol=5e-4)
    np.testing.assert_allclose(js.solve(scheme, u0, [0.5], dt=0.005).us[0], u, atol=1e-10)


def test_what_follows_from_the_flux_follows_that_of_the_subclass():
    u, v = np.random.default_rng(0).normal(size=(2, 1, 9))
    for method, states in (("speed", [u]), ("entropy_flux", [u]), ("entropy_conservative_flux", [u, v])):
        found, wanted = (getattr(law, method)(*map(jnp.asarray, states), 0) for law in (Drifting(), FullyDrifting()))
        np.testing.assert_allclose(found, wanted, atol=1e-13)


def test_a_subclass_that_builds_on_its_parents_methods_gets_those():
    class Doubled(js.Burgers):
        def flux(self, u, axis):
            return 2 * super().flux(u, axis)

        def speed(self, u, axis):
            return 2 * super().speed(u, axis)

    assert Doubled().speed(jnp.array([[-3.0]]), 0) == 6


def test_a_subclass_of_burgers_may_have_a_flux_that_is_not_convex():
    class Cubic(js.Burgers):
        def flux(self, u, axis):
            return u - u**3 / 3

    assert not Cubic().convex
    assert Cubic().face_speed(jnp.array([[-1.0]]), jnp.array([[1.0]]), 0) == 1


def test_a_subclass_keeps_its_own_entropy():
    class Quartic(js.Advection):
        def entropy(self, u):
            return u[0] ** 2 / 2 + u[0] ** 4

    space = js.DGSEM(RING, 2)
    scheme = js.Scheme(Quartic(), space, js.GlobalCorrection(), stepper=js.SSPRK22(relaxation=True))
    entropy = js.solve(scheme, space.interpolate(lambda x: 100 * ripple(x)), [0, 0.1]).entropy
    assert entropy[0] == pytest.approx(1 / 4 + 3 / 8, rel=1e-3)
    assert entropy[1] == pytest.approx(float(entropy[0]), rel=1e-12)


def test_a_gas_with_its_own_pressure_has_its_own_sound_and_energy():
    water = Stiffened(4.4, 6e8)
    u = water.from_primitive([1000.0, 30.0, 1e5])
    assert u[2] == pytest.approx((1e5 + 4.4 * 6e8) / 3.4 + 500 * 30**2, rel=1e-14)
    assert water.sound_speed(u) == pytest.approx(np.sqrt(4.4 * (1e5 + 6e8) / 1000), rel=1e-12)


def test_subcells_solve_the_flux_of_a_gas_with_its_own_pressure():
    def data(x):
        return js.Euler().from_primitive([1, 10 * ripple(x), 2])

    nodal, cells = js.ModalDG(RING, 4), js.SubcellDG(RING, 4)
    wanted = nodal.means(js.Scheme(Stiffened(), nodal).rhs(0.0, nodal.project(data)))
    found = cells.means(js.Scheme(Stiffened(), cells).rhs(0.0, cells.project(data)))
    np.testing.assert_allclose(found, wanted, atol=0.02)


@slow
@pytest.mark.parametrize("method", ["subcells", "finite volumes"])
def test_a_stiffened_tube_is_an_ideal_one_with_a_higher_pressure(method):
    gas, space = Stiffened(1.4, 0.5), js.SubcellDG(js.Mesh([(0, 1)], [50]), 3)
    scheme = js.Scheme(gas, space, boundary=js.Outflow())

    def tube(x):
        return gas.from_primitive([jnp.where(x < 0.5, 1, 0.4), 0, jnp.where(x < 0.5, 1.5, 0.1)])

    x = space.coordinates[0]
    if method == "subcells":
        density = js.solve(scheme, space.interpolate(tube), [0.15]).us[0, 0]
    else:
        density = js.finite_volume(scheme, tube, [0.15], 400)(0.15, x)[0]
    assert np.abs(density - js.exact.euler_riemann(0.15, x, (1, 0, 2), (0.4, 0, 0.6), 0.5)[0]).mean() < 3e-3


class Moving(js.Euler):
    """A gas, seen from a frame that moves to the left at five times the speed of sound."""

    def flux(self, u, axis):
        return super().flux(u, axis) + 5 * u


def test_a_fluid_with_its_own_flux_keeps_its_parents_speed_only_where_that_holds():
    class Counted(js.Euler):
        def flux(self, u, axis):
            return super().flux(u, axis)

    u = js.Euler().from_primitive([np.array([1.4, 1.4]), np.array([0.0, 0.5]), 1])
    np.testing.assert_array_equal(Counted().speed(u, 0), js.Euler().speed(u, 0))
    np.testing.assert_allclose(Moving().speed(u, 0), [6, 6.5], rtol=0.01)
    assert js.Scheme(Counted(), js.DGSEM(RING, 1, js.HLLC(), js.EntropyConservative())).fields[0] == "density"


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: js.Scheme(Moving(), js.DGSEM(RING, 1, js.HLLC())), "Moving.flux. Use LaxFriedrichs"),
        (lambda: js.Scheme(Stiffened(), js.DGSEM(RING, 1, js.EntropyConservative())), "entropy_conservative_flux"),
        (lambda: js.Scheme(js.Burgers(), js.DGSEM(RING, 1), boundary=Flipping()), "Subclass AbstractBoundary"),
        (lambda: js.Scheme(js.Burgers(), js.SubcellDG(RING, 1), Halved()), "Halved cannot go with SubcellDG"),
        (lambda: js.GlobalCorrection(Bell(height=2.0)), "integral 2"),
    ],
)
def test_what_cannot_be_solved_as_written_is_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


class Flipping(js.Periodic):
    def outside(self, equation, inside, side):
        return -inside


class Halved(js.PairwiseCorrection):
    def __call__(self, stage, dissipation):
        term = super().__call__(stage, dissipation)
        return term._replace(c=term.c / 2)


@dataclasses.dataclass(frozen=True)
class Bell(js.SIAC):
    height: float = 1.0

    def kernel(self, x):
        return self.height * (np.abs(x) < 0.5) * (1 + np.cos(2 * np.pi * np.asarray(x)))


def test_a_subclass_of_siac_has_the_response_of_its_own_kernel():
    assert Bell().response(2 * np.pi) == pytest.approx(0.5)


@slow
def test_an_inherited_entropy_that_does_not_fit_is_refused_only_where_it_is_used():
    space = js.DGSEM(RING, 2)
    u0 = space.interpolate(lambda x: Moving().from_primitive([1 + 10 * ripple(x), 0, 1]))
    end = js.solve(js.Scheme(Moving(), space), u0, [0.1]).us[0]
    np.testing.assert_allclose(end[0], 2 - u0[0], atol=2e-3)
    with pytest.raises(js.SolverError, match="entropy flux is inconsistent"):
        js.solve(js.Scheme(Moving(), space, js.LocalCorrection()), u0, [0.1])


class Split(js.Central):
    """A symmetric two-point flux for Burgers. With a share of 1/3 it gives the skew-symmetric form."""

    share: float = 1 / 3

    def __call__(self, equation, left, right, axis):
        return (1 - self.share) * (left**2 + right**2) / 4 + self.share * left * right / 2


def test_a_users_volume_flux_is_used_differentiated_and_saved(tmp_path):
    u = np.random.default_rng(0).normal(size=(1, 8, 4))
    own, skew, plain = (
        js.Scheme(js.Burgers(), js.DGSEM(RING, 3, volume_flux=f)) for f in (Split(), js.EntropyConservative(), None)
    )
    np.testing.assert_allclose(own.rhs(0.0, u), skew.rhs(0.0, u), atol=1e-10)
    slope = jax.jacfwd(lambda share: own.replace(share=share).rhs(0.0, u))(0.2)
    np.testing.assert_allclose(slope, 3 * (skew.rhs(0.0, u) - plain.rhs(0.0, u)), atol=1e-9)
    js.save(tmp_path / "scheme.toml", own.replace(share=0.25))
    assert js.load(tmp_path / "scheme.toml", like=own).space.volume_flux.share == 0.25


def test_dissipation_added_to_the_conservative_flux_stays_on_the_faces():
    class Stable(js.EntropyConservative):
        def __call__(self, equation, left, right, axis):
            return super().__call__(equation, left, right, axis) + (left - right)

    assert js.DGSEM(RING, 3, Stable()).volume_flux == js.EntropyConservative()
    assert js.SubcellDG(RING, 3, Stable()).flux == Stable()


class Floored(js.EntropyViscosity):
    def __call__(self, indicators):
        return super().__call__(indicators) + 0.01


def test_a_subclass_of_entropy_viscosity_acts_as_the_same_function():
    space = js.DGSEM(RING, 2)
    own, wanted = (
        js.solve(js.Scheme(js.Burgers(), space, js.LocalCorrection(), nu), space.interpolate(ripple), [0, 1.0], dt=0.01)
        for nu in (Floored(), lambda indicators: js.EntropyViscosity()(indicators) + 0.01)
    )
    np.testing.assert_allclose(own.entropy, wanted.entropy, rtol=1e-10)


@pytest.mark.parametrize("kind", [js.DGSEM, js.SubcellDG])
def test_a_users_wall_lets_no_mass_through(kind):
    gas, space = js.Euler(), kind(RING, 3)
    scheme = js.Scheme(gas, space, boundary=Mirror())
    for flow in (lambda x: 20 * ripple(x), lambda x: 0.3 * np.sign(np.sin(40 * x))):
        u = space.interpolate(lambda x, flow=flow: gas.from_primitive([1, flow(x), 1]))
        np.testing.assert_allclose(space.integrate(scheme.rhs(0.0, u))[::2], 0, atol=1e-12)


class WatchedWall(js.Wall):
    """Its ghost cells count towards the size of the flow's waves, as those of any user's side do."""

    passive = False


@slow
def test_a_users_wall_is_a_wall_over_a_bed_with_dry_land():
    water, space = js.ShallowWater(bed=lambda x: x + 10 * ripple(x)), js.SubcellDG(RING, 3)
    own, wall = (js.Scheme(water, space, boundary=side) for side in (Mirror(), WatchedWall()))
    lake = js.still_water(own, 0.7)
    np.testing.assert_allclose(own.rhs(0.0, lake), wall.rhs(0.0, lake), atol=1e-12)
    sloshing = js.still_water(own, lambda x: 1.2 + 0.1 * np.sign(np.sin(40 * x))).at[1].set(0.1)
    np.testing.assert_allclose(own.rhs(0.0, sloshing), wall.rhs(0.0, sloshing), atol=1e-12)
    assert space.integrate(own.rhs(0.0, sloshing))[0] == pytest.approx(0, abs=1e-12)


def test_a_users_zero_gradient_is_an_outflow_on_subcells():
    class Copy(js.AbstractBoundary):
        def outside(self, equation, inside, side):
            return inside

    space = js.SubcellDG(RING, 2)
    u = space.interpolate(lambda x: 1 + x**2)
    own, wanted = (js.Scheme(js.Advection(), space, boundary=side).rhs(0.0, u) for side in (Copy(), js.Outflow()))
    np.testing.assert_allclose(own, wanted, atol=1e-12)


@pytest.mark.parametrize("kind", [js.DGSEM, pytest.param(js.SubcellDG, marks=slow)])
def test_a_subclass_of_a_passive_side_may_drive_the_flow(kind):
    class Pulse(js.Outflow):
        def outside(self, equation, inside, side):
            return jnp.exp(-(((side.t - 0.3) / 0.05) ** 2)) + 0 * side.x[0][None]

    space = kind(js.Mesh([(0, 1)], [20]), 3)
    scheme = js.Scheme(js.Advection(), space, boundary=[Pulse(), js.Outflow()])
    mass = js.solve(scheme, space.interpolate(lambda x: 0), [0.7]).mass[0, 0]
    assert mass == pytest.approx(0.05 * np.sqrt(np.pi), rel=1e-3)


def test_derived_wave_speeds_bound_the_true_ones_closely():
    random = np.random.default_rng(0)
    u = jnp.asarray(random.uniform(-0.5, 0.5, (5, 40)) + np.array([[1.0], [0], [0], [0], [4.0]]))
    jacobians = jax.vmap(jax.jacfwd(lambda v: Magnetic().flux(v, 0)), 1)(u)
    ratios = Magnetic().speed(u, 0) / np.abs(np.linalg.eigvals(jacobians)).max(1)
    assert ratios.min() >= 1 and ratios.max() <= 5 ** (1 / 16)


def test_subcells_derive_few_wave_speeds_a_face():
    """Each costs more than the rest of the face, so their number sets the time of a run."""
    points = []

    class Watched(Magnetic):
        def flux(self, u, axis):
            points.append(u[0].size)
            return super().flux(u, axis)

    space = js.SubcellDG(js.Mesh([(0, 1)], [100]), 3)
    jax.eval_shape(js.Scheme(Watched(), space).rhs, 0.0, np.ones((5, *space.shape)))
    assert max(points) <= 3 * 401


def test_super_gives_the_ideal_gas_also_below_a_subclass_with_its_own_pressure():
    class ByHand(Stiffened):
        def from_primitive(self, primitive):
            return super().from_primitive([*primitive[:-1], primitive[-1] + self.gamma * self.stiffness])

    class Forgetful(Stiffened):
        def from_primitive(self, primitive):
            return super().from_primitive(primitive)

    for water in (Stiffened(4.4, 6e8), ByHand(4.4, 6e8)):
        assert water.from_primitive([1000.0, 0.0, 1e5])[2] == pytest.approx((1e5 + 4.4 * 6e8) / 3.4, rel=1e-14)
    with pytest.raises(ValueError, match="from_primitive misses the inverse"):
        js.check_part(Forgetful(1.4, 0.1), skip=["conservation", "symmetry", "gradients"])


def test_a_subclass_of_a_wall_is_recorded_as_one():
    scheme = js.Scheme(js.ShallowWater(), js.DGSEM(RING, 1), boundary=[(WatchedWall(), js.Outflow())])
    assert jax.eval_shape(lambda u: js.solve(scheme, u, [0.1]), js.still_water(scheme, 1.0)).sides == ("wall", "open")
