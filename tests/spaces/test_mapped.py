"""The three spaces on mapped meshes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import entropy_rate, random_state

import jaxsiac as js

slow = pytest.mark.slow
SPACES = [js.DGSEM, pytest.param(js.ModalDG, marks=slow), pytest.param(js.SubcellDG, marks=slow)]


def warped(xi, eta):
    """Trixi.jl's mapping for its test of a free stream, onto [0, 3]²."""
    y = 1.5 * (eta + 1) + 3 / 8 * np.cos(1.5 * np.pi * xi) * np.cos(np.pi * eta / 2)
    return 1.5 * (xi + 1) + 3 / 8 * np.cos(np.pi * xi / 2) * np.cos(2 * np.pi * (2 * y - 3) / 3), y


def twisted(a, b, c):
    a_, b_, c_ = (np.sin(np.pi * s) for s in (a, b, c))
    return a + 0.1 * b_ * c_, b + 0.1 * a_ * c_, c + 0.1 * a_ * b_


def ring(angle, radius):
    return radius * np.cos(angle), radius * np.sin(angle)


TURN = np.array([[0.6, -0.8], [0.8, 0.6]])


def turned(xi, eta):
    return np.tensordot(TURN, [2 * xi, eta], 1)


WARPED = js.Mesh([(-1, 1)] * 2, [6, 6], warped)
RING = js.Mesh([(0, 2 * np.pi), (1, 2)], [12, 3], ring)


def test_advection_on_the_waving_flag_has_the_error_of_trixi():
    space = js.DGSEM(js.Mesh([(-1, 1)] * 2, [16, 16], lambda xi, eta: (xi, eta + np.sin(np.pi * xi / 2))), 3)

    def exact(t, x, y):
        return 1 + 0.5 * np.sin(np.pi * (x + y + 0.5 * t))

    scheme = js.Scheme(js.Advection([0.2, -0.7]), space, stepper=js.RK4())
    u = js.solve(scheme, space.interpolate(lambda x, y: exact(0, x, y)), [1.0], cfl=0.2).us[0]
    assert js.analysis.error(space, u, lambda x, y: exact(1, x, y))[0] / 2 == pytest.approx(1.85556e-4, rel=0.01)


@pytest.mark.parametrize("kind", SPACES)
def test_a_uniform_stream_stays_uniform_and_any_flow_keeps_its_totals(kind):
    scheme = js.Scheme(js.NavierStokes(mu=0.05), kind(WARPED, 3))
    uniform = scheme.space.interpolate(lambda x, y: [1, 0.1, -0.2, 10])
    assert np.abs(scheme.rhs(0.0, uniform)).max() < 2e-12
    assert scheme.space.integrate(uniform)[0] == pytest.approx(9, rel=1e-12)
    x, y = scheme.space.coordinates
    rough = uniform * (1 + 0.1 * np.sin(2 * y) + 0.2 * (x < 1))[None]
    assert np.abs(scheme.space.integrate(scheme.rhs(0.0, rough))).max() < 1e-12


@slow
@pytest.mark.parametrize("kind", [js.DGSEM, js.ModalDG, js.SubcellDG])
def test_in_three_dimensions_too(kind):
    gas = js.Euler()
    space = kind(js.Mesh([(-1, 1)] * 3, [3, 3, 3], twisted), 2)
    scheme = js.Scheme(gas, space)
    uniform = space.interpolate(lambda *x: [1, 0.1, -0.2, 0.3, 10])
    for u in (uniform, uniform.at[0, 1, 1, 1, 1, 1, 1].add(0.5)):
        rate = scheme.rhs(0.0, u)
        assert np.abs(rate[:, 0, 0, 0]).max() < 1e-12
        assert np.abs(space.integrate(rate)).max() < 1e-12
    assert np.abs(rate).max() > 0.01


