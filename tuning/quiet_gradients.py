"""Refit the constants of `ShockCapturing` for what a gradient cannot see: the noise in the gradients themselves.

Run it as `python -m tuning.quiet_gradients`, after `pip install cma`. It starts from the result of
`tuning.shock_capturing`, and searches by an evolution strategy on seeded random problems. No named problem of the
benchmarks is among them.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsiac as js
from benchmarks import tubes
from tuning.shock_capturing import CELLS, GAS, LINE, PLANE, plane_run, tube_run

START = {
    "weno_bias": 4.3,
    "contact_steepening": 5.9,
    "max_contact_steepening": 68.0,
    "shock_steepening": 4.0,
    "fan_steepening": 4.0,
    "contact_onset": 0.28,
    "shock_onset": 0.38,
    "fan_onset": 0.026,
    "contact_blend": 1.35,
    "shock_blend": 1.1,
    "fan_blend": 0.6,
    "contact_unrest": 0.08,
    "contact_reversal": 0.13,
    "lone_shock_strength": 0.094,
    "lone_shock_mismatch": 0.3,
    "lone_shock_crowding": 1.0,
    "lone_shock_steepening": 20.0,
    "slow_shock_pace": 0.47,
    "slow_shock_viscosity": 0.21,
    "conduction": 0.23,
    "conduction_pace": 1.7,
    "conduction_onset": 0.12,
}
# The error of a gradient swings as a jump passes through a cell, so it is measured at these shares of a run.
PHASES = np.linspace(0.6, 1, 14)


@jax.jit
def density(scheme, u0, end):
    """The mean density in each cell at the end, or NaN."""
    return scheme.space.means(js.solve(scheme, u0, [end], throw=False, max_steps=3000).us[0])[0]


@jax.jit
def slopes(scheme, states, direction, jump, end):
    """The derivative of ∫ρ² in a tube at each of the `PHASES`, along a direction of its six initial values."""

    def squares(states):
        share = jnp.clip(jump * CELLS - np.arange(CELLS), 0, 1)
        means = share * GAS.from_primitive(states[:3, None]) + (1 - share) * GAS.from_primitive(states[3:, None])
        solution = js.solve(scheme, scheme.space.from_means(means), end * PHASES, throw=False, max_steps=3000)
        return (solution.us[:, 0] ** 2).mean((1, 2))

    return jax.jvp(squares, (states,), (direction,))[1]


def slope_error(seed):
    """For a random tube: from the constants to the error of `slopes`, against the exact solution's."""
    tube = tubes.random_tube(seed)
    states = np.array(tube.left + tube.right)
    sound = np.sqrt(1.4 * states[[2, 5]] / states[[0, 3]]).mean()
    direction = np.array([0, sound, states[2] / 2, 0, sound, 0])
    moved = (states + step * direction for step in (0.01, -0.01))
    above, below = ((tubes.Tube(s[:3], s[3:], tube.jump, tube.end).density(1000) ** 2).mean() for s in moved)
    exact = (above - below) / 0.02 * PHASES
    return lambda c: np.linalg.norm(slopes(LINE.replace(**c), states, direction, tube.jump, tube.end) - exact)


def interaction(kind, seed):
    """A random relative of Shu and Osher's problem or of the blast waves: (scheme, u0, end, the fine density)."""
    random = np.random.default_rng([seed, 9])
    if kind == "shu-osher":
        speed = random.uniform(2.2, 4) * np.sqrt(1.4)
        size, count = random.uniform([0.12, 3.5], [0.3, 6])
        behind = 2.4 * speed**2 / (0.4 * speed**2 + 2.8)
        end = 6.3 / speed

        def primitive(x):
            left = (behind, speed * (1 - 1 / behind), (2 * speed**2 - 0.4) / 2.4)
            return [np.where(x < -4, a, b) for a, b in zip(left, (1 + size * np.sin(count * x), 0, 1), strict=True)]
    else:
        first, second, end = random.uniform([600, 60, 0.034], [1400, 200, 0.042])

        def primitive(x):
            return [1, 0, np.where(x < 0.1, first, np.where(x > 0.9, second, 0.02))]

    def initial(x):
        return GAS.from_primitive(primitive(x))

    scheme = js.load_case(f"{kind}-subcell").scheme.replace(**START)
    fine = js.refined(scheme, initial, [end], 6)
    return scheme, scheme.space.interpolate(initial), end, np.asarray(fine.space.means(fine.us[0], [400])[0])


def measures(runs, slope_errors, constants):
    """The error and the excess variation of each run, and the error of each derivative."""
    rows = []
    for scheme, u0, end, wanted in runs:
        found = np.asarray(density(scheme.replace(**constants), u0, end))
        rows.append(tubes.measures(found, wanted))
    return *np.transpose(rows), np.array([error(constants) for error in slope_errors])


def search(generations):
    """The constants with the least noise and error, among those that make no problem much worse."""
    import cma

    drawn = [*map(tubes.moving_tube, range(16)), *map(tubes.random_tube, range(28))]
    drawn += [*map(tubes.reflecting_tube, range(3)), *map(tubes.slow_shock_tube, range(2))]
    runs = [(LINE, tube_run(tube)[0], 1.0, tube.density(CELLS)) for tube in drawn]
    centres = np.meshgrid(*[(np.arange(40) + 0.5) / 40] * 2, indexing="ij")
    runs += [(PLANE, u0, 1.0, reference(1.0, *centres)[0]) for u0, reference in map(plane_run, range(2))]
    runs += [interaction(kind, seed) for kind in ("shu-osher", "woodward-colella") for seed in range(2)]
    measured = functools.partial(measures, runs, list(map(slope_error, range(100, 116))))
    first_errors, _, first_noise = measured(START)

    def constants(logarithms):
        return dict(zip(START, np.exp(logarithms) * list(START.values()), strict=True))

    def cost(logarithms):
        errors, excess, noise = measured(constants(logarithms))
        growth = np.log(errors / first_errors)
        total = np.log(noise / first_noise).mean() + 0.7 * growth[:-4].mean() + 0.4 * growth[-4:].mean()
        total += 14 * np.maximum(growth - 0.03, 0).mean() + 8 * np.maximum(excess[: len(drawn)] - 0.02, 0).mean()
        return float(np.nan_to_num(total + 0.02 * np.sum(logarithms**2), nan=9.0))

    options = {"seed": 1, "verbose": -9, "CMA_diagonal": True, "popsize": 14, "maxiter": generations}
    return constants(cma.CMAEvolutionStrategy(np.zeros(len(START)), 0.15, options).optimize(cost).mean)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=50)
    jax.config.update("jax_enable_x64", True)
    found = search(parser.parse_args().generations)
    print("[space.shock_capturing]\n" + "".join(f"{name} = {value:.3g}\n" for name, value in found.items()))
