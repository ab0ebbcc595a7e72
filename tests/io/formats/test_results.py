"""What users take away: derived quantities, tables, VTK files, comparisons and probes."""

import csv
import dataclasses

import jax
import numpy as np
import pytest
import xarray
from unit_line import advection, line, sine

import jaxsiac as js
from jaxsiac.solver.solution import blank_solution
from jaxsiac.support import storage


def resting(equation, space, primitive, ts=(0.0,)):
    """A solution that holds these values, without a run."""
    scheme = js.Scheme(equation, space)
    return blank_solution(scheme, ts, np.asarray(space.interpolate(lambda *x: equation.from_primitive(primitive(*x)))))


GAS = resting(js.Euler(5 / 3), line(), lambda x: [2, 3 * x, 1.2])
BOX = js.Mesh([(0, 1), (0, 2), (0, 3)], [2, 3, 2])


def test_quantities_by_name_fresh_loaded_and_in_a_batch(tmp_path):
    x = line().coordinates[0][None]
    js.save(tmp_path / "a.nc", GAS)
    for solution in (GAS, js.load(tmp_path / "a.nc")):
        np.testing.assert_allclose([solution.field(n) for n in ("velocity", "Mach number")], [3 * x] * 2, atol=1e-14)
        np.testing.assert_allclose(solution.field("pressure"), 1.2)
    batch = jax.tree.map(lambda *a: np.stack(a), GAS, GAS.with_equation(js.Euler(2.0)))
    np.testing.assert_allclose(batch.field("pressure").mean((1, 2, 3)), [1.2, 1.8])
    water = resting(js.ShallowWater(2.0), line(), lambda x: [8, 2])
    np.testing.assert_allclose([water.field("water level").mean(), water.field("froude").mean()], [8, 0.5])
    with pytest.raises(ValueError, match="Did you mean 'pressure'"):
        GAS.field("presure")


def test_an_older_file_gets_its_equation_from_its_case_or_says_what_it_lacks(tmp_path):
    case = js.load_case("sod")
    entropy = case.scheme.space.integrate(case.scheme.equation.entropy(case.u0)[None])
    solution = dataclasses.replace(
        blank_solution(case.scheme, [0.0], case.u0), equation=None, sides=None, entropy=entropy
    )
    for name, recorded in (("bare", None), ("right", case), ("other", case.replace({"equation.gamma": 1.6}))):
        js.save(tmp_path / f"{name}.nc", solution, case=recorded)
    assert js.load(tmp_path / "right.nc").field("pressure").min() == pytest.approx(0.1)
    for name in ("bare", "other"):
        assert js.load(tmp_path / f"{name}.nc").field("velocity").max() == 0
        with pytest.raises(ValueError, match="with_equation"):
            js.load(tmp_path / f"{name}.nc").field("mach")


@pytest.mark.parametrize("space", [line(), js.SubcellDG(js.Mesh([(0, 1)] * 2, [3, 2]), 2), js.DGSEM(BOX, 1)])
def test_a_table_reads_back(tmp_path, space):
    solution = resting(js.Euler(), space, lambda *x: [1 + sum(x), *[0.5] * len(x), 2], ts=[0.1, 0.2])
    js.save(tmp_path / "a.csv", solution)
    assert {"t", "x", "pressure", "mach"} < set((tmp_path / "a.csv").read_text().split()[0].split(","))
    reference = js.read_reference(tmp_path / "a.csv", js.Scheme(js.Euler(), space))
    x = [np.array([0.4, 0.6])] * space.mesh.dim
    np.testing.assert_allclose(reference(0.2, *x), space.evaluate(solution.us[1], *x), atol=1e-12)


