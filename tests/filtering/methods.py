"""What the tests of the methods share: a linear model, and a switching one with its exact answers."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.support import keys, linear_data

LINEAR, LAPLACE, QUASI = models.linear_gaussian(), {"proposal": "laplace"}, {"quasi": True}
YS = np.where(np.arange(30) == 7, np.nan, linear_data(30))
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def many(model, ys, particles, runs=200, **options):
    """From Python, where one small program serves every run."""
    results = [jaxpf.run(each, model, ys, particles, **options) for each in keys(runs)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def counted(p, x, step):
    return dist.Poisson(jnp.exp(x + 4))


STAY, GAINS, NOISES, OFFSETS = 0.8, np.array([0.9, -0.3]), np.array([0.3, 1.5]), np.array([0.0, 1.0])


def _switch(p, x, step):
    def state(drawn):
        regime = jnp.where(drawn[0] == 1, x["regime"], 1 - x["regime"])
        return {"regime": regime, "level": p["gains"][regime] * x["level"] + p["noises"][regime] * drawn[1]}

    return dist.Transformed((dist.Categorical(jnp.stack([1 - p["stay"], p["stay"]])), dist.Normal()), state)


SWITCHING = jaxpf.Model(
    lambda p: {"regime": dist.Dirac(0), "level": dist.Normal()},
    _switch,
    lambda p, x, step: dist.Normal(x["level"] + jnp.asarray(OFFSETS)[x["regime"]], 0.4),
    {"stay": STAY, "gains": GAINS, "noises": NOISES},
)
SHORT = np.array([0.3, 2.9, np.nan, -1.2, -0.9, 0.1, 2.2, 1.0])


def enumerated(stay=STAY):
    """The log-likelihood, and the last level's mean and variance, from a Kalman filter for each path of regimes."""
    regimes = np.array(list(itertools.product([0, 1], repeat=len(SHORT))))
    log_chances = np.log(np.where(np.diff(regimes, prepend=0) == 0, stay, 1 - stay)).sum(1)
    mean, variance = 0.0, 1.0
    for y, regime in zip(SHORT, regimes.T, strict=True):
        mean, variance = GAINS[regime] * mean, GAINS[regime] ** 2 * variance + NOISES[regime] ** 2
        if not np.isnan(y):
            miss, spread = y - mean - OFFSETS[regime], variance + 0.16
            log_chances += stats.norm.logpdf(miss, 0, spread**0.5)
            mean, variance = mean + variance / spread * miss, variance * 0.16 / spread
    chances = special.softmax(log_chances)
    return special.logsumexp(log_chances), chances @ mean, chances @ (variance + mean**2) - (chances @ mean) ** 2


def scalar(transition, observation=lambda p, x, step: dist.Normal(x, 1.0)):
    return jaxpf.Model(lambda p: dist.Normal(), transition, observation)


SIMULATED = scalar(lambda p, x, step: dist.Simulator(lambda key: x + jax.random.normal(key)))
ALL = {"marginalise": True}
