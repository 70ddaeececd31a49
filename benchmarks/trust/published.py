"""The two published models, which have no exact filter. Large bootstrap filters in NumPy and float64 stand in for one.

The published log-likelihoods came from smaller filters, and are less accurate than ``estimate`` is asked to be.
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from scipy import special, stats

import jaxpf
from benchmarks.peers import dacca
from benchmarks.trust.exact import Exact

_RUNS = 8


def _bootstrap(ys: np.ndarray, first: np.ndarray, count: int, move: Callable, log_density: Callable) -> Exact:
    """Several runs, pooled. States have axes (coordinate, particle)."""
    totals, moments = np.zeros(_RUNS), np.zeros((2, len(ys), len(first)))
    for run in range(_RUNS):
        random, x = np.random.default_rng(run), np.tile(first[:, None], count)
        for row, y in enumerate(ys):
            x = move(random, x, row)
            logs = log_density(y, x)
            totals[run] += special.logsumexp(logs) - np.log(count)
            edges = np.cumsum(np.exp(logs - logs.max()))
            x = x[:, np.searchsorted(edges, (np.arange(count) + random.random()) * (edges[-1] / count))]
            moments[:, row] += np.array([x.mean(axis=1), x.var(axis=1)]) / _RUNS
    likelihoods = np.exp(totals - totals.max())
    error = float(stats.sem(likelihoods) / likelihoods.mean())
    return Exact(float(totals.max() + np.log(likelihoods.mean())), *moments, error)


def flu(ys: np.ndarray, count: int) -> Exact:
    """The means are of those in bed, the infected and the susceptible, which is jaxpf's order."""

    def day(random: np.random.Generator, x: np.ndarray, row: int) -> np.ndarray:
        for _ in range(12):
            rates = 3.4095 * x[1] / 763, 1.9810, 512 / 1540
            caught, confined, up = (random.binomial(n, -np.expm1(-rate / 12)) for n, rate in zip(x, rates, strict=True))
            x = x + np.array([-caught, caught - confined, confined - up])
        return x

    def log_density(y: float, x: np.ndarray) -> np.ndarray:
        return stats.poisson.logpmf(y, 0.9903 * x[2] + 1e-6)

    found = _bootstrap(ys, np.array([762, 1, 0]), count, day, log_density)
    return found._replace(mean=found.mean[:, ::-1], variance=found.variance[:, ::-1])


def cholera(ys: np.ndarray, count: int) -> Exact:
    """All infections are severe at the published parameters, so the state has no mild ones, and gives no means."""
    p, (years, table), dt = SimpleNamespace(**dacca.PARAMS), dacca.covariates(), 1 / (12 * dacca.SUBSTEPS)
    times = np.arange(len(ys) * dacca.SUBSTEPS) * dt
    trend, growth, population = (np.interp(times, years, table[name]) for name in ("trend", "growth", "population"))
    season = np.array([np.interp(times, years, column) for column in table["season"].T])
    transmission, reservoir = np.exp(p.trend * trend + p.log_transmission @ season), np.exp(p.log_reservoir @ season)

    def month(random: np.random.Generator, x: np.ndarray, row: int) -> np.ndarray:
        people, deaths, overdrawn = x[:5], 0.0, False
        for now in range(row * dacca.SUBSTEPS, (row + 1) * dacca.SUBSTEPS):
            beta = random.normal(transmission[now], p.sigma / dt**0.5, x.shape[1])
            force = reservoir[now] + beta * people[1] / population[now]
            # Each compartment feeds the next: susceptible, infected, three stages of immunity, and round again.
            onward = np.array([force * people[0], p.recovery * people[1], *(3 * p.waning * people[2:])])
            flows, dying = np.roll(onward, 1, axis=0) - onward - p.mortality * people, p.cholera_mortality * people[1]
            flows[0] += growth[now] + p.mortality * population[now]
            flows[1] -= dying
            people, deaths = people + dt * flows, deaths + dt * dying
            overdrawn = overdrawn | (people.min(axis=0) < 0)
            people = np.maximum(people, 0)
        return np.vstack([people, np.where(overdrawn, np.nan, deaths)])

    def log_density(y: float, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(stats.norm.logpdf(y, x[5], p.tau * x[5]), nan=-np.inf)

    first = population[0] * np.delete(p.first_shares, 2) / p.first_shares.sum()
    return _bootstrap(ys, np.append(first, 0), count, month, log_density)._replace(mean=None, variance=None)


REFERENCES: dict[str, Callable[[], Exact]] = {
    "flu": lambda: flu(np.asarray(jaxpf.data.flu()), 2**20),
    "Dacca": lambda: cholera(dacca.deaths()[:, 0], 2**16),
}
"""For the real data. Each takes minutes, so its log-likelihood and error are kept with the results."""
