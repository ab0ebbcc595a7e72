"""Water on real ground: rain, infiltration, stiff friction, drops and shores."""

import jax.numpy as jnp
import numpy as np
import pytest
from claims import claims

import jaxsiac as js
from benchmarks.floods import kinematic_error

slow = pytest.mark.slow
G = 9.81


def reach(length, elements):
    return js.SubcellDG(js.Mesh([(0, length)], [elements]), degree=3)


@pytest.mark.parametrize("outlet", [js.Outflow(), pytest.param(js.NormalDepth(), marks=slow)])
def test_rain_on_a_plane_follows_the_kinematic_wave(outlet):
    assert kinematic_error(outlet) < claims("the kinematic wave, over its peak")[0]


@slow
def test_a_source_may_rain_on_a_dry_slope():
    rain = 0.05 / 3600
    water = js.ShallowWater(bed=js.Bed([0, 100], [1, 0]), friction=0.03)
    scheme = js.Scheme(water, reach(100, 10), boundary=[js.Wall(), js.Outflow()], source=lambda u, t, x: [rain, 0])
    solution = js.solve(scheme, js.still_water(scheme, -1.0), [200.0])
    # No wave from the crest has reached the middle yet.
    assert float(solution.field("depth")[-1, 5, 0]) == pytest.approx(200 * rain, rel=1e-3)


@slow
def test_a_stream_that_joins_a_sheet_at_its_outlet_runs_off_near_its_normal_depth():
    stream, rain, slope, manning = 0.01, 1e-5, 0.05, 0.05
    water = js.ShallowWater(
        bed=js.Bed([0, 64], [64 * slope, 0]), friction=manning, rain=lambda x: rain + stream / 4 * (x > 60)
    )
    scheme = js.Scheme(water, reach(64, 4), boundary=[js.Wall(), js.Outflow()])
    depth = js.solve(scheme, js.still_water(scheme, -1.0), [1800.0]).field("depth")[-1, -1, -1]
    assert float(depth) == pytest.approx(((stream + 64 * rain) * manning / np.sqrt(slope)) ** 0.6, rel=0.3)


@slow
def test_a_steady_sheet_under_stiff_friction_stays_steady():
    state = [0.005, np.sqrt(0.05) / 0.03 * 0.005 ** (5 / 3)]
    scheme = js.Scheme(
        js.ShallowWater(bed=js.Bed([0, 100], [5, 0]), friction=0.03), reach(100, 10), boundary=js.Dirichlet(state)
    )
    solution = js.solve(scheme, scheme.space.interpolate(lambda x: state), [3000.0])
    np.testing.assert_allclose(solution.field("depth")[-1, 2:8], 0.005, rtol=0.2)


@slow
def test_a_sheet_reaches_its_terminal_speed_within_one_long_step():
    water = js.ShallowWater(bed=js.Bed([0, 1000], [50, 0]), friction=0.1)
    scheme = js.Scheme(water, reach(1000, 10), boundary=js.Wall())
    _, u = scheme.step(0.0, scheme.space.interpolate(lambda x: [1e-3, 0]), 30.0)
    np.testing.assert_allclose(u[1, 3:7], np.sqrt(0.05) / 0.1 * 1e-3 ** (5 / 3), rtol=0.01)


@slow
def test_water_gains_no_energy_at_a_drop_or_on_a_rough_slope():
    space = reach(200, 25)
    x = np.linspace(0, 200, 201)
    rough = 30 - 0.15 * x + np.cumsum(np.random.default_rng(0).normal(0, 0.1, 201))
    for heights in (*(np.interp(x, [100, 100 + width], [10, 0]) for width in (1, 2, 9)), rough - rough.min()):
        bed = js.Bed(x, heights)
        scheme = js.Scheme(js.ShallowWater(bed=bed), space, boundary=js.Wall())
        u0 = space.interpolate(lambda x: [1.0 * (x < 60), 0])
        solution = js.solve(scheme, u0, np.linspace(0, 60, 61), flood=True, wet_depth=1e-3)
        energy = np.asarray(solution.entropy)
        assert (energy - np.minimum.accumulate(energy)).max() < 1e-3 * energy[0]
        assert solution.flood.max_speed.max() < np.sqrt(2 * G * (heights.max() + 2))


