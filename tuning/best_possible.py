"""The least L1 error that any piecewise polynomial can have on the Burgers shock, with overshoot ≤ 1 %.

It is a linear program an element, and bounds every scheme in that space from below.
"""

import numpy as np
from scipy.optimize import linprog

import jaxsiac as js

NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


def least_error(degree: int, elements: int, t: float) -> float:
    """Minimise Σ w·e with −e ≤ Vc − u ≤ e and Vc within the allowed range."""
    width = 2 / elements
    exact = js.exact.burgers_sine(t, width * (np.arange(elements)[:, None] + (NODES + 1) / 2))[0]
    margin = 0.01 * np.ptp(exact)
    basis, one = np.polynomial.legendre.legvander(NODES, degree), np.eye(len(NODES))
    rows = np.block([[basis, -one], [-basis, -one], [basis, 0 * one], [-basis, 0 * one]])
    limits = np.repeat([exact.max() + margin, margin - exact.min()], len(NODES))
    cost = np.r_[np.zeros(degree + 1), WEIGHTS * width / 2]
    return sum(linprog(cost, rows, np.r_[u, -u, limits], bounds=(None, None)).fun for u in exact)


if __name__ == "__main__":
    for degree, elements in ((5, 21), (2, 42)):
        error = np.mean([least_error(degree, elements, k / np.pi) for k in range(1, 6)])
        print(f"degree {degree}, {elements} elements: {error:.4f}")
