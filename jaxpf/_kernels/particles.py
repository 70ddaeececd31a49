"""Map a function over particles, and gather them by index."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxpf._kernels.cpu import gather as cpu
from jaxpf._kernels.dispatch import with_cpu_form
from jaxpf._kernels.substitutes import with_substitutes
from jaxpf._kernels.vectors import apart, together


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function of one particle over the last axis of its arguments."""
    mapped = jax.vmap(lambda arguments: apart(function(*together(arguments)), 0), in_axes=-1, out_axes=-1)
    return lambda *arguments: together(with_substitutes(mapped)(apart(arguments)))


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def plain_gather(leaf: jax.Array, indices: jax.Array) -> jax.Array:
    """As ``take``, for one array. It can fuse with the arithmetic around it, but on a CPU is slower on its own."""
    return leaf.at[..., indices.astype(jnp.uint32)].get(mode="promise_in_bounds")  # unsigned: no wrap-around to check


_gather = with_cpu_form(cpu.gather, linear=True)(plain_gather)


def take(tree: Any, indices: jax.Array) -> Any:
    """Gather particles by indices that are known to be in range."""
    chex.assert_rank(indices, 1)
    return together(jax.tree.map(lambda leaf: _gather(leaf, indices), apart(tree)))
