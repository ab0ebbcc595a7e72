"""Meshes round outlines, and from Plot3D files."""

import gzip

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import random_state

import jaxsiac as js
from benchmarks.aerofoils import SHARP_END, naca, section


def wall_of(mesh, count=400):
    return np.array(mesh.mapping(np.linspace(0, 1, count), np.zeros(count)))


def test_the_wall_lies_on_the_section_between_its_points():
    mesh = js.aerofoil_mesh(naca(end=SHARP_END, count=30), (32, 12), far=50)
    x, y = wall_of(mesh)
    half = 0.6 * (0.2969 * np.sqrt(np.abs(x)) + np.polyval([-0.1015, 0.2843, -0.3516, -0.126, 0], x))
    # At the nose the wall is upright, and its height says little.
    np.testing.assert_allclose(np.abs(y)[x > 0.003], half[x > 0.003], atol=2e-5)
    assert np.hypot(*mesh.mapping(np.array(0.3), np.array(1.0))) == pytest.approx(50, rel=0.3)


def test_the_order_the_start_and_the_units_of_the_points_do_not_matter():
    points = naca(0.04, count=30)
    wanted = wall_of(js.aerofoil_mesh(points, (16, 6)))
    for given, size in (
        (points[::-1], 1),
        (np.roll(points, 17, 0), 1),
        (np.r_[points, points[:1]], 1),
        (250 * points, 250),
    ):
        np.testing.assert_allclose(wall_of(js.aerofoil_mesh(given, (16, 6))) / size, wanted, atol=1e-9)
    # The tail behind the blunt base is three of its heights long.
    assert wanted[0].max() == pytest.approx(1 + 3 * 0.00252, abs=2e-4)


@pytest.mark.parametrize("seed", [0, 1, pytest.param(range(2, 20), marks=pytest.mark.slow)])
def test_varied_sections_mesh_without_a_fold(seed):
    for points in map(section, np.atleast_1d(seed).tolist()):
        mesh = js.aerofoil_mesh(points, (32, 12))
        js.SubcellDG(mesh, 3)
        x, y = wall_of(mesh, 4000)
        assert np.hypot(x - points[:, :1], y - points[:, 1:]).min(1).max() < 1e-3


@pytest.mark.slow
def test_the_mesh_is_differentiable_in_the_points_also_under_jit():
    points = naca(0.02, count=30)

    @jax.jit
    @jax.value_and_grad
    def area(scale):
        x, y = js.aerofoil_mesh(points * jnp.array([[1.0, scale]]), (16, 6)).mapping(
            np.linspace(0, 1, 999), np.zeros(999)
        )
        return jnp.sum(jnp.diff(x) * (y[1:] + y[:-1])) / 2

    value, slope = area(1.0)
    assert value == pytest.approx(0.0822, rel=0.005)
    assert slope == pytest.approx(float(area(1 + 1e-6)[0] - area(1 - 1e-6)[0]) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((naca()[:5], (32, 12)), "12 or more"),
        ((naca(), 32), "around, outwards"),
        ((naca(), (32, 12), 1), "far must be at least 2"),
        ((naca(count=30)[[*range(10), 12, 11, 10, *range(13, 59)]], (32, 12)), r"doubles back near x = 0\.6"),
    ],
)
def test_a_bad_outline_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.aerofoil_mesh(*arguments)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (naca(count=40) * [-1, 1], "nose is not to the left"),
        (naca(count=40)[:, ::-1], "nose is not to the left"),
        (naca(count=40)[:60], "from its start"),
    ],
)
def test_an_outline_that_is_turned_or_cut_short_is_questioned(points, cause):
    with pytest.warns(UserWarning, match=cause):
        js.aerofoil_mesh(points, (16, 6))


def test_lobatto_nodes_at_a_trailing_edge_get_a_warning():
    space = js.DGSEM(js.aerofoil_mesh(naca(), (32, 12)), 3)
    with pytest.warns(UserWarning, match=r"collapses at x = 1\.00.*ModalDG"):
        js.Scheme(js.Euler(), space, boundary={"bottom": js.Wall(), "top": js.Outflow()})


def c_grid():
    """Round a thin parabolic nose, with 4 of 24 cells on each bank of the cut."""
    s, t = np.meshgrid(np.linspace(-1.5, 1.5, 25), np.linspace(0, 1, 9), indexing="ij")
    z = (s + 1j * (t + 0.1 * np.maximum(1 - s**2, 0) * (1 - t))) ** 2
    return np.stack([z.real, z.imag])


def as_text(grid, blocks=1):
    header = f"{blocks}\n" * bool(blocks) + (" ".join(map(str, grid.shape[1:])) + "\n") * max(blocks, 1)
    return header + "\n".join(f"{x:.16E}" for _ in range(max(blocks, 1)) for row in grid for x in row.T.ravel())


def as_records(grid, order, width):
    records = [np.array(x, f"{order}i4") for x in ([1], grid.shape[1:])]
    records.append(np.concatenate([row.T.ravel() for row in grid]).astype(f"{order}f{width}"))
    return b"".join((mark := np.array(x.nbytes, f"{order}i4").tobytes()) + x.tobytes() + mark for x in records)


