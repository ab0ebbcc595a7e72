import datetime
import zoneinfo

import numpy as np
import pytest

from jaxsiac.io.readers.series import read_series, series_with_reading
from jaxsiac.io.readers.units import to_si

CUBIC_FOOT = 0.028316846592
RDB = """\
# Data provided for site 01646500
#            TS   parameter     Description
#         69928       00060     Discharge, cubic feet per second
#         69929       00065     Gage height, feet
#
agency_cd	site_no	datetime	tz_cd	69928_00060	69928_00060_cd	69929_00065	69929_00065_cd
5s	15s	20d	6s	14n	10s	14n	10s
USGS	01646500	2023-11-05 01:30	EDT	1000	A	3.0	A
USGS	01646500	2023-11-05 01:00	EST	2000	A	Ice	A
USGS	01646500	2023-11-05 01:30	EST	3000	P	5.0	P
"""
NDBC = """\
#YY  MM DD hh mm WDIR WSPD  WVHT   PRES
#yr  mo dy hr mn degT m/s      m    hPa
2024 03 01 01 00  120  5.0   1.5 1001.0
2024 03 01 00 30   99   MM 99.00  999.0
2024 03 01 00 00  100  4.0   1.1  998.0
"""


@pytest.fixture
def saved(tmp_path_factory):
    def save(text, encoding="utf-8"):
        path = tmp_path_factory.mktemp("gauges") / "gauge.txt"
        path.write_bytes(text.encode(encoding))
        return path

    return save


def assert_series(series, times, values, start=None):
    assert series.times == tuple(times)
    np.testing.assert_allclose(series.values, values, rtol=1e-12)
    assert series.start == start


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n60,2\n120,0.25",
        "time,level\r\n0,1.5\r\n60,2\r\n120,0.25\r\n",
        "level,time\n1.5,0\n2,60\n0.25,120\n",
        ",t,level\n0,0,1.5\n1,60,2\n2,120,0.25\n",
        "Pegel Köln\nNummer;2730010\n\nZeit [min];W [cm]\n0;150\n1;200,0\n;\n2;25\nSumme;375\n",
        "time(s)     water surface(m)\n0.0E+00\t1.5\n6.0E+01\t2\n1.2E+02\t2.5E-01\n\n",
        "Time (min) Water level (mm)\n0 1500\n1 2000\n2 250\n",
        "2020 flood at the weir\n# t  level\n0  1,5\n# restarted\n60  2\n120  0,25\n",
        "time\tlevel\nmin\tcm\n0\t150\n1\t200\n2\t25\n",
        "time level\n[min] [cm]\n0 150\n1 200\n2 25\n",
        "time_min,level_cm,remark\n0,150,\n1,200,checked\n2,25,\n",
        "minutes,stage in cm\n2,25\n1,200\n0,150\n",
        "time （min）,level （cm）\n-,-\n0,150\n1,200\n2,25\n",
        "time,level\n00:00,1.5\n00:01,2\n00:02,0.25\n",
    ],
)
def test_numeric_times_in_the_usual_layouts(text, saved):
    assert_series(read_series(saved(text)), [0, 60, 120], [1.5, 2, 0.25])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding(encoding, saved):
    assert_series(read_series(saved("t (h);Q (m³/h)\r\n1;36\r\n2;72\r\n", encoding)), [3600, 7200], [0.01, 0.02])


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("time,Q", "2024-02-29T23:30:00,", "2024-03-01T00:00:00,"),
        ("time,Q", "2024/02/29 23:30,", "2024/03/01,"),
        ("date,time,Q", "2024-02-29,23:30,", "2024-02-29,24:00,"),
        ("Datum;Uhrzeit;Q", "29.02.2024;23:30;", "01.03.2024;00:00;"),
        ("time,Q", "29/02/2024 23:30,", "01/03/2024 00:00,"),
        ("time,Q", "2/29/2024 11:30:00 PM,", "3/1/2024 12:00:00 AM,"),
        ("date time Q", "2/29/2024 11:30 PM ", "3/1/2024 12:00 AM "),
        ("timestamp Q", "2024-02-29 23:30 ", "2024-03-01 00:00 "),
        ("time,Q", "29-Feb-2024 23:30,", "01-Mar-2024 00:00,"),
        ("time,Q", '"February 29, 2024 23:30",', '"March 1, 2024 00:00",'),
        ("date,time,Q", "29Feb2024,2330,", "29Feb2024,2400,"),
        ("time,Q", "202402292330,", "202403010000,"),
        ("year,month,day,hour,minute,Q", "2024,2,29,23,30,", "2024,3,1,0,0,"),
        (
            '"TIMESTAMP","RECORD","Q"\n"TS","RN","m^3/s"\n"","","Avg"',
            '"2024-02-29 23:30:00",7,',
            '"2024-03-01 00:00:00",8,',
        ),
        ("", "2024-02-29 23:30\t", "2024-03-01 00:00\t"),
    ],
)
def test_dates_become_seconds(header, first, second, saved):
    series = read_series(saved(f"{header}\n{first}1.5\n{second}2.5\n"))
    assert_series(series, [0, 1800], [1.5, 2.5], "2024-02-29T23:30:00")


