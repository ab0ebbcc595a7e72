"""The right-hand side on subcells, against DG, itself, and what it must conserve."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import entropy_rate, random_state

import jaxsiac as js
from benchmarks import orders
from jaxsiac.kernels import in_form

slow = pytest.mark.slow
LINE = js.Mesh([(0, 2)], [24])
STRETCHED = js.Mesh(edges=[np.linspace(0, 1, 11) ** 1.1, np.linspace(0, 1, 10) ** 1.2])


def wave(equation, *x):
    bump = 0.1 * jnp.sin(jnp.pi * sum(x))
    if isinstance(equation, js.Burgers):
        return 1 + bump
    return equation.from_primitive([1 + bump, *(0.3 + bump for _ in x), *[1 - bump][: isinstance(equation, js.Euler)]])


@pytest.mark.parametrize(
    ("equation", "mesh", "degree", "parts"),
    [
        (js.Euler(), LINE, 4, {}),
        (js.Burgers(), STRETCHED, 3, {"source": lambda u, t, x, y: -x * u[0] ** 2}),
        pytest.param(js.ShallowWater(), js.Mesh([(0, 2)] * 2, [20, 20]), 2, {}, marks=slow),
        pytest.param(js.Burgers(), js.Mesh([(0, 2)] * 3, [6] * 3), 5, {}, marks=slow),
    ],
)
def test_smooth_elements_are_gauss_collocation_dg(equation, mesh, degree, parts):
    nodal, space = js.ModalDG(mesh, degree, quadrature=degree + 1), js.SubcellDG(mesh, degree, js.LaxFriedrichs())
    if not mesh.uniform:
        parts = parts | {"boundary": js.Dirichlet(lambda t, *x: wave(equation, *x))}
    u = nodal.project(lambda *x: wave(equation, *x))
    found = js.Scheme(equation, space, **parts).rhs(0.0, space.from_means(nodal.means(u)))
    wanted = js.Scheme(equation, nodal, **parts).rhs(0.0, u)
    np.testing.assert_allclose(space.means(found), nodal.means(wanted), atol=1e-11)


@pytest.mark.parametrize("degree", [pytest.param(p, marks=() if p == 3 else slow) for p in (2, 3, 5)])
def test_order_on_smooth_burgers(degree):
    scheme = js.Scheme(js.Burgers(), js.SubcellDG(LINE, degree), stepper=js.RK4())
    study = js.analysis.convergence(scheme, js.exact.burgers_sine, 0.5 / np.pi, [80, 160], norm="L1", cfl=0.3)
    assert study.orders[0, 0] > degree + 0.85


@slow
def test_order_on_the_vortex():
    """The benchmark `orders` has degrees 2 to 5."""
    assert orders.vortex(3) > 3.9


def patchy(scheme):
    """Smooth, but for random data in a few elements, some at the sides."""
    u = scheme.space.interpolate(lambda *x: wave(scheme.equation, *x))
    chosen = np.random.default_rng(1).random(scheme.space.mesh.elements) < 0.05
    chosen.flat[[0, -1]] = True
    return jnp.where(chosen.reshape(1, *chosen.shape, *[1] * chosen.ndim), 3 * random_state(scheme), u)


@pytest.mark.parametrize(
    ("equation", "elements", "degree", "boundary"),
    [
        (js.Burgers(), [30, 26], 2, [js.Periodic(), js.Outflow()]),
        pytest.param(js.Euler(), [24, 20], 3, [js.Wall(), js.Periodic()], marks=slow),
        pytest.param(js.Burgers(), [900], 1, js.Dirichlet(0.5), marks=slow),
        pytest.param(js.Burgers(), [8, 9, 7], 4, js.Periodic(), marks=slow),
    ],
)
def test_a_gpus_form_of_the_kernels_gives_the_same(equation, elements, degree, boundary):
    """Machine code skips the finite volumes where they are not needed, and the other form computes them everywhere."""
    space = js.SubcellDG(js.Mesh([(0, 2)] * len(elements), elements), degree)
    scheme = js.Scheme(equation, space, boundary=boundary)
    u = patchy(scheme)
    sparse = scheme.rhs(0.0, u)
    with in_form("arrays"):
        # A source makes it another program, which is traced anew.
        dense = scheme.replace(source=lambda u, *_: 0 * u).rhs(0.0, u)
    np.testing.assert_allclose(sparse, dense, atol=1e-12 * np.abs(dense).max())


def test_swapping_the_axes_swaps_the_answer_and_walls_keep_mass_and_energy():
    edges = np.linspace(0, 2, 13) ** 1.1
    scheme = js.Scheme(js.Euler(), js.SubcellDG(js.Mesh(edges=[edges, edges]), 3), boundary=js.Wall())

    def swapped(u):
        return u[np.array([0, 2, 1, 3])].transpose(0, 2, 1, 4, 3)

    u = patchy(scheme)
    du = scheme.rhs(0.0, u)
    np.testing.assert_allclose(swapped(scheme.rhs(0.0, swapped(u))), du, atol=1e-10)
    np.testing.assert_allclose(scheme.space.integrate(du)[::3], 0, atol=1e-13)


@pytest.mark.parametrize(
    "scheme",
    [
        js.Scheme(js.Euler(), js.SubcellDG(LINE, 3), js.PairwiseCorrection()),
        js.Scheme(js.Burgers(), js.SubcellDG(STRETCHED, 2), js.GlobalCorrection()),
    ],
)
def test_with_the_correction_rough_data_never_make_entropy(scheme):
    for seed in range(20):
        u = random_state(scheme, seed)
        # Data that rise in steps are those on which steepening makes entropy.
        for v in (u, jnp.sort(u.reshape(len(u), -1), axis=1).reshape(u.shape)[:, ::-1]):
            assert entropy_rate(scheme, v) < 0
            np.testing.assert_allclose(scheme.space.integrate(scheme.rhs(0.0, v)), 0, atol=1e-13)


def test_the_correction_removes_what_steepening_makes_and_the_viscosity_what_it_says():
    plain = js.Scheme(js.Advection(), js.SubcellDG(LINE, 3))
    u = plain.space.interpolate(lambda x: np.tanh(np.clip((0.5 - np.abs(x - 1)) / 0.015, -4, 4)))
    corrected = plain.replace(correction=js.PairwiseCorrection())
    viscous = corrected.replace(viscosity=js.EntropyViscosity())
    assert entropy_rate(plain, u) > 1e-3
    assert entropy_rate(corrected, u) < 1e-12
    seen = viscous.diagnostics(0.0, u)
    assert 2 <= seen.rough.sum() <= 8
    assert seen.dissipation.sum() > 1e-3
    assert entropy_rate(corrected, u) - entropy_rate(viscous, u) == pytest.approx(float(seen.dissipation.sum()))


@slow
def test_with_relaxation_no_step_makes_entropy():
    changes = {"correction": "pairwise", "stepper.relaxation": True, "boundary.all": "wall", "time.save": 0.5}
    # The correction acts in troubled elements alone, and this makes every element one unless it is flat.
    changes["space.shock_capturing.troubled_misfit"] = 0
    history = js.load_case("sod-subcell", changes).solve(history=True).history
    assert np.diff(history.entropy).max() < 0
    assert history.gamma.max() <= 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.SubcellDG(LINE, 8), "degree.*from 1 to 7"),
        (lambda: js.SubcellDG(LINE, 3, steepness=-1), "steepness must not be negative"),
        (lambda: js.SubcellDG(LINE, 3, js.Central()), "dissipates.*flux=None"),
        (lambda: js.SubcellDG(LINE, 3).from_means(np.ones(96)), r"\(fields, 96\).*fields first"),
        (lambda: js.SubcellDG(LINE, 3).means(np.ones((1, 24, 4)), [3, 3]), "one count"),
        (lambda: js.Scheme(js.Burgers(), js.SubcellDG(LINE, 3, js.HLLC())), "HLLC.*Euler"),
        (lambda: js.Scheme(js.Burgers(), js.SubcellDG(LINE, 3), js.LocalCorrection()), "Local.*PairwiseCorrection"),
        (lambda: js.Scheme(js.Burgers(), js.SubcellDG(LINE, 3), js.PairwiseCorrection(1.2)), "without a width"),
        (lambda: js.Scheme(js.Burgers(), js.SubcellDG(LINE, 3), js.GlobalCorrection(js.SIAC(3))), "without a filter"),
        (lambda: js.Where(lambda t, x: x < 1, js.Periodic(), js.Wall()), "periodic as a whole"),
        (
            lambda: js.Scheme(js.Burgers(), js.SubcellDG(LINE, 3), boundary=js.Where(bool, js.Outflow(), js.Wall())),
            "velocity to reflect",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
