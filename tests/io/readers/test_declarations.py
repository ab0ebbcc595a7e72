"""Units and time zones, wherever a file declares them; and tables that every reader takes."""

import pickle
import warnings

import equinox as eqx
import numpy as np
import pytest
import xarray

import jaxsiac as js
from jaxsiac.io.readers.units import to_si

CFS = 0.3048**3
LINE = js.Scheme(js.Burgers(), js.DGSEM(js.Mesh([(0, 1)], [4]), 2), boundary=js.Outflow())
USGS = "x,y,time_series_id,monitoring_location_id,parameter_code,time,value,unit_of_measure,qualifier,last_modified\n"


@pytest.fixture
def saved(tmp_path_factory):
    def save(text, encoding="utf-8"):
        path = tmp_path_factory.mktemp("tables") / "table.txt"
        path.write_bytes(text.encode(encoding))
        return path

    return save


def usgs_rows(code, unit, values):
    return "".join(
        f"-77.1,38.9,a{code},USGS-01646500,{code},2024-01-01 0{hour}:00:00+00:00,{value},{unit},,"
        f"2025-03-0{1 + hour} 10:11:12.123456+00:00\n"
        for hour, value in values.items()
    )


@pytest.mark.parametrize(
    "text",
    [
        "t,value,unit\n0,400,l/s\n60,500,l/s\n",
        "t,flow,flow_unit,note\n0,400,l/s,ok\n60,500,L/s,ok\n",
        "0,400,l/s\n60,500,l/s\n",
        "t,time_unit,value,unit\n0,min,400,l/s\n1,min,500,l/s\n",
        "# Station: Mill weir\n# Parameter: discharge\n# Unit: l/s\nt,value\n0,400\n60,500\n",
        "Einheit;l/s\nZeit;Wert\n0;400\n60;500\n",
        '"Units","l/s"\nt,Q\n0,400\n60,500\n',
        "# Units: min, l/s\nt,Q\n0,400\n1,500\n",
        "# Time in minutes\n# Flow in l/s\n# Gauge zero (ft): 12.5\nt,flow\n0,400\n1,500\n",
        "# Parameter: discharge (l/s)\n0 400\n60 500\n",
        "t,Q （l/s）\n0,400\n60,500\n",
        "#ts_unitsymbol;l/s\n#t;Value\n0;400\n60;500\n",
        "#REXCHANGE1|*|CUNITl/s|*|\n0 400\n60 500\n",
        "Mill weir, Kent\nminutes,Q (l/s)\n0,400\n1,500\n",
    ],
)
def test_a_series_heeds_its_unit_wherever_that_stands(text, saved):
    series = js.read_series(saved(text))
    assert series.times == (0, 60)
    np.testing.assert_allclose(series.values, [0.4, 0.5])


@pytest.mark.parametrize(
    "above", ["Values at the sand bar", "Data, Gary, IN", "Catchment area: 120 km2", "Datum (ft): 12", "Stage in ft"]
)
def test_other_words_above_a_table_change_no_number(above, saved):
    assert js.read_series(saved(f"# {above}\nt,flow,stage\n0,4,1\n60,5,1\n"), "flow").values.tolist() == [4, 5]


def test_a_unit_that_may_be_meant_is_questioned_and_one_that_changes_is_refused(saved):
    with pytest.warns(UserWarning, match="mentions the unit cfs"):
        js.read_series(saved("Streamflow in cfs\nt,Q\n0,4\n60,5\n"))
    with pytest.raises(ValueError, match="line 3: the unit of 'value' changes to 'ft'"):
        js.read_series(saved("t,value,unit\n0,4,cfs\n60,5,ft\n"))


def test_a_record_of_the_usgs_is_sorted_and_one_of_its_series_is_chosen(saved):
    flow = usgs_rows("00060", "ft^3/s", {4: 1100, 3: 1000, 5: 1250})
    series = js.read_series(saved(USGS + flow))
    assert (series.times, series.start) == ((0, 3600, 7200), "2024-01-01T03:00:00Z")
    np.testing.assert_allclose(series.values, np.array([1000, 1100, 1250]) * CFS)
    both = saved(USGS + flow + usgs_rows("00065", "ft", {3: 2, 4: 3}))
    with pytest.raises(ValueError, match='several series.*00060, 00065.*column="00060"'):
        js.read_series(both)
    np.testing.assert_allclose(js.read_series(both, "00065").values, [0.6096, 0.9144])


