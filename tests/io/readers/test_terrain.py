import gzip
import sys
import warnings

import jax
import numpy as np
import pytest
import rasterio
import scipy.io
import xarray
from PIL import Image, TiffImagePlugin
from rasterio.crs import CRS
from rasterio.transform import Affine

import jaxsiac as js
from jaxsiac.io.readers import delimited, windows
from jaxsiac.io.readers.beds import bed_with_reading, opened_map, raster_with_reading, read_bed, read_raster

EAST = 500_000.0
NORTH = 4_649_000.0
X = EAST + 5 + 10 * np.arange(7)
Y = NORTH + 5 + 10 * np.arange(5)
EDGES = [(EAST, EAST + 70), (NORTH, NORTH + 50)]
NODES = [(EAST + 5, EAST + 65), (NORTH + 5, NORTH + 45)]
MESH = js.Mesh(EDGES, [2, 2])
NORTH_UP = Affine(10, 0, EAST, 0, -10, NORTH + 50)
HEADER = f"ncols 7\nnrows 5\nxllcorner {EAST}\nyllcorner {NORTH}\ncellsize 10"


def ground(x, y):
    return 200 + 0.01 * (x - EAST) + 0.03 * (y - NORTH)


def heights(void=None, at=(2, 3)):
    """Along (y, x), from the south."""
    values = ground(X[None], Y[:, None])
    if void is not None:
        values[at] = void
    return values


def extent_of(path):
    with opened_map(path, None) as grid:
        return grid.extent


def assert_is_ground(bed, factor=1.0, atol=1e-9):
    np.testing.assert_array_equal(bed.x[0], X)
    np.testing.assert_array_equal(bed.x[1], Y)
    np.testing.assert_allclose(bed.table, factor * heights().T, rtol=0, atol=atol)


def xyz(path, values, header=""):
    rows = np.c_[np.tile(X, len(Y)), np.repeat(Y[::-1], len(X)), values[::-1].ravel()]
    np.savetxt(path, rows, fmt="%.10g", header=header, comments="")
    return path


def asc(path, values, header=HEADER):
    np.savetxt(path, values[::-1], fmt="%.10g", header=header, comments="")
    return path


def tif(path, values, transform=NORTH_UP, edit=lambda file: None, **options):
    bands = values.reshape(-1, *values.shape[-2:])[:, ::-1]
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, transform=transform, dtype=bands.dtype, **options
    ) as f:
        f.write(bands)
        edit(f)
    return path


def nc(path, values, name="z", attrs=None, more=None, **options):
    xarray.Dataset({name: (("y", "x"), values, attrs), **(more or {})}, {"x": X, "y": Y}).to_netcdf(path, **options)
    return path


def npz(path, values):
    with open(path, "wb") as file:
        np.savez(file, x=X, y=Y, z=values.T)
    return path


def mat(path, values):
    scipy.io.savemat(path, {"x": X, "y": Y, "elevation": values}, appendmat=False)
    return path


@pytest.fixture
def path(tmp_path_factory):
    """A name that tells neither the format nor, in messages, the test."""
    return tmp_path_factory.mktemp("maps") / "dem.dat"


every_format = pytest.mark.parametrize("write", [xyz, asc, tif, nc, npz, mat])
main_formats = pytest.mark.parametrize("write", [xyz, asc, tif, nc])


def test_a_bed_need_not_be_square():
    assert js.Bed([[0, 1, 2], [0, 1]], [[0, 1], [2, 3], [4, 5]])(1.5, 0.5) == pytest.approx(3.5)


@every_format
def test_a_format_is_told_by_content(write, path):
    write(path, heights())
    assert_is_ground(read_bed(path, MESH))
    assert_is_ground(read_bed(path))
    assert_is_ground(read_bed(path, positive="down"), -1)
    assert_is_ground(read_raster(path, MESH, unit="mm/h"), 1 / 3.6e6, atol=1e-15)
    assert extent_of(path) == (EDGES if write in (asc, tif) else NODES)


def test_a_geotiff_from_another_library_is_read(path):
    tags = TiffImagePlugin.ImageFileDirectory_v2()
    tags[33550] = (10.0, 10.0, 0.0)
    tags[33922] = (0.0, 0.0, 0.0, EAST, NORTH + 50, 0.0)
    Image.fromarray(heights()[::-1].astype("float32")).save(path, "TIFF", tiffinfo=tags)
    assert_is_ground(read_bed(path, MESH), atol=1e-4)


