"""Exact posteriors on grids, in plain NumPy, and the small models that the samplers' tests share."""

import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from tests.support import SIGMAS, key

METHODS = ("pmmh", "gibbs", "smc2")
UNCONVERGED = pytest.mark.filterwarnings("ignore:The chains cannot be said")

SEEN_THROUGH_C = jaxpf.Model(
    lambda p: dist.Normal(0.0, 1.0),
    lambda p, x, step: dist.Normal(p["a"] * x, 1.0),
    lambda p, x, step: dist.Normal(p["c"] * x, 1.0),
    {"a": 0.5, "c": 2.0},
)
ONE_MODE = {"a": dist.Uniform(-1.0, 1.0), "c": dist.LogNormal(0.0, 0.5)}


def simulated(generator, a, c, steps=30):
    x, ys = generator.normal(), []
    for _ in range(steps):
        x = a * x + generator.normal()
        ys.append(c * x + generator.normal())
    return np.array(ys)


YS = np.where(np.arange(30) == 7, np.nan, simulated(np.random.default_rng(0), 0.7, 2.0))


def kalman_terms(ys, a, c):
    """Each step's log-density, with axes (step, ...), and the last state's mean and variance."""
    mean, variance, terms = 0.0, 1.0, []
    for y in ys:
        mean, variance = a * mean, a * a * variance + 1
        spread = c * c * variance + 1
        terms.append(0 * spread if np.isnan(y) else stats.norm.logpdf(y, c * mean, spread**0.5))
        if not np.isnan(y):
            mean, variance = mean + variance * c / spread * (y - c * mean), variance / spread
    return np.array(terms), mean, variance


def one_mode_grid(ys=YS):
    """The points by name, their weights, and the log-evidence up to each step. The cells have equal prior mass."""
    levels = (np.arange(400) + 0.5) / 400
    a, c = (each.ravel() for each in np.meshgrid(2 * levels[::2] + 1 / 400 - 1, np.exp(0.5 * stats.norm.ppf(levels))))
    running = kalman_terms(ys, a, c)[0].cumsum(0)
    return {"a": a, "c": c}, special.softmax(running[-1]), special.logsumexp(running, axis=1) - np.log(len(a))


def sample(method, model=SEEN_THROUGH_C, ys=YS, prior=ONE_MODE, seed=0, **options):
    """With a count that is given, and ample, so that each model and method compiles once."""
    options = {"particles": 128, "warmup": 300, "draws": 500 if method == "smc2" else 1000} | options
    return jaxpf.sample_posterior(key(seed), model, ys, prior=prior, method=method, **options)


def assert_moments(draws, points, weights):
    """Draws with axes (chain, draw) have the mean and the variance of weighted points, and are enough to tell."""
    import arviz

    mean = np.average(points, weights=weights)
    variance, draws = np.average((points - mean) ** 2, weights=weights), np.asarray(draws, float)
    for values, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        assert abs(values.mean() - expected) < SIGMAS * arviz.mcse(values), (values.mean(), expected)
    assert arviz.mcse(draws) < variance**0.5 / 10
