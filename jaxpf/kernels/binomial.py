"""The binomial's draws and distribution function, with no loop over the count and no loss of digits when it is large.

Draws are exact: by inversion for small means, and by Hörmann's transformed rejection (BTRS, 1993) for the rest.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf.kernels.batching import batch_max

_SMALL_MEAN = 10.0
_TERMS = 36  # a draw with a mean below 10 exceeds this with probability under 1e-10


def _inversion(uniform: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    odds = p / (1 - p)
    mass = jnp.exp(n * jnp.log1p(-p))
    left, value = uniform, jnp.zeros_like(uniform)
    for k in range(_TERMS):
        left = left - mass
        mass = mass * odds * (n - k) * (1 / (k + 1))
        value = value + ((left >= 0) & (mass > 1e-9))  # rounding may leave a little over: stop where the mass ends
    return value


def _stirling_rest(k: jax.Array) -> jax.Array:
    """log k! less Stirling's formula at k + 1."""
    z = 1 / (k + 1)
    return jnp.where(k == 0, 1 - math.log(2 * math.pi) / 2, z * (1 / 12 - z * z * (1 / 360 - z * z / 1260)))


def _attempt(uniforms: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """One round of rejection: the draw, or -1."""
    deviation = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    u = uniforms[0] - 0.5
    edge = 0.5 - jnp.abs(u)
    k = jnp.floor((2 * a / edge + b) * u + n * p + 0.5)
    mode = jnp.floor((n + 1) * p)
    gap = k - mode
    log_mass_over_mode = (
        gap * jnp.log(p * (n - k + 1) / ((1 - p) * (k + 1)))
        - (mode + 0.5) * jnp.log1p(gap / (mode + 1))
        - (n - mode + 0.5) * jnp.log1p(-gap / (n - mode + 1))
        + (_stirling_rest(mode) - _stirling_rest(k))
        + (_stirling_rest(n - mode) - _stirling_rest(n - k))
    )
    height = (1 - uniforms[1]) * (2.83 + 5.1 / b) * deviation / (a / (edge * edge) + b)
    return jnp.where((k >= 0) & (k <= n) & (jnp.log(height) <= log_mass_over_mode), k, -1)


def binomial(uniforms: Callable[[jax.Array], jax.Array], trials: jax.Array, probability: jax.Array) -> jax.Array:
    """Draw as floats, NaN where the arguments are invalid. ``uniforms(round)`` has shape ``(2, *trials.shape)``."""
    valid = (trials >= 0) & jnp.isfinite(trials) & (probability >= 0) & (probability <= 1)
    n = jnp.where(valid, jnp.floor(trials), 0)
    p = jnp.where(valid, jnp.minimum(probability, 1 - probability), 0)

    def retry(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        turn, value = carry
        return turn + 1, jnp.where(value < 0, _attempt(uniforms(turn), n, p), value)

    first = jnp.where(n * p < _SMALL_MEAN, _inversion(uniforms(jnp.int32(0))[0], n, p), -1)
    _, value = lax.while_loop(lambda carry: batch_max(jnp.min(carry[1]) < 0), retry, (jnp.int32(1), first))
    return jnp.where(valid, jnp.where(probability > 0.5, n - value, value), jnp.nan)


def _summed_cdf(k: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """P(X <= k) for k < ``_TERMS``, by Horner's rule. The sum overflows only where the answer is 0."""
    total, odds = jnp.ones_like(p), p / (1 - p)
    for j in reversed(range(_TERMS - 1)):
        total = 1 + total * jnp.where(j < k, odds * (n - j) * (1 / (j + 1)), 0)
    return jnp.where(total == jnp.inf, 0, jnp.exp(n * jnp.log1p(-p) + jnp.log(total)))


def _bend(x: jax.Array) -> jax.Array:
    u = x - 1
    series = -u * (1 / 3 - u * (1 / 6 - u * (1 / 10 - u * (1 / 15 - u * (1 / 21 - u / 28)))))
    return jnp.where(jnp.abs(u) < 0.15, series, (1 - x * x + 2 * x * jnp.log(x)) / (u * u))


def binomial_cdf(value: jax.Array, n: jax.Array, probability: jax.Array) -> jax.Array:
    """P(X <= value): a sum for small values, and Peizer and Pratt's (1968) formula, good to 1e-5, for the rest."""
    mirrored = probability > 0.5
    k, p = jnp.where(mirrored, n - value - 1, value), jnp.minimum(probability, 1 - probability)
    q = 1 - p
    gap = k + 2 / 3 - (n + 1 / 3) * p + 0.02 * (q / (k + 1) - p / (n - k) + (q - 0.5) / (n + 1))
    bends = q * _bend((k + 0.5) / (n * p)) + p * _bend((n - k - 0.5) / (n * q))
    z = gap * jnp.sqrt(jnp.maximum(1 + bends, 0) / ((n + 1 / 6) * p * q))
    below = jnp.where(k < _TERMS, _summed_cdf(k, n, p), jnp.where(n * p < 1, 1, 0.5 * lax.erfc(z * -math.sqrt(0.5))))
    return jnp.where(value < 0, 0, jnp.where(value >= n, 1, jnp.clip(jnp.where(mirrored, 1 - below, below), 0, 1)))
