import numpy as np
import pytest

import jaxsiac as js
from jaxsiac.mesh import basis


@pytest.mark.parametrize("points", [2, 3, 6, 11, 25])
def test_lobatto_rule_and_derivative_are_exact_for_polynomials(points):
    nodes, weights = basis.lobatto(points)
    assert weights @ nodes ** (2 * points - 4) == pytest.approx(2 / (2 * points - 3), rel=1e-13)
    slope = basis.derivative(nodes) @ nodes ** (points - 1)
    np.testing.assert_allclose(slope, (points - 1) * nodes ** (points - 2), atol=1e-11)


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
