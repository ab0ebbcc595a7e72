"""A function with loops as one kernel, on a CPU and on the emulated GPU, against the same function in plain JAX.

To search further, set JAXSIAC_RANDOM_RUNS to a number of draws.
"""

import importlib
import logging
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import line, paper, sine
from jax import lax

import jaxsiac as js
from jaxsiac.kernels import as_one_kernel, in_form, machine, select_work
from jaxsiac.kernels.program import Unsupported
from jaxsiac.kernels.runs import primitive
from jaxsiac.support.primitives import contract, larger, short_max

COUNT = int(os.environ.get("JAXSIAC_RANDOM_RUNS", 12))
FORMS = pytest.mark.parametrize("form", ["best", "emulated"])
MATRIX = np.array([[0.5, -0.2, 0.0], [0.1, 0.3, 0.4], [-0.3, 0.0, 0.6]])
TABLE = np.cos(np.arange(40.0))


def like(values, u):
    return jnp.asarray(values, u.dtype)


def place(s, count):
    """An index that depends on the data, and may lie beyond either end."""
    return (1.3 * count * jnp.sin(5 * s)).astype(int)


def stages(u, s):
    def stage(v, weight):
        v = v + weight * jnp.tanh(jnp.roll(v, 1, 1) * s)
        return v, (v.max(), v[0])

    v, (tops, rows) = lax.scan(stage, u, like([0.5, -0.25, 0.125], u), reverse=True)
    return v * tops[1] / (1 + tops[1] ** 2) + rows[::-1]


def iterated(u, s):
    return lax.while_loop(lambda x: x[0] < 3 + place(s, 2), lambda x: (x[0] + 1, jnp.cos(x[1]) * s), (0, u))[1]


def on_faces(u, s):
    padded = jnp.concatenate([u[:, :1] * s, u, jnp.flip(u[:, -1:], 0)], 1)
    flux = larger(padded[:, 1:], padded[:, :-1] ** 2)
    return flux[:, 1:] - flux[:, :-1]


def skipped(u, s):
    def costly(v):
        return jnp.log(1 + v**2) * jnp.exp(-(v[::-1] ** 2)) * s

    return select_work(u.shape[1:], u[0] - 0.4, costly, lambda v: -v, u)


