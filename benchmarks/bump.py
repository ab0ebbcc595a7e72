"""The exact solution of the case `bump`."""

import numpy as np


def bump_depth(x: np.ndarray) -> np.ndarray:
    """The steady flow over the bump with a shock, from Bernoulli's law (Delestre et al., IJNMF 72 (2013) 269)."""
    g = 9.81
    q = 0.18
    shock = 11.66562
    critical = (q * q / g) ** (1 / 3)
    head = np.where(x < shock, 0.2 + 1.5 * critical, 0.33 + q * q / (2 * g * 0.33**2))
    head = head - np.maximum(0, 0.2 - 0.05 * (x - 10) ** 2)
    near = np.full_like(x, critical)
    far = np.where((x > 10) & (x < shock), 1e-3, 1.0)
    for _ in range(50):
        middle = (near + far) / 2
        beyond = middle + q * q / (2 * g * middle**2) > head
        near = np.where(beyond, near, middle)
        far = np.where(beyond, middle, far)
    return near
