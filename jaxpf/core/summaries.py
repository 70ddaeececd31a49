"""What is recorded of a cloud."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf import angles
from jaxpf._kernels.particles import each
from jaxpf._kernels.quantiles import weighted_quantiles
from jaxpf._kernels.vectors import apart, together
from jaxpf.core import ancestry
from jaxpf.core.context import Now
from jaxpf.core.diversity import distinct_values, diversity, imbalance, inheritance
from jaxpf.core.packed import PackedCloud
from jaxpf.core.spec import KEPT_WITH_ESS, FilterSpec


def average(cloud: PackedCloud, values: jax.Array) -> jax.Array:
    """The weighted mean over the last axis."""
    weights = cloud.slots.weights
    return (weights * jnp.where(weights > 0, values, 0)).sum(-1) / cloud.total


def _mean_and_variance(cloud: PackedCloud, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A second pass, centred on the first one's mean, recovers the digits that a sum of large values loses."""
    rough = jax.lax.stop_gradient(average(cloud, values))
    rough = jnp.where(jnp.isfinite(rough), rough, 0)
    offset = jnp.where(cloud.slots.weights > 0, values - rough[..., None], 0)
    correction = average(cloud, offset)
    return rough + correction, jnp.maximum(average(cloud, offset * offset) - correction**2, 0)


def moments(cloud: PackedCloud, values: Any) -> tuple[Any, Any]:
    """The weighted mean and variance of each leaf of ``values``."""
    leaves, structure = jax.tree.flatten(apart(values))
    pairs = [_mean_and_variance(cloud, leaf) for leaf in leaves]
    means, variances = ([pair[which] for pair in pairs] for which in (0, 1))
    return together(jax.tree.unflatten(structure, means)), together(jax.tree.unflatten(structure, variances))


def _round_the_circle(circular: tuple[str, ...], cloud: PackedCloud, mean: Any) -> tuple[Any, Any, PackedCloud]:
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


def _state_moments(circular: tuple[str, ...], cloud: PackedCloud) -> tuple[Any, Any, PackedCloud]:
    mean, variance = moments(cloud, cloud.particles)
    return _round_the_circle(circular, cloud, mean) if circular else (mean, variance, cloud)


def summarise(now: Now, particles: PackedCloud, ancestors: jax.Array, parents: jax.Array) -> dict[str, Any]:
    """Every summary that the options allow. The compiler drops those that nothing reads."""
    filter, options = now.filter, now.spec.options
    states = filter._draw_states(now.shapes, particles, now.streams.assess.fork(4))
    centres = particles.with_particles(filter._centres(particles.particles))
    mean, of_centres, cloud = _state_moments(now.model.circular, centres)
    variance, of_draws = filter._variances(now.shapes, particles, of_centres)
    summary = {"mean": mean, "variance": variance, "ess": cloud.ess} | _lineage(
        now, cloud, of_draws, ancestors, parents
    )
    if options.expectation is not None:
        values = each(lambda x: jax.tree.map(jnp.asarray, options.expectation(x)))(states)  # type: ignore[misc]
        summary["expectation"] = moments(cloud, values)[0]
    if options.lag is not None:
        summary["expectation"] = _on_trails(now, particles)
    if options.quantiles:
        summary["quantiles"] = jax.tree.map(
            lambda leaf: weighted_quantiles(leaf, cloud.normalised, options.quantiles),
            cloud.particles if filter._has_whole_states else states,
        )
    if cloud.slots.families is not None:
        summary["mean_error"] = ancestry.mean_error(cloud, mean, now.step.number)
        summary["coalescence"] = ancestry.coalescence(cloud)
    return summary


def _lineage(now: Now, cloud: PackedCloud, variance: Any, ancestors: jax.Array, parents: jax.Array) -> dict[str, Any]:
    """What the particles owe to their ancestors, of which there were ``parents``."""
    filter = now.filter
    if filter._quasi_random:
        return {"inheritance": inheritance(cloud), "diversity": distinct_values(cloud, variance)}
    if not filter.is_built_in:
        cloud, ancestors = ancestry.among_siblings(cloud, ancestors)
    return {
        "inheritance": inheritance(cloud),
        "diversity": diversity(cloud, variance),
        "imbalance": imbalance(ancestors, now.count, parents, filter.resampling),
    }


def _on_trails(now: Now, cloud: PackedCloud) -> dict[str, Any]:
    """The mean and variance of the states on the particles' trails, with the steps back along a first axis."""
    states, _ = together(cloud.slots.trail)
    mean, variance, _ = _state_moments(now.model.circular, cloud.with_particles(states))
    return {"mean": mean, "variance": variance, "families": ancestry.families_on_trail(cloud)}


def kept(spec: FilterSpec, summary: dict[str, Any]) -> dict[str, Any]:
    """The part of a summary that goes into the result."""
    options = spec.options
    wanted = options.keep | {"expectation", "quantiles", "predictive_quantiles", "pit_of_draws", "extras"}
    wanted |= KEPT_WITH_ESS if options.assess and "ess" in options.keep else set()
    wanted |= {"mean_error", "coalescence"} if options.error_bars else set()
    return {name: value for name, value in summary.items() if name in wanted and value is not None}
