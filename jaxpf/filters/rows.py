"""A cloud of real states as a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxpf.core.cloud import Cloud
from jaxpf.core.filter import Filter


def as_rows(filter: Filter, cloud: Cloud) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    """A row for each slot, and the function back from rows to particles."""
    particles = cloud.particles
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(particles)):
        raise ValueError(
            f"{type(filter).__name__} moves the state by real amounts, and this one holds integers. Make them floats, "
            "or use another filter."
        )
    _, as_state = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], particles))
    return jax.vmap(lambda x: ravel_pytree(x)[0])(particles), jax.vmap(as_state)
