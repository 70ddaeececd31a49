"""Distributions of counts. Draws are int32, or int64 under ``jax_enable_x64``, and invalid if they do not fit."""

import functools
import itertools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import checks
from jaxpf._kernels.binomial import binomial_quantile, count_limit, poisson_quantile
from jaxpf._kernels.masses import log_multinomial, log_poisson
from jaxpf._kernels.noise import Noise
from jaxpf._kernels.tails import ENDLESS, beta_tails
from jaxpf._kernels.vectors import elementwise, same_rank
from jaxpf._tracing.origins import smooth
from jaxpf.distributions.elementary import Distribution, aligned, real, reals
from jaxpf.distributions.invalid import cast, only_if
from jaxpf.distributions.positive import Gamma

_POISSON_SIZE = 1e15  # a negative binomial of a larger size is Poisson


def require_room(what: str, *factors: Any) -> None:
    """Refuse counts around the product of ``factors`` if their type cannot hold them. Traced values pass."""
    if checks.is_traced(factors):
        return
    sizes = np.prod(np.broadcast_arrays(*(np.asarray(factor, float) for factor in factors)), axis=0)
    largest = np.max(sizes, initial=0, where=np.isfinite(sizes))
    if largest >= count_limit():
        wider = "" if jnp.result_type(int) == jnp.int64 else 'Call jax.config.update("jax_enable_x64", True) first. '
        raise ValueError(
            f"{what} is {largest:.3g}, but {jnp.result_type(int)} counts end at {count_limit():.3g}. {wider}"
            "A dist.Normal of the same mean and variance needs no integers."
        )


def as_count(value: Any) -> jax.Array:
    """``value`` rounded down, in the type of a drawn count; invalid if that cannot hold it."""
    value = _exactly(value)
    if jnp.issubdtype(value.dtype, jnp.integer):
        return cast(value, jnp.result_type(int))
    return only_if(jnp.abs(value) < count_limit(), jnp.floor(value).astype(int))


def _is_count(value: jax.Array) -> jax.Array:
    return (value >= 0) & (value < jnp.inf) & (value == jnp.floor(value))


def _exactly(count: Any) -> jax.Array:
    """An integer array where that can hold ``count``: beyond 2²⁴, float32 would round it."""
    if checks.is_traced(count):
        return jnp.asarray(count)
    given = np.asarray(count)
    fits = np.all(np.abs(given) < count_limit()) and np.all(given == np.floor(given))
    return jnp.asarray(given.astype(int)) if fits else real(count)


def _rounded_down(count: Any) -> jax.Array:
    """As ``_exactly``, with no fraction. This jump has to lie outside the functions that are declared smooth."""
    count = _exactly(count)
    return jnp.floor(count) if jnp.issubdtype(count.dtype, jnp.floating) else count


def _less(count: jax.Array, other: jax.Array) -> jax.Array:
    """``floor(count) - floor(other)`` as a float, with every digit even if the two are too large for floats."""

    def split(value: jax.Array) -> tuple[jax.Array, Any]:
        if value.dtype in (jnp.int32, jnp.int64):
            return (value & -2048).astype(float), (value & 2047).astype(float)
        return jnp.floor(real(value)), 0.0

    (coarse, fine), (other_coarse, other_fine) = map(split, same_rank(count, other))
    return (coarse - other_coarse) + (fine - other_fine)


def _marked(count: jax.Array) -> jax.Array:
    return only_if(count >= 0, count)


def _poisson_draw(noise: Noise, rate: jax.Array) -> jax.Array:
    return elementwise(lambda *row: _marked(poisson_quantile(*row)), noise.normal(rate.shape), lax.stop_gradient(rate))


def _binomial_draw(noise: Noise, trials: jax.Array, success: jax.Array, failure: jax.Array) -> jax.Array:
    z = noise.normal(jnp.broadcast_shapes(trials.shape, success.shape))
    trials = trials if jnp.issubdtype(trials.dtype, jnp.integer) else real(trials)
    return elementwise(lambda *row: _marked(binomial_quantile(*row)), z, *lax.stop_gradient((trials, success, failure)))


def _ends(value: jax.Array, last: jax.Array, cdf: jax.Array) -> jax.Array:
    """``cdf``, with 0 below a value of 0, and 1 from the ``last`` one on."""
    return only_if(~jnp.isnan(value), jnp.where(value < 0, 0, jnp.where(last, 1, cdf)))


class Poisson(Distribution):
    """The Poisson distribution.

    Args:
        rate: the mean, of any shape. At 0, all mass is on 0.

    Examples:
        >>> print(f"{Poisson(2.0).cdf(1):.3f}")
        0.406
    """

    rate: Any
    reparameterised: ClassVar[bool] = False

    def _draw(self, noise: Noise) -> jax.Array:
        require_room("The rate of a Poisson", self.rate)
        return _poisson_draw(noise, real(self.rate))

    def log_prob(self, value: Any) -> jax.Array:
        """The log-probability of each coordinate."""
        return _poisson_log_prob(*aligned(value, self.rate))

    def cdf(self, value: Any) -> jax.Array:
        """The probability that each coordinate is at most ``value``."""
        return _poisson_cdf(*aligned(jnp.floor(real(value)), self.rate))


