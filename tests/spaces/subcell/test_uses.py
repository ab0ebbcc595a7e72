"""Subcells through the rest of the library: gradients, tuning, batches, files and pictures."""

import jax
import numpy as np
import pytest
from helpers import python

import jaxsiac as js
from benchmarks import tangents

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def burgers():
    return js.load_case("burgers-subcell", {"time.save": [0.5, 1.0], "initial.u": "sin(pi*x) + 0.73"})


@slow
def test_tuning_from_a_poor_start_lowers_the_error_also_elsewhere():
    changes = {"equation.kind": "advection", "initial.u": "abs(x - 1) < 0.4", "time.save": 2, "space.steepness": 0.3}
    poor = js.load_case(
        "burgers-subcell", changes | {"reference": {"kind": "formula", "state": {"u": "abs(x - 1) < 0.4"}}}
    )
    tuned, history = poor.tune(iterations=12)
    assert list(history.parameters) == ["space.steepness"]
    assert history.error[history.best] < 0.5 * history.error[0]
    assert poor.with_parameters(tuned).scheme.space.steepness == tuned.space.steepness
    u0 = tuned.space.interpolate(lambda x: (x > 0.71) * np.cos(x))
    before, after = (np.abs(js.solve(s, u0, [2.0]).us[0] - u0).mean() for s in (poor.scheme, tuned))
    assert after < 0.7 * before


def test_a_batch_varies_the_steepness(burgers):
    batch = js.solve_batch(burgers.scheme, burgers.u0, burgers.ts, {"steepness": [0.0, 2.0, -1.0]}, throw=False)
    np.testing.assert_allclose(batch.us[1], burgers.solve().us, atol=1e-10)
    assert np.abs(batch.us[0] - batch.us[1]).max() > 0.01
    assert "steepness" in str(batch.status[2])


def test_results_are_saved_resumed_and_drawn(burgers, tmp_path):
    solution = burgers.solve(checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(burgers.solve(checkpoint=tmp_path / "run.npz").us, solution.us)
    with pytest.raises(ValueError, match="another problem.*steepness"):
        burgers.replace({"space.steepness": 1}).solve(checkpoint=tmp_path / "run.npz")
    js.save(tmp_path / "run.nc", solution)
    loaded = js.load(tmp_path / "run.nc")
    assert loaded.space == burgers.scheme.space
    np.testing.assert_allclose(js.read_initial(tmp_path / "run.nc", burgers.scheme, 1.0), solution.us[-1], atol=1e-13)
    np.testing.assert_array_equal(js.plot.solution(loaded).lines[0].get_ydata(), solution.us[-1].ravel())


@pytest.mark.parametrize("name", ["double-mach", "kpp"])
def test_formula_laws_and_split_sides_are_saved_whole(name, tmp_path):
    scheme = js.load_case(name, {"space.steepness": 1.25}).scheme
    js.save(tmp_path / "scheme.toml", scheme)
    loaded = js.load(tmp_path / "scheme.toml")
    assert jax.tree.structure(loaded) == jax.tree.structure(scheme)
    assert loaded.parameters == scheme.parameters


@pytest.mark.parametrize("kind", [js.SubcellDG, js.ModalDG])
def test_where_lets_in_what_flows_through_its_part_of_a_side(kind):
    inlet = js.Where(lambda t, x, y: (y < 0.25) & (t < 1), js.Dirichlet(2.0), js.Dirichlet(0.0))
    space = kind(js.Mesh([(0, 1)] * 2, [3, 4]), 2)
    scheme = js.Scheme(js.Advection([3, 0]), space, boundary={"left": inlet, "right": js.Outflow()})
    u = space.interpolate(lambda x, y: 0)
    np.testing.assert_allclose([space.integrate(scheme.rhs(t, u))[0] for t in (0.0, 2.0)], [1.5, 0], atol=1e-4)


@slow
def test_gradients_match_finite_differences():
    space = js.SubcellDG(js.Mesh([(0, 1)] * 2, [26, 24]), 2)
    scheme = js.Scheme(js.Burgers(), space, js.PairwiseCorrection(), js.EntropyViscosity())
    shape = space.interpolate(lambda x, y: ((x - 0.4) ** 2 + (y - 0.5) ** 2 < 0.05) * (1 + x) + 0.3)

    @jax.jit
    @jax.value_and_grad
    def loss(p):
        return js.solve(scheme.replace(steepness=p[0], c_E=p[1]), p[2] * shape, [0.05]).entropy[0]

    point = np.array([1.6, 2.0, 1.1])
    wanted = [(loss(point + h)[0] - loss(point - h)[0]) / 2e-7 for h in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(loss(point)[1], wanted, rtol=1e-4, atol=1e-8)


@slow
@pytest.mark.parametrize("name", ["woodward-colella-subcell", "thacker"])
def test_tangents_stay_of_the_size_of_the_solution(name):
    """The benchmark `tangents` does this for every case on subcells."""
    assert tangents.growth(name) < tangents.MOST_GROWTH


SHARDED = """
import jax, numpy as np, jaxsiac as js
jax.config.update("jax_enable_x64", True)
space = js.SubcellDG(js.Mesh([(0, 1)] * 2, [6, 4]), 2)
scheme = js.Scheme(js.Burgers(), space, boundary=[js.Outflow(), js.Periodic()])
u0 = space.interpolate(lambda x, y: np.sin(6 * x) + (y < 0.4))
whole, split = (js.solve(scheme, u, [0.2]).us for u in (u0, js.shard(u0)))
assert len(split.sharding.device_set) == 3
np.testing.assert_allclose(split, whole, atol=1e-9)
"""


@slow
def test_a_sharded_run_agrees():
    python(SHARDED, JAX_NUM_CPU_DEVICES="3")
