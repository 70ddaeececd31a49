"""A mixture that is fitted to weighted points, as a proposal that can go from one mode to another."""

from typing import NamedTuple

import numpy as np

_MOST_COMPONENTS = 6
_EM_ITERATIONS = 12  # a proposal need not be the best fit
_DEGREES = 10  # of freedom: tails heavier than the fit's, at a loss of a few percent in acceptance


class Mixture(NamedTuple):
    """Student-t components, with the component on the first axis."""

    shares: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    """The Cholesky factors of their scale matrices."""

    def _squares_and_constants(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whitened = np.linalg.inv(self.roots) @ (points.T - self.means[:, :, None])
        constants = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(1)
        return (whitened**2).sum(1), constants[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Of each row, up to a constant."""
        squares, constants = self._squares_and_constants(points)
        return _log_sum(constants - (_DEGREES + points.shape[1]) / 2 * np.log1p(squares / _DEGREES))

    def _offsets(self, generator: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        chosen = generator.choice(len(self.shares), count, p=self.shares)
        normals = generator.normal(size=(self.means.shape[1], count))
        return chosen, (self.roots @ normals)[chosen, :, np.arange(count)]

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """A row for each draw."""
        chosen, offsets = self._offsets(generator, count)
        return self.means[chosen] + offsets / np.sqrt(generator.chisquare(_DEGREES, (count, 1)) / _DEGREES)

    def steps(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Those of a symmetric random walk, each scaled to a component (Gelman, Roberts and Gilks, 1996)."""
        return self._offsets(generator, count)[1] * 2.38 / self.means.shape[1] ** 0.5


def _log_sum(terms: np.ndarray) -> np.ndarray:
    top = terms.max(0)
    return top + np.log(np.exp(terms - top).sum(0))


def _maximised(points: np.ndarray, masses: np.ndarray) -> Mixture:
    """EM's second step. ``masses`` has axes (component, point), and sums to the effective number of points."""
    sizes = masses.sum(1)
    means = masses @ points / sizes[:, None]
    offsets = points - means[:, None]
    covariances = (offsets * masses[:, :, None]).swapaxes(1, 2) @ offsets / sizes[:, None, None]
    # One more point's worth on the diagonal, and float32's resolution, keep each matrix positive definite.
    extra = np.diagonal(covariances, axis1=1, axis2=2) / sizes[:, None] + (1e-7 * means) ** 2 + 1e-60
    return Mixture(
        sizes / sizes.sum(), means, np.linalg.cholesky(covariances + extra[:, None] * np.eye(points.shape[1]))
    )


def _expected(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """EM's first step, for Gaussian components: the masses, and the log-likelihood."""
    squares, constants = mixture._squares_and_constants(points)
    totals = _log_sum(terms := constants - squares / 2)
    return np.exp(terms - totals) * weights, float(totals @ weights)


def _split(mixture: Mixture, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Halve the component and the coordinate that look most like two modes, by Sarle's coefficient."""
    standard = (points - mixture.means[:, None]) / np.linalg.norm(mixture.roots, axis=2)[:, None]
    shares, squares = (masses / masses.sum(1, keepdims=True))[:, None], standard * standard
    skewness, kurtosis = (shares @ (squares * standard))[:, 0], (shares @ (squares * squares))[:, 0]
    coefficients = (skewness**2 + 1) / np.maximum(kurtosis, 1)
    component, entry = np.unravel_index(coefficients.argmax(), coefficients.shape)
    above = standard[component, :, entry] > 0
    return np.vstack([np.delete(masses, component, 0), masses[component] * above, masses[component] * ~above])


def fit_mixture(points: np.ndarray, weights: np.ndarray) -> Mixture:
    """By EM, with components added for as long as the Bayesian information criterion improves."""
    points, weights = points[weights > 0].astype(float), weights[weights > 0]
    weights = weights * weights.sum() / (weights**2).sum()
    size = points.shape[1]
    penalty = (size + 1) * (size + 2) / 4 * np.log(max(weights.sum(), 2))
    best = _maximised(points, weights[None])
    masses, height = _expected(best, points, weights)
    while len(masses) < _MOST_COMPONENTS:
        masses = _split(best, points, masses)
        for _ in range(_EM_ITERATIONS):
            if masses.sum(1).min() < 2 * size + 4:  # too few points for a covariance
                return best
            mixture = _maximised(points, masses)
            masses, reached = _expected(mixture, points, weights)
        if reached - height < penalty:
            break
        best, height = mixture, reached
    return best
