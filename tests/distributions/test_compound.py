import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests.support import assert_counts, assert_mean, assert_unbiased, kalman, key, keys, linear_data

YS = linear_data(6)


def gamma_poisson(mean, size=3.0):
    return dist.Compound(dist.Gamma(size, size), lambda noise: dist.Poisson(mean * noise))


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def test_a_count_given_a_gamma_is_negative_binomial():
    assert_counts(jax.jit(jax.vmap(gamma_poisson(4.0).sample))(keys(20_000)), negative_binomial(4, 3).pmf(range(80)))


def test_an_invalid_first_stage_spoils_the_second():
    law = dist.Compound(dist.Normal(jnp.nan), lambda value: dist.Normal(jnp.where(value > 0, 1.0, 2.0)))
    assert np.isnan(law.sample(key(0)))


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="takes a function"):
        dist.Compound(dist.Normal(), dist.Normal())
    with pytest.raises(TypeError, match="use dist.Transformed"):
        dist.Compound(dist.Normal(), jnp.exp).sample(key(0))


@pytest.mark.slow
def test_the_gradient_through_substeps_is_that_of_the_closed_form():
    """Two turns add two negative binomials, which make one of twice the mean and the size."""

    def transition(p, x, step):
        return dist.Substeps(0, lambda total, _: dist.Transformed(gamma_poisson(*p), lambda new: total + new), 2)

    model = jaxpf.Model(lambda p: dist.Dirac(0), transition, lambda p, x, step: dist.Normal(x, 1.5))
    ys, p, counts = np.array([3.0, 14.0, 9.0]), np.array([4.0, 2.0]), np.arange(200)

    def exact(p):
        return np.log(stats.norm.pdf(ys[:, None], counts, 1.5) @ negative_binomial(*2 * p).pmf(counts)).sum()

    value = jax.value_and_grad(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), ys, 256))
    values, slopes = jax.jit(jax.vmap(value, (None, 0)))(p, keys(400))
    assert_unbiased(values, exact(p))
    expected = [(exact(p + shift) - exact(p - shift)) / 2e-4 for shift in 1e-4 * np.eye(2)]
    assert_mean(np.exp(values - exact(p))[:, None] * slopes, expected)


def observed_model(transition):
    return jaxpf.Model(lambda p: dist.Normal(), transition, lambda p, x, step: dist.Normal(x))


def log_likelihoods(model, ys, **method):
    return jax.jit(jax.vmap(lambda key: jaxpf.log_likelihood(key, model, ys, 64, **method)))(keys(300))


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"proposal": "laplace"}, {"marginalise": True}, {"quasi": True}])
def test_methods_see_both_gaussian_stages(method):
    model = observed_model(lambda p, x, step: dist.Compound(dist.Normal(0.9 * x, 0.5), lambda v: dist.Normal(v, 0.5)))
    found, exact = log_likelihoods(model, YS, **method), kalman(YS)[2]
    if "marginalise" in method:
        np.testing.assert_allclose(found, exact, atol=1e-4)
    else:
        assert_unbiased(found, exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"proposal": "laplace"}, {"marginalise": True}])
def test_methods_are_right_for_a_normal_given_a_gamma(method):
    """The state is Student's t with 4 degrees of freedom, afresh at each step."""
    model = observed_model(lambda p, x, step: dist.Compound(dist.Gamma(2.0, 2.0), lambda g: dist.Normal(0.0, g**-0.5)))
    grid = np.arange(-30, 30, 0.01)
    exact = np.log(stats.norm.pdf(YS[:, None], grid) @ stats.t.pdf(grid, 4) * 0.01).sum()
    assert_unbiased(log_likelihoods(model, YS, **method), exact)


@pytest.mark.slow
def test_laplace_is_right_and_marginalise_is_refused_for_a_count_given_a_normal():
    def transition(p, x, step):
        return dist.Compound(
            dist.Normal(0.0 * x, 0.5), lambda v: dist.Transformed(dist.Poisson(jnp.exp(v)), jnp.float32)
        )

    grid, counts = np.arange(-4, 4, 0.01), np.arange(100)
    chances = stats.poisson.pmf(counts[:, None], np.exp(grid)) @ stats.norm.pdf(grid, 0, 0.5) * 0.01
    exact = np.log(stats.norm.pdf(YS[:, None], counts) @ chances).sum()
    assert_unbiased(log_likelihoods(observed_model(transition), YS, proposal="laplace"), exact)
    with pytest.raises(ValueError, match="not linear"):
        log_likelihoods(observed_model(transition), YS, marginalise=True)
