"""Whether an observation lies far outside what the particles predicted."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from jaxpf.control.base import Evidence

SURPRISE = 1e-4
"""Judgement: a tail probability that more particles should look into. An exact filter meets it once in 5,000 steps."""
_FEW, _EVEN = 3.0, 0.9  # an effective sample size, and its share of the count


def tail_probability(evidence: Evidence) -> jax.Array:
    """How far out the most extreme coordinate lies, allowing for their number. 1 if all are missing, 0 if impossible.

    It does not need uneven weights: particles that are all equally wrong have a full effective sample size.
    """
    if evidence.pit is not None:
        tails = jnp.minimum(evidence.pit, 1 - evidence.pit)
    else:
        # A rank at either end cannot say how far beyond the draws the observation lies; their spread can. It is easily
        # fooled by a skewed law, so the weights must bear it out: a few particles explain the observation, or none.
        draws, y = evidence.fictitious, evidence.observation
        assert draws is not None
        beyond = jnp.maximum(draws.min(-1) - y, y - draws.max(-1))
        spread = draws.std(-1)
        borne_out = (evidence.ess < _FEW) | ((evidence.ess > _EVEN * evidence.count) & (spread > 0))
        tails = jnp.where((beyond > 0) & borne_out, ndtr(-1.7 - beyond / spread), 1)
    observed = ~jnp.isnan(evidence.observation)
    tail = jnp.where(observed, tails, 1).min() * jnp.maximum(observed.sum(), 1)
    return jnp.where(evidence.log_predictive == -jnp.inf, 0, tail)
