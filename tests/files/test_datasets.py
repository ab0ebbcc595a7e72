"""Training sets, read with h5py as their loaders do."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest

import jaxsiac as js
from jaxsiac import storage
from jaxsiac.solver.solution import blank_solution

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
