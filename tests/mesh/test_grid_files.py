"""Grids and outlines in every orientation, and the forces and exports that depend on it."""

import struct

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsiac as js
from benchmarks.aerofoils import naca

GAS = js.Euler()
STREAM = [1.0, 0.3, 0.0, 1 / 1.4]


def ring():
    angle, radius = np.meshgrid(np.linspace(0, -2 * np.pi, 17), np.linspace(1, 2, 5), indexing="ij")
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)])


def joukowski():
    """A C-grid with three cells on each bank of its cut."""
    wake = 2 + np.cumsum([0.4, 0.9, 2.0])
    s = np.r_[-wake[::-1], np.linspace(-2, 2, 13), wake][:, None] + 1j * np.array([0, 0.2, 0.55, 1.2, 2.4])
    circle = -0.1 + 1.1 * (s * s - 2 + s * np.sqrt(s - 2) * np.sqrt(s + 2)) / 2
    z = (circle + 1 / circle + 2) / 4
    return np.stack([z.real, z.imag])


def write_grid(path, grid, flags=()):
    numbers = [*np.concatenate([x.ravel("F") for x in grid]).tolist(), *np.ravel(flags, "F").tolist()]
    path.write_text(f"1\n{' '.join(map(str, grid.shape[1:]))}\n" + "\n".join(map(repr, numbers)) + "\n")
    return path


@pytest.mark.parametrize("axes", [(1, 2), (2, 1), (1, 2, 3), (3, 1, 2), (2, 3, 1)])
@pytest.mark.parametrize("step", [1, -1])
def test_a_c_grid_in_any_orientation_has_its_wall_at_the_bottom(axes, step, tmp_path):
    grid = joukowski()
    if len(axes) == 3:
        grid = np.stack([np.concatenate([grid, z + 0 * grid[:1]]) for z in (0.0, 1.0)], -1)
    mesh = js.read_grid(write_grid(tmp_path / "c.xyz", grid[:, :, ::step].transpose(0, *axes)))
    assert mesh.wake_cut == 3
    np.testing.assert_allclose(mesh.mapping.points, grid)


def test_a_wall_on_a_join_or_off_a_c_grids_body_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="left boundary lies against the right.*Leave both out"):
        js.Scheme(GAS, js.ModalDG(js.read_grid(write_grid(tmp_path / "o.xyz", ring())), 2), boundary=js.Wall())
    mesh = js.read_grid(write_grid(tmp_path / "c.xyz", joukowski()))
    with pytest.warns(UserWarning, match="bottom boundary lies against itself.*wake_cut"):
        js.Scheme(GAS, js.ModalDG(js.Mesh(mesh.bounds, mesh.elements, mesh.mapping), 2), boundary=js.Wall())
    boundary = dict.fromkeys(("left", "right", "bottom"), js.FarField(STREAM, True)) | {"top": js.Wall()}
    with pytest.warns(UserWarning, match="body of a C-grid is its bottom"):
        js.Scheme(GAS, js.ModalDG(mesh, 2), boundary=boundary)


def test_a_negative_iblank_marks_a_join_and_only_zero_a_hole(tmp_path):
    flags = np.ones(ring().shape[1:], int)
    flags[:, 0] = 2
    flags[[0, -1], 1:] = -1
    np.testing.assert_allclose(js.read_grid(write_grid(tmp_path / "o.xyz", ring(), flags)).mapping.points, ring())
    flags[3, 3] = 0
    with pytest.raises(ValueError, match="blanked"):
        js.read_grid(write_grid(tmp_path / "o.xyz", ring(), flags))


@pytest.mark.parametrize("order", "<>")
def test_record_marks_may_have_eight_bytes(order, tmp_path):
    points = np.concatenate([x.ravel("F") for x in ring()])
    records = [np.array([1], f"{order}i4"), np.array([17, 5], f"{order}i4"), points.astype(f"{order}f8")]
    marked = [(mark := struct.pack(f"{order}q", record.nbytes)) + record.tobytes() + mark for record in records]
    (tmp_path / "o.x").write_bytes(b"".join(marked))
    np.testing.assert_allclose(js.read_grid(tmp_path / "o.x").mapping.points, ring())


def test_repeated_values_cannot_fill_the_memory(tmp_path):
    (tmp_path / "o.xyz").write_text("1\n2 2\n" + "9999999*1.0 " * 500)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        js.read_grid(tmp_path / "o.xyz")


POINTS = naca(count=21).round(8)


def rows(form, points=POINTS):
    return "".join(form.format(*point, i) + "\n" for i, point in enumerate(points))


