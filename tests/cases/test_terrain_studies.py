"""Floods on terrain files: units that fit their use, cells on pixels, gauges, and what a user reads."""

import warnings

import jax
import matplotlib.text
import numpy as np
import pytest
import rasterio

import jaxsiac as js
from jaxsiac.cli import figures

EAST = 500_000
NORTH = 4_649_000
X = EAST + 5 + 10.0 * np.arange(10)
Y = NORTH + 5 + 10.0 * np.arange(7)
# A rough valley that falls to the east.
HEIGHTS = 200 - 0.02 * (X[:, None] - EAST) + 0.1 * abs(Y - Y[3]) + 0.2 * np.cos(np.arange(70.0) ** 2).reshape(10, 7)
CASE = """
equation = { kind = "shallow-water", bed = { file = "bed.tif" }, friction = 0.04 }
mesh = { cell_size = 10 }
space = "subcell"
boundary = { all = "wall", right = { slope = 0.02 } }
initial = { depth = 0, velocity_x = 0, velocity_y = 0 }
time = { end = 120, interval = 30 }
"""


def write_tiff(path, values, unit=None):
    place = rasterio.Affine(10, 0, EAST, 0, -10, NORTH + 70)
    with rasterio.open(path, "w", "GTiff", 10, 7, 1, "EPSG:32633", place, "float64") as file:
        file.write(np.broadcast_to(values, (10, 7)).T[::-1], 1)
        file.set_band_unit(1, unit or "")


@pytest.fixture
def study(tmp_path):
    write_tiff(tmp_path / "bed.tif", HEIGHTS)
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@pytest.mark.parametrize(
    ("key", "value", "unit", "words"),
    [
        ("rain", 20, "mm", "mm is no unit of rain"),
        ("infiltration", 1, "m3/s", "no unit of infiltration"),
        ("friction", 0.03, "m", "no unit of friction"),
        ("rain", 0.12, None, "not plausible. It is in m/s"),
        ("infiltration", 5, None, "not plausible. It is in m/s"),
        ("rain", 1e-5, "furlong/fortnight", "no known unit"),
    ],
)
def test_a_map_in_a_unit_that_does_not_fit_is_refused_or_questioned(key, value, unit, words, study):
    write_tiff(study.with_name("map.tif"), value, unit)
    with warnings.catch_warnings(action="error"), pytest.raises((ValueError, UserWarning), match=words):
        js.load_case(study, {f"equation.{key}": {"file": "map.tif"}})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary.left": {"discharge": "3 m2/s"}}, "no unit of discharge in 2D"),
        ({"boundary.left": {"discharge": "3 kg/s"}}, "no unit of discharge"),
        ({"equation.bed.crs": "EPSG:32633"}, "The key 'crs' does not apply to a bed from a file"),
    ],
)
def test_a_wrong_key_or_unit_is_named(changes, words, study):
    with pytest.raises(ValueError, match=words):
        js.load_case(study, changes)


def test_cells_lie_on_the_pixels_and_walls_stay_where_they_were(study):
    write_tiff(study.with_name("rain.tif"), 36, "mm/h")
    case = js.load_case(study, {"equation.rain": {"file": "rain.tif"}, "flood": True})
    # The outlet stays on the raster's edge, so the west is padded.
    assert case.scheme.space.mesh.bounds == ((EAST - 20, EAST + 100), (NORTH, NORTH + 80))
    solution = case.solve()
    beds, fluid = (case.scheme.space.means(x[None])[0] for x in (solution.bed, solution.fluid))
    np.testing.assert_allclose(beds[2:, :7], HEIGHTS, rtol=1e-14)
    assert fluid[2:, :7].all() and fluid.sum() == 70
    assert float(solution.flood.volumes["rain"][-1]) == pytest.approx(1e-5 * 120 * 100 * 70, rel=1e-12)


@pytest.mark.parametrize(
    ("changes", "bounds"),
    [
        ({"mesh.cell_size": 20}, [(-60, 100), (0, 80)]),
        ({"mesh.bounds": [[EAST + 13, EAST + 52], [NORTH + 20, NORTH + 60]]}, [(-20, 60), (20, 60)]),
        ({"boundary.left": {"discharge": 1}}, [(-20, 100), (0, 80)]),
        # These keep the bounds that were asked for.
        ({"mesh.cell_size": 12}, [(0, 100), (0, 70)]),
        ({"mesh.on_pixels": False}, [(0, 100), (0, 70)]),
        ({"version": 1}, [(0, 100), (0, 70)]),
    ],
)
def test_which_meshes_are_padded_and_that_a_saved_case_keeps_its_own(changes, bounds, study):
    case = js.load_case(study, changes)
    assert (np.array(case.scheme.space.mesh.bounds) - [[EAST], [NORTH]]).tolist() == list(map(list, bounds))
    case.save(study.with_name("saved.toml"))
    assert js.load_case(study.with_name("saved.toml")).scheme.space.mesh == case.scheme.space.mesh
    fitted = case.with_parameters(case.scheme.replace(heights=case.scheme.equation.bed.heights + 1))
    assert fitted.scheme.space.mesh == case.scheme.space.mesh


