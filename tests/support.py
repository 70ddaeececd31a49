"""What many tests share: statistical assertions, and references that owe nothing to jaxpf."""

import jax
import numpy as np
from scipy import stats

key = jax.random.key

SIGMAS = 4.0
"""A right estimate misses by this many standard errors 6 times in 100,000."""
LEVEL = 1e-4
"""The p-value below which a test of a distribution fails."""


def keys(count, seed=0):
    return jax.random.split(key(seed), count)


def assert_mean(samples, expected):
    """The mean over the first axis is the expected one, within its standard error."""
    samples = np.asarray(samples, np.float64)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(0) - expected) <= SIGMAS * error + 1e-12), (samples.mean(0), expected, error)


def assert_unbiased(log_likelihoods, exact):
    """The likelihood is right on average, and the test could have seen a bias of a fifth."""
    ratios = np.exp(np.asarray(log_likelihoods, np.float64) - exact)
    assert_mean(ratios, 1.0)
    assert SIGMAS * ratios.std() / np.sqrt(len(ratios)) < 0.2


def assert_counts(values, probabilities):
    """Pearson's test of whole numbers from 0, with rare ones pooled."""
    values = np.asarray(values).ravel()
    counts, expected = np.bincount(values, minlength=len(probabilities)), np.asarray(probabilities) * len(values)
    assert len(counts) == len(expected)
    rare = expected < 10
    if rare.any():
        counts = np.append(counts[~rare], counts[rare].sum())
        expected = np.append(expected[~rare], max(expected[rare].sum(), 1e-9))
    assert stats.chisquare(counts, expected * counts.sum() / expected.sum()).pvalue > LEVEL


def assert_calibrated(result):
    """Ranks and PITs, with axes (run, step, ...), are uniform and have no lag-1 correlation."""
    if result.rank is not None:
        rank = np.asarray(result.rank)
        assert_counts(rank[rank >= 0], np.full(result.draws + 1, 1 / (result.draws + 1)))
        centred = np.where(rank >= 0, rank - result.draws / 2, 0)
        assert_mean((centred[:, 1:] * centred[:, :-1]).ravel(), 0)
    if result.pit is not None:
        pit = np.asarray(result.pit)
        assert stats.kstest(pit[~np.isnan(pit)], "uniform").pvalue > LEVEL
        assert_mean(np.nan_to_num((pit[:, 1:] - 0.5) * (pit[:, :-1] - 0.5)).ravel(), 0)


def kalman(ys, a=0.9, q=0.5, h=1.0, r=1.0, mean=0.0, covariance=1.0, drift=None):
    """Means, variances and the log-likelihood in plain NumPy. ``q`` may be a function of the row."""
    a, h, r, covariance, mean = *map(np.atleast_2d, (a, h, r, covariance)), np.atleast_1d(mean)
    means, variances, total = [], [], 0.0
    for row, y in enumerate(np.asarray(ys, np.float64).reshape(len(ys), -1)):
        mean = a @ mean + (0 if drift is None else drift[row])
        covariance = a @ covariance @ a.T + (q(row) if callable(q) else q)
        if (seen := ~np.isnan(y)).any():
            view = h[seen]
            spread = view @ covariance @ view.T + r[np.ix_(seen, seen)]
            total += stats.multivariate_normal(view @ mean, spread).logpdf(y[seen])
            gain = covariance @ view.T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (y[seen] - view @ mean), covariance - gain @ view @ covariance
        means.append(mean)
        variances.append(np.diag(covariance))
    return np.squeeze(means), np.squeeze(variances), total


def linear_data(steps, seed=0, runs=None):
    """Observations of the default linear Gaussian model, drawn with NumPy."""
    generator = np.random.default_rng(seed)
    x, ys = generator.normal(size=runs), []
    for _ in range(steps):
        x = 0.9 * x + generator.normal(size=runs) * 0.5**0.5
        ys.append(x + generator.normal(size=runs))
    return np.array(ys).T
