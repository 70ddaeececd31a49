"""What one run believes of its log-likelihood's variance, against the spread of many runs."""

import numpy as np
import pytest

import jaxpf
from benchmarks.trust import cases
from jaxpf import control
from jaxpf.results.result import _health
from tests.support import SIGMAS, keys

RUNS = 400
FACTOR = 1.5
"""How far off the belief may be, beyond the error of the test's own variance."""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "count", "options"),
    [
        (cases.scalar(0.9, 0.5, 1, 1), 256, {}),
        (cases.scalar(0.9, 0.5, 1, 1), 256, {"resampling": "multinomial"}),
        (cases.scalar(1, 1e-3, 1, 0.05, 500), 128, {}),
        (cases.pair([[1, 1], [0, 1]], [0.1, 0.05], [1, 0.1]), 4096, {}),
        (cases.wide(6, 50), 2048, {}),
        (cases.wide(6, 50), 256, {"proposal": "laplace", "lookahead": "laplace"}),
    ],
    ids=["quick to forget", "multinomial", "slow to forget", "a trend", "6 coordinates", "even weights by lookahead"],
)
def test_the_belief_is_about_right(case, count, options):
    misses, beliefs = [], []
    for each in keys(RUNS):
        ys = np.asarray(jaxpf.simulate(each, case.model, case.steps)[1], float)
        result = jaxpf.run(each, case.model, ys, control.Fixed(count), **options)
        misses.append(result.log_likelihood - case.exact(ys).log_likelihood)
        beliefs.append(_health(result).log_likelihood_variance)
    squares = (np.array(misses) - np.mean(misses)) ** 2
    error = squares.std() / squares.mean() / np.sqrt(RUNS)
    assert abs(np.log(np.mean(beliefs) / squares.mean())) < np.log(FACTOR) + SIGMAS * error
