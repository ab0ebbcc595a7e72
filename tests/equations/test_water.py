"""Shallow water over a bed, with dry land and friction."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claims import claims

import jaxsiac as js
from benchmarks.bump import bump_depth

slow = pytest.mark.slow
LINE, PLANE = js.Mesh([(0, 1)], [20]), js.Mesh(edges=[np.linspace(0, 1, 7) ** 1.2, np.linspace(0, 1, 6)])


def rugged(x, y=0.3):
    """A smooth hill, a step on a face of the line's elements, and one within an element."""
    return (
        0.4 * jnp.exp(-60 * (x - 0.25) ** 2 - 9 * (y - 0.4) ** 2) + 0.3 * (x > 0.6) - 0.2 * (x + y / 9 > 0.81) + 0.1 * x
    )


class Hill(eqx.Module):
    height: float
    place: float = 0.5

    def __call__(self, x):
        return self.height * jnp.exp(-30 * (x - self.place) ** 2)


def regularised(correction, viscosity=js.EntropyViscosity()):  # noqa: B008
    return {"correction": correction, "viscosity": viscosity, "stepper": js.SSPRK33(relaxation=True)}


@pytest.mark.parametrize(
    ("space", "parts", "level"),
    [
        (js.DGSEM(LINE, 3), regularised(js.PairwiseCorrection()), 1.0),
        (js.SubcellDG(LINE, 3), {}, 1.0),
        (js.SubcellDG(LINE, 3), {}, 0.33),
        *(
            pytest.param(*row, marks=slow)
            for row in [
                (js.DGSEM(LINE, 4, js.EntropyConservative()), {}, 1.0),
                (js.DGSEM(LINE, 2), regularised(js.BlendedCorrection(), js.NeuralViscosity()), 1.0),
                (js.ModalDG(LINE, 3), regularised(js.LocalCorrection()), 1.0),
                (js.ModalDG(PLANE, 2), regularised(js.GlobalCorrection()), 1.0),
                (js.SubcellDG(LINE, 4), regularised(js.PairwiseCorrection()), 0.33),
                (js.SubcellDG(PLANE, 3), {}, 0.33),
            ]
        ),
    ],
)
def test_a_lake_at_rest_stays_at_rest(space, parts, level):
    sides = [(js.Wall(), js.Outflow()), js.Wall()][: space.mesh.dim]
    scheme = js.Scheme(js.ShallowWater(bed=rugged, friction=0.03), space, boundary=sides, **parts)
    u0 = js.still_water(scheme, level)
    solution = js.solve(scheme, u0, [1.0])
    assert np.abs(solution.us[0] - u0).max() < 1e-12
    assert np.abs(solution.field("water_level")[0] - level)[u0[0] > 0].max() < 1e-12


@pytest.mark.parametrize("kind", [js.DGSEM, pytest.param(js.SubcellDG, marks=slow)])
def test_a_given_depth_at_the_sides_keeps_a_lake_at_rest(kind):
    water = js.ShallowWater(bed=lambda x: x * x / 2)
    scheme = js.Scheme(water, kind(LINE, 3), boundary=js.Dirichlet(lambda t, x: [1 - x * x / 2, 0]))
    u0 = js.still_water(scheme, 1.0)
    assert np.abs(js.solve(scheme, u0, [0.5]).us[0] - u0).max() < 1e-12


@slow
@pytest.mark.parametrize("kind", [js.DGSEM, js.ModalDG, js.SubcellDG])
def test_a_manufactured_flow_over_a_bed_converges(kind):
    k = np.sqrt(2) * np.pi

    def level(t, x):
        return 7 + jnp.cos(2 * k * x) * jnp.cos(2 * np.pi * t)

    def bed(x):
        return 2 + jnp.sin(k * x) / 2

    def exact(t, x):
        return jnp.stack([level(t, x) - bed(x), (level(t, x) - bed(x)) / 2])

    def source(u, t, x):
        rise, slope = (jax.jvp(level, (t, x), (a + 0 * t, 1 - a + 0 * x))[1] for a in (1, 0))
        mass = rise + (slope - k * jnp.cos(k * x) / 2) / 2
        return [mass, mass / 2 + 9.81 * exact(t, x)[0] * slope]

    scheme = js.Scheme(
        js.ShallowWater(bed=bed), kind(js.Mesh([(0, np.sqrt(2))], [8]), 3), stepper=js.RK4(), source=source
    )
    assert js.analysis.convergence(scheme, exact, 0.1, [32, 64]).orders.min() > 3.7


