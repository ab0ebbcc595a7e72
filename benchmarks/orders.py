"""Orders of convergence, each the least among the fields. The tests run a few of these studies."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsiac as js

jax.config.update("jax_enable_x64", True)


def residual_of(gas: js.NavierStokes, exact: Any, dim: int) -> Any:
    """The source for which `exact(t, *x)` solves Navier–Stokes, written apart from the solver's own terms."""

    def fluxes(t: Any, x: Any) -> Any:
        def primitive(x: Any) -> Any:
            density, *velocity, pressure = exact(t, *x)
            return jnp.stack([*velocity, pressure / density]), (density, jnp.stack(velocity), pressure)

        slopes, (density, v, p) = jax.jacfwd(primitive, has_aux=True)(x)
        shear = slopes[:-1]
        energy = p / (gas.gamma - 1) + density * (v @ v) / 2
        stress = gas.mu * (shear + shear.T - 2 / 3 * jnp.trace(shear) * jnp.eye(dim)) - p * jnp.eye(dim)
        heat = gas.mu * gas.gamma / ((gas.gamma - 1) * gas.prandtl) * slopes[-1]
        flux = [density * v[None], density * jnp.outer(v, v) - stress, (energy * v - v @ stress - heat)[None]]
        return jnp.concatenate(flux)

    def at(t: Any, x: Any) -> Any:
        change = jax.jacfwd(lambda t: gas.from_primitive(exact(t, *x)))(t)
        return change + jnp.trace(jax.jacfwd(fluxes, 1)(t, x), axis1=1, axis2=2)

    return lambda u, t, *x: jax.vmap(at, (None, 1), 1)(t, jnp.stack(x).reshape(dim, -1)).reshape(u.shape)


def _order(scheme: js.Scheme, exact: Any, end: float, elements: list[int], dt: float | None) -> float:
    errors = []
    for count in elements:
        mesh = js.Mesh(scheme.space.mesh.bounds, [count] * scheme.space.mesh.dim)
        space = dataclasses.replace(scheme.space, mesh=mesh)
        u = js.solve(scheme.replace(space=space), space.interpolate(lambda *x: exact(0.0, *x)), [end], dt=dt).us[0]
        errors.append(js.analysis.error(space, u, lambda *x: exact(end, *x)))
    return float(np.log2(errors[0] / errors[1]).min())


def becker(kind: str, degree: int) -> float:
    """Becker's viscous shock, from 32 to 64 elements."""
    case = js.load_case("becker")
    scheme = case.scheme.replace(space=getattr(js, kind)(case.scheme.space.mesh, degree), stepper=js.RK4())
    return _order(scheme, case.reference(), 0.5, [32, 64], None)


def manufactured(kind: str, degree: int) -> float:
    """A manufactured viscous flow in the plane, from 12² to 24² elements."""
    gas = js.NavierStokes(mu=0.01)

    def exact(t: Any, x: Any, y: Any) -> Any:
        a = jnp.sin(np.pi * (x + y - t))
        b = jnp.cos(np.pi * (x - y) + t)
        return [2 + a / 5, 0.5 + b / 5, 0.3 - a / 5, 3 + b / 2]

    space = getattr(js, kind)(js.Mesh([(0, 2)] * 2, [4, 4]), degree)
    scheme = js.Scheme(gas, space, stepper=js.RK4(), source=residual_of(gas, exact, 2))
    return _order(scheme, lambda t, x, y: gas.from_primitive(exact(t, x, y)), 0.1, [12, 24], 2e-3)


def vortex(degree: int) -> float:
    """The density's means in the isentropic vortex on subcells, from 32² to 64² elements."""
    changes = {"space": {"kind": "subcell", "degree": degree}, "correction": None, "viscosity": None, "stepper": "rk4"}
    case = js.load_case("vortex", changes)
    study = js.analysis.convergence(case.scheme, case.reference(), 0.25, [32, 64], norm="L1", cfl=0.4)
    return float(study.orders[0, 0])
