"""Control flow that a batch of runs takes together, so that it stays real control flow under ``vmap``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxpf._kernels.dispatch import by_platform

T = TypeVar("T")


@custom_vmap
def largest_in_batch(value: jax.Array) -> jax.Array:
    """Return the scalar ``value``; under ``vmap``, its maximum over the batch, as an unmapped value.

    A ``cond`` or ``switch`` on a mapped value runs every branch, and a ``while_loop`` copies its whole carry at each
    turn. Branching on the maximum makes the batch take one path together.
    """
    return value


@largest_in_batch.def_vmap
def _reduce_batch(size: int, mapped: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return largest_in_batch(jnp.max(value, axis=0) if mapped[0] else value), False


def loop_while(
    wanted: Callable[[T], jax.Array],
    allowed: Callable[[T], jax.Array],
    body: Callable[[T, jax.Array], T],
    state: T,
    turns: int,
) -> T:
    """Repeat ``body(state, active)``: on a CPU while that is ``wanted``, and elsewhere exactly ``turns`` times.

    An accelerator asks the host about any other condition at every turn. There ``active`` is false once a turn is not
    ``allowed``, and the body must then change nothing.
    """

    def goes_on(counted: tuple[jax.Array, T]) -> jax.Array:
        return by_platform(wanted(counted[1]), counted[0] < turns)

    def turn(counted: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        return counted[0] + 1, body(counted[1], by_platform(True, allowed(counted[1])))

    return lax.while_loop(goes_on, turn, (jnp.int32(0), state))[1]


def on_each_device(tree: Any, like: Any) -> Any:
    """Under ``shard_map``, a loop's first state has to differ between devices wherever anything in ``like`` does."""
    axes = frozenset().union(*map(_device_axes, jax.tree.leaves(like)))

    def spread(leaf: jax.Array) -> jax.Array:
        missing = axes - _device_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(spread, tree)


def _device_axes(value: jax.Array) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying
