"""More of the kinds in `saved/`, the mapping of columns, and random tables."""

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsiac as js

LINE, PLANE = (js.DGSEM(js.Mesh([(0, 1)] * dim, [2] * dim), 1) for dim in (1, 2))
SCALAR, GAS = (js.Scheme(law, LINE, boundary=js.Outflow()) for law in (js.Burgers(), js.Euler()))
X, U = np.array([0, 0.5, 1]), np.array([3, -1.5, 2])
ROWS = "0 3\n0.5 -1.5\n1 2\n"
SWAPPED = "3 0\n-1.5 0.5\n2 1\n"


def read(tmp_path, text, scheme=SCALAR, ts=(0.2,), **options):
    (tmp_path / "a.dat").write_text(text, "utf-8")
    return js.read_reference(tmp_path / "a.dat", scheme, ts, **options)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{mark} u x\n{SWAPPED}" for mark in ("!", "//", ";", "%%", "##", "# Fields:", "# vars =", "*")),
        "# 1:u 2:x\n" + SWAPPED,
        "# [1]=u [2]=x\n" + SWAPPED,
        "# column 1: u (m/s)\n# column 2: x (m)\n" + SWAPPED,
        "# u, x\n" + SWAPPED,
        "# u x\n# measured along x\n# about x\n" + SWAPPED,
        "u x\n[m/s] [m]\n-----  ----\n" + SWAPPED,
        'TITLE="x marks the spot"\nVARIABLES = "U"\n"X [m]"\nZONE T="z"\n STRANDID=0\n I=3, J=1\n DT=(SINGLE SINGLE )\n'
        + SWAPPED,
        'VARIABLES = "U" "X"\nZONE I=3, DATAPACKING=BLOCK\n3 -1.5\n2\n0 0.5 1\n',
        "# x against u\n" + ROWS,
        "Run 7 of 12\n3\n" + ROWS,
        "x T\n" + ROWS,
        "0 3 # inlet\n0.5 -1.5\n# half way\n1 2\n",
        "0D0 3.0D+00\n5D-1 -1.5D0\n1D0 2D0\n",
        "0 0.5 1\n3 -1.5 2\n",
        ",x,u,error\n0,0,3,\n1,0.5,-1.5,nan\n2,1,2,0.1\n",
        "i x y speed\n1 0 7 3\n2 0.5 7 -1.5\n3 1 7 2\n",
        "T,x,u\n0.2,0,3\n0.2,0.5,-1.5\n0.2,1,2\n",
        "x,u,T\n0,3,300\n0.5,-1.5,300\n1,2,300\n",
    ],
)
def test_other_headers(tmp_path, text):
    np.testing.assert_allclose(read(tmp_path, text)(0.2, X), [U])


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("ρ u p", "2 3 0.4"),
        ("P U Rho", "0.4 3 2"),
        ("Density X-Velocity Pressure", "2 3 0.4"),
        ("rho u p e", "2 3 0.4 0.5"),
        ("rho u p M E", "2 3 0.4 5.67 5"),
        ("rho u v p", "2 3 0.1 0.4"),
        ("ρ ρu E", "2 6 10"),
        ("dens Etot mom1 mom2 mom3", "2 10 6 0 0"),
        ("rho rho*u p", "2 6 0.4"),
        ("rho u total_energy", "2 3 10"),
        ("rho U:0 U:1 U:2 p", "2 3 0 0 0.4"),
    ],
)
def test_other_names_for_a_gas(tmp_path, names, row):
    np.testing.assert_allclose(read(tmp_path, f"x {names}\n0 {row}\n1 {row}\n", GAS)(0.2, 0.5), [2, 6, 10])


@pytest.mark.parametrize(
    ("text", "scheme", "cause", "columns", "wanted"),
    [
        ("x rho u e\n0 2 3 10\n1 2 3 10\n", GAS, "internal or a specific energy", {"e": "energy"}, [2, 6, 10]),
        ("0 0.4 2 3\n1 0.4 2 3\n", GAS, "without names", ["x", "p", "rho", "u"], [2, 6, 10]),
        ("x a b\n0 1 5\n1 1 5\n", SCALAR, "must be named u", {"b": "u"}, [5]),
        ("s,phi\n0,1\n1,3\n", SCALAR, "no column is named x", {"s": "x"}, [2]),
        ("# along x\n0 0\n1 1\n", SCALAR, "ambiguous whether", ["x", "u"], [0.5]),
        ("# x u\n# u x\n0 1\n1 3\n", SCALAR, "lines 1 and 2", ["x", "u"], [2]),
        ("x,u,u_old\n0,-9999,1\n1,3,3\n", SCALAR, "line 2.*fill value", {"u_old": "u"}, [2]),
    ],
)
def test_what_is_ambiguous_is_refused_until_the_columns_are_given(tmp_path, text, scheme, cause, columns, wanted):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, text, scheme)
    np.testing.assert_allclose(read(tmp_path, text, scheme, columns=columns)(0.2, 0.5), wanted)