def test_thousands_separators_are_read(path):
    path.write_text("\n".join(["x,y,elevation", *(f'"{a:,.1f}","{b:,.1f}",{ground(a, b):.3f}' for b in Y for a in X)]))
    assert_is_ground(read_bed(path, MESH))


def test_map_coordinates_keep_their_digits_in_float32(path):
    with jax.enable_x64(False):
        bed = read_bed(tif(path, heights(), Affine(0.25, 0, EAST + 0.01, 0, -0.25, NORTH + 1.25)))
    assert (bed.x[0][1], bed.x[1][0]) == pytest.approx((EAST + 0.385, NORTH + 0.125), rel=0, abs=1e-9)


@pytest.mark.parametrize("write", [asc, tif, nc])
def test_only_the_window_under_the_mesh_is_read(write, path):
    bed, reading = bed_with_reading(
        write(path, heights()), js.Mesh([(EAST + 20, EAST + 35), (NORTH, NORTH + 12)], [1, 1])
    )
    assert bed.x == (tuple(X[1:4]), tuple(Y[:2]))
    np.testing.assert_allclose(bed.heights, heights().T[1:4, :2])
    assert "3 × 2 of its 7 × 5" in reading


@main_formats
def test_a_map_that_is_too_small_is_refused_with_both_extents(write, path):
    with pytest.raises(ValueError, match=r"y = 464900\d to 46490\d\d, which does not cover.*4649000 to 4649050\.75"):
        read_bed(write(path, heights()), js.Mesh([EDGES[0], (NORTH, NORTH + 50.75)], [1, 1]))


# Voids


@main_formats
@pytest.mark.parametrize("void", [np.nan, -9999, -32768, -3.4028235e38])
def test_the_usual_marks_of_a_void_are_not_heights(write, void, path):
    with pytest.raises(ValueError, match=r'1 value is missing.*x = 500035, y = 4649025.*voids="fill".*voids="wall"'):
        read_bed(write(path, heights(void)), MESH)


@main_formats
def test_voids_are_filled_or_walled_off(write, path):
    write(path, heights(-9999, np.s_[1:3, 2:5]))
    bed, reading = bed_with_reading(path, MESH, voids="fill")
    assert_is_ground(bed)
    assert bed.solid is None and "6 missing values filled" in reading
    bed = read_bed(path, MESH, voids="wall")
    assert np.argwhere(bed.solid).tolist() == [[i, j] for i in (2, 3, 4) for j in (1, 2)]
    assert bed.heights[3, 1:3] == pytest.approx([ground(X[3], Y[0]), ground(X[3], Y[3])])


@main_formats
def test_a_void_outside_the_mesh_does_no_harm(write, path):
    write(path, heights(-9999, np.s_[:, 4:]))
    bed = read_bed(path, js.Mesh([(EAST, EAST + 40), EDGES[1]], [1, 1]), voids="refuse")
    np.testing.assert_allclose(bed.heights[3:5], [ground(X[3], Y)] * 2)
    with pytest.raises(ValueError, match="5 values are missing"):
        read_bed(path, js.Mesh([(EAST, EAST + 41), EDGES[1]], [1, 1]))
    with pytest.raises(ValueError, match="all 5 values inside the mesh are missing"):
        read_bed(path, js.Mesh([(EAST + 61, EAST + 69), EDGES[1]], [1, 1]), voids="fill")


def test_declared_voids_are_heeded(path):
    mask = np.where(np.isnan(heights(np.nan)), 0, 255).astype("uint8")[::-1]
    for write in (
        lambda: asc(path, heights(0), HEADER + "\nNODATA_value 0"),
        lambda: tif(path, heights(7), nodata=7),
        lambda: tif(path, heights(), edit=lambda file: file.write_mask(mask)),
        lambda: tif(path, np.stack([heights(), mask[::-1]]), alpha="yes"),
        lambda: nc(path, heights(7), attrs={"missing_value": 7.0}),
        lambda: nc(path, heights(7), attrs={"valid_range": [100.0, 300.0]}),
    ):
        with pytest.raises(ValueError, match="1 value is missing.*x = 500035, y = 4649025"):
            read_bed(write())