@pytest.mark.parametrize("kind", SPACES)
def test_a_turned_box_gives_the_turned_flow_with_every_boundary_condition(kind):
    gas = js.NavierStokes(mu=0.01)

    def rate(mesh, turn):
        boundary = {
            "left": js.TotalInlet(1.3, 1.1, turn @ [1, 0.2]),
            "right": js.Where(
                lambda t, x, y: turn[0, 1] * x + turn[1, 1] * y < 0.4, js.PressureOutlet(0.9), js.Outflow()
            ),
            "bottom": js.Where(
                lambda t, x, y: turn[0, 0] * x + turn[1, 0] * y < 0.9, js.Wall(), js.NoSlip(turn @ [0.1, 0], 1.0)
            ),
            "top": js.FarField([1, *turn @ [0.3, 0.1], 1], primitive=True),
        }
        space = kind(mesh, 3, js.HLLC())
        x, y = kind(box, 3).coordinates
        velocity = np.tensordot(turn, [0.3 + 0.1 * np.sin(x + y), 0.1 * np.cos(x - 2 * y)], 1)
        # A jump that is clear in either frame, so that the same elements are troubled.
        u = gas.from_primitive([1 + 0.3 * (x + y > 1.4) + 0.2 * np.sin(40 * x * y), *velocity, 1 + 0.1 * x])
        du = np.asarray(js.Scheme(gas, space, boundary=boundary).rhs(0.0, u))
        return np.concatenate([du[:1], np.tensordot(turn.T, du[1:3], 1), du[3:]])

    box = js.Mesh([(0, 2), (0, 1)], [4, 3])
    np.testing.assert_allclose(rate(js.Mesh([(0, 1)] * 2, [4, 3], turned), TURN), rate(box, np.eye(2)), atol=1e-9)


@slow
@pytest.mark.parametrize("kind", [js.DGSEM, js.ModalDG, js.SubcellDG])
def test_advection_and_diffusion_with_a_source_keep_their_order(kind):
    k = 2 * np.pi / 3

    def exact(t, x, y):
        return jnp.sin(k * (x + 0.5 * t)) * jnp.sin(k * (y - 0.3 * t))

    def source(u, t, x, y):
        return 0.04 * k**2 * exact(t, x, y)

    scheme = js.Scheme(js.Advection([-0.5, 0.3], diffusion=0.02), kind(WARPED, 3), source=source)
    assert js.analysis.convergence(scheme, exact, 0.2, [12, 24], cfl=0.5).orders[0, 0] > 3.5


@pytest.mark.parametrize(
    ("kind", "correction"),
    [
        (js.DGSEM, js.PairwiseCorrection()),
        *(
            pytest.param(*pair, marks=slow)
            for pair in [
                (js.DGSEM, js.GlobalCorrection()),
                (js.ModalDG, js.BlendedCorrection()),
                (js.SubcellDG, js.PairwiseCorrection()),
            ]
        ),
    ],
)
def test_the_corrections_keep_the_mass_and_remove_what_the_viscosity_says(kind, correction):
    corrected = js.Scheme(js.Burgers(), kind(WARPED, 3), correction)
    viscous = corrected.replace(viscosity=js.EntropyViscosity(0.01, 0.01))
    u = random_state(corrected)
    assert np.abs(corrected.space.integrate(viscous.rhs(0.0, u))).max() < 1e-13
    dissipation = float(viscous.diagnostics(0.0, u).dissipation.sum())
    assert dissipation > 1e-5
    assert entropy_rate(corrected, u) < 1e-12
    assert entropy_rate(corrected, u) - entropy_rate(viscous, u) == pytest.approx(dissipation, rel=1e-6)


@slow
def test_flux_differencing_conserves_entropy_between_curved_walls():
    scheme = js.Scheme(js.Euler(), js.DGSEM(RING, 3, js.EntropyConservative()), boundary=[js.Periodic(), js.Wall()])
    u = random_state(scheme)
    assert abs(entropy_rate(scheme, u)) < 1e-12
    assert np.abs(scheme.space.integrate(scheme.rhs(0.0, u))[::3]).max() < 1e-12


class Acoustics(js.Equation):
    """A user's system that knows only the axes, and whose vector comes before its pressure."""

    def fields(self, dim):
        return ("u", "v", "p")

    def flux(self, u, axis):
        return jnp.stack([u[2] * float(axis == 0), u[2] * float(axis == 1), u[axis]])

    def entropy(self, u):
        return 0.5 * (u**2).sum(0)

    def entropy_flux(self, u, axis):
        return u[axis] * u[2]

    def reflect(self, u, axis):
        return u.at[axis].multiply(-1)


