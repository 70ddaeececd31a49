"""Evenly spread noise, for sequential quasi-Monte Carlo.

In dimension d, particle i gets the fraction of ``shift + i √p``, for a prime p of that dimension's own and a random
shift. Each particle's numbers are then uniform and independent, whatever the count, while those of neighbours differ.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels.dispatch import computed_once
from jaxpf._kernels.random import Stream, real_dtype

_PRIMES = [number for number in range(2, 140) if number != 5 and all(number % each for each in range(2, number))]
_STRIDES = np.array([int(root % 1 * 2**32) | 1 for root in [(1 + 5**0.5) / 2, *np.sqrt(_PRIMES)]], np.uint32)
_HALF = np.uint32(2**31)


class Lattice:
    """Hands out dimensions to a step's draws as they are traced. The first are the most even."""

    def __init__(self) -> None:
        self._first: dict[int, int] = {}
        self.used = 0

    def _centred(self, stream: Stream, rows: int, size: int) -> jax.Array | None:
        """Numbers between -1 and 1, or None once the dimensions are used up."""
        first = self._first.setdefault(stream.path, self.used)
        if first + rows > len(_STRIDES):
            return None
        self.used = max(self.used, first + rows)
        words = (
            jnp.arange(size, dtype=jnp.uint32) * _STRIDES[first : first + rows, None]
            + stream.key_data(rows)[0, :, None]
        )
        words = (jnp.where(words >= _HALF, ~words, words) << 1) ^ _HALF  # there and back, so that the ends join up
        dropped = 0 if real_dtype() == np.float64 else 7
        odd = (lax.bitcast_convert_type(words, jnp.int32) >> dropped) | 1
        return odd.astype(real_dtype()) * 2.0 ** (dropped - 31)

    def uniform(self, stream: Stream, rows: int, size: int) -> jax.Array:
        """As ``stream.uniform``."""
        centred = self._centred(stream, rows, size)
        below_one = 1 - np.finfo(real_dtype()).epsneg
        return stream.uniform(rows, size) if centred is None else jnp.minimum(centred / 2 + 0.5, below_one)

    def normal(self, stream: Stream, rows: int, size: int) -> jax.Array:
        """As ``stream.normal``."""
        centred = self._centred(stream, rows, size)
        return stream.normal(rows, size) if centred is None else computed_once(lax.erf_inv(centred) * math.sqrt(2))
