"""A flood study, from its files to its maps."""

import shutil

import equinox as eqx
import jax
import numpy as np
import pandas
import pytest
import rasterio
from helpers import ROOT
from matplotlib.figure import Figure

import jaxsiac as js
from manual.examples import shown_file

slow = pytest.mark.slow
EAST, NORTH = 500_000.0, 4_649_000.0


def write_terrain(path, voids=False):
    """A valley of 300 m by 200 m that falls to the east, with rough slopes and perhaps a void in its north-west."""
    x, y = np.meshgrid(np.arange(60) * 5 + 2.5, np.arange(40)[::-1] * 5 + 2.5)
    heights = 210 - 0.01 * x + 0.05 * np.abs(y - 100) + np.random.default_rng(0).normal(0, 0.03, x.shape)
    heights[:8, :10] = -9999 if voids else heights[:8, :10]
    layout = {"crs": "EPSG:32631", "transform": rasterio.Affine(5, 0, EAST, 0, -5, NORTH + 200), "nodata": -9999}
    with rasterio.open(path, "w", "GTiff", 60, 40, 1, dtype="float32", **layout) as file:
        file.write(heights.astype("float32"), 1)
    return layout


@pytest.fixture
def study(tmp_path):
    """The manual's case, with its files."""
    write_terrain(tmp_path / "terrain.tif")
    (tmp_path / "rain.csv").write_text("time,rain\n2024-03-01 05:00,0\n2024-03-01 06:00,72\n2024-03-01 06:20,0\n")
    (tmp_path / "inflow.csv").write_text(
        "Date;Flow (l/s)\n01.03.2024 06:00;0\n01.03.2024 06:05;6000\n01.03.2024 06:10;0\n"
    )
    (tmp_path / "flood.toml").write_text(shown_file(ROOT / "docs/floods.md", "flood.toml"))
    return tmp_path / "flood.toml"


@slow
def test_the_manuals_study_gives_maps_gauges_and_a_closed_balance(study, cli):
    out = study.parent / "out"
    layout = write_terrain(study.parent / "terrain.tif", voids=True)
    cli("run", study, "--out", out, "--quiet", "--set", "equation.bed.voids=wall")
    volumes = pandas.read_csv(out / "volumes.csv").iloc[-1]
    assert volumes["left"] == pytest.approx(1800, rel=1e-10)
    # 9 mm fall on all but the void.
    assert volumes["rain"] == pytest.approx(0.009 * (60_000 - 2000), rel=1e-10)
    assert -5 / 6000 * 58_000 <= volumes["infiltration"] * (1 - 1e-10) < -40 and volumes["right"] < -300
    assert abs(volumes["imbalance"]) < 1e-10 * 1800
    gauges = pandas.read_csv(out / "probes.csv")
    assert set(gauges["probe"]) == {"bridge"}

    maps = {}
    for name in ("max_depth", "max_speed", "arrival_time"):
        with rasterio.open(out / f"{name}.tif") as file:
            assert (file.crs, file.transform) == (layout["crs"], layout["transform"])
            maps[name] = file.read(1, masked=True)
        assert maps[name].mask[:8, :10].all()
    depths = maps["max_depth"].data
    np.testing.assert_array_equal(maps["max_depth"].mask, depths <= 0.02)
    assert (depths == -9999).sum() == 80 and maps["arrival_time"].mask[-3:].mean() > 0.5
    assert maps["max_depth"][19:21, 29:31].mean() == pytest.approx(gauges["depth"].max(), rel=0.2)
    assert maps["max_speed"].max() < np.sqrt(2 * 9.81 * 8)

    solution = js.load(out / "solution.nc")
    np.testing.assert_allclose(solution.flood.volumes["left"][-1], 1800)
    np.testing.assert_allclose(solution.probe("water_level", "bridge"), gauges["water_level"])
    assert (solution.flood.max_depth >= solution.field("depth").max(0)).all()
    ax = js.plot.flood(solution, ax=Figure().subplots())
    bare = np.ma.getmaskarray(ax.collections[-1].get_array())
    np.testing.assert_array_equal(bare[::-1], maps["max_depth"].filled(0) <= 0.02)
    cli("export", out, out / "level.tif", "--field", "water_level", "--time", 300)
    with rasterio.open(out / "level.tif") as file:
        assert 206 < file.read(1, masked=True).min() < 208