@slow
@pytest.mark.parametrize("kind", [js.DGSEM, js.SubcellDG])
def test_a_users_law_rings_between_curved_walls_at_the_frequency_of_bessel(kind):
    from scipy.optimize import brentq
    from scipy.special import j0, j1, y0, y1

    k = brentq(lambda k: j1(k) * y1(2 * k) - j1(2 * k) * y1(k), 2, 4)

    def mode(x, y):
        r = np.hypot(x, y)
        return [0, 0, j0(k * r) * y1(k) - y0(k * r) * j1(k)]

    scheme = js.Scheme(Acoustics(), kind(RING, 3), boundary=[js.Periodic(), js.Wall()])
    u0 = scheme.space.interpolate(mode)
    np.testing.assert_allclose(js.solve(scheme, u0, [np.pi / k]).us[0], -u0, atol=0.01 * np.abs(u0).max())


@slow
def test_a_blast_in_a_ring_stays_positive_and_round_and_keeps_its_mass():
    gas = js.Euler()
    scheme = js.Scheme(gas, js.SubcellDG(js.Mesh(RING.bounds, [8, 12], ring), 3), boundary=[js.Periodic(), js.Wall()])
    u0 = scheme.space.interpolate(
        lambda x, y: gas.from_primitive([1, 0, 0, np.where(np.hypot(x, y) < 1.25, 1e3, 0.01)])
    )
    solution = js.solve(scheme, u0, [0, 0.05], probes=[[0, 1.5], [-1.5, 0]])
    np.testing.assert_allclose(solution.mass[1, ::3], solution.mass[0, ::3], rtol=1e-13)
    assert solution.field("pressure").min() > 0
    assert solution.probe("density").max() > 4
    np.testing.assert_allclose(*solution.probe("density").T, rtol=1e-5)


def test_code_that_takes_the_axis_for_a_number_is_refused():
    class Mirror(js.AbstractBoundary):
        def outside(self, equation, inside, side):
            return inside.at[1 + side.axis].multiply(-1)

    scheme = js.Scheme(js.Euler(), js.DGSEM(RING, 2), boundary=[js.Periodic(), Mirror()])
    with pytest.raises(ValueError, match=r"no axis.*side\.normal"):
        scheme.rhs(0.0, random_state(scheme))


@pytest.mark.parametrize("kind", [js.DGSEM, js.ModalDG, js.SubcellDG])
def test_functions_points_and_integrals_are_physical(kind):
    space = kind(RING, 4)
    u = space.project(lambda x, y: x * y + x**2)
    assert space.integrate(u)[0] == pytest.approx(15 * np.pi / 4, rel=1e-6)
    x, y = ring(*np.random.default_rng(0).uniform([0, 1], [7, 2], (50, 2)).T)
    np.testing.assert_allclose(space.evaluate(u, x, y)[0], x * y + x**2, atol=1e-3)
    np.testing.assert_allclose(space.from_means(space.means(u)), u, atol=1e-12)
    with pytest.raises(ValueError, match=r"x = 0\.2, y = 0\.1 lies outside the mesh"):
        space.evaluate(u, np.array([1.5, 0.2]), np.array([0.0, 0.1]))
    with pytest.raises(ValueError, match="outside the mesh"):
        space.evaluate(u, 0.0, 9.0)


class Wavy(eqx.Module):
    height: jax.Array

    def __call__(self, xi, eta):
        return xi, eta + self.height * jnp.sin(np.pi * xi) * (1 - eta)


@slow
def test_gradients_reach_the_shape_through_a_run_and_its_probes():
    gas = js.Euler()
    space = js.DGSEM(js.Mesh([(0, 2), (0, 1)], [6, 3], Wavy(jnp.array(0.1))), 3)
    scheme = js.Scheme(gas, space, boundary=[js.Periodic(), js.Wall()])

    @jax.jit
    @jax.value_and_grad
    def pressure(height):
        changed = scheme.replace(height=height)
        u0 = changed.space.interpolate(lambda x, y: gas.from_primitive([1, 0.3 * y, 0, 1]))
        solution = js.solve(changed, u0, [0.2], dt=0.01, max_steps=20, probes=[[0.4, 0.45]])
        return solution.probe("pressure", 0, ts=0.2) + js.analysis.force(changed, solution.us[0], "bottom")[0]

    above, below = (pressure(0.1 + h)[0] for h in (1e-6, -1e-6))
    assert pressure(0.1)[1] == pytest.approx(float(above - below) / 2e-6, rel=1e-5)
    batch = js.solve_batch(scheme, random_state(scheme), [0.0], {"height": [0.0, 0.2, 2.0]}, throw=False)
    assert batch.ok.tolist() == [True, True, False]
    assert "mesh folds" in str(batch[2].status)
    assert batch[1].space.coordinates[1].min() == pytest.approx(-0.2, abs=0.01)


