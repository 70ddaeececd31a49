"""Where a distribution gets its random numbers: from one key, or as one particle's share of a joint draw."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.custom_batching import custom_vmap

from jaxpf._kernels.lattice import Lattice
from jaxpf._kernels.particles import each
from jaxpf._kernels.random import Stream
from jaxpf._kernels.vectors import is_short

Shape = tuple[int, ...]


class Noise(Protocol):
    """Random numbers for one draw. Each ``turn`` of a loop and each ``fork`` gets new ones."""

    def normal(self, shape: Shape, turn: Any = 0) -> jax.Array: ...
    def uniform(self, shape: Shape, turn: Any = 0) -> jax.Array: ...
    def key(self) -> jax.Array: ...
    def fork(self, branch: int) -> "Noise": ...
    def at_turn(self, turn: jax.Array) -> "Noise":
        """Noise for everything inside one turn of a loop, further loops included."""


def _at_turn(stream: Stream, turn: jax.Array) -> Stream:
    """Each turn moves the key by a 64-bit stride, which costs no hashing. Every loop has a stride of its own."""
    stride = np.random.SeedSequence(stream.path).generate_state(2) | np.uint32(1)
    return Stream(stream.key + (turn.astype(jnp.uint32) + 1) * stride, stream.tick, stream.path).fork(0)


@dataclasses.dataclass(frozen=True)
class KeyNoise:
    """Noise from a JAX key."""

    source: jax.Array

    def normal(self, shape: Shape, turn: Any = 0) -> jax.Array:
        return jax.random.normal(self._key_at(turn), shape)

    def uniform(self, shape: Shape, turn: Any = 0) -> jax.Array:
        return jax.random.uniform(self._key_at(turn), shape)

    def key(self) -> jax.Array:
        return self.source

    def fork(self, branch: int) -> "KeyNoise":
        return KeyNoise(jax.random.fold_in(self.source, 2**31 - 1 - branch))

    def at_turn(self, turn: jax.Array) -> "KeyNoise":
        return KeyNoise(jax.random.fold_in(self.source, turn))

    def _key_at(self, turn: Any) -> jax.Array:
        return self.source if isinstance(turn, int) and turn == 0 else jax.random.fold_in(self.source, turn)


def any_noise() -> Noise:
    """For a trial of a model, in which the numbers drawn do not matter."""
    return KeyNoise(jax.random.key(0, impl="threefry2x32"))


@dataclasses.dataclass(frozen=True)
class PathNoise:
    """The noise of one simulated path. It has no loops, so that a whole simulation can compile to one kernel."""

    stream: Stream

    def normal(self, shape: Shape, turn: Any = 0) -> jax.Array:
        return self.stream.normal_at(jnp.arange(math.prod(shape)).reshape(shape), turn)

    def uniform(self, shape: Shape, turn: Any = 0) -> jax.Array:
        return self.stream.uniform_at(jnp.arange(math.prod(shape)).reshape(shape), turn)

    def key(self) -> jax.Array:
        return jax.random.wrap_key_data(self.stream.key_data(1)[:, 0], impl="threefry2x32")

    def fork(self, branch: int) -> "PathNoise":
        return PathNoise(self.stream.fork(branch))

    def at_turn(self, turn: jax.Array) -> "PathNoise":
        return PathNoise(_at_turn(self.stream, turn))


@dataclasses.dataclass(frozen=True)
class ParticleNoise:
    """The noise of particle ``index`` of ``size``. Under the map over particles, it is drawn once for all."""

    stream: Stream
    size: int
    index: jax.Array
    live: jax.Array | None = None
    """If given, the other particles get the noise of the first."""
    lattice: Lattice | None = None
    """If given, draws outside loops come from it."""
    in_loop: bool = False

    def normal(self, shape: Shape, turn: Any = 0) -> jax.Array:
        return self._share(Stream.normal, Lattice.normal, shape, turn)

    def uniform(self, shape: Shape, turn: Any = 0) -> jax.Array:
        return self._share(Stream.uniform, Lattice.uniform, shape, turn)

    def key(self) -> jax.Array:
        words = _own_column(self._cloned(self.stream.key_data(self.size)), self.index)
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def fork(self, branch: int) -> "ParticleNoise":
        return dataclasses.replace(self, stream=self.stream.fork(branch))

    def at_turn(self, turn: jax.Array) -> "ParticleNoise":
        return dataclasses.replace(self, stream=_at_turn(self.stream, turn), in_loop=True)

    def _cloned(self, table: jax.Array) -> jax.Array:
        return table if self.live is None else jnp.where(self.live, table, table[:, :1])

    def _share(self, at_random: Any, evenly: Any, shape: Shape, turn: Any) -> jax.Array:
        rows, once = math.prod(shape), isinstance(turn, int) and not self.in_loop
        if self.lattice is not None and once and turn == 0:
            table = self._cloned(evenly(self.lattice, self.stream, rows, self.size))
        else:
            table = self._cloned(at_random(self.stream, rows, self.size, turn * rows))
        if once:  # a gradient stores a step's noise, but not that of its loops
            table = checkpoint_name(table, "drawn")
        return _own_column(jnp.reshape(table, (*shape, self.size)), self.index)


@custom_vmap
def _own_column(table: jax.Array, index: jax.Array) -> jax.Array:
    """``table[..., index]``, for use under a ``vmap`` whose ``index`` is 0, 1, 2...: there it needs no gather."""
    return table[..., index]


@_own_column.def_vmap
def _all_columns(size: int, mapped: list[bool], table: jax.Array, index: jax.Array) -> tuple[jax.Array, bool]:
    if mapped[0]:
        return jax.vmap(lambda t, i: t[..., i], in_axes=(0, 0 if mapped[1] else None))(table, index), True
    return jnp.stack(list(table), 1) if is_short(table.shape[:-1]) else jnp.moveaxis(table, -1, 0), True


def map_with_noise(
    function: Callable[[Any, Noise], Any],
    stream: Stream,
    particles: Any,
    size: int,
    live: Any = None,
    lattice: Lattice | None = None,
) -> Any:
    """Apply ``function(particle, noise)`` to every particle. With a mask ``live``, padding shares the first's noise."""
    return each(lambda x, index: function(x, ParticleNoise(stream, size, index, live, lattice)))(
        particles, jnp.arange(size)
    )
