"""Ancestors in little memory, for a backward pass to read."""

import jax
import jax.numpy as jnp

from jaxpf._kernels.sums import prefix_sum


def pack(ancestors: jax.Array, tightly: bool) -> jax.Array:
    """Ancestors never decrease, so ``ancestor + slot`` is another number for each: two bits a slot mark those."""
    size = ancestors.size
    if not tightly:
        return ancestors.astype(jnp.uint16 if size <= 2**16 else jnp.int32)
    place = (ancestors + jnp.arange(size, dtype=ancestors.dtype)).astype(jnp.uint32)
    return jnp.zeros(size // 16, jnp.uint32).at[place // 32].add(1 << place % 32, indices_are_sorted=True, mode="drop")


def unpack(stored: jax.Array, size: int) -> jax.Array:
    """The ancestors that ``pack`` was given."""
    if stored.size == size:
        return stored.astype(jnp.int32)
    marked = ((stored[:, None] >> jnp.arange(32, dtype=jnp.uint32)) & 1).astype(jnp.int32).ravel()
    slot = prefix_sum(marked) - 1
    ancestor = jnp.arange(2 * size, dtype=jnp.int32) - slot
    return jnp.zeros(size, jnp.int32).at[jnp.where(marked == 1, slot, size)].set(ancestor, mode="drop")