def test_text_stays_text_and_wrong_requests_touch_nothing(tmp_path):
    named = dataclasses.replace(GAS, fields=("=1+1", 'a,"b"', "ρ"), equation=None)
    with js.export_csv(tmp_path / "a.csv", named, cells=2).open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["t", "x", "'=1+1", 'a,"b"', "ρ"]
    np.testing.assert_allclose(np.array(rows[1:], float)[:, 1:4], [[0.25, 2, 1.5], [0.75, 2, 4.5]])
    before = (tmp_path / "a.csv").read_bytes()
    with pytest.raises(ValueError, match="no field 'heat'"):
        js.export_csv(tmp_path / "a.csv", GAS, fields=["heat"], overwrite=True)
    with pytest.raises(ValueError, match="suffix .xlsx"):
        js.save(tmp_path / "a.xlsx", GAS)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
@pytest.mark.parametrize("kind", [js.DGSEM, js.SubcellDG])
def test_vtk_reads_three_dimensions(tmp_path, kind):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    js.export_vtk(tmp_path / "run", resting(js.Euler(), kind(BOX, 2), lambda x, y, z: [1, 0, 0, z, 1 + x * y]))
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(tmp_path / "run_0000.vtu"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    x, y, z = vtk_to_numpy(grid.GetPoints().GetData()).T
    for name, wanted in (("pressure", 1 + x * y), ("velocity_z", z)):
        np.testing.assert_allclose(vtk_to_numpy(grid.GetPointData().GetArray(name)), wanted, atol=1e-12)
    np.testing.assert_allclose(vtk_to_numpy(grid.GetPointData().GetVectors()), np.outer(z, [0, 0, 1]), atol=1e-12)
    volumes = vtk_to_numpy(grid.GetCellData().GetArray("Volume"))
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(6)


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
def test_vtk_files_are_compressed_and_keep_a_decimal_point_in_their_name(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    # The points fill several blocks of compression.
    space = js.DGSEM(js.Mesh([(0, 3), (0, 1)], [90, 60]), 1)
    solution = resting(js.ShallowWater(), space, lambda x, y: [1, 2, -3])
    assert js.export_vtk(tmp_path / "mach_0.5", solution, fields=["Velocity"]).name == "mach_0.5.pvd"
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "mach_0.5_0000.vtu"))
    reader.Update()
    velocity = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("velocity"))
    np.testing.assert_allclose(velocity, np.tile([2, -3, 0], (90 * 60 * 9, 1)), atol=1e-12)
    assert (tmp_path / "mach_0.5_0000.vtu").stat().st_size < velocity.nbytes


def test_a_stopped_vtk_export_leaves_nothing_in_the_way(tmp_path, monkeypatch):
    solution = resting(js.ShallowWater(), js.DGSEM(js.Mesh([(0, 1)] * 2, [1, 1]), 1), lambda x, y: [1, 0, 0], [0, 1])
    write = storage.write_bytes

    def stopped(path, data):
        if path.suffix == ".pvd":
            raise KeyboardInterrupt
        write(path, data)

    monkeypatch.setattr(storage, "write_bytes", stopped)
    with pytest.raises(KeyboardInterrupt):
        js.export_vtk(tmp_path / "run", solution)
    assert not list(tmp_path.iterdir())


def test_the_summary_gives_each_entropy_its_time():
    assert str(GAS).splitlines()[2:4] == ["  1 save time at 0, 0 steps", "  entropy: 0 at t = 0"]


def test_a_map_of_the_water_level_leaves_out_dry_land():
    space = js.SubcellDG(js.Mesh([(0, 1)] * 2, [3, 3]), 1)
    scheme = js.Scheme(js.ShallowWater(bed=lambda x, y: 10 * x), space, boundary=js.Wall())
    lake = blank_solution(scheme, [0.0], js.still_water(scheme, 4.0))
    shown = js.plot.solution(lake, field="water_level").collections[0].get_array()
    assert (shown.min(), shown.max(), shown.mask.mean()) == pytest.approx((4, 4, 2 / 3))


