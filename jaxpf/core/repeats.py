"""More draws than there are slots: a step that is repeated at the largest count is merged with its earlier attempts.

Each slot keeps one of its particles, chosen by weight, and gives it their mean weight. That is again a properly
weighted cloud. Where few particles count they seldom meet in a slot, and k attempts are worth k times the particles.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpf._kernels.lattice import Lattice
from jaxpf._kernels.particles import select
from jaxpf._kernels.random import Stream, real_dtype
from jaxpf.core.normalise import Weighed
from jaxpf.core.packed import PackedCloud


class Repeats(NamedTuple):
    """The attempts at the present step that the next is to be merged with. Between two steps there are none."""

    attempts: jax.Array
    log_predictive: jax.Array
    pit: Any


def no_repeats(pit: Any) -> Repeats:
    """For PITs like this one."""
    return Repeats(jnp.int32(0), jnp.zeros((), real_dtype()), jax.tree.map(jnp.zeros_like, pit))


def merge(stream: Stream, earlier: PackedCloud, repeats: Repeats, weighed: Weighed, pit: Any) -> tuple[Weighed, Any]:
    """An attempt and its PIT, joined with the ``earlier`` ones. Without any, both stay exactly as they are."""
    attempts, new = repeats.attempts.astype(real_dtype()), weighed.cloud
    log_earlier = jnp.where(attempts > 0, repeats.log_predictive + jnp.log(jnp.maximum(attempts, 1)), -jnp.inf)
    has_weight = log_earlier > -jnp.inf
    log_sum = jnp.where(has_weight, jnp.logaddexp(log_earlier, weighed.log_predictive), weighed.log_predictive)
    log_predictive = log_sum - jnp.log1p(attempts)

    odds = jnp.where(has_weight, log_earlier - weighed.log_predictive + jnp.log(new.total / earlier.total), -jnp.inf)
    of_earlier, of_new = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)
    weights = of_earlier * earlier.slots.weights + of_new * new.slots.weights
    # Reading the earlier weights a second time would make the compiler copy the whole ring.
    keeps = Lattice().uniform(stream, 1, new.capacity)[0] * weights > of_new * new.slots.weights
    total = of_earlier * earlier.total + of_new * new.total

    slots = select(keeps, *(each.slots._replace(log_weights=None, weights=None) for each in (earlier, new)))
    log_weights, log_total = select(
        has_weight, (jnp.log(weights), jnp.log(total)), (new.slots.log_weights, new.log_total)
    )
    cloud = PackedCloud(slots._replace(log_weights=log_weights, weights=weights), new.count, total, log_total)
    pit = jax.tree.map(lambda old, now: (attempts * old + now) / (attempts + 1), repeats.pit, pit)
    return Weighed(cloud, log_predictive, weighed.invalid), pit
