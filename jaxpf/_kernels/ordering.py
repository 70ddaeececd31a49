"""Put particles in an order in which neighbours are close: that of buckets along a Hilbert curve."""

import functools

import jax
import jax.numpy as jnp

from jaxpf._kernels.cpu import sums as cpu
from jaxpf._kernels.dispatch import computed_once, with_cpu_form

MOST_COORDINATES = 16
_BITS = 20  # of a place on the curve


def order_along_curve(scores: list[jax.Array], count: jax.Array) -> jax.Array:
    """The slots in order, with padding last. ``scores`` has each coordinate of all particles, in standard deviations.

    There are as many buckets as particles, so the order is wrong by a place or two, which costs next to no variance.
    """
    units = [jnp.nan_to_num(0.5 + 0.5 * score * jax.lax.rsqrt(score * score + 2.25)) for score in scores]
    place = units[0] if len(units) == 1 else _hilbert(units)
    slot = jnp.arange(place.size, dtype=jnp.int32)
    return stable_order(jnp.where(slot < count, jnp.clip((place * count).astype(jnp.int32), 0, count - 1), slot))


@with_cpu_form(cpu.stable_order)
def stable_order(buckets: jax.Array) -> jax.Array:
    """``argsort`` of whole numbers that are below the vector's length."""
    return jnp.argsort(buckets, stable=True).astype(buckets.dtype)


def _hilbert(units: list[jax.Array]) -> jax.Array:
    """From points of the unit cube to their places on the curve, from 0 to 1, after Skilling (2004)."""
    bits = _BITS // len(units)
    axes = [jnp.clip((unit * 2**bits).astype(jnp.int32), 0, 2**bits - 1) for unit in units]
    code = jnp.zeros_like(axes[0])
    for level in reversed(range(bits)):
        lower = 2**level - 1
        for number in range(len(axes)):  # each cell is a copy of the whole, reflected or with two axes exchanged
            bit = (axes[number] >> level) & 1
            code = 2 * code + bit
            exchanged = jnp.where(bit == 1, 0, (axes[0] ^ axes[number]) & lower)
            axes[number] ^= exchanged
            axes[0] ^= exchanged ^ (bit * lower)
    code = computed_once(code)
    rank = functools.reduce(lambda gray, shift: gray ^ (gray >> shift), (1, 2, 4, 8, 16), code)
    return (rank.astype(units[0].dtype) + 0.5) * 2.0 ** -(bits * len(units))
