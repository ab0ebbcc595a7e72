import numpy as np
import pytest

import jaxsiac as js

MESH = js.Mesh(edges=[[0, 0.4, 1, 1.2], [0, 1, 1.5]])
KINDS = [js.DGSEM, js.ModalDG, js.SubcellDG]


def cubic(x, y):
    return x**3 * y + y**2


def cubic_means(x, y):
    def mean(edges, power):
        return np.diff(edges ** (power + 1)) / np.diff(edges) / (power + 1)

    return (np.outer(mean(x, 3), mean(y, 1)) + mean(y, 2))[None]


@pytest.mark.parametrize("kind", KINDS)
def test_means_of_a_polynomial_are_exact_and_give_it_back(kind):
    space = kind(MESH, 3)
    u = space.interpolate(cubic)
    parts = [np.interp(np.arange(4 * len(e) - 3) / 4, np.arange(len(e)), e) for e in MESH.edges]
    np.testing.assert_allclose(space.means(u), cubic_means(*parts), atol=1e-13)
    np.testing.assert_allclose(space.from_means(cubic_means(*parts)), u, atol=1e-13)
    wanted = cubic_means(np.linspace(0, 1.2, 8), np.linspace(0, 1.5, 20))
    np.testing.assert_allclose(space.means(np.stack([u, 2 * u]), [7, 19]), [wanted, 2 * wanted], atol=1e-13)
    x, y = np.random.default_rng(0).uniform(0, 1.2, (2, 30))
    np.testing.assert_allclose(space.evaluate(u, x, y)[0], cubic(x, y), atol=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_one_quantity_is_read_and_integrated_without_an_axis_of_fields(kind):
    space = kind(MESH, 3)
    quantity = space.interpolate(cubic)[0]
    integral = 1.2**4 / 4 * 1.5**2 / 2 + 1.2 * 1.5**3 / 3
    assert space.integrate(quantity).shape == ()
    assert space.integrate(quantity) == pytest.approx(integral, abs=1e-13)
    assert space.evaluate(quantity, 0.7, 1.1) == pytest.approx(cubic(0.7, 1.1), abs=1e-13)
    np.testing.assert_allclose(space.means(quantity, [1, 1]), [[integral / 1.8]], atol=1e-13, strict=True)
    with pytest.raises(ValueError, match="this space needs"):
        space.integrate(quantity[0])


def test_a_jump_on_subcells_reads_without_ringing_and_keeps_its_means():
    space = js.SubcellDG(js.Mesh([(0, 1)], [10]), 3)
    u = space.interpolate(lambda x: x < 0.437)
    values = space.evaluate(u, np.linspace(0, 1, 1001))
    np.testing.assert_allclose([values.min(), values.max()], [0, 1], atol=1e-14)
    np.testing.assert_allclose(space.means(u, 120).reshape(1, 40, 3).mean(-1), space.means(u), atol=1e-14)
    np.testing.assert_allclose(space.integrate(u), 0.437, atol=1e-4)
