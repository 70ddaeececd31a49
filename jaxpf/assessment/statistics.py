"""Where an observation falls in its predictive distribution: the rank A and the probability integral transform B."""

import jax
import jax.numpy as jnp


def rank(fictitious: jax.Array, value: jax.Array, uniform: jax.Array) -> jax.Array:
    """A: how many fictitious observations (along the last axis) lie below ``value``. ``uniform`` breaks ties."""
    below = (fictitious < value[..., None]).sum(-1, dtype=jnp.int32)
    tied = (fictitious == value[..., None]).sum(-1, dtype=jnp.int32)
    return below + jnp.minimum((uniform * (tied + 1)).astype(jnp.int32), tied)


def pit(cdf: jax.Array, mass: jax.Array | None, weights: jax.Array, uniform: jax.Array) -> jax.Array:
    """B: the weighted mean over particles of the cdf at the observation.

    A discrete observation has a ``mass`` of its own, and B is then uniform within the cdf's jump.
    """
    below = cdf if mass is None else cdf - uniform[..., None] * mass
    return jnp.clip(jnp.where((weights > 0) & ~jnp.isnan(below), weights * below, 0).sum(-1), 0, 1)
