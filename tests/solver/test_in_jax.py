"""The solver under JAX's debugging and sharding tools."""

import jax
import numpy as np
import pytest
from helpers import free_address, needs_loopback, python
from jax.sharding import NamedSharding, PartitionSpec
from unit_line import advection, level, line, sine

import jaxsiac as js


@pytest.mark.parametrize(("end", "history"), [(0.2, True), (400.0, False)], ids=["history", "long"])
def test_a_healthy_run_passes_debug_nans(end, history):
    with jax.debug_nans(True):
        solution = js.solve(advection(), level(1.0), [0.1, end], dt=1 / 512, history=history)
    np.testing.assert_allclose(solution.mass, 1.0, rtol=1e-9)


def test_a_state_sharded_by_make_mesh():
    u0, mesh = line().interpolate(sine), jax.make_mesh((1,), ("i",))
    solution = js.solve(advection(), jax.device_put(u0, NamedSharding(mesh, PartitionSpec(None, "i"))), [0.5])
    np.testing.assert_allclose(np.asarray(solution.us)[-1], -u0, atol=2e-3)


def test_solve_inside_a_default_shard_map():
    scheme, u0s = advection(), np.stack([a * line().interpolate(sine) for a in (1, 2)])
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "i"), PartitionSpec("i")
    run = jax.shard_map(jax.vmap(lambda u: js.solve(scheme, u, [0.5]).us[-1]), mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(jax.jit(run)(u0s), -u0s, atol=4e-3)


ONE_HOST = """
import sys, time, jax, numpy as np, jaxsiac as js
address, rank, delay = sys.argv[1], int(sys.argv[2]), float(sys.argv[3])
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
space = js.DGSEM(js.Mesh([(0, 1)] * 2, [64, 64]), 3)
u0 = js.shard(space.interpolate(lambda x, y: np.sin(2 * np.pi * (x + y))))
time.sleep(delay)
solution = js.solve(js.Scheme(js.Advection([1, 1]), space), u0, [0.01], dt=1e-4)
exact = np.sin(2 * np.pi * (sum(space.coordinates) - 0.02))[None, None]
for part in solution.us.addressable_shards:
    np.testing.assert_allclose(part.data, exact[part.index], atol=1e-5)
"""


@needs_loopback
@pytest.mark.slow
def test_two_hosts_finish_though_one_starts_late():
    address = free_address()
    hosts = [
        python(ONE_HOST, address, rank, delay, wait=False, JAX_ENABLE_X64="1") for rank, delay in enumerate([0, 10])
    ]
    try:
        assert [host.wait(timeout=200) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
            host.communicate()


def test_a_traced_history_passes_debug_nans():
    with jax.debug_nans(True):
        run = jax.jit(lambda u: js.solve(advection(), u, [0.1], history=True, max_steps=50))
        assert run(level(1.0)).history.mass[0, 0] == pytest.approx(1)


ON_TWO_DEVICES = """
import jax, numpy as np, jaxsiac as js
from jax.sharding import NamedSharding, PartitionSpec as P
space = js.DGSEM(js.Mesh([(0, 1)], [8]), 2)
scheme = js.Scheme(js.Burgers(), space, js.GlobalCorrection(), stepper=js.SSPRK22(True))
u0, mesh = space.interpolate(lambda x: np.sin(2 * np.pi * x)), jax.make_mesh((2,), ("i",))

def loss(u):
    return (js.solve(scheme, u, [0.1]).us ** 3).sum()

def uses(u):
    return [scheme.rhs(0.0, u), space.means(u), space.means(u, 5), space.integrate(u), space.evaluate(u, 0.3)]

u0s = np.stack([u0 + 0.1, 2 * u0 + 0.3])
wanted = jax.vmap(jax.grad(loss))(u0s)
each = jax.shard_map(jax.vmap(jax.grad(loss)), mesh=mesh, in_specs=P("i"), out_specs=P("i"))
np.testing.assert_allclose(jax.jit(each)(jax.device_put(u0s, NamedSharding(mesh, P("i")))), wanted, atol=1e-10)
with jax.set_mesh(mesh):
    u = jax.device_put(u0s[0], P(None, "i"))
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(u), wanted[0], atol=1e-10)
    end = js.solve(scheme, u, [0.0]).us[0]
    assert jax.typeof(end).sharding.spec[1] == "i"
    found = uses(u)
    members = jax.vmap(loss)(jax.device_put(u0s, P("i")))
u = u0s[0]
for a, b in zip(found, uses(u)):
    np.testing.assert_allclose(a, b, atol=1e-10)
np.testing.assert_allclose(np.asarray(members)[0], loss(u), atol=1e-10)
print("agreed")
"""


@pytest.mark.slow
def test_gradients_under_shard_map_and_explicit_meshes():
    assert "agreed" in python(ON_TWO_DEVICES, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1")