@pytest.mark.parametrize(
    "text",
    [
        "  42  NumCoords  ! with the reference\n! reference point\n! x/c y/c\n 0.25 0\n! shape\n" + rows("{} {}"),
        "# y x\n" + rows("{1} {0}"),
        ",x,y\n" + rows("{2},{0},{1}"),
        "x,y,note\n" + rows("{},{},ok"),
        rows("{} 2.5 {}"),
        rows("{}|{}") + "\x1a",
        "X(mm),Y(mm)\n" + rows("{},{}") + ",\nCamber line,\nX(mm),Y(mm)\n" + rows("{},0", POINTS[:20]),
        "Two surfaces without counts\n" + rows("{} {}", POINTS[20::-1]) + "\n" + rows("{} {}", POINTS[20:]),
    ],
    ids=["AeroDyn", "y first", "index", "notes", "in the plane xz", "DOS", "camber line", "two surfaces"],
)
def test_an_outline_is_its_points_and_no_others(text, tmp_path):
    (tmp_path / "foil.dat").write_text(text)
    np.testing.assert_array_equal(js.read_outline(tmp_path / "foil.dat"), POINTS)


def test_a_stray_first_point_is_questioned(tmp_path):
    (tmp_path / "foil.dat").write_text("0.25 0\n" + rows("{} {}"))
    with pytest.warns(UserWarning, match="first point lies far"):
        js.read_outline(tmp_path / "foil.dat")


def test_coefficients_take_their_stream_from_the_far_boundary():
    def far(t, x, y):
        swirl = 0.06 / (2 * np.pi * ((x - 0.25) ** 2 + y**2))
        return jnp.stack([1 + 0 * x, 0.3 + swirl * y, -swirl * (x - 0.25), 1 / 1.4 + 0 * x])

    space = js.ModalDG(js.aerofoil_mesh(naca(), (16, 6), far=20), degree=2)
    scheme = js.Scheme(GAS, space, boundary={"bottom": js.Wall(), "top": js.FarField(far, primitive=True)})
    # Gas at rest whose pressure falls upwards lifts the section by its area times that gradient, with no drag.
    u = space.interpolate(lambda x, y: GAS.from_primitive([1, 0, 0, 1 / 1.4 - 1e-3 * y]))
    found = js.analysis.coefficients(scheme, u, "bottom", chord=1)
    lift = 1e-3 * 0.0822 / (0.5 * 0.3**2)
    np.testing.assert_allclose([found.lift, found.drag], [lift, 0], atol=0.01 * lift)


def test_a_sheared_inflow_gives_its_mean_with_a_warning_and_a_case_may_name_the_stream():
    state = {"density": 1, "velocity_x": "6*y*(1 - y)", "velocity_y": 0, "pressure": 1}
    changes = {"mesh": {"bounds": [[0, 2], [0, 1]], "elements": [2, 3]}, "obstacle": None, "constants.speed": 2}
    changes |= {"boundary": {"all": "wall", "left": {"state": state}}, "forces": {"boundary": "bottom"}}
    case = js.load_case("cylinder", changes | {"initial": state | {"pressure": 3}})
    with pytest.warns(UserWarning, match="stream varies.*free_stream"):
        assert float(js.analysis.coefficients(case.scheme, case.u0, **case.forces).lift) == pytest.approx(-8, rel=0.02)
    for stream in ([1, "speed", 0, 1], state | {"velocity_x": "speed"}):
        assert case.replace({"forces.free_stream": stream}).forces["free_stream"] == [1, 2, 0, 1]
    with pytest.raises(ValueError, match=r"in \[forces\].*must give density, velocity_x"):
        case.replace({"forces.free_stream": [1, 2]})


def test_a_stream_that_ramps_up_or_cannot_be_is_questioned():
    state = {"density": 1, "velocity_x": "min(1, 0.01 + t)", "velocity_y": 0, "pressure": 1}
    changes = {"mesh": {"bounds": [[0, 2], [0, 1]], "elements": [2, 3]}, "obstacle": None}
    case = js.load_case("cylinder", changes | {"boundary": {"all": "wall", "left": {"state": state}}})
    with pytest.warns(UserWarning, match="changes with time.*free_stream"):
        js.analysis.coefficients(case.scheme, case.u0, "bottom")
    for stream, cause in (([1, 0, 0, 1], "at rest"), ([-1, 1, 0, 1], "positive density")):
        with pytest.raises(ValueError, match=cause):
            js.analysis.coefficients(case.scheme, case.u0, "bottom", free_stream=stream)


@pytest.mark.parametrize("mapping", [lambda a, b, c: (b, a + 0.1 * b * b, c), lambda a, b, c: (a + 0.1 * b * b, b, c)])
def test_a_mesh_of_either_hand_exports_cells_of_positive_volume(mapping, tmp_path):
    import vtk

    space = js.DGSEM(js.Mesh([(0, 1)] * 3, [2, 2, 2], mapping), 1)
    scheme = js.Scheme(js.Advection([1, 0, 0]), space, boundary=js.Outflow())
    js.export_vtk(tmp_path / "v", js.solve(scheme, space.interpolate(lambda x, y, z: 1 + 0 * x), [0.0]))
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "v_0000.vtu"))
    sizes = vtk.vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    assert sizes.GetOutput().GetCellData().GetArray("Volume").GetRange() == pytest.approx((0.125, 0.125))
