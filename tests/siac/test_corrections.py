import numpy as np
import pytest
from helpers import TS, entropy_rate, line, paper, random_state, sine
from hypothesis import given
from hypothesis import strategies as st

import jaxsiac as js

BOX = js.Mesh(edges=[[0, 0.3, 0.5, 1], [0, 1, 1.5]])


@pytest.mark.parametrize(
    "scheme",
    [
        js.Scheme(js.Burgers(), line(4, 1), js.PairwiseCorrection()),
        js.Scheme(js.Burgers(), line(1, 9), js.PairwiseCorrection(2.5), js.EntropyViscosity()),
        js.Scheme(js.Burgers(), js.DGSEM(js.Mesh([(0, 1)] * 3, [2, 3, 2]), 2), js.PairwiseCorrection()),
        js.Scheme(
            js.ShallowWater(), js.DGSEM(BOX, 2), js.PairwiseCorrection(), js.EntropyViscosity(), boundary=js.Wall()
        ),
        js.Scheme(
            js.Euler(), line(5, 2, js.ModalDG), js.PairwiseCorrection(), js.NeuralViscosity(), boundary=js.Wall()
        ),
        js.Scheme(js.Euler(), line(5, 3), js.BlendedCorrection(), js.EntropyViscosity()),
        js.Scheme(js.ShallowWater(), js.DGSEM(BOX, 2), js.GlobalCorrection(js.LineSIAC()), js.EntropyViscosity()),
    ],
)
@given(seed=st.integers(0, 1000))
def test_mass_holds_and_entropy_never_rises_on_a_closed_domain(scheme, seed):
    u = random_state(scheme, seed)
    assert abs(scheme.space.integrate(scheme.rhs(0.0, u))[0]) < 1e-12
    assert entropy_rate(scheme, u) < 1e-12


@given(seed=st.integers(0, 1000))
def test_blends_have_the_least_entropy_residual(seed):
    scheme = js.Scheme(js.Burgers(), line(6, 3))
    parts = (js.GlobalCorrection(), js.LocalCorrection())
    corrections = (*parts, js.BlendedCorrection(*parts), js.BlendedCorrection(*parts, constrained=False))
    first, second, blend, free = (
        scheme.replace(correction=c).diagnostics(0.0, random_state(scheme, seed)) for c in corrections
    )
    assert blend.entropy_residual <= min(first.entropy_residual, second.entropy_residual) * (1 + 1e-12)
    assert free.entropy_residual <= blend.entropy_residual * (1 + 1e-12)
    assert blend.theta == pytest.approx(np.clip(free.theta, 0, 1))


@pytest.mark.slow
def test_pairwise_correction_keeps_the_order_before_and_away_from_the_shock():
    smooth, away = [], []
    for elements in (81, 161):
        scheme, u0 = paper(4, 0.15, space=line(elements, 3), correction=js.PairwiseCorrection(), stepper=js.SSPRK33())
        solution = js.solve(scheme, u0, [0.5 / np.pi, TS[1]], cfl=0.3)
        x = np.r_[np.linspace(0, 0.6, 900), np.linspace(1.4, 2, 900)]
        away.append(np.abs(scheme.space.evaluate(solution.us[1], x) - js.exact.burgers_sine(TS[1], x)).mean())
        smooth.append(
            js.analysis.error(scheme.space, solution.us[0], lambda x: js.exact.burgers_sine(0.5 / np.pi, x))[0]
        )
    assert np.log(away[0] / away[1]) / np.log(161 / 81) > 3.9
    assert np.log(smooth[0] / smooth[1]) / np.log(161 / 81) > 3.2


def test_a_small_wave_on_a_large_mean_keeps_its_alpha():
    scheme = js.Scheme(js.Burgers(), line(), js.GlobalCorrection())
    wave = random_state(scheme) + scheme.space.interpolate(sine)
    coarse, fine = (scheme.diagnostics(0.0, 1 + size * wave).alpha for size in (1e-6, 1e-8))
    assert fine == pytest.approx(float(coarse), rel=1e-5)


def test_impossible_combinations_are_named():
    with pytest.raises(ValueError, match="c_E must not be negative"):
        js.EntropyViscosity(-1.0)
    with pytest.raises(ValueError, match="correction is None"):
        js.Scheme(js.Burgers(), line(), viscosity=js.EntropyViscosity())
    with pytest.raises(ValueError, match="HLLC.*Burgers"):
        js.Scheme(js.Burgers(), line(flux=js.HLLC()))
    with pytest.raises(ValueError, match="width"):
        js.PairwiseCorrection(0.5)
