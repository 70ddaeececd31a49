"""The verdict's second question: does the model fit? Only predictions that had enough particles count against it."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpf.assessment.health import Health, recent, remembered
from jaxpf.assessment.thresholds import (
    BLAME,
    EXTREME,
    FAR,
    GROSS,
    LEVEL,
    LJUNG_BOX_WIDENING,
    LOST_TRACK_RATE,
    LOST_WORTH,
    MANY_LAGS_WEIGHT,
    MAX_LAG,
    OBSERVATIONS_PER_LAG,
    UNEVEN_WEIGHTS,
    WRONG_CDF_LEVEL,
)


class Test(NamedTuple):
    """The outcome of one test, and its weight in Bonferroni's rule."""

    fault: str
    p_value: float
    weight: float = 1.0


class Finding(NamedTuple):
    """The worst fault of a series of ranks or PITs, and its p-value, which allows for the number of tests."""

    fault: str
    p_value: float
    lags: int = 0
    """How many lags were tested for dependence, in the coordinate that had fewest."""


def uniform_p_value(values: np.ndarray, slack: float = 0.0) -> float:
    """Kolmogorov's test, by his limiting law with a correction for the size. scipy.stats takes a second to import."""
    from scipy import special

    size = len(values)
    above = np.arange(1, size + 1) / size - np.sort(values).clip(0, 1)
    scaled = (max(above.max(), 1 / size - above.min()) - slack) * size**0.5
    bound = 2 * special.smirnov(size, max(scaled, 0) / size**0.5) if size < 200 else 1  # exact in the tail
    return float(min(special.kolmogorov(scaled + size**-0.5 / 6 + (scaled - 1) / (4 * size)), bound))


def ljung_box_p_value(values: np.ndarray, lags: int, slack: float = 0.0) -> float:
    """The Ljung-Box test that the first ``lags`` autocorrelations r are within ``slack`` of 0. NaN marks a gap.

    Q = n (n + 2) Σ r² / m, where a lag has m pairs among the n values. The tail of Q is heavier than chi-square's
    unless n is very large, so Q and its degrees of freedom are both divided by 1 + 6 (lags - 1) / n.
    """
    from scipy import special

    present = ~np.isnan(values)
    size, centred = present.sum(), np.where(present, values - np.nanmean(values), 0)
    shifts = range(1, lags + 1)
    pairs = np.array([np.count_nonzero(present[lag:] & present[:-lag]) for lag in shifts])
    if not (pairs.any() and centred.std() > 1e-12):
        return 1.0
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in shifts]) / (centred @ centred)
    excess, pairs = np.maximum(np.abs(correlations) - slack, 0)[pairs > 0], pairs[pairs > 0]
    statistic = size * (size + 2.0) * (excess**2 / pairs).sum()
    widening = 1 + LJUNG_BOX_WIDENING * (len(pairs) - 1) / size
    return float(special.chdtrc(len(pairs) / widening, statistic / widening))


