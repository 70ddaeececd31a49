"""The verdict does not blame a right model for the form of its observation's cdf."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf
from jaxpf import control, models
from tests.support import LEVEL, key, linear_data


class Censored:
    """max(0, N(centre, 1)). Its cdf is right if ``claimed`` is 1."""

    def __init__(self, centre, claimed):
        self.centre, self.claimed = centre, claimed

    def sample(self, key):
        return jnp.maximum(self.centre + jax.random.normal(key), 0)

    def log_prob(self, value):
        return jnp.where(value > 0, norm.logpdf(value, self.centre), norm.logcdf(0, self.centre))

    def cdf(self, value):
        return jnp.where(value < 0, 0, norm.cdf(value, self.centre, self.claimed))


MODEL = models.linear_gaussian().replace(observation=lambda p, x, step: Censored(x, p["claimed"]))
YS = np.maximum(linear_data(600), 0)


def run(ys, claimed):
    return jaxpf.run(key(0), MODEL.replace(params=MODEL.params | {"claimed": claimed}), ys, control.Fixed(512))


@pytest.mark.slow
def test_an_atom_leaves_the_pits_uniform():
    result = run(YS, 1.0)
    assert stats.kstest(result.pit, "uniform").pvalue > LEVEL
    assert result.verdict.label == "calibrated" and "cdf" not in result.verdict.reason


@pytest.mark.parametrize("claimed", [0.3, 0.8, 3.0, np.nan])
def test_a_cdf_that_disagrees_with_the_draws_is_not_trusted(claimed):
    verdict = run(YS, claimed).verdict
    assert verdict.label == "calibrated" and "cdf disagrees with its own draws" in verdict.reason


def test_a_wrong_model_is_still_named():
    assert run(np.where(YS > 0, YS + 1, 0), 0.3).verdict.label != "calibrated"
