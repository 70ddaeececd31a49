"""A particle count that needs no tuning."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxpf import checks
from jaxpf.assessment.thresholds import FAR
from jaxpf.control.base import Controller, Evidence, Order
from jaxpf.control.surprise import SURPRISE, tail_probability

# Tuned: these were chosen by their cost and error on the models of benchmarks.controllers and benchmarks.trust.
_BASE = 1024  # the least count at accuracy 1: a step then adds about 0.001 to the log-likelihood's variance
_PER_INHERITANCE = 2.0  # how much of a cloud's error returns in later steps, for each unit of inheritance
_LEAST_ESS = 1 / 32  # as a share of the base count; below it a step is retried
_LEAST_DIVERSITY = 1 / 4  # as a share of the base count; below it the count rises
_SPREAD_POWER = 0.5  # the count follows the filter's standard deviation, over its typical value
_SPREAD_RANGE = 8.0  # and rises at most this many times for it
_MEMORY = 50  # the steps that the running means reach back
_GROWTH = 4  # of the count, at each retry
_FIRST_BACK = 4  # the steps that the first retry does again
_FURTHER_BACK = 2  # and how many more each later one does
_MOST_ATTEMPTS = 12  # at a step that is repeated at the maximum
_ESS_PER_SAVING = 2.0  # a step is worth repeating if its ESS is below this many times the savings
# The budget for retries and repeats, in steps at the usual count.
_SAVINGS = 150.0  # at the start: enough for two retries of one step, which cost 4 x 4 + 6 x 16
_INCOME = 0.5  # for each step, so that in the long run they add at most half to the cost
_MOST_SAVINGS = 800.0


class _State(NamedTuple):
    seen: jax.Array
    spread: jax.Array
    """The running mean of the log of the filter's variance."""
    efficiency: jax.Array
    """The running mean of -log(1 + u), where u / count is what a step adds to the log-likelihood's variance."""
    savings: jax.Array
    """What may still be spent on repeats, and on retries that do not help."""
    spent: jax.Array
    """On the retries of the present step."""


class Auto(Controller, kw_only=True):
    """Spend particles where they are needed, and take back steps that went wrong.

    There are at least 1,024 x ``accuracy`` particles, and ``maximum`` in the first steps. Their number rises:

    - in proportion to the typical variance of the weights, and to how much of it later steps inherit;
    - after a step that leaves the state more uncertain than usual;
    - when a coordinate of the state has fewer than 256 x ``accuracy`` distinct values left.

    If an observation lies in the outer 1e-4 of its predictive distribution, or the effective sample size falls below 32
    x ``accuracy``, the last four steps are taken again with four times the particles, then six steps with sixteen
    times, and so on. A step that stays in the outer 1e-5 is ``unexplained``, and its retries are charged to a budget.
    Where even ordinary steps need ``maximum``, the same budget lets a hard step draw each particle up to 12 times.

    Args:
        accuracy: cost is about proportional to it, and Monte Carlo variance to its inverse. At least 0.002.
        maximum: the most particles in a step.
        retries: whether to take steps again, which biases the likelihood. Without them it is unbiased, and the filter
            can be differentiated.

    Raises:
        ValueError: if a setting is out of its range.

    Examples:
        >>> Auto(accuracy=2).maximum
        16384
    """

    accuracy: float | jax.Array = 1.0
    maximum: int = 16384
    retries: bool = True

    traced: ClassVar[tuple[str, ...]] = ("accuracy",)
    draws: ClassVar[int] = 15
    window: ClassVar[int] = 50
    merges_repeats: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.within("accuracy", self.accuracy, 0.002, 1e6)
        if not checks.is_traced(self.accuracy):
            object.__setattr__(self, "accuracy", float(self.accuracy))
        object.__setattr__(self, "maximum", checks.whole("maximum", self.maximum))
        super().__post_init__()

    @property
    def initial(self) -> Any:
        """All that may be had, or a share of it below accuracy 1: no retry can draw from a wide initial law again."""
        count = self.accuracy * max(self.maximum, _BASE)
        if checks.is_traced(count):
            return jnp.clip(jnp.round(count), self.minimum, self.maximum).astype(jnp.int32)
        return min(max(round(float(count)), self.minimum), self.maximum)

    minimum = property(lambda self: min(8, self.maximum))
    depth = property(lambda self: _FIRST_BACK + 2 * _FURTHER_BACK if self.retries else 0)

    def init(self) -> _State:
        """Nothing seen, and enough savings for two retries of one step."""
        return _State(*map(jnp.asarray, (0.0, 0.0, 0.0, _SAVINGS, 0.0)))

    def watch(self, state: _State, evidence: Evidence) -> tuple[_State, Order]:
        """Retry the step with more particles, or repeat it at the maximum, or accept it and choose the next count."""
        base, tail = _BASE * self.accuracy, tail_probability(evidence)
        surprised = tail < SURPRISE
        troubled = surprised | (evidence.ess < _LEAST_ESS * base)
        learnt, count = _learn(state, evidence, base, surprised)

        larger = jnp.minimum(evidence.count * _GROWTH, self.maximum)
        back = jnp.minimum(_FIRST_BACK + _FURTHER_BACK * evidence.attempt, jnp.minimum(evidence.number, self.depth))
        spent = state.spent + back * (larger / _usual(state, base))
        can_grow = larger > evidence.count
        retry = troubled & can_grow & (spent <= state.savings) & self.retries

        # Where ordinary steps need the maximum, a hard one cannot have more slots. It gets more draws for each.
        starved = ~can_grow & (2 * _usual(learnt, base) >= self.maximum)
        thin = evidence.ess < _ESS_PER_SAVING * self.accuracy * state.savings  # as savings run low, only the hardest
        affordable = (state.spent + 1 <= state.savings) & (evidence.attempt + 1 < _MOST_ATTEMPTS)
        repeat = starved & (troubled | thin) & affordable & self.retries

        unexplained = (tail < FAR) & self.retries
        savings = jnp.minimum(state.savings + _INCOME - state.spent * unexplained, _MOST_SAVINGS)
        accepted = learnt._replace(savings=savings, spent=jnp.zeros_like(spent))
        taken_back = state._replace(savings=state.savings - repeat, spent=jnp.where(retry, spent, state.spent))
        again = retry | repeat
        state = jax.tree.map(lambda a, b: jnp.where(again, a, b), taken_back, accepted)
        return state, Order(jnp.where(again, larger, count), back * retry + repeat, unexplained)


