"""Measure how far each coordinate has to move before the data notice."""

import numpy as np

from jaxpf.fitting.requests import Task
from jaxpf.fitting.surface import Surface

_TRIALS = 14  # each changes a distance by a factor of up to 5 or 10, so they span 10 orders of magnitude
_LARGEST_CHANGE = 10.0  # in a step's log-density. A step that fails counts as this much
_REPEATS = 5


def _changes(terms: np.ndarray, typical: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.clip(np.nan_to_num(terms - typical, nan=0), -_LARGEST_CHANGE, _LARGEST_CHANGE)


def measure_scales(surface: Surface, point: np.ndarray, guess: np.ndarray | None = None) -> Task[np.ndarray]:
    """Roughly, each coordinate's standard error if the others were known.

    A move of h changes each step's log-density by h times its score, so the squared changes add up to h² times the
    information. The distance h is adjusted until that sum stands out from the Monte Carlo noise, and no further, so
    no value is tried that lies far beyond what the data allow. Far from the maximum the scales come out too small,
    which is the safe side. A coordinate that has no effect gets a third of its size.
    """
    repeats = yield from surface.terms(np.tile(point, (2 * _REPEATS, 1)))
    typical = np.median(repeats[:_REPEATS], axis=0)
    weights = 1 / (1 + 4 * np.mean(_changes(repeats[:_REPEATS], typical) ** 2, axis=0))  # noisy steps count for less
    noise = _changes(repeats[_REPEATS:], typical) ** 2 @ weights
    target = max(2.0, noise.mean() / 2 + 3 * noise.std())

    sizes = surface.sizes(point)
    sizes = np.where(sizes > 0, sizes, 1)
    furthest = np.where(surface.unitless, 1, np.maximum(sizes, 1) * np.where(surface.looped, 10, 1e7))
    distances = np.minimum(sizes / 5 if guess is None else guess * (2 * target) ** 0.5, furthest)
    scales, open_ = sizes / 3, np.arange(len(point))
    for _ in range(_TRIALS):
        moves = np.eye(len(point))[open_] * distances[open_, None]
        terms = yield from surface.terms(point + np.concatenate([moves, -moves]))
        signal = (_changes(terms, typical) ** 2 @ weights).reshape(2, -1).mean(0) - noise.mean()
        seen, tried = signal > target / 2, distances[open_]
        scales[open_[seen]] = tried[seen] / signal[seen] ** 0.5
        factors = np.clip((2 * target / np.maximum(signal, 1e-9)) ** 0.5, 0.1, np.where(surface.looped[open_], 3, 5))
        distances[open_] = np.minimum(tried * factors, furthest[open_])
        open_ = open_[np.where(seen, signal > 8 * target, tried < furthest[open_])]
        if not len(open_):
            break
    return scales