@pytest.mark.parametrize(
    ("header", "hour"),
    [
        *((f"{name},Q", 6) for name in ("DateTimeUTC", "datetime_utc", "DATETIMEUTC", "time (GMT)")),
        ("TimeEST,Q", 1),
        ("time,Q\nUTC,m3/s", 6),
        ("# Time zone: UTC+2\ntime,Q", 8),
        ("# All times are in CET (UTC+1)\ntime,Q", 7),
        ("# UTC offset: (UTC-05:00)\ntime,Q", 1),
        ("# UTC offset: -6\ntime,Q", 0),
        ("Time (America/Chicago),Q", 0),
        ("# All times are Eastern Standard Time\ntime,Q", 1),
        ("# Times in local standard time (UTC+10)\ntime,Q", 16),
        ("Time (EST/EDT),Q", 1),
        ("Time (Central Standard Time),Q", 0),
        ("# Times are in Eastern Standard Time\ntime,Q", 1),
        ("#SANR1|*|TZUTC+2|*|\ntime,Q", 8),
        ("# Time zone: America/Chicago\ntime,Q", 0),
        # These name no zone of the record, so that of the start holds.
        ("# Times in local time, not UTC\ntime,Q", 7),
        ("# Time series: Salt Lake, UT\n# Export time: 2024-05-01 12:00 EST\ntime,Q", 7),
    ],
)
def test_a_series_heeds_its_zone_wherever_that_stands(header, hour, saved):
    path = saved(f"{header}\n2024-03-01 0{hour}:00,1\n2024-03-01 0{hour}:30,2\n")
    assert js.read_series(path, start="2024-03-01T07:00+01:00").times == (0, 1800)


@pytest.mark.parametrize(
    "header",
    [
        "Time (IST),Q",
        "# Time zone: IST\ntime,Q",
        "Time (UTC or EST),Q",
        "# Times are in China Standard Time\ntime,Q",
        "# Time zone: AUS Eastern Standard Time\ntime,Q",
    ],
)
def test_a_zone_with_several_meanings_is_questioned_where_it_matters(header, saved):
    path = saved(f"{header}\n2024-03-01 06:00,1\n2024-03-01 06:30,2\n")
    with pytest.warns(UserWarning, match="no known time zone"):
        js.read_series(path, start="2024-03-01T06:00Z")
    assert js.read_series(path, start="2024-03-01T06:00").times == (0, 1800)


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("t,Flow..cfs.\n0,1\n60,2\n", 0.3048**3),
        ("t,Flow..l.s.\n0,1\n60,2\n", 0.001),
        ("t,stage.ft\n0,1\n60,2\n", 0.3048),
        ("t,stage (ft-NGVD29)\n0,1\n60,2\n", 0.3048),
        ("t,FlowCFS\n0,1\n60,2\n", 0.3048**3),
        ("t,Discharge CFS mean\n0,1\n60,2\n", 0.3048**3),
        ("t,Débit (en l/s)\n0,1\n60,2\n", 0.001),
        ('t,"Stage, in (S/N: 2045)"\n0,1\n60,2\n', 0.0254),
        ("t,Flow\n0,1\n60,2\n\nNote: flows are in cfs. They are provisional.\n", 0.3048**3),
        ("t,X_00060_00000\n0,1\n60,2\n", 0.3048**3),
        ("t,00065,00065_cd\n0,1,A\n60,2,A\n", 0.3048),
        ("time,value,parameter_code\n0,1,00060\n60,2,00060\n", 0.3048**3),
    ],
)
def test_units_as_programs_and_agencies_write_them(text, factor, saved):
    np.testing.assert_allclose(js.read_series(saved(text)).values, [factor, 2 * factor])


def test_a_multiple_of_a_unit_is_questioned(saved):
    with pytest.warns(UserWarning, match="mentions the unit cfs"):
        js.read_series(saved("# Values in thousands of cfs\nt,Value\n0,1\n60,2\n"))


def test_points_that_may_group_thousands_are_refused_among_hundreds(saved):
    with pytest.raises(ValueError, match="line 3: the point in '1.250' may separate thousands"):
        js.read_series(saved("Datum;Q [l/s]\n15.07.2024 10:00;950\n15.07.2024 10:15;1.250\n"))
    levels = js.read_series(saved("Datum;W [m]\n15.07.2024 10:00;1.200\n15.07.2024 10:15;1.250\n"))
    np.testing.assert_array_equal(levels.values, [1.2, 1.25])