def _usual(state: _State, base: Any) -> jax.Array:
    """The count for a typical step."""
    return base * jnp.maximum(1, jnp.expm1(-state.efficiency))


def _learn(state: _State, evidence: Evidence, base: Any, surprised: jax.Array) -> tuple[_State, jax.Array]:
    """The running means, and the next count, if this step is accepted."""
    # A surprise or a gap says nothing of what is typical. Nor does the first step, which meets the initial law.
    ordinary = ~surprised & ~jnp.isnan(evidence.observation).all() & (evidence.number > 1)
    rate, spread = ordinary / jnp.minimum(state.seen + 1, _MEMORY), _log_spread(evidence)
    unevenness = (evidence.count / evidence.ess - 1) * (1 + _PER_INHERITANCE * jnp.maximum(evidence.inheritance, 0))
    learnt = state._replace(
        seen=state.seen + ordinary,
        spread=state.spread + rate * (spread - state.spread),
        efficiency=state.efficiency + rate * (-jnp.log1p(unevenness) - state.efficiency),
    )
    factor = jnp.clip(jnp.exp(_SPREAD_POWER * (spread - learnt.spread)), 1, _SPREAD_RANGE)
    for_weights = _usual(state, base) * jnp.where(state.seen > 0, factor, 1)
    for_diversity = _LEAST_DIVERSITY * base * evidence.count / evidence.diversity
    # The base times a power of two fills a compiled capacity, and seldom changes it.
    count = base * 2 ** jnp.round(jnp.log2(jnp.maximum(for_weights, for_diversity) / base))
    return learnt, jnp.where(state.seen > 0, count, jnp.maximum(count, evidence.count))


def _log_spread(evidence: Evidence) -> jax.Array:
    """The mean log-variance over the state's coordinates, whose changes do not depend on their units."""

    def floored(variance: jax.Array, particles: jax.Array) -> jax.Array:
        # A coordinate without noise has a variance of mere rounding, whose log would swing wildly.
        real = jnp.issubdtype(particles.dtype, jnp.floating)
        return jnp.ravel(variance + ((1e-5 * particles[..., 0]) ** 2 + 1e-30 if real else 1 / 12))

    leaves = jax.tree.leaves(jax.tree.map(floored, evidence.variance, evidence.particles))
    return jnp.log(jnp.concatenate(leaves)).mean()