def test_day_and_month_are_never_guessed(saved):
    path = saved("date,Q\n01/02/2024 00:00,1\n01/03/2024 24:00,2\n")
    with pytest.raises(ValueError, match='line 2.*ambiguous.*date_format="%d/%m/%Y" or date_format="%m/%d/%Y"'):
        read_series(path)
    assert_series(read_series(path, date_format="%d/%m/%Y"), [0, 30 * 86400], [1, 2], "2024-02-01T00:00:00")
    assert_series(read_series(path, date_format="%m/%d/%Y %H:%M"), [0, 2 * 86400], [1, 2], "2024-01-02T00:00:00")
    by_day_of_year = read_series(saved("when,Q\n2024-060,1\n2024-061,2\n"), date_format="%Y-%j")
    assert_series(by_day_of_year, [0, 86400], [1, 2], "2024-02-29T00:00:00")


def test_usgs_rdb_across_the_end_of_summer_time(saved):
    path = saved(RDB)
    with pytest.raises(ValueError, match="several.*69928_00060' Discharge.*69929_00065' Gage height"):
        read_series(path)
    for column in ("69928_00060", "00060", "discharge", 4):
        series = read_series(path, column)
        assert_series(series, [0, 1800, 3600], CUBIC_FOOT * np.array([1e3, 2e3, 3e3]), "2023-11-05T05:30:00Z")
    with pytest.raises(ValueError, match="line 9.*'Ice'.*missing.*bridge"):
        read_series(path, "Gage height")
    series, reading = series_with_reading(path, "Gage height", gaps="bridge")
    assert_series(series, [0, 3600], [0.9144, 1.524], "2023-11-05T05:30:00Z")
    assert "converted from feet to m" in reading and "1 row without a value dropped" in reading


def test_ndbc_newest_first(saved):
    path = saved(NDBC)
    start = "2024-03-01T00:00:00Z"
    assert_series(read_series(path, "pres"), [0, 1800, 3600], [99800, 99900, 100100], start)
    assert_series(read_series(path, "WVHT", gaps="bridge"), [0, 3600], [1.1, 1.5], start)
    assert_series(read_series(path, "WSPD", gaps="bridge"), [0, 3600], [4, 5], start)
    series, reading = series_with_reading(path, "WDIR")
    assert series.values.tolist() == [100, 99, 120] and "unknown unit 'degT'" in reading


def test_noaa_tides(saved):
    path = saved(
        "Date Time, Water Level, Sigma, O or I (for verified), F, R, L, Quality \n"
        "2024-03-01 00:00,1.204,0.003,0,0,0,0,v\n2024-03-01 00:06,1.250,0.004,1,0,0,0,v\n"
    )
    assert_series(read_series(path, "water level"), [0, 360], [1.204, 1.25], "2024-03-01T00:00:00")
    path = saved(
        '"Date","Time (GMT)","Predicted (ft)","Preliminary (ft)","Verified (ft)"\n'
        '"2024/03/01","00:00","1.1","-","1.0"\n"2024/03/01","00:06","2.1","-","2.0"\n'
    )
    assert_series(read_series(path, "Verified"), [0, 360], [0.3048, 0.6096], "2024-03-01T00:00:00Z")


