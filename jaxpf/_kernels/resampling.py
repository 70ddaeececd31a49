"""Resampling from any count to any other, without a search.

Each scheme says where each particle's run of offspring ends. Marking those places and summing the marks gives the
ancestors, in increasing order. A particle of zero weight has an empty run.
"""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.cpu import sums as cpu
from jaxpf._kernels.dispatch import by_platform, with_cpu_form
from jaxpf._kernels.lockstep import largest_in_batch
from jaxpf._kernels.particles import plain_gather, take
from jaxpf._kernels.random import Stream
from jaxpf._kernels.sums import fixed_point, prefix_sum

Scheme = Callable[[Stream, jax.Array, jax.Array, jax.Array], jax.Array]

_NEVER = 2**31 - 1  # the end of a run that reaches the last slot
_FULLEST_CELL = 18  # a cell holds more points than this with a chance under 1e-17


def _positions(weights: jax.Array, total: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each particle's place on a line of length ``count``, and whether any weight lies beyond it."""
    cumulative = prefix_sum(fixed_point(weights, total))
    whole = cumulative[-1]
    return cumulative.astype(weights.dtype) * (count / whole.astype(weights.dtype)), cumulative < whole


def _systematic(stream: Stream, weights: jax.Array, total: jax.Array, count: jax.Array) -> jax.Array:
    position, inner = _positions(weights, total, count)
    offset = stream.uniform_for(jnp.uint32(0))
    return jnp.where(inner, (position + offset).astype(jnp.int32), count)


def _stratified(stream: Stream, weights: jax.Array, total: jax.Array, count: jax.Array) -> jax.Array:
    position, inner = _positions(weights, total, count)
    stratum = position.astype(jnp.int32)
    offset = stream.uniform_for(stratum)
    return jnp.where(inner, stratum + (offset < position - stratum), count)


def _multinomial(stream: Stream, weights: jax.Array, total: jax.Array, count: jax.Array) -> jax.Array:
    """Throw ``count`` points at as many unit cells. A cell holds a handful at most, so they are compared in turn."""
    size = weights.size
    position, inner = _positions(weights, total, count)
    place, fraction = stream.uniform(2, size)
    target = jnp.where(jnp.arange(size) < count, _scale_down(place, stream.fork(0), count), size)
    held = jnp.zeros(size, jnp.int32).at[target].add(1, mode="drop")
    cell = jnp.clip(position.astype(jnp.int32), 0, size - 1)
    stop = take(prefix_sum(held), cell)
    start = stop - take(held, cell)

    def compare(turn: jax.Array, ends: jax.Array) -> jax.Array:
        point = start + turn
        return ends + ((point < stop) & (plain_gather(fraction, jnp.minimum(point, size - 1)) < position - cell))

    turns = by_platform(largest_in_batch(held.max()), jnp.int32(_FULLEST_CELL))
    return jnp.where(inner, lax.fori_loop(0, turns, compare, start), count)


def _scale_down(uniform: jax.Array, stream: Stream, count: jax.Array) -> jax.Array:
    """Whole numbers below ``count``. Large counts take a second draw, as 24 bits would favour some of them."""
    if uniform.size <= 2**14:
        return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)
    words = stream.key_data(uniform.size)[0]
    return (words % jnp.maximum(count, 1).astype(jnp.uint32)).astype(jnp.int32)


def _residual(stream: Stream, weights: jax.Array, total: jax.Array, count: jax.Array) -> jax.Array:
    units = fixed_point(weights, total)
    share = units.astype(weights.dtype) / units.sum().astype(weights.dtype)
    copies = jnp.floor(share * count * (1 + 3 * jnp.finfo(share.dtype).eps))  # a share of exactly 1 may round down
    certain = prefix_sum(copies.astype(jnp.int32))
    left = jnp.maximum(count - certain[-1], 0)
    remainder = jnp.maximum(share * count - copies, 0) + 1e-6 * share  # never all zero, whatever the rounding
    return certain + _multinomial(stream, remainder, remainder.sum(), left)


SCHEMES: dict[str, Scheme] = {
    "systematic": _systematic,
    "stratified": _stratified,
    "multinomial": _multinomial,
    "residual": _residual,
}


def draw_ancestors(scheme: str, stream: Stream, weights: jax.Array, total: jax.Array, count: jax.Array) -> jax.Array:
    """Draw ``count`` ancestors in proportion to ``weights``, which sum to ``total`` and are zero in padded slots.

    Slots from ``count`` on repeat the last ancestor, so padding always holds a real particle.
    """
    chex.assert_rank([weights, total, count], [1, 0, 0])
    ends = SCHEMES[scheme](stream, weights, total, count)
    # Checked, so that whatever an idle run of a batch holds cannot spill into its neighbour.
    ends = jnp.where(ends < jnp.minimum(count, weights.size), jnp.maximum(ends, 0), _NEVER)
    return owners(ends)


@with_cpu_form(cpu.owners)
def owners(ends: jax.Array) -> jax.Array:
    """For each slot, how many runs have ended before it."""
    return jnp.cumsum(jnp.zeros_like(ends).at[ends].add(1, mode="drop"), dtype=ends.dtype)
