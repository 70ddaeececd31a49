"""A particle count that needs no tuning."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from jaxpf import checks
from jaxpf.control.base import Controller, Evidence, Order

_BASE = 128  # the least count at accuracy 1
_SURPRISE = 1e-4  # a tail probability
_EXPLAINED = 3.0  # an effective sample size
_TYPICAL_ESS = 6.0  # the least geometric mean of the ESS at accuracy 1
_SPREAD_POWER, _SPREAD_RANGE = 0.3, 8.0
_MEMORY = 50  # steps
_GROWTH, _FIRST_BACK, _FURTHER_BACK = 4, 4, 2
_SAVINGS, _INCOME, _MOST_SAVINGS = 150.0, 0.5, 800.0  # in steps at the base count


class _State(NamedTuple):
    seen: jax.Array
    spread: jax.Array
    """The running mean of the log of the filter's variance."""
    efficiency: jax.Array
    """The running mean of log(ESS / count)."""
    savings: jax.Array
    """What may still be wasted on retries that do not help."""
    spent: jax.Array
    """On the retries of the present step."""


class Auto(Controller, kw_only=True):
    """Spend particles where they are needed, and take back steps that went wrong.

    Three rules set the count:

    - The base count is 128 x ``accuracy``, or more if the weights are typically so uneven that it would leave an
      effective sample size under 6 x ``accuracy``.
    - After a step that leaves the state more uncertain than usual, the count rises with the filter's variance.
    - If an observation lies in the outer 1e-4 of its predictive distribution and under three particles explain it, the
      last four steps are done again with four times the particles, then six steps with sixteen times, and so on.

    Retries that leave the surprise in place are paid from a budget, and mark the step as ``unexplained``.

    Args:
        accuracy: the dial. Cost is about proportional to it, and Monte Carlo variance to its inverse.
        maximum: the largest count.
        retries: retries bias the likelihood. Without them it is unbiased, and the filter can be differentiated.

    >>> Auto(accuracy=2).initial
    256
    """

    accuracy: Any = 1.0
    maximum: int = 16384
    retries: bool = True

    traced: ClassVar[tuple[str, ...]] = ("accuracy",)
    draws: ClassVar[int] = 15
    window: ClassVar[int] = 50

    def __post_init__(self) -> None:
        checks.within("accuracy", self.accuracy, 0.01, 1e6)
        if not checks.is_traced(self.accuracy):
            object.__setattr__(self, "accuracy", float(self.accuracy))
        object.__setattr__(self, "maximum", checks.whole("maximum", self.maximum))
        super().__post_init__()

    @property
    def initial(self) -> Any:
        """The base count."""
        if checks.is_traced(self.accuracy):
            return jnp.clip(jnp.round(_BASE * self.accuracy), self.minimum, self.maximum).astype(jnp.int32)
        return min(max(round(_BASE * float(self.accuracy)), self.minimum), self.maximum)

    minimum = property(lambda self: min(8, self.maximum))
    depth = property(lambda self: _FIRST_BACK + 2 * _FURTHER_BACK if self.retries else 0)

    def init(self) -> _State:
        """Nothing seen, and enough savings for two retries of one step."""
        return _State(*map(jnp.asarray, (0.0, 0.0, 0.0, _SAVINGS, 0.0)))

    def _count(self, efficiency: jax.Array, factor: Any = 1.0) -> jax.Array:
        """The least count times a power of two: that fills a rung of the ladder, and seldom changes it."""
        wanted = factor * jnp.maximum(1, _TYPICAL_ESS / _BASE * jnp.exp(-efficiency))
        return jnp.minimum(self.accuracy * _BASE * 2 ** jnp.round(jnp.log2(wanted)), self.maximum)

    def watch(self, state: _State, evidence: Evidence) -> tuple[_State, Order]:
        """Retry the step, or accept it and choose the next count."""
        tail = _tail_probability(evidence)
        surprised = (tail < _SURPRISE) & (evidence.ess < _EXPLAINED) | (evidence.log_predictive == -jnp.inf)
        larger = jnp.minimum(evidence.count * _GROWTH, self.maximum)
        back = jnp.minimum(_FIRST_BACK + _FURTHER_BACK * evidence.attempt, jnp.minimum(evidence.number, self.depth))
        spent = state.spent + back * (larger / self._count(state.efficiency))
        retry = surprised & (larger > evidence.count) & (spent <= state.savings) & self.retries

        # A surprise or a gap says nothing of what is typical. Nor does a step whose count was raised by retries.
        ordinary = ~surprised & ~jnp.isnan(evidence.observation).all()
        rate = ordinary / jnp.minimum(state.seen + 1, _MEMORY)
        spread = _log_spread(evidence)
        efficiency = state.efficiency + rate * (jnp.log(evidence.ess / evidence.count) - state.efficiency)
        typical = state.spread + rate * (spread - state.spread)
        factor = jnp.clip(jnp.exp(_SPREAD_POWER * (spread - typical)), 1, _SPREAD_RANGE)
        factor = jnp.where(state.seen > 0, factor, 1)

        stubborn = (tail < _SURPRISE) | surprised
        savings = jnp.minimum(state.savings + _INCOME - state.spent * stubborn, _MOST_SAVINGS)
        accepted = _State(state.seen + ordinary, typical, efficiency, savings, jnp.zeros_like(spent))
        state = jax.tree.map(lambda a, b: jnp.where(retry, a, b), state._replace(spent=spent), accepted)
        unexplained = (evidence.attempt > 0) & ((tail < _SURPRISE / 10) | (evidence.log_predictive == -jnp.inf))
        return state, Order(jnp.where(retry, larger, self._count(efficiency, factor)), back * retry, unexplained)


def _tail_probability(evidence: Evidence) -> jax.Array:
    """How far out the most extreme coordinate lies, allowing for their number. 1 if all are missing."""
    if evidence.pit is not None:
        tails = jnp.minimum(evidence.pit, 1 - evidence.pit)
    else:  # a rank at either end cannot say how far beyond the draws the observation lies; their spread can
        draws, y = evidence.fictitious, evidence.observation
        assert draws is not None
        beyond = jnp.maximum(draws.min(-1) - y, y - draws.max(-1))
        tails = jnp.where(beyond > 0, ndtr(-1.7 - beyond / draws.std(-1)), 1)
    observed = ~jnp.isnan(evidence.observation)
    return jnp.where(observed, tails, 1).min() * jnp.maximum(observed.sum(), 1)


def _log_spread(evidence: Evidence) -> jax.Array:
    """The mean log-variance over the state's coordinates, whose changes do not depend on their units."""

    def floored(variance: jax.Array, particles: jax.Array) -> jax.Array:
        # A coordinate without noise has a variance of mere rounding, whose log would swing wildly.
        real = jnp.issubdtype(particles.dtype, jnp.floating)
        return jnp.ravel(variance + ((1e-5 * particles[..., 0]) ** 2 + 1e-30 if real else 1 / 12))

    leaves = jax.tree.leaves(jax.tree.map(floored, evidence.variance, evidence.particles))
    return jnp.log(jnp.concatenate(leaves)).mean()
