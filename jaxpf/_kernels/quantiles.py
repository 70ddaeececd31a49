"""Weighted quantiles."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.cpu.quantiles import by_bisection
from jaxpf._kernels.dispatch import with_cpu_form

_SHORT_OF = 1 - 1e-6  # a sum of weights may fall short of its level by rounding


@with_cpu_form(by_bisection)
def _least_reaching(values: jax.Array, weights: jax.Array, *, shares: tuple[float, ...]) -> jax.Array:
    ordered, weights = lax.sort((values, weights), num_keys=1)
    cumulative = jnp.cumsum(weights, -1)
    targets = jnp.array(shares, weights.dtype).reshape((-1,) + (1,) * values.ndim) * cumulative[..., -1:]
    return jnp.where((cumulative >= targets) & (weights > 0), ordered, jnp.inf).min(-1)


def weighted_quantiles(values: jax.Array, weights: jax.Array, levels: tuple[float, ...]) -> jax.Array:
    """For each level, the least value at or below which that share of the weight lies.

    They are taken over the last axis, and the levels are the first axis of the result.
    """
    values, weights = jnp.broadcast_arrays(values.astype(weights.dtype), weights)
    return _least_reaching(values, weights, shares=tuple(level * _SHORT_OF for level in levels))