def test_a_sea_floor_may_lie_at_the_depth_of_a_mark(path):
    path.write_text("x,z\n0,-900\n1,-999\n2,-999\n3,-1100\n")
    assert read_bed(path).heights.tolist() == [-900, -999, -999, -1100]
    path.write_text("x,z\n0,1700\n1,-9999\n3,1706\n")
    with pytest.raises(ValueError, match="line 3: column 2 is -9999"):
        read_bed(path)
    assert read_bed(path, voids="fill").heights.tolist() == [1700, 1702, 1706]


def test_a_table_may_leave_out_the_rows_of_its_voids(path):
    lines = xyz(path, heights()).read_text().splitlines()
    path.write_text("\n".join(lines[:17] + lines[18:]))
    with pytest.raises(ValueError, match=r"missing.*x = 500035, y = 4649025 \(it has no row\)"):
        read_bed(path)
    assert_is_ground(read_bed(path, voids="fill"))


# Large rasters


def test_a_large_window_is_averaged_in_strips_and_its_voids_are_found(path, monkeypatch):
    monkeypatch.setattr(windows, "MAX_PLAIN_CELLS", 4000)
    monkeypatch.setattr(windows, "STRIP_CELLS", 700)
    centres = 0.5 + np.arange(130)
    # The ripple cancels in every block of an even size.
    values = ground(EAST + centres[None], NORTH + centres[:, None]) + (-1) ** np.arange(130)[None]
    place = Affine(1, 0, EAST, 0, -1, NORTH + 130)
    bounds = [(EAST, EAST + 130), (NORTH, NORTH + 130)]
    bed, reading = bed_with_reading(tif(path, values, place), js.Mesh(bounds, [3, 3]), voids="refuse")
    assert "blocks of 3 × 3" in reading
    bed = read_bed(path, js.Mesh(bounds, [5, 3]))
    assert bed.x[0][:2] == (EAST + 1, EAST + 3) and bed.x[1][-2:] == (NORTH + 127.5, NORTH + 129.5)
    np.testing.assert_allclose(bed.heights, ground(np.array(bed.x[0])[:, None], np.array(bed.x[1])[None]))
    bed.check(bounds)
    assert read_bed(path, js.Mesh(bounds, [9, 9])).heights.shape == (130, 130)
    values[100, 7] = -9999
    with pytest.raises(ValueError, match="1 value is missing.*x = 500007.5, y = 4649100.5"):
        read_bed(tif(path, values, place), js.Mesh(bounds, [5, 3]))
    assert np.argwhere(read_bed(path, js.Mesh(bounds, [5, 3]), voids="wall").solid).tolist() == [[3, 33]]


def test_a_raster_too_big_for_memory_opens_only_under_a_mesh(path):
    options = {"transform": Affine(1, 0, EAST, 0, -1, NORTH + 50), "tiled": True, "sparse_ok": True}
    with rasterio.open(path, "w", "GTiff", 50_000, 50_000, 1, dtype="float32", **options) as file:
        file.write(np.full((1, 256, 256), 3, "float32"), window=((0, 256), (0, 256)))
    assert extent_of(path) == [(EAST, EAST + 50_000), (NORTH - 49_950, NORTH + 50)]
    assert np.all(read_bed(path, MESH).heights == 3)
    with pytest.raises(ValueError, match="20.0 GB.*Give a mesh"):
        read_bed(path)


# ESRI ASCII


def test_an_esri_grid_keeps_its_digits_and_its_projection(path):
    header = f"NCOLS 2\r\nNROWS 2\r\nXLLCENTER {EAST}\r\nYLLCENTER {NORTH}\r\nDX 2\r\nDY 4\r\n"
    text = header + "1724.7123345269097 -2e0\r\n3 4\r\n"
    path.with_suffix(".prj").write_text(CRS.from_epsg(26911).to_wkt(version="WKT1_ESRI"))
    for data in (text.encode(), text.encode("utf-8-sig"), text.encode("utf-16"), gzip.compress(text.encode())):
        path.write_bytes(data)
        bed = read_bed(path)
        assert bed.x == ((EAST, EAST + 2), (NORTH, NORTH + 4))
        assert bed.heights.tolist() == [[3, 1724.7123345269097], [4, -2]]
        assert CRS.from_wkt(bed.crs).to_epsg() == 26911


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("201.1 ", "n/a ", "line 7: 'n/a' is not a number"),
        ("201.1 ", "201.1.5 ", "line 7: '201.1.5' is not a number"),
        (" 200.8\n", "\n", "34 values.*7 × 5"),
        ("ncols 7", "ncols 6", "35 values.*6 × 5"),
        ("xllcorner", "xllcenter", "xllcorner and yllcorner"),
        ("cellsize 10", "cellsize 10\nNODATA_value NA", "nodata_value is 'NA'"),
    ],
)
def test_a_faulty_esri_grid_is_not_read_as_zeros(old, new, words, path):
    path.write_text(asc(path, heights()).read_text().replace(old, new, 1))
    with pytest.raises(ValueError, match=words):
        read_bed(path)


