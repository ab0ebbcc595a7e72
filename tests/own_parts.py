"""Laws and sides as users write them, which several test files share."""

import jax.numpy as jnp

import jaxsiac as js


class Stiffened(js.Euler):
    """p = (γ − 1)ρe − γp∞. The flux is Euler's, which takes its pressure from `unpack`."""

    stiffness: float

    def __init__(self, gamma=1.4, stiffness=0.5):
        super().__init__(gamma)
        self.stiffness = stiffness

    def unpack(self, u):
        density, velocity, pressure = super().unpack(u)
        return density, velocity, pressure - self.gamma * self.stiffness


class Drifting(js.Burgers):
    """f = u + u²/2. All else is left for the library to derive."""

    def flux(self, u, axis):
        return u + u**2 / 2


class Mirror(js.AbstractBoundary):
    """A slip wall, written as docs/extending.md says: by `outside` alone."""

    def outside(self, equation, inside, side):
        return equation.reflect(inside, side.axis)


class Magnetic(js.Equation):
    """Ideal MHD in 1D, with γ = 2 and a normal field of 0.75. It has no `speed`."""

    def fields(self, dim):
        return ("rho", "mx", "my", "By", "E")

    def pressure(self, u):
        return u[4] - (u[1] ** 2 + u[2] ** 2) / (2 * u[0]) - (0.75**2 + u[3] ** 2) / 2

    def flux(self, u, axis):
        rho, mx, my, by, energy = u
        vx, vy, total = mx / rho, my / rho, self.pressure(u) + (0.75**2 + by**2) / 2
        work = (energy + total) * vx - 0.75 * (0.75 * vx + by * vy)
        return jnp.stack([mx, mx * vx + total - 0.75**2, my * vx - 0.75 * by, by * vx - 0.75 * vy, work])

    def entropy(self, u):
        return -u[0] * (jnp.log(self.pressure(u)) - 2 * jnp.log(u[0]))

    def entropy_flux(self, u, axis):
        return self.entropy(u) * u[1] / u[0]

    def positive(self, u):
        return {"density": u[0], "pressure": self.pressure(u)}
