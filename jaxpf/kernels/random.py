"""Counter-based random draws: Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

This is JAX's default generator, unrolled so that it fuses with what follows. A draw is addressed by run, step, purpose,
row and particle, so it does not depend on padding or batching.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf.kernels.batching import materialise, natively_batched, side_by_side

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_LANES = 8  # of a CPU's vector unit
_CHAINS = 2  # counters encrypted side by side: one alone leaves the CPU waiting for each round


def real_dtype() -> np.dtype:
    """float64 when JAX has it on, else float32."""
    return jnp.result_type(float)


@jax.jit
def threefry(key0: Any, key1: Any, low: Any, high: Any) -> tuple[jax.Array, jax.Array]:
    """Encrypt the 64-bit counter ``(low, high)`` under the 64-bit key. All are uint32 arrays that broadcast."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    a, b = jnp.broadcast_arrays(low + key0, high + key1)
    for turn in range(20):
        shift = _ROTATIONS[turn % 8]
        a = a + b
        b = ((b << shift) | (b >> (32 - shift))) ^ a
        if turn % 4 == 3:
            injection = turn // 4 + 1
            a = a + schedule[injection % 3]
            b = b + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return a, b


def key_words(key: jax.Array) -> jax.Array:
    """Turn a JAX key of any type into the two words that key a run."""
    return jax.random.bits(key, (2,), jnp.uint32)


@dataclasses.dataclass(frozen=True)
class Stream:
    """The random numbers of one purpose in one step of one run."""

    key: jax.Array
    tick: Any
    path: int = 0

    def fork(self, branch: int) -> "Stream":
        """An independent stream. Cantor's pairing gives every path of forks a number of its own."""
        total = self.path + branch
        return Stream(self.key, self.tick, total * (total + 1) // 2 + branch + 1)

    def words(self, index: jax.Array, row: Any = 0) -> tuple[jax.Array, jax.Array]:
        """Two random words for each ``index`` and ``row``."""
        row, index, tick = (jnp.asarray(value).astype(jnp.uint32) for value in (row, index, self.tick))
        return threefry(self.key[0] + np.uint32(self.path % 2**32), self.key[1] + row, index, tick)

    def uniform_at(self, index: Any, row: Any = 0) -> jax.Array:
        """The uniform number in [0, 1) that belongs to each ``index`` and ``row``."""
        return _unit(*self.words(index, row))

    def normal_at(self, index: Any, row: Any = 0) -> jax.Array:
        """The standard normal number that belongs to each ``index`` and ``row``, by the Box-Muller transform."""
        if real_dtype() == np.float32:
            return box_muller(*self.words(index, row))[0]
        radius = jnp.sqrt(-2 * jnp.log1p(-self.fork(0).uniform_at(index, row)))
        return radius * jnp.cos(2 * math.pi * self.fork(1).uniform_at(index, row))

    def uniform(self, rows: int, size: int, first_row: Any = 0) -> jax.Array:
        """Uniform numbers of shape ``(rows, size)``."""
        return self._draws(self.uniform_at, lambda words: _unit(words, words), rows, size, first_row)

    def normal(self, rows: int, size: int, first_row: Any = 0) -> jax.Array:
        """Standard normal numbers of shape ``(rows, size)``."""
        return self._draws(self.normal_at, _normals, rows, size, first_row)

    def key_data(self, size: int) -> jax.Array:
        """The words of ``size`` ordinary Threefry keys, of shape ``(2, size)``."""
        return jnp.stack(materialise(lambda: self.words(jnp.arange(size))))

    def _draws(self, draw_at: Any, transform: Any, rows: int, size: int, first_row: Any) -> jax.Array:
        """In float32 each counter gives two neighbouring draws, unless there are fewer than any capacity holds."""
        row = first_row + jnp.arange(rows)[:, None]
        if real_dtype() == np.float64 or size <= _LANES:
            return materialise(lambda: draw_at(jnp.arange(max(size, _LANES)), row))[:, :size]
        vectors = -(-size // (2 * _LANES))
        chains = math.gcd(vectors, _CHAINS)

        def words() -> list[jax.Array]:
            index = jnp.arange(vectors * _LANES // chains) * chains
            return [word for chain in range(chains) for word in self.words(index + chain, row)]

        return transform(side_by_side(words)).reshape(rows, -1)[:, :size]


@natively_batched
def _normals(words: jax.Array) -> jax.Array:
    return side_by_side(lambda: box_muller(*jnp.unstack(words.reshape(-1, 2), axis=1))).reshape(words.shape)


def _unit(a: jax.Array, b: jax.Array) -> jax.Array:
    if real_dtype() == np.float64:
        return (a >> 5).astype(jnp.float64) * 2.0**-27 + (b >> 6).astype(jnp.float64) * 2.0**-53
    return _as_float(a >> 8) * 2.0**-24


def _as_float(word: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(word, jnp.int32).astype(jnp.float32)


def box_muller(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two float32 normal numbers from two words. 31 bits set the radius, so the tails reach 6.66 deviations."""
    radius = jnp.sqrt(-2 * _log((_as_float(a >> 1) + 0.5) * 2.0**-31))
    radius = lax.bitcast_convert_type(lax.bitcast_convert_type(radius, jnp.uint32) ^ (a << 31), jnp.float32)
    angle = _as_float(b) * (math.pi * 2.0**-32)  # within a quarter turn of 0; the radius's sign gives the other half
    square = angle * angle  # all three series are cut off below float32 rounding
    sine = _series(square, [(-1) ** order / math.factorial(2 * order + 1) for order in range(6)])
    cosine = _series(square, [(-1) ** order / math.factorial(2 * order) for order in range(7)])
    return radius * cosine, radius * angle * sine


def _series(x: jax.Array, coefficients: list[float]) -> Any:
    first, *rest = coefficients
    return first + x * _series(x, rest) if rest else first


def _log(x: jax.Array) -> jax.Array:
    """Of a positive, normal float32. ``jnp.log`` spends half of its time on the other cases."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    near_one = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32)
    ratio = (near_one - 1) / (near_one + 1)
    return exponent.astype(x.dtype) * math.log(2) + ratio * _series(
        ratio * ratio, [2 / (2 * order + 1) for order in range(5)]
    )