def test_a_study_is_read_in_si_units_on_one_clock_and_saved_whole(study):
    case = js.load_case(study)
    assert case.scheme.space.mesh == js.Mesh([(EAST, EAST + 300), (NORTH, NORTH + 200)], [15, 10])
    assert case.scheme.equation.rain.times == (-3600, 0, 1200)
    np.testing.assert_allclose(case.scheme.equation.rain.values, [0, 2e-5, 0])
    np.testing.assert_allclose(case.scheme.equation.infiltration, 0.005 / 3600)
    np.testing.assert_allclose(case.scheme.parameters["boundary.0.0.first.discharge.values"], [0, 6, 0])

    write_terrain(study.parent / "terrain.tif", voids=True)
    scheme = case.replace(
        {
            "equation.bed.voids": "wall",
            "equation.friction": {
                "x": [[EAST, EAST + 300], [NORTH, NORTH + 200]],
                "values": [[0.03, 0.04], [0.05, 0.06]],
            },
        }
    ).scheme
    js.save(study.parent / "scheme.toml", scheme)
    assert eqx.tree_equal(js.load(study.parent / "scheme.toml"), scheme)

    (study.parent / "copy").mkdir()
    write_terrain(study.parent / "terrain.tif")
    case.save(study.parent / "copy/flood.toml")
    assert js.load_case(study.parent / "copy/flood.toml").digest() == case.digest()
    tuned = case.with_parameters(case.scheme.replace(**{"discharge.values": [0, 7, 0]}))
    np.testing.assert_allclose(tuned.scheme.boundary[0][0].first.discharge.values, [0, 7, 0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time.end": 700}, "series of the left boundary.*does not cover"),
        ({"time.date": None}, "different dates.*time.date"),
        ({"probes.bridge": [0, 0]}, "'bridge' at x = 0 lies outside"),
        ({"equation.friction": "0.04 - (x - 500000)/1000"}, "friction is -0.0025 near x = 50004"),
        ({"boundary.right": {"pressure": 1e5}}, "right side.*ideal gas"),
        ({"equation.bed": "x"}, "Give bounds too"),
        ({"equation.rain": "50 mm"}, 'mm is no unit of rain.*"mm/h"'),
        ({"boundary.right": {"level": {"file": "inflow.csv"}}}, "l/s is no unit of level"),
        ({"time.end": "1 h"}, "does not cover the run, 0 to 3600"),
    ],
)
def test_a_wrong_study_is_refused_before_it_runs(study, changes, words):
    with pytest.raises(ValueError, match=words):
        js.load_case(study, changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equation.rain": 50}, "rain reaches 50.*m/s"),
        ({"equation.friction": 33}, "Strickler"),
        ({"boundary": {"top": "wall", "bottom": "wall"}}, "left and right sides are left out"),
        ({"boundary.left.first.discharge.unit": "cfs"}, "declared in l/s, but is read in cfs"),
    ],
)
def test_a_likely_slip_gets_a_warning(study, changes, words):
    with pytest.warns(UserWarning, match=words):
        js.load_case(study, changes)


def test_stamps_are_not_taken_for_seconds_nor_an_outage_for_a_record(tmp_path):
    hours = [*range(24), 96]
    rows = [f"433;202403{1 + hour // 24:02}{hour % 24:02};{hour}" for hour in hours]
    (tmp_path / "gauge.csv").write_text("\n".join(["STATIONS_ID;MESS_DATUM;Q", *rows]))
    with pytest.raises(ValueError, match='date_format="%Y%m%d%H"'):
        js.read_series(tmp_path / "gauge.csv", "Q", time="MESS_DATUM")
    with pytest.warns(UserWarning, match="line 26: the record pauses"):
        series = js.read_series(tmp_path / "gauge.csv", "Q", time="MESS_DATUM", date_format="%Y%m%d%H")
    assert series.times == tuple(3600.0 * hour for hour in hours)


@pytest.mark.parametrize(
    ("law", "state", "kind"),
    [
        ("dam-break", {"discharge": "0.02*t"}, js.Discharge),
        ("dam-break", {"Water_Level": {"times": [0, 99], "values": [1, 2]}}, js.WaterLevel),
        ("sod", {"pressure": "0.1 bar"}, js.PressureOutlet),
    ],
)
def test_a_state_with_one_value_means_that_boundary(law, state, kind, tmp_path):
    scheme = js.load_case(law, {"boundary.left": {"state": state}}).scheme
    assert type(scheme.boundary[0][0]) is kind
    js.save(tmp_path / "scheme.toml", scheme)
    assert eqx.tree_equal(js.load(tmp_path / "scheme.toml").boundary, scheme.boundary)


