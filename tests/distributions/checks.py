"""What the tests of distributions share. Each class of law compiles once, for a table of arguments."""

import contextlib

import jax
import numpy as np
from scipy import stats

from jaxpf._kernels.noise import map_with_noise
from jaxpf._kernels.random import Stream
from jaxpf.distributions import laws
from tests.support import LEVEL

SIZE = 2**16
STREAM = Stream(np.array([1, 2], np.uint32), 0)


@jax.jit
def for_particles(law):
    return map_with_noise(lambda _, noise: laws.draw(law, noise), STREAM, None, SIZE)


@jax.jit
def density_and_cdf(law, points):
    return law.log_prob(points), law.cdf(points)


def rounded(*values):
    """As float32 holds them, so that SciPy is asked the same question."""
    return [np.asarray(value, np.float32).astype(float) for value in values]


def log_uniform(generator, low, high, size=3000):
    return np.exp(generator.uniform(np.log(low), np.log(high), size))


def levels(generator, size=3000):
    """Probabilities from the centre to far into both tails."""
    return stats.norm.cdf(generator.uniform(-7, 6, size) * generator.choice([0.3, 1], size))


def assert_close(found, exact, tolerance):
    misses = np.flatnonzero(~(np.abs(np.asarray(found, float) - exact) <= tolerance))
    tolerance = np.broadcast_to(tolerance, np.shape(exact))
    assert not misses.size, [misses.size, *((i, float(found[i]), exact[i], tolerance[i]) for i in misses[:4])]


def assert_matches(law, exact, points, deviations=0.0):
    """Densities and cdfs, the latter relative to their size. ``deviations`` is how far rounding can move the mean."""
    log_prob, cdf = density_and_cdf(law, points)
    exact_log_prob = (exact.logpmf if hasattr(exact, "logpmf") else exact.logpdf)(points)
    digits = 1e-7 if jax.config.jax_enable_x64 else 2e-5
    assert_close(log_prob, exact_log_prob, digits * (1 + np.abs(exact_log_prob) / 5) + 8 * deviations)
    assert_close(cdf, exact.cdf(points), exact.cdf(points) * (10 * digits + 8 * deviations) + 1e-30)


def assert_drawn_from(draws, exact):
    """Kolmogorov's test, with ties spread evenly over each count's mass."""
    draws = np.asarray(draws, float)
    values, places = np.unique(draws, return_inverse=True)
    ranks = exact.cdf(values)[places]
    if hasattr(exact, "pmf"):
        ranks -= np.random.default_rng(0).uniform(size=draws.shape) * exact.pmf(values)[places]
    assert stats.kstest(ranks, "uniform").pvalue > LEVEL, exact.args


@contextlib.contextmanager
def strictly():
    """With all of JAX's optional checks on."""
    with (
        jax.debug_nans(True),
        jax.debug_key_reuse(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield
