"""From the weights that a filter's stages leave to the step's likelihood and the next cloud."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.sums import finite_maximum
from jaxpf.core.cloud import Cloud, even_log_weights
from jaxpf.core.context import Now
from jaxpf.core.packed import PackedCloud, weighted


class Weighed(NamedTuple):
    """The cloud after the observation."""

    cloud: PackedCloud
    log_predictive: jax.Array
    invalid: jax.Array
    """Whether the model gave NaN for a live particle."""


def normalise(now: Now, resampled: Cloud, weighed: Cloud) -> Weighed:
    """Sum the weights. A particle whose weight is NaN loses it.

    If none explains the observation, the step's likelihood is 0 and it is passed over: the weights are as before it.
    """
    log_weights = jnp.where(weighed._log_weights < jnp.inf, weighed._log_weights, jnp.inf)
    top, invalid = finite_maximum(lax.stop_gradient(log_weights))
    failed, unweighed = top == -jnp.inf, resampled._log_weights
    if not now.filter.is_built_in:  # then those weights may have failed too, or belong to other particles
        unweighed = jnp.where(weighed._live, even_log_weights(weighed.count), -jnp.inf)
    log_weights = jnp.where(failed, unweighed, jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf))
    top = jnp.where(failed, unweighed[0] if now.spec.weights_are_even else unweighed.max(), top)
    cloud = weighted(weighed._axis_last, log_weights, top, weighed.count)
    return Weighed(cloud, jnp.where(failed, -jnp.inf, cloud.log_total), invalid)


def normalised_start(cloud: Cloud) -> PackedCloud:
    """The first cloud, from what the stage ``start`` has left."""
    return cloud._with(_log_weights=cloud._log_weights)._scaled().with_particles(cloud._axis_last)