@pytest.mark.parametrize(("name", "column"), [("ritter", 1), pytest.param("thacker", 2, marks=slow)])
def test_shores_move_as_they_should(name, column):
    limit = claims("Relative L1 error of the depth")[column]
    case = js.load_case(name)
    solution = case.solve()
    wanted = case.scheme.space.interpolate(lambda x: case.reference()(case.ts[-1], x))[0]
    assert np.abs(solution.us[-1, 0] - wanted).sum() < limit * wanted.sum()
    assert solution.us[:, 0].min() >= 0
    np.testing.assert_allclose(solution.mass[:, 0], case.scheme.space.integrate(case.u0)[0], rtol=1e-13)


@slow
def test_the_jump_behind_the_bump_stands_where_it_should():
    solution = js.load_case("bump").solve()
    x = np.array([4.0, 9.5, 10.5, 11.4, 11.95, 20.0])
    depth, discharge = solution.space.evaluate(solution.us[-1], x)
    np.testing.assert_allclose(depth[np.array([0, 1, 2, 5])], [0.4137357, 0.1902664, 0.1187222, 0.33], rtol=5e-3)
    assert depth[3] < 0.09 and depth[4] > 0.25
    np.testing.assert_allclose(discharge, 0.18, rtol=2e-2)
    wanted = solution.space.interpolate(bump_depth)[0]
    assert np.abs(solution.us[-1, 0] - wanted).sum() / wanted.sum() < claims("Relative L1 error of the depth")[0]


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_wave_floods_an_island_in_the_plane(dtype):
    water = js.ShallowWater(
        bed=lambda x, y: 0.6 * jnp.exp(-30 * ((x - 0.6) ** 2 + (y - 0.45) ** 2)) + x / 5, friction=0.02
    )
    scheme = js.Scheme(water, js.SubcellDG(js.Mesh([(0, 1)] * 2, [10, 10]), 3), boundary=js.Wall())
    solution = js.solve(scheme, js.still_water(scheme, lambda x, y: 0.5 * (x < 0.3), dtype), np.linspace(0, 2, 9))
    assert solution.us.dtype == dtype and solution.us[:, 0].min() >= 0
    np.testing.assert_allclose(solution.mass[:, 0], solution.mass[0, 0], rtol=200 * np.finfo(dtype).eps)
    assert np.all(np.diff(solution.entropy) < 0)
    assert solution.steps < 1500


@pytest.mark.parametrize(
    ("kind", "depth"), [(js.DGSEM, 0.5), pytest.param(js.SubcellDG, 0.5, marks=slow), (js.SubcellDG, 1e-3)]
)
def test_friction_slows_a_stream_as_manning_says(kind, depth):
    scheme = js.Scheme(js.ShallowWater(friction=0.05), kind(LINE, 3))
    u = js.solve(scheme, scheme.space.interpolate(lambda x: [depth, depth]), [4.0]).us[0]
    wanted = 1 / (1 + 4 * 9.81 * 0.05**2 / depth ** (4 / 3))
    np.testing.assert_allclose(u[1] / depth, wanted, rtol=1e-6 if depth > 0.1 else 0.02)


@slow
@pytest.mark.parametrize(("kind", "heights"), [(js.DGSEM, [0.3]), (js.SubcellDG, [0.3, 1.2])])
def test_gradients_by_the_bed_match_differences_also_across_a_shore(kind, heights):
    scheme = js.Scheme(
        js.ShallowWater(bed=Hill(0.3), friction=0.03), kind(js.Mesh([(0, 1)], [30]), 3), boundary=js.Wall()
    )

    @jax.jit
    @jax.value_and_grad
    def energy(values):
        changed = scheme.replace(**values)
        u0 = js.still_water(changed, lambda x: 1 + 0.1 * np.exp(-100 * x**2))
        return (js.solve(changed, u0, [0.1, 0.2, 0.3]).us[:, 1] ** 2).mean()

    for height in heights:
        start = {"height": height, "place": 0.5, "friction": 0.03}
        slopes = energy(start)[1]
        for name, value in start.items():
            # Cells wet one by one, so across a shore only short differences see the same slope.
            for h, allowed in [(1e-7, 1e-3), (2e-2, 1e-2)][: 1 + (height < 1)]:
                above, below = (float(energy(start | {name: value * (1 + s)})[0]) for s in (h, -h))
                assert slopes[name] == pytest.approx((above - below) / (2 * h * value), rel=allowed)


