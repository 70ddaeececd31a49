"""Control flow that stays real control flow under ``vmap``, and mapping over particles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap


@custom_vmap
def batch_max(value: jax.Array) -> jax.Array:
    """Return the scalar ``value``; under ``vmap``, its maximum over the batch, as an unmapped value.

    A ``cond`` or ``switch`` on a mapped value runs every branch, and a ``while_loop`` copies its whole carry at each
    turn. Branching on the maximum makes the batch take one path together.
    """
    return value


@batch_max.def_vmap
def _reduce_batch(size: int, mapped: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return batch_max(jnp.max(value, axis=0) if mapped[0] else value), False


@custom_vmap
def own_column(table: jax.Array, index: jax.Array) -> jax.Array:
    """``table[..., index]``, for use under a ``vmap`` whose ``index`` is 0, 1, 2...: there it needs no gather."""
    return table[..., index]


@own_column.def_vmap
def _all_columns(size: int, mapped: list[bool], table: jax.Array, index: jax.Array) -> tuple[jax.Array, bool]:
    if mapped[0]:
        return jax.vmap(lambda t, i: t[..., i], in_axes=(0, 0 if mapped[1] else None))(table, index), True
    return jnp.moveaxis(table, -1, 0), True


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function of one particle over the last axis of its arguments."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def take(tree: Any, indices: jax.Array) -> Any:
    """Gather particles by indices that are known to be in range."""
    unsigned = indices.astype(jnp.uint32)  # spares the wrap-around of negative indices
    return jax.tree.map(lambda leaf: leaf.at[..., unsigned].get(mode="promise_in_bounds"), tree)


def materialise(function: Callable[[], Any]) -> Any:
    """Compute ``function()`` once, into memory.

    XLA's CPU compiler copies cheap-looking integer arithmetic into every consumer, and then fails to vectorise the
    result. It drops optimisation barriers before it fuses, but it never fuses across a conditional.
    """

    def zeros() -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))

    return lax.cond(lax.optimization_barrier(jnp.array(True)), function, zeros)
