"""Resample: choose each new particle's ancestor."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.ordering import MOST_COORDINATES, order_along_curve
from jaxpf._kernels.particles import each, take
from jaxpf._kernels.random import real_dtype
from jaxpf._kernels.resampling import draw_ancestors
from jaxpf._kernels.vectors import apart
from jaxpf.core.cloud import Cloud, weighted
from jaxpf.core.context import StepContext
from jaxpf.core.summaries import average
from jaxpf.filters import laplace
from jaxpf.filters.linear_part import state_of


def resample(now: StepContext, cloud: Cloud) -> tuple[jax.Array, jax.Array]:
    """The ancestors of ``now.count`` particles, and the log-weights that these carry into the step."""
    options, count, slot = now.spec.options, now.count, jnp.arange(cloud.capacity)
    source = lax.stop_gradient(cloud)
    if options.lookahead is not None:
        source, guide = _tilted(now, source)
    draw = functools.partial(draw_ancestors, options.resampling, now.streams.resample, total=source.total, count=count)
    # In order, neighbours descend from states that are close, and then get noise that is far apart.
    order = _spatial_order(lax.stop_gradient(cloud)) if options.quasi else None
    ancestors = draw(source.slots.weights if order is None else take(source.slots.weights, order))

    resampled: Any = None
    if not options.always_resample:
        threshold = now.spec.ess_threshold
        resampled = (count != cloud.count) | (source.ess < threshold * count) | (threshold >= 1)
        ancestors = jnp.where(resampled, ancestors, jnp.minimum(slot, count - 1))
    ancestors = ancestors if order is None else take(order, ancestors)
    ancestors, resampled = now.hooks.chosen(ancestors, resampled, count)

    prior = jnp.broadcast_to(-jnp.log(count.astype(real_dtype())), slot.shape)
    if options.lookahead is not None:
        prior = prior + source.log_total - take(guide, ancestors)
    if resampled is not None:
        carried = lax.stop_gradient(cloud.log_normalised)
        prior = jnp.where(resampled, prior, carried if order is None else take(carried, ancestors))
    return ancestors, jnp.where(slot < count, prior + now.hooks.inherited(cloud, ancestors), -jnp.inf)


def _spatial_order(cloud: Cloud) -> jax.Array:
    leaves = jax.tree.leaves(apart(state_of(cloud.particles)))
    coordinates = [row.astype(real_dtype()) for leaf in leaves for row in leaf.reshape(-1, cloud.capacity)]
    if len(coordinates) > MOST_COORDINATES:
        raise ValueError(
            f"quasi=True puts the particles in order, which serves states of up to {MOST_COORDINATES} coordinates, and "
            f'this one has {len(coordinates)}. Leave it out, and try proposal="laplace" or marginalise.'
        )

    def scores(values: jax.Array) -> jax.Array:
        offsets = values - average(cloud, values)
        return offsets * lax.rsqrt(average(cloud, offsets * offsets) + 1e-30)

    return order_along_curve(list(map(scores, coordinates)), cloud.count)


def _tilted(now: StepContext, cloud: Cloud) -> tuple[Cloud, jax.Array]:
    """The cloud weighted by the lookahead too, and the lookahead. One that is of no use is left out."""
    lookahead: Any = now.spec.options.lookahead

    def look(x: Any) -> jax.Array:
        return laplace.lookahead(now, x) if lookahead == "laplace" else lookahead(now.params, x, now.y, now.step)

    guide = each(look)(cloud.particles)
    guide = lax.stop_gradient(guide).reshape(-1, cloud.capacity).sum(0)
    guide = jnp.where(jnp.isnan(guide) | (guide == jnp.inf) | jnp.isnan(now.y).any(), 0, guide)
    guide = jnp.where((cloud.log_normalised + guide).max() > -jnp.inf, guide, 0)
    log_weights = cloud.log_normalised + guide
    return weighted(None, log_weights, log_weights.max(), cloud.count), guide