@pytest.mark.parametrize(("name", "end"), [("Time (mm:ss)", 30), ("Time (min:s)", 30), ("Time (hh:mm)", 1800)])
def test_a_clock_may_count_minutes_and_seconds(name, end, saved):
    assert js.read_series(saved(f"{name},Q\n00:00,1\n00:30,2\n")).times == (0, end)


def test_a_compact_date_may_have_a_space_before_its_time(saved):
    series = js.read_series(saved("DATE TIME,VALUE,FLAG,UNITS\n20240715 0900,1, ,CFS\n20240715 1030,2, ,CFS\n"))
    assert series.times == (0, 5400)
    np.testing.assert_allclose(series.values, [0.3048**3, 2 * 0.3048**3])


def test_a_unit_must_fit_the_part_that_is_given_the_table_in_python(saved):
    stage = saved("t,stage (ft)\n0,1\n60,2\n")
    with pytest.raises(ValueError, match="ft is no unit of discharge"):
        js.Discharge(js.read_series(stage))
    js.Discharge(js.read_series(stage, factor=3.0))
    js.Discharge(js.read_series(stage, unit="si"))
    listed = js.WaterLevel(js.TimeSeries([0, 60], [0.3048, 0.6096]))
    assert eqx.tree_equal(js.WaterLevel(js.read_series(stage)), listed)
    assert pickle.loads(pickle.dumps(js.read_series(stage))).times == (0, 60)
    with pytest.raises(ValueError, match="mm is no unit of rain"):
        js.ShallowWater(rain=js.read_raster(saved("x,value (mm)\n0,1\n1,2\n")))
    with pytest.warns(UserWarning, match="infiltration reaches 20"):
        js.ShallowWater(infiltration=js.read_raster(saved("x,value\n0,10\n1,20\n")))


def test_a_refusal_names_the_time_that_is_no_number(saved):
    with pytest.raises(ValueError, match="line 2: .*'0 min'"):
        js.read_series(saved("time (min),Q (l/s)\n0 min,1\n15 min,2\n30 min,3\n"))


def test_a_row_that_begins_with_a_word_in_bold_is_no_comment(saved):
    series = js.read_series(saved("note,t,Q\n**first**,0,1\nok,60,2\n* a remark\nok,120,3\n"))
    assert series.times == (0, 60, 120)


def test_times_may_count_from_a_date_in_their_unit(saved):
    series = js.read_series(saved("time (hours since 2024-03-01 06:00),Q\n1,1\n2,2\n"), start="2024-03-01T05:00")
    assert series.times == (7200, 10800)


def test_a_spreadsheets_serial_dates_are_questioned(saved):
    with pytest.warns(UserWarning, match="dates that were saved as numbers.*time_unit"):
        js.read_series(saved("time,flow (m3/s)\n45361.25,12\n45362.25,15\n45363.25,11\n"))


@pytest.mark.parametrize(
    ("unit", "factor"),
    {
        "mPa": 1e-3,
        "MPa": 1e6,
        "MPA": 1e6,
        "kN": 1e3,
        "kn": 1852 / 3600,
        "ML": 1e3,
        "ml": 1e-6,
        "ms": 1e-3,
        "ms-1": 1,
    }.items(),
)
def test_letter_case_counts_in_units(unit, factor):
    assert to_si(1, unit) == pytest.approx(factor, rel=1e-15)


def test_a_spelling_between_two_units_is_questioned_and_a_word_is_no_unit(saved):
    with pytest.warns(UserWarning, match="Letter case counts"):
        assert to_si(1, "Mm") == 1e-3
    for name in ("level (dam)", "level (point)", "gauge (b)", "level_pm"):
        assert js.read_series(saved(f"t,{name}\n0,1\n1,2\n")).values.tolist() == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "x,b\n0,1\n0.5,2 # checked\n1,3\n",
        "x,b\n0,1\n0.5,2\n1,3\nEnd of data\n",
        "x,b\n0,1\n0.5,2\n1,3\n\x1a",
        "```\nx|b\n0|1\n0.5|2\n1|3\n```\n",
        "x b\n0 1 ! first\n0.5 2\n１ ３\n",
        "Profile 7\n\nx;b\n0;1\n0,5;2\n\nx;b\n1;3\n;\n",
        'VARIABLES = "x" "b"\nZONE I=3\n0 1\n0.5 2\n1 3\n',
    ],
)
def test_every_reader_takes_the_same_tables(text, saved):
    path = saved(text)
    np.testing.assert_allclose(js.read_initial(path, LINE)[0], 1 + 2 * LINE.space.coordinates[0])
    assert js.read_bed(path).heights.tolist() == js.read_series(path).values.tolist() == [1, 2, 3]
    assert js.read_observations(path, {"b": [0.0]}).values.ravel().tolist() == [1, 2, 3]


