"""A gather that lays a batch's runs end to end, because one index is faster than two."""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxpf._kernels.cpu.fusion import materialise


@custom_vmap
def gather(leaf: jax.Array, indices: jax.Array) -> jax.Array:
    """``leaf[..., indices]``."""
    return leaf.at[..., indices.astype(jnp.uint32)].get(mode="promise_in_bounds")


@gather.def_vmap
def _end_to_end(size: int, mapped: list[bool], leaf: jax.Array, indices: jax.Array) -> tuple[jax.Array, bool]:
    if not mapped[0] or leaf.ndim != 2 or leaf.size >= 2**31:
        return jax.vmap(gather.fun, tuple(0 if flag else None for flag in mapped))(leaf, indices), True
    places = materialise(lambda: indices + leaf.shape[1] * jnp.arange(size, dtype=indices.dtype)[:, None])
    return materialise(lambda: gather(leaf.ravel(), places.ravel())).reshape(places.shape), True