def test_environment_agency(saved):
    rows = "dateTime,measure,value\n2024-03-01T00:00:00Z,measures/{0},0.5\n2024-03-01T00:15:00Z,measures/{0},0.75\n"
    series = read_series(saved(rows.format("1029TH-level-stage-i-15_min-mASD")))
    assert_series(series, [0, 900], [0.5, 0.75], "2024-03-01T00:00:00Z")
    with pytest.raises(ValueError, match="depth of rain in mm"):
        read_series(saved(rows.format("E7050-rainfall-tipping_bucket_raingauge-t-15_min-mm")))


@pytest.mark.parametrize(
    ("zone", "start", "first", "origin"),
    [
        ("+02:00", None, 0, "2024-06-01T04:00:00Z"),
        ("+02:00", "2024-06-01T00:00Z", 4 * 3600, "2024-06-01T00:00:00Z"),
        ("+02:00", datetime.date(2024, 6, 1), 6 * 3600, "2024-05-31T22:00:00Z"),
        ("-0330", "2024-06-01 09:00+00:00", 1800, "2024-06-01T09:00:00Z"),
        ("", "2024-06-01T07:00+02:00", -3600, "2024-06-01T05:00:00Z"),
        ("", datetime.datetime(2024, 6, 1, tzinfo=zoneinfo.ZoneInfo("Europe/London")), 21600, "2024-05-31T23:00:00Z"),
        ("", datetime.datetime(2024, 6, 1, 5), 3600, "2024-06-01T05:00:00"),
    ],
)
def test_start_and_time_zones(zone, start, first, origin, saved):
    path = saved(f"time,Q\n2024-06-01T06:00{zone},1\n2024-06-01T07:00{zone},2\n")
    assert_series(read_series(path, start=start), [first, first + 3600], [1, 2], origin)


def test_columns_and_units_can_be_chosen(saved):
    path = saved("time\tch5(cm)\tch7(cm)\r\n0\t0.234\t-0.115\r\n0.05\t0.5\t0.015\r\n")
    for column in ("ch5", "CH5 (cm)", 1):
        assert_series(read_series(path, column), [0, 0.05], [0.00234, 0.005])
    assert_series(read_series(path, 1, unit="si", time_unit="min"), [0, 3], [0.234, 0.5])
    with pytest.warns(UserWarning, match="declared in cm, but is read in mm"):
        assert_series(read_series(path, 2, time="ch5", time_unit="s", unit="mm"), [0.234, 0.5], [-0.115e-3, 0.015e-3])


