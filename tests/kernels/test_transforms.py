"""JAX's transformations pass through a kernel, on any platform and any number of cores and devices."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python
from jax import lax
from jax.test_util import check_grads

from jaxsiac.kernels import forms, fused, in_form, machine, map_over

U = np.random.default_rng(0).uniform(1, 2, (2, 3, 13))


def upwind(u, speed):
    return fused(_upwind, u.shape[-1:], 3)(u, speed)


def _upwind(u, speed):
    def element(own, before):
        fluxes = map_over([3], lambda v: speed * v * jnp.log(v[0]), jnp.concatenate([before[:, -1:], own[:, :2]], 1))
        return own * own - fluxes

    return map_over(u.shape[-1:], element, u, jnp.roll(u, 1, -1))


def by_hand(u, speed):
    v = np.concatenate([np.roll(u, 1, -1)[:, -1:], u[:, :2]], 1)
    return u * u - speed * v * np.log(v[:1])


@pytest.fixture(autouse=True)
def _nothing_said_yet():
    forms.say_once.cache_clear()


def test_on_a_cpu_a_kernel_and_its_gradient_are_machine_code():
    assert jax.jit(upwind).lower(U, 0.7).as_text().count("jaxsiac_kernel") == 1
    gradient = jax.jit(jax.grad(lambda u: upwind(u, 0.7).sum())).lower(U).as_text()
    assert "jaxsiac_kernel" in gradient and "stablehlo.log" not in gradient
    np.testing.assert_allclose(jax.jit(upwind)(U, 0.7), by_hand(U, 0.7), rtol=1e-14)


def test_two_derivatives_in_any_order_match_differences():
    check_grads(jax.jit(upwind), (U, 0.7), order=2)


def test_batches_nest_along_any_axis():
    us, speeds = np.stack([U, 2 * U, U + 1], 1), np.array([0.5, 3.0])
    found = jax.jit(jax.vmap(jax.vmap(upwind, (1, None)), (None, 0)))(us, speeds)
    np.testing.assert_allclose(found, [[by_hand(us[:, i], s) for i in range(3)] for s in speeds], atol=1e-13)


def test_the_gradient_of_a_batch_sums_over_what_its_members_share():
    speeds = np.array([0.5, 3.0, 1.0])
    gradient = jax.jit(jax.grad(lambda u: jax.vmap(upwind, (None, 0))(u, speeds).sum()))(U)
    direction = np.cos(np.arange(U.size)).reshape(U.shape)
    wanted = sum(by_hand(U + 1e-20j * direction, speed).sum() for speed in speeds).imag / 1e-20
    assert np.vdot(gradient, direction) == pytest.approx(wanted, rel=1e-12)


def test_reverse_mode_keeps_only_the_operands():
    kept = jax.make_jaxpr(lambda u, speed: jax.vjp(upwind, u, speed)[1])(U, 0.7).jaxpr.outvars
    assert sum(x.aval.size for x in set(kept)) == U.size + 1


def test_a_branch_that_is_not_taken_leaves_no_nan_in_a_gradient():
    def safe_logarithms(x):
        return lax.cond(x[0] > 0, lambda: map_over([4], lambda v: jnp.sqrt(v) * jnp.log(v), x), lambda: -x)

    x = np.ones((4, 1)) * np.r_[-np.ones(20), np.tile([4.0, -1.0], 5)]
    gradient = jax.jit(jax.grad(lambda x: map_over([30], safe_logarithms, x).sum()))(x)
    np.testing.assert_allclose(gradient, np.where(x > 0, (np.log(4) + 2) / 4, -1))


@pytest.mark.parametrize("platforms", [["cpu"], ["cuda"], ["cpu", "cuda", "tpu"]], ids="+".join)
def test_an_exported_program_holds_no_machine_code(platforms):
    exported = jax.export.export(jax.jit(jax.grad(lambda u: upwind(u, 0.7).sum())), platforms=platforms)(U)
    assert "jaxsiac_kernel" not in exported.mlir_module()
    if "cpu" in platforms:
        wanted = jax.jit(jax.grad(lambda u: upwind(u, 0.7).sum()))(U)
        np.testing.assert_allclose(exported.call(U), wanted, rtol=1e-13)


@jax.custom_vjp
def doubled_gradient(x):
    return x


doubled_gradient.defvjp(lambda x: (x, None), lambda _, cotangent: (2 * cotangent,))
TABLE = np.arange(5.0) ** 2


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: jnp.sort(x) ** 2, "it uses sort"),
        (doubled_gradient, "it uses .*[vV][jJ][pP]"),
        (lambda x: x * jnp.asarray(TABLE)[x.astype(int)], "indices that depend on the data"),
        (lambda x: jnp.abs(lax.complex(x, x)), "it uses complex"),
    ],
    ids=["sort", "custom_vjp", "table", "complex"],
)
def test_what_cannot_be_unrolled_is_right_and_says_why_once(function, cause):
    def gradient(mapped):
        return jax.jit(jax.value_and_grad(lambda x: mapped(x).sum()))(U[0])

    with pytest.warns(UserWarning, match=f"plain JAX.*{cause}") as said:
        found = [gradient(lambda x: map_over([13], function, x)) for _ in range(2)]
    assert len(said) == 1
    for a, b in zip(found[1], gradient(jax.vmap(function, -1, -1)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-14)


@pytest.mark.parametrize(
    ("owner", "name", "value", "cause"),
    [(jax, "__version_info__", (0, 99, 0), "tested with JAX"), (machine.platform, "machine", lambda: "s390x", "s390x")],
)
def test_an_unknown_machine_or_jax_runs_plain_jax(owner, name, value, cause, monkeypatch):
    monkeypatch.setattr(machine, "why_unavailable", machine.why_unavailable.__wrapped__)
    monkeypatch.setattr(owner, name, value)
    with pytest.warns(UserWarning, match=cause):
        lowered = jax.jit(lambda u: upwind(u, 0.7)).lower(U)
    assert "jaxsiac_kernel" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(U), by_hand(U, 0.7), rtol=1e-14)


def test_wrong_requests_name_a_remedy(monkeypatch):
    with pytest.raises(ValueError, match=r"shape \(2, 3, 13\).*must be the grid's, \(12,\)"):
        map_over([12], jnp.sin, U)
    monkeypatch.setenv("JAXSIAC_KERNELS", "fast")
    with pytest.raises(ValueError, match="Choose from: best, arrays, plain"):
        map_over([13], jnp.sin, U)
    with in_form("plain"):
        np.testing.assert_allclose(map_over([13], jnp.sin, U), np.sin(U))


LARGE = """
import hashlib, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import jax, numpy as np
from concurrent.futures import ThreadPoolExecutor
from kernels.test_transforms import upwind
jax.config.update("jax_enable_x64", True)
u = np.random.default_rng(0).uniform(1, 2, (2, 3, 50_001))
# Subnormal numbers show whether every thread flushes them to 0.
u[1, :, ::7] = 1e-155
run = jax.jit(jax.grad(lambda u: (upwind(u, 1e-155) ** 2).sum()))
with ThreadPoolExecutor(3) as pool:
    print(*set(pool.map(lambda _: hashlib.sha256(np.asarray(run(u))).hexdigest(), range(30))))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="The system cannot confine a process to one core.")
