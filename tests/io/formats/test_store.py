import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from helpers import TS, line, paper, random_state

import jaxsiac as js

SAMPLES = Path(__file__).with_name("samples")
PLANE = js.ModalDG(js.Mesh(edges=[[0, 0.4, 1], [0, 1, 1.5, 3]]), 2, js.Central())


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_solutions_are_labelled_and_come_back_whole(tmp_path):
    case = js.load_case()
    solution = case.solve(history=True)
    js.save(tmp_path / "s.nc", solution, case=case)
    assert_same(js.load(tmp_path / "s.nc"), solution)
    with xarray.open_dataset(tmp_path / "s.nc") as dataset:
        assert dataset["us"].dims == ("time", "field", "element_x", "node_x")
        np.testing.assert_array_equal(dataset["x"], case.scheme.space.coordinates[0])
        assert dataset.attrs["format_version"] == 1
        assert "sin(pi*x)" in dataset.attrs["case"]
    with pytest.raises(FileExistsError):
        js.save(tmp_path / "s.nc", solution)
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution)
    js.save(tmp_path / "s.nc", batch, overwrite=True)
    assert_same(js.load(tmp_path / "s.nc"), batch)


@pytest.mark.parametrize(
    "scheme",
    [
        paper()[0],
        js.Scheme(
            js.Advection([1, 2]),
            PLANE,
            js.BlendedCorrection(js.GlobalCorrection(js.LineSIAC(scale=3, angle=0.9)), constrained=False),
        ),
        js.Scheme(
            js.Euler(1.3),
            line(),
            js.PairwiseCorrection(2.2),
            js.NeuralViscosity(5, 3),
            js.RK4(True),
            js.Wall(),
            limiter=False,
        ),
        js.Scheme(js.Burgers(), line(), stepper=js.ButcherTableau([[0, 0], [0.5, 0]], [0, 1])),
    ],
)
def test_schemes_come_back_whole(tmp_path, scheme):
    js.save(tmp_path / "s.toml", scheme)
    assert_same(js.load(tmp_path / "s.toml"), scheme)


class Traffic(js.Equation):
    limit: float

    def flux(self, u, axis):
        return self.limit * u * (1 - u)

    def entropy(self, u):
        return u[0] ** 2


def test_own_parts_need_a_template_and_get_their_parameters(tmp_path):
    scheme = js.Scheme(Traffic(2.5), line(4, 2), boundary={"left": js.Dirichlet(0.2), "right": js.Outflow()})
    js.save(tmp_path / "s.toml", scheme)
    with pytest.raises(ValueError, match="equation.*like="):
        js.load(tmp_path / "s.toml")
    loaded, u = js.load(tmp_path / "s.toml", like=scheme.replace(limit=1.0)), random_state(scheme)
    np.testing.assert_array_equal(loaded.rhs(0.0, u), scheme.rhs(0.0, u))


@pytest.mark.filterwarnings("ignore:builtin type:DeprecationWarning")
def test_vtk_reads_the_export(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    solution = js.solve(js.Scheme(js.Advection(), PLANE), PLANE.interpolate(lambda x, y: x**2 * y), [0.0, 0.01])
    index = js.export_vtk(tmp_path / "run", solution)
    assert 'timestep="0.01" file="run_0001.vtu"' in index.read_text()
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "run_0000.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    x, y, _ = vtk_to_numpy(grid.GetPoints().GetData()).T
    np.testing.assert_allclose(vtk_to_numpy(grid.GetPointData().GetArray("u")), x**2 * y, atol=1e-13)
    boxes = np.array([grid.GetCell(i).GetBounds() for i in range(grid.GetNumberOfCells())])
    assert (boxes[:, 1] - boxes[:, 0]) @ (boxes[:, 3] - boxes[:, 2]) == pytest.approx(3)


def test_version_1_results_still_open():
    case, solution = js.load_case(SAMPLES / "case-1.toml"), js.load(SAMPLES / "solution-1.nc")
    assert solution.space == case.scheme.space
    np.testing.assert_allclose(solution.mass, 0.02, atol=1e-13)
    assert solution.history.viscosity.shape == (solution.steps, 7)
    assert js.load(SAMPLES / "scheme-1.toml").viscosity.input_weights.shape == (4, 3)
    assert js.load(SAMPLES / "history-1.nc").parameters["viscosity.c_E"][0] == 10
    assert js.load(SAMPLES / "sweep-1.nc")["loss"].dims == ("c_E", "c_max")


def test_a_stored_run_on_subcells_still_opens_with_its_equation_and_probes():
    solution = js.load(SAMPLES / "solution-1-subcell.nc")
    assert (solution.space, solution.sides) == (js.load_case("sod-subcell").scheme.space, ("open", "open"))
    np.testing.assert_allclose(solution.probe("pressure")[-1], 0.30313, rtol=5e-3)


def test_version_1_checkpoints_and_sweeps_still_resume(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "samples")
    case = js.load_case(folder / "case-1.toml")
    resumed = case.solve(checkpoint=folder / "run-checkpoint-1.npz")
    np.testing.assert_allclose(resumed.us, js.load(folder / "solution-1.nc").us, atol=1e-9)
    np.testing.assert_array_equal(resumed.ts, TS)
    history = case.tune(checkpoint=folder / "tuning-checkpoint-1.npz").history
    np.testing.assert_allclose(history.loss, js.load(folder / "history-1.nc").loss, rtol=1e-7)
    assert case.sweep(folder / "sweep-1.nc").equals(js.load(SAMPLES / "sweep-1.nc"))


@pytest.mark.slow
def test_work_that_a_release_began_on_subcells_goes_on_with_a_warning(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "samples")
    case = js.load_case(folder / "tube-1.toml")
    with pytest.warns(UserWarning, match="captured shocks otherwise"):
        resumed = case.solve(checkpoint=folder / "tube-checkpoint-1.npz")
    # The release's scheme did part of this run, so it differs from a fresh one, but by less than that one's own error.
    fresh = case.solve()
    exact = case.replace({"reference": {"kind": "riemann", "position": 0.5}}).target()
    assert np.abs(resumed.us - fresh.us)[:, 0].mean() < exact.error(fresh)
    with pytest.warns(UserWarning, match="captured shocks otherwise"):
        assert len(case.tune(checkpoint=folder / "tube-tuning-1.npz").history.loss) == 4
    with pytest.warns(UserWarning, match="captured shocks otherwise"):
        errors = case.sweep(folder / "tube-sweep-1.nc")["error"].values
    np.testing.assert_array_equal(errors[:2], js.load(SAMPLES / "tube-sweep-1.nc")["error"].values[:2])
    assert errors[2] < errors[0]
    with pytest.raises(ValueError, match="differs in the stepper"):
        case.replace({"stepper": "rk4"}).solve(checkpoint=shutil.copy(SAMPLES / "tube-checkpoint-1.npz", tmp_path))


@pytest.mark.slow
def test_a_tuning_that_began_from_a_releases_default_constants_goes_on(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "samples")
    case = js.load_case(folder / "contact-1.toml")
    with pytest.raises(ValueError, match="differs in space.shock_capturing.contact_blend"):
        case.replace({"space.shock_capturing.contact_blend": 1.0}).tune(checkpoint=folder / "contact-tuning-1.npz")
    with pytest.warns(UserWarning, match="captured shocks otherwise"):
        history = case.tune(checkpoint=folder / "contact-tuning-1.npz").history
    assert len(history.loss) == 4 and history.parameters["space.shock_capturing.contact_steepening"][0] == 5.9


def test_a_calibration_that_a_release_began_goes_on(tmp_path):
    space = js.DGSEM(js.Mesh([(0, 1)], [8]), 4)
    problem = (js.Scheme(js.Advection(0.6), space), space.interpolate(lambda x: np.sin(2 * np.pi * x)))
    ts = np.array([0.2, 0.4])
    gauge = js.Observations(ts, [0.5], np.sin(2 * np.pi * (0.5 - 0.8 * ts)), noise=0.01)
    path = shutil.copy(SAMPLES / "calibration-checkpoint-1.npz", tmp_path)
    fit = js.calibrate(*problem, gauge, "velocity", checkpoint=path)
    assert fit.converged and fit.parameters["velocity"] == pytest.approx(0.8, rel=1e-4)
    np.testing.assert_array_equal(fit.costs[:2], np.load(SAMPLES / "calibration-checkpoint-1.npz")["costs"])


def test_newer_and_damaged_files_are_refused(tmp_path):
    dataset = xarray.load_dataset(SAMPLES / "solution-1.nc")
    dataset.assign_attrs(format_version=99).to_netcdf(tmp_path / "new.nc")
    with pytest.raises(ValueError, match="Upgrade"):
        js.load(tmp_path / "new.nc")
    (tmp_path / "cut.nc").write_bytes((SAMPLES / "solution-1.nc").read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged"):
        js.load(tmp_path / "cut.nc")