# GeoTIFF


def test_a_geotiff_may_be_packed_south_up_and_registered_by_points(path):
    def describe(file):
        file.scales = [0.01]
        file.offsets = [200]
        file.update_tags(AREA_OR_POINT="Point")

    packed = np.round(100 * (heights() - 200)).astype("int16")
    tif(path, packed[::-1], Affine(10, 0, EAST, 0, 10, NORTH), describe, crs="EPSG:32611")
    assert_is_ground(bed := read_bed(path, MESH))
    assert CRS.from_wkt(bed.crs).to_epsg() == 32611
    assert extent_of(path) == NODES


@pytest.mark.parametrize(("crs", "factor"), [("EPSG:26911+6360", 1200 / 3937), ("EPSG:32611+5715", -1)])
def test_a_vertical_system_gives_the_unit_and_the_direction(crs, factor, path):
    assert_is_ground(read_bed(tif(path, heights(), crs=crs)), factor)


def test_a_band_is_chosen_by_number_or_name(path):
    tif(path, np.stack([0 * heights(), heights()]), edit=lambda file: file.set_band_description(2, "ground"))
    with pytest.raises(ValueError, match=r"several bands. Choose from 1, 2 \(ground\)"):
        read_bed(path)
    assert_is_ground(read_bed(path, variable=2))
    assert_is_ground(read_bed(path, variable="ground"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"crs": "EPSG:4326", "transform": Affine(0.01, 0, -71, 0, -0.01, -33)}, "degrees.*gdalwarp -t_srs EPSG:32719"),
        ({"transform": Affine(1 / 3600, 0, 15, 0, -1 / 3600, 42)}, "degrees.*EPSG:32633"),
        ({"crs": "EPSG:2230"}, "US survey foot.*gdalwarp"),
        ({"transform": Affine(10, 1, EAST, 1, -10, NORTH)}, "rotated.*gdalwarp"),
        ({"transform": None}, "no georeferencing.*gdal_translate"),
        ({"values": np.ones((3, 5, 7), "uint8")}, "colour picture"),
    ],
)
def test_rasters_that_are_no_maps_in_metres_are_refused(options, words, path):
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        tif(path, **{"values": heights()} | options)
    with pytest.raises(ValueError, match=words):
        read_bed(path, MESH)


def test_web_mercator_gives_a_warning(path):
    with pytest.warns(UserWarning, match="stretches lengths"):
        read_bed(tif(path, heights(), crs="EPSG:3857"))