def _lags_for(size: int) -> int:
    return min(size // OBSERVATIONS_PER_LAG, MAX_LAG)


def _uniformity_tests(values: np.ndarray, draws: int | None, slack: float) -> list[Test]:
    from scipy import special

    size = len(values)
    if draws is None:
        extremes = (np.minimum(values, 1 - values) < EXTREME).sum()
        return [
            Test("are not uniform", uniform_p_value(values, slack)),
            Test("have too many extremes", special.bdtrc(extremes - 1, size, min(2 * EXTREME + slack, 1))),
        ]
    cells = min(draws + 1, max(size // OBSERVATIONS_PER_LAG, 2))
    expected = np.bincount(np.arange(draws + 1) * cells // (draws + 1)) * size / (draws + 1)
    counts = np.bincount(values.astype(int) * cells // (draws + 1), minlength=cells)
    excess = np.maximum(np.abs(counts - expected) - slack * size / 2, 0)
    return [Test("are not uniform", special.chdtrc(cells - 1, (excess**2 / expected).sum()))]


def _independence_tests(column: np.ndarray, draws: int | None, slack: float) -> list[Test]:
    """Of lag 1, which has most power against a filter that lags; of many lags; and of many lags of the sizes."""
    rows = np.flatnonzero(column >= 0)
    lags = _lags_for(len(rows))
    if lags < 2:
        return []
    # Gaps keep a season in step. But where most of the series is gaps, few values would have a partner.
    span = column[rows[0] : rows[-1] + 1]
    values = np.where(span >= 0, span, np.nan) if len(span) <= 2 * len(rows) else column[rows]
    sizes = np.abs(values - (draws or 1) / 2)
    return [
        Test("are correlated in time", ljung_box_p_value(values, 1, slack)),
        Test("are correlated in time", ljung_box_p_value(values, lags, slack), MANY_LAGS_WEIGHT),
        Test("have extremes that cluster in time", ljung_box_p_value(sizes, lags, slack), MANY_LAGS_WEIGHT),
    ]


def worst_fault(series: np.ndarray, draws: int | None, slack: float = 0.0) -> Finding:
    """Test each column of ranks among ``draws``, or of PITs, and correct the least p-value by Bonferroni's rule.

    Entries that are negative or NaN are missing. Chances and correlations may be off by ``slack`` without counting.
    """
    tests, lags = [], []
    for column in series.T:
        if (values := column[column >= 0]).size:
            tests += _uniformity_tests(values, draws, slack) + _independence_tests(column, draws, slack)
            lags.append(_lags_for(len(values)))
    if not tests:
        return Finding("", 1.0)
    worst = min(tests, key=lambda test: test.p_value / test.weight)
    p_value = worst.p_value / worst.weight * sum(test.weight for test in tests)
    return Finding(worst.fault, float(min(p_value, 1.0)), min(lags))


def predicting_worth(health: Health, extreme: np.ndarray, far: np.ndarray, columns: int) -> np.ndarray:
    """For each step, how many independent draws the cloud that predicted it was worth, at a cautious guess.

    It rests on earlier steps, so that the PITs which are chosen by it stay uniform. After a far observation the filter
    may have lost the track, and it forgets nothing while observations stay ``extreme``. Observations of so many
    ``columns`` take some steps to reach every coordinate. Until then each may meet a part of the initial law that the
    cloud has lost, with no sign of that in the steps before.
    """
    worth, forgetting = health.worth, health.forgetting * ~extreme
    if health.imbalance is None and health.coordinates > 1:
        # Nothing shows the families. At worst each step selects along another coordinate, and nothing is renewed.
        log_shares = np.log(np.minimum(health.ess / health.counts, 1))
        worth = np.minimum(worth, health.counts * np.exp(recent(log_shares, health.coordinates).sum(axis=1)))
        forgetting = np.zeros_like(forgetting)
    lost = LOST_WORTH if health.coordinates > 1 else 1
    worth = remembered(np.where(far, lost, np.maximum(worth, lost)), forgetting)
    if health.frozen_at is not None:
        worth[health.frozen_at :] = lost
    worth[: math.ceil(health.coordinates / columns) - 1] = lost
    return np.append(health.counts[0], worth[:-1])


def miss_chances(health: Health, worth: np.ndarray, searched: float) -> np.ndarray:
    """For each step, a bound on the chance that Monte Carlo error makes an observation of the right model look far.

    An event of chance p happens, and N particles all miss it, with chance p exp(-N p), which is at most 1 / (e N).
    Under a sharp sensor it is enough to lie beyond all N, with chance 2 / N; the first step may have one. A cloud of
    few families adds to that, however many particles are drawn from it.

    Args:
        health: of the run.
        worth: that of the cloud that predicted each step.
        searched: the particles that would have looked into a far observation, if that is more than a step's count.
    """
    sharp = np.append(True, (health.ess < UNEVEN_WEIGHTS * health.counts)[:-1])
    inherited = np.maximum(1 / worth - 1 / np.append(health.counts[0], health.ess[:-1]), 0)
    return np.where(sharp, 2, 1 / math.e) / np.maximum(health.counts, searched) + LOST_TRACK_RATE * inherited


def too_many(far: np.ndarray, tails: np.ndarray, misses: np.ndarray) -> bool:
    """Whether luck and ``misses`` cannot account for the far observations: many of them, or a gross one so soon."""
    from scipy import special

    many = far.any() and special.gammainc(far.sum(), (2 * FAR + misses).sum()) < BLAME
    expected_by_then = np.cumsum(2 * GROSS + misses)[far & (tails < GROSS)]
    return bool(many or (expected_by_then < LEVEL).any())


def cdf_is_wrong(pit_of_draws: Any) -> bool:
    """Whether a law's own draws are not uniform in its cdf. There are many more of them than observations."""
    from scipy import special

    values = np.asarray(pit_of_draws, float)
    columns = np.moveaxis(values, -1, 1).reshape(-1, values[0, ..., 0].size).T
    edges = np.array([0, 1e-4, 1e-3, 1e-2, *np.arange(1, 10) / 10, 1 - 1e-2, 1 - 1e-3, 1 - 1e-4, 1])
    for column in columns:
        if not (np.abs(column - 0.5) <= 0.5 + 1e-5).all():
            return True
        counts, shares = np.histogram(column.clip(0, 1), edges)[0], np.diff(edges)
        excess = special.bdtrc(counts - 1, len(column), shares).min() * len(shares)
        if min(excess, uniform_p_value(column)) * len(columns) < WRONG_CDF_LEVEL:
            return True
    return False
