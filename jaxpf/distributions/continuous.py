"""Distributions on the real line. A scale or a width of 0 puts all mass on one point, whose log-probability is 0."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxpf._kernels.masses import LOG_ROOT_TAU, stirling_error
from jaxpf._kernels.noise import Noise
from jaxpf._kernels.tails import beta_tails, normal_cdf
from jaxpf._kernels.vectors import elementwise
from jaxpf._tracing.origins import kinked, smooth
from jaxpf.distributions.elementary import Distribution, aligned, reals
from jaxpf.distributions.invalid import nan_if_negative

_NORMAL_DF = 1e25  # more degrees of freedom change no digit


def _divisor(scale: jax.Array) -> jax.Array:
    return jnp.where(scale == 0, 1, scale)


def _log_prob_or_atom(gap: jax.Array, scale: jax.Array, log_prob: jax.Array) -> jax.Array:
    return jnp.where(scale == 0, jnp.where(gap == 0, 0, -jnp.inf), log_prob)


def _cdf_or_step(gap: jax.Array, scale: jax.Array, cdf: jax.Array) -> jax.Array:
    return jnp.where(scale == 0, (gap >= 0).astype(cdf.dtype), cdf) + nan_if_negative(scale)


class Normal(Distribution):
    """The normal distribution.

    Args:
        loc: the mean, of any shape.
        scale: the standard deviation, not the variance. At 0, all mass is on ``loc``.

    Examples:
        >>> print(f"{Normal(1.0, 2.0).cdf(3.0):.3f}")
        0.841
    """

    loc: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    def _draw(self, noise: Noise) -> jax.Array:
        loc, scale = reals(self.loc, self.scale)
        return elementwise(lambda loc, scale, z: loc + scale * z, loc, scale, noise.normal(loc.shape))

    @smooth
    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each coordinate."""

        def at(value: jax.Array, loc: jax.Array, scale: jax.Array) -> jax.Array:
            gap, divisor = value - loc, _divisor(scale)
            z = gap * (1 / divisor)
            return _log_prob_or_atom(gap, scale, -0.5 * z * z - (jnp.log(divisor) + LOG_ROOT_TAU))

        return elementwise(at, *aligned(value, self.loc, self.scale))

    @smooth
    def cdf(self, value: ArrayLike) -> jax.Array:
        """The distribution function of each coordinate."""

        def at(value: jax.Array, loc: jax.Array, scale: jax.Array) -> jax.Array:
            return _cdf_or_step(value - loc, scale, normal_cdf((value - loc) * (1 / _divisor(scale))))

        return elementwise(at, *aligned(value, self.loc, self.scale))


@jax.jit
def _log_student(z: jax.Array, df: jax.Array) -> jax.Array:
    half = df / 2
    log_peak = stirling_error(half + 0.5) - stirling_error(half) + (half * jnp.log1p(1 / df) - 0.5) - LOG_ROOT_TAU
    far = jnp.abs(z) > 1e9 * jnp.sqrt(df)  # where the square could overflow
    ratio = jnp.where(far, 0, z) / jnp.sqrt(df)
    growth = jnp.where(far, 2 * jnp.log(jnp.where(far, jnp.abs(z), 1)) - jnp.log(df), jnp.log1p(ratio * ratio))
    return log_peak - (half + 0.5) * growth


@jax.jit
def _student_cdf(z: jax.Array, df: jax.Array) -> jax.Array:
    infinite = jnp.isinf(z)
    distance = jnp.where(infinite, 1, jnp.abs(z))
    odds = jnp.square(jnp.minimum(distance / jnp.sqrt(df), 1e18))
    x, y = 1 / (1 + odds), odds / (1 + odds)
    front = jnp.exp(_log_student(distance, df) + jnp.log(jnp.maximum(distance, 1))) * jnp.minimum(distance, 1)
    tail = jnp.where(infinite, 0, beta_tails(df / 2, 0.5, x, y, (df * y - x) / 2, front)[0] / 2)
    return jnp.where(z < 0, tail, 1 - tail)


class StudentT(Distribution):
    """Student's t distribution: ``loc + scale * t``.

    Args:
        df: the degrees of freedom, above 0.
        loc: the centre, of any shape.
        scale: the scale. For df above 2, the variance is scale² df / (df - 2).

    Examples:
        >>> print(f"{StudentT(1.0).cdf(1.0):.3f}")
        0.750
    """

    df: ArrayLike
    loc: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    def _draw(self, noise: Noise) -> jax.Array:
        # Bailey's polar form: a fixed number of draws, and differentiable in df.
        df, loc, scale = reals(self.df, self.loc, self.scale)
        df = jnp.minimum(df, _NORMAL_DF) + nan_if_negative(df)
        radial, angular = noise.uniform((2, *loc.shape))
        growth = jnp.maximum(-jnp.log1p(-radial), 1e-9) / df
        near = scale * jnp.sqrt(-df * jnp.expm1(-2 * growth)) * jnp.cos(2 * math.pi * angular)
        half = jnp.exp(growth / 2)  # the whole factor would overflow before the draw does
        return loc + near * half * half

    @smooth
    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each coordinate."""
        value, df, loc, scale = aligned(value, self.df, self.loc, self.scale)
        standard = _log_student((value - loc) / _divisor(scale), jnp.minimum(df, _NORMAL_DF))
        return _log_prob_or_atom(value - loc, scale, standard - jnp.log(_divisor(scale)))

    @smooth
    def cdf(self, value: ArrayLike) -> jax.Array:
        """The distribution function of each coordinate."""
        value, df, loc, scale = aligned(value, self.df, self.loc, self.scale)
        cdf = _student_cdf((value - loc) / _divisor(scale), jnp.minimum(df, _NORMAL_DF))
        return _cdf_or_step(value - loc, scale, cdf)


class Uniform(Distribution):
    """The uniform distribution on an interval.

    Args:
        low: the lower end, of any shape.
        high: the upper end.

    Examples:
        >>> print(f"{Uniform(0.0, 4.0).cdf(1.0):.3f}")
        0.250
    """

    low: ArrayLike = 0.0
    high: ArrayLike = 1.0

    def _draw(self, noise: Noise) -> jax.Array:
        low, high = reals(self.low, self.high)
        half = high / 2 - low / 2  # the whole width can overflow
        value = 2 * (low / 2 + half * noise.uniform(low.shape))
        overshoot = lax.stop_gradient(jnp.maximum(value - high, 0))  # from rounding
        return value - overshoot + nan_if_negative(half)

    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-density of each coordinate."""
        value, low, high = aligned(value, self.low, self.high)
        half = high / 2 - low / 2
        inside = jnp.where(half == 0, 0, -jnp.log(_divisor(half)) - math.log(2))
        return jnp.where((value < low) | (value > high), -jnp.inf, inside) + nan_if_negative(half)

    @kinked
    def cdf(self, value: ArrayLike) -> jax.Array:
        """The distribution function of each coordinate."""
        value, low, high = aligned(value, self.low, self.high)
        gap, width = value / 8 - low / 8, high / 8 - low / 8
        return _cdf_or_step(gap, width, jnp.clip(gap / _divisor(width), 0, 1))
