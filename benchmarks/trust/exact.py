"""Exact filters in NumPy, which owe nothing to jaxpf."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Exact(NamedTuple):
    """Means and variances have axes (step, coordinate). They are None where only the likelihood is known."""

    log_likelihood: float
    mean: Any = None
    variance: Any = None
    error: float = 0.0
    """The standard error of a likelihood that is itself an estimate."""


class Case(NamedTuple):
    """A model, with its exact filter."""

    model: Any
    exact: Callable[[np.ndarray], Exact]
    steps: int = 200
    load: Callable[[], tuple[Any, Any]] | None = None
    """Gives the model in place of ``model``, and real data or None. That may install a package."""


def kalman(ys: np.ndarray, a: Any, q: Any, h: Any, r: Any, first: Any) -> Exact:
    """For x' = a x + N(0, q) and y = h x + N(0, r), from N(0, first)."""
    a, q, h, r, covariance = (np.atleast_2d(np.asarray(matrix, float)) for matrix in (a, q, h, r, first))
    mean, means, variances, total = np.zeros(len(a)), [], [], 0.0
    for y in ys.reshape(len(ys), -1):
        mean, covariance = a @ mean, a @ covariance @ a.T + q
        spread, miss = h @ covariance @ h.T + r, y - h @ mean
        total -= (np.linalg.slogdet(2 * np.pi * spread)[1] + miss @ np.linalg.solve(spread, miss)) / 2
        gain = np.linalg.solve(spread, h @ covariance).T
        mean, covariance = mean + gain @ miss, covariance - gain @ h @ covariance
        means.append(mean)
        variances.append(np.diag(covariance))
    return Exact(total, np.array(means), np.array(variances))


def forward(ys: np.ndarray, states: np.ndarray, first: np.ndarray, moves: Callable, density: Callable) -> Exact:
    """The forward algorithm. ``moves(chances, number)`` predicts, and ``density(y)`` is for each of ``states``."""
    chances, means, variances, total = first / first.sum(), [], [], 0.0
    for number, y in enumerate(ys, 1):
        joint = moves(chances, number) * density(y)
        total, chances = total + np.log(joint.sum()), joint / joint.sum()
        means.append(chances @ states)
        variances.append(chances @ (states - means[-1]) ** 2)
    return Exact(total, np.array(means)[:, None], np.array(variances)[:, None])


def on_grid(
    ys: np.ndarray, grid: np.ndarray, first: float, drift: Callable, noise: float, density: Callable, push: Any = None
) -> Exact:
    """For x' = drift(x) + push(number) + N(0, noise²), from N(0, first²), on an even grid."""
    kernel = stats.norm.pdf(grid, drift(grid)[:, None], noise) * (grid[1] - grid[0])
    frequencies = np.fft.rfftfreq(len(grid), grid[1] - grid[0])

    def moves(chances: np.ndarray, number: int) -> np.ndarray:
        moved = chances @ kernel
        if push is None:
            return moved
        shifted = np.fft.rfft(moved) * np.exp(-2j * np.pi * frequencies * push(number))
        return np.maximum(np.fft.irfft(shifted, len(grid)), 0)

    return forward(ys, grid, stats.norm.pdf(grid, 0, first), moves, lambda y: density(y, grid))
