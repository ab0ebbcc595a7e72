"""Exact solutions, in NumPy float64. Each returns an array of shape (fields, *x.shape)."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from ...support.arguments import number

__all__ = ["becker_shock", "burgers_sine", "dam_break", "euler_riemann", "euler_star"]

Values = Float[np.ndarray, "fields *points"]


def burgers_sine(t: float, x: ArrayLike, mean: float = 0.01) -> Values:
    """The exact entropy solution of Burgers' equation from the initial condition sin(πx) + mean.

    Use it as a reference both before and after the shock forms at t = 1/π. In 2D, the solution from
    sin(2π(x + y)) + mean is `burgers_sine(4 * t, 2 * (x + y))`.

    Args:
        t: the time, 0 or more.
        x: positions, of any shape.
        mean: the constant that is added to the sine wave.

    Returns:
        u, of shape (1, *x.shape).
    """
    t = number("t", t, least=0)
    # In the frame of the mean the wave is odd, and its shock stands at ±1.
    y = (np.asarray(x, float) - mean * t + 1) % 2 - 1
    last = np.arccos(-1 / max(np.pi * t, 1)) / np.pi
    foot = _bisect(lambda s: s + t * np.sin(np.pi * s) - np.abs(y), np.zeros_like(y), np.full_like(y, last))
    return (mean + np.sign(y) * np.sin(np.pi * foot))[None]


def euler_star(left: Sequence[float], right: Sequence[float], gamma: float = 1.4) -> tuple[float, float]:
    """The pressure and velocity in the star region of an ideal gas's Riemann problem, between the two outer waves.

    Use it to check the plateau of a shock tube. `euler_riemann` gives the whole solution.

    Args:
        left: the density, velocity and pressure (ρ, v, p) on the left.
        right: the density, velocity and pressure (ρ, v, p) on the right.
        gamma: the ratio of specific heats, above 1.

    Returns:
        (pressure, velocity).

    Raises:
        ValueError: if a density or pressure is not positive, or a vacuum opens.
    """
    gamma = number("gamma", gamma, above=1)
    for side, state in (("left", left), ("right", right)):
        if len(state) != 3:
            raise ValueError(f"The {side} state must be (density, velocity, pressure); got {state!r}.")
        number(f"The {side} density", state[0], above=0)
        number(f"The {side} pressure", state[2], above=0)

    def mismatch(log_p: np.ndarray) -> np.ndarray:
        p = np.exp(log_p)
        return _velocity_drop(p, left, gamma) + _velocity_drop(p, right, gamma) + right[1] - left[1]

    low = np.asarray(np.log(left[2]) - 200.0)
    high = np.asarray(np.log(left[2]) + 200.0)
    if mismatch(low) > 0:
        raise ValueError("These states part so fast that a vacuum opens, which has no star state. Slow them down.")
    p = np.exp(_bisect(mismatch, low, high))
    return float(p), float(left[1] + right[1] + _velocity_drop(p, right, gamma) - _velocity_drop(p, left, gamma)) / 2


def euler_riemann(
    t: float, x: ArrayLike, left: Sequence[float], right: Sequence[float], position: float = 0.0, gamma: float = 1.4
) -> Values:
    """The exact solution of the Riemann problem for an ideal gas. Use it as the reference for a shock tube.

    Args:
        t: the time, 0 or more.
        x: positions, of any shape.
        left: the density, velocity and pressure (ρ, v, p) on the left.
        right: the density, velocity and pressure (ρ, v, p) on the right.
        position: where the two states meet at t = 0.
        gamma: the ratio of specific heats, above 1.

    Returns:
        (ρ, ρv, E), of shape (3, *x.shape).

    Raises:
        ValueError: if a density or pressure is not positive, or a vacuum opens.
    """
    p, v = euler_star(left, right, gamma)
    speed = _similarity(t, x, position)
    mirrored = _left_wave(-speed, (right[0], -right[1], right[2]), p, -v, gamma)
    mirrored[1] *= -1
    density, velocity, pressure = np.where(speed < v, _left_wave(speed, left, p, v, gamma), mirrored)
    return np.stack([density, density * velocity, pressure / (gamma - 1) + density * velocity**2 / 2])


def dam_break(
    t: float, x: ArrayLike, left: float, right: float, position: float = 0.0, gravity: float = 9.81
) -> Values:
    """The exact dam break over a flat bed: Stoker's solution, or Ritter's where one side is dry.

    Use it as a reference for `ShallowWater` without friction. The water starts at rest.

    Args:
        t: the time, 0 or more.
        x: positions, of any shape.
        left: the initial depth to the left of the dam.
        right: the initial depth to the right of the dam.
        position: the position of the dam.
        gravity: the acceleration of gravity, g.

    Returns:
        (h, hv), of shape (2, *x.shape).

    Raises:
        ValueError: if a depth is negative.
    """
    left = number("left", left, least=0)
    right = number("right", right, least=0)
    if left < right:
        depth, discharge = dam_break(t, -np.asarray(x), right, left, -position, gravity)
        return np.stack([depth, -discharge])
    speed = _similarity(t, x, position)
    c = np.sqrt(gravity * left)
    if right == 0:
        celerity = np.clip((2 * c - speed) / 3, 0, c)
        return np.stack([celerity**2, 2 * celerity**2 * (c - celerity)]) / gravity

    def behind_bore(h: np.ndarray) -> np.ndarray:
        return (h - right) * np.sqrt(gravity * (h + right) / (2 * h * right))

    middle = _bisect(lambda h: behind_bore(h) - 2 * (c - np.sqrt(gravity * h)), np.array(right), np.array(left))
    celerity = np.clip((2 * c - speed) / 3, np.sqrt(gravity * middle), c)
    ahead = speed > np.sqrt(gravity * middle * (middle + right) / (2 * right))
    depth = np.where(ahead, right, celerity**2 / gravity)
    return np.stack([depth, np.where(ahead, 0.0, 2 * depth * (c - celerity))])


def becker_shock(
    t: float,
    x: ArrayLike,
    mach: float = 3.0,
    mu: float = 0.01,
    speed: float = 0.0,
    position: float = 0.0,
    gamma: float = 1.4,
) -> Values:
    """Becker's viscous shock (Z. Phys. 8 (1922) 321), which solves `NavierStokes(gamma, mu, prandtl=0.75)`.

    Use it to verify the viscous terms. Gas of density 1 enters from the left at speed 1 relative to the shock, and
    leaves at v₁ = (γ − 1 + 2/M²)/(γ + 1). With v₀₁ = √v₁, the speed is v at this distance from the shock's centre:

    x = (8γμ/3(γ + 1))·(ln((1 − v)/(1 − v₀₁)) − v₁ ln((v − v₁)/(v₀₁ − v₁)))/(1 − v₁).

    Args:
        t: the time.
        x: positions, of any shape.
        mach: the Mach number M > 1 of the gas that enters, relative to the shock.
        mu: the viscosity, above 0.
        speed: the speed at which the shock moves.
        position: the position of the shock's centre at t = 0.
        gamma: the ratio of specific heats, above 1.

    Returns:
        (ρ, ρv, E), of shape (3, *x.shape).

    Raises:
        ValueError: if a number is out of range.
    """
    gamma = number("gamma", gamma, above=1)
    mach = number("mach", mach, above=1)
    last = (gamma - 1 + 2 / mach**2) / (gamma + 1)
    width = 8 * gamma * number("mu", mu, above=0) / (3 * (gamma + 1))
    s = (np.asarray(x, float) - position - speed * t) * (1 - last) / width
    middle = np.sqrt(last)

    def mismatch(v: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return s - np.log((1 - v) / (1 - middle)) + last * np.log((v - last) / (middle - last))

    v = _bisect(mismatch, np.full_like(s, last), np.ones_like(s))
    internal = (last * (gamma + 1) / (gamma - 1) - v**2) / (2 * gamma)
    return np.stack([np.ones_like(v), v + speed, internal + (v + speed) ** 2 / 2]) / v


def _similarity(t: float, x: ArrayLike, position: float) -> np.ndarray:
    return (np.asarray(x, float) - position) / max(number("t", t, least=0), 1e-100)


def _bisect(increasing: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    for _ in range(64):
        middle = (low + high) / 2
        above = increasing(middle) > 0
        low = np.where(above, low, middle)
        high = np.where(above, middle, high)
    return (low + high) / 2


def _velocity_drop(p: np.ndarray, state: Sequence[float], gamma: float) -> np.ndarray:
    """The fall in velocity across a left-going shock or rarefaction that ends at pressure p."""
    density, _, pressure = state
    if p > pressure:
        return (p - pressure) * np.sqrt(2 / (density * ((gamma + 1) * p + (gamma - 1) * pressure)))
    return 2 * np.sqrt(gamma * pressure / density) / (gamma - 1) * ((p / pressure) ** (0.5 - 0.5 / gamma) - 1)


def _left_wave(speed: np.ndarray, state: Sequence[float], p: float, v: float, gamma: float) -> np.ndarray:
    """(ρ, v, p) along x/t = speed, left of the contact."""
    density, velocity, pressure = state
    c = np.sqrt(gamma * pressure / density)
    ratio = p / pressure
    mu = (gamma - 1) / (gamma + 1)
    if ratio > 1:
        passed = speed > velocity - c * np.sqrt(((gamma + 1) * ratio + gamma - 1) / (2 * gamma))
        star = (density * (ratio + mu) / (mu * ratio + 1), v, p)
        return np.stack([np.where(passed, after, before) for after, before in zip(star, state, strict=True)])
    cooled = np.clip(1 - mu + mu * (velocity - speed) / c, ratio ** (0.5 - 0.5 / gamma), 1)
    power = 2 / (gamma - 1)
    return np.stack(
        [density * cooled**power, velocity + power * c * (1 - cooled), pressure * cooled ** (gamma * power)]
    )
