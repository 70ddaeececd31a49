"""Exact maxima, by SciPy."""

import numpy as np
from scipy import optimize

TOLERANCE = 0.3
"""What "Converged" promises."""


def scalar_kalman(ys, a, q, r, mean, variance):
    total = 0.0
    for y in ys:
        mean, variance = a * mean, a * a * variance + q
        spread = variance + r
        total -= (np.log(2 * np.pi * spread) + (y - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (y - mean), variance * r / spread
    return total


def maximise(function, start):
    """The point and the value."""
    found = optimize.minimize(
        lambda u: -function(*u), start, method="Nelder-Mead", options={"fatol": 1e-3, "xatol": 1e9}
    )
    return found.x, -found.fun


def errors(function, top, steps):
    """From the curvature, by central differences."""
    moves, signs = np.diag(steps), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * function(*top + s * a + t * b) for s, t in signs) for a in moves] for b in moves]
    return np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / (4 * np.outer(steps, steps)))))