def test_files_that_point_at_other_files_are_not_opened(path):
    source = tif(path.with_name("source.tif"), heights())
    link = (
        '<VRTDataset rasterXSize="7" rasterYSize="5"><VRTRasterBand dataType="Float64" band="1"><SimpleSource>'
        f"<SourceFilename>{source}</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    path.write_text(link)
    with pytest.raises(ValueError, match="not a GeoTIFF.*gdal_translate"):
        read_bed(path)
    with pytest.raises(FileNotFoundError):
        read_bed(f"/vsisubfile/0,{source}")
    source.with_name("source.tif.msk").write_text(link)
    with pytest.raises(ValueError, match="source.tif.msk"):
        read_bed(source)


def test_a_geotiff_that_is_cut_short_is_refused(path):
    path.write_bytes(tif(path, heights()).read_bytes()[:-100])
    with pytest.raises(ValueError, match="damaged"):
        read_bed(path)


def test_only_geotiff_and_esri_grids_need_rasterio(path, monkeypatch):
    raster = tif(path.with_name("dem.tif"), heights())
    wkt = CRS.from_epsg(32611).to_wkt()
    monkeypatch.setitem(sys.modules, "rasterio", None)
    for write in (xyz, nc, npz, mat):
        assert_is_ground(read_bed(write(path, heights(np.nan)), MESH, voids="fill"))
    assert read_bed(nc(path, heights(), more={"crs": ((), 0, {"crs_wkt": wkt})})).crs == wkt
    with pytest.raises(ImportError, match=r'pip install "jaxsiac\[gis\]"'):
        read_bed(raster)


# NetCDF


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_may_be_packed_uneven_falling_and_in_any_order(engine, path):
    x = EAST + np.array([0, 10, 15, 40, 70])
    y = NORTH + np.array([50, 30, 20, 10, 0])
    data = xarray.Dataset({"Band1": (("x", "time", "y"), ground(x[:, None, None], y[None, None]))}, {"x": x, "y": y})
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 200.0, "_FillValue": -32768}
    data.to_netcdf(path, engine=engine, encoding={"Band1": packing})
    bed = read_bed(path, MESH)
    assert bed.x == (tuple(x), tuple(y[::-1]))
    np.testing.assert_allclose(bed.heights, ground(x[:, None], y[None, ::-1]))


def test_netcdf_may_be_a_line_or_a_list_of_points(path):
    xarray.Dataset(
        {"bed": ("x", [1.0, 2, 4], {"units": "cm"}), "lat": ("x", [42.0] * 3)}, {"x": [0.0, 1, 5]}
    ).to_netcdf(path)
    assert read_bed(path).heights.tolist() == [0.01, 0.02, 0.04]
    points = {"east": np.tile(X, 5), "north": np.repeat(Y, 7), "level": heights().ravel()}
    xarray.Dataset({name: ("point", values) for name, values in points.items()}).to_netcdf(path)
    assert_is_ground(read_bed(path, MESH, columns={"east": "x", "north": "y"}))


def test_gmt_tells_cells_from_nodes(path):
    xarray.Dataset({"z": (("y", "x"), heights())}, {"x": X, "y": Y}, {"node_offset": 1}).to_netcdf(path)
    assert extent_of(path) == EDGES


@pytest.mark.parametrize("attrs", [{"positive": "down"}, {"standard_name": "sea_floor_depth_below_geoid"}])
def test_bathymetry_that_counts_downwards_is_not_read_as_a_hill(attrs, path):
    nc(path, heights(), "bathymetry", attrs | {"units": "feet"})
    bed, reading = bed_with_reading(path, MESH)
    assert_is_ground(bed, -0.3048)
    assert "converted from feet to m" in reading and "downwards" in reading
    assert_is_ground(read_bed(path, MESH, positive="up"), 0.3048)


def test_a_depth_needs_a_word_on_its_direction(path):
    for write in (lambda: nc(path, heights(), "depth"), lambda: xyz(path, heights(), "x y depth")):
        with pytest.raises(ValueError, match='positive="down"'):
            read_bed(write(), MESH)
        assert_is_ground(read_bed(path, MESH, positive="down"), -1)
        assert_is_ground(read_bed(path, MESH, columns={"depth": "bed"}))


def test_a_variable_is_chosen_by_its_name(path):
    rain = {"rain": (("y", "x"), np.full((5, 7), 36.0), {"units": "mm h-1"})}
    assert_is_ground(read_bed(nc(path, heights(), "elevation", more=rain)))
    with pytest.raises(ValueError, match='several variables: elevation, rain.*variable="elevation"'):
        read_raster(path)
    raster, reading = raster_with_reading(path, MESH, variable="rain")
    np.testing.assert_allclose(raster.values, 1e-5)
    assert "converted from mm h-1 to m/s" in reading
    assert np.all(read_raster(path, variable="rain", unit="si").values == 36)
    with pytest.raises(ValueError, match="not a length"):
        read_bed(path, variable="rain")
    with pytest.raises(ValueError, match="Did you mean 'rain'"):
        read_raster(path, variable="rainn")
    with pytest.raises(ValueError, match="several variables"):
        read_bed(nc(path, heights(), "dtm", more=rain))


