"""Marginalised streams that jaxpf 0.4.0 saved after 4 steps, with plain covariances, go on as Kalman filters."""

import pathlib

import numpy as np
import pytest

import jaxpf
from jaxpf import models
from tests.support import kalman, key

FOLDER = pathlib.Path(__file__).parents[1] / "data" / "plain_covariances"
YS = np.sin(np.arange(8.0))[:, None]


def system(size):
    """Its last coordinate has no noise, so the covariance is singular."""
    noise = np.diag(np.arange(size) < size - 1).astype(float)
    return 0.5 * np.eye(size) + 0.4 * np.eye(size, k=1), noise, np.ones((1, size)), np.eye(1), np.ones(size), noise


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 5], ids=["entry by entry", "as a matrix"])
def test_a_saved_stream_goes_on(size):
    like = jaxpf.init(key(1), models.linear_gaussian(*system(size)), 2, marginalise=True)
    state = jaxpf.load_state(FOLDER / f"size_{size}.npz", like)
    means, variances, log_likelihood = kalman(YS, *system(size))
    for y, mean, variance in zip(YS[4:], means[4:], variances[4:], strict=True):
        state, now = jaxpf.step(state, y)
        np.testing.assert_allclose([now.mean, now.variance], [mean, variance], atol=1e-5)
    assert state.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
