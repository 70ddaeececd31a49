"""Random draws that are addressed by run, step, purpose, row and particle.

So they do not depend on padding, on batching or on the platform.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf._kernels.cpu import draws as cpu
from jaxpf._kernels.cpu.fusion import materialised
from jaxpf._kernels.dispatch import with_cpu_form
from jaxpf._kernels.substitutes import with_substitutes
from jaxpf._kernels.threefry import box_muller, threefry, unit_float32, unit_float64

_FEWEST_PAIRED = 9  # fewer draws than any capacity holds take a counter each


def real_dtype() -> np.dtype:
    """float64 when JAX has it on, else float32."""
    return np.dtype(np.float64 if jax.enable_x64.value else np.float32)


@functools.partial(jax.jit, inline=True)
def key_words(key: jax.Array) -> jax.Array:
    """Turn a JAX key of any type into the two words that key a run."""
    if str(jax.random.key_impl(key)) != "threefry2x32":  # other generators can draw differently under vmap
        words = jnp.zeros(2, jnp.uint32)
        for word in jax.random.key_data(key):
            words = jnp.stack(threefry(words[0], words[1], word, np.uint32(0)))
        return words
    return with_substitutes(lambda: jax.random.bits(key, (2,), jnp.uint32))()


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

    def _address(self, row: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        row, tick = (jnp.asarray(value).astype(jnp.uint32) for value in (row, self.tick))
        return self.key[0] + np.uint32(self.path % 2**32), self.key[1] + row, tick

    def words(self, index: jax.Array, row: Any = 0) -> tuple[jax.Array, jax.Array]:
        """Two random words for each ``index`` and ``row``."""
        key0, key1, tick = self._address(row)
        return threefry(key0, key1, jnp.asarray(index).astype(jnp.uint32), tick)

    def uniform_at(self, index: Any, row: Any = 0) -> jax.Array:
        """The uniform number in [0, 1) that belongs to each ``index`` and ``row``."""
        first, second = self.words(index, row)
        return unit_float64(first, second) if real_dtype() == np.float64 else unit_float32(first)

    def normal_at(self, index: Any, row: Any = 0) -> jax.Array:
        """The standard normal number that belongs to each ``index`` and ``row``, by the Box-Muller transform."""
        if real_dtype() == np.float32:
            return box_muller(*self.words(index, row))[0]
        radius = jnp.sqrt(-2 * jnp.log1p(-self.fork(0).uniform_at(index, row)))
        return radius * jnp.cos(2 * math.pi * self.fork(1).uniform_at(index, row))

    def uniform_for(self, index: jax.Array) -> jax.Array:
        """``uniform_at`` as a kernel, for numbers that much arithmetic will read."""
        return _at(self.key, self.tick, index, 0, path=self.path, draw=Stream.uniform_at)

    def uniform(self, rows: int, size: int, first_row: Any = 0) -> jax.Array:
        """Uniform numbers of shape ``(rows, size)``."""
        return self._table(Stream.uniform_at, _uniform_pair, rows, size, first_row)

    def normal(self, rows: int, size: int, first_row: Any = 0) -> jax.Array:
        """Standard normal numbers of shape ``(rows, size)``."""
        return self._table(Stream.normal_at, box_muller, rows, size, first_row)

    def key_data(self, size: int) -> jax.Array:
        """The words of ``size`` ordinary Threefry keys, of shape ``(2, size)``."""
        return _at(self.key, self.tick, jnp.arange(size), 0, path=self.path, draw=_both_words)

    def _table(self, draw: Any, transform: Any, rows: int, size: int, first_row: Any) -> jax.Array:
        if real_dtype() == np.float32 and size >= _FEWEST_PAIRED:
            address = self._address(first_row)
            return _paired_draws(*address, rows=rows, size=size, generator=threefry, transform=transform)
        index = jnp.arange(max(size, _FEWEST_PAIRED - 1))[None]  # a whole vector costs no more than part of one
        row = first_row + jnp.arange(rows)[:, None]
        return _at(self.key, self.tick, index, row, path=self.path, draw=draw)[:, :size]


def _both_words(stream: Stream, index: jax.Array, row: jax.Array) -> jax.Array:
    return jnp.stack(stream.words(index, row))


def _uniform_pair(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    return unit_float32(first), unit_float32(second)


def _draw_at(key: jax.Array, tick: Any, index: Any, row: Any, *, path: int, draw: Callable[..., Any]) -> jax.Array:
    return draw(Stream(key, tick, path), index, row)


_at = with_cpu_form(materialised(_draw_at))(_draw_at)


def _outline(key0: jax.Array, key1: jax.Array, tick: jax.Array, *, rows: int, size: int, **_: Any) -> jax.Array:
    return jnp.broadcast_to((key0 + key1 + tick).astype(jnp.float32), (rows, size))


@with_cpu_form(cpu.paired_draws, outline=_outline)
def _paired_draws(
    key0: jax.Array, key1: jax.Array, tick: jax.Array, *, rows: int, size: int, generator: Any, transform: Any
) -> jax.Array:
    """A counter's two words give two draws: particle i takes counter i // 2, and chooses by its parity."""
    particle, row = jnp.arange(size, dtype=jnp.uint32)[None], jnp.arange(rows, dtype=jnp.uint32)[:, None]
    even, odd = transform(*generator(key0, key1 + row, particle // 2, tick))
    return jnp.where(particle % 2 == 0, even, odd)
