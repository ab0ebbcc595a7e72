from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import line
from matplotlib.figure import Figure

import jaxsiac as js
from jaxsiac.cli import figures
from jaxsiac.solver.solution import blank_solution
from jaxsiac.support.trees import copy_with

SAMPLES = Path(__file__).parents[1] / "io" / "formats" / "samples"
EAST = 500_000.0


def at_rest(equation, mesh, primitive, **parts):
    scheme = js.Scheme(equation, js.SubcellDG(mesh, 1), **parts)
    u = scheme.space.interpolate(lambda *x: equation.from_primitive(primitive(*x)))
    return blank_solution(scheme, [0.0, 60.0], np.asarray(u))


def lake(dim, gravity=9.81):
    water = js.ShallowWater(gravity, bed=lambda x, *_: 0.01 * (x - EAST))
    mesh = js.Mesh([(EAST, EAST + 40)] * dim, [3] * dim)
    return at_rest(water, mesh, lambda x, *_: [1 - 0.01 * (x - EAST), *[0] * dim], boundary=js.Wall())


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    plot(*arguments, ax=ax, **options)
    ax.figure.draw_without_rendering()
    return ax


def colour_bars(ax):
    return [artist.colorbar.ax.get_ylabel() for artist in ax.collections if artist.colorbar is not None]


@pytest.mark.filterwarnings("ignore:Animation was deleted")
def test_every_default_plot_labels_its_axes_and_its_colour_bar():
    solution, history, sweep = (js.load(SAMPLES / f"{name}-1.nc") for name in ("solution", "history", "sweep"))
    water = lake(2)
    depth = water.us[0, 0]
    flood = js.Flood(
        max_depth=depth,
        max_speed=depth,
        arrival_time=depth,
        volumes={"left": np.arange(2.0)},
        stored=np.arange(2.0),
        wet_depth=0.01,
    )
    water = copy_with(water, flood=flood, probes=js.Probes(np.full((1, 2), EAST + 9), water.ts, np.ones((2, 3, 1))))
    fit = object.__new__(js.Calibration)
    vars(fit).update(
        scheme=js.Scheme(js.Burgers(), line(4, 2)),
        observations=(js.Observations([0.0, 1.0], [0.5], np.ones((2, 1))),),
        predicted=(np.ones((2, 1)),),
        misfit=1.0,
    )
    forces = xarray.Dataset({name: ("alpha", [0.0, 1.0]) for name in ("lift", "drag", "status")}, {"alpha": [0, 1]})
    subjects = {
        **dict.fromkeys(["solution", "schlieren", "cross_section", "probes", "flood", "volumes", "animate"], water),
        "hydrographs": water,
        "history": solution,
        "convergence": js.analysis.Convergence(np.array([10, 20]), np.array([[1.0], [0.125]])),
        "response": js.SIAC(),
        "spectrum": js.analysis.spectrum(np.eye(2)),
        "tuning": history,
        "calibration": fit,
        "landscape": sweep,
        "surface": {"x": [0, 1], "cp": [1, 0]},
        "polar": forces,
        "residuals": copy_with(solution, residuals=np.array([1.0, 0.1])),
    }
    assert set(subjects) == set(js.plot.__all__)
    for name, subject in subjects.items():
        ax = drawn(getattr(js.plot, name), subject)
        assert ax.get_xlabel() and ax.get_ylabel() and all(colour_bars(ax)), name
        assert len(colour_bars(ax)) == (name in ("solution", "flood", "animate", "landscape")), name


def test_water_has_units_only_under_the_gravity_of_the_earth():
    ax = drawn(js.plot.solution, lake(2), field="velocity_x")
    assert (ax.get_xlabel(), ax.get_title(), colour_bars(ax)) == ("x (m)", "t = 60 s", ["x-velocity (m/s)"])
    assert ax.xaxis.get_offset_text().get_text() == "" and "500000" in [x.get_text() for x in ax.get_yticklabels()]
    ax = drawn(js.plot.solution, lake(1, gravity=1.0), field="water_level")
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "water level", "t = 60")
    assert ax.get_legend_handles_labels()[1] == ["bed", "solution"]


def test_a_command_draws_the_quantities_that_vary():
    shear = at_rest(js.NavierStokes(mu=0.1), js.Mesh([(0, 1)] * 2, [2, 2]), lambda x, y: [1 + y, y, 0, 100])
    names = [name for ax in figures.of_solution(shear).axes for name in colour_bars(ax)]
    assert names == ["density", "x-velocity", "temperature"]
    slow = at_rest(js.Euler(), js.Mesh([(0, 1)] * 3, [2] * 3), lambda x, y, z: [1, y, 0, 0, 100])
    assert [name for ax in figures.of_solution(slow).axes for name in colour_bars(ax)] == ["speed"] * 3


def test_a_picture_zooms_in_on_an_obstacle_in_a_stretched_mesh():
    edges = [-20, -5, -1, -0.5, 0, 0.5, 1, 5, 20]
    run = at_rest(js.Euler(), js.Mesh(edges=[edges] * 2), lambda x, y: [1, 0, 0, 1], obstacle=js.Ball([0, 0], 0.6))
    low, high = drawn(js.plot.solution, run).get_xlim()
    assert -5 < low < -1 and 1 < high < 5