def test_behind_an_inlet_the_ground_keeps_its_slope(study):
    write_tiff(study.with_name("bed.tif"), 200 - 0.02 * (X[:, None] - EAST))
    bed = js.load_case(study, {"boundary.left": {"discharge": 1}}).scheme.equation.bed
    np.testing.assert_allclose(bed.heights[:, 0], 200 - 0.02 * (np.array(bed.x[0]) - EAST))
    assert bed.x[0][0] == EAST - 15 and not bed.solid[:, :7].any()


@pytest.mark.slow
def test_work_that_was_begun_off_the_pixels_keeps_its_mesh(study, cli):
    sweep = {"sweep": {"vary": {"friction": [0.03, 0.05]}, "score": False}, "equation.rain": "50 mm/h"}
    earlier = js.load_case(study, sweep | {"version": 1})
    wanted = earlier.solve(checkpoint="out/run.checkpoint.npz")
    swept = earlier.sweep("sweep.nc")
    with pytest.warns(UserWarning, match="do not lie on the terrain's pixels"):
        assert js.load_case(study, sweep).sweep("sweep.nc").equals(swept)
        cli("run", str(study), "--set", "equation.rain=50 mm/h")
    np.testing.assert_array_equal(js.load("out/solution.nc").us, wanted.us)


def test_a_gauges_level_is_its_ground_plus_its_depth(study):
    random = np.random.default_rng(0)
    points = {f"g{i}": [EAST + random.uniform(0, 100), NORTH + random.uniform(0, 70)] for i in range(60)}
    changes = {"equation.rain": "300 mm/h", "probes": points | {"centre": [X[4], Y[3]]}, "time.end": 600}
    solution = js.load_case(study, changes).solve()
    level, depth, bed = (np.asarray(solution.probe(name)) for name in ("water_level", "depth", "bed"))
    assert depth.min() >= 0 and not depth[0].any() and depth.max() > 0.1
    np.testing.assert_allclose([level - depth, bed], np.broadcast_to(level[0], (2, *level.shape)), rtol=0, atol=1e-11)
    assert level[0, -1] == pytest.approx(HEIGHTS[4, 3], abs=1e-11)


def test_a_gauge_reads_a_lake_by_its_level_and_a_sheet_by_its_depth(study):
    scheme = js.load_case(study).scheme
    points = np.random.default_rng(1).uniform([EAST, NORTH], [EAST + 100, NORTH + 70], (200, 2))

    @jax.jit
    def read(u):
        solution = js.solve(scheme, u, [0.0], probes=points)
        return solution.probes.water_level[0], solution.probes.us[0, 0]

    np.testing.assert_allclose(read(js.still_water(scheme, 204.0))[0], 204, rtol=0, atol=1e-9)
    np.testing.assert_allclose(read(scheme.space.interpolate(lambda x, y: [0.002, 0, 0]))[1], 0.002, atol=2e-4)


def test_a_record_of_the_usgs_drives_a_flood_that_is_read_with_dates_and_units(study, cli, tmp_path):
    rows = [
        f"USGS-01646500,00060,2024-01-01 03:0{m}:00+00:00,{q},ft^3/s,Approved" for m, q in ((2, 100), (0, 0), (1, 100))
    ]
    header = "monitoring_location_id,parameter_code,time,value,unit_of_measure,approval_status"
    study.with_name("usgs.csv").write_text("\n".join([header, *rows]))
    settings = ["boundary.left={discharge={file='usgs.csv'}}", "time.date=2023-12-31T22:00:00-05:00", "flood=true"]
    settings.append(f"probes={{ head = [{X[1]}, {Y[3]}], 'the outlet of the valley' = [{X[9]}, {Y[3]}] }}")
    output = cli("run", str(study), *(word for setting in settings for word in ("--set", setting)))
    assert "converted from ft^3/s to m3/s" in output and "The mesh has 12 × 8 cells of 10 m" in output
    assert "120 s (2023-12-31 22:02 UTC-05:00)" in output and "volumes in m³" in output
    assert "entropy" not in output and "float64" not in output
    solution = js.load(tmp_path / "out/solution.nc")
    flow = 100 * 0.3048**3
    assert float(solution.flood.volumes["left"][-1]) == pytest.approx(90 * flow, rel=1e-9)

    figure = figures.of_solution(solution)
    figure.draw_without_rendering()
    hydrograph, _, *stages = figure.axes[4:]
    assert [line.get_label() for line in hydrograph.lines] == ["left boundary, inflow", "right boundary, outflow"]
    np.testing.assert_allclose(hydrograph.lines[0].get_ydata()[1:], np.array([0.25, 0.75, 1, 1]) * flow, rtol=1e-9)
    assert [len(ax.lines) for ax in stages] == [1, 1] and stages[0].get_xlabel() == "time on 2023-12-31 (UTC-05:00)"
    assert "22:01:00" in [tick.get_text() for tick in stages[0].get_xticklabels()]
    for name in figure.axes[0].findobj(matplotlib.text.Annotation):
        assert name.get_window_extent().x1 < figure.axes[0].get_window_extent().x1

    with rasterio.open(tmp_path / "out/max_depth.tif") as file:
        depths, shown = file.read(1), file.read_masks(1) > 0
        assert file.units == ("m",)
    np.testing.assert_array_equal(shown, depths > 0.01)
    assert shown.any() and (depths[~shown] == 0).any()
