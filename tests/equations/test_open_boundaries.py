"""Far fields, and the inlets and outlets of a gas."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js

slow = pytest.mark.slow
AIR = js.Euler(1.4, gas_constant=287.0)
SPACES = [js.DGSEM, pytest.param(js.ModalDG, marks=slow), pytest.param(js.SubcellDG, marks=slow)]


class Acoustics(js.Equation):
    """Sound in a wind of 0.4, with the speed 1."""

    def fields(self, dim):
        return ("p", "v")

    def flux(self, u, axis):
        return 0.4 * u + u[::-1]

    def entropy(self, u):
        return (u**2).sum(0) / 2

    def entropy_flux(self, u, axis):
        return 0.4 * self.entropy(u) + u[0] * u[1]


def pulse(x):
    return np.exp(-(((x - 0.5) / 0.08) ** 2))


@pytest.mark.parametrize("kind", SPACES)
def test_sound_leaves_through_a_far_field_with_and_against_the_wind(kind):
    space = kind(js.Mesh([(0, 1)], [20]), 3)
    change = space.interpolate(pulse)[0]
    for wind in (0.0, 120.0):
        scheme = js.Scheme(AIR, space, boundary=js.FarField([1.2, wind, 1e5], primitive=True))
        u0 = AIR.from_primitive([1.2 + 1.2e-3 * change / 1.4, wind, 1e5 + 100 * change])
        # Each half has the amplitude 50.
        assert np.abs(js.solve(scheme, u0, [3.9e-3]).field("pressure") - 1e5).max() < 1e-3 * 50


@pytest.mark.parametrize(
    ("law", "rest", "end"),
    [
        (Acoustics(), [0.3, 0.1], 1.5),
        pytest.param(js.ShallowWater(1.0), [1.0, 0.4], 1.5, marks=slow),
        pytest.param(js.Burgers(), [1.0], 0.9, marks=slow),
    ],
)
def test_waves_of_any_law_leave_through_a_far_field(law, rest, end):
    space = js.DGSEM(js.Mesh([(0, 1)], [20]), 3)
    u0 = space.interpolate(lambda x: [rest[0] + 1e-3 * pulse(x), *rest[1:]])
    u = js.solve(js.Scheme(law, space, boundary=js.FarField(rest)), u0, [end]).us[0]
    assert np.abs(u - np.reshape(rest, (-1, 1, 1))).max() < 1e-6


def test_a_far_field_does_not_pull_on_an_outgoing_wave_under_lax_friedrichs():
    gas = js.Euler(1.4)
    space = js.DGSEM(js.Mesh([(0, 1)], [32]), degree=3)

    def exact(t, x):
        return [1 + 0.2 * jnp.exp(-(((x - 0.5 - 0.5 * t) / 0.15) ** 2)), 0.5 + 0 * x, 1 + 0 * x]

    sides = [js.Dirichlet(exact, primitive=True), js.FarField([1, 0.5, 1], primitive=True)]
    u0 = space.interpolate(lambda x: gas.from_primitive(exact(0.0, x)))
    solution = js.solve(js.Scheme(gas, space, boundary=sides), u0, [1.0])
    np.testing.assert_allclose(solution.field("density")[-1], exact(1.0, space.coordinates[0])[0], atol=1e-4)


def isentropic_mass_flow(total, static, temperature=300.0):
    mach = min(np.sqrt(5 * ((total / static) ** (1 / 3.5) - 1)), 1.0)
    return total * np.sqrt(1.4 / (287.0 * temperature)) * mach / (1 + mach**2 / 5) ** 3


@pytest.mark.parametrize("kind", SPACES)
def test_a_duct_reaches_the_isentropic_mass_flow_and_chokes(kind):
    space = kind(js.Mesh([(0, 2)], [6]), 3)
    u0 = space.interpolate(lambda x: AIR.from_primitive([0.9, 0, 1e5]))
    for total in (1.02e5, 1.4e5, 3e5):
        scheme = js.Scheme(AIR, space, boundary=[js.TotalInlet(total, 300.0), js.PressureOutlet(1e5)])
        flow = js.solve(scheme, u0, [1.5]).field("momentum")
        np.testing.assert_allclose(flow, isentropic_mass_flow(total, 1e5), rtol=1e-3)


def test_a_duct_runs_backwards_when_the_outlet_has_the_higher_pressure():
    space = js.DGSEM(js.Mesh([(0, 2)], [6]), 3)
    scheme = js.Scheme(AIR, space, boundary=[js.TotalInlet(1e5, 300.0), js.PressureOutlet(1.1e5)])
    solution = js.solve(scheme, space.interpolate(lambda x: AIR.from_primitive([1.2, 0, 1e5])), [1.5])
    np.testing.assert_allclose(solution.field("pressure"), 1e5, rtol=1e-6)
    np.testing.assert_allclose(solution.field("mach"), np.sqrt(5 * (1.1 ** (1 / 3.5) - 1)), rtol=1e-5)
    assert solution.field("velocity").max() < 0


@slow
def test_back_pressure_enters_a_supersonic_duct_only_as_a_shock_that_can_run_upstream():
    gas = js.Euler(1.4)
    space = js.SubcellDG(js.Mesh([(0, 1)], [20]), 3)
    stream = [1.4, 2.0, 1.0]
    u0 = space.interpolate(lambda x: gas.from_primitive(stream))
    scheme = js.Scheme(gas, space, boundary=[js.FarField(stream, primitive=True), js.PressureOutlet(1.0)])
    # A standing shock at Mach 2 raises the pressure 4.5 times.
    for pressure in (0.1, 4.4):
        np.testing.assert_allclose(js.solve(scheme.replace(pressure=pressure), u0, [1.0]).us[0], u0, rtol=1e-12)
    behind = js.solve(scheme.replace(pressure=7.125), u0, [1.0]).field("pressure")[0].ravel()
    # This shock has Mach 2.5, so it runs upstream at 0.5.
    assert np.mean(behind > 4) == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(behind[-25:], 7.125, rtol=0.03)


@slow
def test_an_inlet_turns_the_flow_to_its_direction():
    space = js.DGSEM(js.Mesh([(0, 0.5), (0, 2)], [2, 3]), 2)
    sides = {"top": js.TotalInlet(1.2e5, 300.0, [3, -4]), "bottom": js.PressureOutlet(1e5)}
    u0 = space.interpolate(lambda x, y: AIR.from_primitive([1.2, 0, 0, 1e5]))
    solution = js.solve(js.Scheme(AIR, space, boundary=sides), u0, [0.5])
    np.testing.assert_allclose(solution.field("momentum_x"), 0.6 * isentropic_mass_flow(1.2e5, 1e5), rtol=1e-4)
    np.testing.assert_allclose(solution.field("momentum_y"), -0.8 * isentropic_mass_flow(1.2e5, 1e5), rtol=1e-4)
    np.testing.assert_allclose(solution.field("temperature"), 300 / 1.2 ** (1 / 3.5), rtol=1e-4)


@slow
def test_outflow_blows_no_jet_into_a_wake():
    gas = js.Euler(1.4)
    speed = 2 * np.sqrt(1.4 * 101325 / 1.225)
    stream = [1.225, speed, 0, 101325.0]
    space = js.SubcellDG(js.Mesh([(-0.06, 0.06), (0, 0.08)], [9, 6]), degree=3)
    sides = [(js.Dirichlet(stream, primitive=True), js.Outflow()), (js.Wall(), js.Outflow())]
    scheme = js.Scheme(gas, space, boundary=sides, obstacle=js.Ball([0.0, 0.0], 0.02))
    solution = js.solve(scheme, space.interpolate(lambda x, y: gas.from_primitive(stream)), [3e-3])
    drag = float(js.analysis.force(scheme, solution.us[-1])[0]) / (0.5 * 1.225 * speed**2 * 0.02)
    # A cylinder at Mach 2.
    assert drag == pytest.approx(1.35, rel=0.05)


@pytest.mark.parametrize(
    ("law", "side", "words"),
    [
        (js.ShallowWater(), lambda: js.PressureOutlet(1e5), "left side.*ideal gas.*WaterLevel"),
        (js.Burgers(), lambda: js.TotalInlet(1, 1), "ideal gas.*FarField"),
        (AIR, lambda: js.Discharge(1), "ShallowWater.*TotalInlet"),
        (AIR, lambda: js.PressureOutlet(-1), "pressure must be greater than 0"),
        (AIR, lambda: js.TotalInlet(1, js.TimeSeries([0, 5], [300, -2])), "At t = 5, temperature"),
        (AIR, lambda: js.TotalInlet(1, 1, [1]), "right side.*point inwards"),
        (AIR, lambda: js.TotalInlet(1, 1, [1, 0]), "one for each axis"),
        (AIR, lambda: js.FarField([1, 0]), "one for each of density"),
        (AIR, lambda: js.FarField([1, 3, 1]), "pressure of FarField's state"),
    ],
)
def test_a_condition_that_cannot_hold_is_refused(law, side, words):
    with pytest.raises(ValueError, match=words):
        js.Scheme(law, js.DGSEM(js.Mesh([(0, 1)], [2]), 1), boundary=side())
