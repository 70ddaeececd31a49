"""Simulate states and observations onward from a cloud."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf import checks, contexts
from jaxpf._kernels.noise import Noise, map_with_noise
from jaxpf._kernels.particles import take
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf._kernels.sums import pick
from jaxpf.core.context import streams_at
from jaxpf.core.data import Data
from jaxpf.core.ladder import round_up
from jaxpf.core.packed import PackedCloud
from jaxpf.core.shapes import as_state, probe
from jaxpf.distributions import laws
from jaxpf.model import Model

_BYTES_FOR_A_TIME = 64  # a step's time, gap and date, and their copies while they are checked


@functools.partial(jax.jit, static_argnames=("steps", "paths"))
@contexts.tracing()
def onward(
    key: jax.Array, model: Model, cloud: PackedCloud | None, done: Any, data: Data, steps: int, paths: int
) -> Any:
    """States and observations with axes (path, step, ...). ``data.observations`` is the last real one, or None."""
    shapes, words, size = probe(model, data), key_words(key), round_up(paths)
    check_room(steps, paths, checks.size_in_bytes((shapes.state, shapes.observation)))

    def one_step(before: Any, position: jax.Array) -> tuple[Any, Any]:
        step = data.at(position)[1]._replace(number=done + position + 1)

        def advance(before: Any, noise: Noise) -> tuple[Any, jax.Array]:
            x, own_step = before[0], step._replace(previous=before[1])
            x = as_state(shapes, laws.draw(model.transition(model.params, x, own_step), noise.fork(0)))
            y = laws.draw(model.observation(model.params, x, own_step), noise.fork(1))
            return x, jnp.where(laws.is_invalid(y), jnp.nan, y.astype(real_dtype()))

        after = map_with_noise(advance, streams_at(words, position + 1).simulate, before, size)
        return after, after

    def initial(_: None, noise: Noise) -> Any:
        return as_state(shapes, laws.draw(model.initial(model.params), noise))

    stream = streams_at(words, 0).simulate
    if cloud is None:
        first = map_with_noise(initial, stream, None, size)
    else:
        first = take(cloud.particles, pick(stream.uniform(1, size)[0], cloud.masked().slots.weights, cloud.total))
    shape = shapes.observation.shape
    last = jnp.full(shape, jnp.nan, real_dtype()) if data.observations is None else data.observations.reshape(shape)
    previous = jnp.broadcast_to(last[..., None], (*shape, size))
    _, drawn = lax.scan(one_step, (first, previous), jnp.arange(steps, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0)[:paths], drawn)


def check_room(steps: int, paths: int, step_bytes: int) -> None:
    """The paths are held three times over: as drawn, with their axes in order, and on the host."""
    needed = steps * (3 * round_up(paths) * step_bytes + _BYTES_FOR_A_TIME)
    checks.fits_in_memory(f"A forecast of {steps:,} steps by {paths:,} paths", needed, "Lower steps or paths.")
