"""The solver on the devices that a user chooses: one that is not the first, several, or a GPU with no CPU beside it."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python
from jax._src import xla_bridge
from solver.test_steady import exact_mean, mean
from unit_line import advection, level

import jaxsiac as js
from jaxsiac.kernels import host, xla
from jaxsiac.solver.batches import mapping
from jaxsiac.support import devices, memory

START = """
import re, warnings, jax, jax.numpy as jnp, numpy as np, jaxsiac as js
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("error")
mesh = jax.sharding.Mesh(jax.devices(), ("x",))

def placed(x, *axes):
    return jax.device_put(x, NamedSharding(mesh, P(*axes)))

def agrees(function, u, *axes):
    program = jax.jit(function).lower(placed(u, *axes)).compile()
    np.testing.assert_allclose(program(placed(u, *axes)), jax.jit(function)(u), rtol=1e-10, atol=1e-12)
    assert "jaxsiac_kernel" in program.as_text()
    # The share of u that the largest exchange between the devices moves.
    moved = re.findall(r"= (.*) (?:all-gather|all-to-all|collective-permute)(?:-start)?\\(", program.as_text())
    sizes = [sum(np.prod(np.array(x.split(","), int)) for x in re.findall(r"\\[([\\d,]+)\\]", y)) for y in moved]
    return max(sizes, default=0) / u.size
"""

HALOS = """
for kind in (js.DGSEM, js.SubcellDG):
    space = kind(js.Mesh([(0, 1)] * 2, [48, 5]), 3)
    scheme = js.Scheme(js.Burgers(), space, boundary=[js.Periodic(), js.Outflow()])
    u0 = space.interpolate(lambda x, y: np.sin(2 * np.pi * x + y) + (x + 0.3 * y < 0.47))
    assert 0 < agrees(lambda u: js.solve(scheme, u, [0.005], throw=False).us, u0, None, "x") < 0.1
"""

MEMBERS = """
for elements, count in (([9], 6), ([4, 5], 3)):
    space = js.SubcellDG(js.Mesh([(0, 1)] * len(elements), elements), 1)
    scheme = js.Scheme(js.Burgers(), space)
    u0 = space.interpolate(lambda *x: np.sin(6 * sum(x)) + (x[0] < 0.4))
    u0s = np.stack([(1 + i) * u0 for i in range(count)])
    gradients = jax.vmap(jax.grad(lambda u: js.solve(scheme, u, [0.02], throw=False).entropy[0]))
    assert agrees(gradients, u0s, "x") == 0
    wanted = np.asarray(jax.jit(gradients)(u0s))
    with jax.set_mesh(jax.make_mesh((3,), ("x",))):
        np.testing.assert_allclose(np.asarray(jax.jit(gradients)(jax.device_put(u0s, P("x")))), wanted, atol=1e-12)

def steepened(steepness):
    return js.solve(scheme.replace(steepness=steepness), u0, [0.02], throw=False).us

each = jax.shard_map(jax.vmap(steepened), mesh=mesh, in_specs=P("x"), out_specs=P("x"))
assert agrees(each, np.arange(3.0), "x") == 0
"""

CALLBACKS = """
from solver.test_steady import exact_mean, mean
np.testing.assert_allclose(jax.jit(mean)(placed(1.0)), exact_mean(1.0), rtol=1e-6)
with jax.default_device(jax.devices()[2]):
    space = js.DGSEM(js.Mesh([(0, 1)], [6]), 1)
    assert js.solve(js.Scheme(js.Advection(), space), np.ones((1, 6, 2)), [0.1]).us.devices() == {jax.devices()[2]}
"""


@pytest.mark.slow
@pytest.mark.parametrize("code", [HALOS, MEMBERS, CALLBACKS], ids=["a sharded mesh", "members", "callbacks"])
def test_three_devices_keep_their_kernels_and_exchange_only_halos(code):
    assert python(START + code + "print('agreed')", JAX_NUM_CPU_DEVICES="3") == "agreed\n"


def test_a_state_with_a_named_sharding_keeps_its_kernels():
    space = js.SubcellDG(js.Mesh([(0, 1)] * 2, [3, 4]), 1)
    scheme = js.Scheme(js.Burgers(), space)
    sharding = jax.NamedSharding(jax.sharding.Mesh(jax.devices()[:1], ("x",)), jax.P())
    u0 = space.interpolate(lambda x, y: 1.0 + (x < 0.5))
    run = jax.jit(lambda u: scheme.rhs(0.0, u))
    counts = [run.lower(u).as_text().count("jaxsiac_kernel") for u in (u0, jax.device_put(u0, sharding))]
    assert counts[0] == counts[1] > 0


def test_a_gpu_that_is_the_default_device_gets_its_own_chunks_memory_and_options(monkeypatch):
    on_a_cpu = mapping._chunk_size(10**6, 1, 126, 1e4, None)
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 8e10})
    monkeypatch.setattr(devices, "jax", types.SimpleNamespace(config=types.SimpleNamespace(values={})))
    devices.jax.config.values["jax_default_device"] = gpu
    monkeypatch.setattr(jax, "jit", lambda _, compiler_options: compiler_options)
    assert memory.device_memory() == 8e10 and xla.fast_jit(abs) == {}
    assert on_a_cpu < mapping._chunk_size(10**6, 1, 126, 1e4, None) == 10**6


@pytest.fixture
def _no_cpu_for_callbacks(monkeypatch):
    """As under JAX_PLATFORMS=cuda, where a GPU's program also has no handlers of ours."""

    def local_devices(*arguments, backend=None, original=xla_bridge.local_devices, **options):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return original(*arguments, backend=backend, **options)

    monkeypatch.setattr(xla_bridge, "local_devices", local_devices)
    monkeypatch.setattr(host, "_NEEDS_HANDLERS", False)
    with pytest.raises(RuntimeError, match="local CPU device"):
        jax.pure_callback(np.sin, jnp.zeros(()), 0.0).block_until_ready()


@pytest.mark.usefixtures("_no_cpu_for_callbacks")
def test_bars_and_the_failure_message_need_no_cpu_device(capsys):
    run = jax.jit(lambda u: js.solve(advection(5), u, [0.1], progress=True).mass)
    assert run(level(1.0, 5)).item() == pytest.approx(1) and "solve" in capsys.readouterr().err
    with pytest.raises((RuntimeError, ValueError), match="initial data at t = 0 are not finite"):
        run(level(np.nan, 5)).block_until_ready()


@pytest.mark.slow
@pytest.mark.usefixtures("_no_cpu_for_callbacks")
def test_a_steady_state_under_jit_needs_no_cpu_device():
    assert jax.jit(lambda velocity: mean(velocity))(1.0) == pytest.approx(float(exact_mean(1.0)), rel=1e-6)


def test_locating_points_on_a_curved_mesh_multiplies_at_full_precision():
    space = js.DGSEM(js.Mesh([(0, 1)] * 2, [2, 2], mapping=lambda x, y: (x + 0.1 * y**2, y)), 2)
    u = space.interpolate(lambda x, y: x)
    slope = jax.jit(jax.grad(lambda x: space.evaluate(u, x, 0.3)[0]))
    text = slope.lower(0.4).as_text()
    assert text.count("precision = [HIGHEST, HIGHEST]") == text.count("stablehlo.dot_general") > 0
    assert slope(0.4) == pytest.approx(1)
