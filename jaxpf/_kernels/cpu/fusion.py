"""Ways to tell XLA's CPU compiler what to compute together, and what apart."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxpf._kernels.cpu.metadata import marked


def materialise(function: Callable[[], Any]) -> Any:
    """Compute ``function()`` once, into memory.

    XLA's CPU compiler copies cheap-looking integer arithmetic into every consumer, and then fails to vectorise the
    result. It drops optimisation barriers before it fuses, but it never fuses across a call that it may not inline.
    """
    return marked(jax.jit(lambda: function())(), inlineable=False)


def reshaped(array: jax.Array, shape: Sequence[int]) -> jax.Array:
    """``array.reshape(shape)``. Fused into the arithmetic on either side, a reshape would stop its vectorisation."""
    return materialise(lambda: array.reshape(shape))


def materialised(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function``, with its result computed once, into memory."""
    return lambda *arrays, **static: materialise(lambda: function(*arrays, **static))


def side_by_side(function: Callable[[], Sequence[jax.Array]]) -> jax.Array:
    """The arrays of ``function()`` along a new last axis, in memory."""

    def selected() -> jax.Array:
        # A CPU would compute each array of a stack apart, and so repeat the work that they share.
        arrays = function()
        whole = arrays[0][..., None]
        for place, array in enumerate(arrays[1:], 1):
            chosen = (jnp.arange(len(arrays)) == place).reshape((1,) * array.ndim + (-1,))
            whole = jnp.where(chosen, array[..., None], whole)
        return whole

    return materialise(selected)


def natively_batched(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """For a function that takes any leading axes: ``vmap`` hands it the whole batch."""
    wrapped = custom_vmap(function)
    wrapped.def_vmap(lambda size, mapped, values: (wrapped(values), mapped[0]))
    return wrapped