@smooth
@jax.jit
def _poisson_log_prob(value: jax.Array, rate: jax.Array) -> jax.Array:
    terms = log_poisson(jnp.where(_is_count(value), value, 0), jnp.where(rate < jnp.inf, rate, 1))
    return only_if(rate >= 0, jnp.where(_is_count(value) & (rate < jnp.inf), terms, -jnp.inf))


@smooth
@jax.jit
def _poisson_cdf(value: jax.Array, rate: jax.Array) -> jax.Array:
    k = jnp.where(_is_count(value), value, 0)
    front = rate * jnp.exp(log_poisson(k, rate))
    _, cdf = beta_tails(k + 1, ENDLESS, rate / ENDLESS, 1.0, (k - rate) + 1, front, whole=True)
    return only_if(rate >= 0, _ends(value, value == jnp.inf, cdf))


class Binomial(Distribution):
    """The number of successes in independent trials.

    Args:
        trials: their number, of any shape. It is rounded down.
        probability: of success in each. It broadcasts with ``trials``.

    Examples:
        >>> print(f"{Binomial(3, 0.5).cdf(0):.3f}")
        0.125
    """

    trials: Any
    probability: Any
    reparameterised: ClassVar[bool] = False

    def _draw(self, noise: Noise) -> jax.Array:
        require_room("The mean of a Binomial", self.trials, self.probability)
        probability = real(self.probability)
        return _binomial_draw(noise, _exactly(self.trials), probability, 1 - probability)

    def _arguments(self, value: Any) -> list[jax.Array]:
        probability = real(self.probability)
        return same_rank(_exactly(value), _rounded_down(self.trials), probability, 1 - probability)

    def log_prob(self, value: Any) -> jax.Array:
        """The log-probability of each coordinate."""
        return _binomial_log_prob(*self._arguments(value))

    def cdf(self, value: Any) -> jax.Array:
        """The probability that each coordinate is at most ``value``."""
        return _binomial_cdf(*self._arguments(_rounded_down(value)))


@smooth
@jax.jit
def _binomial_log_prob(value: jax.Array, trials: jax.Array, p: jax.Array, q: jax.Array) -> jax.Array:
    k, rest, n = real(value), _less(trials, value), real(trials)
    possible = _is_count(k) & (rest >= 0)
    terms = log_multinomial([jnp.where(possible, k, 0), jnp.where(possible, rest, n)], [n * p, n * q], n)
    return only_if((n >= 0) & (p >= 0) & (q >= 0), jnp.where(possible, terms, -jnp.inf))


@smooth
@jax.jit
def _binomial_cdf(value: jax.Array, trials: jax.Array, p: jax.Array, q: jax.Array) -> jax.Array:
    k, rest, n = real(value), _less(trials, value), real(trials)
    inside = (k >= 0) & (rest > 0)
    count, others, size = jnp.where(inside, k, 0), jnp.where(inside, rest, 1), jnp.where(inside, n, 1)
    front = p * others * jnp.exp(log_multinomial([count, others], [size * p, size * q], size))
    _, cdf = beta_tails(count + 1, others, p, q, (count + 1) * q - others * p, front, whole=True)
    return only_if((n >= 0) & (p >= 0) & (q >= 0), _ends(k, rest <= 0, cdf))


class NegativeBinomial(Distribution):
    """A count with a variance of ``mean + mean**2 / size``.

    Args:
        mean: of any shape. At 0, all mass is on 0.
        size: positive, and broadcasting with ``mean``. As it grows, the count becomes Poisson.

    Examples:
        >>> print(f"{NegativeBinomial(3.0, 1.0).cdf(0):.3f}")
        0.250
    """

    mean: Any
    size: Any
    reparameterised: ClassVar[bool] = False

    def _draw(self, noise: Noise) -> jax.Array:
        require_room("The mean of a NegativeBinomial", self.mean)
        mean, size = lax.stop_gradient(reals(self.mean, self.size))
        size = jnp.minimum(size, _POISSON_SIZE)
        return _poisson_draw(noise.fork(0), mean * Gamma(size, size)._draw(noise.fork(1)))

    def _arguments(self, value: Any) -> tuple[jax.Array, ...]:
        value, mean, size = aligned(value, self.mean, self.size)
        return value, mean, jnp.minimum(size, _POISSON_SIZE)

    def log_prob(self, value: Any) -> jax.Array:
        """The log-probability of each coordinate."""
        return _negative_binomial_log_prob(*self._arguments(value))

    def cdf(self, value: Any) -> jax.Array:
        """The probability that each coordinate is at most ``value``."""
        return _negative_binomial_cdf(*self._arguments(jnp.floor(real(value))))


@smooth
@jax.jit
def _negative_binomial_log_prob(value: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    """``k + size`` trials hold k successes, and the last is a failure."""
    k = jnp.where(_is_count(value), value, 0)
    stretch = (k + size) / (mean + size)
    split = log_multinomial([k, size], [mean * stretch, size * stretch], k + size, whole=False)
    return only_if((mean >= 0) & (size > 0), jnp.where(_is_count(value), split - jnp.log1p(k / size), -jnp.inf))


@smooth
@jax.jit
def _negative_binomial_cdf(value: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    k = jnp.where(_is_count(value), value, 0)
    p, q = mean / (mean + size), size / (mean + size)
    front = p * (k + size) * jnp.exp(_negative_binomial_log_prob(k, mean, size))
    _, cdf = beta_tails(k + 1, size, p, q, q * ((k - mean) + 1), front)
    return only_if((mean >= 0) & (size > 0), _ends(value, value == jnp.inf, cdf))


class EulerMultinomial(Distribution):
    """How many of ``trials`` leave a compartment within ``dt`` by each of several competing routes.

    A member leaves with the chance ``1 - exp(-sum(rates) dt)``, and takes each route in proportion to its rate.

    Args:
        trials: the members, with a shape ``(...)``.
        rates: with the shape ``(..., routes)``, which a draw has too.
        dt: the length of the interval.

    Examples:
        >>> EulerMultinomial(100, [0.2, 0.1], 0.5).sample(jax.random.key(0)).shape
        (2,)
    """

    trials: Any
    rates: Any
    dt: Any = 1.0
    reparameterised: ClassVar[bool] = False

    @smooth
    def _hazards(self) -> tuple[list[jax.Array], jax.Array]:
        """Each route's rate times ``dt``, and whether the arguments are valid."""
        rates = real(self.rates)
        if rates.ndim == 0 or rates.shape[-1] == 0:
            raise ValueError("EulerMultinomial needs a rate for each route. For one route, give a list of one rate.")
        trials, dt, *columns = reals(self.trials, self.dt, *jnp.unstack(rates, axis=-1))
        valid = functools.reduce(jnp.logical_and, [(each >= 0) & (each < jnp.inf) for each in (trials, dt, *columns)])
        return [column * dt for column in columns], valid

    def _draw(self, noise: Noise) -> jax.Array:
        hazards, valid = self._hazards()
        onward = list(itertools.accumulate(reversed(hazards)))[::-1]  # of each route and those after it
        require_room("The mean of an EulerMultinomial", self.trials, -jnp.expm1(-onward[0]))
        left = _binomial_draw(noise.fork(0), _exactly(self.trials), -jnp.expm1(-onward[0]), jnp.exp(-onward[0]))
        valid, counts = valid & (left >= 0), []
        for route, (own, later) in enumerate(zip(hazards, onward[1:], strict=False)):
            both = jnp.where(own + later > 0, own + later, 1)
            counts.append(_binomial_draw(noise.fork(route + 1), left, own / both, later / both))
            left = left - counts[-1]
        return jnp.stack([only_if(valid, count) for count in (*counts, left)], axis=-1)

    @smooth
    def _chances(self) -> tuple[list[jax.Array], jax.Array, jax.Array]:
        """Of each route and of staying, and whether the arguments are valid."""
        hazards, valid = self._hazards()
        whole = sum(hazards[1:], hazards[0])
        slight = whole < 1e-8
        share = jnp.where(slight, 1 - whole / 2, -jnp.expm1(-whole) / jnp.where(slight, 1, whole))
        return [hazard * share for hazard in hazards], jnp.exp(-whole), valid

    def log_prob(self, value: Any) -> jax.Array:
        """The joint log-probability of the counts of all routes."""
        (chances, staying, valid), trials, value = self._chances(), _exactly(self.trials), _exactly(value)
        if value.shape[-1:] != (len(chances),):
            raise ValueError(f"The value has shape {value.shape}. Give a count for each of the {len(chances)} routes.")
        left = jnp.unstack(value, axis=-1)
        counts = reals(_less(trials, sum(left[1:], left[0])), *left, staying)[:-1]
        n, *chances = same_rank(jnp.floor(real(trials)), staying, *chances, counts[0])[:-1]
        possible = functools.reduce(jnp.logical_and, map(_is_count, counts))
        terms = log_multinomial([jnp.where(possible, k, 0) for k in counts], [n * chance for chance in chances], n)
        return only_if(valid, jnp.where(possible, terms, -jnp.inf))

    def cdf(self, value: Any) -> jax.Array:
        """The probability that each route's count is at most its ``value``."""
        chances, _, valid = self._chances()
        chance = only_if(valid[..., None], jnp.minimum(jnp.stack(chances, axis=-1), 1))
        return Binomial(_exactly(self.trials)[..., None], chance).cdf(value)
