import dataclasses
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import line

import jaxsiac as js
from jaxsiac.cli import figures
from jaxsiac.solver.solution import blank_solution

SAMPLES = Path(__file__).parents[1] / "io" / "formats" / "samples"


@pytest.fixture(autouse=True)
def _drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_a_solution_is_drawn_as_its_polynomials_beside_a_reference():
    solution, ax = js.load(SAMPLES / "solution-1.nc"), plt.subplots()[1]
    assert js.plot.solution(solution, 1 / np.pi, reference=js.exact.burgers_sine, ax=ax) is ax
    x, u = ax.lines[1].get_data()
    assert np.isnan(u).sum() == 7
    np.testing.assert_allclose(u[1:50], solution.space.evaluate(solution.us[0], x[1:50])[0], atol=1e-13)
    with pytest.raises(ValueError, match="no saved time"):
        js.plot.solution(solution, 0.5)


def test_images_and_sections_have_their_axes_the_right_way(tmp_path):
    space = js.DGSEM(js.Mesh([(0, 1), (0, 3)], [2, 3]), 1)
    solution = js.solve(js.Scheme(js.Advection(0.0), space), space.interpolate(lambda x, y: x + 10 * y), [0.0, 1.0])
    image = js.plot.solution(solution).collections[0].get_array()
    np.testing.assert_allclose([image[0, -1], image[-1, 0]], [1, 30], atol=0.05)
    y, u = js.plot.cross_section(solution).lines[0].get_data()
    np.testing.assert_allclose(u, y / 3 + 10 * y, atol=1e-12)
    js.plot.animate(solution).save(tmp_path / "a.gif", writer="pillow", dpi=20)
    assert (tmp_path / "a.gif").read_bytes().startswith(b"GIF")


def test_studies():
    solution, history, sweep = (js.load(SAMPLES / f"{name}-1.nc") for name in ("solution", "history", "sweep"))
    np.testing.assert_array_equal(
        js.plot.history(solution, "viscosity").lines[0].get_ydata(), solution.history.viscosity.max(1)
    )
    np.testing.assert_array_equal(js.plot.tuning(history).lines[0].get_ydata(), history.loss)
    np.testing.assert_array_equal(
        js.plot.landscape(sweep, history).lines[0].get_xdata(), history.parameters["viscosity.c_E"]
    )
    study = js.analysis.Convergence(np.array([10, 20]), np.array([[1.0], [0.125]]))
    assert js.plot.convergence(study).lines[0].get_label() == "order 3.00"
    assert js.plot.response(js.SIAC()).lines[0].get_ydata()[0] == pytest.approx(1)
    assert (
        len(
            js.plot.spectrum(js.analysis.spectrum(js.analysis.filter_matrix(js.SIAC(), line(4, 2))))
            .lines[1]
            .get_xdata()
        )
        == 12
    )


def blank(space, obstacle=None):
    scheme = js.Scheme(js.Euler(), space, boundary=js.Outflow(), obstacle=obstacle)
    solution = blank_solution(scheme, [0.0], np.asarray(space.interpolate(lambda x, y: [1, 0.5, 0, 3])))
    return dataclasses.replace(solution, mass=np.array([[1, 0.5, 0, 3]]))


def test_a_long_thin_duct_fills_its_picture():
    figure = figures.of_solution(blank(js.DGSEM(js.Mesh([(0, 50), (0, 1)], [10, 1]), 1)))
    figure.draw_without_rendering()
    box = figure.axes[0].get_position()
    assert box.width > 0.7 and box.height > 0.5 and figure.axes[0].get_ylabel() == "y, stretched × 12.5"


def test_the_picture_of_a_bluff_body_follows_its_wake():
    edges = np.r_[-30, -10, np.linspace(-1, 1, 9), 10, 30]
    ax = figures.of_solution(blank(js.SubcellDG(js.Mesh(edges=[edges] * 2), 3), js.Ball([0, 0], 0.5))).axes[0]
    np.testing.assert_allclose([ax.get_xlim(), ax.get_ylim()], [(-2.5, 9.5), (-2.5, 2.5)], rtol=0.1)
