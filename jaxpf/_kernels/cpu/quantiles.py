"""Weighted quantiles without a sort. A CPU's sort is not vectorised, and cannot be part of a program in one kernel."""

import jax
import jax.numpy as jnp
from jax import lax


def _flipped(bits: jax.Array) -> jax.Array:
    """Between a float's bits and a signed integer that is ordered as the floats are. It is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def by_bisection(values: jax.Array, weights: jax.Array, *, shares: tuple[float, ...]) -> jax.Array:
    """The least values at or below which ``shares`` of the weight lie, found bit by bit: a sum for each bit."""
    size = 8 * values.dtype.itemsize
    integer = jnp.dtype(f"int{size}")
    keys = _flipped(lax.bitcast_convert_type(values, integer))
    targets = jnp.array(shares, weights.dtype).reshape((-1,) + (1,) * (values.ndim - 1)) * weights.sum(-1)

    def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = ends
        middle = (low & high) + ((low ^ high) >> 1)  # their mean, rounded down, without overflow
        below = jnp.where(keys <= middle[..., None], weights, 0).sum(-1)
        reached = (below >= targets) & (below > 0)
        return jnp.where(reached, low, jnp.minimum(middle + 1, high)), jnp.where(reached, middle, high)

    held, limits = weights > 0, jnp.iinfo(integer)
    infinity = _flipped(lax.bitcast_convert_type(jnp.array(jnp.inf, values.dtype), integer))
    highest = jnp.where(held.any(-1), jnp.where(held, keys, limits.min).max(-1), infinity)
    ends = jnp.full(targets.shape, limits.min, integer), jnp.broadcast_to(highest, targets.shape)
    return lax.bitcast_convert_type(_flipped(lax.fori_loop(0, size, halve, ends)[1]), values.dtype)
