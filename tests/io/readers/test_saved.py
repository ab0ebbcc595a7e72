"""Files as users and other programs save them."""

import re
from pathlib import Path

import numpy as np
import pytest

import jaxsiac as js

FILES = Path(__file__).with_name("saved")

# The nodes of this space are the files' five points, so no test depends on how points are joined.
SPACE = js.DGSEM(js.Mesh([(0, 1)], [4]), degree=1)
SCALAR = js.Scheme(js.Burgers(), SPACE, boundary=js.Outflow())
PERIODIC = js.Scheme(js.Burgers(), SPACE)
GAS = js.Scheme(js.Euler(1.4), SPACE, boundary=js.Outflow())
WATER = js.Scheme(js.ShallowWater(), SPACE, boundary=js.Outflow())

X = np.linspace(0, 1, 5)
U = np.array([[1.5, 0.8, 0.6, 0.1, -0.5]])
RHO, V, P = np.array([[1, 0.9, 0.5, 0.25, 0.125], [0, 0.2, 0.8, 0.4, -0.1], [1, 0.8, 0.3, 0.2, 0.1]])
H = np.array([2, 1.8, 1.4, 1.2, 1])
GAS_STATE = np.array([RHO, RHO * V, P / 0.4 + RHO * V**2 / 2])
WATER_STATE = np.array([H, H * V])


def row(name, *rest):
    return pytest.param(FILES / name, *rest, id=name)


def at_nodes(values):
    return np.stack([values[:, :-1], values[:, 1:]], axis=-1)


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("path", "scheme", "wanted"),
    [
        # An x in prose is no name.
        row("percent-header.dat", SCALAR, U),
        row("labelled-header.dat", SCALAR, U),
        row("prose-comment.dat", SCALAR, U),
        row("prose-above-header.dat", SCALAR, U),
        row("title-cells.csv", SCALAR, U),
        row("tecplot-x-last.dat", SCALAR, U),
        # A unit is no name.
        row("spaced-units.dat", SCALAR, U),
        # The usual names of the fields.
        row("rho-u-p.dat", GAS, GAS_STATE),
        row("vel.csv", GAS, GAS_STATE),
        row("rho-rhou-e.csv", GAS, GAS_STATE),
        row("h-u.csv", WATER, WATER_STATE),
        row("h-hu.csv", WATER, WATER_STATE),
        # T is a temperature here. In "T,x,u" it is the time.
        row("temperature-T.csv", GAS, GAS_STATE),
        # Rows around the header.
        row("title-above-header.dat", SCALAR, U),
        row("title-without-header.dat", SCALAR, U),
        row("units-below-header.csv", SCALAR, U),
        # Other programs' exports.
        row("tecplot.dat", GAS, GAS_STATE),
        row("paraview.csv", SCALAR, U),
        row("matlab.mat", SCALAR, U),
        # np.save(path, [x, u])
        row("two-rows.npy", SCALAR, U),
        # np.linspace(0, 1, 4, endpoint=False): the value at 1 is that at 0.
        row("periodic-open-end.csv", PERIODIC, U[:, [0, 1, 2, 3, 0]]),
    ],
)
def test_one_time(path, scheme, wanted):
    assert_close(js.read_initial(path, scheme), at_nodes(wanted))
    assert_close(js.read_reference(path, scheme, [0.2])(0.2, X), wanted)


@pytest.mark.parametrize(
    "path",
    [
        row("time-and-temperature.csv"),
        # Each block has its time in a comment.
        row("gnuplot-blocks.dat"),
    ],
)
def test_two_times(path):
    reference = js.read_reference(path, SCALAR)
    assert_close(reference.ts, [0.1, 0.2])
    assert_close(reference(0.1, X), U)
    assert_close(reference(0.2, X), U / 2)
    assert_close(js.read_initial(path, SCALAR, t0=0.2), at_nodes(U / 2))


@pytest.mark.parametrize(
    ("path", "scheme", "x", "wanted"),
    [
        # Cell centres, an index column, and pressure before velocity.
        row("athena.tab", GAS, np.linspace(0.1, 0.9, 5), GAS_STATE),
        # Two neighbouring rows at one x are the two sides of a jump.
        row("doubled-x.csv", SCALAR, np.array([0, 0.499, 0.501, 1]), [[2, 2, -1, -1]]),
    ],
)
def test_between_the_nodes(path, scheme, x, wanted):
    assert_close(js.read_reference(path, scheme, [0.2])(0.2, x), wanted)


# np.save(path, u0)
@pytest.mark.parametrize("path", [row("state.npy")])
def test_a_saved_state(path):
    assert_close(js.read_initial(path, SCALAR), at_nodes(U))


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        # The index column is not u.
        row("all-nan.csv", r"\bnan\b|missing|not finite|no numbers"),
        # An entry that was never written holds NetCDF's default fill value.
        row("default-fill.nc", "fill value|missing|never written"),
    ],
)
def test_missing_data_are_named(path, cause):
    for read in (lambda: js.read_initial(path, SCALAR), lambda: js.read_reference(path, SCALAR, [0.2])):
        with pytest.raises(ValueError, match=path.name) as error:
            read()
        # The file's own name must not pass for the cause.
        assert re.search(cause, str(error.value).replace(str(path), "").replace(path.name, ""), re.IGNORECASE)
