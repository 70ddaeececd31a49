"""Climb a noisy log-likelihood by its values alone: fit a quadratic to those around a point, and step to its top."""

from typing import NamedTuple

import numpy as np

from jaxpf.fitting.surface import Surface

WIDEST = 1.5
"""The most that a design spreads in any direction, in coordinates."""
_SETTLED = 0.04  # the log-likelihood that may be left to gain
_LONGEST_STEP, _MOST_RESHAPING = 2.5, 3.0


class Quadratic(NamedTuple):
    """In the coordinates z of a design, which has the points ``centre + axes @ z``."""

    gradient: np.ndarray
    curvature: np.ndarray
    """Minus the Hessian."""
    gradient_covariance: np.ndarray
    residual: float


def _terms(z: np.ndarray) -> np.ndarray:
    """Cubes along the axes take up the skew of a likelihood, which would otherwise pull the top aside."""
    rows, columns = np.triu_indices(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns], z**3])


def _regress(z: np.ndarray, values: np.ndarray) -> Quadratic:
    """Least squares, in which a value that falls far short counts for less: filters err downwards, and far."""
    terms, size, weights = _terms(z), z.shape[1], np.ones(len(z))
    ridge = np.diag([1e-9] * (terms.shape[1] - size) + [len(z) / 4] * size)
    for _ in range(6):
        inverse = np.linalg.inv(terms.T * weights @ terms + ridge)
        coefficients = inverse @ (terms.T * weights @ values)
        residuals = values - terms @ coefficients
        residual = max(1.48 * np.median(np.abs(residuals)), 1e-4) * np.sqrt(len(z) / max(len(z) - len(ridge), 1))
        weights = 1 / np.maximum(1, -residuals / (1.5 * residual)) ** 2
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = coefficients[1 + size : -size]
    slopes = slice(1, 1 + size)
    return Quadratic(coefficients[slopes], -(upper + upper.T), residual**2 * inverse[slopes, slopes], residual)


class Climb:
    """The state of a search. ``axes`` spans the coordinates in use, with about one standard error in each column."""

    def __init__(self, surface: Surface, centre: np.ndarray, axes: np.ndarray, generator: np.random.Generator) -> None:
        self.surface, self.centre, self.axes, self._generator = surface, centre, axes, generator
        self.settled, self.covariance = False, np.full((len(centre), len(centre)), np.nan)
        self._points, self._values, self._radius = np.empty((0, len(centre))), np.empty(0), 0.8

    def advance(self, pairs: int = 24) -> float:
        """Take at least so many ``pairs`` of values around the centre, and move it. Gives a typical one of them."""
        size = self.axes.shape[1]
        half = self._generator.standard_normal((max(pairs, 2 * _terms(np.zeros((1, size))).size), size))
        half *= np.minimum(1, (np.sqrt(size) + 1) / np.linalg.norm(half, axis=1, keepdims=True))
        points = self.centre + self._radius * np.concatenate([half, -half]) @ self.axes.T
        values = self.surface.values(points)
        self._points, self._values = np.concatenate([self._points, points]), np.concatenate([self._values, values])

        z = (self._points - self.centre) @ np.linalg.pinv(self.axes).T
        near = np.isfinite(self._values) & (np.linalg.norm(z, axis=1) <= self._radius * (np.sqrt(size) + 1.001))
        self.settled = False
        if np.isfinite(values).mean() < 0.75:  # the design reaches where the model cannot explain the data
            self.axes = self.axes / 2
        else:
            self._move(
                _regress(z[near], self._values[near] - np.median(self._values[near])), int(near.sum()) > len(points)
            )
        return float(np.quantile(values, 0.75, method="lower"))

    def _move(self, quadratic: Quadratic, has_earlier_values: bool) -> None:
        curvatures, directions = np.linalg.eigh(quadratic.curvature)
        lengths = np.linalg.norm(self.axes @ directions, axis=0)
        # Along a flat direction, as at a bound, the design stays finite, and what a long step would gain is counted.
        bounded = np.maximum(curvatures, np.minimum((lengths / WIDEST) ** 2, 1))
        slopes = quadratic.gradient @ directions
        noise = np.diag(directions.T @ quadratic.gradient_covariance @ directions)
        step = slopes / np.maximum(bounded, 1 / _MOST_RESHAPING)
        self.centre = self.centre + self.axes @ directions @ step * min(1, _LONGEST_STEP / np.linalg.norm(step))

        stretch = np.clip(bounded**-0.5, 1 / _MOST_RESHAPING, 2)
        in_shape = (np.abs(np.log(bounded)) < np.log(2.5)).all()
        gain, doubt = (np.maximum(slopes**2 - 4 * noise, 0) / bounded).sum() / 2, (noise / bounded).sum() / 2
        self.settled = bool(has_earlier_values and in_shape and gain < _SETTLED and doubt < _SETTLED * len(step) / 6)
        spread = self.axes @ directions
        self.covariance = spread / np.where(curvatures < bounded / 2, 1e-6 * bounded, curvatures) @ spread.T
        self.axes = spread * np.minimum(stretch, WIDEST / lengths)
        self._radius = float(np.clip(1.2 * np.sqrt(quadratic.residual), 0.6, 1.0))
