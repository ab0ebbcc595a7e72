"""XLA aborts the process on code that it dislikes, so its hints are swept in a process of their own.

To search further, set JAXSIAC_SWEEPS to a larger number of sweeps.
"""

import os

import pytest
from helpers import python

SWEEP = """
import sys, jax, numpy as np, jaxsiac as js
from helpers import random_state
jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(int(sys.argv[1]))

def pick(*options):
    return options[random.integers(len(options))]

for _ in range(4):
    dim, degree = pick(1, 1, 1, 2), pick(1, 2, 3, 5)
    # Single elements make constants of arrays, and the larger sizes straddle that of one kernel.
    sizes = (1, 2, 7, 33, 171, 512) if dim == 1 else (1, 3, 11)
    mesh = js.Mesh([(0, 1)] * dim, [pick(*sizes) for _ in range(dim)])
    equation = pick(js.Burgers(), js.Advection(), js.Advection(), js.Burgers(), js.ShallowWater(), js.Euler())
    space = pick(js.DGSEM, js.ModalDG, js.SubcellDG)(mesh, degree)
    correction = pick(None, js.GlobalCorrection(), js.PairwiseCorrection())
    side = js.Wall() if hasattr(equation, "sound_speed") else js.Dirichlet(pick(0.2, lambda t: t))
    scheme = js.Scheme(
        equation,
        space,
        correction,
        correction and pick(None, js.EntropyViscosity()),
        pick(js.ForwardEuler(), js.SSPRK33(True), js.RK4()),
        pick(js.Periodic(), js.Outflow(), side),
        pick(None, lambda u, t, *x: 0 * u, lambda u, t, *x: -t * u),
    )
    u0 = random_state(scheme).astype(pick("float32", "float64"))
    options = {"ts": pick([0.0], [1e-5], [1e-5, 2e-5]), "dt": pick(None, 1e-5), "history": pick(False, True)}
    print(scheme, u0.dtype, options, flush=True)

    def mass(u):
        return js.solve(scheme, u, **options).mass[-1, 0]

    ways = [mass, jax.jit(mass), lambda u: jax.jit(lambda: mass(u))(), lambda u: jax.jvp(mass, (u,), (u,))[1]]
    assert np.isfinite(pick(*ways, *[jax.grad(mass)] * 2 * (len(u0) == 1))(u0)).all()
print("swept")
"""


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXSIAC_SWEEPS", "1"))))
def test_no_scheme_aborts_the_process(seed):
    assert python(SWEEP, seed).endswith("swept\n")
