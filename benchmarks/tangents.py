"""Whether derivatives stay bounded through shocks, in the ready-made cases on subcells."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsiac as js

# A tangent that has grown more than this is noise, as a smooth switch or steepening without a floor makes it.
MOST_GROWTH = 30


def cases() -> list[str]:
    """Their names."""
    return [name for name in js.problems() if isinstance(js.load_case(name).scheme.space, js.SubcellDG)]


def growth(name: str) -> float:
    """The first field's tangent over that field, when the last field is scaled. 2D meshes are halved."""
    jax.config.update("jax_enable_x64", True)
    case = js.load_case(name)
    if case.scheme.space.mesh.dim > 1:
        case = case.replace({"mesh.elements": [n // 2 for n in case.scheme.space.mesh.elements]})
    ts = case.ts[-1] * np.array([0.25, 1])
    direction = case.u0.at[:-1].set(0)
    us, tangents = jax.jvp(lambda u: js.solve(case.scheme, u, ts).us[:, 0], (case.u0,), (direction,))
    return float(jnp.abs(tangents).sum() / jnp.abs(us).sum())