def test_a_bed_comes_from_a_file_and_is_kept_with_the_results(tmp_path):
    (tmp_path / "bed.csv").write_text("x (m);Elevation (m)\n0;0,5\n12,5;0,1\n25;0,2\n")
    case = js.load_case("bump", {"equation.bed": {"file": str(tmp_path / "bed.csv")}, "time.save": [0]})
    np.testing.assert_allclose(case.scheme.parameters["equation.bed.heights"], [0.5, 0.1, 0.2])
    assert case.u0[0].min() == 0
    js.save(tmp_path / "scheme.toml", case.scheme)
    assert eqx.tree_equal(js.load(tmp_path / "scheme.toml").equation.bed, case.scheme.equation.bed)
    with pytest.raises(ValueError, match="bed.csv"):
        js.read_bed(tmp_path / "bed.csv", js.Mesh([(0, 40)], [4]))
    (tmp_path / "depth.csv").write_text("x,depth\n0,1\n1,2\n")
    with pytest.raises(ValueError, match="downwards"):
        js.read_bed(tmp_path / "depth.csv", LINE)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: js.ShallowWater(friction=-0.1), "must not be negative"),
        (lambda: js.Bed([0, 1], [0, np.nan]), "Fill the gap"),
        (lambda: js.Scheme(js.ShallowWater(bed=js.Bed([0, 0.1, 0.2], [0, 1, 0])), js.DGSEM(LINE, 1)), "does not cover"),
        (lambda: js.Scheme(js.ShallowWater(bed=lambda x: jnp.log(x - 0.5)), js.DGSEM(LINE, 1)), "not finite near x"),
        (lambda: js.still_water(js.Scheme(js.ShallowWater(bed=rugged), js.DGSEM(LINE, 1)), 0.2), "Use SubcellDG"),
        (lambda: js.load_case("ritter", {"space.kind": "dgsem"}).u0, "Dry land needs"),
    ],
)
def test_wrong_requests_name_a_remedy(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize("form", ["{:.1f} {:.1f} {:.3f}", '"{:,.1f}","{:,.1f}",{:.3f}'], ids=["XYZ", "thousands"])
def test_a_bed_need_not_be_square_in_a_file_or_a_saved_scheme(form, tmp_path):
    def ground(x, y):
        return 200 + 0.01 * (x - 500_000) + 0.03 * (y - 4_649_000)

    x, y = 500_005 + 10 * np.arange(7.0), 4_649_005 + 10 * np.arange(5.0)
    lines = [form.format(a, b, ground(a, b)) for b in y[::-1] for a in x]
    (tmp_path / "dem.txt").write_text("\n".join(["x,y,elevation"] * ("," in form) + lines))
    mesh = js.Mesh([(500_000, 500_070), (4_649_000, 4_649_050)], [2, 2])
    scheme = js.Scheme(js.ShallowWater(bed=js.read_bed(tmp_path / "dem.txt", mesh)), js.DGSEM(mesh, 1))
    js.save(tmp_path / "scheme.toml", scheme)
    points = x[:2] + 17, y[:2] + 13
    np.testing.assert_allclose(js.load(tmp_path / "scheme.toml").equation.bed(*points), ground(*points), atol=1e-9)
    assert js.Bed([[0, 1, 2], [0, 1]], [[0, 1], [2, 3], [4, 5]])(1.5, 0.5) == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("header", "row"), [(",x,y,z", "{i},{x},{y},{z}"), ("Northing,Easting,Elevation", "{y},{x},{z}")]
)
def test_a_bed_as_pandas_and_surveyors_write_it(header, row, tmp_path):
    points = enumerate((x, y) for x in range(4) for y in range(3))
    text = "\n".join([header, *(row.format(i=i, x=x, y=y, z=70 + x + 5 * y) for i, (x, y) in points)])
    (tmp_path / "bed.csv").write_text(text)
    mesh = js.Mesh([(0, 3), (0, 2)], [2, 2])
    assert js.read_bed(tmp_path / "bed.csv", mesh)(2.5, 1.0) == pytest.approx(77.5)
    (tmp_path / "bed.csv").write_text(text.replace("76", "-32768"))
    with pytest.raises(ValueError, match="-32768, the fill value"):
        js.read_bed(tmp_path / "bed.csv", mesh)
