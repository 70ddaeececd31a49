"""Blocks: the statistics of a few observed steps, gathered to be tested together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf.control import Block, Controller


class Window(NamedTuple):
    """The block under way. ``ranks`` and ``pits`` are None if the controller does not get them."""

    ranks: Any
    pits: Any
    filled: jax.Array
    length: jax.Array

    def noted(self, rank: Any, pit: Any, counts: jax.Array) -> "Window":
        """The window after one more step. Unless that step ``counts``, the next one overwrites its row."""

        # The last row is rewritten with its own value for an idle run of a batch, whose block may be full.
        def write(rows: Any, value: Any) -> Any:
            if rows is None:
                return None
            row = jnp.minimum(self.filled, len(rows) - 1).astype(jnp.uint32)
            value = jnp.where(self.filled < len(rows), value.ravel(), rows[-1]).astype(rows.dtype)
            return lax.dynamic_update_index_in_dim(rows, value, row, 0)

        return Window(write(self.ranks, rank), write(self.pits, pit), self.filled + counts, self.length)

    def as_block(self, count: jax.Array, number: jax.Array) -> Block:
        """What the controller is shown."""

        def used(rows: Any, blank: float) -> Any:
            return None if rows is None else jnp.where((jnp.arange(len(rows)) < self.filled)[:, None], rows, blank)

        return Block(used(self.ranks, -1), used(self.pits, jnp.nan), self.filled, count, number)


def first_window(controller: Controller, blank_rank: Any, blank_pit: Any) -> Window:
    """An empty block."""
    ranks, pits = jax.tree.map(lambda row: jnp.tile(row.ravel(), (controller.max_window, 1)), (blank_rank, blank_pit))
    return Window(ranks, pits, jnp.int32(0), jnp.asarray(controller.window, jnp.int32))
