"""The cache of machine code, and the layout of XLA's structures that the runtime relies on."""

import re
import shutil
import subprocess
from importlib import resources

import jax
import pytest
from helpers import python

import jaxsiac as js
from jaxsiac.kernels import machine


def source(number):
    return f"define i32 @answer() {{ ret i32 {number} }}"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_cache_folder", lambda: tmp_path / "kernels")
    return tmp_path / "kernels"


def test_a_sound_entry_is_not_compiled_again(folder, monkeypatch):
    code = machine._object_code(source(1), inline=False)
    monkeypatch.setattr(machine, "_target", None)
    assert machine._object_code(source(1), inline=False) == code


@pytest.mark.parametrize("harm", ["emptied", "cut short", "one bit", "another kernel", "another processor"])
def test_a_damaged_or_foreign_entry_is_rebuilt(harm, folder, monkeypatch):
    with monkeypatch.context() as patch:
        if harm == "another processor":
            patch.setattr(machine, "_processor", lambda: ("other", ""))
            patch.setattr(machine, "_target", lambda target=machine._target: target())
        machine._object_code(source(1 if harm == "another processor" else 2), inline=False)
    (foreign,) = folder.iterdir()
    code = machine._object_code(source(1), inline=False)
    (entry,) = set(folder.iterdir()) - {foreign}
    sound = entry.read_bytes()
    harmed = {"emptied": b"", "cut short": sound[:-9], "one bit": sound[:-1] + bytes([sound[-1] ^ 1])}
    entry.write_bytes(harmed.get(harm, foreign.read_bytes()))
    assert machine._object_code(source(1), inline=False) == code
    assert entry.read_bytes() == sound


@pytest.mark.parametrize("setting", [{"opt": 2}, {"codemodel": "large"}])
def test_an_entry_that_was_compiled_otherwise_is_not_taken(setting, folder, monkeypatch):
    machine._object_code(source(1), inline=False)
    machine._object_code(source(1), inline=True)
    monkeypatch.setattr(machine, "_SETTINGS", machine._SETTINGS | setting)
    machine._object_code(source(1), inline=False)
    assert len(list(folder.iterdir())) == 3


def test_the_cache_has_a_limit_and_may_be_unwritable(folder, monkeypatch):
    size = len(machine._object_code(source(0), inline=False))
    monkeypatch.setattr(machine, "_MOST_CACHED_BYTES", 3 * size)
    for number in range(1, 6):
        machine._object_code(source(number), inline=False)
    assert len(list(folder.iterdir())) == 2
    shutil.rmtree(folder)
    folder.write_text("not a folder")
    assert len(machine._object_code(source(9), inline=False)) == size


# Each member that the runtime touches: its structure and name in the header, and its type and indices in runtime.ll.
MEMBERS = [
    ("CallFrame", "extension_start", "Frame", [1]),
    ("CallFrame", "api", "Frame", [2]),
    ("CallFrame", "ctx", "Frame", [3]),
    ("CallFrame", "args.args", "Frame", [5, 4]),
    ("CallFrame", "rets.rets", "Frame", [6, 4]),
    ("Buffer", "data", "Buffer", [3]),
    ("Metadata_Extension", "metadata", "MetadataRequest", [3]),
    ("Metadata", "api_version.major_version", "Metadata", [1, 2]),
    ("Metadata", "api_version.minor_version", "Metadata", [1, 3]),
    ("Api", "XLA_FFI_Error_Create", "Api", [4, 0]),
    ("Api", "XLA_FFI_Error_Destroy", "Api", [4, 2]),
    ("Api", "XLA_FFI_ThreadPool_Schedule", "Api", [4, 11]),
    ("Api", "XLA_FFI_ThreadPool_NumThreads", "Api", [4, 12]),
    ("Error_Create_Args", "message", "Request", [2]),
    ("Error_Create_Args", "errc", "Request", [3]),
    ("Error_Destroy_Args", "error", "Request", [2]),
    ("ThreadPool_Schedule_Args", "ctx", "Request", [2]),
    ("ThreadPool_Schedule_Args", "task", "Request", [3]),
    ("ThreadPool_Schedule_Args", "data", "Request", [4]),
    ("ThreadPool_NumThreads_Args", "num_threads", "Request", [3]),
]


@pytest.mark.skipif(not shutil.which("c++"), reason="Reading XLA's header takes a C++ compiler.")
def test_the_runtime_has_the_offsets_of_the_header_that_jaxlib_ships():
    runtime = resources.files("jaxsiac.kernels").joinpath("runtime.ll").read_text("utf-8")
    types = "\n".join(re.findall(r"^%\w+ = type .*", runtime, re.MULTILINE))
    lines = ["#include <stddef.h>", '#include "xla/ffi/api/c_api.h"']
    for structure, member, kind, indices in MEMBERS:
        path = ", ".join(f"i32 {index}" for index in [0, *indices])
        constant = f"@offset = global i64 ptrtoint (ptr getelementptr (%{kind}, ptr null, {path}) to i64)"
        assembly = machine._target().emit_assembly(machine._llvm().parse_assembly(f"{types}\n{constant}"))
        (offset,) = re.findall(r"\.(?:quad|xword)\s+([\d+]+)", assembly)
        lines.append(f'static_assert(offsetof(XLA_FFI_{structure}, {member}) == {offset}, "{structure}.{member}");')
    command = ["c++", "-fsyntax-only", "-w", "-fpermissive", "-I", jax.ffi.include_dir(), "-x", "c++", "-"]
    result = subprocess.run(command, input="\n".join(lines), text=True, capture_output=True)
    assert result.returncode == 0, result.stderr


def test_compiled_programs_are_kept_even_if_jax_has_compiled_before(tmp_path):
    code = """
import sys, jax, jaxsiac as js
jax.numpy.ones(3).sum()
js.cache_compilation(sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
space = js.DGSEM(js.Mesh([(0, 1)], [4]), 2)
js.solve(js.Scheme(js.Burgers(), space), space.interpolate(jax.numpy.sin), [0.1])
"""
    python(code, tmp_path / "kept", JAX_ENABLE_COMPILATION_CACHE="true")
    assert list((tmp_path / "kept").glob("*rollout*"))
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="another folder"):
        js.cache_compilation(tmp_path / "file" / "below")


PLANE = """
import sys, warnings, jax, numpy as np, jaxsiac as js
warnings.simplefilter("error")
def run(n, kind=js.DGSEM, law=js.Burgers(), state=lambda x, y: 1 + 0.1 * np.sin(2 * np.pi * (x + y))):
    space = kind(js.Mesh([(0, 1)] * 2, [n, n]), degree=3)
    return js.solve(js.Scheme(law, space), space.interpolate(state), [0.01]).ok
"""


@pytest.mark.slow
def test_kernels_load_in_a_crowded_address_space(tmp_path):
    code = """
np.save(sys.argv[1], np.zeros((4, 12, 12, 4, 4)))
data = np.empty(3 * 2**30, np.uint8)
snapshots = [np.load(sys.argv[1], mmap_mode="r") for _ in range(3000)]
print(run(12, js.SubcellDG, js.Euler(), lambda x, y: [1 + 0.2 * np.sin(2 * np.pi * x), 0.1, 0, 2.5]))
"""
    assert python(PLANE + code, tmp_path / "snapshot.npy").split() == ["True"]


@pytest.mark.slow
def test_threads_that_start_together_keep_the_kernels():
    code = """
from concurrent.futures import ThreadPoolExecutor
print(all(ThreadPoolExecutor(4).map(run, [31, 32, 33, 34])))
"""
    assert python(PLANE + code).split() == ["True"]
