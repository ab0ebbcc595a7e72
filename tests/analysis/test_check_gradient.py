"""`check_gradient`, on functions whose kind is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import line

import jaxsiac as js


def off_by(factor):
    @jax.custom_vjp
    def f(x):
        return jnp.sum(jnp.sin(x))

    f.defvjp(lambda x: (f(x), x), lambda x, c: (factor * c * jnp.cos(x),))
    return f


def logistic(rate, steps=80):
    return jax.lax.fori_loop(0, steps, lambda _, y: rate * y * (1 - y), 0.3 + 0 * rate)


def branching(x):
    return x**2 if x > 0 else -x


FUNCTIONS = {
    "ok": [
        (jnp.sin, 1.0),
        (lambda x: jnp.sin(50 * x), 1.0),
        (lambda x: (x - 2) ** 2 + jnp.exp(x - 2) - x, 2.0),
        (lambda x: x**3, 0.0),
        (lambda x: 7.0 + 0 * x, 3.0),
        (lambda x: 1e5 + 1e9 * x**2, 3e-6),
        (lambda x: jnp.where(x >= 0, x + x * x, jnp.nan), 0.0),
        (lambda x: jnp.cumsum(x**2), np.linspace(1, 2, 50)),
        (off_by(1.0), np.linspace(-1, 1, 50)),
        (lambda p: {"a": p["k"] * p["v"].sum(), "b": p["k"] ** p["n"]}, {"k": 2.0, "v": np.arange(3.0), "n": 3}),
        (branching, 1.5),
        (lambda x: 0.3 + 1e-12 * jnp.sin(1e6 * jax.lax.stop_gradient(x)), 300.0),
        (lambda x: logistic(x, 5), 3.9),
    ],
    "wrong": [
        (off_by(0.86), 1.0),
        (off_by(1.02), 1.0),
        (off_by(1e35), 1.0),
        (off_by(0.0), np.linspace(-1, 1, 50)),
        (lambda x: x * jax.lax.stop_gradient(x), np.linspace(1, 2, 50)),
        (lambda p: p[0] + 1e-6 * jax.lax.stop_gradient(p[1]), (1.0, 1.0)),
    ],
    "rough": [
        (lambda x: jnp.floor(1000 * x), 1.0005),
        (lambda x: x + 1e-4 * jnp.sin(1e4 * x), 1.0),
        (lambda x: x + 1e-4 * jnp.sin(1e6 * x), 1.0),
        (jnp.abs, 0.0),
        (lambda x: jnp.abs(x) + 1000 * x**2, 0.0),
        (lambda x: jnp.exp(-(((jax.lax.stop_gradient(x) - 500_100) / 50) ** 2)), 500_120.0),
    ],
    "chaotic": [(logistic, 3.9), (lambda x: logistic(x, 25), 3.9)],
    "undefined": [(jnp.linalg.norm, np.zeros(2)), (jnp.log, -1.0)],
}


@pytest.mark.parametrize(("verdict", "f", "x"), [(name, *pair) for name, pairs in FUNCTIONS.items() for pair in pairs])
def test_each_kind_of_function_gets_its_verdict(verdict, f, x):
    report = js.check_gradient(f, x)
    assert (report.verdict, report.ok) == (verdict, verdict == "ok"), report
    assert f"{verdict.capitalize()}: " in str(report)


def test_float32_tells_right_from_wrong():
    assert js.check_gradient(off_by(1.0), np.float32(1)).ok
    assert js.check_gradient(off_by(0.86), np.float32(1)).verdict == "wrong"
    assert js.check_gradient(lambda n: 1660 + 3 * n, np.float32(0.03)).ok
    assert not js.check_gradient(lambda n: 1660 + 3 * jax.lax.stop_gradient(n), np.float32(0.03)).ok


def test_a_scale_serves_a_number_far_from_its_origin():
    def weir(level):
        return jnp.tanh(level - 1660.0)

    assert not js.check_gradient(weir, 1660.5).ok
    report = js.check_gradient(weir, 1660.5, scale=1.0)
    assert report.ok
    np.testing.assert_allclose([report.gradient, *report.rows[0].differences], np.cosh(0.5) ** -2, rtol=1e-3)


def test_a_whole_scheme_may_be_the_point():
    space = line(8, 5)
    u0 = space.interpolate(lambda x: np.sin(np.pi * x))

    def probe(scheme):
        return space.evaluate(js.solve(scheme, u0, [0.5]).us[0], 0.3)[0]

    report = js.check_gradient(probe, js.Scheme(js.Advection(0.8, diffusion=0.01), space))
    assert report.ok and "by equation.velocity" in str(report)
    decay = np.exp(-0.01 * np.pi**2 * 0.5)
    assert report.gradient.equation.velocity == pytest.approx(-0.5 * np.pi * np.cos(0.1 * np.pi) * decay, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((1.0, jnp.sin), {}, "must be a function"),
        ((jnp.sin, 2), {}, "Write 2.0"),
        ((lambda x: x > 0, 2.0), {}, "no floating-point"),
        ((jnp.sin, 2.0), {"scale": 0.0}, "positive"),
    ],
)
def test_bad_input_is_named(arguments, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        js.check_gradient(*arguments, **options)


@pytest.mark.slow
def test_kelvin_helmholtz_is_found_out_and_its_remedy_works():
    case = js.load_case("kelvin-helmholtz")
    space = js.SubcellDG(js.Mesh([(-1, 1)] * 2, [16, 16]), 3)
    still, moving = (space.interpolate(lambda x, y, a=a: case.initial(a * x, y)) for a in (0, 1))

    @jax.jit
    def energy(amplitude, steepness):
        primitive = case.scheme.equation.to_primitive(still)
        sway = case.scheme.equation.to_primitive(moving)[2] / 0.1
        u0 = case.scheme.equation.from_primitive(primitive.at[2].set(amplitude * sway))
        u = js.solve(js.Scheme(js.Euler(), space).replace(steepness=steepness), u0, [4.0]).us[0]
        return space.integrate(u[2:3] ** 2 / (2 * u[:1]))

    steepened = js.check_gradient(lambda amplitude: energy(amplitude, 2.0), 0.1)
    assert steepened.verdict in ("rough", "chaotic") and "steepness=0" in str(steepened)
    plain = js.check_gradient(lambda amplitude: energy(amplitude, 0.0), 0.1)
    assert plain.ok and plain.rows[0].derivative == pytest.approx(-0.5, abs=0.07)
