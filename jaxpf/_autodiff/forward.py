"""A derivative by a few numbers, in one forward pass.

A backward pass stores clouds, computes the steps again and scatters through every resampling. That pays only for many
parameters. For a few, each particle carries its derivative by each, and the gradient is read off at the end.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxpf._autodiff.primitives import is_real

FEW = 4
"""The most numbers to differentiate by in this way."""


def jvp(function: Callable[..., Any], values: list[jax.Array], directions: list[jax.Array]) -> tuple[Any, Any]:
    """``jax.jvp``. If the values are few, its transpose needs no backward pass through ``function``."""
    if not 0 < sum(map(jnp.size, values)) <= FEW:
        return jax.jvp(function, values, directions)
    direction, unravel = ravel_pytree(directions)

    def along(axis: jax.Array) -> tuple[Any, Any]:
        outputs, slopes = jax.jvp(function, values, unravel(axis))
        return outputs, jax.tree.map(lambda output, slope: slope if is_real(output) else None, outputs, slopes)

    try:
        outputs, slopes = jax.vmap(along, out_axes=(None, -1))(jnp.eye(direction.size, dtype=direction.dtype))
    except TypeError:  # a model's own jax.custom_vjp has no forward derivative
        return jax.jvp(function, values, directions)

    def change(output: jax.Array, slope: jax.Array | None) -> Any:
        if slope is None:
            return np.zeros(output.shape, jax.dtypes.float0)
        return (slope * direction.astype(slope.dtype)).sum(-1)

    with jax.numpy_rank_promotion("allow"):
        return outputs, jax.tree.map(change, outputs, slopes)
