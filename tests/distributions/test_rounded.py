import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import distributions as dist
from tests.support import assert_calibrated, assert_counts, assert_mean, assert_unbiased, key, keys

distrax, numpyro = pytest.importorskip("distrax"), pytest.importorskip("numpyro.distributions")


def exact(reference, counts, minimum=-np.inf):
    """From SciPy's log-tails in float64, on the side where they are small."""
    low, high = np.where(counts == minimum, -np.inf, counts - 0.5), counts + 0.5
    with np.errstate(all="ignore"):
        upper = reference.cdf(low) > 0.5
        larger = np.where(upper, reference.logsf(low), reference.logcdf(high))
        smaller = np.where(upper, reference.logsf(high), reference.logcdf(low))
        return np.where(larger == -np.inf, larger, larger + np.log(-np.expm1(smaller - larger)))


class OwnLogistic:
    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale

    def sample(self, key):
        return self.loc + self.scale * jax.random.logistic(key)

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value, self.loc, self.scale)

    def cdf(self, value):
        return jax.nn.sigmoid((value - self.loc) / self.scale)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("law", "reference", "tolerance"),
    [
        (dist.Normal, stats.norm, 2e-6),
        (OwnLogistic, stats.logistic, 2e-4),
        slow(lambda m, s: numpyro.Weibull(s, m / 2), lambda m, s: stats.weibull_min(m / 2, scale=s), 2e-4),
        slow(distrax.Laplace, stats.laplace, 2e-4),
        slow(lambda m, s: dist.Gamma(m, 1 / s), lambda m, s: stats.gamma(m, scale=s), 2e-4),
        slow(lambda m, s: dist.LogNormal(m, jnp.log1p(s)), lambda m, s: stats.lognorm(np.log1p(s), 0, np.exp(m)), 2e-4),
    ],
)
def test_log_probabilities_and_slopes_keep_their_digits_in_both_tails(law, reference, tolerance):
    grid = itertools.product([0.7, 3.25], [0.05, 0.4, 2.1, 30, 1e4], [-300, -30, -6, -1, 0, 2, 6, 30, 300], [0, 1])
    centre, scale, deviations, is_minimum = np.array(list(grid), np.float32).astype(float).T
    counts = np.round(centre + deviations * scale)
    minimum = np.where(is_minimum, counts, -np.inf)

    def log_prob(centre, scale, count, minimum):
        return dist.Rounded(law(centre, scale), minimum).log_prob(count)

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob, (0, 1))))(centre, scale, counts, minimum)
    expected = exact(reference(centre, scale), counts, minimum)
    known = np.isfinite(expected)  # SciPy's own tails underflow
    assert known.sum() > 90 and expected[known].min() < -25 and not np.isnan(found).any()
    assert (found[~known] < -700).all()
    np.testing.assert_allclose(found[known], expected[known], rtol=tolerance, atol=tolerance)
    arguments = np.array([centre, scale])
    for slope, size, along in zip(slopes, arguments, np.eye(2)[:, :, None], strict=True):
        up, down = (exact(reference(*arguments * (1 + shift * along)), counts, minimum) for shift in (1e-4, -1e-4))
        by_log = (up[known] - down[known]) / 2e-4
        np.testing.assert_allclose((slope * size)[known], by_log, rtol=50 * tolerance, atol=50 * tolerance)


def test_the_normal_keeps_its_digits_in_float64():
    counts = np.array([-400.0, -20, 0, 3, 9, 400])
    with jax.enable_x64():
        found = dist.Rounded(dist.Normal(3.3, np.array([[0.3], [7.0]]))).log_prob(counts)
    np.testing.assert_allclose(found, exact(stats.norm(3.3, [[0.3], [7.0]]), counts), rtol=1e-12)


@pytest.mark.parametrize(
    ("law", "reference"),
    [(distrax.Normal(2.0, 3.0), stats.norm(2, 3)), (numpyro.Exponential(0.4), stats.expon(0, 2.5))],
)
def test_draws_and_the_cdf_agree_with_the_probabilities(law, reference):
    rounded, counts = dist.Rounded(law, minimum=0), np.arange(60.0)
    chances = np.exp(exact(reference, counts, 0))
    assert_counts(jax.jit(jax.vmap(rounded.sample))(keys(20_000)), chances)
    cdf = jax.jit(rounded.cdf)(np.append([-1, -0.2], counts + 0.7))
    np.testing.assert_allclose(cdf, np.append([0, 0], chances.cumsum()), atol=1e-6)


def test_a_point_and_values_that_cannot_occur():
    @jax.jit
    def log_prob(loc, scale, value):
        return dist.Rounded(dist.Normal(loc, scale), 0).log_prob(value)

    assert [log_prob(loc, 0.0, 0.0) for loc in (-4.0, 0.0, 0.5, 0.6)] == [0, 0, 0, -np.inf]
    assert dist.Rounded(dist.Normal(1.5, 0.0)).sample(key(0)) == 1
    assert [log_prob(0.0, 1.0, value) for value in (-1.0, 0.5, np.inf)] == 3 * [-np.inf]
    assert np.isnan([log_prob(0.0, -1.0, 1.0), log_prob(np.nan, 1.0, 1.0), log_prob(0.0, 1.0, np.nan)]).all()


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="one distribution"):
        dist.Rounded(3.0)
    with pytest.raises(ValueError, match="whole number"):
        dist.Rounded(dist.Normal(), minimum=0.5)
    for law in (dist.Poisson(3.0), dist.Simulator(jax.random.normal), dist.MultivariateNormal(np.ones(2), np.eye(2))):
        with pytest.raises(TypeError, match="continuous law with a log_prob and a cdf"):
            dist.Rounded(law).log_prob(1.0)


@pytest.mark.slow
def test_a_filter_has_the_right_likelihood_gradient_and_pits():
    """x ~ N(p, 1), seen through N(x, 2²), is N(p, 5) before it is rounded."""
    model = jaxpf.Model(
        lambda p: dist.Dirac(0.0),
        lambda p, x, step: dist.Normal(p, 1.0),
        lambda p, x, step: dist.Rounded(dist.Normal(x, 2.0), minimum=0),
        1.5,
    )
    ys = np.maximum(np.round(np.random.default_rng(0).normal(1.5, 5**0.5, (200, 10))), 0)

    def exactly(p):
        return exact(stats.norm(p, 5**0.5), ys[0], 0).sum()

    value = jax.value_and_grad(lambda p, key: jaxpf.log_likelihood(key, model.replace(params=p), ys[0], 256))
    values, slopes = jax.jit(jax.vmap(value, (None, 0)))(1.5, keys(200))
    assert_unbiased(values, exactly(1.5))
    assert_mean(np.exp(values - exactly(1.5)) * slopes, (exactly(1.501) - exactly(1.499)) / 0.002)
    result = jax.jit(jax.vmap(lambda key, ys: jaxpf.run(key, model, ys, jaxpf.control.Fixed(256))))(keys(200), ys)
    assert result.pit is not None
    assert_calibrated(result)
