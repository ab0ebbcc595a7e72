"""Shapes, outlines from files, and what a mesh cannot hold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js

SPACE = js.SubcellDG(js.Mesh([(0, 1)] * 2, [6, 6]), 3)
ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
CIRCLE = 0.3 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]
X = (1 - np.cos(np.linspace(0, np.pi, 21))) / 2
UPPER, LOWER = np.c_[X, 0.3 * np.sqrt(X) * (1 - X)], np.c_[X, -0.1 * np.sqrt(X) * (1 - X)]


def around(obstacle, space=SPACE, law=js.Euler()):  # noqa: B008
    return js.Scheme(law, space, boundary=js.Wall(), obstacle=obstacle)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (js.Ball([0.5, 0.5], 0.3), 0.09 * np.pi),
        (js.Box([0.3, 0.4], [0.7, 0.6], angle=0.5), 0.08),
        (js.Polygon([[0, 0], [0, 2], [1, 1], [2, 2], [2, 0]], scale=0.2, angle=0.1, shift=[0.3, 0.2]), 0.12),
        (js.Spline(CIRCLE, shift=[0.5, 0.5]), 0.09 * np.pi),
        (js.Ball([0.5, 0.5], 0.3) - js.Box([0.5, 0], [1, 1]) | js.Box([0.8, 0.1], [0.9, 0.9]), 0.045 * np.pi + 0.08),
    ],
    ids=lambda value: type(value).__name__,
)
def test_shapes_are_negative_on_their_area(shape, area):
    x, y = np.random.default_rng(0).random((2, 400_000))
    assert (np.asarray(shape(x, y)) < 0).mean() == pytest.approx(area, rel=0.015)


def test_an_outline_is_a_distance_with_derivatives_by_its_points():
    def distance(points):
        return js.Polygon(points)(np.array([0.25]), np.array([-0.5]))[0]

    square = jnp.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    assert distance(square) == pytest.approx(0.5)
    np.testing.assert_allclose(jax.grad(distance)(square), [[0, 0.75], [0, 0.25], [0, 0], [0, 0]], atol=1e-14)


def rows(points, form="{:.8f} {:.8f}"):
    return "".join(form.format(*point) + "\n" for point in points)


@pytest.mark.parametrize(
    "text",
    [
        "NACA 4412\n" + rows([*UPPER[::-1], *LOWER[1:]], "  {:.8f}\t{:.8f}"),
        "An aerofoil, 12 % thick\n 21.  21.\n\n" + rows(UPPER) + "\n" + rows(LOWER),
        "\ufeffx,y\r\n" + rows([*UPPER[::-1], *LOWER[1:]], "{:.8e},{:.8e}\r"),
        "y/c,x/c\n" + rows([*UPPER[::-1], *LOWER[1:]], "{1:.8f},{0:.8f}"),
        "x;y\n" + rows([*UPPER[::-1], *LOWER[1:]], "{:.8f};{:.8f}").replace(".", ","),
    ],
    ids=["Selig", "Lednicer", "CSV", "y first", "decimal commas"],
)
def test_aerofoils_are_read_in_either_layout(tmp_path, text):
    (tmp_path / "foil.dat").write_text(text, "utf-8", newline="")
    points = js.read_outline(tmp_path / "foil.dat")
    assert len(points) == 40 and points[:, 0].max() == 1
    assert js.Polygon(points).area == pytest.approx(np.trapezoid(UPPER[:, 1] - LOWER[:, 1], X), rel=1e-6)
    section = {"file": str(tmp_path / "foil.dat"), "scale": 1.5, "shift": [-0.7, 0]}
    assert js.load_case("cylinder", {"obstacle": section}).scheme.obstacle.points.shape == (40, 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("foil\n1 0\n0.5 0.1\n0.2 oops\n0 0\n", "line 4"),
        *((f"x,y\n{row}\n0.5,0.1\n0,0\n0.5,-0.1\n", "line 2") for row in ("1.0,", "NaN,0", "#N/A,0.0")),
        ("21 20\n" + rows([*UPPER, *LOWER]), "counts"),
    ],
)
def test_a_damaged_outline_is_refused(tmp_path, text, words):
    (tmp_path / "foil.dat").write_text(text)
    with pytest.raises(ValueError, match=words):
        js.read_outline(tmp_path / "foil.dat")


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: js.Polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), "crosses itself"),
        (lambda: js.Spline(np.random.default_rng(0).random((300, 2))), "limit of 250"),
        (lambda: around(lambda x, y: -1 + 0 * x), "leaves no fluid"),
        (lambda: around(lambda x, y: jnp.sqrt(x - 0.5)), "not finite at x = 0"),
        (lambda: around(js.Ball([0.5, 0.5], 0.2)).replace(radius=3.0), "leaves no fluid"),
        (lambda: around(js.Ball([0.5, 0.5], 0.2), js.DGSEM(SPACE.mesh, 3)), "Use SubcellDG"),
        (lambda: around(lambda x: x - 0.5, js.SubcellDG(js.Mesh([(0, 1)], [4]), 3)), "2D or 3D"),
        (lambda: js.Scheme(js.Burgers(), SPACE, obstacle=js.Ball([0.5, 0.5], 0.2)), "needs Euler"),
    ],
)
def test_wrong_obstacles_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize(
    ("obstacle", "words"),
    [
        (js.Box([0.2, 0.51], [0.8, 0.525]), r"thinner than a subcell.*\[\d+, \d+\] elements"),
        (js.Ball([0.513, 0.513], 0.0004), "thinner than a subcell"),
        (js.Ball([3, 0.5], 0.2), r"outside the mesh.*bounds such as \[\(0.0, 3.3"),
        (lambda x, y: (x + 2) ** 2 + y**2 - 0.25, r"outside the mesh.*bounds such as \[\(-2"),
    ],
)
def test_a_body_that_the_mesh_misses_names_one_that_would_serve(obstacle, words):
    with pytest.warns(UserWarning, match=words):
        around(obstacle)


SELIG = rows([*UPPER[::-1], *LOWER[1:]])


@pytest.mark.parametrize(
    "text",
    [
        f"Plain section\n{SELIG}\nThickness: 11.5 %\nSmoothed on 3/5/2004\n",
        f"Plain section\n{SELIG}12/01/2011\n1.00003 --> 1.0\n400,000 and more\nRe Cl\n1e5 0.9\n2e5 1.1\n",
        f"Plain section\n -1.5 2.5 -2.0 2.0\n{SELIG}",
        f"12.5 percent thick section\n -1.5 2.5 -2.0 2.0 1.0\n{SELIG},,\n",
        f"Lednicer\n21. 21.\n\n{rows(UPPER)}\n{rows(LOWER)}\n7.5 camber\n",
        f"NACA table\n1.0000 ......\n{SELIG}",
        f"Counted\n41\n{SELIG}",
    ],
    ids=["notes", "notes with numbers", "MSES", "MSES with a pitch", "Lednicer with a note", "no ordinate", "count"],
)
def test_what_stands_around_an_aerofoil_is_passed_over(tmp_path, text):
    (tmp_path / "foil.dat").write_text(text)
    points = js.read_outline(tmp_path / "foil.dat")
    np.testing.assert_allclose(points, [*UPPER[::-1], *LOWER[1:-1]], atol=1e-8)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"Wing\n{SELIG}Flap\n{SELIG}", "more points follow"),
        (f"Wing and flap\n-2 3 -2 2\n{SELIG}999.0 999.0\n{SELIG}", "several elements"),
        (f"Cut short\n{rows([*UPPER[::-1], *LOWER[1:12]])}0.654\n", "line 34"),
    ],
    ids=["two titles", "MSES", "cut short"],
)
def test_no_part_of_an_aerofoil_is_taken_for_a_note(tmp_path, text, words):
    (tmp_path / "foil.dat").write_text(text)
    with pytest.raises(ValueError, match=words):
        js.read_outline(tmp_path / "foil.dat")
