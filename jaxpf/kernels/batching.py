"""Control flow that stays real control flow under ``vmap``, and mapping over particles."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

FEW = 8
"""A vector of up to this many coordinates is handled as that many arrays of particles. XLA would otherwise store it
with the coordinates innermost, where a CPU cannot vectorise over particles."""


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


def natively_batched(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    """For a function that takes any leading axes: ``vmap`` hands it the whole batch."""
    wrapped = custom_vmap(function)
    wrapped.def_vmap(lambda size, mapped, values: (wrapped(values), mapped[0]))
    return wrapped


@custom_vmap
def own_column(table: jax.Array, index: jax.Array) -> jax.Array:
    """``table[..., index]``, for use under a ``vmap`` whose ``index`` is 0, 1, 2...: there it needs no gather."""
    return table[..., index]


@own_column.def_vmap
def _all_columns(size: int, mapped: list[bool], table: jax.Array, index: jax.Array) -> tuple[jax.Array, bool]:
    if mapped[0]:
        return jax.vmap(lambda t, i: t[..., i], in_axes=(0, 0 if mapped[1] else None))(table, index), True
    return jnp.stack(list(table), 1) if _is_short(table.shape[:-1]) else jnp.moveaxis(table, -1, 0), True


def _is_short(shape: tuple[int, ...]) -> bool:
    return len(shape) == 1 and 0 < shape[0] <= FEW


def coordinatewise(function: Callable[..., Any], *arrays: jax.Array) -> jax.Array:
    """An elementwise ``function`` of arrays that broadcast, written out for each coordinate of a short vector."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, arrays))
    if not _is_short(shape):
        return function(*arrays)
    columns = [jnp.unstack(jnp.broadcast_to(a, shape)) if jnp.ndim(a) else shape[0] * [a] for a in arrays]
    return jnp.stack([function(*values) for values in zip(*columns, strict=True)])


class _Rows(tuple[jax.Array, ...]):
    """The coordinates of a short vector."""


jax.tree_util.register_pytree_node(_Rows, lambda rows: ([*rows], None), lambda _, rows: _Rows(rows))


def apart(tree: Any, particle_axes: int = 1) -> Any:
    """The tree with each short vector split into its coordinates."""

    def split(leaf: Any) -> Any:
        return _Rows(jnp.unstack(leaf)) if _is_short(jnp.shape(leaf)[: jnp.ndim(leaf) - particle_axes]) else leaf

    return jax.tree.map(split, tree)


def together(tree: Any) -> Any:
    """The inverse of ``apart``. The compiler cancels the two where they meet."""

    def is_rows(node: Any) -> bool:
        return isinstance(node, _Rows)

    return jax.tree.map(lambda node: jnp.stack(node) if is_rows(node) else node, tree, is_leaf=is_rows)


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function of one particle over the last axis of its arguments."""
    mapped = jax.vmap(lambda arguments: apart(function(*together(arguments)), 0), in_axes=-1, out_axes=-1)
    return lambda *arguments: together(mapped(apart(arguments)))


def select(condition: Any, chosen: Any, other: Any) -> Any:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def gather(leaf: jax.Array, indices: jax.Array) -> jax.Array:
    """As ``take``, for one array. It can fuse with the arithmetic around it, but is slower on its own."""
    return leaf.at[..., indices.astype(jnp.uint32)].get(mode="promise_in_bounds")  # unsigned: no wrap-around to check


_flat_gather = custom_vmap(gather)


@_flat_gather.def_vmap
def _gather_end_to_end(size: int, mapped: list[bool], leaf: jax.Array, indices: jax.Array) -> tuple[jax.Array, bool]:
    if not all(mapped) or leaf.ndim != 2 or leaf.size >= 2**31:
        return jax.vmap(gather, tuple(0 if flag else None for flag in mapped))(leaf, indices), True
    places = materialise(lambda: indices + leaf.shape[1] * jnp.arange(size, dtype=indices.dtype)[:, None])
    return materialise(lambda: _flat_gather(leaf.ravel(), places.ravel())).reshape(indices.shape), True


# JAX cannot transpose a function that has a batching rule of its own, so derivatives use the plain gather.
_real_gather = jax.custom_jvp(lambda leaf, indices: _flat_gather(leaf, indices))
_real_gather.defjvps(lambda tangent, _, leaf, indices: gather(tangent, indices), None)


def take(tree: Any, indices: jax.Array) -> Any:
    """Gather particles by indices that are known to be in range."""

    def one(leaf: jax.Array) -> jax.Array:
        return (_real_gather if jnp.issubdtype(leaf.dtype, jnp.inexact) else _flat_gather)(leaf, indices)

    return together(jax.tree.map(one, apart(tree)))


def materialise(function: Callable[[], Any]) -> Any:
    """Compute ``function()`` once, into memory.

    XLA's CPU compiler copies cheap-looking integer arithmetic into every consumer, and then fails to vectorise the
    result. It drops optimisation barriers before it fuses, but it never fuses across a conditional.
    """

    def zeros() -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))

    return lax.cond(lax.optimization_barrier(jnp.array(True)), function, zeros)


def side_by_side(function: Callable[[], Sequence[jax.Array]]) -> jax.Array:
    """The arrays of ``function()`` along a new last axis, in memory."""

    def selected(*arrays: jax.Array) -> jax.Array:
        # A CPU would compute each array of a stack apart, and so repeat the work that they share.
        whole = arrays[0][..., None]
        for place, array in enumerate(arrays[1:], 1):
            whole = jnp.where(jnp.arange(len(arrays)) == place, array[..., None], whole)
        return whole

    return materialise(lambda: lax.platform_dependent(*function(), cpu=selected, default=lambda *a: jnp.stack(a, -1)))
