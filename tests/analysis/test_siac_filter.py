"""The DG data here come from a scheme of a few lines, which shares nothing with the package."""

import re

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy import linalg

import jaxsiac as js

X = np.linspace(0, 1, 201)


def advected(edges, degree, time=1.0):
    """Upwind DG for u_t + u_x = 0 from sin 2πx, in Legendre modes, exact in time."""
    widths = np.diff(edges)
    nodes, weights = legendre.leggauss(12)
    x = edges[:-1, None] + widths[:, None] * (nodes + 1) / 2
    k = np.arange(degree + 1)
    start = (np.sin(2 * np.pi * x) * weights) @ legendre.legvander(nodes, degree) * (k + 0.5)
    stiffness = 2.0 * ((k[:, None] > k) & ((k[:, None] + k) % 2 == 1))
    own = np.eye(len(widths))
    matrix = np.kron(own, stiffness - 1) + np.kron(np.roll(own, 1, 0), np.outer((-1.0) ** k, k**0))
    matrix *= np.outer(1 / widths, 2 * k + 1).reshape(-1, 1)
    return (linalg.expm(time * matrix) @ start.ravel()).reshape(start.shape)


def order(degree, stretch=0.0, counts=(20, 40), **options):
    errors = []
    for count in counts:
        edges = np.linspace(0, 1, count + 1)
        edges += stretch * np.sin(2 * np.pi * edges)
        found = js.siac_filter(advected(edges, degree), edges, X, **options)
        errors.append(np.abs(found - np.sin(2 * np.pi * X)).max())
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("stretch", [0.0, 0.04])
def test_the_order_is_2p_plus_1_on_equal_and_smoothly_stretched_elements(degree, stretch):
    assert order(degree, stretch) > 2 * degree + 0.9


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_one_sided_kernels_reach_that_order_on_finer_meshes(degree):
    assert order(degree, counts=(40, 80), periodic=False) > 2 * degree + 0.6


@pytest.mark.parametrize("function", [np.exp, lambda x: x * (1 - x), lambda x: (x * (1 - x)) ** 2, lambda x: x < 0.5])
def test_data_whose_ends_do_not_join_smoothly_are_not_taken_for_periodic(function):
    edges = np.linspace(0, 1, 41)
    values = function(edges[:-1, None] + (legendre.leggauss(4)[0] + 1) / 80)
    found = js.siac_filter(values, edges, X, "gauss")
    np.testing.assert_array_equal(found, js.siac_filter(values, edges, X, "gauss", periodic=False))


def test_periodic_data_are_recognised_on_few_elements():
    edges = np.linspace(0, 1, 6)
    modes = advected(edges, 2)
    np.testing.assert_array_equal(js.siac_filter(modes, edges, X), js.siac_filter(modes, edges, X, periodic=True))


def test_every_basis_gives_the_same():
    edges = np.linspace(0, 1, 11)
    modes = advected(edges, 2)
    wanted = js.siac_filter(modes, edges, X)
    forms = [("gauss", legendre.leggauss(3)[0]), ("Lobatto", [-1, 0, 1]), ([0.5, -0.9, 0.1], [0.5, -0.9, 0.1])]
    for basis, nodes in forms:
        np.testing.assert_allclose(
            js.siac_filter(modes @ legendre.legvander(nodes, 2).T, edges, X, basis), wanted, atol=1e-12
        )
    np.testing.assert_allclose(
        js.siac_filter(modes / np.sqrt([0.5, 1.5, 2.5]), edges, X, "orthonormal"), wanted, atol=1e-12
    )


def test_three_axes_are_filtered_one_by_one_on_a_grid_and_at_scattered_points():
    edges = [np.linspace(0, 1, n + 1) ** power for n, power in ((8, 1), (9, 1.2), (5, 1))]
    lines = [advected(along, degree, 0.3) for along, degree in zip(edges, (2, 1, 1), strict=True)]
    data = np.einsum("ai,bj,ck->abcijk", *lines)
    periodic = [True, False, False]
    points = np.random.default_rng(0).random((50, 3))
    each = [js.siac_filter(*x[:3], periodic=x[3]) for x in zip(lines, edges, points.T, periodic, strict=True)]
    np.testing.assert_allclose(js.siac_filter(data, edges, points, periodic=periodic), np.prod(each, 0), atol=1e-12)
    on_grid = js.siac_filter([data, 2 * data], edges, np.ix_(*points.T), periodic=periodic)
    np.testing.assert_allclose(on_grid[1], 2 * np.einsum("a,b,c", *each), atol=1e-12)


@pytest.mark.parametrize("count", [1, 3, 17])
def test_polynomials_are_kept_on_irregular_elements_in_map_coordinates(count):
    edges = 5e5 + 100 * np.r_[0, np.sort(np.random.default_rng(count).random(count - 1)), 1]
    nodes = edges[:-1, None] + np.diff(edges)[:, None] * np.array([0, 0.5, 1])
    found = js.siac_filter((nodes - 5e5) ** 2, edges, 5e5 + 100 * X, "lobatto")
    np.testing.assert_allclose(found, (100 * X) ** 2, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"coefficients": np.ones((3, 4))}, "need (4, modes)"),
        ({"coefficients": np.full((4, 3), np.nan)}, "[0, 0] is not finite"),
        ({"coefficients": np.ma.masked_equal(np.eye(4, 3), 1)}, "[0, 0] is not finite"),
        (
            {"coefficients": np.ones((1, 1, 2, 2)), "edges": [[0, 1], [0, 1]], "x": [(0, 1), (1, 1)]},
            "2 points, or 2 axes",
        ),
        ({"basis": ["gauss", "gauss"]}, "one name for all axes"),
        ({"x": [1.5]}, "outside the edges"),
        ({"basis": "nodal"}, "gauss, lobatto"),
        ({"basis": [0, 0.5, 1]}, "2·nodes − 1"),
        ({"edges": [0, 1, 0.5, 2, 3]}, "increas"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        js.siac_filter(**{"coefficients": np.ones((4, 3)), "edges": np.linspace(0, 1, 5), "x": X} | changes)
