"""The count that each of jaxpf's methods needs, and its time."""

import math
import time
from typing import Any

import jax
import numpy as np

import jaxpf
from benchmarks.methods.problems import METHODS, PROBLEMS
from benchmarks.peers.by_hand import BY_HAND

ERROR, MOST = 0.1, 2**14
_LOST = 2.0  # a variance beyond which it cannot be scaled to other counts
_RUNS, _FEWEST_RUNS, _SECONDS = 200, 32, 3.0  # for each count that is tried

Row = dict[str, Any]


def variance_of(misses: Any) -> float:
    """From the mean squared error, which for a variance v is v + v² / 4."""
    return 2 * (math.sqrt(1 + np.mean(np.square(misses))) - 1)


def ours(name: str, method: str, exact: float) -> Row:
    """Variance falls as 1 / count, or for quasi-Monte Carlo about as its power 1.5."""
    ys, options = BY_HAND[name].series().squeeze(), METHODS[method]
    count, power, keys = 512, 1.5 if "quasi" in options else 1.0, list(jax.random.split(jax.random.key(0), _RUNS))
    for attempt in range(4):
        misses, times = [], []
        while len(times) < _FEWEST_RUNS or (len(times) < _RUNS and sum(times[1:]) < _SECONDS):
            start = time.perf_counter()
            found = jaxpf.run(keys[len(times)], PROBLEMS[name].model, ys, count, keep=(), **options).log_likelihood
            misses.append(float(found) - exact)
            times.append(time.perf_counter() - start)
        needed = math.ceil(count * (min(variance_of(misses), _LOST) / ERROR**2) ** (1 / power))
        if attempt == 3 or 0.75 < min(needed, MOST) / count < 1.25:
            break
        count = min(needed, MOST)
    seconds = float(np.median(times)) * (needed / count if needed > 256 else 1)  # below that, the count hardly tells
    return {"count": needed, "seconds": seconds, "lost": variance_of(misses) > _LOST}
