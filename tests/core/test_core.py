import errno
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import paper, python

import jaxsiac as js
from jaxsiac.core import basis, memory, storage
from jaxsiac.core.fusion import once
from jaxsiac.core.linear import contract


@pytest.mark.parametrize("points", [2, 3, 6, 11, 25])
def test_lobatto_rule_and_derivative_are_exact_for_polynomials(points):
    nodes, weights = basis.lobatto(points)
    assert weights @ nodes ** (2 * points - 4) == pytest.approx(2 / (2 * points - 3), rel=1e-13)
    slope = basis.derivative(nodes) @ nodes ** (points - 1)
    np.testing.assert_allclose(slope, (points - 1) * nodes ** (points - 2), atol=1e-11)


def test_own_primitives_agree_with_a_matrix_product_under_every_transformation():
    matrix, x = np.arange(6.0).reshape(2, 3), jnp.sin(jnp.arange(60.0)).reshape(5, 3, 4)
    own, plain = (lambda v: once(contract(matrix, v, 0)) ** 2), (lambda v: (matrix @ v) ** 2)
    for transform in (lambda f: f, jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(jax.vmap(transform(own)))(x), jax.vmap(transform(plain))(x), atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(1, 0)], "elements": [4]}, "low < high"),
        ({"bounds": [(0, 1)], "elements": [0]}, "elements"),
        ({"bounds": [(0, 1)], "elements": [4, 4]}, "one count"),
        ({"edges": [[0, 0.5, 0.4]]}, "edge 2"),
    ],
)
def test_bad_meshes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.Mesh(**arguments)


def test_a_full_disk_keeps_the_earlier_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    storage.write_bytes(tmp_path / "a", b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left.*intact"):
        storage.write_bytes(tmp_path / "a", b"later")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_importing_changes_no_setting_and_loads_no_heavy_library():
    code = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxsiac as js
assert before[0] == dict(os.environ) and all(jax.config.values[k] == v for k, v in before[1].items())
assert not {"matplotlib", "xarray", "h5py", "pydantic", "typer"} & set(sys.modules)
case = js.load_case()
solution = case.solve()
print(solution.us.dtype, round(float(solution.entropy[-1]), 3))
"""
    assert python(code).strip() == "float32 0.078"


def test_a_scheme_prints_its_values():
    assert "viscosity=EntropyViscosity(c_E=10, c_max=1," in repr(paper()[0])


def test_a_file_in_use_is_waited_for_and_the_new_one_kept(tmp_path, monkeypatch):
    replace, refusals = os.replace, [1, 1]

    def like_windows(source, target):
        if target == tmp_path / "a.nc" and refusals:
            refusals.pop()
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", like_windows)
    monkeypatch.setattr(storage, "_WAITS", (0, 0, 0))
    storage.write_bytes(tmp_path / "a.nc", b"first")
    refusals += [1] * 3
    with pytest.warns(UserWarning, match="Close it.*a.new.nc"), storage.unless_locked():
        storage.write_bytes(tmp_path / "a.nc", b"second")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"a.nc": b"first", "a.new.nc": b"second"}


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(FileExistsError), storage.atomic(tmp_path / "a", overwrite=False) as temporary:
        temporary.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert (tmp_path / "a").read_text() == "theirs"


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "4000", "slurm/job_7/step_0/memory.max": "max"}),
        ("5:cpu:/other\n4:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": "4000"}),
        ("0::/docker/outside", {"memory.max": "4000"}),
    ],
)
def test_the_memory_limit_of_a_job_or_container(tmp_path, listing, files):
    for name, text in (files | {"listing": listing}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.cgroup_limits(tmp_path / "listing", tmp_path) == [4000]


def test_huge_kernels_and_quadratures_are_refused():
    with pytest.raises(ValueError, match="limit of 1024.*Lower the scale"):
        js.SIAC(scale=1e9)
    with pytest.raises(ValueError, match="quadrature.*to 128"):
        js.ModalDG(js.Mesh([(0, 1)], [4]), 3, quadrature=10**6)
