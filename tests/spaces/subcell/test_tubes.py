"""Shock tubes on 200 subcells. Most share one compiled run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims import claims
from hypothesis import given
from hypothesis import strategies as st

import jaxsiac as js
from benchmarks.tubes import INTERACTIONS, TUBES, Tube, measures, random_tube

SPACE = js.SubcellDG(js.Mesh([(0.0, 1.0)], [50]), degree=3)
GAS = js.Scheme(js.Euler(1.4), SPACE, boundary=js.Outflow())
SOD = TUBES["sod"]
ROWS = {
    "sod": "Sod",
    "sod-0.507": "Sod, with the jump at 0.507",
    "lax": "Lax",
    "sonic": "Sonic fan",
    "near-vacuum": "Near vacuum",
    "strong": "Strong shock",
    "collision": "Collision",
    "leblanc": "Leblanc",
    "noh": "Noh",
    "slow-shock": "Slow shock",
    "shu-osher": "Shu–Osher",
    "woodward-colella": "Blast waves",
}


def end_of(tube, scheme=GAS, dtype=float):
    space = scheme.space
    solution = js.solve(scheme, space.from_means(tube.start(np.prod(space.shape)).astype(dtype)), [tube.end])
    return np.asarray(space.means(solution.us[-1]))


@pytest.mark.parametrize("name", TUBES)
def test_the_errors_are_those_that_the_manual_gives(name):
    tube = TUBES[name]
    error, excess = measures(end_of(tube)[0], tube.density())
    most_error, most_ratio, most_excess = claims(f"| {ROWS[name]} |")
    assert error <= most_error
    assert error / tube.best <= most_ratio
    assert excess <= most_excess


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best"), INTERACTIONS.items())
def test_interacting_waves_against_a_reference_from_another_method(name, best):
    case = js.load_case(f"{name}-subcell")
    error = case.target(js.finite_volume(case.scheme, case.initial, case.ts, 8000)).error(case.solve())
    assert error / best < claims(f"| {ROWS[name]} |")[1]


STATES = st.tuples(st.floats(-3, 1), st.floats(-4, 4), st.floats(-6, 2)).map(lambda s: (10 ** s[0], s[1], 10 ** s[2]))


@given(STATES, STATES, st.floats(0.45, 0.55))
def test_any_two_states_stay_positive_and_keep_their_totals(left, right, jump):
    fastest = sum(abs(v) + 3 * np.sqrt(p / density) for density, v, p in (left, right))
    tube = Tube(left, right, jump, 0.05 / fastest)
    start, end = tube.start(), end_of(tube)
    assert np.asarray(GAS.equation.to_primitive(end))[::2].min() > 0
    inflow = np.asarray(GAS.equation.flux(start[:, [0, -1]], 0)) @ [tube.end, -tube.end]
    size = np.abs(start).max(1) + np.abs(end).max(1) + start[0].max() * fastest ** np.arange(3) * 1e-3
    assert np.all(np.abs(end.mean(1) - start.mean(1) - inflow) < 1e-13 * size)


@pytest.mark.parametrize("seed", range(8))
def test_other_tubes_have_less_error_than_a_shift_by_part_of_a_cell(seed):
    tube = random_tube(seed)
    wanted = tube.density()
    assert measures(end_of(tube)[0], wanted)[0] < 0.4 * np.abs(np.diff(wanted)).sum() / 200


def test_units_and_mirroring_change_nothing():
    plain, speed = end_of(SOD), (3e5 / 7e-3) ** 0.5
    scaled = end_of(Tube((7e-3, 0, 3e5), (0.125 * 7e-3, 0, 3e4), 0.5, 0.2 / speed))
    np.testing.assert_allclose(scaled / (7e-3 * speed ** np.arange(3))[:, None], plain, atol=1e-9)
    mirrored = end_of(Tube(SOD.right, SOD.left, 0.5, 0.2))
    np.testing.assert_allclose(mirrored[:, ::-1] * [[1], [-1], [1]], plain, atol=1e-9)


@pytest.mark.parametrize("jump", [0.5013, 0.505, 0.5075, 0.51, 0.5162])
def test_a_jump_may_fall_anywhere_in_an_element(jump):
    tube = SOD._replace(jump=jump)
    u0 = SPACE.interpolate(lambda x: js.exact.euler_riemann(0, x, tube.left, tube.right, jump))
    np.testing.assert_allclose(SPACE.means(u0), tube.start(), atol=6e-3)
    error, excess = measures(np.asarray(SPACE.means(js.solve(GAS, u0, [0.2]).us[-1])[0]), tube.density())
    assert error < 1.38e-3
    assert excess < 0.03


@pytest.mark.parametrize("size", [1e-2, 1e-4, 1e-6])
def test_weak_jumps_do_not_ring(size):
    tube = Tube((1 + size, 0, 1 + 2 * size), (1, 0, 1), 0.5, 0.3)
    wanted = tube.density()
    error, excess = measures(end_of(tube)[0], wanted)
    assert error < np.abs(np.diff(wanted)).sum() / 200
    assert excess < 0.03


def test_steepening_is_a_parameter_and_zero_turns_it_off():
    errors = [measures(end_of(SOD, GAS.replace(steepness=s))[0], SOD.density())[0] for s in (0, 1, 2)]
    assert errors[0] > 1.1 * errors[1] > 1.21 * errors[2]


def test_float32():
    for tube in (SOD, TUBES["strong"], TUBES["leblanc"]):
        end = end_of(tube, dtype="float32")
        assert end.dtype == "float32"
        assert measures(end[0], tube.density())[0] < tube.best


def test_a_non_positive_state_is_refused_with_its_place():
    means = SOD.start()
    means[2, 41] = -1
    with pytest.raises(ValueError, match=r"pressure is -0\.4 at x = 0\.2075 \(element 10\).*Correct"):
        js.solve(GAS, SPACE.from_means(means), [0.2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"correction": js.PairwiseCorrection()},
        {"correction": js.GlobalCorrection(), "stepper": js.SSPRK33(relaxation=True)},
        {"correction": js.PairwiseCorrection(), "viscosity": js.NeuralViscosity()},
        {"space": js.SubcellDG(SPACE.mesh, 3, js.HLLC())},
        {"space": js.SubcellDG(SPACE.mesh, 3, js.LaxFriedrichs()), "stepper": js.RK4()},
        {"space": js.SubcellDG(js.Mesh([(0, 1)], [100]), 1)},
        {"space": js.SubcellDG(js.Mesh([(0, 1)], [25]), 7)},
    ],
)
def test_other_settings_keep_below_the_error_of_nodal_dg(parts):
    for tube, nodal in ((SOD, 5.5e-3), (TUBES["near-vacuum"], 1.82e-2), (TUBES["strong"], 7.34e-2)):
        assert measures(end_of(tube, GAS.replace(**parts))[0], tube.density())[0] < nodal


@pytest.mark.slow
def test_gradients_by_the_states_match_those_of_the_exact_solution():
    def moments(density):
        x = (np.arange(len(density)) + 0.5) / len(density)
        return [(density**2).mean(), (density * np.sin(3 * x)).mean()]

    @jax.jit
    @jax.jacrev
    def computed(states, end):
        sides = jnp.where(np.arange(200)[None] < 100, states[:3, None], states[3:, None])
        u0 = SPACE.from_means(GAS.equation.from_primitive(sides))
        return jnp.stack(moments(SPACE.means(js.solve(GAS, u0, [end]).us[0])[0]))

    for name in ("sod", "lax"):
        tube = TUBES[name]
        states = np.array(tube.left + tube.right, float)

        def exact(s, tube=tube):
            return np.array(moments(Tube(s[:3], s[3:], 0.5, tube.end).density(4000)))

        wanted = np.stack([(exact(states + h) - exact(states - h)) / 4e-3 for h in 2e-3 * np.eye(6)], 1)
        misses = np.linalg.norm(np.asarray(computed(states, tube.end)) - wanted, axis=1)
        np.testing.assert_array_less(misses / np.linalg.norm(wanted, axis=1), claims(f"| On {ROWS[name]} |")[:2])
