from helpers import paper


def test_a_scheme_prints_its_values():
    assert "viscosity=EntropyViscosity(c_E=10, c_max=1," in repr(paper()[0])
