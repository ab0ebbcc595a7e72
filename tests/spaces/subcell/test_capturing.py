"""The shock-capturing part: its constants, users' own, and the long steps that go with it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims import claims

import jaxsiac as js
from benchmarks import explosion
from benchmarks.tubes import TUBES, measures, moving_tube, slow_shock_tube
from jaxsiac.steppers.tableau import ssp_coefficient

slow = pytest.mark.slow
MESH = js.Mesh([(0.0, 1.0)], [50])
GAS = js.Scheme(js.Euler(1.4), js.SubcellDG(MESH, 3), boundary=js.Outflow())
SOD = TUBES["sod"]


def solved(tube, scheme=GAS, **options):
    return js.solve(scheme, scheme.space.from_means(tube.start()), [tube.end], **options)


def density_of(solution):
    return np.asarray(solution.space.means(solution.us[-1])[0])


def with_capturing(part):
    return GAS.replace(space=js.SubcellDG(MESH, 3, shock_capturing=part))


class Godunov(js.ShockCapturing):
    def is_troubled(self, smoothness):
        return smoothness.misfit >= 0

    def reconstruct(self, wave):
        return 0 * wave.differences[1], 0 * wave.differences[2]


class LearnedSlope(js.ShockCapturing):
    layer: eqx.nn.Linear

    def reconstruct(self, wave):
        _, b, c, _ = wave.differences
        least = jnp.where(b * c > 0, jnp.where(jnp.abs(b) < jnp.abs(c), b, c), 0.0)
        half = jax.nn.sigmoid(self.layer.weight[0, 0] * wave.drift + self.layer.bias[0]) * least
        return half, half


def test_users_reconstruction_and_indicator_are_the_ones_that_run():
    """With constant cells, advection is the upwind scheme."""
    space = js.SubcellDG(MESH, 3, shock_capturing=Godunov())
    means = np.sin(2 * np.pi * np.arange(200) / 200)[None]
    rate = js.Scheme(js.Advection(1.0), space).rhs(0.0, space.from_means(means))
    np.testing.assert_allclose(space.means(rate), 200 * (np.roll(means, 1) - means), atol=1e-11)


@slow
def test_a_learned_reconstruction_is_tuned_saved_and_loaded(tmp_path):
    layer = jax.tree.map(lambda x: 0 * x - 1, eqx.nn.Linear(1, 1, key=jax.random.key(0)))
    scheme = with_capturing(LearnedSlope(layer))

    def exact(t, x):
        return js.exact.euler_riemann(t, x, SOD.left, SOD.right, SOD.jump)

    u0 = scheme.space.from_means(SOD.start())
    tuned, history = js.tune(scheme, u0, exact, ts=[0.2], parameters="layer", iterations=40)
    assert history.error[history.best] < 0.8 * history.error[0]
    js.save(tmp_path / "scheme.toml", tuned)
    jax.tree.map(np.testing.assert_array_equal, js.load(tmp_path / "scheme.toml", like=scheme), tuned)
    js.save(tmp_path / "run.nc", solution := solved(SOD, tuned))
    np.testing.assert_array_equal(js.load(tmp_path / "run.nc").us, solution.us)


def test_constants_are_parameters_in_python_in_cases_and_in_files(tmp_path):
    case = js.load_case("sod-subcell", {"space.shock_capturing.fan_steepening": 0.5})
    changed = GAS.replace(fan_steepening=0.5)
    assert case.scheme.parameters == changed.parameters != GAS.parameters
    assert "ShockCapturing(fan_steepening=0.5)" in repr(changed)
    js.save(tmp_path / "scheme.toml", changed)
    assert js.load(tmp_path / "scheme.toml").parameters == changed.parameters
    assert js.load_case("sod-subcell").with_parameters(changed).scheme.parameters == changed.parameters
    errors = [measures(density_of(solved(SOD, scheme)), SOD.density())[0] for scheme in (GAS, changed)]
    assert errors[0] < 0.9 * errors[1]


@slow
def test_the_derivative_by_each_fitted_constant_matches_differences():
    from tuning.shock_capturing import START

    tube = TUBES["collision"]._replace(end=0.002, jump=0.4013)

    @jax.jit
    def loss(values):
        scheme = GAS.replace(**dict(zip(START, values, strict=True)))
        return jnp.sum(solved(tube, scheme, dt=4e-5).us[0, 0] ** 2)

    point = np.array(list(START.values()))
    wanted = np.array([(loss(point + h) - loss(point - h)) / 2e-7 for h in 1e-7 * np.diag(point)])
    np.testing.assert_allclose(point * jax.grad(loss)(point), wanted, rtol=1e-3, atol=1e-5 * np.abs(wanted).max())


@slow
def test_the_study_runs_and_fits_constants_that_exist():
    from tuning import shock_capturing as study

    runs = study.line_runs(range(10))
    fitted = study.descend(study.LINE, study.START, runs, 2, 4, 3, (0.01, 0.01), seed=0)
    assert set(fitted) == set(study.START)
    np.testing.assert_allclose(list(fitted.values()), list(study.START.values()), rtol=0.1)


class Shapeless(js.ShockCapturing):
    def reconstruct(self, wave):
        return wave.differences[1]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: js.ShockCapturing(conduction=-1), ValueError, "conduction must not be negative"),
        (lambda: js.ShockCapturing(weno_noise=0), ValueError, "weno_noise must be greater than 0"),
        (lambda: js.ShockCapturing(lone_shock_share=2), ValueError, "lone_shock_share must be at most 1"),
        (lambda: js.SubcellDG(MESH, 3, shock_capturing=js.ShockCapturing), TypeError, "Call it"),
        (lambda: solved(SOD, with_capturing(Shapeless())), ValueError, "Shapeless.reconstruct must return two"),
    ],
)
def test_refusals(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("stepper", "published"), [(js.ForwardEuler(), 1), (js.SSPRK33(), 1), (js.SSPRK43(), 2), (js.RK4(), 0)]
)
def test_ssp_coefficients(stepper, published):
    assert ssp_coefficient(stepper) == published


def test_each_space_and_law_has_its_default_stepper():
    assert GAS.stepper == js.SSPRK43()
    assert GAS.replace(space=js.DGSEM(MESH, 3)).stepper == js.SSPRK33()
    assert GAS.replace(equation=js.ShallowWater()).stepper == js.SSPRK33()
    assert GAS.replace(stepper=js.RK4()).replace(space=js.DGSEM(MESH, 3)).stepper == js.RK4()


def test_a_cfl_above_1_asks_for_half_as_large_a_courant_number():
    steps = [int(solved(SOD, cfl=cfl).steps) for cfl in (1.0, 1.5, 1.9)]
    assert steps[0] == steps[1] > steps[2]


@pytest.mark.parametrize("seed", range(2000, 2016))
def test_tubes_in_moving_frames_are_sharp(seed):
    tube = moving_tube(seed)
    wanted = tube.density()
    assert measures(density_of(solved(tube)), wanted)[0] < 0.7 * np.abs(np.diff(wanted)).sum() / 200


@pytest.mark.parametrize("seed", range(2000, 2008))
def test_slow_shocks_leave_a_flat_plateau(seed):
    tube = slow_shock_tube(seed)
    plateau = density_of(solved(tube))[:100]
    assert np.abs(plateau / tube.left[0] - 1).mean() < 0.005


@slow
def test_steepening_does_not_turn_short_waves_into_stairs():
    """Behind Shu and Osher's shock they are 6 and 10 cells long on these meshes. Stairs would grow beyond the range."""
    for elements in (50, 75):
        case = js.load_case("shu-osher-subcell", {"mesh.elements": elements})
        assert density_of(case.solve()).max() < 4.8


