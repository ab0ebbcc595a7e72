"""The inverse of a mapping: from positions to the mesh's own coordinates."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..support.arguments import is_traced
from ..support.callbacks import host_callback
from .basis import derivative, lagrange, lobatto
from .curved import CurvedElements, at_own_points
from .mapping import namespace_of

# A point on a curved wall lies off the polynomial that stands for it. This share of the element's size is forgiven.
_SLACK = 2e-3
_NEWTON_STEPS = 12


def located(elements: CurvedElements, x: Sequence[Any]) -> Any:
    """The mesh coordinates of points, of shape (dimensions, *points); NaN outside the mesh. Derivatives pass."""
    xp = namespace_of((elements.nodes, x))
    shape = np.broadcast_shapes(*map(np.shape, x))
    points = xp.stack([xp.broadcast_to(xp.asarray(row, float), shape).ravel() for row in x])
    nodes = xp.asarray(elements.nodes)
    if is_traced((nodes, points)):
        results = (jax.ShapeDtypeStruct(points.shape, np.int32), jax.ShapeDtypeStruct(points.shape, points.dtype))
        index, local = host_callback(_search, results, *lax.stop_gradient((nodes, points)))
        with jax.default_matmul_precision("highest"):
            step = _newton_step(nodes[:, *index], jnp.nan_to_num(local), points)[0]
        local += step - lax.stop_gradient(step)
    else:
        index, local = _search(nodes, points)
    # A point on a face must stay in the element that was found, since its neighbour's polynomial differs.
    inward = 1 - 8 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps * max(elements.mesh.elements)
    rows = []
    for edges, element, position in zip(map(xp.asarray, elements.mesh.edges), index, local, strict=True):
        low = edges[element]
        rows.append(low + (edges[element + 1] - low) * (1 + inward * position) / 2)
    return xp.stack(rows).reshape(len(x), *shape)


def _search(nodes: Any, points: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each point's element, and its place in [-1, 1] there. Every element that could hold a point is tried."""
    from scipy.spatial import KDTree

    dtype = points.dtype
    nodes = np.asarray(nodes, float)
    points = np.asarray(points, float)
    dim = len(points)
    counts = nodes.shape[1 : 1 + dim]
    nodes = nodes.reshape(dim, -1, *nodes.shape[1 + dim :])
    low, high = (pick(nodes, tuple(range(2, nodes.ndim))) for pick in (np.min, np.max))
    size = np.linalg.norm(high - low, axis=0)
    finite = np.flatnonzero(np.isfinite(points).all(0))
    near = KDTree(points.T[finite]).query_ball_point((low + high).T / 2, 0.6 * size)
    element = np.repeat(np.arange(len(size)), list(map(len, near)))
    point = finite[np.fromiter(itertools.chain.from_iterable(near), int)]
    beyond = np.maximum(low[:, element] - points[:, point], points[:, point] - high[:, element]).max(0)
    element, point = (x[beyond <= 0.05 * size[element]] for x in (element, point))

    own = nodes[:, element]
    local = np.zeros((dim, len(element)))
    for _ in range(_NEWTON_STEPS):
        step, miss = _newton_step(own, local, points[:, point])
        local = np.clip(local + np.clip(step, -1, 1), -1, 1)
    distance = np.linalg.norm(miss, axis=0)
    # The nearest is written last.
    order = np.argsort(-distance)
    order = order[distance[order] <= _SLACK * size[element[order]]]
    index = np.zeros(points.shape[1], int)
    found = np.full(points.shape, np.nan)
    index[point[order]] = element[order]
    found[:, point[order]] = local[:, order]
    return np.array(np.unravel_index(index, counts), np.int32), found.astype(dtype)


def _newton_step(nodes: Any, local: Any, wanted: Any) -> tuple[Any, Any]:
    """The step towards the wanted points and their distance, each in its own element (dimensions, points, *nodes)."""
    xp = namespace_of((nodes, local, wanted))
    own = lobatto(nodes.shape[-1])[0]
    shapes = [lagrange(own, position) for position in local]
    miss = wanted - at_own_points(nodes, shapes)
    slope = derivative(own).astype(nodes.dtype)
    columns = [
        at_own_points(nodes, [x @ slope if a == axis else x for a, x in enumerate(shapes)])
        for axis in range(len(local))
    ]
    jacobian = xp.stack(columns, -1).transpose(1, 0, 2)
    # An element may collapse at a corner, as at a trailing edge.
    is_regular = xp.abs(xp.linalg.det(jacobian)) > 0
    jacobian = xp.where(is_regular[:, None, None], jacobian, xp.eye(len(local))[None])
    return xp.linalg.solve(jacobian, miss.T[..., None])[..., 0].T, miss
