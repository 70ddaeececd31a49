"""The log-probability of an interval. A difference of two cdfs loses it in the tails, and where the law is wide."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels.masses import LOG_ROOT_TAU, is_double, polynomial

_PIVOT = 3.75 * math.sqrt(2)  # Shepherd and Laframboise's choice, in standard deviations
_NARROW = 0.25  # of half the width times (1 + |centre|): above it, the two tails differ by over a quarter
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)  # these integrate a fall of e^-100 to about 1e-4
_REACH = 1000.0  # of an endless interval, in lengths over which the density falls by e: 0.2% of a Cauchy tail is left


@functools.cache
def _mills_coefficients(degree: int) -> list[float]:
    from scipy.special import erfcx

    def scaled(t: Any) -> Any:
        z = _PIVOT * (1 + t) / (1 - t)
        return (1 + z) * math.sqrt(math.pi / 2) * erfcx(z / math.sqrt(2))

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, degree)).tolist()


def _mills_ratio(z: jax.Array) -> jax.Array:
    """The normal's upper tail over its density, for z >= 0, by a Chebyshev series (Shepherd and Laframboise, 1981)."""
    return polynomial(1 - 2 * _PIVOT / (z + _PIVOT), _mills_coefficients(24 if is_double(z) else 11)) / (1 + z)


def _mean_over_midpoint(centre: jax.Array, half: jax.Array) -> jax.Array:
    """The normal's mean density in an interval, over that at its centre: Σ He_n(centre) halfⁿ / (n + 1)!, n even."""
    slope, square = centre * half, half * half
    terms = [jnp.ones_like(slope), slope]
    for order in range(1, 16 if is_double(slope) else 6):
        terms.append(slope * terms[-1] - order * square * terms[-2])
    return sum((terms[order] / math.factorial(order + 1) for order in range(2, len(terms), 2)), terms[0])


@jax.jit
def log_normal_interval(gap: jax.Array, scale: jax.Array, open_below: jax.Array) -> jax.Array:
    """log P(gap - 1/2 < X <= gap + 1/2) for X ~ N(0, scale²); or log P(X <= gap + 1/2) where ``open_below``.

    The interval is mirrored so that it runs from ``near`` to ``far`` in the upper tail, and the density at ``near`` is
    taken out as a factor, whose log cannot underflow.
    """
    inverse = 1 / scale
    distance = jnp.where(open_below | (gap < 0), -gap, gap)
    centre, half = distance * inverse, 0.5 * inverse
    near, far = (distance - 0.5) * inverse, jnp.where(open_below, 0, (distance + 0.5) * inverse)
    beyond = jnp.where(open_below, 0, jnp.exp(-jnp.where(open_below, 0, centre) * inverse) * _mills_ratio(far))
    holds_the_mean = near < 0
    outer = _mills_ratio(jnp.where(holds_the_mean, -near, near))

    narrow = ~open_below & (half * (1 + centre) < _NARROW)
    by_series = inverse * _mean_over_midpoint(jnp.where(narrow, centre, 0), jnp.where(narrow, half, 0))
    log_density = -0.5 * jnp.square(jnp.where(narrow, centre, near)) - LOG_ROOT_TAU
    by_tails = jnp.where(holds_the_mean, 1 - jnp.exp(log_density) * (outer + beyond), outer - beyond)
    return jnp.where(holds_the_mean & ~narrow, 0, log_density) + jnp.log(jnp.where(narrow, by_series, by_tails))


def log_integral(
    log_density: Callable[[jax.Array], jax.Array], start: jax.Array, direction: jax.Array, length: jax.Array
) -> jax.Array:
    """The log of a density's integral from ``start``, over ``length`` in the ``direction`` +1 or -1.

    It is Gauss-Legendre quadrature, whose nodes crowd towards ``start`` the more steeply the density falls from there.
    ``length`` may be infinite. ``log_density`` treats each entry of an array alike.
    """
    fall = lax.stop_gradient(-direction * jax.grad(lambda x: log_density(x).sum())(start))
    fall = jnp.where((fall > 0) & (fall < jnp.inf), fall, 0)
    length = jnp.where(length < jnp.inf, length, _REACH / jnp.where(fall > 0, fall, _REACH))
    crowding = lax.stop_gradient(jnp.maximum(jnp.log1p(fall * length), 1e-3))
    unit = length / jnp.expm1(crowding)

    def term(node: jax.Array, log_weight: jax.Array) -> jax.Array:
        return log_density(start + direction * unit * jnp.expm1(crowding * node)) + crowding * node + log_weight

    terms = jax.vmap(term)(*(jnp.asarray(each, start.dtype) for each in ((_NODES + 1) / 2, np.log(_WEIGHTS / 2))))
    nothing = (terms == -jnp.inf).all(0)
    return jnp.where(nothing, -jnp.inf, jax.nn.logsumexp(jnp.where(nothing, 0, terms), 0) + jnp.log(unit * crowding))
