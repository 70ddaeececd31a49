"""Steps that a controller takes back.

The last ``depth + 1`` clouds lie in a ring, along a leading axis. An order to go back moves the filter's position
behind the steps that are done. It catches up at the new count, and then makes another attempt at the present step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.particles import select
from jaxpf._kernels.random import real_dtype
from jaxpf.control import Order
from jaxpf.core.packed import PackedCloud
from jaxpf.core.repeats import Repeats

MAX_ATTEMPTS = 16
"""A step is accepted after this many retries, whatever the controller says."""


class Retries(NamedTuple):
    """What a filter that retries must remember."""

    behind: jax.Array
    """The accepted steps that are still to be done again."""
    tick: jax.Array
    """The steps taken, repeats included: each gets random numbers of its own."""
    attempt: jax.Array
    work: jax.Array
    """The particle-steps spent on the present step so far."""
    first: Any
    """The rank and PIT of the first attempt at the present step, which alone is a prediction."""
    repeats: Repeats | None
    """None unless the controller ``merges_repeats``. Their cloud lies in the ring, after the present one."""


def none_yet(statistics: Any, repeats: Repeats | None) -> Retries:
    """Before the first step."""
    zero = jnp.int32(0)
    return Retries(zero, zero, zero, jnp.zeros((), real_dtype()), statistics, repeats)


def new_ring(cloud: PackedCloud, depth: int) -> PackedCloud:
    """A ring with ``cloud`` in every place."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (depth + 1, *leaf.shape)), cloud)


def restarted_ring(cloud: PackedCloud, depth: int, position: jax.Array) -> PackedCloud:
    """A ring that has ``cloud`` after ``position`` steps, and no earlier one. A count of 0 marks an empty place."""
    return write_ring(new_ring(cloud._replace(count=jnp.int32(0)), depth), position, cloud)


def steps_held(ring: PackedCloud, position: jax.Array) -> jax.Array:
    """How many steps can be done again, counting the one that follows ``position``."""
    places = len(ring.count)
    return ((ring.count > 0) & (jnp.arange(places) != (position + 1) % places)).sum(dtype=jnp.int32)


def read_ring(ring: PackedCloud, position: jax.Array) -> PackedCloud:
    """The cloud after ``position`` steps."""
    place = position.astype(jnp.uint32) % len(ring.count)
    return jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, place, keepdims=False), ring)


def write_ring(ring: PackedCloud, position: jax.Array, cloud: PackedCloud) -> PackedCloud:
    """The ring with this cloud after ``position`` steps."""
    place = position.astype(jnp.uint32) % len(ring.count)
    return jax.tree.map(lambda rows, leaf: lax.dynamic_update_index_in_dim(rows, leaf, place, 0), ring, cloud)


def obey(retries: Retries, order: Order, furthest: Any, work: jax.Array, statistics: Any) -> tuple[Retries, jax.Array]:
    """The retries after one more step, and whether it was accepted. Orders count only at the present step."""
    present = retries.behind == 0
    back = jnp.clip(jnp.asarray(order.back, jnp.int32), 0, furthest)
    accepted = present & ((back == 0) | (retries.attempt >= MAX_ATTEMPTS))
    after = Retries(
        behind=jnp.where(accepted, 0, jnp.where(present, back, retries.behind) - 1),
        tick=retries.tick + 1,
        attempt=jnp.where(accepted, 0, retries.attempt + present),
        work=jnp.where(accepted, 0, work),
        first=select(retries.attempt == 0, statistics, retries.first),
        repeats=retries.repeats,
    )
    return after, accepted


def note_repeat(retries: Retries, repeated: jax.Array, log_predictive: jax.Array, pit: Any) -> Retries:
    """Keep what an attempt found, if it is to be ``repeated``. Otherwise forget all earlier ones."""
    if retries.repeats is None:
        return retries
    more = Repeats(retries.repeats.attempts + 1, log_predictive, pit)
    return retries._replace(repeats=select(repeated, more, jax.tree.map(jnp.zeros_like, more)))
