"""Prefix sums that are exact, and so monotone, because they are carried in integers."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxpf.kernels.batching import materialise

WIDTH = 16
"""Capacities are multiples of this."""

_UNROLL = 4
_GOLDEN = np.uint32(0x9E3779B9)


@custom_vmap
def sequential_sum(values: jax.Array) -> jax.Array:
    """A plain loop, which XLA compiles to one CPU kernel that is several times faster than ``cumsum``."""

    def body(turn: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        total, sums = carry
        for offset in range(_UNROLL):
            index = turn * _UNROLL + offset
            total = total + lax.dynamic_index_in_dim(values, index, keepdims=False)
            sums = lax.dynamic_update_index_in_dim(sums, total, index, 0)
        return total, sums

    turns = jnp.uint32(values.size // _UNROLL)
    return lax.fori_loop(jnp.uint32(0), turns, body, (jnp.zeros((), values.dtype), jnp.empty_like(values)))[1]


@sequential_sum.def_vmap
def _end_to_end(size: int, mapped: list[bool], values: jax.Array) -> tuple[jax.Array, bool]:
    # Integers wrap around without loss, so a batch is one long sum, less what came before each row.
    sums = sequential_sum(materialise(lambda: values).ravel()).reshape(values.shape)
    return sums - jnp.pad(sums[:-1, -1:], ((1, 0), (0, 0))), True


def parallel_sum(values: jax.Array) -> jax.Array:
    """The prefix sum for accelerators."""
    return jnp.cumsum(values)


def prefix_sum(values: jax.Array) -> jax.Array:
    """The running total of a vector of integers, whose length is a multiple of ``WIDTH``."""
    return lax.platform_dependent(values, cpu=sequential_sum, default=parallel_sum)


def fixed_point(weights: jax.Array, total: jax.Array) -> jax.Array:
    """Non-negative weights as integers whose sum cannot overflow. ``total`` is the weights' sum, roughly.

    The scale is a power of two, so the result does not depend on the rounding of ``total``, which varies with the
    shape of a batch. Rounding is dithered: many tiny weights keep their joint mass, and a zero stays zero.
    """
    info = jnp.finfo(weights.dtype)
    integer = np.dtype(f"int{info.bits}")
    exponent = lax.bitcast_convert_type(total, integer) >> info.nmant
    power = lax.bitcast_convert_type(exponent << info.nmant, weights.dtype)
    dither = ((jnp.arange(weights.size, dtype=jnp.uint32) * _GOLDEN) >> 8).astype(jnp.int32).astype(weights.dtype)
    return (weights * (2.0 ** (info.bits - 3) / power) + dither * 2.0**-24).astype(integer)