# From a state of three rows and a number to another state.
STEPS = [
    stages,
    iterated,
    on_faces,
    skipped,
    lambda u, s: contract(MATRIX, u, 0) + short_max(u, 0),
    lambda u, s: jnp.roll(u, 2, 1) - jnp.flip(u, 1) * s,
    lambda u, s: u - u.mean(1, keepdims=True) + u.min() * jnp.any(u > 0.5, 0).astype(u.dtype)[None],
    lambda u, s: jnp.sin(u.T * like(np.linspace(0, 1, u.shape[1]), u)[:, None] + s).T,
    lambda u, s: jnp.tanh(jnp.roll(u.T.ravel(), 1) * s).reshape(-1, 3).T + jnp.abs(u.T.ravel()).max(),
    lambda u, s: like(MATRIX, u) @ u + (u @ u.T)[:, :1] / u.shape[1],
    lambda u, s: jnp.cumsum(u, 0) / 3 + jnp.cumsum(u, 1) / u.shape[1],
    lambda u, s: u.at[np.array([0, 0, 2]), np.array([0, 0, -1])].add(u[:, 0]).at[1, -1].set(s),
    lambda u, s: u * lax.dynamic_slice(u, (place(s, 3), place(u[0, 0], u.shape[1])), (1, 1)),
    lambda u, s: lax.dynamic_update_slice(u, u[:1] * s, (place(s, 3), 0)),
    lambda u, s: u.at[:, jnp.stack([place(s, u.shape[1])] * 2)].add(s),
    lambda u, s: u + jnp.take(like(TABLE, u), place(u, 40), mode="fill", fill_value=0.25),
    lambda u, s: jnp.interp(u, like(np.linspace(-1, 1, 40), u), like(TABLE, u) * s),
    lambda u, s: lax.cond(s > 0.2, lambda: u * u, lambda: jnp.roll(u, -1, 1)),
    lambda u, s: u + (place(u, 9) // place(s, 4) % 3 + (1 << place(s, 2).clip(0))).astype(u.dtype) / 9,
]


def draw(seed):
    """A march in small, which saves some of its states. Its members take different numbers of steps."""
    random = np.random.default_rng(seed)
    elements = (21, 3, 70, 1, 8, 33, 2, 64, 12, 130)[seed % 10]
    # Every step comes up within five draws.
    steps = [STEPS[i % len(STEPS)] for i in [*range(4 * seed, 4 * seed + 4), *random.integers(len(STEPS), size=2)]]
    dtype = "float32" if seed % 4 == 3 else "float64"

    def march(u, s, count):
        def body(state):
            number, u, s, saves = state
            for step in steps:
                u = 0.5 * u + 0.5 * jnp.tanh(step(u, s))
            saves = lax.dynamic_update_index_in_dim(saves, u, number // 2, 0)
            return number + 1, u, 0.9 * s + 0.1 * u[0, -1], saves

        return lax.while_loop(lambda state: state[0] < count, body, (0, u, s, jnp.full((3, *u.shape), 7, u.dtype)))

    members = random.uniform(-1, 1, (3, 3, elements)).astype(dtype), np.dtype(dtype).type(0.3), np.array([3, 0, 7])
    return march, elements, members


def is_one_kernel(lowered):
    return "stablehlo.while" not in lowered.as_text() and "jaxsiac_kernel" in lowered.as_text()


@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.slow] * (s > 4)) for s in range(COUNT)])
def test_random_loops(seed, monkeypatch):
    monkeypatch.setattr(machine, "vector_bytes", lambda: 64 if seed % 3 else 32)
    march, elements, members = draw(seed)
    with in_form("plain"):
        wanted = jax.jit(jax.vmap(march, (0, None, 0)))(*members)
    for form in ("best", "emulated"):
        with in_form(form):
            lowered = jax.jit(jax.vmap(as_one_kernel(elements)(march), (0, None, 0))).lower(*members)
        assert is_one_kernel(lowered)
        for a, b in zip(lowered.compile()(*members), wanted, strict=True):
            np.testing.assert_allclose(a, b, atol=2000 * np.finfo(members[0].dtype).eps, strict=True)


def energy(scheme, end=0.2, **options):
    return lambda c_E, u: js.solve(scheme.replace(c_E=c_E), u, [end], throw=False, **options).entropy[0]


SOD = js.load_case("sod", {"mesh.elements": 64})
TUBE = js.load_case("sod-subcell", {"mesh.elements": 64})


@FORMS
@pytest.mark.parametrize("case", [SOD, TUBE], ids=["DGSEM", "SubcellDG"])
def test_a_gas_is_one_kernel_and_meets_the_exact_solution(case, form):
    with in_form(form):
        lowered = jax.jit(lambda u: js.solve(case.scheme, u, [0.2], throw=False).us[0]).lower(case.u0)
    assert is_one_kernel(lowered)
    x = np.array([0.2, 0.4, 0.6, 0.77, 0.95])
    exact = js.exact.euler_riemann(0.2, x - 0.5, [1, 0, 1], [0.125, 0, 0.1])[0]
    np.testing.assert_allclose(case.scheme.space.evaluate(lowered.compile()(case.u0), x)[0], exact, rtol=0.02)


@FORMS
def test_members_keep_their_own_steps_and_status(form):
    scheme, u0 = paper()
    u0s = np.stack([u0, 3 * u0, np.nan * u0, 50 * u0])
    with in_form(form):
        batch = js.solve_batch(scheme, u0s, [0.05, 0.2], throw=False, max_steps=200)
    assert batch.status.code.tolist() == [0, 0, 5, 3] and batch.steps[0] < batch.steps[1] / 2
    for member, amplitude in enumerate([1, 3]):
        exact = scheme.space.interpolate(lambda x, a=amplitude: a * js.exact.burgers_sine(0.05 * a, x))
        assert np.abs(batch.us[member, 0] - exact).mean() < 0.003 * amplitude


