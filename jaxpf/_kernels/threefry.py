"""From counters to random numbers: Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

This is JAX's default generator, unrolled so that it fuses with what follows.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def threefry(key0: Any, key1: Any, low: Any, high: Any) -> tuple[jax.Array, jax.Array]:
    """Encrypt the 64-bit counter ``(low, high)`` under the 64-bit key. All are uint32 arrays that broadcast."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    a, b = jnp.broadcast_arrays(low + key0, high + key1)
    for turn in range(20):  # lax traces several times sooner than the operators do
        shift = np.uint32(_ROTATIONS[turn % 8])
        a = lax.add(a, b)
        b = lax.bitwise_xor(
            lax.bitwise_or(lax.shift_left(b, shift), lax.shift_right_logical(b, np.uint32(32) - shift)), a
        )
        if turn % 4 == 3:
            injection = turn // 4 + 1
            a = a + schedule[injection % 3]
            b = b + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return a, b


def unit_float32(word: jax.Array) -> jax.Array:
    """A uniform number in [0, 1) from one word."""
    return _as_float(word >> 8) * 2.0**-24


def unit_float64(a: jax.Array, b: jax.Array) -> jax.Array:
    """A uniform number in [0, 1) from two words."""
    return (a >> 5).astype(jnp.float64) * 2.0**-27 + (b >> 6).astype(jnp.float64) * 2.0**-53


def _as_float(word: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(word, jnp.int32).astype(jnp.float32)


@jax.jit
def box_muller(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two float32 normal numbers from two words. 31 bits set the radius, so the tails reach 6.66 deviations."""
    # A CPU vectorises the whole of a loop over pairs of words only if it reads both, so b lends a bit.
    twos, log_rest = split_log((_as_float((a >> 1) ^ (b & 1)) + 0.5) * 2.0**-31)
    radius = jnp.sqrt(-2 * math.log(2) * (twos + log_rest))
    radius = lax.bitcast_convert_type(lax.bitcast_convert_type(radius, jnp.uint32) ^ (a << 31), jnp.float32)
    angle = _as_float(b) * (math.pi * 2.0**-32)  # within a quarter turn of 0; the radius's sign gives the other half
    square = angle * angle  # all three series are cut off below float32 rounding
    sine = _series(square, [(-1) ** order / math.factorial(2 * order + 1) for order in range(6)])
    cosine = _series(square, [(-1) ** order / math.factorial(2 * order) for order in range(7)])
    return radius * cosine, radius * angle * sine


def _series(x: jax.Array, coefficients: list[float]) -> Any:
    first, *rest = coefficients
    return first + x * _series(x, rest) if rest else first


def split_log(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The power of 2 that is nearest to a positive, normal float32, and the binary log of the factor that is left.

    ``jnp.log`` spends half of its time on the other cases. Never add two products of these: compilers fuse one of them
    into the sum, and not always the same one.
    """
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    near_one = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    ratio = (near_one - 1) / (near_one + 1)
    series = _series(ratio * ratio, [2 / math.log(2) / (2 * order + 1) for order in range(5)])
    return exponent.astype(x.dtype), ratio * series