def test_a_case_maps_columns_and_tells_its_reading(tmp_path):
    (tmp_path / "a.csv").write_text("s,a,b\n0,1,5\n1,1,7\n")
    data = '{ file = "a.csv", columns = %s }'
    sections = ["initial = " + data % '{ s = "x", b = "u" }', "reference = " + data % '["x", "u", ""]']
    (tmp_path / "case.toml").write_text(
        "\n".join(["mesh = {bounds = [0, 1], elements = 2}", "time.end = 1", *sections])
    )
    js.load_case(tmp_path / "case.toml").save(tmp_path / "again.toml")
    case = js.load_case(tmp_path / "again.toml")
    assert list(case.readings.values()) == ["x from column 1 (s), u from column 3 (b)"]
    np.testing.assert_allclose(case.scheme.space.integrate(case.u0), 6)
    np.testing.assert_allclose(case.reference()(1, 0.3), 1)


def test_times_in_zones_and_jumps_that_move(tmp_path):
    zones = [f"ZONE SOLUTIONTIME={t}\n1 0\n{t} 0\n{t} 1\n0 1\n" for t in (0.25, 0.5)]
    reference = read(tmp_path, 'VARIABLES="X","U"\n' + "".join(zones), ts=None)
    x = np.array([0.249, 0.251, 0.499, 0.501])
    np.testing.assert_allclose([reference(t, x)[0] for t in (0.25, 0.5)], [[1, 0, 0, 0], [1, 1, 1, 0]])
    with pytest.warns(UserWarning, match="mentions t = 0.3"):
        read(tmp_path, "# t = 0.3\n" + ROWS)


@pytest.mark.parametrize("dim", [2, 3])
def test_exports_in_more_dimensions_with_an_open_periodic_end(tmp_path, dim):
    scheme = js.Scheme(js.Euler(), js.DGSEM(js.Mesh([(0, 1)] * dim, [2] * dim), 1))
    x = [a.ravel() for a in np.meshgrid(*[[0, 0.5]] * dim, *[[0]] * (3 - dim))]
    names = ["p", "rho", *(f"Velocity:{i}" for i in range(3)), *(f"Points:{i}" for i in range(3))]
    values = np.c_[1 + x[1], 1 + x[0], x[0], x[1], x[2], *x]
    np.savetxt(tmp_path / "a.csv", values, delimiter=",", header=",".join(f'"{n}"' for n in names), comments="")
    wrapped = [a % 1 for a in scheme.space.coordinates]
    wanted = scheme.equation.from_primitive([1 + wrapped[0], *wrapped, 1 + wrapped[1]])
    np.testing.assert_allclose(js.read_initial(tmp_path / "a.csv", scheme), wanted, atol=1e-13)


def test_matlab_axes_are_told_by_their_lengths_or_by_the_user(tmp_path):
    scheme, y = js.Scheme(js.Burgers(), PLANE), np.linspace(0, 1, 4)
    wanted = PLANE.interpolate(lambda x, y: x + 2 * y)
    for arrays in ({"x": X, "y": y}, dict(zip("XY", np.meshgrid(X, y), strict=True))):
        scipy.io.savemat(tmp_path / "a.mat", {"run": arrays | {"U": X + 2 * y[:, None], "t": 0.0, "note": "text"}})
        np.testing.assert_allclose(js.read_initial(tmp_path / "a.mat", scheme), wanted, atol=1e-13)
    scipy.io.savemat(tmp_path / "a.mat", {"x": X, "y": X, "U": X + 2 * X[:, None]})
    with pytest.raises(ValueError, match=r"order of U's axes.*U\(y, x\)"):
        js.read_initial(tmp_path / "a.mat", scheme)
    np.testing.assert_allclose(
        js.read_initial(tmp_path / "a.mat", scheme, columns={"U": "u(y, x)"}), wanted, atol=1e-13
    )


