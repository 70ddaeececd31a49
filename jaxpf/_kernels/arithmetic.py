"""Operations of a user's model for which XLA's CPU compiler calls a library or runs a loop, as vector arithmetic."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.cpu.fusion import materialise, materialised, side_by_side
from jaxpf._kernels.masses import polynomial
from jaxpf._kernels.threefry import split_log, threefry

_EXP2 = [math.log(2) ** order / math.factorial(order) for order in range(8)]
_OUT_OF_RANGE = 200  # a power of 2


@materialised
def power(x: jax.Array, y: jax.Array) -> jax.Array:
    """``x ** y`` in float32. Its error is a few units in the last place, of the result or else of ``y``."""
    size = jnp.abs(x)
    twos, log_rest = split_log(size)
    coarse = lax.bitcast_convert_type(lax.bitcast_convert_type(y, jnp.int32) & -4096, y.dtype)
    whole = jnp.rint(y * (twos + log_rest))
    fraction = coarse * twos - whole + (y - coarse) * twos + y * log_rest  # only the last product is rounded
    half = whole.astype(jnp.int32) >> 1  # in two factors, since the whole power of 2 may not be a float
    value = polynomial(fraction, _EXP2) * _two_to(half) * _two_to(whole.astype(jnp.int32) - half)

    ordinary = (jnp.abs(whole) < _OUT_OF_RANGE) & (size > 0) & (size < jnp.inf)
    value = jnp.where(ordinary, value, jnp.where((size > 1) == (y > 0), jnp.inf, 0))
    is_whole = jnp.rint(y) == y
    value = jnp.where(size == 1, 1, value)
    value = jnp.where(jnp.signbit(x) & is_whole & (jnp.rint(y / 2) != y / 2), -value, value)
    undefined = jnp.isnan(x) | jnp.isnan(y) | ((x < 0) & (size < jnp.inf) & ~is_whole)
    return jnp.where((y == 0) | (x == 1), 1, jnp.where(undefined, jnp.nan, value))


def _two_to(exponent: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type((exponent + 127) << 23, jnp.float32)


def _encrypted(keys: jax.Array, counters: jax.Array) -> tuple[jax.Array, jax.Array]:
    words = jax.random.key_data(keys)
    return threefry(words[..., 0], words[..., 1], jnp.uint32(0), counters)


def _counted(keys: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """Keys and counters that broadcast: each key with 0, 1, 2... in this shape."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return keys.reshape(keys.shape + (1,) * len(shape)), counters


def random_bits(keys: jax.Array, *, shape: tuple[int, ...], **_: Any) -> jax.Array:
    """The 32-bit words that JAX draws from Threefry keys."""
    return materialise(lambda: jnp.bitwise_xor(*_encrypted(*_counted(keys, shape))))


def random_fold_in(keys: jax.Array, numbers: jax.Array, **_: Any) -> jax.Array:
    """``jax.random.fold_in`` of Threefry keys."""
    return jax.random.wrap_key_data(side_by_side(lambda: _encrypted(keys, numbers)), impl="threefry2x32")


def random_split(keys: jax.Array, *, shape: tuple[int, ...], **_: Any) -> jax.Array:
    """``jax.random.split`` of Threefry keys."""
    return random_fold_in(*_counted(keys, shape))
