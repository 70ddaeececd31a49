"""A confidence interval from a noisy profile.

It is the Monte Carlo adjusted profile of Ionides, Bretó, Park, Smith and King (2017).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

FEWEST = 5
"""Values of a profile, since a local quadratic takes three and its misfit two more."""
_GRID = 400
_WIDEST_GAP = 0.5  # tuned on exact profiles: between the two values around an end, as a share of the interval
_SHORTFALL = 0.05  # tuned: about how far a fit of benchmarks.fits ends below its maximum

Map = Callable[[np.ndarray], np.ndarray]


def _smoother(positions: np.ndarray, errors: np.ndarray, at: float) -> np.ndarray:
    """The linear map from the log-likelihoods to the value, slope and half-curvature of a local quadratic."""
    distances = np.abs(positions - at)
    neighbours = min(max(FEWEST - 1, round(0.4 * len(positions))), len(positions) - 1)
    bandwidth = np.sort(distances)[neighbours] * 1.1
    weights = np.maximum(1 - (distances / bandwidth) ** 3, 0) ** 3 / (errors**2 + np.median(errors) ** 2 + 1e-6)
    terms = np.vander((positions - at) / bandwidth, 3, increasing=True)
    return np.linalg.solve(terms.T * weights @ terms, terms.T * weights) / bandwidth ** np.arange(3)[:, None]


def _straightening(values: np.ndarray, bounds: tuple[float, float]) -> tuple[Map, Map]:
    """To a scale on which the profile is nearer a parabola, and back: the logs of the distances from near bounds."""
    low, high = bounds
    low = 0.0 if np.isinf(low) and values[0] > 0 else low
    near_low, near_high = 0 < 3 * (values[0] - low) < values[-1] - low, 0 < 3 * (high - values[-1]) < high - values[0]
    if near_low and near_high:
        return lambda v: np.log((v - low) / (high - v)), lambda u: low + (high - low) / (1 + np.exp(-u))
    if near_high:
        return lambda v: -np.log(high - v), lambda u: high - np.exp(-u)
    if near_low:
        return lambda v: np.log(v - low), lambda u: low + np.exp(u)
    return np.asarray, np.asarray


def _spline(positions: np.ndarray, heights: np.ndarray, errors: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """On the grid, the stiffest natural cubic spline whose mean squared residual is at most half the variance."""
    from scipy import interpolate

    x, at = ((each - positions[0]) / np.ptp(positions) for each in (positions, grid))
    for penalty in np.geomspace(1, 1e-10, 41):
        spline = interpolate.make_smoothing_spline(x, heights - heights.max(), errors**-2, penalty)
        if np.mean(((spline(x) + heights.max() - heights) / errors) ** 2) <= 0.5:
            break
    return spline(at) + heights.max()


def adjusted_interval(
    values: np.ndarray, heights: np.ndarray, errors: np.ndarray, level: float, bounds: tuple[float, float]
) -> dict[str, Any]:
    """The Monte Carlo error of the top's position widens the usual cutoff, by its share of the total variance.

    The curve is the smoothest cubic spline that stays within the errors (Reinsch, 1967). A local regression of a fixed
    span, as in the paper, would cut the corners of a skewed profile that has few values. "sparse" has the pairs of
    values between which an end or the top lies, where they are too far apart to place it.
    """
    from scipy import special

    straightened, restored = _straightening(values, bounds)
    positions = straightened(values)
    grid = np.linspace(positions[0], positions[-1], _GRID)
    curve = _spline(positions, heights, np.hypot(errors, _SHORTFALL), grid)
    misfit = np.median(np.abs(heights - np.interp(positions, grid, curve))) * 2
    at_top = _smoother(positions, errors, grid[curve.argmax()])
    bend, slope_variance = -at_top[2] @ heights, at_top[1] ** 2 @ np.maximum(errors, misfit) ** 2
    # On a plateau, or at a bound, the top's position is ill defined. Its height is still good to about one error.
    widening = min(slope_variance / (4 * bend), max(np.median(errors), misfit)) if bend > 0 else 0
    cutoff = special.chdtri(1, 1 - level) * (0.5 + widening)

    inside = np.flatnonzero(curve >= curve.max() - cutoff)
    marks, gaps = np.array([inside[0], curve.argmax(), inside[-1]]), np.diff(positions)
    around = np.clip(np.searchsorted(positions, grid[marks]) - 1, 0, len(gaps) - 1)
    unresolved = (gaps[around] > _WIDEST_GAP * np.ptp(grid[marks])) & (marks > 0) & (marks < _GRID - 1)
    sparse = [(float(values[place]), float(values[place + 1])) for place in around[unresolved]]

    grid = restored(grid)
    low = -np.inf if inside[0] == 0 else grid[inside[0] - 1 : inside[0] + 1].mean()
    high = np.inf if inside[-1] == _GRID - 1 else grid[inside[-1] : inside[-1] + 2].mean()
    found = {"estimate": float(grid[curve.argmax()]), "interval": (float(low), float(high)), "cutoff": float(cutoff)}
    return found | {"curve": np.stack([grid, curve]), "sparse": sparse}
