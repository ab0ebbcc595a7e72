"""Fit the constants of `ShockCapturing` to seeded random problems. Run it as `python -m tuning.shock_capturing`.

No named problem of the benchmarks is among them, and the benchmarks' random tubes have other seeds.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsiac as js
from benchmarks import tubes

CELLS = 200
PLANE_CELLS = 40
# Round values from a coarser search on the same kinds of problems.
START = {
    "weno_bias": 3.0,
    "max_contact_steepening": 50.0,
    "shock_steepening": 4.0,
    "fan_steepening": 4.5,
    "shock_onset": 0.4,
    "fan_onset": 0.03,
    "shock_blend": 1.1,
    "fan_blend": 0.6,
    "lone_shock_strength": 0.12,
    "lone_shock_mismatch": 0.3,
    "lone_shock_crowding": 0.9,
    "lone_shock_share": 0.85,
    "slow_shock_pace": 0.5,
    "slow_shock_viscosity": 0.2,
    "conduction": 0.22,
    "conduction_pace": 1.3,
    "conduction_onset": 0.15,
}
GAS = js.Euler(1.4)
LINE = js.Scheme(GAS, js.SubcellDG(js.Mesh([(0, 1)], [CELLS // 4]), 3), boundary=js.Outflow())
PLANE = js.Scheme(
    GAS, js.SubcellDG(js.Mesh([(0, 1)] * 2, [PLANE_CELLS // 4] * 2), 3), boundary=[(js.Wall(), js.Outflow())] * 2
)


def in_unit_time(means, end):
    """The same flow, with its velocities scaled so that it ends at t = 1. All runs of a training share their times."""
    powers = np.array([0, *[1] * (len(means) - 2), 2])
    return means * (end**powers).reshape(-1, *[1] * (means.ndim - 1))


def cell_by_cell(density, fields):
    """A reference with this mean density in each cell of the unit box. The loss reads no other field."""

    def reference(t, *x):
        return [density[tuple((np.asarray(axis) * len(density)).astype(int) for axis in x)]] * fields

    return reference


def tube_run(tube):
    """The initial state and the exact solution of a Riemann problem."""
    return LINE.space.from_means(in_unit_time(tube.start(CELLS), tube.end)), cell_by_cell(tube.density(CELLS), 3)


def refined_run(scheme, primitive, end, factor):
    """The initial state of a problem without an exact solution, and its end on a finer mesh."""

    def initial(*x):
        return in_unit_time(GAS.from_primitive(primitive(*x)), end)

    fine = js.refined(scheme, initial, [1.0], factor)
    cells = [4 * count for count in scheme.space.mesh.elements]
    density = np.asarray(fine.space.means(fine.us[0], cells)[0])
    return scheme.space.interpolate(initial), cell_by_cell(density, len(scheme.fields))


def wave_run(seed):
    """A shock of Mach 1.5 to 5 that runs into waves of density, so that the fit must spare smooth flow."""
    random = np.random.default_rng([seed, 4])
    speed = random.uniform(1.5, 5) * np.sqrt(1.4)
    density = 2.4 * speed**2 / (0.4 * speed**2 + 2.8)
    behind = (density, speed * (1 - 1 / density), (2 * speed**2 - 0.4) / 2.4)
    size, count = random.uniform([0.1, 3], [0.3, 8])

    def primitive(x):
        ahead = (1 + size * np.sin(2 * np.pi * count * x), 0, 1)
        return [np.where(x < 0.1, a, b) for a, b in zip(behind, ahead, strict=True)]

    return refined_run(LINE, primitive, random.uniform(0.6, 0.8) / speed, 8)


def plane_run(seed):
    """An ellipse of gas at a higher pressure, which bursts."""
    random = np.random.default_rng([seed, 5])
    width, height = random.uniform(0.25, 0.45, 2)
    density, pressure = 10 ** random.uniform([-1.2, -1.6], [0, -0.4])

    def primitive(x, y):
        is_inside = np.hypot(x / width, y / height) < 1
        return [np.where(is_inside, 1, density), 0, 0, np.where(is_inside, 1, pressure)]

    return refined_run(PLANE, primitive, random.uniform(0.2, 0.27), 5)


def line_runs(seeds):
    """Of each twelve, seven are random tubes, two reflections, one a slow shock, and two a shock in waves."""
    draws = [*[tubes.moving_tube] * 7, *[tubes.reflecting_tube] * 2, tubes.slow_shock_tube, None, None]
    runs = []
    for seed in seeds:
        cycle, place = divmod(seed, len(draws))
        draw = draws[place]
        # Each kind counts its own seeds, since those choose among its variants by turns.
        own_seed = cycle * draws.count(draw) + place - draws.index(draw)
        runs.append(wave_run(seed) if draw is None else tube_run(draw(own_seed)))
    return runs


def loss(solution, target):
    """The error over that of a shift by one cell, and the excess variation. Large errors count by their logarithm."""
    density = target.values[0, 0]
    lines = target.space.means(density[None])[0]
    shifted = sum(jnp.abs(jnp.diff(lines, axis=axis)).mean() for axis in range(lines.ndim))
    return jnp.log1p(target.error(solution) / (0.3 * shifted)) + 2 * jnp.maximum(target.wiggle(solution) - 0.01, 0)


def descend(scheme, constants, runs, held_out, batch_size, iterations, rates, seed):
    """The constants after some minibatches. The rate falls from the first of `rates` to the second."""
    u0s, references = map(list, zip(*runs, strict=True))
    rate = optax.linear_schedule(*rates, iterations)
    tuned, history = js.tune(
        scheme.replace(**constants),
        u0s,
        references,
        optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b1=0.8, b2=0.99)),
        parameters=list(constants),
        iterations=iterations,
        loss=loss,
        ts=[1.0],
        batch_size=batch_size,
        validation=held_out,
        seed=seed,
    )
    scores = history.validation[[0, history.best]]
    print(f"{scheme.space.mesh.dim}D, validation loss {scores[0]:.4f} to {scores[1]:.4f}", flush=True)
    return {name: float(getattr(tuned.space.shock_capturing, name)) for name in constants}


def fit(rounds=2, iterations=50, count=240):
    """Alternate between 2D and 1D problems, with a falling learning rate."""
    lines = line_runs(range(count))
    planes = [plane_run(seed) for seed in range(count // 20)]
    constants = START
    rates = np.geomspace(0.025, 0.004, rounds + 1)
    for seed, pair in enumerate(zip(rates, rates[1:], strict=False)):
        gentle = [0.3 * rate for rate in pair]
        constants = descend(PLANE, constants, planes, len(planes) // 3, 2, iterations // 10, gentle, seed)
        constants = descend(LINE, constants, lines, count // 4, 12, iterations, pair, seed)
    return constants


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="a file for the constants, as a section of a case")
    out = parser.parse_args().out
    jax.config.update("jax_enable_x64", True)
    text = "[space.shock_capturing]\n" + "".join(f"{name} = {value:.3g}\n" for name, value in fit().items())
    print(text)
    if out:
        out.write_text(text)
