"""The open sides of water, and series in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js

slow = pytest.mark.slow
G = 9.81
REACH = js.Mesh([(0, 2000)], [10])
HYDROGRAPH = js.TimeSeries([0, 100, 130, 400, 600], [0, 3, 3.5, 0.2, 0])
HYDROGRAPH_VOLUME = 150 + 97.5 + 499.5 + 20


def normal_depth(discharge, slope, manning=0.03):
    return (manning * discharge / np.sqrt(slope)) ** 0.6


def river(slope, kind, sides):
    return js.Scheme(
        js.ShallowWater(bed=js.Bed([0, 2000], [300 + 2000 * slope, 300]), friction=0.03), kind(REACH, 3), boundary=sides
    )


@pytest.mark.parametrize(
    ("kind", "outlet"),
    [
        (js.SubcellDG, js.NormalDepth()),
        (js.DGSEM, js.Outflow()),
        *(pytest.param(*row, marks=slow) for row in [(js.SubcellDG, js.Outflow()), (js.ModalDG, js.NormalDepth())]),
    ],
)
def test_uniform_flow_keeps_its_depth_on_mild_and_steep_slopes(kind, outlet):
    for slope in (1e-3, 0.02):
        scheme = river(slope, kind, [js.Discharge(2.0), outlet])
        depth = normal_depth(2.0, slope)
        solution = js.solve(scheme, scheme.space.interpolate(lambda x: [depth, 2.0]), [3600.0])  # noqa: B023
        np.testing.assert_allclose(solution.field("depth"), depth, rtol=1e-8)


def test_a_dry_river_fills_to_its_normal_depth():
    scheme = river(1e-3, js.SubcellDG, [js.Discharge(2.0), js.NormalDepth()])
    solution = js.solve(scheme, js.still_water(scheme, 0.0), [15000.0])
    np.testing.assert_allclose(solution.field("depth"), normal_depth(2.0, 1e-3), rtol=1e-3)


@slow
@pytest.mark.parametrize("kind", [js.SubcellDG, js.DGSEM])
def test_a_lake_backs_a_river_up_along_the_backwater_curve(kind):
    from scipy.integrate import solve_ivp

    def rise(x, h):
        return (1e-3 - 0.03**2 * 4 / h ** (10 / 3)) / (1 - 4 / (G * h**3))

    scheme = river(1e-3, kind, [js.Discharge(2.0), js.WaterLevel(303.0)])
    exact = solve_ivp(rise, (2000, 0), [3.0], dense_output=True, rtol=1e-10).sol(scheme.space.coordinates[0].ravel())
    solution = js.solve(scheme, js.still_water(scheme, 303.0), [20000.0])
    np.testing.assert_allclose(solution.field("depth").ravel(), exact[0], rtol=1e-3)


@slow
def test_a_water_level_floods_dry_land_at_critical_flow_and_lets_a_lake_fall_freely():
    space = js.SubcellDG(js.Mesh([(0, 100)], [25]), 3)
    scheme = js.Scheme(js.ShallowWater(), space, boundary=[js.WaterLevel(1.0), js.Wall()])
    flooding = js.solve(scheme, js.still_water(scheme, 0.0), [5.0])
    assert flooding.mass[0, 0] == pytest.approx(5 * np.sqrt(G), rel=0.01)
    # Ritter's discharge at a dam that has gone.
    falling = js.solve(scheme.replace(level=-2.0), js.still_water(scheme, 1.0), [20.0])
    assert 100 - falling.mass[0, 0] == pytest.approx(20 * 8 / 27 * np.sqrt(G), rel=0.02)


@slow
@pytest.mark.parametrize("kind", [js.SubcellDG, js.DGSEM])
def test_a_lake_stays_at_rest_between_its_own_level_and_no_discharge(kind):
    space = kind(js.Mesh([(0, 50), (0, 30)], [4, 3]), 2)
    water = js.ShallowWater(bed=lambda x, y: 70 + jnp.sin(x / 4) * jnp.cos(y / 3) + y / 20, friction=0.03)
    level = 71.0 if space.holds_means else 75.0
    scheme = js.Scheme(water, space, boundary=[(js.Discharge(0.0), js.WaterLevel(level)), (js.Outflow(), js.Wall())])
    u0 = js.still_water(scheme, level)
    assert np.abs(js.solve(scheme, u0, [30.0]).us[0] - u0).max() < 1e-10


@slow
@pytest.mark.parametrize(("kind", "level"), [(js.SubcellDG, -5.0), (js.DGSEM, 6.0)])
def test_an_inlet_delivers_its_hydrograph_through_its_part_of_a_side(kind, level):
    space = kind(js.Mesh(edges=[np.linspace(0, 120, 5), 90 * np.linspace(0, 1, 7) ** 1.3]), 3)
    water = js.ShallowWater(bed=lambda x, y: ((x - 50) / 40) ** 2 + y / 100 + jnp.sin(x) / 5, friction=0.03)
    inlet = js.Where(lambda t, x, y: (x > 30) & (x < 90), js.Discharge(HYDROGRAPH), js.Wall())
    scheme = js.Scheme(water, space, boundary=[js.Wall(), (js.Wall(), inlet)])
    u0 = js.still_water(scheme, level)
    solution = js.solve(scheme, u0, [100.0, 600.0], flood=True)
    np.testing.assert_allclose(solution.mass[:, 0] - space.integrate(u0)[0], [150, HYDROGRAPH_VOLUME], rtol=1e-10)
    np.testing.assert_allclose(solution.flood.volumes["top"], [150, HYDROGRAPH_VOLUME], rtol=1e-10)
    assert solution.flood.max_speed.max() < 3


@slow
def test_a_withdrawal_takes_what_it_asks_until_the_water_runs_short():
    space = js.SubcellDG(js.Mesh([(0, 100)], [10]), 3)
    scheme = js.Scheme(js.ShallowWater(friction=0.02), space, boundary=[js.Wall(), js.Discharge(-0.1)])
    mass = js.solve(scheme, js.still_water(scheme, 1.0), [400.0, 5000.0]).mass[:, 0]
    assert mass[0] == pytest.approx(60, rel=1e-10) and 0 < mass[1] < 3


@slow
@pytest.mark.parametrize("dim", [1, 2])
def test_an_open_sea_keeps_its_level_after_a_wave_has_left(dim):
    x = [np.linspace(0, 2000, 81), np.linspace(0, 1500, 31)][:dim]
    space = js.SubcellDG(js.Mesh([(0, a[-1]) for a in x], [[20], [8, 6]][dim - 1]), 3)
    for seed in range(4):
        bed = js.Bed(x, -8 + (1 + seed // 2) * np.random.default_rng(seed).normal(size=[len(a) for a in x]))
        scheme = js.Scheme(js.ShallowWater(bed=bed, friction=0.025 * (seed % 2)), space, boundary=js.Outflow())
        u0 = js.still_water(scheme, lambda *x: 0.1 * jnp.exp(-sum((a - 900) ** 2 for a in x) / 150**2))
        assert np.abs(js.solve(scheme, u0, [3600.0]).field("water_level")).max() < 1e-3


@slow
def test_gradients_by_friction_inflow_and_rain_match_differences_on_a_wet_reach():
    water = js.ShallowWater(bed=js.Bed([0, 2000], [302, 300]), friction=js.Raster([0, 2000], [0.03, 0.04]), rain=2e-5)
    sides = [js.Discharge(js.TimeSeries([0, 300, 900], [2.0, 4.0, 2.0])), js.NormalDepth()]
    scheme = js.Scheme(water, js.SubcellDG(REACH, 3), boundary=sides)
    u0 = scheme.space.interpolate(lambda x: [1.5, 2.0])

    @jax.jit
    @jax.value_and_grad
    def peaks(values):
        flood = js.solve(scheme.replace(**values), u0, [900.0], flood=True).flood
        return flood.max_depth.mean() + flood.volumes["right"][0] / 1000

    start = {
        name: scheme.parameters[name]
        for name in ("equation.friction.values", "equation.rain", "boundary.0.0.discharge.values")
    }
    slopes = peaks(start)[1]
    for name, value in start.items():
        above, below = (peaks(start | {name: value * (1 + h)})[0] for h in (0.01, -0.01))
        assert (slopes[name] * value).sum() == pytest.approx(float(above - below) / 0.02, rel=0.005)


def test_a_series_has_its_values_and_none_beyond_them():
    times = np.array([-1.0, 0, 0.5, 1, 2, 3, 3.1])
    expected = {
        "linear": [np.nan, 2, 3, 4, 2, 0, np.nan],
        "previous": [np.nan, 2, 2, 4, 4, 0, np.nan],
        "next": [np.nan, 2, 4, 4, 0, 0, np.nan],
    }
    for interpolation, values in expected.items():
        np.testing.assert_array_equal(js.TimeSeries([0, 1, 3], [2, 4, 0], interpolation)(times), values)
    np.testing.assert_array_equal(js.TimeSeries([0, 2], [[0, 10], [2, 30]])(0.5), [0.5, 15])


@pytest.mark.parametrize(
    ("parts", "stops"),
    [
        ({"rain": js.TimeSeries([0, 1001.7, 1002, 3600], [0, 0.01 / 0.3, 0, 0], "previous")}, None),
        ({"rain": js.TimeSeries([0, 1001.7, 1001.8, 1001.9, 3600], [0, 0, 0.1, 0, 0])}, None),
        ({"source": lambda u, t, x: [jnp.where((t > 1001.7) & (t < 1002.0), 0.01 / 0.3, 0.0), 0]}, [1002.0, 1001.7]),
    ],
)
def test_a_brief_pulse_is_not_stepped_over(parts, stops):
    space = js.DGSEM(js.Mesh([(0, 1000)], [4]), 1)
    scheme = js.Scheme(js.ShallowWater(rain=parts.get("rain")), space, boundary=js.Wall(), source=parts.get("source"))
    solution = js.solve(scheme, js.still_water(scheme, 1.0), [1001.7, 3600.0], stops=stops)
    np.testing.assert_allclose(solution.field("depth").mean((1, 2)), [1, 1.01], rtol=1e-11)


def test_a_series_need_only_cover_the_time_for_which_it_is_in_force():
    tide = js.WaterLevel(js.TimeSeries([0, 10], [1, 1]))
    space = js.DGSEM(js.Mesh([(0, 10)], [2]), 1)
    scheme = js.Scheme(js.ShallowWater(), space, boundary=js.Where(lambda t: t <= 10, tide, js.Outflow()))
    np.testing.assert_allclose(js.solve(scheme, js.still_water(scheme, 1.0), [15.0]).field("depth"), 1)
    longer = scheme.replace(boundary=js.Where(lambda t: t <= 12, tide, js.Outflow()))
    with pytest.raises(ValueError, match="left boundary reaches from t = 0 to 10.*Extend"):
        js.solve(longer, js.still_water(scheme, 1.0), [15.0])
    status = jax.jit(lambda end: js.solve(scheme.replace(boundary=tide), js.still_water(scheme, 1.0), end, throw=False))
    assert "does not cover" in str(status(15.0).status)


def basin(side, obstacle=None, **water):
    space = js.SubcellDG(js.Mesh([(0, 40), (0, 20)], [4, 2]), 3)
    return js.Scheme(js.ShallowWater(**water), space, boundary=[(side, js.Wall()), js.Wall()], obstacle=obstacle)


def dated(start):
    return js.TimeSeries([0, 1], [1, 1], start=start)


ROCK = js.Bed([[0, 40], [0, 20]], np.zeros((2, 2)), solid=[[True, True], [False, False]])


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: js.TimeSeries([0, 2, 1], [0, 0, 0]), r"times\[2\] = 1 follows 2. Sort"),
        (lambda: js.TimeSeries([0, 1], [0, np.nan]), "at t = 1. Fill"),
        (lambda: js.TimeSeries([0, 1], [0, 1, 2]), "one for each time"),
        (lambda: js.ShallowWater(rain=js.TimeSeries([0, 60], [0, -1e-5])), "At t = 60, rain must not be negative"),
        (lambda: basin(js.Wall(), friction=lambda x, y: 0.03 - x / 1000), "friction is -0.00125 near x = 31.25"),
        (lambda: basin(js.Wall(), friction=js.Raster([[0, 10], [0, 20]], np.ones((2, 2)))), "friction reaches from"),
        (lambda: basin(js.Discharge(1.0), bed=ROCK), "Discharge on the left side.*solid"),
        (lambda: basin(js.Discharge(1.0), js.Box([-5, -5], [10, 25])), "Discharge on the left side.*solid"),
        (lambda: basin(js.Where(lambda t, x, y: y > 50, js.Discharge(1.0), js.Wall())), "no point.*y = 0 to 20"),
        (lambda: basin(js.NormalDepth(0.01)), "needs Manning's n"),
        (lambda: basin(js.NormalDepth(), friction=0.03, bed=lambda x, y: -x), "does not fall towards it"),
        (
            lambda: basin(js.WaterLevel(dated("2024-03-01T00:00:00")), rain=dated("2024-03-02T00:00:00")),
            "different dates",
        ),
    ],
)
def test_bad_input_is_refused_with_its_place_and_a_remedy(build, words):
    with pytest.raises(ValueError, match=words):
        build()
