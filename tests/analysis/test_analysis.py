import numpy as np
import pytest
from helpers import line

import jaxsiac as js


def test_norms_of_a_known_difference():
    space = line(4, 2)
    errors = [
        js.analysis.error(space, space.interpolate(lambda x: x), lambda x: 0, norm)[0] for norm in ("L1", "L2", "Linf")
    ]
    np.testing.assert_allclose(errors, [2, np.sqrt(8 / 3), 2], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_postprocessing_superconverges(degree):
    x, errors = np.linspace(0, 2, 301), []
    for elements in (20, 40):
        scheme = js.Scheme(js.Advection(), line(elements, degree, js.ModalDG), stepper=js.RK4())
        u = js.solve(scheme, scheme.space.project(lambda x: np.sin(np.pi * x)), [2.0], cfl=0.1).us[0]
        errors.append(np.abs(js.analysis.postprocess(scheme, u, x)[0] - np.sin(np.pi * x)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx([3.0, 5.4][degree - 1], abs=0.05)


def test_one_sided_kernels_keep_polynomials_up_to_the_sides():
    space = js.ModalDG(js.Mesh(edges=[np.linspace(0, 1, 11) ** 1.2, np.linspace(0, 2, 10)]), 2)
    scheme, (x, y) = (
        js.Scheme(js.Burgers(), space, boundary=js.Outflow()),
        np.meshgrid(np.linspace(0, 1, 7), [0, 0.3, 2]),
    )
    np.testing.assert_allclose(
        js.analysis.postprocess(scheme, space.interpolate(lambda x, y: x * y**2), x, y)[0], x * y**2, atol=1e-10
    )
    with pytest.raises(ValueError, match="does not fit"):
        js.analysis.postprocess(scheme, space.interpolate(lambda x, y: x), x, y, filter=js.SIAC(5, 3, 3.0))


def test_both_forms_conserve_but_only_the_first_keeps_constants():
    space, filter = line(20, 5), js.SIAC(1, 1, 0.5)
    mass = js.analysis.mass_matrix(space)
    plain = js.analysis.filter_matrix(filter, space)
    first, second = (js.analysis.conservative(plain, space, form) for form in (1, 2))
    assert np.abs(mass @ plain - mass).max() > 1e-5
    np.testing.assert_allclose([mass @ first, mass @ second], [mass, mass], atol=1e-14)
    np.testing.assert_allclose(first.sum(1), 1, atol=1e-13)
    assert np.abs(second.sum(1) - 1).max() > 0.5


def test_spectrum_is_within_the_unit_circle_though_a_singular_value_is_not():
    spectrum = js.analysis.spectrum(js.analysis.filter_matrix(js.SIAC(), line(10, 3)))
    assert abs(spectrum.eigenvalues[0]) == pytest.approx(1)
    assert spectrum.singular_values[0] > 1.01