def test_slices_cuts_and_schlieren_show_what_they_say():
    solution = resting(js.Euler(), js.DGSEM(BOX, 1), lambda x, y, z: [1 + (x < 0.5), 0, 0, 0, 1 + y + 10 * z])
    ax = js.plot.solution(solution, field="pressure", plane={"z": 1})
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "y", "t = 0, z = 1")
    assert ax.collections[0].get_array().mean() == pytest.approx(12)
    shade = js.plot.schlieren(solution, plane="y", ax=ax.figure.add_subplot()).collections[0].get_array()
    assert (np.flatnonzero(shade[0] < 0.5) - shade.shape[1] // 2).tolist() == [-1, 0]
    cut = js.analysis.line_cut(solution, (0, 0, 0), (0, 1.5, 2), points=3, fields=["pressure"])
    np.testing.assert_allclose([cut["distance"], cut["pressure"]], [[0, 1.25, 2.5], [1, 11.75, 22.5]])


def test_two_solutions_are_compared_on_different_meshes():
    other = resting(js.Euler(5 / 3), js.SubcellDG(js.Mesh([(0, 1)], [5]), 2), lambda x: [2, 3 * x, 1.2 + x], ts=[0, 1])
    result = js.analysis.compare(GAS, other, fields=["density", "pressure"])
    found = [result.L1["density"], result.L1["pressure"], result.L2["pressure"], result.Linf["pressure"]]
    np.testing.assert_allclose(np.ravel(found), [0, 0.5, 3**-0.5, 1], atol=1e-4)


def test_probes_follow_a_wave_at_every_step_and_are_saved(tmp_path):
    u0, points = line().interpolate(sine), [0.2, 0.7]
    solution = js.solve(advection(), u0, [0.3, 0.5], probes=points, checkpoint=tmp_path / "run.npz")
    t = np.asarray(solution.probes.t)
    assert (len(t), t[0], t[-1], solution.history) == (solution.steps + 1, 0, 0.5, None)
    np.testing.assert_allclose(solution.probe("u"), sine(np.array(points) - t[:, None]), atol=2e-3)
    js.save(tmp_path / "a.nc", solution)
    np.testing.assert_array_equal(js.load(tmp_path / "a.nc").probe(), solution.probe())
    assert xarray.load_dataset(tmp_path / "a.nc")["probes_us"].dims == ("probe_time", "field", "probe")
    with pytest.raises(ValueError, match="probe at x = 1.5"):
        js.solve(advection(), u0, [0.1], probes=[1.5])

    def total(size):
        return js.solve(advection(), size * u0, [0.3, 0.5], probes=points, max_steps=99).probe()[: len(t), 0].sum()

    with pytest.warns(UserWarning, match="padded with NaN.*ts="):
        assert jax.grad(total)(1.0) == pytest.approx(float(solution.probe()[:, 0].sum()))


def test_readings_of_a_probe_at_given_times_have_right_gradients():
    gas = js.Euler()
    space = js.ModalDG(js.Mesh([(0, 1)], [6]), 4)
    scheme = js.Scheme(gas, space)
    wave = space.interpolate(lambda x: np.sin(2 * np.pi * x))[0]
    ts = np.linspace(0, 0.4, 41)

    def run(height):
        u0 = gas.from_primitive([1 + height * wave, 1.0, 1.0])
        return js.solve(scheme, u0, [0.4], probes={"a": 0.3, "b": 0.55}, max_steps=400)

    def measures(height):
        # Where the pressure is uniform, this is proportional to the density.
        series = 1.4 * run(height).probe("mach", "b", ts=ts) ** 2
        return jax.numpy.stack([series[-1], series.max(), series.mean()])

    exact = np.sin(2 * np.pi * (0.55 - ts))
    np.testing.assert_allclose(jax.jacrev(measures)(0.1), [exact[-1], 1, exact.mean()], atol=1e-3)
    readings = jax.vmap(run)(np.array([0.1, 0.2])).probe("density", ts=[0.4, 0.41])
    np.testing.assert_allclose(readings[:, 0, 1], 1 + np.array([0.1, 0.2]) * exact[-1], atol=1e-3)
    assert readings.shape == (2, 2, 2) and np.isnan(readings[:, 1]).all()
