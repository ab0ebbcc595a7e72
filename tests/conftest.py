import signal

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _commands_leave_the_process_alone(monkeypatch):
    """A command would turn on the user's cache of compiled programs, for every later test too."""
    monkeypatch.setattr("jaxsiac.cli.app.configure_jax", lambda: None)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command in an empty folder, and returns what it printed."""
    from jaxsiac.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def call(*arguments, code=0):
        with pytest.raises(SystemExit) as caught:
            main([str(argument) for argument in arguments])
        output = "".join(capsys.readouterr())
        assert caught.value.code == code, output
        assert "Traceback" not in output
        return output

    return call


@pytest.fixture
def _shared_compilations(tmp_path_factory, monkeypatch):
    """The manual's pages and notebooks each run in a process of their own, and many compile the same schemes."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "compiled"))