@st.composite
def tables(draw):
    """(text, x, conserved values) for a gas, in a random layout."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    x = np.linspace(0, 1, draw(st.integers(2, 12)))
    density, velocity, pressure = np.round(random.uniform([[0.1], [-2], [0.1]], 2, (3, len(x))), 4)
    state = np.array([density, density * velocity, pressure / 0.4 + density * velocity**2 / 2])
    spellings = draw(st.sampled_from([("rho", "u", "p"), ("Density", "Vx", "Pressure"), ("ρ", "rhou", "E")]))
    fields = state if spellings[2] == "E" else (density, velocity, pressure)
    columns = {draw(st.sampled_from(["x", "X", "x1v"])): x} | dict(zip(spellings, fields, strict=True))
    columns |= draw(st.sampled_from([{}, {"i": np.arange(len(x))}, {"T": pressure / density}, {"t": 0 * x + 0.2}]))
    names = draw(st.permutations(list(columns)))
    delimiter, form = (
        draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"])),
        draw(st.sampled_from([".12g", "+.12E"])),
    )
    point = draw(st.sampled_from([".", ","])) if delimiter in (";", "\t") else "."
    unit, quote = draw(st.sampled_from(["", " [m]", " (kg/m^3)"])), draw(st.sampled_from(["", '"']))
    header = draw(st.sampled_from(["", "# ", "%", "# columns: "])) + delimiter.join(
        quote + n + unit + quote for n in names
    )
    rows = [delimiter.join(format(columns[n][i], form).replace(".", point) for n in names) for i in range(len(x))]
    above = draw(
        st.lists(st.sampled_from(["", "# Made on 5 May along x", "Shock tube, run 7", "% x is in metres"]), max_size=3)
    )
    below = draw(st.sampled_from([[], [""], [delimiter.join(["m"] * len(names))]]))
    rows = rows[:: draw(st.sampled_from([1, -1]))]
    return draw(st.sampled_from(["\n", "\r\n", "\n\n"])).join([*above, header, *below, *rows, ""]), x, state


@settings(max_examples=300)
@given(tables())
def test_a_random_table_reads_back(tmp_path_factory, table):
    text, x, state = table
    np.testing.assert_allclose(read(tmp_path_factory.getbasetemp(), text, GAS)(0.2, x), state, atol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*mentions t")
@settings(max_examples=500)
@given(
    tables(),
    st.lists(
        st.tuples(st.integers(0, 600), st.integers(0, 30), st.text('x01.e-,;"# \n\t=[(nT', max_size=3)), max_size=4
    ),
)
def test_a_damaged_table_gives_values_or_a_cause(tmp_path_factory, table, damage):
    text = table[0]
    for place, length, insert in damage:
        text = text[:place] + insert + text[place + length :]
    try:
        assert np.isfinite(read(tmp_path_factory.getbasetemp(), text, GAS).us).all()
    except ValueError as error:
        assert "a.dat" in str(error)


@pytest.mark.parametrize("name", ["matlab.mat", "two-rows.npy", "default-fill.nc"])
def test_a_damaged_binary_file_gives_values_or_a_cause(tmp_path, name, request):
    data, random = (request.path.with_name("saved") / name).read_bytes(), np.random.default_rng(0)
    for length in random.integers(1, len(data), 40):
        (tmp_path / name).write_bytes(data[:length])
        try:
            assert np.isfinite(js.read_reference(tmp_path / name, SCALAR, [0.2]).us).all()
        except ValueError as error:
            assert name in str(error)


@pytest.mark.parametrize("columns", [None, {"x": "x", "u": "u", "domain": ""}])
@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_a_saved_workspace_may_hold_arrays_that_are_no_fields(suffix, columns, tmp_path):
    def saved(**arrays):
        path = tmp_path / f"workspace{suffix}"
        scipy.io.savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
        return path

    x, scheme = np.linspace(0, 1, 9), js.Scheme(js.Burgers(), js.DGSEM(js.Mesh([(0, 1)], [4]), 1))
    u = js.read_initial(saved(x=x, u=2 * x, domain=np.array([0.0, 1.0]), A=np.eye(4)), scheme, columns=columns)
    np.testing.assert_allclose(u[0], 2 * scheme.space.coordinates[0], atol=1e-12)
    with pytest.raises(ValueError, match=r"u has shape \(8,\)"):
        js.read_initial(saved(x=x, u=x[1:], domain=x), scheme, columns=columns)