@slow
def test_a_weak_fan_opens_however_fine_the_mesh():
    """Steepening must not hold a rarefaction as a jump."""
    tube = SOD._replace(right=(0.7, 0, 0.6), end=0.3)
    errors = []
    for cells in (200, 1600):
        scheme = GAS.replace(space=js.SubcellDG(js.Mesh([(0, 1)], [cells // 4]), 3))
        solution = js.solve(scheme, scheme.space.from_means(tube.start(cells)), [tube.end])
        errors.append(measures(density_of(solution), tube.density(cells))[0])
    assert errors[1] < errors[0] / 4


@pytest.mark.parametrize("degree", [4, pytest.param(6, marks=slow)])
def test_smooth_elements_keep_their_order_beside_a_troubled_one(degree):
    """A jump lengthens the step beyond what plain DG can take, and the smooth wave must not notice."""

    def wave(x):
        return np.exp(-(((x - 0.3) / 0.06) ** 2))

    errors = []
    for elements in (240 // degree, 480 // degree):
        space = js.SubcellDG(js.Mesh([(0, 1)], [elements]), degree)
        scheme = js.Scheme(js.Advection(1.0), space, boundary=js.Outflow())
        end = js.solve(scheme, space.interpolate(lambda x: wave(x) + (x > 0.8)), [0.1]).us[0]
        miss = space.means(end - space.interpolate(lambda x: wave(x - 0.1)))[0]
        errors.append(np.abs(miss[: int(0.7 * len(miss))]).max())
    # The stepper's own order is 3.
    assert errors[1] < errors[0] / 7


@slow
def test_the_explosion_takes_long_steps_and_stays_round():
    scheme, u0 = explosion.problem(128)
    solution = js.solve(scheme, u0, [explosion.END])
    density = density_of(solution)
    most_stages, most_error = claims("| The explosion on 128² subcells: stages; error |")[:2]
    assert 4 * int(solution.steps) <= most_stages
    assert explosion.error(density) <= most_error
    np.testing.assert_allclose(density, density.T, atol=1e-7)
    np.testing.assert_allclose(density, density[::-1], atol=1e-7)


def test_another_law_brings_its_own_defaults_and_keeps_what_was_chosen():
    space = js.SubcellDG(js.Mesh([(0, 1)], [8]), 3)
    gas, water = (js.Scheme(law, space, boundary=js.Wall()) for law in (js.Euler(), js.ShallowWater()))
    for old, new in ((gas, water), (water, gas)):
        assert old.replace(equation=new.equation).parameters == new.parameters
        assert jax.jit(lambda s, new=new: s.replace(equation=new.equation))(old).parameters == new.parameters
        chosen = {"front_viscosity": 0.5, "steepness": 1.0}
        assert old.replace(**chosen).replace(equation=new.equation).parameters == new.replace(**chosen).parameters