def test_a_users_law_and_side_keep_keys_that_are_also_ours():
    @js.register("kinematic-wave")
    class Kinematic(js.Burgers):
        def fields(self, dim):
            return ("discharge",)

    @js.register("my-outlet")
    class Outlet(js.AbstractBoundary):
        pressure: float

        def outside(self, equation, inside, side):
            return 0 * inside + self.pressure

    sides = {"left": {"state": {"discharge": 2}}, "right": {"kind": "my-outlet", "pressure": "1/4"}}
    changes = {"equation": "kinematic-wave", "initial": {"discharge": 1}, "boundary": sides, "reference": None}
    left, right = js.load_case("burgers-subcell", changes).scheme.boundary[0]
    assert type(left) is js.Dirichlet and right.pressure == 0.25


@slow
def test_a_far_field_may_give_the_level_of_a_sea():
    sea = {"kind": "far-field", "state": {"water_level": 0.2, "velocity": 0}}
    case = js.load_case("thacker", {"boundary.all": sea, "initial.water_level": 0.2, "equation.bed": "x/10 - 1"})
    np.testing.assert_allclose(case.solve().field("water_level"), 0.2, atol=1e-12)


@slow
def test_a_flood_resumes_from_its_checkpoint_and_times_its_front(tmp_path):
    space = js.SubcellDG(js.Mesh([(-10, 30)], [50]), 3)
    scheme = js.Scheme(js.ShallowWater(bed=lambda x: 0 * x), space, boundary=js.Outflow())
    u0 = js.still_water(scheme, lambda x: 1.0 * (x < 0))
    options = {"flood": True, "wet_depth": 0.04, "probes": {"dam": 0.0}}
    whole = js.solve(scheme, u0, [1.0, 3.0], **options)
    assert not js.solve(
        scheme, u0, [1.0, 3.0], max_steps=90, throw=False, checkpoint=tmp_path / "run.npz", **options
    ).ok
    resumed = js.solve(scheme, u0, [1.0, 3.0], checkpoint=tmp_path / "run.npz", **options)
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    # In Ritter's solution the depth h moves at 2√g − 3√(g h).
    x = space.coordinates[0]
    behind = (x > 4) & (x < 12)
    np.testing.assert_allclose(whole.flood.arrival_time[behind], x[behind] / (1.4 * np.sqrt(9.81)), rtol=0.04)
    assert np.isnan(whole.flood.arrival_time[(x < -1) | (x > 15)]).all()


@slow
def test_a_lake_that_a_release_left_in_a_checkpoint_goes_on_at_rest(tmp_path):
    checkpoint = shutil.copy(ROOT / "tests/io/formats/samples/lake-checkpoint-1.npz", tmp_path)
    x = np.arange(16) + 0.5
    water = js.ShallowWater(bed=js.Bed(x, np.cos(2 * x) / 2), friction=0.03)
    scheme = js.Scheme(water, js.SubcellDG(js.Mesh([(0, 16)], [4]), 3), boundary=js.Wall())
    with pytest.warns(UserWarning, match="treated shores, friction and Outflow otherwise"):
        solution = js.solve(scheme, js.still_water(scheme, 2.0), [5.0], probes=[3.3], checkpoint=checkpoint)
    np.testing.assert_allclose(solution.field("water_level"), 2, atol=1e-12)
    assert solution.probe("water_level").shape == (solution.steps + 1, 1)


@slow
def test_map_coordinates_lose_nothing_in_float32(study):
    changes = {"time.end": 120, "mesh.cell_size": 12.5, "probes.bridge": [EAST + 20.1, NORTH + 103.2]}
    double = js.load_case(study, changes).solve()
    with jax.enable_x64(False):
        single = js.load_case(study, changes).solve()
        assert single.us.dtype == "float32" and single.probes.x[0, 1] == NORTH + 103.2
    np.testing.assert_allclose(single.flood.max_depth, double.flood.max_depth, atol=1e-4)
    np.testing.assert_allclose(single.probe("depth")[-1], double.probe("depth")[-1], atol=1e-4)
