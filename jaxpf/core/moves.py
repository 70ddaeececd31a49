"""Draw a successor for every particle, in the fast layout and with addressed noise."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.dispatch import computed_once
from jaxpf._kernels.noise import Noise, map_with_noise
from jaxpf._kernels.vectors import apart, elementwise, total
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.distributions import laws

Draw = Callable[[Now, Any, Noise], tuple[Any, jax.Array]]
"""From one particle to its successor, and the log of the factor by which drawing it changes the weight."""

_NO_LATTICE = (
    "quasi=True spreads the transition's noise evenly, but this transition has none that it can reach: its draws come "
    "from a key, as in a Simulator, or from a loop, as in Substeps and EulerMaruyama. Return jaxpf's own "
    "distributions, or leave quasi out."
)


def move_each(now: Now, cloud: Cloud, draw: Draw) -> Cloud:
    """The cloud of successors. A particle for which the model gives NaN keeps its state, and its weight is NaN."""

    def advance(x: Any, noise: Noise) -> tuple[Any, jax.Array]:
        new, log_factor = draw(now, x, noise)
        broken = computed_once(_is_invalid(new))
        return _mended(broken, x, new), jnp.where(broken, jnp.nan, log_factor)

    mask, lattice = now.hooks.noise_mask(cloud.count, cloud.capacity), now.filter._lattice()
    stream = now._fresh("propagate")
    moved, log_factors = map_with_noise(advance, stream, cloud._axis_last, cloud.capacity, mask, lattice)
    if lattice is not None and not lattice.used and now.filter._has_whole_states:
        raise ValueError(_NO_LATTICE)
    return cloud._with(_particles=apart(moved))._times(log_factors)


def _is_invalid(x: Any) -> jax.Array:
    flags = [total(elementwise(laws.is_invalid, leaf)).astype(bool) for leaf in jax.tree.leaves(x)]
    return functools.reduce(jnp.logical_or, flags)


def _mended(broken: jax.Array, old: Any, new: Any) -> Any:
    def mend(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(broken, jnp.where(laws.is_invalid(old), jnp.zeros_like(old), old), new)

    return jax.tree.map(functools.partial(elementwise, mend), old, new)
