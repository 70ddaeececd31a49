"""Weigh: how well each particle explains the observation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.particles import each
from jaxpf._kernels.sums import finite_maximum
from jaxpf.core.cloud import Cloud, weighted
from jaxpf.core.context import StepContext
from jaxpf.core.shapes import as_observed


class Weighed(NamedTuple):
    """The cloud after the observation."""

    cloud: Cloud
    log_predictive: jax.Array
    invalid: jax.Array
    """Whether the model gave NaN for a live particle."""


def weigh(now: StepContext, particles: Any, prior: jax.Array, log_factor: jax.Array, families: Any) -> Weighed:
    """Multiply the weights ``prior`` by the propagation's factor and by the observation's density.

    A particle whose weight is NaN loses it. If none explains ``y``, the step's likelihood is 0 and it is passed over.
    """
    particles, log_likelihoods = _observed(now, particles)
    log_weights = jnp.where(prior > -jnp.inf, prior + log_factor + log_likelihoods, -jnp.inf)
    log_weights = jnp.where(log_weights < jnp.inf, log_weights, jnp.inf)
    top, invalid = finite_maximum(lax.stop_gradient(log_weights))
    failed = top == -jnp.inf
    log_weights = jnp.where(failed, prior, jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))
    top = jnp.where(failed, prior[0] if now.spec.options.weights_are_even else prior.max(), top)
    cloud = weighted(particles, log_weights, top, now.count, families)
    return Weighed(cloud, jnp.where(failed, -jnp.inf, cloud.log_total), invalid)


def _observed(now: StepContext, particles: Any) -> tuple[Any, jax.Array]:
    """The particles, whose Kalman filters have taken in the observation if they carry any; and its log-density."""
    observed, value = ~jnp.isnan(now.y), as_observed(now.shapes, now.hooks.filled(now.y))
    possible = (~observed | (value == now.y)).all()  # a fraction is no count
    if now.spec.options.marginalise:
        particles, found = each(lambda x: now.linear_part.update(now.observation, x, value, observed))(particles)
    else:
        found = each(lambda x: now.hooks.log_density(now.observation(x), value, observed))(particles)
    return particles, jnp.where(possible, found, -jnp.inf)
