"""Running sums and maxima as small loops, which on a CPU are several times faster than ``cumsum`` and a scatter."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels.cpu.fusion import materialise, natively_batched, reshaped, side_by_side

GROUP = 8
"""The entries that a CPU takes at once."""

Combine = Callable[[jax.Array, jax.Array], jax.Array]


def fold(visit: Callable[[Any, jax.Array, jax.Array, int], Any], rows: jax.Array, carry: Any) -> Any:
    """``carry = visit(carry, entry, row, column)`` for each entry of a narrow table in turn.

    XLA compiles a loop with so small a body to one CPU kernel. It checks the bounds of a row, and not of each entry.
    """

    def body(row: jax.Array, carry: Any) -> Any:
        for column in range(rows.shape[1]):
            carry = visit(carry, lax.dynamic_slice(rows, (row, np.uint32(column)), (1, 1))[0, 0], row, column)
        return carry

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(rows)), body, carry)


def _before(combine: Combine, values: jax.Array) -> jax.Array:
    """For each entry of a vector, all that come before it combined, starting from 0."""
    rows = values.reshape(-1, math.gcd(values.size, GROUP))

    def visit(carry: tuple[jax.Array, jax.Array], value: jax.Array, row: jax.Array, column: int) -> Any:
        total, totals = carry
        return combine(total, value), lax.dynamic_update_slice(totals, total[None, None], (row, np.uint32(column)))

    return fold(visit, rows, (jnp.zeros((), values.dtype), jnp.empty_like(rows)))[1].ravel()


def running(combine: Combine, values: jax.Array, shape: tuple[int, ...], rebase: Combine) -> jax.Array:
    """A running sum or maximum, over the first entries of ``values`` in memory order, in this ``shape``.

    Only the totals of groups are taken in turn: what lies within a group is vector arithmetic. A batch is one long
    problem, so ``rebase(result, start of its row)`` has to take out what came before each row.
    """

    def columns(*groups: int) -> list[jax.Array]:
        whole = jnp.unstack(values.reshape(-1, GROUP), axis=1)
        return [column[: math.prod(shape) // GROUP].reshape(groups) for column in whole]

    start = _before(combine, materialise(lambda: functools.reduce(combine, columns(-1)))).reshape(*shape[:-1], -1)

    def within() -> list[jax.Array]:
        _, *results = itertools.accumulate(columns(*start.shape), combine, initial=start)
        return [rebase(result, start[..., :1]) for result in results]

    return reshaped(side_by_side(within), shape)


@natively_batched
def prefix_sum(values: jax.Array) -> jax.Array:
    """The running total along the last axis. Integers wrap without loss."""
    return running(jnp.add, values, values.shape, jnp.subtract)


@natively_batched
def owners(ends: jax.Array) -> jax.Array:
    """Each slot's owner. A particle writes its successor's number where its run ends, and the last write holds."""
    size = ends.shape[-1]
    if ends.size >= 2**31 - 1 and ends.ndim > 1:
        return lax.map(owners, ends)

    def mark(marks: jax.Array, end: jax.Array, row: jax.Array, column: int) -> jax.Array:
        place = lax.div(row, np.uint32(size // GROUP)) * size + end.astype(jnp.uint32)  # or a spare slot, if huge
        return lax.dynamic_update_index_in_dim(marks, row.astype(ends.dtype) * GROUP + (column + 1), place, 0)

    def local(owner: jax.Array, _: jax.Array) -> jax.Array:
        first = jnp.arange(0, ends.size, size, dtype=ends.dtype).reshape(*ends.shape[:-1], 1)
        return jnp.maximum(owner - first, 0)

    marks = materialise(lambda: fold(mark, ends.reshape(-1, GROUP), jnp.zeros(ends.size + GROUP, ends.dtype)))
    return running(jnp.maximum, marks, ends.shape, local)


@natively_batched
def stable_order(buckets: jax.Array) -> jax.Array:
    """A counting sort. A batch is one long problem, in which each run has buckets of its own."""
    size, whole = buckets.shape[-1], buckets.size
    if whole >= 2**30 and buckets.ndim > 1:
        return lax.map(stable_order, buckets)
    first = jnp.arange(0, whole, size, dtype=buckets.dtype).reshape(*buckets.shape[:-1], 1)
    rows = materialise(lambda: (buckets + first).astype(jnp.uint32)).reshape(-1, 4)

    def entry(table: jax.Array, place: jax.Array) -> jax.Array:
        return lax.dynamic_index_in_dim(table, place, keepdims=False)

    def tally(sizes: jax.Array, bucket: jax.Array, *_: Any) -> jax.Array:
        return lax.dynamic_update_index_in_dim(sizes, entry(sizes, bucket) + 1, bucket, 0)

    def place(held: tuple[jax.Array, jax.Array], bucket: jax.Array, row: jax.Array, column: int) -> Any:
        (free, order), slot = held, (row * rows.shape[1] + column).astype(buckets.dtype)
        at = materialise(lambda: entry(free, bucket))  # if it were read twice, XLA would copy the table at every turn
        free = lax.dynamic_update_index_in_dim(free, at + 1, bucket, 0)
        return free, lax.dynamic_update_index_in_dim(order, slot, at.astype(jnp.uint32), 0)

    sizes = materialise(lambda: fold(tally, rows, jnp.zeros(whole, buckets.dtype)))
    order = materialise(lambda: fold(place, rows, (prefix_sum(sizes) - sizes, jnp.empty_like(sizes)))[1])
    return order.reshape(buckets.shape) - first


@natively_batched
def maxima(values: jax.Array) -> jax.Array:
    """The largest value, and the largest that is finite. The second pass is made only if the two differ."""
    top = _maximum(values)
    finite = lax.cond(
        (top == jnp.inf).any(), lambda: _maximum(jnp.where(values < jnp.inf, values, -jnp.inf)), lambda: top
    )
    return jnp.stack([top, finite], -1)


def _maximum(values: jax.Array) -> jax.Array:
    """The largest of floats that are not NaN, found among integers of the same order: those a CPU vectorises."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")

    def flipped(bits: jax.Array) -> jax.Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

    return lax.bitcast_convert_type(flipped(flipped(lax.bitcast_convert_type(values, integer)).max(-1)), values.dtype)
