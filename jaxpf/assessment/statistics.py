"""Where an observation falls in its predictive distribution: its rank and its probability integral transform."""

import jax
import jax.numpy as jnp


def rank(fictitious: jax.Array, value: jax.Array, uniform: jax.Array) -> jax.Array:
    """How many fictitious observations (along the last axis) lie below ``value``. ``uniform`` breaks ties."""
    below = (fictitious < value[..., None]).sum(-1, dtype=jnp.int32)
    tied = (fictitious == value[..., None]).sum(-1, dtype=jnp.int32)
    return below + jnp.minimum((uniform * (tied + 1)).astype(jnp.int32), tied)


def pit(cdfs: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted mean over particles (along the last axis) of their ``cdfs`` at the observation."""
    return jnp.clip(jnp.where((weights > 0) & ~jnp.isnan(cdfs), weights * cdfs, 0).sum(-1), 0, 1)
