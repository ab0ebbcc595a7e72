"""Flow past obstacles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims import claims

import jaxsiac as js

slow = pytest.mark.slow
GAS, SPACE = js.Euler(), js.SubcellDG(js.Mesh([(0, 1)] * 2, [8, 8]), 3)
BOX = js.Scheme(GAS, SPACE, boundary=js.Wall(), obstacle=js.Ball([0.52, 0.47], 0.17))


def uniform(space, law, *state, dtype=float):
    return space.interpolate(lambda *x: law.from_primitive(state), dtype)


def blast(x, *rest):
    return GAS.from_primitive([1 + 3 * (x < 0.25), 0, *[0] * len(rest), 1 + 9 * (x < 0.25)])


@pytest.fixture(scope="module")
def passed():
    return js.solve(BOX, SPACE.interpolate(blast), [0, 0.3], history=True)


@slow
def test_a_gas_at_rest_stays_at_rest_around_any_ball():
    u0 = uniform(SPACE, GAS, 1.3, 0, 0, 2)
    for x, y, radius in np.random.default_rng(0).uniform([0.35, 0.35, 0.05], [0.65, 0.65, 0.3], (4, 3)):
        solution = js.solve(BOX.replace(centre=[x, y], radius=radius), u0, [0, 0.3], history=True)
        assert np.abs(solution.us - u0[None]).max() < 1e-12
        assert np.abs(solution.history.force).max() < 1e-12


@slow
def test_a_passing_shock_loses_nothing_and_pushes_the_body(passed):
    np.testing.assert_allclose(passed.mass[1, ::3], passed.mass[0, ::3], rtol=claims("mass kept to")[0])
    assert passed.mass[0, 0] == pytest.approx(1.75 - np.pi * 0.17**2, rel=3e-3)
    assert passed.history.force[:, 0].max() > 0.5


@slow
def test_results_mask_the_solid_and_come_back_whole(passed, tmp_path):
    js.save(tmp_path / "run.nc", passed)
    loaded = js.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(loaded.history.force, passed.history.force)
    cut = js.analysis.line_cut(loaded, [0, 0.47], [1, 0.47])
    distance = np.abs(cut["x"] - 0.52)
    assert np.isnan(cut["pressure"][distance < 0.14]).all() and np.isfinite(cut["pressure"][distance > 0.2]).all()
    for draw in (js.plot.solution, js.plot.schlieren):
        assert draw(loaded).collections[0].get_array().mask.mean() == pytest.approx(np.pi * 0.17**2, rel=0.15)
    table = np.genfromtxt(js.export_csv(tmp_path / "run.csv", loaded), delimiter=",", names=True)
    assert (np.isnan(table["density"]) == (table["fluid"] <= 0.5)).all()
    assert js.export_vtk(tmp_path / "run", loaded).exists()
    u = uniform(SPACE, GAS, 1, 0, 0, 1)
    assert js.analysis.error(BOX, u, lambda x, y: [0, 0, 0, 0], "L1")[0] == pytest.approx(1 - np.pi * 0.17**2, rel=0.02)


@slow
@pytest.mark.parametrize(("law", "state"), [(GAS, (1.4, 2, 0.6, 1)), (js.ShallowWater(), (1, 2, 0.6))])
def test_a_flow_along_a_slanted_wall_stays_uniform(law, state):
    sides = js.Dirichlet(state, primitive=True)
    scheme = js.Scheme(law, SPACE, boundary=sides, obstacle=lambda x, y: 7 * (y - 0.3 * x - 0.213))
    u0 = uniform(SPACE, law, *state)
    assert np.abs(scheme.rhs(0.0, u0)).max() < 1e-11


@slow
def test_a_lake_over_a_bed_stays_at_rest_around_a_pier():
    water = js.ShallowWater(bed=lambda x, y: x**2 + y / 5)
    scheme = js.Scheme(water, SPACE, boundary=js.Wall(), obstacle=js.Box([0.4, 0.3], [0.9, 0.5], 0.3))
    u0 = js.still_water(scheme, 0.7)
    assert np.abs(js.solve(scheme, u0, [0.5]).us[0] - u0).max() < 1e-12


@slow
def test_the_force_of_a_pressure_that_varies_linearly_is_that_of_archimedes():
    scheme = BOX.replace(obstacle=js.Spline([[0.3, 0.3], [0.7, 0.35], [0.6, 0.7], [0.35, 0.6]]))
    force = js.analysis.force(scheme, SPACE.interpolate(lambda x, y: GAS.from_primitive([1, 0, 0, 3 - y + x / 2])))
    np.testing.assert_allclose(force, scheme.obstacle.area * np.array([-0.5, 1]), rtol=0.02)


@slow
def test_a_shock_passes_a_sphere_in_float32():
    space = js.SubcellDG(js.Mesh([(0, 1)] * 3, [5] * 3), 3)
    scheme = js.Scheme(GAS, space, boundary=js.Wall(), obstacle=js.Ball([0.55, 0.5, 0.5], 0.2))
    solution = js.solve(scheme, space.interpolate(blast, "float32"), [0, 0.15])
    np.testing.assert_allclose(solution.mass[:, 0], 1.75 - 4 / 3 * np.pi * 0.2**3, rtol=4e-3)
    np.testing.assert_allclose(solution.mass[1, ::4], solution.mass[0, ::4], rtol=1e-5)
    force = js.analysis.force(scheme, solution.us[1])
    assert force.dtype == "float32" and force[0] > 0.1 and np.abs(force[1:]).max() < 1e-2 * force[0]


@slow
def test_a_viscous_gas_sticks_to_walls_wherever_they_cut_the_mesh():
    space, gas, push = js.SubcellDG(js.Mesh([(0, 0.125), (0, 1)], [1, 8]), 3), js.NavierStokes(mu=0.1), 0.02
    walls = js.Box([-1, -1], [2, 0.1]) | js.Box([-1, 0.9], [2, 2])
    scheme = js.Scheme(
        gas, space, boundary=[js.Periodic(), js.Wall()], source=lambda u, t, x, y: [0, push, 0, 0], obstacle=walls
    )
    for low in 0.125 + np.array([0.2, 0.8]) / 32:
        moved = scheme.replace(**{"first.high": [2, low], "second.low": [-1, 1 - low]})
        solution, gap = js.solve(moved, uniform(space, gas, 1, 0, 0, 1), [8.0]), 1 - 2 * low
        u = solution.us[0]
        speed = space.evaluate(u, 0.06, 0.5)[1] / (push * gap**2 / 0.8)
        assert speed == pytest.approx(1, abs=0.005)
        # The walls bear all that the source pushes.
        assert js.analysis.force(moved, u)[0] == pytest.approx(push * float(solution.mass[0, 0]), rel=1e-3)


@slow
def test_a_wedge_has_the_drag_of_theory_and_its_slope():
    """Mach 2.5 and 15°: behind the shock p = 2.4675, and dp/dθ = 7.669 (NACA Report 1135).

    The notebook on a body of least drag takes such derivatives in reverse.
    """
    case = js.load_case("wedge", {"mesh.elements": [21, 14]})

    def drag(angle):
        scheme = case.scheme.replace(angle=angle)
        return js.analysis.force(scheme, js.solve(scheme, case.u0, [1.5]).us[0])[0]

    angle = np.pi / 12
    value, slope = jax.jvp(drag, (angle,), (1.0,))
    assert value == pytest.approx(1.25 * np.tan(angle) * 2.4675, rel=claims("pressure 0.01 %, drag")[0])
    assert slope == pytest.approx(
        1.25 * (2.4675 / np.cos(angle) ** 2 + np.tan(angle) * 7.669), rel=claims("against oblique-shock theory |")[0]
    )


@slow
def test_a_batch_of_bodies_fails_only_where_no_fluid_is_left():
    batch = js.solve_batch(BOX, SPACE.interpolate(blast), [0.1], {"radius": [0.1, 0.2, 3.0]}, throw=False)
    assert batch.ok.tolist() == [True, True, False] and "leaves no fluid" in str(batch[2].status)
    np.testing.assert_allclose(1 - jnp.mean(batch.fluid[:2], (1, 2, 3, 4)), np.pi * np.array([0.01, 0.04]), rtol=0.1)
