"""Times late in a run and map coordinates, whose first five digits say nothing."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest

import jaxsiac as js
from jaxsiac.solver.solution import blank_solution
from jaxsiac.support.numbers import find_time

DAY, EAST, NORTH = 86_400.0, 500_000.0, 4_649_000.0
SCHEME = js.Scheme(js.Advection(), js.DGSEM(js.Mesh([(EAST, EAST + 40)], [4]), 1))


def clock(ts):
    """A solution whose value is the time since the first day ended."""
    still = blank_solution(SCHEME, ts, np.ones((1, 4, 2)))
    return dataclasses.replace(still, us=still.us * (np.array(ts) - DAY).reshape(-1, 1, 1, 1))


@pytest.mark.parametrize(
    ("ts", "t", "row"),
    [
        ([DAY, DAY + 1], DAY + 5, None),
        ([DAY, DAY + 1], DAY + 0.3, None),
        ([DAY], DAY + 3, None),
        ([1.7e9], 1.7e9 + 600, None),
        ([DAY, DAY + 0.1, DAY + 0.2], DAY + 0.1, 1),
        (np.float32([DAY, DAY + 0.1, DAY + 0.2]), DAY + 0.1, 1),
        (np.arange(1, 6) / np.pi, 1.5915, 4),
        ([5 / np.pi], 1.5915, 0),
        ([1.5915], 5 / np.pi, 0),
        ([0.3], 0.1 + 0.2, 0),
        ([1e5 / np.pi, 2e5 / np.pi], 31831, 0),
        ([0.0, 0.5, 0.5], 0.5, 1),
    ],
)
def test_a_time_matches_as_it_was_typed_but_never_a_neighbour(ts, t, row):
    assert find_time(ts, t) == row


def test_nothing_is_taken_for_another_time_late_in_a_run(tmp_path):
    reference = js.Reference([DAY, DAY + 1], [0.0, 1.0], [[0.0, 0.0], [1.0, 1.0]])
    with pytest.raises(ValueError, match="no saved time 86405. Choose from: 86400, 86401"):
        reference(DAY + 5, np.array([0.5]))
    first, second = clock(DAY + np.arange(4)), clock(DAY + np.array([2, 4]))
    result = js.analysis.compare(first, second)
    assert (result.ts.tolist(), result.Linf["u"].tolist()) == ([DAY + 2], [0])
    with pytest.raises(ValueError, match="target's mesh, degree and times"):
        js.Target(SCHEME, second).error(clock(DAY + np.array([1, 3])))
    js.save(tmp_path / "run.csv", first)
    with pytest.raises(ValueError, match="none is the start, t = 86404"):
        js.read_initial(tmp_path / "run.csv", SCHEME, DAY + 4)


def test_boxes_at_map_coordinates_are_told_apart():
    beside = js.Scheme(js.Advection(), js.DGSEM(js.Mesh([(EAST + 2, EAST + 42)], [4]), 1))
    with pytest.raises(ValueError, match="on the same box"):
        js.analysis.compare(clock([DAY]), blank_solution(beside, [DAY], np.ones((1, 4, 2))))


def test_labels_and_training_sets_keep_the_digits_that_differ(tmp_path):
    ts = DAY + np.arange(3) / 1000
    probes = js.Probes(EAST + np.array([[10.0], [30.0]]), ts, np.zeros((3, 1, 2)))
    run = dataclasses.replace(clock(ts), probes=probes)
    assert [line.get_label() for line in js.plot.probes(run).lines] == ["x = 500010", "x = 500030"]
    assert js.plot.solution(run, ts[1]).get_title() == "t = 86400.001"
    with h5py.File(js.export_dataset(tmp_path / "late.hdf5", run)) as file:
        np.testing.assert_allclose(np.diff(file["dimensions/time"]), 1e-3, rtol=1e-6)


def test_float32_keeps_a_bed_a_state_and_its_values_at_map_coordinates():
    with jax.enable_x64(False):
        s = np.arange(5.0)
        bed = js.Bed([EAST + s, NORTH + s], np.tile(0.5 * s, (5, 1)))
        space = js.DGSEM(js.Mesh([(EAST, EAST + 4), (NORTH, NORTH + 4)], [2, 4]), 3)
        scheme = js.Scheme(js.ShallowWater(bed=bed), space, boundary=js.Wall())
        u0, y = js.still_water(scheme, 3.0), NORTH + np.array([0.1, 2.3])
        assert u0.dtype == "float32"
        np.testing.assert_allclose(space.evaluate(u0, EAST + 1 + 0 * y, y)[0], 3 - 0.5 * (y - NORTH), atol=1e-5)
        # What runs within the loop has only float32's positions.
        with pytest.warns(UserWarning, match=r"x is rounded to steps of 0\.031 for the source.*float64"):
            jax.eval_shape(lambda u: js.solve(scheme.replace(source=lambda u, t, x, y: 0 * u), u, [0.1]).us, u0)
        gauged = js.solve(scheme, u0, [0.0], probes=np.c_[EAST + 1 + 0 * y, y])
        np.testing.assert_allclose(gauged.probe("depth")[0], 3 - 0.5 * (y - NORTH), atol=1e-5)
