"""The Laplace proposal for more coordinates than a small matrix holds, with and without cross terms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxpf
from jaxpf import distributions as dist
from tests.support import assert_unbiased, keys

SIZE, STEPS, DEVIATION = 6, 3, 0.5
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
COUNTS = np.random.default_rng(1).poisson(50 * np.exp(np.random.default_rng(2).normal(0, DEVIATION, (STEPS, SIZE))))


@pytest.mark.slow
def test_the_search_is_as_good_whether_or_not_sensors_share_coordinates():
    """A rotation of independent noise changes no law, but gives the curvature cross terms."""
    model = jaxpf.Model(
        lambda p: dist.Dirac(jnp.zeros(SIZE)),
        lambda p, x, step: dist.Normal(jnp.zeros(SIZE), DEVIATION),
        lambda p, x, step: dist.Poisson(50 * jnp.exp(p @ x)),
        np.eye(SIZE),
    )
    grid = np.linspace(-4, 4, 2001)
    terms = stats.poisson.logpmf(COUNTS[..., None], 50 * np.exp(grid)) + stats.norm.logpdf(grid, 0, DEVIATION)
    exact = (special.logsumexp(terms, axis=-1) + np.log(grid[1] - grid[0])).sum()
    for mix in (np.eye(SIZE), ROTATION):
        given = model.replace(params=mix)
        found = [jaxpf.log_likelihood(each, given, COUNTS, 64, proposal="laplace") for each in keys(200)]
        assert_unbiased(found, exact)
        # A perfect approximation leaves the defence's variance: a fifth of the weights are 0, and the rest equal.
        assert np.var(found) < 2 * STEPS * 0.25 / 64