@FORMS
def test_the_gradient_of_members_with_more_steps_than_checkpoints_matches_differences(form):
    scheme, u0 = paper(space=line(8, 3))
    # Their checkpoints lie 1, 2 and 4 steps apart.
    u0s = np.stack([0.2 * u0, 0.6 * u0, u0])
    energies = jax.vmap(energy(scheme, 0.5, cfl=0.012), (None, 0))
    with in_form(form):
        steps = js.solve_batch(scheme, u0s, [0.5], cfl=0.012).steps
        lowered = jax.jit(jax.vmap(jax.grad(energy(scheme, 0.5, cfl=0.012)), (None, 0))).lower(2.0, u0s)
    assert steps[0] < 512 < steps[1] < 1024 < steps[2] and is_one_kernel(lowered)
    differences = (energies(2.0 + 1e-4, u0s) - energies(2.0 - 1e-4, u0s)) / 2e-4
    np.testing.assert_allclose(lowered.compile()(2.0, u0s), differences, rtol=1e-4)


def test_a_reverse_pass_that_is_left_to_xla_follows_each_members_own_checkpoints(monkeypatch, caplog):
    scheme, u0 = js.Scheme(js.Burgers(), line(6, 1)), line(6, 1).interpolate(sine)
    u0s = np.stack([0.01 * u0, u0])
    score = jax.vmap(jax.grad(lambda u: js.solve(scheme, u, [0.2], cfl=0.001, throw=False).entropy[0]))
    wanted = jax.jit(score)(u0s)
    unrolled = []

    def only_the_first(*arguments, unroll=primitive.unroll_run):
        unrolled.append(None)
        if len(unrolled) > 1:
            raise Unsupported("it is too long")
        return unroll(*arguments)

    jax.clear_caches()
    monkeypatch.setattr(primitive, "unroll_run", only_the_first)
    with caplog.at_level(logging.INFO, "jaxsiac"):
        np.testing.assert_allclose(jax.jit(score)(u0s), wanted, rtol=1e-9, atol=1e-14)
    assert "not one kernel, since it is too long" in caplog.text


def test_a_step_that_a_kernel_cannot_hold_says_why_in_the_log(caplog):
    scheme = js.Scheme(js.Advection(0.0), line(4, 1), source=lambda u, t, x: -jnp.abs(lax.complex(u, 0 * u)))
    with caplog.at_level(logging.INFO, "jaxsiac"):
        solution = js.solve(scheme, np.ones((1, 4, 2)), [1.0], dt=0.01)
    np.testing.assert_allclose(solution.us, np.exp(-1), rtol=1e-6)
    assert "not one kernel, since it uses complex" in caplog.text


@FORMS
def test_a_long_run_returns_to_python_where_ctrl_c_is_heard(form, monkeypatch):
    module = importlib.import_module("jaxsiac.solver.solve")
    scheme, u0 = paper()
    monkeypatch.setattr(module, "_FIRST_PIECE", 20 * u0.size)
    pieces = []

    def interrupt(taken, *_):
        pieces.append(taken)
        raise KeyboardInterrupt

    monkeypatch.setattr(module, "_steps_of_next_piece", interrupt)
    with in_form(form), pytest.raises(KeyboardInterrupt):
        js.solve(scheme, u0, [1e3])
    assert pieces == [20]


@pytest.mark.slow
def test_a_gradients_memory_does_not_grow_with_the_steps():
    scheme, u0 = paper()
    short, long = (
        jax.jit(jax.grad(energy(scheme, end))).lower(2.0, u0).compile().memory_analysis() for end in (1, 1e3)
    )
    assert long.temp_size_in_bytes == short.temp_size_in_bytes < 2e6
