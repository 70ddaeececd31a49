"""The incomplete beta function, of which most distribution functions are a case, in a fixed number of operations.

A continued fraction (DiDonato and Morris, 1992) keeps the digits of either tail. It is slow only near the centre of a
law that is almost normal, and there the deviate of Peizer and Pratt (1968) is accurate.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.masses import is_double, polynomial

ENDLESS = 1e30
"""With this many trials a binomial is Poisson, and with this as ``b`` a beta is gamma."""


def normal_cdf(z: jax.Array) -> jax.Array:
    """Accurate far into the lower tail."""
    return 0.5 * lax.erfc(z * -math.sqrt(0.5))


def _bend_near_zero(u: jax.Array, terms: int = 10) -> jax.Array:
    return u * polynomial(u, [2 * (-1) ** order / ((order + 1) * (order + 2)) for order in range(1, terms + 1)])


def _bend(u: jax.Array) -> jax.Array:
    """Peizer and Pratt's g(1 + u)."""
    near = jnp.abs(u) < 0.15
    far = jnp.where(near, 1, u)
    x = jnp.maximum(1 + far, 1e-30)
    return jnp.where(near, _bend_near_zero(u, 6), (1 - x * x + 2 * x * jnp.log(x)) / (far * far))


def binomial_deviate(
    k: jax.Array, rest: Any, p: Any, q: Any, excess: jax.Array, bend: Callable[[jax.Array], jax.Array] = _bend
) -> jax.Array:
    """The z at which the normal cdf equals P(X <= k), for ``k + rest`` trials with a mean of ``k - excess``."""
    successes, failures = k - excess, rest + excess
    gap = excess + (2 - p) / 3 + 0.02 * (q / (k + 1) - p / rest + (q - 0.5) / (k + rest + 1))
    bends = q * bend((excess + 0.5) / successes) + p * bend(-(excess + 0.5) / failures)
    return gap * jnp.sqrt(jnp.maximum(1 + bends, 0) / ((successes + p / 6) * q))


def _fraction(a: jax.Array, b: jax.Array, x: jax.Array, y: jax.Array, excess: jax.Array, terms: int) -> jax.Array:
    """x^a y^b / B(a, b), divided by I_x(a, b). It is summed from its far end."""

    def level(held: tuple[jax.Array, jax.Array], m: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        deeper, last_inverse = held
        inverse, pairs = 1 / (a + (2 * m - 1)), m * ((b - m) * x)
        numerator = (a + (m - 1)) * inverse * ((a + b + (m - 1)) * x * inverse) * pairs
        denominator = m + pairs * inverse + (a + m) * last_inverse * (excess + 1 + m * (1 + y))
        return (numerator / (denominator + deeper), inverse), None

    start = jnp.zeros_like(a), 1 / (a + (2 * terms + 1))
    (deeper, inverse), _ = lax.scan(level, start, jnp.arange(terms, 0, -1, dtype=a.dtype), unroll=not is_double(a))
    return a * inverse * (excess + 1) + deeper


@functools.partial(jax.jit, static_argnames="whole")
def beta_tails(
    a: Any, b: Any, x: Any, y: Any, excess: jax.Array, front: jax.Array, whole: bool = False
) -> tuple[jax.Array, jax.Array]:
    """I_x(a, b) and 1 - I_x(a, b), for positive a and b. If they are ``whole``, fewer terms do.

    The caller knows three things to more digits than could be found here: ``y = 1 - x``, ``excess = a y - b x``, and
    ``front = x^a y^b / B(a, b)``, which is a simple multiple of its own density.
    """
    a, b, x, y, excess = jnp.broadcast_arrays(*(jnp.asarray(each, front.dtype) for each in (a, b, x, y, excess)))
    terms, almost_normal = (96, 4000) if is_double(a) else (10 if whole else 20, 50)
    lower = excess > x - y
    first, second = jnp.where(lower, a, b), jnp.where(lower, b, a)
    share, rest = jnp.where(lower, x, y), jnp.where(lower, y, x)
    tail = front / _fraction(first, second, share, rest, jnp.where(lower, excess, -excess), terms)
    tail = jnp.where(tail < 0, 0, jnp.minimum(tail, 1))  # a clip would halve the derivative at 0

    central = (jnp.minimum(a, b) > almost_normal) & (jnp.abs(excess) < 2 * jnp.sqrt(a * y + 1e-30))
    k, rest, p, q = (jnp.where(central, each, 0.5) for each in (a - 1, b, x, y))
    z = binomial_deviate(k, rest, p, q, jnp.where(central, excess - y, 0), _bend_near_zero)
    lower, tail = jnp.where(central, z > 0, lower), jnp.where(central, normal_cdf(jnp.where(z > 0, -z, z)), tail)
    return jnp.where(lower, tail, 1 - tail), jnp.where(lower, 1 - tail, tail)
