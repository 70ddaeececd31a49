"""What is recorded of a cloud."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf.filtering import ancestry
from jaxpf.filtering.cloud import Cloud
from jaxpf.filtering.setup import Setup
from jaxpf.kernels.batching import each
from jaxpf.model import Step


def _average(cloud: Cloud, values: jax.Array) -> jax.Array:
    return (cloud.slots.weights * values).sum(-1) / cloud.total


def moments(cloud: Cloud) -> tuple[Any, Any]:
    """The weighted mean and variance of each leaf. Particles are finite, also in padding."""
    particles = cloud.slots.particles
    # Sums are taken about the heaviest kind of value there is, the mean, so that a large offset costs no digits.
    rough = jax.tree.map(lambda leaf: jax.lax.stop_gradient(_average(cloud, leaf)), particles)
    offsets = jax.tree.map(
        lambda leaf, centre: jnp.where(cloud.slots.weights > 0, leaf - centre[..., None], 0), particles, rough
    )
    variance = jax.tree.map(lambda d: jnp.maximum(_average(cloud, d * d) - _average(cloud, d) ** 2, 0), offsets)
    return jax.tree.map(lambda leaf: _average(cloud, leaf), particles), variance


def weighted_quantiles(values: jax.Array, weights: jax.Array, levels: tuple[float, ...]) -> jax.Array:
    """Quantiles over the last axis, with the levels first in the result."""
    values, weights = jnp.broadcast_arrays(values.astype(weights.dtype), weights)
    ordered, weights = jax.lax.sort((values, weights), num_keys=1)
    cumulative = jnp.cumsum(weights, -1)
    targets = jnp.array(levels).reshape((-1,) + (1,) * values.ndim) * cumulative[..., -1:]
    return jnp.where((cumulative >= targets * (1 - 1e-6)) & (weights > 0), ordered, jnp.inf).min(-1)


def summarise(setup: Setup, cloud: Cloud, step: Step) -> dict[str, Any]:
    """Every summary that the options allow. The compiler drops those that nothing reads."""
    options, particles = setup.options, cloud.slots.particles
    mean, variance = moments(cloud)
    summary = {"mean": mean, "variance": variance, "ess": cloud.ess}
    if options.expectation is not None:
        live = cloud.slots.weights > 0
        values = each(lambda x: jax.tree.map(jnp.asarray, options.expectation(x)))(particles)  # type: ignore[misc]
        summary["expectation"] = jax.tree.map(lambda leaf: _average(cloud, jnp.where(live, leaf, 0)), values)
    if options.quantiles:
        summary["quantiles"] = jax.tree.map(
            lambda leaf: weighted_quantiles(leaf, cloud.normalised, options.quantiles), particles
        )
    if cloud.slots.families is not None:
        summary["mean_error"] = ancestry.mean_error(cloud, mean, step.number)
        summary["coalescence"] = ancestry.coalescence(cloud)
    return summary


def kept(setup: Setup, summary: dict[str, Any]) -> dict[str, Any]:
    """The part of a summary that goes into the result."""
    options = setup.options
    wanted = options.keep | {"expectation", "quantiles", "predictive_quantiles"}
    wanted |= {"mean_error", "coalescence"} if options.error_bars else set()
    return {name: value for name, value in summary.items() if name in wanted and value is not None}
