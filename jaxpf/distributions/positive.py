"""Distributions of positive numbers."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxpf._kernels.gamma import RAISE, standard_gamma
from jaxpf._kernels.masses import log_poisson
from jaxpf._kernels.noise import Noise
from jaxpf._kernels.tails import ENDLESS, beta_tails
from jaxpf._kernels.vectors import elementwise
from jaxpf._tracing.origins import kinked, smooth
from jaxpf.distributions.continuous import Normal
from jaxpf.distributions.elementary import Distribution, aligned, reals
from jaxpf.distributions.invalid import nan_if_negative, only_if


class LogNormal(Distribution):
    """The distribution of the exponential of a normal number.

    Args:
        loc: the mean of the logarithm, of any shape.
        scale: the standard deviation of the logarithm.

    Examples:
        >>> print(f"{LogNormal(0.0, 2.0).cdf(1.0):.3f}")
        0.500
    """

    loc: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    def _draw(self, noise: Noise) -> jax.Array:
        return elementwise(jnp.exp, Normal(self.loc, self.scale)._draw(noise))

    @smooth
    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each coordinate."""
        value, loc, scale = aligned(value, self.loc, self.scale)
        outside = (value <= 0) | (value == jnp.inf)
        log_value = jnp.log(jnp.where(outside, 1, value))
        density = Normal(loc, scale).log_prob(log_value) - log_value
        density = jnp.where(scale == 0, jnp.where(value == jnp.exp(loc), 0, -jnp.inf), density)
        return jnp.where(outside, -jnp.inf, density)

    @smooth
    def cdf(self, value: ArrayLike) -> jax.Array:
        """The distribution function of each coordinate."""
        value, loc, scale = aligned(value, self.loc, self.scale)
        return jnp.where(value <= 0, 0, Normal(loc, scale).cdf(jnp.log(jnp.where(value <= 0, 1, value))))


class Gamma(Distribution):
    """The gamma distribution, with mean ``shape / rate`` and variance ``shape / rate**2``.

    Args:
        shape: the shape parameter, as a number or an array. At 0, all mass is on 0.
        rate: the inverse of the scale, above 0.

    Examples:
        >>> print(f"{Gamma(1.0, 2.0).log_prob(3.0):.3f}")
        -5.307
    """

    shape: ArrayLike
    rate: ArrayLike = 1.0

    def _draw(self, noise: Noise) -> jax.Array:
        def one(shape: jax.Array, rate: jax.Array, *numbers: jax.Array) -> jax.Array:
            # A small shape has much of its mass below the least float, and 0 itself has no finite density.
            least = 2 * jnp.finfo(rate.dtype).tiny * jnp.maximum(1, 1 / rate) * jnp.minimum(shape * 1e30, 1)
            flaw = nan_if_negative(shape) + nan_if_negative(rate)
            return standard_gamma(shape, *numbers) / rate + (lax.stop_gradient(least) + flaw)

        shape, rate = reals(self.shape, self.rate)
        uniforms = jnp.unstack(noise.fork(1).uniform((RAISE, *shape.shape)))
        return elementwise(one, shape, rate, noise.fork(0).normal(shape.shape), *uniforms)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each coordinate."""
        return _gamma_log_prob(*aligned(value, self.shape, self.rate))

    @kinked
    def cdf(self, value: ArrayLike) -> jax.Array:
        """The distribution function of each coordinate."""
        return _gamma_cdf(*aligned(value, self.shape, self.rate))


def _interior(value: jax.Array, shape: jax.Array, rate: jax.Array) -> tuple[jax.Array, ...]:
    """Where the general formulas hold; a value and a shape for which they do; and log(value * density) there."""
    inside = (value > 0) & (value * rate < jnp.inf) & (shape > 0)
    value, shape = jnp.where(inside, value, 1), jnp.where(shape > 0, shape, 1)
    return inside, value, shape, jnp.log(shape) + log_poisson(shape, value * rate, whole=False)


@smooth
def _is_valid(value: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    return (shape >= 0) & (rate > 0) & ~jnp.isnan(value)


@jax.jit
def _gamma_log_prob(value: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    return only_if(_is_valid(value, shape, rate), jnp.where(value < 0, -jnp.inf, _within_support(value, shape, rate)))


@smooth
def _within_support(value: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    inside, x, _, log_front = _interior(value, shape, rate)
    at_zero = jnp.select([shape == 0, shape < 1, shape == 1], [0.0, jnp.inf, jnp.log(rate)], -jnp.inf)
    return jnp.where(inside, log_front - jnp.log(x), jnp.where(value == 0, at_zero, -jnp.inf))


@jax.jit
def _gamma_cdf(value: jax.Array, shape: jax.Array, rate: jax.Array) -> jax.Array:
    inside, x, a, log_front = _interior(value, shape, rate)
    cdf, _ = beta_tails(a, ENDLESS, x * rate / ENDLESS, 1.0, a - x * rate, jnp.exp(log_front))
    everything = (value > 0) | ((value == 0) & (shape == 0))
    return only_if(_is_valid(value, shape, rate), jnp.where(inside, cdf, everything.astype(cdf.dtype)))
