"""Training sets, read with h5py as their loaders do."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest

import jaxsiac as js
from jaxsiac.io.formats.layouts import Layout
from jaxsiac.solver.solution import blank_solution
from jaxsiac.support import storage

SPACE = js.DGSEM(js.Mesh([(0, 1), (0, 2)], [2, 3]), 1)
WAVES = {"mesh.elements": 4, "space.kind": "dgsem", "time.end": 0.04, "dataset.runs": 7, "dataset.batch": 3}


def gas(gamma, ts=(0.0, 0.1, 0.2)):
    scheme = js.Scheme(js.Euler(gamma), SPACE, boundary=[js.Periodic(), (js.Wall(), js.Outflow())])
    return blank_solution(
        scheme, ts, SPACE.interpolate(lambda x, y: scheme.equation.from_primitive([1 + x, 2, 3, 1 + y]))
    )


def batch_with_a_failure():
    batch = jax.tree.map(lambda *a: np.stack(a), gas(1.4), gas(1.5), gas(1.6))
    return dataclasses.replace(batch, status=js.Status(np.array([0, 1, 0]), batch.status.time))


def test_the_wells_layout(tmp_path):
    with pytest.warns(UserWarning, match=r"left out.*\[1\]"):
        js.export_dataset(tmp_path / "gas.hdf5", batch_with_a_failure(), cells=[2, 4])
    with h5py.File(tmp_path / "gas.hdf5") as file:
        about = [file.attrs[key] for key in ("dataset_name", "grid_type", "n_spatial_dims", "n_trajectories")]
        assert about == ["gas", "cartesian", 2, 2]
        assert list(file["dimensions"].attrs["spatial_dims"]) == ["x", "y"]
        assert [list(file[f"t{k}_fields"].attrs["field_names"]) for k in range(3)] == [
            ["density", "energy", "pressure"],
            ["momentum"],
            [],
        ]
        momentum = file["t1_fields/momentum"]
        assert (momentum.shape, momentum.dtype, list(momentum.attrs["dim_varying"])) == (
            (2, 3, 2, 4, 2),
            "f4",
            [True] * 2,
        )
        np.testing.assert_allclose(momentum[1, 2, :, 0], np.outer(1 + file["dimensions/x"][:], [2, 3]), rtol=1e-6)
        np.testing.assert_allclose(file["t0_fields/pressure"][1, 0, 0], 1 + file["dimensions/y"][:], rtol=1e-6)
        np.testing.assert_allclose(file["scalars/gamma"], [1.4, 1.6])
        sides = {
            g.attrs["bc_type"]: (*g.attrs["associated_dims"], *g["mask"]) for g in file["boundary_conditions"].values()
        }
        assert sides == {"PERIODIC": ("x", 1, 1), "WALL": ("y", 1, 0, 0, 0), "OPEN": ("y", 0, 0, 0, 1)}
        assert file["jaxsiac/failed"][:].tolist() == [[1, 1]]


def test_pdebenchs_layout(tmp_path):
    with h5py.File(js.export_dataset(tmp_path / "gas.hdf5", gas(1.4), "pdebench")) as file:
        assert {file[name].shape for name in ("density", "pressure", "Vx", "Vy")} == {(1, 3, 4, 6)}
        np.testing.assert_allclose(file["Vy"], 3, rtol=1e-6)
        np.testing.assert_allclose(file["t-coordinate"], [0, 0.1, 0.2])
        np.testing.assert_allclose(file["density"][0, 0, :, 0], 1 + file["x-coordinate"][:])


@pytest.mark.parametrize(
    ("name", "solution", "layout", "message"),
    [
        ("a.hdf5", gas(1.4), "well", "Did you mean 'the-well'"),
        ("a.h5", gas(1.4), "pdebench", "suffix .hdf5"),
        ("a.hdf5", gas(1.4, [0, 0.1, 0.3]), "the-well", "equally spaced"),
    ],
)
def test_wrong_requests_touch_nothing(tmp_path, name, solution, layout, message):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(ValueError, match=message):
        js.export_dataset(tmp_path / name, solution, layout, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def stored(path):
    with h5py.File(path) as file:
        return file["tensor"][:], file["jaxsiac/member"][:].tolist(), file["jaxsiac/values/mean"][:]


def test_a_set_is_the_same_whatever_the_batches_and_however_it_is_stopped(tmp_path, monkeypatch):
    case, write = js.load_case("burgers-waves", WAVES), storage.write_archive
    assert case.dataset(tmp_path / "whole.hdf5")[1:] == (7, {})
    tensor, members, means = stored(tmp_path / "whole.hdf5")
    assert (tensor.shape, members, len(set(means))) == ((7, 3, 16), list(range(7)), 7)
    np.testing.assert_allclose(tensor[:, -1].mean(1), tensor[:, 0].mean(1), atol=1e-6)
    assert np.corrcoef(tensor[:, 0].mean(1), means)[0, 1] > 0.99

    def killed(path, kind, header, arrays):
        # The second batch is in the file, but not yet on record.
        if header["done"] > 3:
            raise KeyboardInterrupt
        write(path, kind, header, arrays)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(storage, "write_archive", killed)
        case.dataset(tmp_path / "parts.hdf5")
    with pytest.raises(ValueError, match="another problem"):
        case.replace({"dataset.seed": 1}).dataset(tmp_path / "parts.hdf5")
    case.replace({"dataset.batch": 2}).dataset(tmp_path / "parts.hdf5")
    np.testing.assert_array_equal(stored(tmp_path / "parts.hdf5")[0], tensor)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["parts.hdf5", "whole.hdf5"]
    assert case.dataset(tmp_path / "parts.hdf5").runs == 7
    with pytest.raises(FileExistsError):
        case.replace({"dataset.runs": 8}).dataset(tmp_path / "parts.hdf5")


def test_members_that_fail_are_listed_and_not_stored(tmp_path):
    case = js.load_case("burgers-waves", WAVES | {"initial.u": "sqrt(mean) + 0*x", "constants.mean": 1})
    result = case.dataset(tmp_path / "a.hdf5")
    tensor, members, means = stored(result.path)
    assert 0 < result.runs == len(tensor) < 7
    assert sorted([*members, *result.failed]) == list(range(7))
    assert "initial data" in str(next(iter(case.dataset(result.path).failed.values())))
    np.testing.assert_allclose(tensor[:, -1, 0] ** 2, means, rtol=1e-5)


def test_the_files_in_a_folder_have_one_dataset_name(tmp_path):
    def name_in(path):
        with h5py.File(js.export_dataset(tmp_path / path, gas(1.4))) as file:
            return file.attrs["dataset_name"]

    paths = ["train/waves_0.hdf5", "train/waves_1.hdf5", "train/other.h5", "valid/waves-0.5.hdf5"]
    assert list(map(name_in, paths)) == ["waves"] * 4


LAKE = {
    "mesh.elements": 4,
    "space.degree": 1,
    "space.kind": "dgsem",
    "equation.bed": "height*x/25",
    "boundary": {"all": "wall"},
}
LAKE |= {"constants.height": 0.1, "initial": {"water_level": 1, "velocity": 0}, "time": {"end": 0.2, "interval": 0.1}}
LAKE |= {"dataset": {"runs": 4, "batch": 2, "vary": {"height": {"low": 0.1, "high": 0.3}}}}


def test_a_bed_is_a_constant_field_also_in_a_set_that_a_release_began(tmp_path, monkeypatch):
    case, write, start = js.load_case("bump", LAKE), storage.write_archive, Layout.__init__

    def as_released(self, *arguments):
        start(self, *arguments)
        self.constant = set()

    def killed(path, kind, header, arrays):
        write(path, kind, header, arrays)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Layout, "__init__", as_released)
        patch.setattr(storage, "write_archive", killed)
        case.dataset(tmp_path / "resumed.hdf5")
    for name in ("resumed.hdf5", "whole.hdf5"):
        with h5py.File(case.dataset(tmp_path / name).path) as file:
            bed = file["t0_fields/bed"]
            assert (bed.attrs["time_varying"], file["t0_fields/depth"].attrs["time_varying"]) == (False, True)
            np.testing.assert_allclose(
                bed, np.outer(file["jaxsiac/values/height"], file["dimensions/x"]) / 25, rtol=1e-5
            )


@pytest.mark.parametrize(
    ("law", "nu"), [(js.Burgers(), 0.0), (js.Burgers(0.1), 0.1 * np.pi), (js.Advection(1.0, diffusion=0.1), None)]
)
def test_pdebench_is_told_no_viscosity_but_the_true_one(law, nu, tmp_path):
    js.save(tmp_path / "run.nc", blank_solution(js.Scheme(law, SPACE), [0.0, 0.1], np.ones((1, *SPACE.shape))))
    with h5py.File(js.export_dataset(tmp_path / "a.hdf5", js.load(tmp_path / "run.nc"), "pdebench")) as file:
        assert file.attrs.get("Nu") == nu
