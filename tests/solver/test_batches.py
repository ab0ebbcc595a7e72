import signal
import threading

import jax
import numpy as np
import pytest
from helpers import TS, free_address, line, needs_loopback, paper, python

import jaxsiac as js
from jaxsiac.solver.batches import mapping

SCHEME, U0 = paper(space=line(7, 2))
C_E = np.array([1.0, 2.0, 3.0, 4.0, 5.0])


def energy(solution):
    return solution.entropy[-1]


def test_members_equal_single_runs_and_plain_vmap():
    u0s = np.stack([U0 * c / 3 for c in C_E])
    batch = js.solve_batch(SCHEME, u0s, TS, {"c_E": C_E}, chunk=2)
    for i, c in enumerate(C_E):
        np.testing.assert_allclose(batch[i].us, js.solve(SCHEME.replace(c_E=c), u0s[i], TS).us, atol=1e-11)
    mapped = jax.vmap(lambda c, u: js.solve(SCHEME.replace(c_E=c), u, TS))(C_E, u0s)
    np.testing.assert_allclose(batch.us, mapped.us, atol=1e-11)


@pytest.mark.slow
def test_a_member_that_blows_up_touches_no_other():
    u0s = np.stack([U0] * 5)
    clean = js.grad_batch(energy, SCHEME, u0s, TS, {"c_E": C_E}, dt=0.01, chunk=5)
    u0s[1] *= 1e3
    u0s[3] = np.nan
    with pytest.raises(js.SolverError, match="3 of 5 runs finished") as caught:
        js.grad_batch(energy, SCHEME, u0s, TS, {"c_E": C_E}, dt=0.01, chunk=5)
    mixed = caught.value.solution
    assert mixed.ok.tolist() == [True, False, True, False, True]
    for own, other in (
        (mixed.value, clean.value),
        (mixed.u0, clean.u0),
        (mixed.parameters["c_E"], clean.parameters["c_E"]),
    ):
        np.testing.assert_array_equal(own[::2], other[::2])
        assert np.isnan(own[1::2]).all()
    up, down = (energy(js.solve(SCHEME.replace(c_E=1 + h), U0, TS, dt=0.01)) for h in (1e-6, -1e-6))
    assert clean.parameters["c_E"][0] == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_a_batch_can_be_differentiated_as_a_whole_in_float32():
    scheme = js.Scheme(js.Advection(), line(4, 2))
    u0s = np.stack([scheme.space.interpolate(lambda x, k=k: k, "float32") for k in (1.0, 2.0, 3.0)])
    gradient = jax.grad(lambda u: js.solve_batch(scheme, u, [0.5], chunk=2).entropy.sum())(u0s)
    assert gradient.dtype == "float32"
    np.testing.assert_allclose(
        gradient.reshape(3, -1), np.outer([1, 2, 3], js.analysis.mass_matrix(scheme.space)), rtol=1e-4
    )


def test_ctrl_c_waits_for_no_chunk_and_starts_no_other(monkeypatch):
    started = []
    ended = []
    release = threading.Event()

    def chunk(*_):
        started.append(None)
        if len(started) == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        ended.append(release.wait(20))

    monkeypatch.setattr(mapping, "_cores", lambda: 2)
    monkeypatch.setattr(mapping, "_ahead_of_time", lambda *_: chunk)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            js.solve_batch(SCHEME, U0, TS, {"c_E": C_E}, chunk=1)
        assert not ended and len(started) <= 2
    finally:
        release.set()
        signal.signal(signal.SIGINT, handler)


def test_bad_batches_are_refused_at_once():
    with pytest.raises(ValueError, match="u0 has 2, c_E has 5"):
        js.solve_batch(SCHEME, [U0, U0], TS, {"c_E": C_E})
    with pytest.raises(ValueError, match="Nothing varies"):
        js.solve_batch(SCHEME, U0, TS)
    with pytest.raises(MemoryError, match="GB.*Lower the number of members"):
        js.solve_batch(SCHEME, U0, np.linspace(0, 1, 50_000), {"c_E": np.ones(10**7)})


ON_ALL_DEVICES = """
import numpy as np, jaxsiac as js
from helpers import line
scheme = js.Scheme(js.Advection(), line(12, 4))
u0, speeds = scheme.space.interpolate(lambda x: np.sin(np.pi * x)), np.linspace(0.5, 1.5, 7)
wanted = [scheme.space.interpolate(lambda x: np.sin(np.pi * (x - v / 2))) for v in speeds]
np.testing.assert_allclose(js.solve_batch(scheme, u0, [0.5], {"velocity": speeds}).us[:, 0], wanted, atol=2e-4)

waves = [lambda t, x, k=k: k * np.sin(np.pi * (x - 1.2 * t)) for k in (1, 2, 3, 4, 5)]
tuned = js.tune(scheme, [k * u0 for k in (1, 2, 3, 4, 5)], waves, ts=[0.3], parameters="velocity", iterations=40).scheme
assert abs(tuned.equation.velocity - 1.2) < 0.01

space = js.DGSEM(js.Mesh([(0, 1)] * 2, [12, 5]), 2)
plane = js.Scheme(js.Burgers(), space, js.GlobalCorrection(), js.EntropyViscosity())
u0 = space.interpolate(lambda x, y: np.sin(2 * np.pi * (x + y)))
sharded = js.solve(plane, js.shard(u0), [0.1])
assert sharded.us.addressable_shards[0].data.shape[2] == 12 // jax.device_count()
whole = np.asarray(js.solve(plane, u0, [0.1]).us)
for part in sharded.us.addressable_shards:
    np.testing.assert_allclose(part.data, whole[part.index], atol=1e-11)
print("agreed on", jax.device_count())
"""


@pytest.mark.slow
def test_three_devices():
    output = python("import jax\n" + ON_ALL_DEVICES, JAX_NUM_CPU_DEVICES="3", JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu")
    assert "agreed on 3" in output


@needs_loopback
@pytest.mark.slow
def test_two_processes_on_loopback():
    address = free_address()
    start = (
        "import sys, jax\n"
        "jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method='deactivate',"
        " coordinator_bind_address=sys.argv[1])\n"
    )
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    processes = [python(start + ON_ALL_DEVICES, address, rank, wait=False, **settings) for rank in (0, 1)]
    try:
        for process in processes:
            output = process.communicate(timeout=400)[0]
            assert "agreed on 4" in output, output
    finally:
        for process in processes:
            process.kill()
            process.communicate()