def test_a_grid_mapping_gives_the_coordinate_system(path):
    mapping = {
        "grid_mapping_name": "transverse_mercator",
        "longitude_of_central_meridian": -117.0,
        "latitude_of_projection_origin": 0.0,
        "scale_factor_at_central_meridian": 0.9996,
        "false_easting": 5e5,
        "false_northing": 0.0,
        "semi_major_axis": 6378137.0,
        "inverse_flattening": 298.257223563,
    }
    for attrs in (mapping, {"crs_wkt": CRS.from_epsg(32611).to_wkt()}):
        nc(path, heights(), attrs={"grid_mapping": "utm"}, more={"utm": ((), 0, attrs)})
        assert CRS.from_wkt(read_bed(path).crs).to_epsg() == 32611


def test_a_grid_in_degrees_is_refused_for_that_reason(path):
    lon = 15 + np.arange(7) / 240
    lat = 42 + np.arange(5) / 240
    for axes in ({"lat": lat, "lon": lon}, {"y": ("y", lat), "x": ("x", lon, {"units": "degrees_east"})}):
        xarray.Dataset({"elevation": (tuple(axes), heights())}, axes).to_netcdf(path)
        with pytest.raises(ValueError, match="degrees.*EPSG:32633"):
            read_bed(path, MESH)


# Tables


@pytest.mark.parametrize("header", ["lon,lat,z", "# Longitude, Latitude, Elevation (m)", "x (deg),y (deg),z"])
def test_a_table_in_degrees_is_refused_for_that_reason(header, path):
    path.write_text(f"{header}\n15,42,1\n15.1,42,2\n15,42.1,3\n15.1,42.1,4\n")
    with pytest.raises(ValueError, match="degrees.*EPSG:32633"):
        read_bed(path)


