"""Monte Carlo error from one run, by common descent (Chan and Lai, 2013; Lee and Whiteley, 2018).

Three rows of labels say which particles share an ancestor. Row 0 goes back to the start, for the likelihood. In time
all particles share that one, so the mean uses rows 1 and 2, which restart in turn and go back ``LAG`` to ``2 * LAG``
steps (after Olsson and Douc, 2019).
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.particles import take
from jaxpf._kernels.sums import prefix_sum
from jaxpf.core.cloud import Cloud

LAG = 8


def founders(capacity: int) -> jax.Array:
    """Everyone a family of their own."""
    return jnp.tile(jnp.arange(capacity, dtype=jnp.int32), (3, 1))


def inherit(families: jax.Array | None, ancestors: jax.Array, number: jax.Array) -> jax.Array | None:
    """The offspring's labels. Ancestors are in order, so families are contiguous and can be renumbered from 0."""
    if families is None:
        return None
    labels = take(families, ancestors)
    labels = jax.vmap(prefix_sum)((jnp.diff(labels, prepend=labels[:, :1]) != 0).astype(jnp.int32))
    restart = jnp.array([number == 1, number % (2 * LAG) == 1, number % (2 * LAG) == LAG + 1])
    return jnp.where(restart[:, None], founders(ancestors.size), labels)


def _squared_family_sums(values: jax.Array, labels: jax.Array) -> jax.Array:
    return (jnp.zeros_like(values).at[..., labels].add(values, indices_are_sorted=True) ** 2).sum(-1)


def mean_error(cloud: Cloud, mean: Any, number: jax.Array) -> Any:
    """The standard error of the filter mean."""
    assert cloud.slots.families is not None
    labels = jnp.where((number - 1) % (2 * LAG) < LAG, cloud.slots.families[2], cloud.slots.families[1])

    def error(leaf: jax.Array, centre: jax.Array) -> jax.Array:
        return jnp.sqrt(_squared_family_sums(cloud.normalised * (leaf - centre[..., None]), labels))

    return jax.tree.map(error, cloud.particles, mean)


def coalescence(cloud: Cloud) -> jax.Array:
    """The chance that two particles drawn by weight descend from the same first particle."""
    assert cloud.slots.families is not None
    return _squared_family_sums(cloud.normalised, cloud.slots.families[0])


def log_inflation(counts: jax.Array) -> jax.Array:
    """Each step's term of the correction in ``likelihood_variance``."""
    return -jnp.log1p(-1 / jnp.asarray(counts))


def likelihood_variance(coalesced: jax.Array, inflation: jax.Array) -> jax.Array:
    """Lee and Whiteley's estimate of var(Z) / Z². ``inflation`` is the sum of ``log_inflation`` over the steps."""
    return 1 - jnp.exp(inflation + jnp.log1p(-jnp.minimum(coalesced, 1)))
