import errno
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import paper, python

import jaxsiac as js
from jaxsiac.core import basis, storage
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
