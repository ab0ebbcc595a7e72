"""What can be proved of the GPU's kernels without a GPU. The emulator also runs in the other files of this folder."""

import dataclasses
import re
import subprocess
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels.test_operations import BINARY, UNARY
from kernels.test_transforms import U, by_hand, upwind

from jaxsiac.checking import problems, proofs
from jaxsiac.kernels import forms, in_form, lowering, map_over
from jaxsiac.kernels.gpu import ptx, verdicts
from jaxsiac.kernels.gpu.tasks import Division
from jaxsiac.support.primitives import contract

PTXAS = ptx.toolkit_file("bin/ptxas")
needs_ptxas = pytest.mark.skipif(PTXAS is None, reason="NVIDIA's assembler is installed only on Linux.")


@pytest.fixture(autouse=True)
def _nothing_said_or_checked_yet(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    forms.say_once.cache_clear()
    verdicts.why_unproven.cache_clear()
    yield
    verdicts.why_unproven.cache_clear()


def for_cuda(function, *arguments):
    return jax.jit(lambda *xs: function(*xs)).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def kernels_of(function, *arguments):
    """The name and the PTX of each launch, as XLA gets them."""
    with in_form("gpu"):
        calls = [line for line in for_cuda(function, *arguments).splitlines() if "__gpu$xla.gpu.ptx" in line]
    kernels = {}
    for call in calls:
        name, text = (re.search(rf'\b{key} = "([^"]*)"', call)[1] for key in ("name", "kernel_data"))
        text = re.sub(r"\\([0-9A-F]{2})", lambda found: chr(int(found[1], 16)), text)
        threads = re.search(r"block_x = (\d+) : i32", call)[1]
        assert f".entry {name}(" in text and re.search(rf"\.reqntid {threads}\b", text)
        operands, results = re.search(r": \((.*)\) -> (.*)$", call).groups()
        assert len(set(re.findall(rf"{name}_param_\d+", text))) == f"{operands}{results}".count("tensor<")
        kernels[name] = text
    return kernels


def spilled_bytes(text, folder, architecture="sm_90"):
    (folder / "kernel.ptx").write_text(text)
    result = subprocess.run([PTXAS, "-v", f"-arch={architecture}", "kernel.ptx"], cwd=folder, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    return sum(map(int, re.findall(rb"(\d+) bytes spill stores", result.stderr)))


@needs_ptxas
@pytest.mark.parametrize(
    "proof",
    [pytest.param(x, marks=[pytest.mark.slow] * (i not in (0, 5))) for i, x in enumerate(proofs.PROOFS)],
    ids=str,
)
def test_every_kernel_of_the_check_lowers_for_cuda_and_assembles(proof, tmp_path):
    function, arguments = proofs._work(proof)
    kernels = kernels_of(function, *arguments)
    spilled = [spilled_bytes(text, tmp_path) for text in kernels.values()]
    if arguments[1].ndim - (proof.work == "batch") == 3:
        # A launch for the time loop, and one for its reverse or its tangent.
        assert len(kernels) == 1 + (proof.work != "values")
    elif proof.name == "2D gas on DGSEM":
        assert kernels and not any(spilled)
    else:
        assert kernels


@needs_ptxas
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_operation_assembles_for_old_and_new_gpus(dtype, tmp_path):
    def results(a, b):
        return [getattr(jnp, x)(a) for x in UNARY.split()] + [getattr(jnp, x)(a, b) for x in BINARY.split()]

    x = np.ones(5, dtype)
    (text,) = kernels_of(lambda a, b: map_over([5], results, a, b), x, x).values()
    # A GPU's quick quotient and root would lose digits.
    assert f"div.rn.f{x.itemsize * 8}" in text and f"sqrt.rn.f{x.itemsize * 8}" in text and ".extern" not in text
    assert [spilled_bytes(text, tmp_path, architecture) for architecture in ("sm_75", "sm_120")] == [0, 0]


def test_the_emulator_serves_batches_and_derivatives():
    us = np.stack([U, 2 * U])
    direction = np.cos(np.arange(U.size)).reshape(U.shape)
    with in_form("emulated"):
        values = jax.jit(jax.vmap(upwind, (0, None)))(us, 0.7)
        tangent = jax.jit(lambda u: jax.jvp(lambda v: upwind(v, 0.7), (u,), (direction,))[1])(U)
        gradient = jax.jit(jax.grad(lambda u: upwind(u, 0.7).sum()))(U)
    wanted = by_hand(U + 1e-20j * direction, 0.7).imag / 1e-20
    np.testing.assert_allclose(values, [by_hand(u, 0.7) for u in us], rtol=1e-13)
    np.testing.assert_allclose(tangent, wanted, atol=1e-13)
    assert np.vdot(gradient, direction) == pytest.approx(wanted.sum(), rel=1e-12)


def test_the_emulator_catches_a_missing_barrier(monkeypatch):
    matrix = np.cos(np.arange(64.0)).reshape(8, 8)
    x = np.sin(np.arange(8 * 8 * 20.0)).reshape(8, 8, 20)

    def both_ways():
        return jax.jit(lambda x: map_over([20], lambda v: contract(matrix, contract(matrix, v, 0), 1), x))(x)

    def without_barriers(*arguments, team_kernel=lowering.team_kernel):
        kernel = team_kernel(*arguments)
        return kernel._replace(
            code=dataclasses.replace(kernel.code, text=kernel.code.with_barriers(r"br label %resume\1"))
        )

    with in_form("emulated"):
        np.testing.assert_allclose(both_ways(), np.einsum("ia,jb,abe->ije", matrix, matrix, x), atol=1e-13)
        monkeypatch.setattr(lowering, "team_kernel", without_barriers)
        with pytest.raises(jax.errors.JaxRuntimeError, match="race"):
            both_ways().block_until_ready()


def test_smooth_elements_skip_the_finite_volumes_and_their_reads(monkeypatch):
    divisions = []

    def team_kernel(*arguments, original=lowering.team_kernel):
        divisions.append(Division(*arguments))
        return original(*arguments)

    monkeypatch.setattr(lowering, "team_kernel", team_kernel)
    scheme, u0, *_ = problems.burgers_on_subcells(6, 5)
    kernels_of(lambda u: scheme.rhs(0.0, u), u0)
    # The finite volumes' grid has a point for each line of cells and each face.
    along_lines = [division for division in divisions if len(division.points) == 3]
    assert len(along_lines) == 2
    for division in along_lines:
        always = {x for task in division.tasks if task.flag is None for x in task.sources}
        assert len(division.inputs) > 8 and len(always & division.inputs.keys()) == 1


def gpu(kind="NVIDIA H100", capability="9.0", runtime="PJRT C API\ncuda 13000"):
    client = types.SimpleNamespace(platform_version=runtime)
    return types.SimpleNamespace(platform="gpu", device_kind=kind, compute_capability=capability, client=client)


def has_kernels():
    return "xla.gpu.ptx" in for_cuda(upwind, U, 0.7)


def test_a_gpu_uses_the_kernels_only_where_the_check_has_passed(monkeypatch):
    monkeypatch.setattr(verdicts, "_gpus", lambda: [gpu()])
    with pytest.warns(UserWarning, match="Run `jaxsiac check --quick` once") as said:
        assert not has_kernels() and not has_kernels()
    assert len(said) == 1
    verdicts.record(gpu(), has_passed=True)
    assert has_kernels()
    verdicts.record(gpu(), has_passed=False)
    assert not has_kernels()


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("_gpus", lambda: [gpu(), gpu("NVIDIA A100")], "not been checked"),
        ("_gpus", lambda: [gpu(runtime="cuda 12090")], "not been checked"),
        ("_driver", lambda: "999.1", "not been checked"),
        ("_source", lambda: "upgraded", "not been checked"),
        ("metadata", types.SimpleNamespace(version=lambda _: "99"), "not been checked"),
        ("_gpus", lambda: [gpu(capability="7.0")], "compute capability of 7.5"),
    ],
)
def test_a_verdict_holds_for_nothing_else(name, value, cause, monkeypatch):
    verdicts.record(gpu(), has_passed=True)
    monkeypatch.setattr(verdicts, "_gpus", lambda: [gpu()])
    monkeypatch.setattr(verdicts, name, value)
    assert cause in verdicts.why_unproven()


def test_the_variable_asks_for_the_kernels_unchecked_but_not_in_an_export(monkeypatch):
    monkeypatch.setenv("JAXSIAC_KERNELS", "gpu")
    assert has_kernels()
    run = jax.jit(lambda u: upwind(u, 0.7))
    assert "jaxsiac_kernel" not in jax.export.export(run, platforms=["cuda"])(U).mlir_module()
    assert "jaxsiac_kernel" in run.lower(U).as_text()


def test_a_missing_library_is_named_and_costs_only_speed(monkeypatch):
    monkeypatch.setattr(ptx, "toolkit_file", lambda _: None)
    monkeypatch.setattr(ptx, "_libdevice", ptx._libdevice.__wrapped__)
    with warnings.catch_warnings(record=True, action="always") as said:
        assert not kernels_of(lambda u: map_over([13], jnp.arctan, u), U)
    assert "install nvidia-cuda-nvcc" in str(said[0].message)
