"""Steady states, their derivatives, and the forces on walls."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims import claims

import jaxsiac as js
from benchmarks import aerofoils

slow = pytest.mark.slow


def layer(velocity=1.0, kind=js.DGSEM):
    """v u′ = 0.1 u″ from u = 0 to u = 1."""
    space = kind(js.Mesh([(0, 1)], [12]), 5)
    scheme = js.Scheme(
        js.Advection(velocity, diffusion=0.1), space, boundary=[js.Dirichlet([0.0]), js.Dirichlet([1.0])]
    )
    return scheme, jnp.zeros((1, *space.shape))


def exact_mean(velocity):
    return 0.1 / velocity - 1 / jnp.expm1(10 * velocity)


def mean(velocity, **options):
    scheme, u0 = layer(velocity)
    return js.steady(scheme, u0, **options).mass[0, 0]


def test_a_boundary_layer_is_found_and_a_warm_start_is_quick():
    scheme, u0 = layer()
    solution = js.steady(scheme, u0)
    np.testing.assert_allclose(solution.us[0, 0], np.expm1(10 * scheme.space.coordinates[0]) / np.expm1(10), atol=1e-5)
    assert solution.residuals[-1] < 1e-10
    assert len(solution.residuals) == solution.steps + 1
    assert "steady" in repr(solution)
    assert js.steady(scheme, solution.us[0]).steps <= 2


@pytest.mark.parametrize(
    "transform",
    [
        jax.grad,
        pytest.param(lambda f: jax.jit(jax.jacfwd(f)), marks=slow),
        pytest.param(lambda f: lambda v: jax.jit(jax.vmap(jax.grad(f)))(jnp.array([0.5, v]))[1], marks=slow),
    ],
)
def test_derivatives_are_those_of_the_exact_solution(transform):
    assert transform(mean)(1.2) == pytest.approx(float(jax.grad(exact_mean)(1.2)), rel=1e-5)


@slow
def test_a_value_that_a_function_closes_over_has_its_derivative():
    def total(strength):
        scheme, u0 = layer(0.0)
        return js.steady(scheme.replace(source=lambda u, t, x: strength + 0 * u), u0).mass[0, 0]

    assert jax.grad(total)(2.0) == pytest.approx(1 / 1.2, rel=1e-7)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(mean)(1.0)


def test_a_stall_is_told_keeps_the_best_state_and_has_no_gradient():
    with pytest.raises(js.SolverError, match=r"stalled.*fell to .* in 2 iterations") as caught:
        js.steady(*layer(), max_iterations=2)
    assert not caught.value.solution.ok
    assert 0 < caught.value.solution.us.max() < 2
    assert np.isnan(jax.grad(lambda v: mean(v, max_iterations=2, throw=False))(1.0))


def test_a_state_that_grows_without_bound_is_not_called_steady():
    scheme = js.Scheme(js.Advection(), js.DGSEM(js.Mesh([(0, 1)], [4]), 2), source=lambda u, t, x: 1 + 0 * u)
    assert not js.steady(scheme, jnp.zeros((1, 4, 3)), throw=False).ok
    assert js.steady(scheme.replace(source=None), jnp.zeros((1, 4, 3))).steps == 0


@slow
def test_under_jit_a_stall_raises_too():
    with pytest.raises(Exception, match="stalled"):
        jax.jit(lambda v: mean(v, max_iterations=2))(1.0).block_until_ready()


@slow
def test_a_closed_channel_in_si_units_keeps_its_mass_and_has_sutherlands_stress():
    gas = js.NavierStokes(mu=1.716e-5, gas_constant=287.05, sutherland=110.4, reference_temperature=273.15)
    space = js.DGSEM(js.Mesh([(0, 1e-3), (0, 1e-4)], [1, 3]), 3)
    scheme = js.Scheme(gas, space, boundary={"bottom": js.NoSlip(temperature=400), "top": js.NoSlip(2.0, 400)})

    def settled(density):
        return js.steady(scheme, space.interpolate(lambda x, y: gas.from_primitive([density, 0, 0, 1e5])))

    solution = settled(1.2)
    assert solution.mass[0, 0] == pytest.approx(1.2e-7, rel=1e-9)
    # The viscosity of air at 400 K.
    assert js.analysis.force(scheme, solution.us[0], "bottom")[0] == pytest.approx(2.285e-5 * 2 / 1e-4 * 1e-3, rel=1e-3)
    np.testing.assert_allclose(js.analysis.surface(scheme, solution.us[0], "top")["shear_x"], -0.457, rtol=1e-3)
    assert jax.grad(lambda d: settled(d).field("pressure").mean())(1.2) == pytest.approx(287.05 * 400, rel=1e-4)


@slow
def test_a_wedge_of_cut_cells_has_the_pressure_behind_an_oblique_shock():
    case = js.load_case("wedge", {"mesh.elements": [10, 10]})
    table = js.analysis.surface(case.scheme, js.steady(case.scheme, case.u0).us[0])
    upstream = float(case.scheme.equation.to_primitive(case.u0)[-1].min())
    assert np.median(table["pressure"]) / upstream == pytest.approx(2.4675, rel=0.01)


@slow
@pytest.mark.parametrize(("flow", "kind", "count"), [("vortex", "SubcellDG", 4), ("bump", "ModalDG", 4)])
def test_the_order_between_curved_walls(flow, kind, count):
    assert aerofoils.order(flow, kind, 3, count) > 3.5


@slow
def test_the_transonic_naca_0012_has_its_published_forces():
    found = aerofoils.naca0012(0.8, 1.25, (32, 12))
    most_lift, most_drag = claims("| Mach 0.8, 1.25° | 32 × 12 |")[1:4:2]
    assert found["lift"] == pytest.approx(0.352, rel=most_lift)
    assert found["drag"] == pytest.approx(0.0226, rel=most_drag)
    assert found["moment"] == pytest.approx(-0.038, rel=0.05)


@slow
def test_one_command_goes_from_an_outline_to_forces_and_a_polar(cli, tmp_path):
    np.savetxt(tmp_path / "wing.dat", 300 * aerofoils.naca(), header="NACA 0012 in mm", comments="")
    (tmp_path / "wing.toml").write_text("""
        steady = true
        equation = "euler"
        mesh = { aerofoil = "wing.dat", elements = [24, 8] }
        boundary = { bottom = "wall", top = "far-field" }
        constants = { alpha = 1.25 }
        sweep.vary.alpha = [0, 2.5]
        [initial]
        density = 1.225
        velocity_x = "170*cos(alpha*pi/180)"
        velocity_y = "170*sin(alpha*pi/180)"
        pressure = 101325
    """)
    assert "coefficients: lift 0.1" in cli("run", "wing.toml")
    with open(tmp_path / "out/forces.csv") as forces, open(tmp_path / "out/surface.csv") as surface:
        lift = float(next(csv.DictReader(forces))["lift"])
        stagnation = max(float(row["cp"]) for row in csv.DictReader(surface))
    assert lift == pytest.approx(0.18, rel=0.02)
    assert stagnation == pytest.approx(1.064, abs=0.1)
    assert js.load(tmp_path / "out/solution.nc").residuals[-1] < 1e-10
    assert "Warning" not in cli("sweep", "wing.toml")
    np.testing.assert_allclose(js.load(tmp_path / "out/sweep.nc")["lift"], [0, 2 * lift], atol=0.005)


def test_a_mapping_by_formulas_has_parameters_and_is_saved(tmp_path):
    changes = {"mesh.mapping": ["xi + bend*sin(pi*eta/5)", "eta"], "constants.bend": 0.5, "mesh.elements": [4, 4]}
    scheme = js.load_case("vortex", changes).scheme
    assert scheme.parameters["space.mesh.mapping.constants.bend"] == 0.5
    js.save(tmp_path / "scheme.toml", scheme.replace(bend=0.25))
    x, y = js.load(tmp_path / "scheme.toml").space.coordinates
    np.testing.assert_allclose(x - scheme.space.coordinates[0], -0.25 * np.sin(np.pi * y / 5), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda scheme, u: js.analysis.force(scheme, u), 'boundary="bottom"'),
        (lambda scheme, u: js.analysis.force(scheme, u, "botom"), "Did you mean 'bottom'"),
        (lambda scheme, u: js.analysis.surface(scheme, u, "top"), "no wall.*bottom"),
        (lambda scheme, u: js.steady(scheme, u, tolerance=0), "tolerance must be greater than 0"),
        (lambda *_: js.NavierStokes(sutherland=110.4), "both sutherland and reference_temperature"),
        (lambda *_: js.load_case("sod", {"steady": True}), "exclude each other"),
    ],
)
def test_bad_input_is_refused(call, message):
    scheme = js.Scheme(
        js.Euler(), js.DGSEM(js.Mesh([(0, 1)] * 2, [2, 2]), 1), boundary={"bottom": js.Wall(), "top": js.Outflow()}
    )
    with pytest.raises(ValueError, match=message):
        call(scheme, jnp.ones((4, *scheme.space.shape)))
