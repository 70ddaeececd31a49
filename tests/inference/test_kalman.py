import jax
import numpy as np
import pytest

import jaxpf
from jaxpf import models
from tests.inference.reference import AUTOREGRESSION, THETA, autoregression, condition, series, slope


def test_moments_and_likelihood_match_direct_conditioning_with_partly_missing_rows():
    a, q = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[0.5, 0.2], [0.2, 0.3]])
    h, r = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, -1.0]]), np.array([[1, 0.3, 0], [0.3, 0.8, 0.1], [0, 0.1, 0.5]])
    system = (a, q, h, r, np.array([1.0, -2.0]), np.array([[2.0, 0.5], [0.5, 1.0]]))
    ys = np.random.default_rng(0).normal(size=(8, 3))
    ys[2], ys[4, 1], ys[7, :2] = np.nan, np.nan, np.nan
    found = jaxpf.kalman_filter(models.linear_gaussian(*system), ys)
    smoothed = found.log_likelihood, found.smoothed_mean, found.smoothed_variance
    for ours, exact in zip(smoothed, condition(ys, *system), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-4, atol=1e-5)
    for t in range(1, 8):
        _, mean, variance = condition(ys[: t + 1], *system)
        np.testing.assert_allclose([found.mean[t], found.variance[t]], [mean[t], variance[t]], rtol=1e-4, atol=1e-5)


def test_gradient_is_the_score():
    ys = series(12)
    found = jax.grad(lambda model: jaxpf.kalman_filter(model, ys).log_likelihood)(AUTOREGRESSION).params
    np.testing.assert_allclose(found, slope(lambda theta: autoregression(theta, ys)[0], THETA), rtol=1e-3)


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="not linear"):
        jaxpf.kalman_filter(models.stochastic_growth(), np.zeros(3))
    with pytest.raises(ValueError, match="constant noise"):
        jaxpf.kalman_filter(models.stochastic_volatility(), np.zeros(3))
