"""The count that each of jaxpf's methods needs, and its time."""

import math
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxpf
from benchmarks.methods.problems import METHODS, PROBLEMS
from benchmarks.peers.by_hand import BY_HAND

ERROR = 0.1
_LOST = 2.0  # a variance beyond which it cannot be scaled to other counts
_RUNS, _FEWEST_RUNS, _SECONDS = 200, 32, 3.0  # for each count that is tried

Row = dict[str, Any]


def variance_of(misses: Any) -> float:
    """From the mean squared error, which for a variance v is v + v² / 4."""
    return 2 * (math.sqrt(1 + np.mean(np.square(misses))) - 1)


def _log_likelihood(name: str, method: str, ys: np.ndarray, count: int, key: jax.Array) -> jax.Array:
    return jaxpf.run(key, PROBLEMS[name].model, ys, count, keep=(), **METHODS[method]).log_likelihood


def needed_count(name: str, method: str, exact: float) -> Row:
    """Variance falls as 1 / count, or for quasi-Monte Carlo about as its power 1.5."""
    ys, most = BY_HAND[name].series().squeeze(), PROBLEMS[name].most
    count, power, keys = 512, 1.5 if "quasi" in method else 1.0, list(jax.random.split(jax.random.key(0), _RUNS))
    for attempt in range(4):
        misses, times = [], []
        while len(times) < _FEWEST_RUNS or (len(times) < _RUNS and sum(times[1:]) < _SECONDS):
            start = time.process_time()
            misses.append(float(_log_likelihood(name, method, ys, count, keys[len(times)])) - exact)
            times.append(time.process_time() - start)
        needed = max(math.ceil(count * (min(variance_of(misses), _LOST) / ERROR**2) ** (1 / power)), 1)
        if attempt == 3 or 0.75 < min(needed, most) / count < 1.25:
            break
        count = min(needed, most)
    return {"count": needed, "lost": variance_of(misses) > _LOST}


def all_counts(name: str) -> Row:
    """The exact log-likelihood, and ``needed_count`` for each method that jaxpf or a peer runs."""
    problem = PROBLEMS[name]
    exact = float(problem.exact(BY_HAND[name].series().squeeze().astype(float)))
    methods = dict.fromkeys(filter(None, ("bootstrap", *problem.methods, problem.by_hand, problem.with_sqmc)))
    with warnings.catch_warnings(action="ignore", category=jaxpf.FilterWarning):
        return {"exact": exact} | {method: needed_count(name, method, exact) for method in methods}


def our_seconds(name: str, method: str, needed: int) -> float:
    """The median CPU time of some warm calls."""
    ys, count, key = BY_HAND[name].series().squeeze(), min(needed, PROBLEMS[name].most), jax.random.key(0)
    times = []
    for _ in range(8):
        start = time.process_time()
        float(_log_likelihood(name, method, ys, count, key))
        times.append(time.process_time() - start)
    return float(np.median(times[1:])) * needed / count
