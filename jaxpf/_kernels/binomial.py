"""Binomial and Poisson counts from standard normal numbers, by inverting the cdf in a fixed number of operations.

Small counts are summed term by term. The rest use a normal deviate whose error in probability is below 2e-5 there.
Counts have JAX's default integer type, and are -1 where the arguments are invalid or the type cannot hold them.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels.cpu.fusion import materialised
from jaxpf._kernels.dispatch import with_cpu_form
from jaxpf._kernels.lockstep import largest_in_batch
from jaxpf._kernels.masses import is_double, polynomial
from jaxpf._kernels.tails import ENDLESS, binomial_deviate, normal_cdf

_SMALL_MEAN = 15.0
_SMALL_COUNT = 17.0  # as roughly foreseen
_TERMS = 19
_FAR = 1e-4  # a tail that is smaller than this drowns in the rounding of a sum from 0
_EXPM1 = [1 / math.factorial(order + 1) for order in range(6)]  # a fraction of the cost of jnp.expm1


def count_limit() -> float:
    """The first whole number that a count's type cannot hold."""
    return float(jnp.iinfo(jnp.result_type(int)).max + 1)


@functools.cache
def _log_tail_series() -> list[Any]:
    """log P(Z > a) in powers of a, up to 7, which no float32 draw reaches. The error in probability is below 1e-7."""
    a = 3.5 + 3.5 * np.cos(np.linspace(0, math.pi, 200))
    exact = [math.log(math.erfc(each / math.sqrt(2)) / 2) for each in a]
    return np.polynomial.Polynomial.fit(a, exact, 10, w=1e-3 + np.exp(-a * a / 2)).convert().coef.tolist()


def _normal_tail(a: jax.Array) -> jax.Array:
    """P(Z > a), at half the cost of ``erfc``."""
    return normal_cdf(-a) if is_double(a) else jnp.exp(polynomial(a, _log_tail_series()))


def _log_complement(p: jax.Array) -> jax.Array:
    """log(1 - p) for p up to a half, at a fraction of the cost of ``jnp.log1p``."""
    s = p / (p - 2)
    return s * polynomial(s * s, [2 / (2 * order + 1) for order in range(16 if is_double(p) else 7)])


def _plain_bar(z: jax.Array, mean: jax.Array, p: jax.Array, log_none: jax.Array) -> jax.Array:
    """Where ``_summed`` stops, in units of the mass at 0. It is infinite if the count is too large to sum."""
    bounded, log_none = jnp.minimum(mean, _SMALL_MEAN), jnp.maximum(log_none, -2 * _SMALL_MEAN)
    none, tail = jnp.exp(log_none), _normal_tail(jnp.abs(z))
    some = jnp.where(log_none > -0.25, -log_none * polynomial(log_none, _EXPM1), 1 - none)
    rough = jnp.abs(bounded + z * jnp.sqrt(bounded * (1 - p)) + z * z * (1 - 2 * p) / 8)
    decay = jnp.clip((bounded - p * rough) / ((1 - p) * (rough + 1)), 0, 0.9)
    near = jnp.minimum(jnp.where(z > 0, tail - some, none - tail), 0)
    bar = jnp.where((z > 0) & (tail < _FAR * some), tail * (1 - decay), near) / none
    return jnp.where((mean < _SMALL_MEAN) & (rough < _SMALL_COUNT), bar, jnp.inf)


_bar = with_cpu_form(materialised(_plain_bar))(_plain_bar)


def _summed(bar: jax.Array, mean: jax.Array, p: Any) -> jax.Array:
    """Subtract masses until they pass a negative ``bar``, or find the last mass that is above a positive one.

    The second search is for the far tail, which is nearly geometric. One recurrence does both at the cost of one.
    """
    odds, ones = p / (1 - p), jnp.ones_like(bar)
    top = mean + (mean + 1) * odds
    memory, mass = jnp.where(bar > 0, 0, ones), jnp.where(bar > 0, ones, -ones)
    running, last = jnp.zeros_like(bar), jnp.where(bar < 0, 0, -ones)
    for k in range(1, _TERMS + 1):
        mass = mass * (top * (1 / k) - odds)
        running = memory * running + mass
        last = jnp.where(running > bar, k, last)
    return last + memory


def _expanded(z: jax.Array, n: Any, mean: jax.Array, p: Any) -> jax.Array:
    """The count less ``floor(mean)``. Cornish and Fisher's expansion finds two candidates, and the deviate decides."""
    pq, base = p * (1 - p), jnp.floor(mean)
    deviation = jnp.sqrt(mean * (1 - p))
    guess = deviation * z + (1 - 2 * p) * (z * z - 1) / 6 + z * (2 * pq - 2 - z * z * (1 + 2 * pq)) / (72 * deviation)
    offset = jnp.clip(jnp.floor(mean - base + guess), -base, n - 1 - base)
    deviate = binomial_deviate(base + offset, n - base - offset, p, 1 - p, offset - (mean - base))
    return jnp.where(z > deviate, offset + 1, offset)


def _count(z: jax.Array, n: Any, mean: jax.Array, p: Any, log_none: jax.Array, may_skip: bool = False) -> jax.Array:
    """For p up to a half. The count is put together as an integer, which has digits that the float lacks."""
    bar, bounded = _bar(z, mean, p, log_none), jnp.clip(mean, 1, count_limit())
    small, summed = bar < jnp.inf, _summed(bar, jnp.minimum(mean, _SMALL_MEAN), p)
    arguments = z, jnp.maximum(n, 4), bounded, p
    if may_skip:  # early and late in an epidemic, every particle's count is small
        expanded = lax.cond(largest_in_batch((~small).any()), _expanded, lambda z, *_: z, *arguments)
    else:
        expanded = _expanded(*arguments)
    count = jnp.where(small, 0, bounded).astype(int) + jnp.where(small, summed, expanded).astype(int)
    return jnp.where((mean < count_limit()) & (count >= 0), count, -1)


@functools.partial(jax.jit, static_argnames="may_skip")
def _binomial(
    z: jax.Array, trials: jax.Array, success: jax.Array, failure: jax.Array, may_skip: bool = False
) -> jax.Array:
    """The successes that ``z`` stands for. Both chances are given, since the smaller has the more digits."""
    n, p, mirrored = jnp.floor(trials).astype(z.dtype), jnp.minimum(success, failure), success > failure
    valid = (n >= 0) & (n < jnp.inf) & (p >= 0)
    rare = _count(z, n, n * p, p, n * _log_complement(p), may_skip)
    if not jnp.issubdtype(trials.dtype, jnp.integer):
        valid &= ~mirrored | (n < count_limit())
        trials = jnp.minimum(n, count_limit())
    whole = trials.astype(int)
    count = jnp.where(mirrored, jnp.maximum(whole - rare, 0), jnp.minimum(rare, whole))
    return jnp.where(valid & (rare >= 0), count, -1)


@jax.jit
def _poisson(z: jax.Array, rate: jax.Array) -> jax.Array:
    """The count that ``z`` stands for."""
    return jnp.where(rate >= 0, _count(z, ENDLESS, rate, 0.0, -rate), -1)


def _outline(*arrays: jax.Array) -> jax.Array:
    return functools.reduce(jnp.add, (array.astype(int) for array in arrays))


binomial_quantile = with_cpu_form(materialised(functools.partial(_binomial, may_skip=True)), outline=_outline)(
    _binomial
)
poisson_quantile = with_cpu_form(materialised(_poisson), outline=_outline)(_poisson)
