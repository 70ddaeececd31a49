"""The path of posteriors that SMC² follows: observation by observation, and through each by powers of its density."""

import math
from typing import NamedTuple

import numpy as np

_LEAST_SHARE = 0.5  # of the particles, that their effective number may fall to (Chopin, 2002)
_LEAST_LOG_POWER = -100.0  # no log-density in float32 is large enough to tell at this power
_BISECTIONS = 14  # of that range: the power is found to 1%


class Time(NamedTuple):
    """The posterior given ``step`` observations, and the density of the next to this ``power``, which is below 1."""

    step: int
    power: float

    @property
    def reach(self) -> int:
        """How many observations count at all."""
        return self.step + (self.power > 0)


def log_likelihoods(terms: np.ndarray, time: Time) -> np.ndarray:
    """Of each particle, from ``terms`` with axes (particle, series, step)."""
    whole = terms[..., : time.step].sum((1, 2), dtype=float)
    return whole + time.power * terms[..., time.step].sum(1, dtype=float) if time.power else whole


def running_log_weights(terms: np.ndarray, start: Time, end: Time) -> np.ndarray:
    """What each particle gains from ``start`` on: a column for each step that is completed, and a last for ``end``."""
    by_step = terms[..., start.step : end.reach].sum(1, dtype=float)
    powers = np.ones(by_step.shape[1])
    powers[-1] = end.power or 1
    powers[0] -= start.power
    with np.errstate(invalid="ignore"):
        running = np.where(by_step == -np.inf, -np.inf, by_step * powers).cumsum(1)
    return running if end.power else np.column_stack([running, running[:, -1]])


def _shares(log_weights: np.ndarray, chains: int) -> np.ndarray:
    """For each column, the effective share of a chain's particles, on average."""
    log_weights = log_weights.reshape(chains, -1, *log_weights.shape[1:])
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
    return np.nan_to_num(weights.mean(1) ** 2 / (weights**2).mean(1)).mean(0)


def next_time(terms: np.ndarray, start: Time, chains: int) -> Time:
    """When the effective sample size has halved, or else the end of ``terms``."""
    end = Time(terms.shape[-1], 0.0)
    if end == start:
        return end
    running = running_log_weights(terms, start, end)[:, :-1]
    if not (too_few := _shares(running, chains) < _LEAST_SHARE).any():
        return end
    whole = int(too_few.argmax())
    before, power = (running[:, whole - 1], 0.0) if whole else (0.0, start.power)
    next_terms = terms[..., start.step + whole].sum(1, dtype=float)
    low, high = _LEAST_LOG_POWER, math.log1p(-power)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_enough = _shares(before + math.exp(middle) * next_terms, chains) >= _LEAST_SHARE
        low, high = (middle, high) if is_enough else (low, middle)
    power += math.exp(high)
    return Time(start.step + whole, power) if power < 1 - 1e-9 else Time(start.step + whole + 1, 0.0)
