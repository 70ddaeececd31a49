"""A confidence interval from a noisy profile.

It is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017).
"""

from typing import Any

import numpy as np

FEWEST = 5
"""Values of a profile, since a local quadratic takes three and its misfit two more."""
_GRID = 400


def _smoother(positions: np.ndarray, errors: np.ndarray, at: float) -> np.ndarray:
    """The linear map from the log-likelihoods to the value, slope and half-curvature of a local quadratic."""
    distances = np.abs(positions - at)
    neighbours = min(max(FEWEST - 1, round(0.4 * len(positions))), len(positions) - 1)
    bandwidth = np.sort(distances)[neighbours] * 1.1
    weights = np.maximum(1 - (distances / bandwidth) ** 3, 0) ** 3 / (errors**2 + np.median(errors) ** 2 + 1e-6)
    terms = np.vander((positions - at) / bandwidth, 3, increasing=True)
    return np.linalg.solve(terms.T * weights @ terms, terms.T * weights) / bandwidth ** np.arange(3)[:, None]


def adjusted_interval(values: np.ndarray, heights: np.ndarray, errors: np.ndarray, level: float) -> dict[str, Any]:
    """The Monte Carlo error of the top's position widens the usual cutoff, by its share of the total variance."""
    from scipy import special

    in_logs = values[0] > 0 and values[-1] > 3 * values[0]  # where a scale's profile is nearer a parabola
    positions = np.log(values) if in_logs else values
    grid = np.linspace(positions[0], positions[-1], _GRID)
    curve = np.array([_smoother(positions, errors, at)[0] @ heights for at in grid])
    misfit = np.median(np.abs(heights - np.interp(positions, grid, curve))) * 2
    at_top = _smoother(positions, errors, grid[curve.argmax()])
    bend, slope_variance = -at_top[2] @ heights, at_top[1] ** 2 @ np.maximum(errors, misfit) ** 2
    # On a plateau, or at a bound, the top's position is ill defined. Its height is still good to about one error.
    widening = min(slope_variance / (4 * bend), max(np.median(errors), misfit)) if bend > 0 else 0
    cutoff = special.chdtri(1, 1 - level) * (0.5 + widening)

    grid, inside = np.exp(grid) if in_logs else grid, np.flatnonzero(curve >= curve.max() - cutoff)
    low = -np.inf if inside[0] == 0 else grid[inside[0] - 1 : inside[0] + 1].mean()
    high = np.inf if inside[-1] == _GRID - 1 else grid[inside[-1] : inside[-1] + 2].mean()
    found = {"estimate": float(grid[curve.argmax()]), "interval": (float(low), float(high)), "cutoff": float(cutoff)}
    return found | {"curve": np.stack([grid, curve])}
