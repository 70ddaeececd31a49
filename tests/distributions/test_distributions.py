import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpf import distributions as dist
from jaxpf._kernels.binomial import binomial_quantile
from jaxpf.distributions import laws
from jaxpf.distributions.foreign import twin
from tests.distributions.checks import assert_drawn_from, for_particles
from tests.support import LEVEL, assert_counts, assert_mean, keys

CONTINUOUS = [
    (dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    (dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
    (dist.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
]
DISCRETE = [
    *((dist.Poisson(rate), stats.poisson(rate)) for rate in (0.01, 3.0, 9.99, 10.0, 400.0, 1e6)),
    *(
        (dist.Binomial(n, p), stats.binom(n, p))
        for n, p in ((1, 0.3), (19, 0.5), (20, 0.5), (100, 0.97), (10_000, 1e-4), (10_000, 0.0011), (10**7, 0.3))
    ),
    (dist.Categorical(jnp.array([2.0, 0.0, 1.0, 1.0])), stats.rv_discrete(values=(range(4), [0.5, 0, 0.25, 0.25]))),
]


@pytest.mark.parametrize(("law", "exact"), CONTINUOUS)
def test_continuous_laws_match_scipy(law, exact):
    for draws in (for_particles(law), jax.vmap(law.sample)(keys(4096))):
        assert stats.kstest(draws, exact.cdf).pvalue > LEVEL
    points = np.linspace(-8, 9, 30)
    np.testing.assert_allclose(law.log_prob(points), exact.logpdf(points), rtol=1e-5)
    np.testing.assert_allclose(law.cdf(points), exact.cdf(points), rtol=1e-4)


@pytest.mark.parametrize(("law", "exact"), DISCRETE)
def test_discrete_laws_match_scipy(law, exact):
    assert_counts(for_particles(law), exact.pmf(np.arange(int(exact.isf(1e-9)) + 2)))
    points = np.array([-1, 0.5, *exact.ppf([0.001, 0.3, 0.6, 0.999])])
    log_prob, cdf = jax.jit(lambda law, points: (law.log_prob(points), law.cdf(points)))(law, points)
    digits = 1e-6 * max(exact.std(), 10)  # the rounding of the mean, in deviations
    np.testing.assert_allclose(log_prob, exact.logpmf(points), atol=4 * digits)
    np.testing.assert_allclose(cdf, exact.cdf(points), atol=digits)


def test_certain_and_invalid_counts():
    draws = for_particles(dist.Binomial(jnp.array([0, 7, 7, -1, 7]), jnp.array([0.5, 0.0, 1.0, 0.5, jnp.nan])))
    assert (draws[:3] == np.array([[0], [0], [7]])).all() and laws.is_invalid(draws[3:]).all()
    assert laws.is_invalid(for_particles(dist.Poisson(-1.0))).all()
    assert dist.Poisson(0.0).log_prob(0) == 0 and dist.Binomial(7, 1.0).log_prob(7) == 0


def test_multivariate_normal_matches_scipy_and_leaves_out_missing_coordinates():
    loc, covariance = np.array([1.0, -1.0, 0.5]), np.array([[2.0, 0.8, 0.1], [0.8, 1.0, -0.3], [0.1, -0.3, 0.7]])
    law, value = dist.MultivariateNormal(loc, covariance), jnp.array([0.3, 0.0, 2.0])
    centred = np.asarray(for_particles(law)).T - loc
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None], covariance)
    np.testing.assert_allclose(law.log_prob(value), stats.multivariate_normal(loc, covariance).logpdf(value), rtol=1e-5)
    part = stats.multivariate_normal(loc[::2], covariance[::2, ::2]).logpdf(value[::2])
    np.testing.assert_allclose(laws.observed_log_density(law, value, jnp.array([True, False, True])), part, rtol=1e-5)


@pytest.mark.parametrize("size", [2, 12])
def test_euler_maruyama_has_the_moments_of_its_recursion(size):
    law = dist.EulerMaruyama(jnp.full(size, 2.0), lambda x: -x, 0.5, duration=1.0, substeps=10)
    centred = np.asarray(for_particles(law)).T[:, [0, -1]] - 2 * 0.9**10
    assert_mean(centred, 0)
    assert_mean(centred[:, :, None] * centred[:, None], np.eye(2) * 0.025 * (1 - 0.81**10) / (1 - 0.81))


def test_the_parts_of_a_joint_law_are_independent():
    law = dist.Joint({"a": dist.Normal(), "b": (dist.Normal(), dist.Dirac(3))})
    draws = for_particles(law)
    assert_mean(draws["a"] * draws["b"][0], 0)
    assert (draws["b"][1] == 3).all()
    np.testing.assert_allclose(law.log_prob({"a": 1.0, "b": (2.0, 3)}), stats.norm.logpdf([1, 2]).sum(), rtol=1e-6)


def test_count_draws_are_the_quantiles_of_their_noise():
    generator = np.random.default_rng(0)
    mean, p = np.exp(generator.uniform(-9, 9, 200_000)), generator.uniform(0.02, 0.7, 200_000) ** 2
    n, z = np.ceil(mean / p).astype("f"), generator.uniform(-5, 5, 200_000).astype("f")
    p = (mean / n).astype("f")
    k, exact = np.asarray(jax.jit(binomial_quantile)(z, n, p, 1 - p)), stats.binom(n.astype(int), p.astype(float))
    below, above = exact.cdf(k - 1) - stats.norm.cdf(z), stats.norm.cdf(z) - exact.cdf(k)
    assert max(below.max(), above.max()) < 2e-5
    assert np.abs(k - exact.ppf(stats.norm.cdf(z)))[np.abs(z) < 4.3].max() <= 1
    assert binomial_quantile(jnp.array([5.5, 5.7]), jnp.ones(2), jnp.full(2, 1e-8), 1.0).tolist() == [0, 1]


def test_a_class_is_not_trusted_for_its_name():
    numpyro = pytest.importorskip("numpyro.distributions")
    for name in ("Independent", "MultivariateNormalMixture"):
        law = type(name, (), {"loc": np.zeros(2), "covariance_matrix": np.eye(2), "base_dist": dist.Normal()})()
        assert laws.by_coordinate(law) is law
    heavy = type("MultivariateNormal", (numpyro.MultivariateNormal,), {})(jnp.zeros(2), jnp.eye(2))
    assert laws.by_coordinate(heavy) is heavy
    assert isinstance(laws.by_coordinate(numpyro.MultivariateNormal(jnp.zeros(2), jnp.eye(2))), dist.MultivariateNormal)


@pytest.mark.slow
def test_other_libraries_common_laws_are_drawn_without_their_loops():
    numpyro, distrax = pytest.importorskip("numpyro.distributions"), pytest.importorskip("distrax")
    for law, exact in (
        (numpyro.Normal(1.0, 2.0), stats.norm(1, 2)),
        (numpyro.LogNormal(1.0, 5.0), stats.lognorm(5, scale=np.e)),
        (numpyro.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (numpyro.Gamma(3.0, 4.0), stats.gamma(3, scale=0.25)),
        (numpyro.Poisson(3.0), stats.poisson(3)),
        (numpyro.Binomial(9, 0.2), stats.binom(9, 0.2)),
        (numpyro.Binomial(9, logits=0.0), stats.binom(9, 0.5)),
        (numpyro.NegativeBinomial2(6.0, 2.0), stats.nbinom(2, 0.25)),
        (numpyro.GammaPoisson(2.0, 3.0), stats.nbinom(2, 0.75)),
        (distrax.Independent(distrax.Normal(1.0, 2.0), 0), stats.norm(1, 2)),
        (distrax.Gamma(3.0, 4.0), stats.gamma(3, scale=0.25)),
    ):
        assert_drawn_from(for_particles(twin(law)), exact)
        assert "while" not in str(jax.make_jaxpr(dist.Joint([law]).sample)(keys(1)[0]))
