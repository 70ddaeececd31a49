"""Exact answers in plain NumPy and SciPy, and the models that several test files share."""

import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxpf
from jaxpf import distributions as dist

THETA = np.array([0.8, 0.7, 0.6])
AUTOREGRESSION = jaxpf.Model(
    lambda p: dist.Normal(0.0, 1.0),
    lambda p, x, step: dist.Normal(p[0] * x, p[1]),
    lambda p, x, step: dist.Normal(x, p[2]),
    jnp.asarray(THETA),
)


def condition(ys, a, q, h, r, m0, p0):
    """Condition the joint normal law of all states and observations at once, with no recursion.

    Gives the log-likelihood, and the mean and variance of each state given all of ``ys``.
    """
    a, q, h, r, p0 = (np.atleast_2d(np.asarray(each, float)) for each in (a, q, h, r, p0))
    steps, size = len(ys), len(a)
    powers = [np.linalg.matrix_power(a, k) for k in range(steps + 1)]
    mix = np.block([[powers[t - s] if s <= t else 0 * a for s in range(steps + 1)] for t in range(1, steps + 1)])
    mean, covariance = mix[:, :size] @ np.atleast_1d(m0), mix @ linalg.block_diag(p0, *[q] * steps) @ mix.T
    seen = ~np.isnan(np.ravel(ys))
    view, y = np.kron(np.eye(steps), h)[seen], np.ravel(ys)[seen]
    spread = view @ covariance @ view.T + np.kron(np.eye(steps), r)[np.ix_(seen, seen)]
    gain = np.linalg.solve(spread, view @ covariance).T
    return (
        stats.multivariate_normal.logpdf(y, view @ mean, spread),
        (mean + gain @ (y - view @ mean)).reshape(steps, size).squeeze(),
        np.diag(covariance - gain @ view @ covariance).reshape(steps, size).squeeze(),
    )


def autoregression(theta, ys):
    return condition(ys, theta[0], theta[1] ** 2, 1, theta[2] ** 2, 0, 1)


def series(steps, noise=THETA[2], missing=(3, 4)):
    generator, x, ys = np.random.default_rng(0), 0, []
    for _ in range(steps):
        x = THETA[0] * x + THETA[1] * generator.normal()
        ys.append(x + noise * generator.normal())
    return np.where(np.isin(np.arange(steps), missing), np.nan, ys)


def slope(function, theta):
    """By central differences."""
    return np.array([(function(theta + h) - function(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))])


def errors_off(draws, exact):
    """The distance of the mean of ``draws`` from ``exact``, in standard errors."""
    draws = np.asarray(draws, float)
    return np.abs(draws.mean(0) - exact) / (draws.std(0, ddof=1) / np.sqrt(len(draws)))


def likelihood_weighted(values, gradients, exact_value):
    """Z' / Z for each run, with the exact Z: unbiased for the score at any count, if the gradient is right."""
    return np.exp(np.asarray(values, float) - exact_value)[:, None] * np.asarray(gradients, float)


def ideal_proposal(p, x, y, step):
    variance = 1 / (1 / p[1] ** 2 + 1 / p[2] ** 2)
    return dist.Normal(variance * (p[0] * x / p[1] ** 2 + y / p[2] ** 2), jnp.sqrt(variance))


def ideal_lookahead(p, x, y, step):
    return dist.Normal(p[0] * x, jnp.sqrt(p[1] ** 2 + p[2] ** 2)).log_prob(y)


class Retrying(jaxpf.control.Controller):
    """Does a step again with more particles if the state's variance comes out small."""

    initial, maximum, depth, draws = 128, 256, 1, 0

    def watch(self, state, evidence):
        again = (evidence.variance < 0.21) & (evidence.attempt == 0)
        return state, jaxpf.control.Order(jnp.where(again, 256, 128), back=again.astype(int))
