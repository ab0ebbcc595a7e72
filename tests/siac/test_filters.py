import numpy as np
import pytest
from helpers import line
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import jaxsiac as js
from jaxsiac.siac.corrections.filtering import filter_on
from jaxsiac.spaces.common.grid import grid_of


def applied(filter, space, u, periodic=True):
    """K_corr u, as the solver applies it."""
    grid = grid_of(space, (periodic,) * space.mesh.dim)
    return np.asarray(u - grid.swap(filter_on(filter, grid, float).rough(grid.swap(u))))


def test_the_papers_stencils():
    box = js.analysis.filter_matrix(js.SIAC(1, 1), line(7, 1)).toarray()[6:8, 4:10]
    np.testing.assert_allclose(8 * box, [[1, 3, 3, 1, 0, 0], [0, 0, 1, 3, 3, 1]], atol=1e-13)
    wide = js.analysis.filter_matrix(js.SIAC(3, 2), line(7, 1)).toarray()[6:8, 2:12]
    row = [-1, -2, 12, 27, 27, 12, -2, -1]
    np.testing.assert_allclose(72 * wide, [[*row, 0, 0], [0, 0, *row]], atol=1e-12)


def test_published_coefficients():
    np.testing.assert_allclose(12 * js.SIAC(3, 2).coefficients, [-1, 14, -1])
    np.testing.assert_allclose(1920 * js.SIAC(5, 3).coefficients, [37, -388, 2622, -388, 37])


@given(st.integers(1, 6), st.integers(1, 4), st.floats(0.3, 3))
def test_moments_and_response_match_the_kernel(splines, order, scale):
    filter = js.SIAC(splines, order, scale)
    knots = scale * (np.arange(splines + order) - (splines + order - 1) / 2)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    x = (knots[:-1, None] + scale * (nodes + 1) / 2).ravel()
    weighted = filter.kernel(x) * np.tile(weights, len(knots) - 1) * scale / 2
    np.testing.assert_allclose([weighted @ (x / scale) ** k for k in range(splines)], np.eye(splines)[0], atol=1e-11)
    assert filter.response(1.7) == pytest.approx(weighted @ np.cos(1.7 * x), abs=1e-11)


@pytest.mark.parametrize(
    ("filter", "elements"),
    [
        (js.SIAC(3, 2, 0.7), [5]),
        (js.SIAC(5, 3, 2.5), [2]),
        (js.SIAC(2, 1, 4.0), [1]),
        (js.SIAC(3, 2, 1.3), [3, 4]),
        (js.LineSIAC(), [3, 4]),
        (js.LineSIAC(3, 2, 1.9, 2.0), [3, 2]),
    ],
)
def test_banded_product_matrix_and_convolution_agree(filter, elements):
    space = js.ModalDG(js.Mesh([(0, 1), (0, 1.5)][: len(elements)], elements), 2)
    u = np.random.default_rng(0).normal(size=(1, *space.shape))
    conservative = js.analysis.conservative(js.analysis.filter_matrix(filter, space), space) @ u.ravel()
    np.testing.assert_allclose(applied(filter, space, u).ravel(), conservative, atol=1e-12)
    convolved = js.analysis.postprocess(js.Scheme(js.Burgers(), space), u, *space.coordinates, filter=filter)
    np.testing.assert_allclose(convolved.ravel(), js.analysis.filter_matrix(filter, space) @ u.ravel(), atol=1e-12)


def test_line_filter_against_adaptive_quadrature():
    space, filter = js.ModalDG(js.Mesh([(0, 1), (0, 1)], [4, 3]), 2), js.LineSIAC(1, 2, 1.1, 0.5)
    u = np.random.default_rng(1).normal(size=(1, *space.shape))
    x, y = (a.ravel()[40] for a in space.coordinates)
    dx, dy = np.cos(0.5) / 4, np.sin(0.5) / 4
    cuts = np.r_[0, (np.arange(-4, 9) / 4 - x) / dx, (np.arange(-3, 7) / 3 - y) / dy]

    def integrand(s):
        return filter.kernel(s) * space.evaluate(u, (x + s * dx) % 1, (y + s * dy) % 1)[0]

    wanted = quad(integrand, -1.1, 1.1, points=cuts[np.abs(cuts) < 1.1])[0]
    assert (js.analysis.filter_matrix(filter, space) @ u.ravel())[40] == pytest.approx(wanted, abs=1e-11)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("filter", [js.SIAC(3, 2, 0.6), js.LineSIAC()])
def test_filters_conserve_and_keep_constants_on_any_mesh(filter, periodic):
    space = js.DGSEM(js.Mesh(edges=[[0, 0.2, 0.7, 1], [0, 1, 1.5]]), 3)
    u = np.random.default_rng(2).normal(size=(1, *space.shape))
    np.testing.assert_allclose(space.integrate(applied(filter, space, u, periodic)), space.integrate(u), atol=1e-14)
    np.testing.assert_allclose(applied(filter, space, 0 * u + 3, periodic), 3, atol=1e-13)


@pytest.mark.parametrize("filter", [js.SIAC(3, 2, 0.5), js.SIAC(1, 1, 0.1)])
def test_narrow_kernels_warn_at_the_users_line(filter):
    with pytest.warns(UserWarning, match="too narrow") as caught:
        js.Scheme(js.Burgers(), line(degree=3), js.GlobalCorrection(filter))
    assert caught[0].filename == __file__


def test_impossible_filters_are_refused():
    with pytest.raises(ValueError, match="scale"):
        js.SIAC(scale=0)
    with pytest.raises(ValueError, match="LineSIAC needs a 2D mesh"):
        js.Scheme(js.Burgers(), line(), js.GlobalCorrection(js.LineSIAC()))
