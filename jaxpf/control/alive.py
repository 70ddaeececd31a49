"""As many particles as each observation takes, with an unbiased likelihood."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxpf import checks
from jaxpf.assessment.thresholds import FAR
from jaxpf.control.base import Controller, Evidence, Order
from jaxpf.control.surprise import SURPRISE, tail_probability

_TELLING = 8.0  # the effective sample size from which a trial's share of survivors can be scaled up
_GROWTH = 4


class Alive(Controller, kw_only=True):
    """Give each step the particles that leave ``target`` of them alive, as an effective sample size.

    After the alive filters and their bounded form (Sherlock, Golightly and Lee, arXiv:2601.23173), which draw until
    enough particles survive. Here trials find the count: the first has ``target`` particles, and each has four times
    more until some survive and the observation is no surprise. Then the step is taken afresh. The trials are thrown
    away whatever they showed, so the likelihood is unbiased, for any weights, proposal and resampling scheme.

    Args:
        target: each step adds about 1 / target to the variance of the log-likelihood.
        maximum: the most particles in a step. The first has that many, as the initial distribution may be diffuse.

    Raises:
        ValueError: if ``target`` is below 2, or ``maximum`` below 1.

    >>> Alive(target=100).maximum
    65536
    """

    target: float | jax.Array = 512.0
    maximum: int = 65536

    traced: ClassVar[tuple[str, ...]] = ("target",)
    draws: ClassVar[int] = 15
    window: ClassVar[int] = 50
    depth: ClassVar[int] = 1
    discards_trials: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.within("target", self.target, 2, 2**28)
        if not checks.is_traced(self.target):
            object.__setattr__(self, "target", float(self.target))
        object.__setattr__(self, "maximum", checks.whole("maximum", self.maximum))
        super().__post_init__()

    initial = property(lambda self: self.maximum)

    def init(self) -> jax.Array:
        """Whether the next attempt is the one that counts. That is settled before it is drawn."""
        return jnp.array(True)

    def watch(self, state: jax.Array, evidence: Evidence) -> tuple[jax.Array, Order]:
        """Accept the attempt that counts. After a trial, order a larger one or the one that counts."""
        final, tail = state, tail_probability(evidence)
        telling = (evidence.ess >= jnp.minimum(_TELLING, self.target / 2)) & (tail >= SURPRISE)
        count = evidence.count * jnp.where(telling, self.target / evidence.ess, _GROWTH)
        # Having had to search, the step keeps at least the particles that found something.
        count = jnp.maximum(count, evidence.count)
        next_is_final = ~final & (telling | (count >= self.maximum))
        return next_is_final, Order(jnp.where(final, self.target, count), ~final, final & (tail < FAR))
