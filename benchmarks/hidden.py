"""Costs that a result does not show: setting up a body, and wave speeds that a user's law leaves to autodiff."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import fastest

import jaxsiac as js


def polygon() -> float:
    """The time of a run round a circle of 1000 corners, over that round a ball, on 128² subcells."""
    gas = js.Euler()
    space = js.SubcellDG(js.Mesh([(-1, 1)] * 2, [32, 32]), 3)
    u0 = space.interpolate(lambda x, y: gas.from_primitive([1.4, 2, 0, 1]))
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    bodies = [js.Polygon(0.3 * np.c_[np.cos(angles), np.sin(angles)]), js.Ball([0, 0], 0.3)]
    schemes = [js.Scheme(gas, space, boundary=js.Outflow(), obstacle=body) for body in bodies]
    runs = [functools.partial(js.solve, scheme, u0, [0.4], progress=False) for scheme in schemes]
    cornered, smooth = fastest(*runs, repeats=1)
    return cornered / smooth


class Gas(js.Equation):
    """The 1D Euler equations as a user would write them."""

    def fields(self, dim: int) -> tuple[str, ...]:
        return ("density", "momentum", "energy")

    def pressure(self, u: Any) -> Any:
        return 0.4 * (u[2] - u[1] ** 2 / (2 * u[0]))

    def flux(self, u: Any, axis: int) -> Any:
        velocity = u[1] / u[0]
        return jnp.stack([u[1], u[1] * velocity + self.pressure(u), (u[2] + self.pressure(u)) * velocity])

    def entropy(self, u: Any) -> Any:
        return -u[0] * jnp.log(self.pressure(u) / u[0] ** 1.4)

    def entropy_flux(self, u: Any, axis: int) -> Any:
        return self.entropy(u) * u[1] / u[0]


class GasWithSpeed(Gas):
    """The same, with its fastest wave."""

    def speed(self, u: Any, axis: int) -> Any:
        return jnp.abs(u[1] / u[0]) + jnp.sqrt(1.4 * self.pressure(u) / u[0])


def derived_speed(kind: str) -> float:
    """The time of a run whose wave speeds come from the flux's Jacobian, over that of one whose law gives them."""
    space = getattr(js, kind)(js.Mesh([(0, 1)], [100]), 3)
    u0 = space.interpolate(lambda x: [1 + np.sin(2 * np.pi * x) / 5, 0.3, 2.5])
    runs = [functools.partial(js.solve, js.Scheme(law, space), u0, [0.1], dt=1e-4) for law in (Gas(), GasWithSpeed())]
    derived, given = fastest(*runs, repeats=3)
    return derived / given
