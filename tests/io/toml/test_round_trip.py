"""Any scheme of built-in parts comes back from its file as it was."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsiac as js


def numbers(low, high):
    return st.floats(low, high)


def built(kind, *arguments):
    return st.builds(kind, *arguments)


@st.composite
def schemes(draw):
    dim = draw(st.integers(1, 3))
    edges = st.lists(st.integers(-9, 9), min_size=2, max_size=4, unique=True).map(lambda e: np.sort(e) / 7)
    mesh = draw(
        st.just(js.Mesh([(0, 1.5)] * dim, [3] * dim)) | st.tuples(*[edges] * dim).map(lambda e: js.Mesh(edges=e))
    )
    velocity = numbers(-2, 2) | st.lists(numbers(-2, 2), min_size=dim, max_size=dim)
    laws = [
        built(js.Burgers),
        built(js.Advection, velocity),
        built(js.Euler, numbers(1.1, 2)),
        built(js.ShallowWater, numbers(1, 10)),
    ]
    equation = draw(st.one_of(laws))
    count, fluid = len(equation.fields(dim)), hasattr(equation, "from_primitive")
    fluxes = st.sampled_from([js.LaxFriedrichs(), *[js.HLLC()] * isinstance(equation, js.Euler)])
    nodal_fluxes = fluxes | st.sampled_from([js.Central(), js.EntropyConservative()])
    shared = (st.just(mesh), st.integers(1, 3))
    space = draw(
        built(js.DGSEM, *shared, nodal_fluxes, st.sampled_from([None, js.Central(), js.EntropyConservative()]))
        | built(js.ModalDG, *shared, nodal_fluxes, st.none() | st.integers(4, 6))
        | built(js.SubcellDG, *shared, st.none() | fluxes, st.none() | numbers(0, 3))
    )
    corrections = built(js.PairwiseCorrection) | built(js.GlobalCorrection)
    if not space.holds_means:
        filters = built(js.SIAC, st.just(1), st.integers(1, 2), st.sampled_from([1, 2.0]))
        corrections = built(js.PairwiseCorrection, numbers(1.1, 3), st.none() | numbers(3, 4)) | built(
            js.LocalCorrection
        )
        corrections |= built(js.GlobalCorrection, filters)
        corrections |= built(js.BlendedCorrection, corrections, corrections)
    correction = draw(st.none() | corrections)
    viscosities = built(js.EntropyViscosity, numbers(0, 5), numbers(0, 1)) | built(
        js.NeuralViscosity, st.integers(1, 3)
    )
    steppers = st.one_of(
        *(built(kind, st.booleans()) for kind in (js.SSPRK22, js.SSPRK33, js.RK4)), built(js.ForwardEuler)
    )
    values = st.lists(numbers(0.1, 2), min_size=count, max_size=count) | (numbers(0, 1) if count == 1 else st.nothing())
    sides = built(js.Outflow) | built(js.Dirichlet, values, st.booleans() if fluid else st.just(False))
    sides |= built(js.Wall) if fluid else st.nothing()
    boundary = draw(st.lists(built(js.Periodic) | st.tuples(sides, sides), min_size=dim, max_size=dim))
    viscosity = correction and draw(st.none() | viscosities)
    return js.Scheme(equation, space, correction, viscosity, draw(steppers), boundary, limiter=draw(st.booleans()))


@settings(max_examples=60)
@given(schemes())
def test_every_part_comes_back_with_its_parameters(tmp_path_factory, scheme):
    path = tmp_path_factory.mktemp("scheme") / "scheme.toml"
    js.save(path, scheme)
    loaded = js.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(scheme)
    for name, value in scheme.parameters.items():
        np.testing.assert_array_equal(loaded.parameters[name], value, strict=True)
