"""The laws that epidemic and tracking models need, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxpf import distributions as dist
from jaxpf._kernels.gamma import RAISE, standard_gamma
from jaxpf.distributions import laws
from tests.distributions.checks import (
    assert_close,
    assert_drawn_from,
    assert_matches,
    density_and_cdf,
    for_particles,
    levels,
    log_uniform,
    rounded,
)
from tests.support import assert_counts, assert_mean, keys

both_precisions = pytest.mark.parametrize("x64", [False, True])


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


@both_precisions
def test_gamma(x64):
    generator = np.random.default_rng(0)
    (shape,), rate = rounded(log_uniform(generator, 1e-4, 1e5)), 2.0 ** generator.integers(-20, 20, 3000)
    exact = stats.gamma(shape, scale=1 / rate)
    with jax.enable_x64(x64):
        assert_matches(dist.Gamma(shape, rate), exact, *rounded(np.maximum(exact.ppf(levels(generator)), 1e-30)))


@both_precisions
def test_negative_binomial(x64):
    generator = np.random.default_rng(0)
    mean, size = rounded(log_uniform(generator, 1e-3, 1e4), log_uniform(generator, 1e-2, 1e4))
    exact = negative_binomial(mean, size)
    with jax.enable_x64(x64):
        assert_matches(dist.NegativeBinomial(mean, size), exact, *rounded(exact.ppf(levels(generator))))


def test_the_limits_of_the_negative_binomial():
    for size in (1e12, np.inf):
        assert_matches(dist.NegativeBinomial(7.0, size), stats.poisson(7), np.array([0.0, 7, 30]))
    np.testing.assert_array_equal(
        density_and_cdf(dist.NegativeBinomial(0.0, 2.0), np.array([0.0, 7, -1])), [[0, -np.inf, -np.inf], [1, 1, 0]]
    )


def test_log_normal():
    generator = np.random.default_rng(0)
    loc, scale = rounded(generator.normal(size=3000), log_uniform(generator, 0.3, 8))
    exact = stats.lognorm(scale, scale=np.exp(loc))
    assert_matches(dist.LogNormal(loc, scale), exact, *rounded(exact.ppf(levels(generator))))
    assert_drawn_from(for_particles(dist.LogNormal(1.0, 5.0)), stats.lognorm(5, scale=np.e))


@both_precisions
def test_von_mises(x64):
    generator = np.random.default_rng(0)
    loc, concentration = rounded(generator.uniform(-3, 3, 3000), log_uniform(generator, 1e-4, 1e8))
    (points,) = rounded(np.clip(loc + 2 * generator.normal(size=3000) / np.sqrt(1 + concentration), -3.14, 3.14))
    with jax.enable_x64(x64):
        log_prob, cdf = density_and_cdf(dist.VonMises(loc, concentration), points)
    exact = stats.vonmises(concentration, loc)
    assert_close(log_prob, exact.logpdf(points), 2e-5)
    assert_close(cdf, exact.cdf(points) - exact.cdf(-np.pi), 1e-5)


def test_angles_are_drawn_within_one_turn():
    for loc, concentration in ((0.0, 0.0), (3.0, 0.5), (9.0, 4.0), (-3.14, 1e3), (0.0, 1e12)):
        draws = np.asarray(for_particles(dist.VonMises(loc, concentration)), float)
        assert np.abs(draws).max() <= np.float32(np.pi)
        assert_drawn_from((draws - loc + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(max(concentration, 1e-12)))


def test_gamma_draws():
    for shape in (0.15, 1.0, 7.0, 1e7):
        assert_drawn_from(for_particles(dist.Gamma(shape, 4.0)), stats.gamma(shape, scale=0.25))
    tiny = for_particles(dist.Gamma(0.003, 1e-3))
    assert_mean(tiny < 1e-20, stats.gamma.cdf(1e-23, 0.003))
    assert np.isfinite(density_and_cdf(dist.Gamma(0.003, 1e-3), tiny)[0]).all()
    assert not for_particles(dist.Gamma(0.0, 1.0)).any()


def test_the_series_gives_the_gammas_quantiles():
    z, shape = np.meshgrid(np.linspace(-5, 5, 41), [0.5, 3.0, 100.0])
    exact = stats.gamma(shape + RAISE)
    found = np.asarray(standard_gamma(shape, z, *np.zeros((RAISE, *z.shape))), float)
    np.testing.assert_allclose(exact.cdf(found), stats.norm.cdf(z), atol=3e-6)
    np.testing.assert_allclose(np.minimum(exact.cdf(found), exact.sf(found)), stats.norm.sf(np.abs(z)), rtol=0.01)


def test_gamma_draws_have_the_right_derivatives():
    def moments(shape, key):
        draw = dist.Gamma(shape, 2.0).sample(key)
        return jnp.stack([draw, jnp.log(draw)])

    slopes = jax.jit(jax.vmap(jax.jacfwd(moments), (None, 0)))
    for shape in (0.3, 20.0):
        assert_mean(slopes(shape, keys(2**14)), [0.5, special.polygamma(1, shape)])


def test_negative_binomial_draws():
    for mean, size in ((0.2, 0.05), (30.0, 2.5), (1e6, 100.0), (8.0, 1e7)):
        assert_drawn_from(for_particles(dist.NegativeBinomial(mean, size)), negative_binomial(mean, size))
    assert not for_particles(dist.NegativeBinomial(0.0, 2.0)).any()
    for mean, size in ((-1.0, 2.0), (1.0, -2.0), (1.0, 0.0), (1e12, 50.0)):
        assert laws.is_invalid(for_particles(dist.NegativeBinomial(mean, size))).all()


@pytest.mark.slow
def test_euler_multinomial():
    rates, dt = np.array([0.5, 0.0, 2.0]), 0.3
    chances = np.append(rates / rates.sum() * -np.expm1(-rates.sum() * dt), np.exp(-rates.sum() * dt))
    outcomes = np.array([(a, 0, c, 6 - a - c) for a in range(7) for c in range(7 - a)])
    masses = np.zeros(49)
    masses[outcomes[:, :3] @ [7, 0, 1]] = stats.multinomial(6, chances).pmf(outcomes)
    law = dist.EulerMultinomial(6, rates, dt)
    draws = np.asarray(for_particles(law))
    assert_counts([7, 49, 1] @ draws, masses)
    log_prob, cdf = density_and_cdf(law, np.vstack([outcomes[:, :3], [[4, 0, 3], [0, 1, 0], [-1, 0, 0]]]))
    np.testing.assert_allclose(np.exp(log_prob), [*masses[masses > 0], 0, 0, 0], rtol=2e-5)
    np.testing.assert_allclose(cdf[:-3], stats.binom.cdf(outcomes[:, :3], 6, chances[:3]), rtol=2e-5)


@pytest.mark.slow
def test_euler_multinomial_at_the_extremes():
    draws = for_particles(dist.EulerMultinomial(10**9, np.array([20.0, 4e-8, 0.0]), 1.0))
    assert_drawn_from(draws[1], stats.poisson(2.0))
    assert_drawn_from(10**9 - draws.sum(0), stats.poisson(1e9 * np.exp(-20)))
    assert not for_particles(dist.EulerMultinomial(5, np.zeros(3), 1.0)).any()
    assert laws.is_invalid(for_particles(dist.EulerMultinomial(5, np.array([2.0, -1.0, 1.0]), 1.0))).all()
