"""Diffusion and Navier–Stokes, against published values and exact solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims import claims
from helpers import trixi_error

import jaxsiac as js
from benchmarks import orders

slow = pytest.mark.slow
SPACES = [js.DGSEM, js.ModalDG, js.SubcellDG]
TRIXI = claims("periodic Navier–Stokes | within")[0]
RING = js.Mesh([(-np.pi, np.pi)], [16])


def decaying(t, x):
    return np.sin(x - 0.1 * t) * np.exp(-0.1 * t)


def test_trixis_advection_diffusion():
    scheme = js.Scheme(js.Advection(0.1, diffusion=0.1), js.DGSEM(RING, 3))
    u = js.solve(scheme, scheme.space.interpolate(lambda x: decaying(0, x)), [0.4], cfl=0.1).us[0]
    assert trixi_error(scheme.space, u, lambda x: decaying(0.4, x)[None]) == pytest.approx([8.3894982e-6], rel=TRIXI)


@slow
def test_trixis_periodic_navier_stokes():
    # Trixi.jl's 1D stress has no 4/3.
    gas = js.NavierStokes(mu=0.75 * 6.25e-4, prandtl=0.75 * 0.72)

    def exact(t, x):
        v = jnp.sin(np.pi * x) * jnp.cos(np.pi * t)
        return [2 + v / 2, v, (2 + v / 2) ** 2]

    space = js.DGSEM(js.Mesh([(-1, 1)], [16]), 3, js.HLLC(), js.EntropyConservative())
    scheme = js.Scheme(gas, space, stepper=js.RK4(), source=orders.residual_of(gas, exact, 1))
    u = js.solve(scheme, space.interpolate(lambda x: gas.from_primitive(exact(0.0, x))), [10.0], dt=1e-3).us[0]
    errors = trixi_error(space, u, lambda x: gas.from_primitive(exact(10.0, x)))
    assert errors == pytest.approx([1.1338359e-4, 6.2262822e-5, 2.8201717e-4], rel=TRIXI)


@slow
@pytest.mark.parametrize(
    ("study", "row", "kind", "degree"),
    [
        (orders.becker, "from 32 to 64 elements |", js.DGSEM, 2),
        (orders.becker, "from 32 to 64 elements |", js.SubcellDG, 3),
        (orders.manufactured, "from 12² to 24² |", js.ModalDG, 3),
    ],
    ids=["Becker on DGSEM", "Becker on subcells", "manufactured on ModalDG"],
)
def test_orders_are_those_of_the_manual(study, row, kind, degree):
    """The benchmark `orders` has each study on each space."""
    # An order is a lower bound, so it takes the least value that rounds to the manual's.
    assert study(kind.__name__, degree) > claims(row)[2 * SPACES.index(kind) + degree - 2] - 0.1


def test_beckers_shock_at_mach_3_keeps_its_exact_profile():
    def exact(t, x):
        return js.exact.becker_shock(t, x, speed=0.125, position=-0.125)

    sides = [[js.Dirichlet(exact(0.0, np.array(x))) for x in (-0.5, 0.25)]]
    scheme = js.Scheme(
        js.NavierStokes(mu=0.01, prandtl=0.75), js.DGSEM(js.Mesh([(-0.5, 0.25)], [60]), 4), boundary=sides
    )
    u = js.solve(scheme, scheme.space.interpolate(lambda x: exact(0.0, x)), [0.2]).us[0]
    assert js.analysis.error(scheme, u, lambda x: exact(0.2, x)).max() < 1e-4


@pytest.mark.parametrize("kind", ["dgsem", pytest.param("modal", marks=slow), pytest.param("subcell", marks=slow)])
def test_couette_flow_has_its_temperature(kind):
    case = js.load_case("couette", {"space.kind": kind})
    solution, y = case.solve(), np.linspace(0, 1, 41)
    found = solution.derive("temperature", np.asarray(solution.space.evaluate(solution.us[-1], 0.5 + 0 * y, y)))
    np.testing.assert_allclose(
        found, 1 + 0.1 * y + 0.72 * 0.25 * y * (1 - y) / 7, atol=claims("on each space | within")[0]
    )


@slow
def test_an_adiabatic_wall_takes_no_heat():
    case = js.load_case("couette", {"boundary.bottom": "no-slip", "time.save": [80]})
    solution = case.solve()
    y = solution.space.coordinates[1]
    np.testing.assert_allclose(solution.field("temperature")[-1], 1.1 + 0.72 * 0.25 * (1 - y**2) / 7, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "correction"),
    [
        (js.DGSEM, js.GlobalCorrection()),
        pytest.param(js.ModalDG, js.PairwiseCorrection(), marks=slow),
        pytest.param(js.SubcellDG, js.PairwiseCorrection(), marks=slow),
    ],
)
def test_corrections_and_relaxation_keep_the_physical_dissipation(kind, correction):
    scheme = js.Scheme(js.Advection(0.1, 0.1), kind(RING, 3), correction, stepper=js.SSPRK33(relaxation=True))
    entropy = js.solve(scheme, scheme.space.interpolate(np.sin), [0.0, 2.0]).entropy
    assert entropy[1] / entropy[0] == pytest.approx(np.exp(-0.4), rel=1e-4)


@pytest.mark.parametrize("kind", [js.DGSEM, pytest.param(js.ModalDG, marks=slow), js.SubcellDG])
def test_the_step_follows_strong_diffusion_between_fixed_sides(kind):
    mesh = js.Mesh(edges=[np.linspace(0, 1, 9) ** 1.4])
    scheme = js.Scheme(js.Burgers(diffusion=2.0), kind(mesh, 3), boundary=[(js.Dirichlet(0.0), js.Dirichlet(-1.0))])
    u0 = scheme.space.interpolate(lambda x: -1.0 * (x > 0.5))
    # u = −a tanh(ax/2ν) is steady.
    a = 2.0870
    for _ in range(40):
        a = np.sqrt(a / np.tanh(a / 4))
    assert js.analysis.error(scheme, js.solve(scheme, u0, [1.0]).us[0], lambda x: -a * np.tanh(a * x / 4))[0] < 1e-5
    with pytest.raises(js.SolverError, match="set by diffusion"):
        js.solve(scheme, u0, [1.0], max_steps=20)


class OwnDiffusion(js.Equation):
    nu: float

    def flux(self, u, axis):
        return u**2 / 2

    def entropy(self, u):
        return u[0] ** 2 / 2

    def viscous_flux(self, u, gradient, axis):
        return self.nu * gradient[axis]


@pytest.mark.parametrize(("kind", "dim"), [(js.DGSEM, 2), pytest.param(js.ModalDG, 3, marks=slow), (js.SubcellDG, 1)])
def test_a_users_viscous_flux_acts_as_the_built_in_one(kind, dim):
    space = kind(js.Mesh([(0, 2)] * dim, [8] * dim), 3)
    u = space.interpolate(lambda *x: 2 + np.sin(np.pi * sum(x)))
    own, built_in = (js.Scheme(law, space).rhs(0.0, u) for law in (OwnDiffusion(0.3), js.Burgers(0.3)))
    np.testing.assert_allclose(own, built_in, atol=1e-2 if space.holds_means else 1e-11)


@slow
@pytest.mark.parametrize("kind", [js.DGSEM, js.SubcellDG])
def test_gradients_by_the_gas_and_the_wall_match_differences(kind):
    sides = [(js.NoSlip(temperature=1.3), js.NoSlip())]
    scheme = js.Scheme(js.NavierStokes(mu=0.02), kind(js.Mesh([(0, 1)], [12]), 3), boundary=sides)
    u0 = scheme.space.interpolate(lambda x: scheme.equation.from_primitive([1, np.sin(np.pi * x) / 5, 1.3]))
    start = {"mu": 0.02, "prandtl": 0.72, "temperature": 1.35}

    def heat(values):
        return (js.solve(scheme.replace(**values), u0, [0.3], dt=2e-4).field("temperature") ** 2).mean()

    slopes = jax.grad(heat)(start)
    for name, value in start.items():
        above, below = (float(heat(start | {name: value * (1 + h)})) for h in (1e-6, -1e-6))
        assert slopes[name] == pytest.approx((above - below) / (2e-6 * value), rel=1e-3)
    if kind is js.DGSEM:
        batch = js.solve_batch(scheme, u0.astype("float32"), [0.3], {"mu": [0.02, -1.0]}, dt=2e-4, throw=False)
        assert batch.us.dtype == "float32" and batch.ok.tolist() == [True, False]
        np.testing.assert_allclose(batch.us[0], js.solve(scheme, u0, [0.3], dt=2e-4).us, atol=2e-4)


@slow
@pytest.mark.parametrize("kind", [js.DGSEM, js.SubcellDG])
def test_a_closed_box_keeps_its_mass_and_energy_and_loses_entropy(kind):
    space = kind(js.Mesh(edges=[np.linspace(0, 1, 7) ** 1.2, np.linspace(0, 1, 6)]), 3)
    scheme = js.Scheme(js.NavierStokes(mu=0.01), space, boundary=[js.NoSlip(), (js.Wall(), js.NoSlip())])
    u0 = space.interpolate(
        lambda x, y: scheme.equation.from_primitive([1 + x / 2, np.sin(3 * x) * y / 4, 0, 1 + y / 3])
    )
    solution = js.solve(scheme, u0, np.linspace(0, 1, 5))
    assert np.ptp(np.asarray(solution.mass)[:, [0, 3]], axis=0).max() < 1e-13
    assert np.all(np.diff(solution.entropy) < 0)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: js.NavierStokes(mu=-1), "must not be negative"),
        (lambda: js.Burgers(diffusion=-1), "must not be negative"),
        (lambda: js.NoSlip(temperature=0), "greater than 0"),
        (lambda: js.Scheme(js.Euler(), js.DGSEM(RING, 1), boundary=js.NoSlip()), "inviscid. Use Wall"),
        (lambda: js.Scheme(js.Burgers(0.1), js.DGSEM(RING, 1), boundary=js.NoSlip()), "Use Dirichlet"),
        (lambda: js.Scheme(js.NavierStokes(), js.DGSEM(RING, 1), boundary=js.NoSlip([1.0])), "cannot move along x"),
    ],
)
def test_wrong_requests_name_a_remedy(build, words):
    with pytest.raises(ValueError, match=words):
        build()
