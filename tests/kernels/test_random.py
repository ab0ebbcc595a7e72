"""Seeded random kernels, on random grids and views, against the same work in JAX without any kernel.

To search further, set JAXSIAC_RANDOM_KERNELS to a number of draws.
"""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsiac.kernels import fused, in_form, machine, map_over
from jaxsiac.support.arrays import cut
from jaxsiac.support.primitives import contract, larger, short_max, smaller

COUNT = int(os.environ.get("JAXSIAC_RANDOM_KERNELS", 12))
STEPS = [
    jnp.add,
    jnp.subtract,
    jnp.multiply,
    # The derivatives of JAX's own maxima test for equality, which XLA's rounding defeats in the reference.
    larger,
    smaller,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.where(a > b + 0.1, a, 0.5 * b),
    lambda a, b: jnp.sqrt(1 + a * a) - jnp.abs(b),
    lambda a, b: jnp.log(1 + a * a) * b,
    lambda a, b: jnp.exp(-a * a) + b,
    lambda a, b: jnp.tanh(a) - lax.stop_gradient(b),
]


def by_vmap(grid, function, *arrays):
    for _ in grid:
        function = jax.vmap(function, -1, -1)
    return function(*(jnp.broadcast_to(x, x.shape[: x.ndim - len(grid)] + tuple(grid)) for x in arrays))


def formula(random, inputs, outputs):
    """A random function from a list of arrays to a stack of them."""
    steps = [(STEPS[random.integers(len(STEPS))], *random.integers(inputs + i, size=2)) for i in range(10)]

    def function(values):
        values = list(values)
        for step, i, j in steps:
            values.append(step(values[i], values[j]))
        return jnp.stack(values[-outputs:])

    return function


def draw(seed):
    """A stage in small: work on the faces, then on the nodes and lines of each element, and more in a few elements."""
    random = np.random.default_rng(seed)
    dim = int(random.integers(1, 4))
    longest = (700, 40, 9)[dim - 1]
    grid = tuple(int(random.choice([1, 2, random.integers(3, longest), longest])) for _ in range(dim))
    fields, nodes = (int(n) for n in random.integers([1, 2], [4, 7]))
    axis = int(random.integers(dim)) - dim
    dtype = ("float64", "float64", "float32")[seed % 3]
    on_faces, at_nodes, when_troubled = (formula(random, n, fields) for n in (2 * fields, fields + 2, fields))
    matrix = random.normal(size=(nodes, nodes)).astype(dtype)
    offset = int(random.integers(-3, 4))
    shapes = [
        (fields, nodes, *grid),
        (fields, 1, *(1 if a - dim == axis else n for a, n in enumerate(grid))),
        tuple(int(random.choice([1, n])) for n in grid),
        (),
    ]

    def stage(over, u, ghost, width, parameter):
        left = jnp.concatenate([ghost, u[:, -1:]], axis)
        right = jnp.concatenate([u[:, :1], cut(u[:, :1], 0, 1, axis)], axis)
        flux = on_faces([*left, *right])

        def element(u, neighbour, low, high, width):
            f = over([nodes], lambda v, w: at_nodes([*v, w[0], parameter]), u, neighbour)
            du = over([fields], lambda line: matrix @ line, f.T).T / width + high - low
            troubled = lax.cond(u[0, 0] > 0.9, lambda: when_troubled(du) * parameter, lambda: du)
            return troubled, short_max(f.ravel(), 0)[0] - lax.stop_gradient(jnp.min(f)), u[0, 1] > 0

        # Each line of nodes is a point of this grid.
        lines = over((fields, *grid), lambda line: line[::-1] * line, jnp.moveaxis(u, 1, 0))
        neighbour = jnp.roll(jnp.moveaxis(lines, 0, 1), -offset, -1)
        du, top, flags = over(grid, element, u, neighbour, cut(flux, 0, -1, axis), cut(flux, 1, None, axis), width)
        # Work on whole arrays, which waits for a sum over the mesh.
        mixed = contract(matrix, on_faces([*du, *jnp.roll(u, offset, axis)]), 1).at[0].add(top[None] * parameter)
        return du, top, flags, mixed * jnp.mean(jnp.tanh(ghost)) + short_max(mixed, 1)

    ways = fused(functools.partial(stage, map_over), grid, nodes), functools.partial(stage, by_vmap)
    return ways, [random.uniform(0.5 if i > 1 else -1, 1.2, shape).astype(dtype) for i, shape in enumerate(shapes)]


def assert_close(found, wanted):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        a, b = np.asarray(a), np.asarray(b)
        tolerance = 0 if b.dtype == bool else 2000 * np.finfo(b.dtype).eps
        scale = np.abs(b[np.isfinite(b)]).max(initial=1)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance * scale, strict=True)


def values_and_gradients(stage):
    def score(*arrays):
        results = stage(*arrays)
        return jnp.sum(jnp.sin(results[0])) + jnp.sum(results[1] ** 2) + jnp.sum(jnp.sin(results[3])), results

    return jax.jit(jax.grad(score, (0, 1, 2, 3), has_aux=True))


@pytest.mark.parametrize("seed", [pytest.param(s, marks=[pytest.mark.slow] * (s > 2)) for s in range(COUNT)])
def test_values_and_gradients(seed, monkeypatch):
    # LLVM splits vectors that are too wide for the processor, so both widths run anywhere.
    monkeypatch.setattr(machine, "vector_bytes", lambda: 64 if seed % 2 else 32)
    ways, arrays = draw(seed)
    form = ("best", "arrays", "emulated", "best", "plain", "best", "emulated", "emulated")[seed % 8]
    with in_form(form):
        ours, theirs = map(values_and_gradients, ways)
        assert_close(ours(*arrays), theirs(*arrays))
    # What is not finite reaches the same values, and no others.
    spoilt = arrays[0].copy()
    spoilt.flat[np.random.default_rng(seed).integers(spoilt.size, size=3)] = [np.nan, np.inf, -np.inf]
    assert_close(ours(spoilt, *arrays[1:])[1], theirs(spoilt, *arrays[1:])[1])
