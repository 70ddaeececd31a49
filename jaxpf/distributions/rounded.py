"""A continuous law, rounded to whole numbers."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import checks
from jaxpf._kernels.intervals import log_integral, log_normal_interval
from jaxpf._kernels.noise import Noise
from jaxpf._kernels.vectors import elementwise
from jaxpf._tracing.origins import smooth
from jaxpf.distributions.base import draw
from jaxpf.distributions.continuous import Normal
from jaxpf.distributions.counts import as_count
from jaxpf.distributions.elementary import Distribution, aligned, real, reals
from jaxpf.distributions.foreign import by_coordinate, twin
from jaxpf.distributions.invalid import only_if
from jaxpf.distributions.laws import draw_shape
from jaxpf.distributions.positive import Gamma, LogNormal

_LEAST_SCALE = 1e-9  # a narrower normal is taken as a point: the derivatives of its tails would overflow float32
_NEEDS_MORE = (
    "The probabilities of Rounded need a continuous law with a log_prob and a cdf for each coordinate, and {} is not "
    "one. To round a state that needs no probabilities, write dist.Transformed(law, jnp.round)."
)


class Rounded(Distribution):
    """A continuous ``law`` rounded to the nearest whole number, with all below ``minimum`` read as ``minimum``.

    The probability of k is that of the interval (k - 1/2, k + 1/2]. Its log keeps its digits far into both tails and
    under very wide laws, and is differentiable in the law's arguments. A normal law has a closed form. Any other costs
    two cdfs and 13 densities.

    Args:
        law: A distribution of jaxpf, NumPyro, Distrax or your own, with independent coordinates. For anything but
            draws, it needs ``log_prob`` and ``cdf``.
        minimum: A whole number, or an array of them that broadcasts against a draw. Counts take 0.

    Raises:
        TypeError: If ``law`` is no distribution.
        ValueError: If ``minimum`` is not whole.

    >>> from jaxpf import distributions as dist
    >>> reported = Rounded(dist.Normal(3.0, 2.0), minimum=0)
    >>> [round(float(reported.log_prob(count)), 2) for count in (0, 3, 100)]
    [-2.25, -1.62, -1168.83]
    """

    law: Any
    minimum: Any = None
    reparameterised: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not hasattr(self.law, "sample"):
            raise TypeError(
                f"Rounded takes one distribution, not {type(self.law).__name__}. Write dist.Rounded(dist.Normal(...))."
            )
        if self.minimum is not None and not checks.is_traced(self.minimum):
            minimum = np.asarray(self.minimum, float)
            if np.any(minimum != np.floor(minimum)) or np.any(minimum == np.inf):
                raise ValueError(f"The minimum of Rounded must be a whole number or None, not {self.minimum}.")

    def _lowest(self) -> jax.Array:
        return jnp.ceil(real(-np.inf if self.minimum is None else self.minimum))

    def _draw(self, noise: Noise) -> jax.Array:
        def rounded(value: jax.Array, lowest: jax.Array) -> jax.Array:
            nearest = jnp.round(value)
            return as_count(jnp.maximum(jnp.where(nearest - value == 0.5, nearest - 1, nearest), lowest))

        return elementwise(rounded, lax.stop_gradient(real(draw(self.law, noise))), self._lowest())

    def _continuous(self) -> Any:
        """The law in a form that can give probabilities."""
        law = twin(by_coordinate(self.law))
        if isinstance(law, Normal):
            return law
        like = draw_shape(law)
        if hasattr(law, "log_prob") and hasattr(law, "cdf") and jnp.issubdtype(like.dtype, jnp.floating):
            is_discrete = getattr(law, "is_discrete", False) is True
            if not is_discrete and jax.eval_shape(lambda value: law.log_prob(value), like).shape == like.shape:
                return law
        raise TypeError(_NEEDS_MORE.format(type(self.law).__name__))

    def log_prob(self, value: Any) -> jax.Array:
        """The log-probability of each coordinate."""
        law, (value, lowest) = self._continuous(), aligned(value, self._lowest())
        possible = (value == jnp.floor(value)) & (value >= lowest) & jnp.isfinite(value)
        count, open_below = jnp.where(possible, value, 0), value == lowest
        if isinstance(law, Normal):
            found = elementwise(_log_normal_mass, count, open_below, real(law.loc), real(law.scale))
        else:
            found = _log_mass(law, count, open_below)
        return only_if(~jnp.isnan(value), elementwise(jnp.where, possible, found, real(-np.inf)))

    def cdf(self, value: Any) -> jax.Array:
        """The probability that each coordinate is at most ``value``."""
        law, (value, lowest) = self._continuous(), aligned(value, self._lowest())
        return elementwise(jnp.where, value < lowest, real(0.0), _cdf(law, jnp.floor(value) + 0.5))


def support_edges(law: Any) -> tuple[Any, Any]:
    """The ends of a continuous law's support. They are infinite where the law does not state them."""
    if isinstance(law, Gamma | LogNormal):
        return 0.0, np.inf
    if type(law).__name__ == "Uniform" and hasattr(law, "high"):
        return law.low, law.high
    support = getattr(law, "support", None)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


