import numpy as np
import pytest
import xarray
from helpers import line

import jaxsiac as js

SCHEME = js.Scheme(js.Burgers(), line(4, 2))
X = np.linspace(0, 2, 21)
CLEAN = "x,u\n" + "".join(f"{x:.2f},{3 * x - 1:.2f}\n" for x in X)
WANTED = 3 * SCHEME.space.coordinates[0][None] - 1
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\n,\n\n").encode(),
        CLEAN.replace("x,u", "Run 7, März\n\n X (m), U [m/s]").encode("cp1252"),
        CLEAN.replace("x,u", "# x,u").encode(),
        CLEAN.replace(",", "   ").encode(),
        CLEAN.removeprefix("x,u\n").encode(),
        ("x,u\n" + "\n".join(CLEAN.split()[:0:-1])).encode(),
        CLEAN.replace("\n", ",,checked\n").encode(),
        EUROPEAN.encode(),
        ("sep=;\nProfile;\n" + EUROPEAN.replace("\n", ";\n")).encode(),
        EUROPEAN.replace(";", "\t").encode("utf-16"),
        ('"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"').encode(),
    ],
    ids=range(16),
)
def test_tables_as_people_save_them(tmp_path, data):
    (tmp_path / "a.csv").write_bytes(data)
    np.testing.assert_allclose(js.read_initial(tmp_path / "a.csv", SCHEME), WANTED, atol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.20,-0.40", "0.20,"), "line 4: column 2 is empty"),
        (CLEAN.replace("0.00,-1.00", "0.00,n/a"), "line 2: column 2 holds 'n/a'"),
        (CLEAN.replace("0.00,", "NaN,"), "line 2: column 1 holds 'NaN'"),
        (CLEAN.replace("0.20,", "#N/A,"), "line 4: column 1 holds '#N/A'"),
        (CLEAN.replace("0.40,", "0.20,"), "line 6.*line 4.*ambiguous"),
        (CLEAN.replace(".", ","), "line 2: 4 values for 2 columns"),
        (EUROPEAN.replace("0,30", "0.30"), "line 2.*line 5 has a decimal point"),
        ("x;u\n0,0;1,5\n1,0;1.16,3\n2,0;1,4\n", "line 3: column 2 holds '1.16,3'"),
        ("x;u\n0;1,000\n2;2,500\n", "line 2.*thousands"),
        ("\n".join(CLEAN.split()[:12]), "line 12.*does not cover"),
        ("\n".join(CLEAN.split()[:6] + CLEAN.split()[15:]), "line 7.*gap from x = 0.4 to 1.4"),
        (CLEAN.replace("x,u", "u,position"), "line 1: no column is named x"),
        ("", "no rows"),
    ],
    ids=range(13),
)
def test_faults_name_the_file_and_the_line(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.csv.*{message}"):
        js.read_initial(tmp_path / "a.csv", SCHEME)


def test_points_that_group_thousands_are_read_beside_decimal_commas(tmp_path):
    (tmp_path / "a.csv").write_text("x;u\n0,0;965,3\n1,0;1.165,3\n2,0;1.365,3\n")
    wanted = SCHEME.space.interpolate(lambda x: 965.3 + 200 * x)
    np.testing.assert_allclose(js.read_initial(tmp_path / "a.csv", SCHEME), wanted)


def test_a_huge_table_is_refused_unread(tmp_path):
    with open(tmp_path / "a.csv", "wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        js.read_initial(tmp_path / "a.csv", SCHEME)


def test_numpy_files_and_no_pickle(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[X, 3 * X - 1])
    np.savez(tmp_path / "b.npz", T=[0, 1], X=X, U=[3 * X - 1, X])
    for name in ("a.npy", "b.npz"):
        np.testing.assert_allclose(js.read_initial(tmp_path / name, SCHEME), WANTED, atol=1e-13)
    np.testing.assert_allclose(js.read_reference(tmp_path / "b.npz", SCHEME)(1, X), [X])
    np.save(tmp_path / "c.npy", np.array([{}]))
    with pytest.raises(ValueError, match="not a NumPy table"):
        js.read_initial(tmp_path / "c.npy", SCHEME)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_with_primitive_fields_and_axes_in_any_order(tmp_path, engine):
    scheme = js.Scheme(js.ShallowWater(), js.DGSEM(js.Mesh([(0, 2), (0, 1)], [2, 3]), 1))
    x, y = np.meshgrid(X, [1, 0.5, 0])
    fields = {"Depth": 1 + x + 2 * y, "velocity_x": 0 * x + 2, "velocity_y": 0 * x}
    dataset = xarray.Dataset({name: (("y", "x"), v) for name, v in fields.items()}, {"x": X, "y": [1, 0.5, 0]})
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine)
    wanted = scheme.space.interpolate(lambda x, y: [1 + x + 2 * y, 2 * (1 + x + 2 * y), 0])
    np.testing.assert_allclose(js.read_initial(tmp_path / "a.nc", scheme), wanted, atol=1e-13)


def test_a_case_finds_its_data_after_it_is_saved_elsewhere(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    (tmp_path / "case.toml").write_text(
        'mesh = {bounds = [0, 2], elements = 4}\nspace.degree = 2\ninitial.file = "a.csv"\ntime.save = 1'
    )
    js.load_case(tmp_path / "case.toml").save(tmp_path / "deeper" / "case.toml")
    np.testing.assert_allclose(js.load_case(tmp_path / "deeper" / "case.toml").u0, WANTED, atol=1e-13)


@pytest.mark.parametrize(("header", "named"), [("x [mm],u", r"x \[mm\]"), ("x (m),u (bar)", r"u \(bar\)")])
def test_a_unit_that_is_not_si_is_left_alone_with_a_warning(header, named, tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN.replace("x,u", header))
    with pytest.warns(UserWarning, match=f"numbers in {named} are taken as they stand"):
        np.testing.assert_allclose(js.read_initial(tmp_path / "a.csv", SCHEME), WANTED, atol=1e-12)


def test_a_temperature_in_place_of_the_density_gets_its_remedy(tmp_path):
    (tmp_path / "a.csv").write_text("x,p,T,u\n0,1e5,300,0\n2,1e5,310,0\n")
    with pytest.raises(ValueError, match=r"density = p/\(R T\)"):
        js.read_initial(tmp_path / "a.csv", SCHEME.replace(equation=js.Euler()))
    with pytest.raises(ValueError, match=r"density = p/\(R T\)"):
        js.load_case("sod", {"initial.density": None, "initial.temperature": 300})
