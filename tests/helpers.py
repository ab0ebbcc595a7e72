"""Set-ups that several test files share."""

import ipaddress
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre

import jaxsiac as js

ROOT = Path(__file__).parents[1]
TS = np.arange(1, 6) / np.pi


def sine(x):
    return np.sin(np.pi * x) + 0.01


def line(elements=21, degree=5, kind=js.DGSEM, **options):
    return kind(js.Mesh([(0, 2)], [elements]), degree, **options)


def paper(c_E=10.0, c_max=1.0, **changes):
    """The paper's regularised Burgers case, as (scheme, u0)."""
    parts = {
        "equation": js.Burgers(),
        "space": line(),
        "correction": js.GlobalCorrection(js.SIAC()),
        "viscosity": js.EntropyViscosity(c_E, c_max),
        "stepper": js.SSPRK33(relaxation=True),
    }
    scheme = js.Scheme(**parts | changes)
    return scheme, scheme.space.interpolate(sine)


def random_state(scheme, seed=0):
    """Rough data that are physical for the scheme's equation."""
    values = np.random.default_rng(seed).uniform(-0.3, 0.3, (len(scheme.fields), *scheme.space.shape))
    if not hasattr(scheme.equation, "from_primitive"):
        return jnp.asarray(values)
    values[0] += 1
    values[-1] += isinstance(scheme.equation, js.Euler)
    return scheme.equation.from_primitive(values)


def entropy_rate(scheme, u):
    return float(scheme.space.integrate(scheme.equation.entropy_variables(u) * scheme.rhs(0.0, u)).sum())


def trixi_error(space, u, exact):
    """√(∫e²/|Ω|) on 2p + 1 Lobatto points an axis."""
    top = legendre.Legendre.basis(2 * space.degree)
    nodes = np.r_[-1 + 1e-13, top.deriv().roots().real, 1 - 1e-13]
    weights = 1 / top(nodes) ** 2
    x = np.meshgrid(*((e[:-1, None] + np.diff(e)[:, None] * (nodes + 1) / 2).ravel() for e in space.mesh.edges))
    squares = (np.asarray(space.evaluate(u, *x)) - np.asarray(exact(*x))) ** 2
    for count in space.mesh.elements:
        squares = squares @ np.tile(weights / weights.sum() / count, count)
    return np.sqrt(squares)


def python(code, *arguments, wait=True, **environment):
    """Run code in a fresh interpreter."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])} | environment
    process = subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=env,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    if not wait:
        return process
    output = process.communicate()[0]
    assert process.returncode == 0, output
    return output


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def _host_is_loopback():
    try:
        return all(ipaddress.ip_address(a[4][0]).is_loopback for a in socket.getaddrinfo(socket.gethostname(), None))
    except (OSError, ValueError):
        return False


needs_loopback = pytest.mark.skipif(
    not _host_is_loopback(), reason="JAX's CPU collectives listen on the host's name, which is not loopback here."
)