@slow
def test_files_and_pictures_follow_the_mesh(tmp_path):
    import vtk

    scheme = js.Scheme(js.Advection([1.0, 0.0]), js.DGSEM(RING, 3), boundary=[js.Periodic(), js.Outflow()])
    u0 = scheme.space.interpolate(lambda x, y: x)
    solution = js.solve(scheme, u0, [0, 0.01], checkpoint=tmp_path / "run.npz")
    js.save(tmp_path / "run.nc", solution)
    loaded = js.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(loaded.space.coordinates, scheme.space.coordinates)
    cut = js.analysis.line_cut(loaded, [-2, 0], [2, 0], t=0, points=41)
    np.testing.assert_allclose(cut["u"], np.where(np.abs(cut["x"]) > 0.95, cut["x"], np.nan), atol=1e-6)
    assert js.analysis.compare(loaded, solution).Linf["u"].max() < 1e-12

    table = np.loadtxt(js.export_csv(tmp_path / "run.csv", loaded), delimiter=",", skiprows=1)
    np.testing.assert_allclose(*table[table[:, 0] == 0][:, [1, 3]].T, atol=1e-12)
    js.export_vtk(tmp_path / "run", loaded)
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "run_0000.vtu"))
    reader.Update()
    np.testing.assert_allclose(reader.GetOutput().GetBounds()[:4], [-2, 2, -2, 2])
    for draw in (js.plot.solution, js.plot.schlieren):
        corners = draw(loaded).collections[0].get_coordinates()
        np.testing.assert_allclose(np.ptp(np.hypot(*corners.T)), 1, atol=1e-3)

    js.save(tmp_path / "scheme.toml", scheme)
    np.testing.assert_array_equal(
        js.load(tmp_path / "scheme.toml", like=scheme).space.coordinates, loaded.space.coordinates
    )
    other = scheme.replace(space=js.DGSEM(js.Mesh(RING.bounds, RING.elements, lambda a, r: ring(a, 2 * r)), 3))
    with pytest.raises(ValueError, match="the scheme"):
        js.solve(other, u0, [0, 0.01], checkpoint=tmp_path / "run.npz")


def _scheme(equation=js.Euler(), mesh=RING, **parts):  # noqa: B008
    return js.Scheme(equation, js.SubcellDG(mesh, 3), **{"boundary": [js.Periodic(), js.Wall()]} | parts)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: js.Mesh([(0, 1)] * 2, [4, 4], lambda a, b: (a + 0.3 * np.sin(7 * a), b)),
            r"folds.*x = 0\.5.*element 1, 0",
        ),
        (
            lambda: js.Mesh([(0, 1)] * 2, [4, 4], lambda a, b: (a, np.where(b > 0.5, np.nan, b))),
            r"not finite at .*\(0, 0\.5625\)",
        ),
        (lambda: js.Mesh([(0, 1)] * 2, [4, 4], lambda a, b: a), "must return 2 coordinates"),
        (lambda: js.Mesh([(0, 1)], [4], lambda a: [a]), "edges"),
        (
            lambda: js.DGSEM(js.Mesh([(0, 1)] * 2, [1, 1], lambda a, b: (np.exp(12 * a), b)), 3),
            "degree 3 cannot follow",
        ),
        (
            lambda: _scheme(mesh=js.Mesh([(0, 6), (1, 2)], [12, 3], ring)),
            "left and right boundaries are periodic.*apart",
        ),
        (lambda: _scheme(mesh=js.Mesh(RING.bounds, [12, 3], ring, wake_cut=2)), "banks of the wake cut do not meet"),
        (lambda: _scheme(js.ShallowWater()), "Shallow water needs a Cartesian mesh"),
        (lambda: _scheme(js.Euler(gravity=[0, -1])), "gravity as a source"),
        (lambda: _scheme(obstacle=js.Ball([1.5, 0], 0.2)), "An obstacle needs a Cartesian mesh"),
        (lambda: js.finite_volume(_scheme(), lambda x, y: [1, 0, 0, 1], [1]), "mapped mesh.*refined"),
        (lambda: js.DGSEM(RING, 1).means(np.ones((1, 12, 3, 2, 2)), 4), "equal cells needs a Cartesian mesh"),
    ],
)
def test_bad_input_is_refused_with_its_place(build, message):
    with pytest.raises(ValueError, match=message):
        build()
