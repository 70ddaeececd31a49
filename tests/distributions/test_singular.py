"""Normal vectors that lie in a subspace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpf import distributions as dist
from jaxpf.distributions import laws
from tests.distributions.checks import for_particles
from tests.support import assert_mean, keys

log_prob = jax.jit(jax.vmap(lambda law, value: law.log_prob(value), (None, 0)))


def test_draws_and_densities_at_every_rank_and_in_any_units():
    generator = np.random.default_rng(0)
    for rank in (0, 1, 2, 3, 4) * 4:
        units = 10.0 ** generator.integers(-2, 3, 4)
        root = units[:, None] * generator.normal(size=(4, rank))
        law = dist.MultivariateNormal(units, root @ root.T)
        draws = np.asarray(for_particles(law)).T
        standard = (draws - units.astype("f")) / units
        assert_mean(standard[:, :, None] * standard[:, None], root @ root.T / np.outer(units, units))
        z = np.linalg.lstsq(root / units[:, None], standard[:50].T)[0]
        exact = stats.norm.logpdf(z).sum(0) - np.linalg.slogdet(root.T @ root)[1] / 2
        np.testing.assert_allclose(log_prob(law, draws[:50]), exact, atol=0.02)
        assert np.isfinite(log_prob(law, draws[:50] + units * generator.normal(size=4))).all() == (rank == 4)


def test_the_density_is_scipys():
    covariance, points = 0.1 * np.outer([0.5, 1], [0.5, 1]), np.array([[0.1, 0.2], [-1, -2], [0.1, 0.3]])
    exact = stats.multivariate_normal(np.zeros(2), covariance, allow_singular=True).logpdf(points)
    np.testing.assert_allclose(log_prob(dist.MultivariateNormal(np.zeros(2), covariance), points), exact, rtol=1e-5)


def test_what_is_no_covariance_gives_invalid_draws():
    for corner in ([[1, 2], [2, 1]], [[1, 0], [0, -1e-9]], [[0, 1], [1, 0]]):
        covariance = np.eye(4)
        covariance[:2, :2] = corner
        assert laws.is_invalid(for_particles(dist.MultivariateNormal(np.zeros(4), covariance))).all()


@pytest.mark.slow
def test_gradients_of_draws_and_densities():
    def law(p, dt):
        direction = jnp.array([p[1], 1.0])
        return dist.MultivariateNormal(jnp.zeros(2), dt * p[0] * jnp.outer(direction, direction))

    @jax.jit
    def slopes(dt):
        p = jnp.array([0.1, 0.5])
        product = jax.vmap(jax.grad(lambda p, key: law(p, dt).sample(key).prod()), (None, 0))(p, keys(4096))
        return product, jax.grad(lambda p: law(p, dt).log_prob(dt * jnp.array([p[1], 1.0])))(p)

    product, density = slopes(1.0)
    assert_mean(product, [0.5, 0.1])
    np.testing.assert_allclose(density, [1 / (2 * 0.1**2) - 1 / (2 * 0.1), -0.5 / 1.25], rtol=1e-4)
    assert not any(np.asarray(slope).any() for slope in slopes(0.0))
