"""What is recorded of a cloud."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf import angles
from jaxpf._kernels.noise import map_with_noise
from jaxpf._kernels.particles import each
from jaxpf._kernels.random import Stream
from jaxpf._kernels.vectors import apart, together
from jaxpf.core import ancestry
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import StepContext
from jaxpf.core.diversity import distinct_values, diversity, inheritance
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import KEPT_WITH_ESS, FilterSpec
from jaxpf.filters.linear_part import LinearPart, state_of


def average(cloud: Cloud, values: jax.Array) -> jax.Array:
    """The weighted mean over the last axis."""
    weights = cloud.slots.weights
    return (weights * jnp.where(weights > 0, values, 0)).sum(-1) / cloud.total


def _mean_and_variance(cloud: Cloud, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A second pass, centred on the first one's mean, recovers the digits that a sum of large values loses."""
    rough = jax.lax.stop_gradient(average(cloud, values))
    rough = jnp.where(jnp.isfinite(rough), rough, 0)
    offset = jnp.where(cloud.slots.weights > 0, values - rough[..., None], 0)
    correction = average(cloud, offset)
    return rough + correction, jnp.maximum(average(cloud, offset * offset) - correction**2, 0)


def moments(cloud: Cloud, values: Any) -> tuple[Any, Any]:
    """The weighted mean and variance of each leaf of ``values``."""
    leaves, structure = jax.tree.flatten(apart(values))
    pairs = [_mean_and_variance(cloud, leaf) for leaf in leaves]
    means, variances = ([pair[which] for pair in pairs] for which in (0, 1))
    return together(jax.tree.unflatten(structure, means)), together(jax.tree.unflatten(structure, variances))


def _round_the_circle(circular: tuple[str, ...], cloud: Cloud, mean: Any) -> tuple[Any, Any, Cloud]:
    """The mean and variance of a state that has angles, and the cloud with each within half a turn of its mean."""
    (leaves, structure), means = jax.tree.flatten(cloud.particles), jax.tree.leaves(mean)
    for place, mask in enumerate(jax.tree.leaves(angles.masks(circular, mean))):
        if mask.any():
            direction, leaves[place] = angles.centred(
                mask[..., None], leaves[place], lambda values: average(cloud, values)[..., None]
            )
            means[place] = jnp.where(mask, direction[..., 0], means[place])
    particles = jax.tree.unflatten(structure, leaves)
    cloud = cloud.with_particles(particles)
    return jax.tree.unflatten(structure, means), moments(cloud, particles)[1], cloud


def weighted_quantiles(values: jax.Array, weights: jax.Array, levels: tuple[float, ...]) -> jax.Array:
    """Quantiles over the last axis, with the levels first in the result."""
    values, weights = jnp.broadcast_arrays(values.astype(weights.dtype), weights)
    ordered, weights = jax.lax.sort((values, weights), num_keys=1)
    cumulative = jnp.cumsum(weights, -1)
    targets = jnp.array(levels).reshape((-1,) + (1,) * values.ndim) * cumulative[..., -1:]
    return jnp.where((cumulative >= targets * (1 - 1e-6)) & (weights > 0), ordered, jnp.inf).min(-1)


def whole_states(spec: FilterSpec, shapes: Shapes, cloud: Cloud, stream: Stream) -> Any:
    """A state for each particle: where it carries a Kalman filter, with a draw from that."""
    if not spec.options.marginalise:
        return cloud.particles
    return map_with_noise(LinearPart(spec.options.marginalise, shapes).draw, stream, cloud.particles, cloud.capacity)


def summarise(now: StepContext, cloud: Cloud) -> dict[str, Any]:
    """Every summary that the options allow. The compiler drops those that nothing reads."""
    spec, options, beliefs = now.spec, now.spec.options, cloud.particles
    particles = whole_states(spec, now.shapes, cloud, now.streams.assess.fork(4))
    cloud = cloud.with_particles(state_of(beliefs))
    mean, variance = moments(cloud, cloud.particles)
    if spec.model.circular:
        mean, variance, cloud = _round_the_circle(spec.model.circular, cloud, mean)
    of_draws = variance
    if options.marginalise:  # Kalman's means may rightly be alike, and its variances add to theirs
        part, within = now.linear_part, moments(cloud, each(now.linear_part.variances)(beliefs))[0]
        of_draws = part.with_vector(variance, jnp.zeros_like(within))
        variance = part.with_vector(variance, part.vector(variance) + within)
    summary = {"mean": mean, "variance": variance, "ess": cloud.ess, "inheritance": inheritance(cloud)}
    summary["diversity"] = (distinct_values if options.quasi else diversity)(cloud, of_draws)
    if options.expectation is not None:
        values = each(lambda x: jax.tree.map(jnp.asarray, options.expectation(x)))(particles)  # type: ignore[misc]
        summary["expectation"] = moments(cloud, values)[0]
    if options.quantiles:
        summary["quantiles"] = jax.tree.map(
            lambda leaf: weighted_quantiles(leaf, cloud.normalised, options.quantiles),
            particles if options.marginalise else cloud.particles,
        )
    if cloud.slots.families is not None:
        summary["mean_error"] = ancestry.mean_error(cloud, mean, now.step.number)
        summary["coalescence"] = ancestry.coalescence(cloud)
    return summary


def kept(spec: FilterSpec, summary: dict[str, Any]) -> dict[str, Any]:
    """The part of a summary that goes into the result."""
    options = spec.options
    wanted = options.keep | {"expectation", "quantiles", "predictive_quantiles", "pit_of_draws"}
    wanted |= KEPT_WITH_ESS if options.assess and "ess" in options.keep else set()
    wanted |= {"mean_error", "coalescence"} if options.error_bars else set()
    return {name: value for name, value in summary.items() if name in wanted and value is not None}