@slow
@pytest.mark.parametrize("sink", ["infiltration", "source"])
def test_a_pond_soaks_away_to_the_last_drop(sink):
    water = js.ShallowWater(
        bed=js.Bed([0, 10, 20], [0.5, 0, 0.5]), friction=0.03, infiltration=1e-4 if sink == "infiltration" else None
    )
    source = (lambda u, t, x: [jnp.where(u[0] > 0, -1e-4, 0.0), 0]) if sink == "source" else None
    scheme = js.Scheme(water, reach(20, 10), boundary=js.Wall(), source=source)
    u0 = js.still_water(scheme, 0.2)
    solution = js.solve(scheme, u0, [500.0, 2500.0], flood=True)
    assert float(solution.field("water_level")[0, 5, 0]) == pytest.approx(0.15, abs=1e-3)
    assert solution.mass[1, 0] < 1e-6
    assert solution.flood.volumes[sink][1] == pytest.approx(float(solution.mass[1, 0]) - 0.8, rel=1e-10)


@slow
def test_a_dike_of_few_cells_is_a_broad_crested_weir():
    x = np.arange(40) * 5 + 2.5
    for cells, height, discharge in ((1, 3, 0.3), (2, 3, 0.3), (2, 6, 0.05), (3, 1, 0.3), (4, 3, 2.0)):
        bed = js.Bed(x, np.where((x > 100) & (x < 100 + 5 * cells), height, 0.0))
        scheme = js.Scheme(
            js.ShallowWater(bed=bed), reach(200, 10), boundary=[js.Discharge(discharge), js.WaterLevel(0.5)]
        )
        u0 = js.still_water(scheme, lambda x: jnp.where(x < 100, height, 0.5))  # noqa: B023
        depth = float(js.solve(scheme, u0, np.linspace(3000, 4000, 21)).field("depth")[:, 2].mean())
        head = depth + (discharge / depth) ** 2 / (2 * G) - height
        assert head == pytest.approx(1.5 * (discharge**2 / G) ** (1 / 3), rel=claims("weir's, without friction")[0])


@slow
def test_thackers_shore_moves_with_the_water():
    case = js.load_case("thacker")
    solution = js.solve(case.scheme, case.u0, np.linspace(0, 10 * np.pi / np.sqrt(G), 81)[1:])
    speed = jnp.where(solution.field("depth") > 1e-3, jnp.abs(solution.field("velocity")), 0)
    assert float(speed.max()) < 1.15 * np.sqrt(G) / 2


@pytest.mark.parametrize(
    ("rain", "depths"),
    [
        (lambda x: x * 1e-6, [1.0, 3.0]),
        (lambda t: t * 1e-6, [50.0, 50.0]),
        (lambda t, x: t * x * 1e-6, [50.0, 150.0]),
        (js.Raster([0, 4], [0, 4e-6]), [1.0, 3.0]),
    ],
)
def test_a_function_is_one_of_time_or_position_by_its_arguments(rain, depths):
    space = js.DGSEM(js.Mesh([(1, 3)], [1]), 1)
    rate = js.Scheme(js.ShallowWater(rain=rain), space).rhs(50.0, space.interpolate(lambda x: [1, 0]))
    np.testing.assert_allclose(1e6 * rate[0, 0], depths)


def test_a_raster_gives_its_pixels_to_the_same_cells_and_its_exact_means_to_others():
    x = np.arange(8) + 0.5
    dike = js.Bed(x, 1.0 * (x == 3.5))
    for cells, heights in ((8, dike.heights), (4, [0, 7 / 16, 1 / 16, 0])):
        scheme = js.Scheme(js.ShallowWater(bed=dike), reach(8, cells // 4))
        np.testing.assert_allclose(2 - js.still_water(scheme, 2.0).ravel()[:cells], heights, atol=1e-15)
