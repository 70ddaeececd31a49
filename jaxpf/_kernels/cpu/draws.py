"""Draws that use both words of each counter, and keep a CPU's vector units full."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxpf._kernels.cpu.fusion import natively_batched, reshaped, side_by_side

_LANES = 8  # of a CPU's vector unit
_CHAINS = 2  # counters encrypted side by side: one alone leaves the CPU waiting for each round


def paired_draws(
    key0: jax.Array,
    key1: jax.Array,
    tick: jax.Array,
    *,
    rows: int,
    size: int,
    generator: Callable[..., tuple[jax.Array, jax.Array]],
    transform: Callable[..., tuple[jax.Array, jax.Array]],
) -> jax.Array:
    """Encrypt each counter once, and lay its two draws side by side."""
    vectors = -(-size // (2 * _LANES))
    chains = math.gcd(vectors, _CHAINS)

    def words() -> list[jax.Array]:
        row = jnp.arange(rows, dtype=jnp.uint32)[:, None]
        index = jnp.arange(vectors * _LANES // chains, dtype=jnp.uint32)[None] * chains
        return [word for chain in range(chains) for word in generator(key0, key1 + row, index + chain, tick)]

    @natively_batched
    def transformed(words: jax.Array) -> jax.Array:
        pairs = reshaped(words, (words.size // 2, 2))
        return reshaped(side_by_side(lambda: transform(*jnp.unstack(pairs, axis=1))), (*words.shape[:-2], -1))

    return transformed(side_by_side(words))[:, :size]