def test_a_gzipped_table_is_read_up_to_a_limit(path, monkeypatch):
    path.write_bytes(gzip.compress(xyz(path, heights(), "    x(m)   y(m)   z(m)").read_bytes() + b"\n" * 5000))
    assert_is_ground(read_bed(path, positive="down"), -1)
    monkeypatch.setattr(delimited, "MAX_TABLE_BYTES", 2000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        read_bed(path)


def test_a_table_of_roughness_is_not_taken_for_heights(path):
    path.write_text("x,y,z,n\n0,0,5,0.01\n1,0,6,0.02\n0,1,7,0.03\n1,1,8,0.04\n")
    with pytest.raises(ValueError, match="variable="):
        read_raster(path)
    for options in ({"variable": "n"}, {"columns": {"n": "value"}}, {"columns": ["x", "y", "", "value"]}):
        assert read_raster(path, **options).values.tolist() == [[0.01, 0.03], [0.02, 0.04]]


def test_a_table_all_in_feet_keeps_its_slopes(path):
    path.write_text("x (ft),z (ft)\n0,1\n10,2\n")
    with pytest.warns(UserWarning, match="positions in ft"):
        assert read_bed(path).heights.tolist() == [1, 2]
    path.write_text("x (m),z (ft)\n0,1\n10,2\n")
    assert read_bed(path).heights.tolist() == [0.3048, 0.6096]


@pytest.mark.parametrize(
    ("read", "options", "words"),
    [
        (read_bed, {"voids": "walls"}, "Did you mean 'wall'"),
        (read_bed, {"positive": True}, "up, down"),
        (read_raster, {"voids": "wall"}, "voids cannot be"),
        (read_raster, {"unit": "furlong"}, "unknown"),
        (read_bed, {"mesh": js.Mesh([(0, 1)], [1])}, "2D map, but the mesh is 1D"),
        (read_bed, {"columns": ["x", "y", "z"]}, "no columns"),
    ],
)
def test_wrong_arguments_name_a_remedy(read, options, words, path):
    with pytest.raises(ValueError, match=words):
        read(tif(path, heights()), **options)


# Projections and units


@pytest.mark.parametrize(
    ("crs", "corner", "scale"),
    [
        ("EPSG:3395", (1_100_000, 8_363_000), "2"),
        # PROJ takes this one on a sphere or, in later versions, on the ellipsoid. At 30° N the two agree.
        ("EPSG:4087", (0, 3_300_000), "1.15"),
        ("EPSG:32633", (2_500_000, 4_000_000), "1.05"),
        # Mercator is true at the equator, and Albers nearly so throughout the United States.
        ("EPSG:3857", (500_000, 1000), None),
        ("EPSG:5070", (0, 2_000_000), None),
    ],
)
def test_a_projection_is_judged_by_its_scale_at_the_site(crs, corner, scale, path):
    tif(path, heights(), Affine(10, 0, corner[0], 0, -10, corner[1]), crs=crs)
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_bed(path)
    assert [f"scale of {scale} " in str(warning.message) for warning in caught] == [True] * bool(scale)


KEYWORDS = (
    "Projection UTM\nZone 13\nDatum NAD83\nZunits {}\nUnits {}\nSpheroid GRS80\nXshift 0.0\nYshift 0.0\nParameters\n"
)


@main_formats
def test_a_projection_file_is_heeded_beside_any_map(write, path):
    write(path, heights())
    projection = path.with_suffix(".prj")
    for text, factor in (
        (KEYWORDS.format("FEET", "METERS"), 0.3048),
        (KEYWORDS.format("NO", "METERS"), 1),
        (CRS.from_user_input("EPSG:26911+6360").to_wkt(version="WKT1_ESRI"), 1200 / 3937),
    ):
        projection.write_text(text)
        assert_is_ground(read_bed(path), factor)
    projection.write_text(KEYWORDS.format("FEET", "FEET"))
    with pytest.raises(ValueError, match="must be in metres"):
        read_bed(path)


def test_only_heights_take_the_unit_of_a_vertical_crs(path):
    tif(path, heights(), crs="EPSG:26911+6360")
    assert_is_ground(read_bed(path), 1200 / 3937)
    tif(path, np.full_like(heights(), 0.03), crs="EPSG:26911+6360")
    np.testing.assert_allclose(js.ShallowWater(friction=read_raster(path)).friction.values, 0.03, rtol=1e-6)


def test_a_remark_may_give_one_unit_for_positions_and_heights(path):
    path.write_text("# All coordinates and elevations in feet\nx,z\n0,1\n10,2\n")
    with pytest.warns(UserWarning, match="positions in feet"):
        np.testing.assert_array_equal(read_bed(path).heights, [1, 2])


def test_the_project_of_another_program_is_no_projection(path):
    path.with_suffix(".prj").write_text("Proj Title=Mill weir\nEnglish Units\n")
    assert_is_ground(read_bed(xyz(path, heights())))


def test_a_unit_may_stand_in_a_name_and_heights_that_cannot_be_metres_are_questioned(path):
    assert_is_ground(read_bed(nc(path, heights(), attrs={"long_name": "z [ft]"})), 0.3048)
    assert_is_ground(read_bed(tif(path, heights(), edit=lambda file: file.set_band_description(1, "z (cm)"))), 0.01)
    with pytest.warns(UserWarning, match="not plausible.*centimetres"):
        read_bed(tif(path, 100 * heights()))


def test_the_largest_unsigned_number_is_a_void_unless_the_heights_come_near_it(path):
    with pytest.raises(ValueError, match="1 value is missing"):
        read_bed(tif(path, heights(65535).astype("uint16")))
    assert read_raster(tif(path, np.linspace(0, 65535, 35).reshape(5, 7).astype("uint16"))).values.max() == 65535


def test_a_wide_raster_is_read_in_tiles_and_a_vast_one_is_refused_unread(path, monkeypatch):
    def sparse(width, height):
        options = {"transform": Affine(1, 0, 0, 0, -1, height), "tiled": True, "sparse_ok": True, "bigtiff": "yes"}
        rasterio.open(path, "w", "GTiff", width, height, 1, dtype="float32", **options).close()
        return js.Mesh([(0, width), (0, height)], [2, 1])

    with pytest.raises(ValueError, match=r"9.6e\+10 cells under the mesh, past the limit"):
        read_bed(path, sparse(400_000, 240_000))
    monkeypatch.setattr(windows, "MAX_PLAIN_CELLS", 1000)
    monkeypatch.setattr(windows, "STRIP_CELLS", 1000)
    sizes = []
    means = windows._block_means
    monkeypatch.setattr(windows, "_block_means", lambda tile, *rest: sizes.append(tile.size) or means(tile, *rest))
    assert not read_bed(path, sparse(2000, 64)).heights.any()
    assert sum(sizes) == 2000 * 64 and max(sizes) <= 1000
