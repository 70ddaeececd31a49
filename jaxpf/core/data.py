"""The series as the filter reads it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.random import real_dtype
from jaxpf.model import Step


class Data(NamedTuple):
    """A row for each step. Without times, ``time`` and ``dt`` are None."""

    observations: Any
    time: Any = None
    dt: Any = None
    inputs: Any = None

    def at(self, position: jax.Array) -> tuple[Any, Step]:
        """The observation and ``Step`` that follow ``position`` steps. Rows wrap around, so a stream needs few."""

        def pick(leaf: jax.Array, at: jax.Array = position) -> jax.Array:
            return lax.dynamic_index_in_dim(leaf, at.astype(jnp.uint32) % len(leaf), keepdims=False)

        row, number = jax.tree.map(pick, self), position + 1
        time, dt = (number.astype(real_dtype()), jnp.ones((), real_dtype())) if row.time is None else (row.time, row.dt)
        previous = jnp.full((), jnp.nan, real_dtype())
        if self.observations is not None:
            previous = jnp.where(position > 0, pick(self.observations, position - 1), previous)
        return row.observations, Step(number, time, dt, row.inputs, previous)
