"""The benchmark's exact filters agree with an independent Kalman filter, and its seasons are seasons."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.trust import cases, exact
from tests.support import kalman, linear_data

YS = linear_data(20)


def test_the_kalman_filter():
    means, variances, total = kalman(YS)
    found = exact.kalman(YS, 0.9, 0.5, 1, 1, 1)
    np.testing.assert_allclose([found.mean[:, 0], found.variance[:, 0]], [means, variances])
    assert found.log_likelihood == pytest.approx(total)


def test_the_grid_with_a_push():
    means, variances, total = kalman(YS, drift=np.cos(np.arange(1, 21)))
    found = exact.on_grid(YS, np.linspace(-12, 12, 256), 1, lambda x: 0.9 * x, 0.5**0.5, stats.norm.pdf, np.cos)
    np.testing.assert_allclose([found.mean[:, 0], found.variance[:, 0]], [means, variances], atol=1e-6)
    assert found.log_likelihood == pytest.approx(total)


def test_seasonal_dummies_sum_to_nothing_and_harmonics_come_round():
    monthly, weekly = (cases.SEASONAL[name].model.params["a"] for name in ("monthly", "two harmonics"))
    season = np.random.default_rng(0).normal(size=11)
    year = [np.linalg.matrix_power(monthly[2:, 2:], month)[0] @ season for month in range(12)]
    assert len(monthly) == 13 and sum(year) == pytest.approx(0, abs=1e-5)
    np.testing.assert_allclose(np.linalg.matrix_power(weekly, 7), np.eye(5), atol=1e-5)
