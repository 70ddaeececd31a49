"""Prefix sums that are exact, and so monotone, because they are carried in integers."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf.kernels.batching import materialise, natively_batched, side_by_side

WIDTH = 16
"""Capacities are multiples of this."""

GROUP = 8
"""The entries that a CPU takes at once."""

_GOLDEN = np.uint32(0x9E3779B9)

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
    """A running sum or maximum for CPUs, over the first entries of ``values`` in memory order, in this ``shape``.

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

    return side_by_side(within).reshape(shape)


@natively_batched
def sequential_sum(values: jax.Array) -> jax.Array:
    """The prefix sum for CPUs, which is several times faster there than ``cumsum``. Integers wrap without loss."""
    return running(jnp.add, values, values.shape, jnp.subtract)


def parallel_sum(values: jax.Array) -> jax.Array:
    """The prefix sum for accelerators."""
    return jnp.cumsum(values)


def prefix_sum(values: jax.Array) -> jax.Array:
    """The running total of a vector of integers, whose length is a multiple of ``WIDTH``."""
    return lax.platform_dependent(values, cpu=sequential_sum, default=parallel_sum)


def fixed_point(weights: jax.Array, total: jax.Array) -> jax.Array:
    """Non-negative weights as integers whose sum cannot overflow. ``total`` is the weights' sum, roughly.

    The scale is a power of two, so the result does not depend on the rounding of ``total``, which varies with the
    shape of a batch. Rounding is dithered: many tiny weights keep their joint mass, and a zero stays zero.
    """
    info = jnp.finfo(weights.dtype)
    integer = np.dtype(f"int{info.bits}")
    exponent = lax.bitcast_convert_type(total, integer) >> info.nmant
    power = lax.bitcast_convert_type(exponent << info.nmant, weights.dtype)
    dither = ((jnp.arange(weights.size, dtype=jnp.uint32) * _GOLDEN) >> 8).astype(jnp.int32).astype(weights.dtype)
    return (weights * (2.0 ** (info.bits - 3) / power) + dither * 2.0**-24).astype(integer)
