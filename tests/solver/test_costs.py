"""Costs that a user cannot see in the result. Each is held by a count, never by a clock."""

import importlib
import io
import sys
import types
import zlib

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import python
from unit_line import advection, level

import jaxsiac as js

solve_module = importlib.import_module("jaxsiac.solver.solve")


def test_a_slow_set_up_does_not_shrink_the_pieces(monkeypatch):
    calls, rollout = [], solve_module._fast_rollout()

    def counted(*arguments):
        calls.append(None)
        return rollout(*arguments)

    monkeypatch.setattr(solve_module, "_fast_rollout", lambda: counted)
    # Each call seems to take 1.5 s, whatever its steps.
    clock = types.SimpleNamespace(monotonic=lambda: 1.5 * len(calls))
    monkeypatch.setattr(solve_module, "time", clock)
    monkeypatch.setattr(solve_module, "_FIRST_PIECE", 15 * level(1.0).size)
    assert js.solve(advection(), level(1.0), [1.0], dt=0.005).steps == 200
    assert len(calls) <= 5


BUILT = []


class CountedSlope(eqx.Module):
    slope: float

    def __call__(self, x):
        if isinstance(self.slope, jax.core.Tracer):
            jax.debug.callback(BUILT.append, self.slope)
        return self.slope * x


def test_the_geometry_is_built_once_a_run(monkeypatch):
    space = js.DGSEM(js.Mesh([(0, 1)], [4]), 1)
    scheme = js.Scheme(js.ShallowWater(bed=CountedSlope(0.1)), space, boundary=js.Wall(), limiter=False)
    u0 = js.still_water(scheme, 1.0)
    monkeypatch.setattr(solve_module, "_FIRST_PIECE", u0.size)
    counts = []
    for steps in (1, 30):
        BUILT.clear()
        assert js.solve(scheme, u0, [steps * 1e-3], dt=1e-3).steps == steps
        jax.effects_barrier()
        counts.append(len(BUILT))
    assert counts[0] == counts[1] > 0


@pytest.mark.slow
def test_the_chunk_bounds_the_memory_of_a_batch_under_grad():
    scheme = advection(256)
    slope = jax.jit(jax.grad(lambda u: js.solve_batch(scheme, u, [0.1], throw=False, chunk=2).entropy.sum()))
    few, many = (slope.lower(np.ones((n, 1, *scheme.space.shape))).compile().memory_analysis() for n in (8, 32))
    assert many.temp_size_in_bytes < 1.5 * few.temp_size_in_bytes


CACHED = """
import sys, jax, jaxsiac as js
js.cache_compilation(sys.argv[1])
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
space = js.DGSEM(js.Mesh([(0, 1)], [4]), 1)
scheme, u0 = js.Scheme(js.Advection(), space), space.interpolate(jax.numpy.sin)
def loss(u):
    return js.solve(scheme, u, [0.1], progress=True).entropy[0]
hits.clear()
gradient = jax.jit(jax.grad(loss))
gradient(u0).block_until_ready()
print("from the cache:", any(hits))
try:
    gradient(u0 * float("nan")).block_until_ready()
except Exception as error:
    print(error)
"""


@pytest.mark.slow
def test_a_compiled_gradient_comes_from_the_cache_and_still_reports_failures(tmp_path):
    first, second = (python(CACHED, tmp_path) for _ in range(2))
    assert "from the cache: False" in first and "from the cache: True" in second
    assert "gradient 100%" in second or "gradient   0%" in second
    assert "The initial data at t = 0 are not finite" in second


LIMITED = """
import sys, jax, jaxsiac as js
js.cache_compilation(sys.argv[1])
print("limit:", jax.config.values["jax_compilation_cache_max_size"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(lambda x: 2 * x)(1.0)
"""


@pytest.mark.slow
def test_the_cache_has_a_limit_also_in_a_folder_that_had_none(tmp_path):
    old = tmp_path / "jit_old-0123-cache"
    old.write_bytes(zlib.compress(bytes(100_000), level=0))
    assert "limit: 1000000000" in python(LIMITED, tmp_path)
    assert old.exists() and len(list(tmp_path.glob("*-cache"))) > 1
    python(LIMITED.replace("2 * x", "3 * x"), tmp_path, JAX_COMPILATION_CACHE_MAX_SIZE="100000")
    assert not old.exists()


@pytest.mark.slow
def test_pythons_that_pack_programs_differently_keep_them_apart(tmp_path):
    code = """
import jaxsiac as js
from jax._src.compilation_cache import compress_executable
print(js.cache_compilation().name, compress_executable(b"program")[:4] == bytes.fromhex("28b52ffd"))
"""
    output = python(code, XDG_CACHE_HOME=str(tmp_path), JAX_COMPILATION_CACHE_DIR="")
    assert output.split() in (["zstd", "True"], ["jaxsiac", "False"])


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("call", "lines"),
    [
        (lambda scheme, u: js.solve(scheme, u, [0.1]), 1),
        (lambda scheme, u: js.solve_batch(scheme, np.stack([u, u]), [0.1]), 1),
        (lambda scheme, u: jax.make_jaxpr(jax.grad(lambda v: js.solve(scheme, v, [0.1]).entropy[0]))(u), 2),
        (lambda scheme, u: jax.make_jaxpr(lambda v: js.solve(scheme, v, [0.1], progress=False).entropy)(u), 0),
    ],
    ids=["solve", "batch", "gradient", "quiet"],
)
def test_a_compilation_is_announced_before_it_starts_and_only_then(call, lines, monkeypatch):
    heard = []

    def source(u, t, x):
        heard.append(sys.stderr.getvalue())
        return 0 * u

    space = js.DGSEM(js.Mesh([(0, 1)], [3]), 1)
    scheme = js.Scheme(js.Advection(), space, source=source)
    monkeypatch.setattr(sys, "stderr", Terminal())
    call(scheme, np.ones((1, 3, 2)))
    assert ("Compiling Advection on DGSEM with 3 elements" in heard[0]) == (lines > 0)
    assert sys.stderr.getvalue().count("Compiling") == lines
    if lines == 1:
        call(scheme, np.zeros((1, 3, 2)))
        assert sys.stderr.getvalue().count("Compiling") == 1
