import jax
import numpy as np
import pytest
from helpers import TS, entropy_rate, paper, random_state

import jaxsiac as js

slow = pytest.mark.slow


def corrected(filter, mesh, boundary):
    return js.Scheme(js.Burgers(), js.DGSEM(mesh, 3), js.GlobalCorrection(filter), boundary=boundary)


@pytest.mark.parametrize(
    ("shape", "mesh", "boundary"),
    [
        ((1, 1, 1.0), js.Mesh([(0, 1)], [7]), js.Periodic()),
        ((3, 2, 1.3), js.Mesh([(0, 1)], [3]), js.Periodic()),
        ((3, 3, 1.7), js.Mesh(edges=[[0, 1, 3, 4, 4.5]]), js.Outflow()),
        pytest.param((1, 2, 0.9), js.Mesh([(0, 1), (0, 3)], [4, 5]), js.Outflow(), marks=slow),
    ],
)
def test_a_tunable_kernel_is_the_papers_at_the_same_scale(shape, mesh, boundary):
    fixed, tunable = (corrected(kind(*shape), mesh, boundary) for kind in (js.SIAC, js.TunableSIAC))
    u = random_state(fixed)
    np.testing.assert_allclose(tunable.rhs(0.0, u), fixed.rhs(0.0, u), atol=1e-11)


def test_a_blend_is_the_filter_of_the_blended_kernel_and_is_saved_whole(tmp_path):
    blend = js.BlendedFilter(js.TunableSIAC(3, 2, 1.2), js.SIAC(1, 1, 0.8), 0.3)
    space = js.DGSEM(js.Mesh([(0, 1)], [9]), 3)
    first, second, both = (js.analysis.filter_matrix(f, space).toarray() for f in (blend.first, blend.second, blend))
    np.testing.assert_allclose(both, 0.3 * first + 0.7 * second, atol=1e-14)

    scheme = js.Scheme(js.Burgers(), space, js.GlobalCorrection(blend))
    u = random_state(scheme)
    term = np.ravel(scheme.rhs(0.0, u) - scheme.replace(correction=None).rhs(0.0, u))
    rough = u.ravel() - js.analysis.conservative(both, space) @ np.ravel(u)
    np.testing.assert_allclose(term, scheme.diagnostics(0.0, u).alpha * rough, atol=1e-12)
    js.save(tmp_path / "scheme.toml", scheme)
    assert repr(js.load(tmp_path / "scheme.toml")) == repr(scheme)


@slow
def test_the_gradients_by_the_scales_and_the_weight_agree_with_differences():
    blend = js.BlendedFilter(js.TunableSIAC(1, 2, 0.6), js.TunableSIAC(3, 2, 1.1), 0.7)
    scheme, u0 = paper(2.0, 0.1, correction=js.GlobalCorrection(blend))

    @jax.jit
    def loss(values):
        changed = scheme.replace(**dict(zip(["first.scale", "second.scale", "weight"], values, strict=True)))
        return (js.solve(changed, u0, TS[:2], dt=1e-3).us[-1] ** 4).sum()

    start = np.array([0.6, 1.1, 0.7])
    differences = [(loss(start + step) - loss(start - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(loss)(start), differences, rtol=1e-4)


@slow
def test_the_tuned_kernel_halves_the_excess_error_and_has_no_spikes():
    case = js.load_case("burgers-kernel")
    result = case.tune()
    us = np.asarray(case.with_parameters(result.scheme).solve().us[:, 0])
    assert result.history.error[result.history.best] < 0.018
    # The shock's own jump is near 2. With the paper's kernel, tuned, the elements are 0.17 apart.
    assert np.abs(us[:, 1:, 0] - us[:, :-1, -1]).max() < 0.05


def test_a_fixed_scale_and_wrong_blends_are_refused_with_the_remedy():
    scheme, u0 = paper()
    with pytest.raises(ValueError, match="use TunableSIAC"):
        js.tune(scheme, u0, js.exact.burgers_sine, ts=[0.1], parameters="scale")
    with pytest.raises(ValueError, match="use TunableSIAC"):
        jax.grad(lambda scale: js.SIAC(scale=scale).scale)(1.0)
    with pytest.raises(ValueError, match="BlendedCorrection"):
        js.BlendedFilter(js.LineSIAC(), js.SIAC())
    with pytest.raises(ValueError, match="from 0 to 1"):
        js.BlendedFilter(js.SIAC(), js.SIAC(), 1.5)


@pytest.mark.parametrize("correction", [js.GlobalCorrection(dissipative=True), js.DissipativeCorrection(gain=3.0)])
def test_a_dissipative_correction_only_removes_entropy(correction):
    plain = js.Scheme(js.Burgers(), js.DGSEM(js.Mesh([(0, 1)], [3]), 4, js.Central()))
    scheme = plain.replace(correction=correction)
    rates = np.array([[entropy_rate(s, random_state(s, seed)) for s in (plain, scheme)] for seed in range(20)])
    assert (rates[:, 0] > 0).any() and (rates[:, 0] < 0).any()
    np.testing.assert_array_less(rates[:, 1], np.minimum(rates[:, 0], 0) + 1e-14)
    if isinstance(correction, js.GlobalCorrection):
        np.testing.assert_allclose(rates[:, 1], np.minimum(rates[:, 0], 0), atol=1e-14)


STABILISED = {
    "space": {"kind": "modal", "degree": 3, "quadrature": 4, "flux": "hllc"},
    "correction": "dissipative",
    "viscosity": None,
    "limiter": False,
}


@slow
def test_the_stabiliser_finishes_shear_layers_that_blow_up_without_it():
    case = js.load_case("kelvin-helmholtz", STABILISED | {"mesh.elements": [12, 12], "time.save": [15]})
    assert case.replace({"correction": None}).solve(throw=False).status.time < 4
    np.testing.assert_allclose(case.solve().mass[0], case.scheme.space.integrate(case.u0), atol=1e-11)


@slow
def test_the_stabiliser_keeps_the_order_on_the_vortex():
    errors = []
    for count in (24, 48):
        case = js.load_case("vortex", STABILISED | {"mesh.elements": [count] * 2, "time.cfl": 0.4})
        errors.append(case.target().error(case.solve()))
    assert np.log2(errors[0] / errors[1]) > 3.8
