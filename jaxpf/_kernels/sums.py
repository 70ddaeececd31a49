"""Prefix sums that are exact, and so monotone, because they are carried in integers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels.cpu import sums as cpu
from jaxpf._kernels.dispatch import with_cpu_form

WIDTH = 16
"""Capacities are multiples of this."""

_GOLDEN = np.uint32(0x9E3779B9)


@with_cpu_form(cpu.prefix_sum)
def prefix_sum(values: jax.Array) -> jax.Array:
    """The running total of a vector of integers, whose length is a multiple of ``WIDTH``."""
    chex.assert_rank(values, 1)
    chex.assert_is_divisible(values.size, WIDTH)
    return jnp.cumsum(values, dtype=values.dtype)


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


def pick(uniforms: jax.Array, weights: jax.Array, total: jax.Array) -> jax.Array:
    """For each of ``uniforms``, a slot in proportion to ``weights``. A slot of no weight is never picked."""
    cumulative = prefix_sum(fixed_point(weights, total))
    whole = cumulative[-1]
    targets = jnp.minimum((uniforms * whole.astype(uniforms.dtype)).astype(whole.dtype), whole - 1)
    method = "compare_all" if uniforms.size <= 32 or uniforms.size * weights.size <= 2**14 else "scan"
    return jnp.searchsorted(cumulative, targets, side="right", method=method).astype(jnp.int32)


def finite_maximum(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The largest of the values that are below infinity, and whether any is infinite. None may be NaN."""
    top, finite_top = _maxima(values)
    return finite_top, top == jnp.inf


@with_cpu_form(cpu.maxima)
def _maxima(values: jax.Array) -> jax.Array:
    return jnp.stack([values.max(), jnp.where(values < jnp.inf, values, -jnp.inf).max()])
