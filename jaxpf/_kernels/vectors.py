"""Short vectors, such as a position and a velocity, are held as one array of particles for each coordinate.

Held as one array, XLA would store their coordinates innermost. A CPU could then not vectorise over the particles, and a
TPU would pad the few coordinates to a whole tile. Each function here gives just what its plain namesake does.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.lockstep import on_each_device

FEW = 8
"""The most coordinates that a short vector has."""


def is_short(shape: tuple[int, ...]) -> bool:
    """Whether this is the shape of a short vector."""
    return len(shape) == 1 and 0 < shape[0] <= FEW


def same_rank(*arrays: Any) -> list[jax.Array]:
    """The arrays with leading axes of length 1 added, as broadcasting would add them. Scalars stay as they are."""
    rank = max(map(jnp.ndim, arrays))
    return [jnp.expand_dims(a, range(rank - jnp.ndim(a))) if 0 < jnp.ndim(a) < rank else a for a in arrays]


def elementwise(function: Callable[..., Any], *arrays: jax.Array) -> jax.Array:
    """``function(*arrays)``, for a function that treats each entry alike and arrays that broadcast."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, arrays))
    if not is_short(shape):
        return function(*same_rank(*arrays))
    columns = [jnp.unstack(jnp.broadcast_to(a, shape)) if jnp.ndim(a) else shape[0] * [a] for a in arrays]
    return jnp.stack([function(*values) for values in zip(*columns, strict=True)])


class _Rows(tuple[jax.Array, ...]):
    """The coordinates of a short vector."""


jax.tree_util.register_pytree_node(_Rows, lambda rows: ([*rows], None), lambda _, rows: _Rows(rows))


def apart(tree: Any, particle_axes: int = 1) -> Any:
    """The tree with each short vector split into its coordinates."""

    def split(leaf: Any) -> Any:
        return _Rows(jnp.unstack(leaf)) if is_short(jnp.shape(leaf)[: jnp.ndim(leaf) - particle_axes]) else leaf

    return jax.tree.map(split, tree)


def together(tree: Any) -> Any:
    """The inverse of ``apart``. The compiler cancels the two where they meet."""

    def is_rows(node: Any) -> bool:
        return isinstance(node, _Rows)

    return jax.tree.map(lambda node: jnp.stack(node) if is_rows(node) else node, tree, is_leaf=is_rows)


def total(values: jax.Array) -> jax.Array:
    """``values.sum()``."""
    if not 0 < values.size <= FEW:
        return values.sum()
    first, *rest = jnp.unstack(values.ravel())
    return sum(rest, first)


def matvec(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """``matrix @ vector``, in full precision."""
    if vector.size > FEW:
        return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)
    return jnp.stack([total(elementwise(jnp.multiply, row, vector)) for row in matrix])


def repeat(advance: Callable[[Any, jax.Array], Any], state: Any, count: int) -> Any:
    """``state = advance(state, index)`` for each index from 0 to ``count - 1``, for one particle."""

    def turn(held: Any, index: jax.Array) -> tuple[Any, None]:
        return apart(advance(together(held), index), 0), None

    if jax.sharding.get_abstract_mesh().manual_axes:  # under shard_map, what ``advance`` closes over reaches the state
        state = on_each_device(state, (state, jax.make_jaxpr(advance)(state, jnp.zeros((), int)).consts))
    return together(lax.scan(turn, apart(state, 0), jnp.arange(count))[0])
