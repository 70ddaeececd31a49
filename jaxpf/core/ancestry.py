"""The particles' descent, and the Monte Carlo error that one run can read from it.

Three rows of labels say which particles share an ancestor (Chan and Lai, 2013; Lee and Whiteley, 2018).
Row 0 goes back to the start, for the likelihood. In time
all particles share that one, so the mean uses rows 1 and 2, which restart in turn and go back ``LAG`` to ``2 * LAG``
steps (after Olsson and Douc, 2019).
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.ordering import stable_order
from jaxpf._kernels.particles import take
from jaxpf._kernels.sums import prefix_sum
from jaxpf._kernels.vectors import apart, together
from jaxpf.core.context import Now
from jaxpf.core.packed import PackedCloud, Slots
from jaxpf.core.spec import FilterSpec

LAG = 8


def founders(capacity: int) -> jax.Array:
    """Everyone a family of their own."""
    return jnp.tile(jnp.arange(capacity, dtype=jnp.int32), (3, 1))


def with_founders(spec: FilterSpec, cloud: PackedCloud) -> PackedCloud:
    """A cloud with no past, and with what the run tracks of its particles' descent."""
    lag, slots = spec.options.lag, cloud.slots
    if spec.options.error_bars or spec.controller.uses_ancestry:
        slots = slots._replace(families=founders(cloud.capacity))
    if lag is not None:
        trail = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lag + 1, *leaf.shape)), _numbered(cloud))
        slots = slots._replace(trail=apart(trail))
    return cloud._replace(slots=slots)


def inherit(now: Now, before: PackedCloud, ancestors: jax.Array, after: PackedCloud) -> PackedCloud:
    """``after``, with the families and the trails of its ancestors."""
    slots = after.slots
    if before.slots.families is not None:
        labels, number = take(before.slots.families, ancestors), now.step.number
        labels = jax.vmap(_renumbered_in_order if now.filter.is_built_in else _renumbered)(labels)
        restart = jnp.array([number == 1, number % (2 * LAG) == 1, number % (2 * LAG) == LAG + 1])
        slots = slots._replace(families=jnp.where(restart[:, None], founders(ancestors.size), labels))
    if before.slots.trail is not None:
        past = take(together(before.slots.trail), ancestors)
        trail = jax.tree.map(lambda new, old: jnp.concatenate([new[None], old[:-1]]), _numbered(after), past)
        slots = slots._replace(trail=apart(trail))
    return after._replace(slots=slots)


def _numbered(cloud: PackedCloud) -> tuple[Any, jax.Array]:
    return cloud.particles, jnp.arange(cloud.capacity, dtype=jnp.int32)


def families_on_trail(cloud: PackedCloud) -> jax.Array:
    """The effective number of different ancestors at the far end of the trails."""
    _, slots = together(cloud.slots.trail)
    return 1 / _squared_family_sums(cloud.normalised, slots[-1] % cloud.capacity)


def _renumbered_in_order(labels: jax.Array) -> jax.Array:
    """Labels from 0, so that they fit any capacity that holds the count. Here each family is contiguous."""
    return prefix_sum((jnp.diff(labels, prepend=labels[:1]) != 0).astype(jnp.int32))


def _renumbered(labels: jax.Array) -> jax.Array:
    return take(prefix_sum(jnp.zeros_like(labels).at[labels].set(1)), labels) - 1


def among_siblings(cloud: PackedCloud, ancestors: jax.Array) -> tuple[PackedCloud, jax.Array]:
    """The cloud and its ancestors, sorted so that siblings are neighbours, as the diagnostics expect."""
    slot = jnp.arange(cloud.capacity, dtype=jnp.int32)
    order = stable_order(jnp.where(slot < cloud.count, ancestors, cloud.capacity - 1))
    slots = Slots(apart(take(cloud.particles, order)), None, take(cloud.slots.weights, order))
    return cloud._replace(slots=slots), take(ancestors, order)


def _squared_family_sums(values: jax.Array, labels: jax.Array) -> jax.Array:
    return (jnp.zeros_like(values).at[..., labels].add(values) ** 2).sum(-1)


def mean_error(cloud: PackedCloud, mean: Any, number: jax.Array) -> Any:
    """The standard error of the filter mean."""
    assert cloud.slots.families is not None
    labels = jnp.where((number - 1) % (2 * LAG) < LAG, cloud.slots.families[2], cloud.slots.families[1])

    def error(leaf: jax.Array, centre: jax.Array) -> jax.Array:
        return jnp.sqrt(_squared_family_sums(cloud.normalised * (leaf - centre[..., None]), labels))

    return jax.tree.map(error, cloud.particles, mean)


def coalescence(cloud: PackedCloud) -> jax.Array:
    """The chance that two particles drawn by weight descend from the same first particle."""
    assert cloud.slots.families is not None
    return _squared_family_sums(cloud.normalised, cloud.slots.families[0])


def log_inflation(counts: jax.Array) -> jax.Array:
    """Each step's term of the correction in ``likelihood_variance``."""
    return -jnp.log1p(-1 / jnp.asarray(counts))


def likelihood_variance(coalesced: jax.Array, inflation: jax.Array) -> jax.Array:
    """Lee and Whiteley's estimate of var(Z) / Z². ``inflation`` is the sum of ``log_inflation`` over the steps."""
    return 1 - jnp.exp(inflation + jnp.log1p(-jnp.minimum(coalesced, 1)))
