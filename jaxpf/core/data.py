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

        def pick(leaf: jax.Array) -> jax.Array:
            return lax.dynamic_index_in_dim(leaf, position.astype(jnp.uint32) % len(leaf), keepdims=False)

        row, number = jax.tree.map(pick, self), position + 1
        if row.time is None:
            return row.observations, Step(number, number.astype(real_dtype()), jnp.ones((), real_dtype()), row.inputs)
        return row.observations, Step(number, row.time, row.dt, row.inputs)
