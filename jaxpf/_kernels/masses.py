"""Log-probabilities of counts, centred on their peak as by Loader (2000).

The usual forms subtract numbers near ``count * log(count)``, and so lose every digit when counts are large.
With ``whole=False`` a count may be any real number from 0.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._tracing.origins import smooth

LOG_ROOT_TAU = math.log(2 * math.pi) / 2
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def polynomial(x: jax.Array, coefficients: Sequence[Any]) -> Any:
    """By Horner's rule, with the constant term first."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = coefficient + x * value
    return value


def is_double(value: jax.Array) -> bool:
    """Whether a series needs the terms for float64."""
    return value.dtype == jnp.float64


@jax.jit
def stirling_error(x: jax.Array) -> jax.Array:
    """log Γ(x + 1) less Stirling's approximation of it, for a positive x.

    A small x is raised by Γ(x + 1) = x Γ(x) to where the series is accurate. From JAX 0.12.1, ``lax.lgamma`` calls a
    library on a CPU, which one kernel cannot hold.
    """
    steps = 16 if is_double(x) else 4
    large = x >= steps
    small = jnp.where(large, 1, x)
    inverse = 1 / jnp.where(large, x, small + steps)
    factors = math.prod((small + step) * inverse for step in range(1, steps))
    lowering = (small + 0.5) * (jnp.log(small + steps) - jnp.log(small)) - steps - jnp.log(jnp.where(large, 1, factors))
    return inverse * polynomial(inverse * inverse, _STIRLING) + jnp.where(large, 0, lowering)


def _whole_stirling_error(count: jax.Array) -> jax.Array:
    """Several times cheaper. In float32 the series is accurate from 3 on."""
    if is_double(count):
        return stirling_error(count)
    inverse = 1 / count
    series = inverse * polynomial(inverse * inverse, _STIRLING[:4])
    return jnp.where(count == 1, 1 - LOG_ROOT_TAU, jnp.where(count == 2, 2 - 1.5 * math.log(2) - LOG_ROOT_TAU, series))


def _log_peak(count: jax.Array, whole: bool) -> jax.Array:
    """The Poisson log-probability of ``count`` at a mean of ``count``."""
    positive = jnp.where(count == 0, 1, count)
    error = _whole_stirling_error(positive) if whole else stirling_error(positive)
    return jnp.where(count == 0, 0, -error - 0.5 * jnp.log(positive) - LOG_ROOT_TAU)


@jax.jit
def _deviance(count: jax.Array, mean: jax.Array, excess: jax.Array) -> jax.Array:
    """``count log(count / mean) - excess``, where ``excess`` is ``count - mean`` with all its digits."""
    size, centre = jnp.where(count == 0, 1, count), jnp.where(mean == 0, 1, mean)
    gap = excess / (size + centre)
    near = jnp.abs(gap) < 0.1
    gap = jnp.where(near, gap, 0)
    odd_powers = polynomial(gap * gap, [2 / (2 * order + 3) for order in range(8 if is_double(gap) else 3)])
    close = gap * (excess + size * gap * gap * odd_powers)
    out_of_range = (centre < 1e-30 * size) | (size < 1e-30 * centre)  # where their ratio might not be a float
    log_ratio = jnp.log(centre / jnp.where(out_of_range, 1, size)) - jnp.where(out_of_range, jnp.log(size), 0)
    value = jnp.where(near, close, -size * log_ratio - excess)
    return jnp.where(count == 0, mean, jnp.where(mean == 0, jnp.inf, value))


def log_poisson(count: jax.Array, mean: jax.Array, whole: bool = True) -> jax.Array:
    """The Poisson log-probability, for finite arguments that are not negative."""
    return _log_peak(count, whole) - _deviance(count, mean, count - mean)


@smooth
def log_multinomial(
    counts: Sequence[jax.Array], means: Sequence[jax.Array], trials: jax.Array, whole: bool = True
) -> jax.Array:
    """The log-probability that ``trials`` split into ``counts``, which average ``means``. Both sum to ``trials``."""
    excesses = [count - mean for count, mean in zip(counts, means, strict=True)]
    terms = -_log_peak(trials, whole)
    for place, (count, mean) in enumerate(zip(counts, means, strict=True)):
        # The excesses sum to 0. A part that holds most of the trials gets more digits from the others than its own.
        excess = jnp.where(mean > trials / 2, -sum(excesses[:place] + excesses[place + 1 :]), excesses[place])
        terms = terms + _log_peak(count, whole) - _deviance(count, mean, excess)
    return terms