@pytest.mark.parametrize(
    ("interpolation", "times", "rates"),
    [
        ("next", [0, 600, 1200, 2400], [1e-5, 1e-5, 2e-5, 0.25e-5]),
        ("previous", [600, 1200, 2400, 3600], [1e-5, 1e-5, 0.25e-5, 0.25e-5]),
    ],
)
def test_rain_depths_become_rates_with_the_same_total(interpolation, times, rates, saved):
    path = saved("time (min),Rainfall (mm)\n10,6\n20,12\n40,3\n")
    series = read_series(path, unit="mm/interval", interpolation=interpolation)
    assert_series(series, times, rates)
    middles = np.convolve(times, [0.5, 0.5], "valid")
    assert np.sum(np.asarray(series(middles)) * np.diff(times)) == pytest.approx(0.021, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("t,Rainfall (mm)\n0,1\n1,2", {}, 'depth of rain.*unit="mm/interval"'),
        ("t,precip\n0,1\n1,2", {}, "too heavy"),
        ("t,rain\n0,1\n1,2", {"unit": "mm/interval"}, 'interpolation="next"'),
        ("t,Cumulative rain\n0,1\n1,2", {"unit": "mm/interval", "interpolation": "next"}, "running total"),
        ("t,Q\n0,1\n2,2\n1,3\n3,4", {}, "line 4: the time 1 is out of order.*sort"),
        ("t,Q\n0,1\n1,2\n1,3", {}, "line 4: the time 1 repeats that of line 3"),
        *((f"t,Q\n0,1\n1,{mark}\n2,3", {}, "line 3.*missing") for mark in ("", "NaN", "#N/A", -9999, -99.9, 9999)),
        *((f"t,Q\n0,1\n1,{mark}\n2,3", {}, "line 3.*missing") for mark in (-777, -8888)),
        ("t,Q\n0,Eqp\n1,2\n2,3", {}, "line 2.*missing"),
        ("t,Q\n0,1\n1,<0.1\n2,3", {"gaps": "bridge"}, "line 3.*not a plain number"),
        ("t,Q\nO.0,1\n1,2\n2,3", {}, "line 2.*not a plain number"),
        ("t,Q\n0,1,5\n1,2,5", {}, "line 2: 3 values for 2 columns"),
        ("t a b\n0 1 2\n1 2\n2 3 4\n3 4 5", {"column": "a"}, "line 3.*unclear which"),
        ('t,Q\n0,"1,200"\n1,950', {}, "line 2.*ambiguous"),
        ("t,Q\n2024-02-28,1\n2024-02-30,2", {}, "line 3: '2024-02-30' is not a date"),
        ("t,Q\n2024-02-28 23:00,1\n2024-02-28 25:00,2", {}, "line 3.*not a time of day"),
        ("t,Q\n2024-02-28 22:00Z,1\n2024-02-28 23:00,2", {}, "line 3.*no zone"),
        ("time,Q\n45000.25,1\n45000.5,2", {}, "time_unit"),
        ("t a b\n0 MM MM\n1 2 3\n2 3 4\n3 4 5", {"column": "a"}, "line 2.*missing"),
        ("Date,Q\n45000,1\n45001,2", {}, "time_unit"),
        ("t (years),Q\n0,1\n1,2", {}, "'years' is not a known unit of time"),
        ("a,b,c\n0,1,2\n1,2,3", {}, "time="),
        ("t,a,b\n0,1,2\n1,2,3", {}, "'a'; 'b'.*column='a'"),
        ("t,level\n0,1\n1,2", {"column": "levle"}, "Did you mean 'level'"),
        ("t,Q\n0,1\n1,2", {"column": 0}, "holds the time"),
        ("t,Q\n0,1\n1,2", {"unit": "furlong"}, "'furlong' is unknown"),
        ("t,Q\n0,1\n1,2", {"start": "01/02/2024"}, "ISO 8601"),
        ("Level of the upper lake (cm)\n0 1\n1 2", {}, 'unit="cm"'),
        ("t,Q\n0,1", {}, "fewer than two"),
        ("", {}, "no rows"),
    ],
)
def test_bad_input_names_the_place_and_the_remedy(text, options, words, saved):
    with pytest.raises(ValueError, match=words):
        read_series(saved(text), **options)


@pytest.mark.parametrize(
    ("unit", "value", "si"),
    [
        ("ft", 10, 3.048),
        ("mAOD", 2, 2),
        ("mm/hr", 36, 1e-5),
        ("in/h", 3600, 0.0254),
        ("mm/day", 86.4, 1e-6),
        ("mm/15min", 9, 1e-5),
        ("kg m-2 s-1", 1, 1e-3),
        ("L/s", 500, 0.5),
        ("ML/d", 86.4, 1),
        ("cfs", 1, CUBIC_FOOT),
        ("m3 h-1", 7200, 2),
        ("hPa", 1013, 101300),
        ("bar", 2, 2e5),
        ("°C", 20, 293.15),
        ("degF", 32, 273.15),
        ("SI", 7, 7),
    ],
)
def test_units(unit, value, si):
    assert to_si([value], unit) == pytest.approx([si], rel=1e-12)