PLANE_IN_3D = np.stack([c_grid()[0], 0 * c_grid()[0], c_grid()[1]])[:, :, None]
FILES = {
    "text": as_text(c_grid()).encode(),
    "no count of blocks": as_text(c_grid(), 0).encode(),
    "Fortran's exponents and Windows": as_text(c_grid()).replace("E", "D").replace("\n", "\r\n").encode("utf-8-sig"),
    "gzipped": gzip.compress(as_text(c_grid()).encode()),
    "one plane of three dimensions": as_text(PLANE_IN_3D).encode(),
    "records": as_records(c_grid(), "<", 8),
    "big-endian single": as_records(c_grid(), ">", 4),
}


@pytest.mark.parametrize("name", FILES)
def test_a_c_grid_is_read_as_people_save_it(name, tmp_path):
    (tmp_path / "grid.x").write_bytes(FILES[name])
    mesh = js.read_grid(tmp_path / "grid.x", coarsen=2)
    assert (mesh.elements, mesh.wake_cut) == ((12, 4), 2)
    np.testing.assert_allclose(mesh.mapping(*np.indices((25, 9))), c_grid(), atol=1e-6)


def test_a_grid_is_smooth_between_its_points(tmp_path):
    angle, radius, z = np.meshgrid(np.linspace(0, np.pi / 2, 9), [1, 1.5, 2], [0, 3], indexing="ij")
    (tmp_path / "grid.x").write_text(as_text(np.stack([radius * np.cos(angle), radius * np.sin(angle), z])))
    space = js.ModalDG(js.read_grid(tmp_path / "grid.x"), 2)
    # Straight edges would miss by 0.6 %.
    assert space.integrate(np.ones((1, *space.shape)))[0] == pytest.approx(9 * np.pi / 4, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [js.DGSEM, js.SubcellDG])
def test_the_wake_cut_is_no_wall_and_loses_nothing(kind, tmp_path):
    (tmp_path / "grid.x").write_bytes(FILES["text"])
    space = kind(js.read_grid(tmp_path / "grid.x", coarsen=2), 3)
    scheme = js.Scheme(js.NavierStokes(mu=0.01), space, boundary=js.NoSlip())
    uniform = space.interpolate(lambda x, y: [1, 0.2, 0.3, 3])
    assert np.abs(scheme.rhs(0.0, uniform)[:, [1, -2], 0, 2, 0]).max() < 0.01 * np.abs(scheme.rhs(0.0, uniform)).max()
    one_bank_rough = uniform.at[:, :2].set(random_state(scheme)[:, :2])
    assert np.abs(space.integrate(scheme.rhs(0.0, one_bank_rough))[::3]).max() < 1e-11
    assert js.analysis.surface(scheme, uniform, "bottom")["x"].max() <= 1
    js.save(tmp_path / "run.nc", js.solve(scheme, uniform, [0.0]))
    loaded = js.load(tmp_path / "run.nc")
    assert loaded.space.mesh.wake_cut == 2
    assert js.plot.solution(loaded).collections


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (FILES["text"][:-200], {}, "cut short: 25 × 9 points need 450"),
        (FILES["records"][:-200], {}, "cut short"),
        (as_text(c_grid(), 2).encode(), {}, "2 blocks"),
        (b"x, y\n1, 2\n", {}, "no Plot3D grid"),
        (FILES["text"], {"coarsen": 8}, r"Choose from \[1, 2, 4\]"),
        (as_text(c_grid()[:, :, [0, 1, 3, 2, 4]]).encode(), {}, "folds.*near x = "),
    ],
    ids=range(6),
)
def test_a_bad_grid_is_refused(content, options, message, tmp_path):
    (tmp_path / "grid.x").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        js.read_grid(tmp_path / "grid.x", **options)


def test_a_lednicer_file_in_millimetres_that_is_cut_short_is_refused(tmp_path):
    points = 300 * naca(count=18)
    np.savetxt(tmp_path / "wing.dat", np.r_[[[18, 18]], points[17::-1], points[17:25]])
    with pytest.raises(ValueError, match="Lednicer.*26 points"):
        js.read_outline(tmp_path / "wing.dat")


def test_a_cut_body_that_is_too_slender_points_to_the_fitted_mesh():
    space = js.SubcellDG(js.Mesh([(-0.3, 1.3), (-0.8, 0.8)], [12, 12]), 3)
    diamond = js.Polygon([[0, 0], [0.5, -0.03], [1, 0], [0.5, 0.03]], angle=-0.14, shift=[0, 0.05])
    with pytest.warns(UserWarning, match="subcell.*aerofoil_mesh"):
        js.Scheme(js.Euler(), space, boundary=js.Outflow(), obstacle=diamond)


def test_a_body_across_a_periodic_boundary_needs_its_image():
    space = js.SubcellDG(js.Mesh([(0, 1)] * 2, [6, 6]), 3)
    with pytest.raises(ValueError, match=r"crosses a periodic boundary near x = 0, y = 0\.3"):
        js.Scheme(js.Euler(), space, obstacle=js.Ball([0.05, 0.5], 0.2))
    js.Scheme(js.Euler(), space, obstacle=js.Ball([0.05, 0.5], 0.2) | js.Ball([1.05, 0.5], 0.2))
