"""Strong shocks in two dimensions."""

import numpy as np
import pytest

import jaxsiac as js

pytestmark = pytest.mark.slow


def final(case):
    solution = case.solve()
    return np.asarray(solution.space.means(solution.us[-1]))


def test_a_mach_6_shock_in_a_duct_has_no_carbuncle():
    space = js.SubcellDG(js.Mesh([(0, 400), (0, 20)], [100, 5]), 3)
    scheme = js.Scheme(js.Euler(), space, boundary=[js.Outflow(), js.Wall()])
    behind = np.broadcast_to(np.arange(400)[:, None] < 10, (400, 20))
    density = np.where(behind, 7.376, 1.4) * (1 + 1e-3 * np.random.default_rng(0).uniform(-1, 1, behind.shape))
    means = scheme.equation.from_primitive([density, np.where(behind, 4.861, 0), 0, np.where(behind, 41.83, 1)])
    end = np.asarray(space.means(js.solve(scheme, space.from_means(means), [60.0]).us[-1]))[0]
    assert (np.ptp(end, axis=1) / end.mean(1)).max() < 0.005


def test_the_mach_stem_is_straight_and_the_incident_shock_on_time():
    density = final(js.load_case("double-mach"))[0]
    # The mass ahead of x = 2.6 in each row would show a bulge of the stem.
    front = (len(density) - np.argmax(density[::-1] > 3, axis=0)) / 80
    assert np.abs(np.diff(front[:30], 2)).max() < 1.01 / 80
    assert np.ptp(front[:30]) < 0.06
    assert front[-1] == pytest.approx(1 / 6 + 5 / np.sqrt(3), abs=0.02)


def test_sedovs_blast_is_round_and_reaches_its_radius():
    density, x = final(js.load_case("sedov"))[0], (np.arange(80) + 0.5) / 80
    np.testing.assert_allclose(density, density.T, atol=1e-8)
    for line, stretch in ((density[:, 0], 1), (np.diag(density), np.sqrt(2))):
        # Where the density has fallen halfway from its peak.
        ahead = slice(line.argmax(), line.argmax() + 4)
        radius = np.interp(-(line.max() + 1) / 2, -line[ahead], x[ahead]) * stretch
        assert radius == pytest.approx(0.75, rel=0.02)


def test_sedovs_core_flows_outwards():
    solution = js.load_case("sedov").solve()
    x, y = solution.space.coordinates
    r = np.hypot(x, y)
    u, v = (solution.field(name)[-1] for name in ("velocity_x", "velocity_y"))
    # Near the centre the exact velocity is r/(2γt), along the radius.
    across = np.abs(np.asarray(v * x - u * y)) / r / (r / 2.8)
    assert across[(r > 0.1) & (r < 0.45)].max() < 0.1


def test_kpp_gives_the_spiral():
    x, y = np.meshgrid(*(low + (np.arange(512) + 0.5) / 128 for low in (-2, -2.5)), indexing="ij")
    # A monotone scheme is sure to reach the entropy solution.
    u = np.where(x**2 + y**2 < 1, 3.5, 0.25) * np.pi
    for _ in range(256):
        for axis, flux in enumerate((np.sin, np.cos)):
            u = u + (np.roll(u + flux(u), 1, axis) + np.roll(u - flux(u), -1, axis) - 2 * u) / 4
    end = final(js.load_case("kpp"))[0]
    # A wrong solution has a shock of about 2π in the wrong place.
    assert (np.abs(end - u.reshape(128, 4, 128, 4).mean((1, 3))) > 2).mean() < 0.01
    assert np.abs(end - np.clip(end, np.pi / 4, 3.5 * np.pi)).max() < 0.01 * 3.25 * np.pi
