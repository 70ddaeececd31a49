"""What the ESS cannot see, as copies of one particle have a full one. Ancestors are drawn in order, so that neighbours
are the closest kin, and comparing them shows how much a cloud owes to its past."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf._kernels.particles import plain_gather, take
from jaxpf._kernels.random import real_dtype
from jaxpf.core.packed import PackedCloud

_COARSE, _FINE = 8, 32  # parts of a cloud
_OWN_NOISE = {"multinomial": 1.0, "residual": 0.5}  # what a scheme's chance adds to an imbalance, times the count


def diversity(cloud: PackedCloud, variance: Any) -> jax.Array:
    """About how many different values the least varied coordinate has; at most the number of particles.

    Where noise soon parts neighbours, they differ as much as any two particles do. Where it does not, only the borders
    between families differ. So their squared differences, summed and over twice the variance, count the families.
    """
    live = jnp.arange(1, cloud.capacity) < cloud.count
    count = cloud.count.astype(cloud.total.dtype)

    def families(values: jax.Array, variance: jax.Array) -> jax.Array:
        values = values.astype(count.dtype)
        squares = jnp.where(live, (values[..., 1:] - values[..., :-1]) ** 2, 0).sum(-1)
        varies = (squares > 0) & (variance > 0)
        return jnp.where(varies, squares / jnp.where(varies, 2 * variance, 1), count).min(initial=jnp.inf)

    found = jax.tree.map(families, *jax.lax.stop_gradient((cloud.particles, variance)))
    return functools.reduce(jnp.minimum, jax.tree.leaves(found), count)


def distinct_values(cloud: PackedCloud, variance: Any) -> jax.Array:
    """The same where the particles have been sorted, so that all neighbours are alike: from how often two that are far
    apart are exactly equal. Integers are left out, since they are equal by nature."""
    slot = jnp.arange(cloud.capacity)
    partner = (slot.astype(jnp.uint32) * np.uint32(0x9E3779B1) >> 4).astype(slot.dtype) % cloud.count
    compared, count = (slot < cloud.count) & (partner != slot), cloud.count.astype(cloud.total.dtype)

    def values_of(values: jax.Array, variance: jax.Array) -> jax.Array:
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return count
        equal = (compared & (values == take(values, partner))).sum(-1)
        return jnp.where((variance > 0) & (equal < compared.sum()), count / (equal + 1), count).min(initial=jnp.inf)

    found = jax.tree.map(values_of, *jax.lax.stop_gradient((cloud.particles, variance)))
    return functools.reduce(jnp.minimum, jax.tree.leaves(found), count)


def inheritance(cloud: PackedCloud) -> jax.Array:
    """The part of the weights' relative variance that siblings share: by this factor the last cloud's error returns."""
    weights, total = jax.lax.stop_gradient((cloud.slots.weights, cloud.total))
    return cloud.count * (weights[1:] * weights[:-1]).sum() / total**2 - 1


def imbalance(ancestors: jax.Array, count: jax.Array, parents: jax.Array, resampling: str) -> jax.Array:
    """The relative variance of the last step's mean weight, from the offspring of 8 and of 32 parts of its cloud.

    A part holds whole families, so parts are like independent filters, and show errors that began long ago. Families
    that are larger than a part escape it, which is why there are two sizes.
    """
    slots = (np.arange(_FINE + 1, dtype=real_dtype()) / _FINE * count).astype(jnp.int32)
    found = plain_gather(ancestors, jnp.minimum(slots, count - 1))
    shifts = jnp.where((slots > 0) & (slots < count), (found + 0.5) / parents - (slots + 0.5) / count, 0)
    variances = [(jnp.diff(shifts[:: _FINE // parts]) ** 2).sum() * parts / (parts - 1) for parts in (_COARSE, _FINE)]
    return (jnp.stack(variances) - _OWN_NOISE.get(resampling, 0.0) / count).astype(real_dtype())