@pytest.mark.parametrize("row", ["NaN,9", "#DIV/0!,9", "about 1.5,9", "O.5,9"])
@pytest.mark.parametrize("rows", ["{}\n0,1\n0.5,2\n1,3", "0,1\n0.5,2\n1,3\n{}"])
def test_a_damaged_row_at_either_end_is_no_remark(row, rows, saved):
    for read in (js.read_series, js.read_bed):
        with pytest.raises(ValueError, match="line [25]"):
            read(saved("x,z\n" + rows.format(row)))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("title", ["", "ÄÖÜ\n", "été – € ©®™\n"])
def test_short_files_keep_their_signs_in_any_encoding(title, encoding, saved):
    series = js.read_series(saved(f"{title}t,T (°C)\n0,1\n1,2\n", encoding))
    np.testing.assert_allclose(series.values, [274.15, 275.15])


def test_the_gauges_of_a_long_table_are_named_in_any_letter_case(saved):
    path = saved("gauge,t,level,unit\nUP,0,1,cm\nup,1,2,cm\ndown.,0,3,ft\ndown,1,4,ft\n")
    found = js.read_observations(path, {"up": [0.0], "down": [1.0]}, "water_level")
    np.testing.assert_allclose(found.values, [[0.01, 0.9144], [0.02, 1.2192]])


@pytest.mark.parametrize("above", ["x z\nm ft", "# Vertical unit: feet\nx z", "# z in ft\nx z", "x z_ft"])
def test_heights_in_a_table_heed_their_unit(above, saved):
    np.testing.assert_allclose(
        js.read_bed(saved(f"{above}\n0 1\n1 2\n"), columns=["x", "bed"]).heights, [0.3048, 0.6096]
    )


def write_reference(path, u, time=(), field=(), **options):
    coordinates = {"time": ("time", [0.0, 1, 2], dict(time)), "x": np.linspace(0, 1, 9)}
    xarray.Dataset({"u": (("time", "x"), u, dict(field))}, coordinates).to_netcdf(path, engine="h5netcdf", **options)
    return path


def test_a_reference_stays_in_its_units_and_warns_in_every_format(tmp_path, saved):
    ones = np.ones((3, 9))
    np.savez(tmp_path / "c.npz", **{"t": 0.0, "x": [0.0, 1], "u (bar)": [1.0, 1]})
    for path in (
        write_reference(tmp_path / "a.nc", ones, time={"units": "hours since 2020-01-01"}),
        write_reference(tmp_path / "b.nc", ones, field={"units": "km/h"}),
        tmp_path / "c.npz",
        saved("t,x,u\ns,m,hPa\n0,0,1\n0,1,1\n"),
        saved("# Unit of u: ft/s\n# u in ft/s\nt,x,u\n0,0,1\n0,1,1\n"),
    ):
        with pytest.warns(UserWarning, match="NOT converted"):
            assert js.read_reference(path, LINE).us.max() == 1
    with warnings.catch_warnings(action="error"):
        js.read_reference(write_reference(tmp_path / "d.nc", ones, field={"units": "kg m-2 s-1"}), LINE)


@pytest.mark.parametrize(
    ("mark", "dtype", "attributes"),
    [(9999, "f8", {"valid_range": np.array([-10.0, 10])}), (-3, "f4", {"valid_min": 0.0}), (65535, "u2", {})],
)
def test_every_reader_of_netcdf_finds_the_same_missing_values(mark, dtype, attributes, tmp_path):
    u = np.where(np.arange(9) == 4, mark, np.ones((3, 9))).astype(dtype)
    with pytest.raises(ValueError, match="missing"):
        js.read_reference(write_reference(tmp_path / "a.nc", u, field=attributes), LINE)
    x = {"x": 10.0 * np.arange(9), "y": 10.0 * np.arange(3)}
    for dims, heights in ((("y", "x"), u), (("x",), u[0])):
        xarray.Dataset({"z": (dims, heights, attributes)}, {n: x[n] for n in dims}).to_netcdf(tmp_path / "b.nc")
        with pytest.raises(ValueError, match="missing"):
            js.read_bed(tmp_path / "b.nc")
        np.testing.assert_allclose(js.read_bed(tmp_path / "b.nc", voids="fill").heights, 1)
