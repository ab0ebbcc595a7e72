"""Toro's explosion: gas at (ρ, p) = (1, 1) within r = 0.4 and (0.125, 0.1) outside, on [−1, 1]², until t = 0.25.

The error is the mean of |ρ̄ − the reference's mean|. The reference is a radial solution that shares no code with ours.
"""

import functools

import numpy as np

import jaxsiac as js

RADIUS = 0.4
END = 0.25


def start(cells: int) -> np.ndarray:
    """The exact means of the conserved fields on this many cells an axis."""
    edges = np.linspace(-1, 1, cells + 1)
    x, y = np.meshgrid(edges, edges, indexing="ij")
    width = np.minimum(abs(x), RADIUS)
    height = np.minimum(abs(y), RADIUS)
    knee = np.minimum(width, np.sqrt(RADIUS**2 - height**2))

    def under_the_circle(s: np.ndarray) -> np.ndarray:
        return (s * np.sqrt(RADIUS**2 - s**2) + RADIUS**2 * np.arcsin(s / RADIUS)) / 2

    # That of the disc within [0, x] × [0, y].
    area = np.sign(x * y) * (height * knee + under_the_circle(width) - under_the_circle(knee))
    share = np.clip(np.round(np.diff(np.diff(area, axis=0), axis=1) * (cells / 2) ** 2, 9), 0, 1)
    return np.stack([0.125 + 0.875 * share, 0 * share, 0 * share, (0.1 + 0.9 * share) / 0.4])


def _hllc(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    sound = [np.sqrt(1.4 * w[2] / w[0]) for w in (left, right)]
    slowest = np.minimum(left[1] - sound[0], right[1] - sound[1])
    fastest = np.maximum(left[1] + sound[0], right[1] + sound[1])
    mass_l = left[0] * (slowest - left[1])
    mass_r = right[0] * (fastest - right[1])
    contact = (right[2] - left[2] + mass_l * left[1] - mass_r * right[1]) / (mass_l - mass_r)
    rho, v, p = np.where(contact > 0, left, right)
    wave = np.where(contact > 0, slowest, fastest)
    energy = p / 0.4 + rho * v * v / 2
    ratio = (wave - v) / (wave - contact)
    star = ratio * np.stack([rho, rho * contact, energy + (contact - v) * (rho * contact + p / (wave - v))])
    passing = np.where(contact > 0, np.minimum(wave, 0), np.maximum(wave, 0))
    return np.stack([rho * v, rho * v * v + p, v * (energy + p)]) + passing * (star - np.stack([rho, rho * v, energy]))


@functools.cache
def _radial(rings: int = 4000) -> tuple[np.ndarray, np.ndarray]:
    """The radii and the density at the end, from MUSCL–Hancock on rings."""
    edges = np.linspace(0, 1, rings + 1)
    r = (edges[1:] + edges[:-1]) / 2
    h = 1 / rings
    u = np.stack([np.where(r < RADIUS, 1, 0.125), 0 * r, np.where(r < RADIUS, 1, 0.1) / 0.4])
    mirror = np.array([[1], [-1], [1]])
    t = 0.0
    while t < END:
        rho, v, p = w = np.stack([u[0], u[1] / u[0], 0.4 * (u[2] - u[1] ** 2 / u[0] / 2)])
        dt = min(0.8 * h / (abs(v) + np.sqrt(1.4 * p / rho)).max(), END - t)
        steps = np.diff(np.hstack([mirror * w[:, :1], w, w[:, -1:]]))
        a = steps[:, :-1]
        b = steps[:, 1:]
        slope = np.where(a * b > 0, np.sign(a) * np.minimum(abs(a + b) / 2, 2 * np.minimum(abs(a), abs(b))), 0)
        spread = slope[1] + h * v / r
        w = w - dt / (2 * h) * (v * slope + np.stack([rho * spread, slope[2] / rho, 1.4 * p * spread]))
        low = w - slope / 2
        high = w + slope / 2
        flux = edges * _hllc(np.hstack([mirror * low[:, :1], high]), np.hstack([low, high[:, -1:]]))
        u = u - dt * np.diff(flux) / (r * h)
        u[1] += dt * w[2] / r
        t += dt
    return r, u[0]


def error(density: np.ndarray) -> float:
    """The error of the means on a square grid."""
    cells = len(density)
    x = np.abs(np.linspace(-1, 1, 2 * 24 * cells + 1)[1::2])
    rows = [
        np.interp(np.hypot(part[:, None], x), *_radial()).reshape(24, cells, 24).mean((0, 2))
        for part in x.reshape(-1, 24)
    ]
    return float(np.abs(density - rows).mean())


def problem(cells: int) -> tuple[js.Scheme, np.ndarray]:
    """The default scheme on this many subcells an axis, and its initial state."""
    space = js.SubcellDG(js.Mesh([(-1, 1)] * 2, [cells // 4] * 2), 3)
    return js.Scheme(js.Euler(1.4), space, boundary=js.Outflow()), space.from_means(start(cells))


def curve() -> list[dict[str, float]]:
    """The stages, the error and the seconds on several meshes."""
    from common import fastest

    points = []
    for cells in (80, 96, 128):
        scheme, u0 = problem(cells)
        run = functools.partial(js.solve, scheme, u0, [END], progress=False)
        solution = run()
        points.append(
            {
                "cells": cells,
                "stages": int(solution.steps) * len(scheme.stepper.b),
                "error": error(np.asarray(scheme.space.means(solution.us[0])[0])),
                "time": fastest(run, repeats=3)[0],
            }
        )
    return points
