import jax
import numpy as np
import pytest

from jaxpf._kernels import quantiles

LEVELS = (0.0, 0.05, 0.5, 0.95, 1.0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_forms_give_numpys_weighted_quantiles(dtype):
    generator = np.random.default_rng(0)
    spread = generator.normal(size=200) * 10.0 ** generator.integers(-30, 30, 200)
    values = np.stack([spread, generator.poisson(2, 200), -np.abs(spread), np.zeros(200)]).astype(dtype)
    weights = (generator.random(200) * (generator.random(200) < 0.7)).astype(dtype)
    held = weights > 0
    expected = np.quantile(values[:, held], LEVELS, axis=1, weights=weights[held], method="inverted_cdf")
    values[:, ~held] = np.where(np.arange((~held).sum()) % 2, np.nan, -np.inf)  # as padding may be
    shares = tuple(level * (1 - 1e-6) for level in LEVELS)
    with jax.enable_x64(dtype is np.float64):
        np.testing.assert_array_equal(quantiles.weighted_quantiles(values, weights, LEVELS), expected)
        plain = quantiles._least_reaching.__wrapped__(values, np.broadcast_to(weights, values.shape), shares=shares)
        np.testing.assert_array_equal(plain, expected)
