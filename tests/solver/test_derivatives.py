"""Second derivatives, derivatives by time, and functions that JAX cannot differentiate both ways."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from unit_line import advection, level, line, sine

import jaxsiac as js


def misfit():
    """A loss |a·v − v|² of a linear run, and its second derivative 2|v|²."""
    scheme, u0 = advection(), line().interpolate(sine)

    def end(a):
        return js.solve(scheme, a * u0, [0.25], dt=1 / 128).us[-1]

    v = jax.jvp(end, (1.0,), (1.0,))[0]
    return lambda a: ((end(a) - v) ** 2).sum(), 2 * float((v**2).sum())


@pytest.mark.slow
def test_curvature_at_an_exact_fit():
    loss, curvature = misfit()
    assert float(jax.jvp(jax.grad(loss), (1.0,), (1.0,))[1]) == pytest.approx(curvature, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "second",
    [
        jax.hessian,
        lambda f: jax.jacfwd(jax.jacfwd(f)),
        lambda f: jax.grad(jax.grad(f)),
        lambda f: jax.grad(jax.jacfwd(f)),
    ],
    ids=["hessian", "forward", "reverse", "reverse-of-forward"],
)
def test_hessian(second):
    loss, curvature = misfit()
    assert float(second(loss)(1.1)) == pytest.approx(curvature, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("ts", [[0.0, 0.2, 0.4], [0.2, 0.2, 0.4]], ids=["start", "repeat"])
def test_each_save_depends_on_its_own_time_alone(ts):
    scheme = advection(source=lambda u, t, x: -u)
    jacobian = jax.jacrev(lambda ts: js.solve(scheme, level(1.0), ts).mass[:, 0])(jnp.array(ts))
    np.testing.assert_allclose(jacobian, np.diag(-np.exp(-np.array(ts))), atol=1e-4)


@jax.custom_vjp
def decay_by_vjp(u):
    return -u


decay_by_vjp.defvjp(lambda u: (-u, None), lambda _, cotangent: (-cotangent,))


def decay_by_callback(u):
    return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(u.shape, u.dtype), u, vmap_method="sequential")


@pytest.mark.parametrize("decay", [decay_by_vjp, decay_by_callback], ids=["custom_vjp", "pure_callback"])
def test_a_source_needs_no_forward_derivative(decay):
    scheme, mass = advection(source=lambda u, t, x: decay(u)), pytest.approx(np.exp(-0.5), rel=1e-5)
    assert float(js.solve(scheme, level(1.0), [0.5], dt=0.01).mass[-1, 0]) == mass
    assert float(js.solve(scheme, level(1.0), [0.5]).mass[-1, 0]) == mass


@pytest.mark.slow
def test_mixed_second_derivatives_in_reverse():
    def mass(rate, size):
        return js.solve(advection(source=lambda u, t, x: -rate * u**2), size * level(1.0), [1.0], dt=1 / 128).mass[0, 0]

    # The mass is size / (1 + rate·size).
    assert jax.grad(jax.grad(mass, 1))(0.5, 2.0) == pytest.approx(-2 * 2.0 / 2.0**3, rel=1e-5)


@pytest.mark.slow
def test_callbacks_in_a_source_and_a_side_still_give_gradients():
    def inflow(t):
        return jax.pure_callback(lambda t: np.exp(-t), jax.ShapeDtypeStruct((), t.dtype), t, vmap_method="sequential")

    sides = {"left": js.Dirichlet(inflow), "right": js.Outflow()}
    scheme = advection(source=lambda u, t, x: decay_by_callback(u), boundary=sides)
    slope = jax.grad(lambda end: js.solve(scheme, level(1.0), [end]).mass[0, 0])(0.3)
    assert slope == pytest.approx(-np.exp(-0.3), rel=1e-4)


@jax.custom_vjp
def half_square(u):
    return u**2 / 2


half_square.defvjp(lambda u: (u**2 / 2, u), lambda u, cotangent: (u * cotangent,))


class Opaque(js.Equation):
    def flux(self, u, axis):
        return half_square(u)

    def entropy(self, u):
        return half_square(u[0])


@pytest.mark.slow
def test_a_flux_needs_no_forward_derivative():
    own, built_in = (
        js.solve(js.Scheme(law, line()), line().interpolate(sine), [0.05]) for law in (Opaque(), js.Burgers())
    )
    np.testing.assert_allclose(own.us, built_in.us, atol=1e-8)


def test_the_way_back_never_copies_the_saved_states():
    def loss(u):
        return (js.solve(advection(), u, np.arange(1, 78) / 77, dt=0.01, throw=False).us ** 2).sum()

    def writes_in_loops(jaxpr, inside=False):
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            yield inside and name == "dynamic_update_slice" and equation.outvars[0].aval.shape[0] == 78
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from writes_in_loops(inner, inside or name == "while")

    pull_back = jax.vjp(loss, level(1.0))[1]
    assert not any(writes_in_loops(jax.make_jaxpr(pull_back)(1.0).jaxpr))


@pytest.mark.slow
def test_a_gradient_shows_its_progress(capsys):
    slope = jax.grad(lambda a: js.solve(advection(), a * level(1.0), [2.0], progress=True).mass[0, 0])(1.0)
    jax.effects_barrier()
    assert slope == pytest.approx(1)
    assert re.search(r"(?s)solve +\d+%.*gradient +\d+%", capsys.readouterr().err)
