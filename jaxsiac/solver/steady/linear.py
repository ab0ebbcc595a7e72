"""Solving (σ − A)x = b for the Jacobian A of a residual, by GMRES with a sparse factor from SuperLU.

All is NumPy. Vectors have the shape (elements, fields, nodes), and each field is in units of its own size.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .sparsity import Pattern

# From a vector to its product with A.
Product = Callable[[np.ndarray], np.ndarray]

# An entry below this share of its element's rate is a rounded zero, or too small to matter in a preconditioner.
_NEGLIGIBLE = 1e-12
# Some diagonal entries are nothing but the shift, and the factor does not pivot. So it takes this share of the rate.
_LEAST_SHIFT = 1e-8
# An element's rate is at least this share of its neighbours'.
_NEIGHBOURLY = 0.2


class Bases(NamedTuple):
    """For each element, from other unknowns to the space's; and from the space's residuals to other equations."""

    trial: np.ndarray
    test: np.ndarray

    def transposed(self) -> "Bases":
        """Those in which the transpose of A is as sparse."""
        return Bases(self.test.swapaxes(1, 2), self.trial.swapaxes(1, 2))


@contextlib.contextmanager
def serial_algebra() -> Iterator[None]:
    """The setting for an iteration: trial states may overflow, and BLAS's threads would fight those of the residual."""
    import scipy.sparse.linalg  # noqa: F401 (its BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
        yield


def local_rates(product: Product, shape: tuple[int, ...], pattern: Pattern) -> np.ndarray:
    """How fast each element responds to random changes: about the inverse of its largest explicit step."""
    random = np.random.default_rng(0)
    squares = [np.mean(product(random.choice([-1.0, 1.0], shape)) ** 2, (1, 2)) for _ in range(4)]
    rates = np.sqrt(np.nan_to_num(np.mean(squares, 0), posinf=0.0))
    # A solid, or a scalar at rest, has no rate of its own.
    neighbours = pattern.neighbours
    for _ in range(10):
        rates = np.maximum(rates, _NEIGHBOURLY * np.maximum.reduceat(rates[neighbours.indices], neighbours.indptr[:-1]))
    return np.maximum(rates, 1e-12 * rates.max() or 1.0)[:, None, None]


def slow_rates(rates: np.ndarray, crossing: np.ndarray) -> np.ndarray:
    """The rates, but no more than a hundred times that of crossing an element lengthwise.

    In a thin element the flow settles along the long side: Buelow, Venkateswaran and Merkle, AIAA J. 32 (1994) 2401.
    Other elements keep their own rates, since longer steps there change which elements end up troubled.
    """
    return np.minimum(rates, 100 * crossing)


class Jacobian:
    """A, in bases where only the unknowns on a face feel its other side. That makes its factor many times smaller.

    What reaches beyond the pattern, such as a global correction, is left to GMRES.
    """

    def __init__(self, product: Product, fields: int, pattern: Pattern, bases: Bases, rates: np.ndarray) -> None:
        from scipy import sparse

        elements, nodes, _ = bases.trial.shape
        size = fields * nodes
        self._least_shift = _LEAST_SHIFT * rates
        self.trial = bases.trial
        self.test = bases.test / rates
        coupling = pattern.coupling
        rows = np.repeat(np.arange(elements), np.diff(coupling.indptr))
        blocks = np.empty((len(rows), fields, nodes, size))
        for colour in range(pattern.colours.max() + 1):
            is_seeded = (pattern.colours == colour)[:, None]
            pairs = np.flatnonzero(pattern.colours[coupling.indices] == colour)
            responses = np.empty((size, len(pairs), fields, nodes))
            for column, (field, node) in enumerate(np.ndindex(fields, nodes)):
                seed = np.zeros((elements, fields, nodes))
                seed[:, field] = is_seeded * bases.trial[:, :, node]
                responses[column] = product(seed)[rows[pairs]]
            blocks[pairs] = self.test[rows[pairs], None] @ responses.transpose(1, 2, 3, 0)
        blocks[~(np.abs(blocks) > _NEGLIGIBLE)] = 0
        self.matrix = sparse.bsr_array((blocks.reshape(-1, size, size), coupling.indices, coupling.indptr)).tocsc()
        self.matrix.eliminate_zeros()
        self._masses = np.einsum("fg,eij->efigj", np.eye(fields), self.test @ self.trial).reshape(-1, size, size)

    def inverse(self, shift: np.ndarray) -> Product:
        """The function b ↦ (σ − A)⁻¹b, for one σ an element."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        index = np.arange(len(self._masses) + 1)
        matrix = (
            sparse.bsr_array((np.maximum(shift, self._least_shift) * self._masses, index[:-1], index)).tocsc()
            - self.matrix
        )
        try:
            # Pivoting would undo the ordering, and GMRES mends what is lost without it.
            factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return lambda b: np.full_like(b, np.nan)

        def solve(b: np.ndarray) -> np.ndarray:
            tested = b @ self.test.swapaxes(1, 2)
            return factor.solve(tested.ravel()).reshape(b.shape) @ self.trial.swapaxes(1, 2)

        return solve


def gmres(
    product: Product, inverse: Product, shift: np.ndarray, rates: np.ndarray, b: np.ndarray, tolerance: float, most: int
) -> tuple[np.ndarray, float, int]:
    """x; its residual over b, with each element's over its rate; and the number of products that it took."""
    from scipy.sparse import linalg

    count = 0
    last: Any = None

    def preconditioned(y: np.ndarray) -> np.ndarray:
        nonlocal count, last
        count += 1
        x = inverse(rates * y.reshape(b.shape))
        result = ((shift * x - product(x)) / rates).ravel()
        if not np.isfinite(result).all():
            raise FloatingPointError
        last = (x, result)
        return result.copy()

    target = (b / rates).ravel()
    if not target.any():
        return np.zeros_like(b), 0.0, 0
    operator = linalg.LinearOperator((b.size, b.size), preconditioned, dtype=float)
    try:
        y = linalg.gmres(operator, target, rtol=tolerance, restart=most, maxiter=1)[0]
        preconditioned(y)
    except FloatingPointError:
        return np.zeros_like(b), np.inf, most
    return last[0], float(np.linalg.norm(last[1] - target) / np.linalg.norm(target)), count