def test_any_number_of_cores_gives_the_same_bits():
    one, all_cores = (python(LARGE, cores).split() for cores in (1, 1000))
    assert len(one) == 1 and one == all_cores


SHARDED = """
import warnings, jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from kernels.test_transforms import by_hand, upwind
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("error")
u = np.random.default_rng(0).uniform(1, 2, (2, 3, 12))
gradient = jax.jit(jax.grad(lambda u: (upwind(u, 0.7) ** 2).sum()))
mesh = jax.make_mesh((3,), ("x",), axis_types=(AxisType.Auto,))
split = jax.device_put(u, NamedSharding(mesh, P(None, None, "x")))
assert "all-gather" not in gradient.lower(split).compile().as_text()
np.testing.assert_allclose(gradient(split), gradient(u), rtol=1e-12)
members = np.stack([u, 2 * u, 3 * u])
each = jax.shard_map(jax.vmap(lambda u: upwind(u, 0.7)), mesh=mesh, in_specs=P("x"), out_specs=P("x"))
np.testing.assert_allclose(jax.jit(each)(members), [by_hand(x, 0.7) for x in members], rtol=1e-13)
np.testing.assert_allclose(jax.jit(jax.grad(lambda us: (each(us) ** 2).sum()))(members)[0], gradient(u), rtol=1e-12)
"""


@pytest.mark.slow
def test_a_sharded_grid_stays_sharded():
    python(SHARDED, JAX_NUM_CPU_DEVICES="3")


SUBCELLS = """
import warnings, jax, numpy as np, jaxsiac as js
from jax.sharding import PartitionSpec as P
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("error")
space = js.SubcellDG(js.Mesh([(0, 1)], [12]), 1)
scheme, u0 = js.Scheme(js.Burgers(), space), space.interpolate(lambda x: np.sin(6 * x) + (x < 0.4))
wanted = js.solve(scheme, u0, [0.1]).us
np.testing.assert_allclose(js.solve_batch(scheme, u0, [0.1], {"steepness": [2.0, 1.0, 0.0]}).us[0], wanted, atol=1e-11)
explicit = jax.device_put(u0, jax.NamedSharding(jax.make_mesh((3,), ("x",)), P(None, "x")))
np.testing.assert_allclose(js.solve(scheme, explicit, [0.1]).us, wanted, atol=1e-11)
"""


@pytest.mark.slow
def test_a_schemes_kernels_run_in_a_batch_on_several_devices_and_on_an_explicit_mesh():
    python(SUBCELLS, JAX_NUM_CPU_DEVICES="3")


def test_a_kernel_with_many_parameters_is_left_to_jax():
    def score(weights):
        return map_over([13], lambda x: jnp.tanh(weights @ x).sum(), U[0]).sum()

    weights = np.cos(np.arange(300.0)).reshape(100, 3)
    with pytest.warns(UserWarning, match="more than 256 parameters"):
        gradient = jax.jit(jax.grad(score))(weights)
    np.testing.assert_allclose(gradient, (1 - np.tanh(weights @ U[0]) ** 2) @ U[0].T, rtol=1e-12)