@smooth
def _log_normal_mass(count: jax.Array, open_below: jax.Array, loc: jax.Array, scale: jax.Array) -> jax.Array:
    gap, is_point = count - loc, scale < _LEAST_SCALE
    found = log_normal_interval(gap, jnp.where(is_point, 1, scale), open_below)
    at_point = jnp.where((gap >= -0.5) & (open_below | (gap < 0.5)), 0, -jnp.inf)
    return only_if((scale >= 0) & ~jnp.isnan(gap), jnp.where(is_point, at_point, found))


def _inner_point(low: jax.Array, high: jax.Array) -> jax.Array:
    """A point in the support, to ask a law about in place of one where its value or its derivative would be NaN."""
    margin = jnp.minimum((high - low) / 2, 1)
    return lax.stop_gradient(jnp.clip(0, low + margin, high - margin))


@smooth
def _cdf(law: Any, value: jax.Array) -> jax.Array:
    """Other libraries' cdfs hold only within the support."""
    value, low, high = reals(value, *support_edges(law))
    below, above = (value <= low) & (value < high), value >= high
    found = real(law.cdf(jnp.where(below | above, _inner_point(low, high), value)))
    return jnp.where(below, 0, jnp.where(above, 1, found))


@smooth
def _log_mass(law: Any, count: jax.Array, open_below: jax.Array) -> jax.Array:
    """The density's integral, wherever the difference of the cdf bears it out; otherwise that difference.

    The difference is right to a fixed number of decimals, which serves a large probability. The integral is right to a
    number of digits, unless the law has a peak or a pole within the interval, and then the probability is large.
    """
    before, after = _cdf(law, jnp.where(open_below, -jnp.inf, count - 0.5)), _cdf(law, count + 0.5)
    count, low, high, difference = reals(count, *support_edges(law), after - before)
    left = jnp.where(open_below, low - count, jnp.maximum(low - count, -0.5))  # from the count, to keep their digits
    right = jnp.minimum(high - count, 0.5)
    empty = right <= left

    from_right = (before + after < 1) | open_below
    start = jnp.where(empty, _inner_point(low, high), count + jnp.where(from_right, right, left))
    length = jnp.where(empty, 1e-20, right - left)
    integral = log_integral(lambda x: real(law.log_prob(x)), start, jnp.where(from_right, -1.0, 1.0), length)

    # In the bulk, common cdfs keep two thirds of their digits. From the support's start, they are right to rounding.
    rounding = float(jnp.finfo(difference.dtype).eps)
    tolerance = jnp.where(left == low - count, 4 * rounding, rounding ** (2 / 3))
    agrees = jnp.abs(jnp.exp(integral) - difference) <= tolerance
    nothing = ~agrees & (difference <= 0)
    found = jnp.where(agrees, integral, jnp.log(jnp.where(agrees | nothing, 1, difference)))
    return jnp.where(empty | nothing, -jnp.inf, found)
