"""Assess: the predictive distribution of an observation, and where the real one falls in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise, map_with_noise
from jaxpf._kernels.particles import each, take
from jaxpf._kernels.quantiles import weighted_quantiles
from jaxpf._kernels.random import Stream
from jaxpf._kernels.sums import pick
from jaxpf.assessment import statistics
from jaxpf.core.context import Now
from jaxpf.core.packed import PackedCloud
from jaxpf.core.shapes import Shapes, as_observed
from jaxpf.core.spec import FilterSpec
from jaxpf.core.stages import Staged
from jaxpf.distributions import laws

_CDF_CHECKS = 16  # draws in a step


class Assessed(NamedTuple):
    """Each entry is None unless something asks for it."""

    fictitious: Any = None
    rank: Any = None
    pit: Any = None
    quantiles: Any = None
    pit_of_draws: Any = None
    """Where a law's own draws fall in its cdf: uniform if the two agree, however well the model fits."""


def controller_gets_pit(spec: FilterSpec, shapes: Shapes) -> bool:
    """Whether B is handed to the controller."""
    return spec.options.assess and shapes.has_cdf and spec.controller.uses_pit is not False


def computes_pit(spec: FilterSpec, shapes: Shapes) -> bool:
    """Whether B is computed at all."""
    kept = spec.options.assess and shapes.has_cdf and "pit" in spec.options.keep
    return kept or controller_gets_pit(spec, shapes)


def assess(now: Now, before: PackedCloud, staged: Staged) -> Assessed:
    """Assess ``y`` against particles that come from the transition, with weights that have not seen ``y``."""
    options, draws, stream, y = now.spec.options, now.spec.controller.draws, now.streams.assess, now.row
    if not (options.assess or options.quantiles):
        return Assessed()
    particles, weights, even = _predictive_cloud(now, before, staged)
    uniforms = stream.fork(1).uniform(1, y.size + draws)[0]
    ties, picks = uniforms[: y.size].reshape(y.shape), uniforms[y.size :]

    def some_particles(uniforms: jax.Array) -> Any:
        if even:
            return take(particles, jnp.minimum((uniforms * now.count).astype(jnp.int32), now.count - 1))
        return take(particles, pick(uniforms, weights, jnp.ones((), weights.dtype)))

    found = Assessed()
    if draws:
        fictitious = _imagine(now, stream.fork(2), some_particles(picks), draws)
        rank = jnp.where(jnp.isnan(y), -1, statistics.rank(fictitious, y, ties))
        found = found._replace(fictitious=fictitious, rank=rank)
    if computes_pit(now.spec, now.shapes):
        value = as_observed(now.shapes, now.hooks.filled(y))
        pit = statistics.pit(each(lambda x: _pit_given(now, x, value, ties))(particles), weights)
        found = found._replace(pit=jnp.where(jnp.isnan(y), jnp.nan, pit).astype(y.dtype))
        if not now.shapes.built_in and "pit" in options.keep:
            chosen = some_particles(now.streams.check_cdf.uniform(1, _CDF_CHECKS)[0])
            found = found._replace(pit_of_draws=_pit_of_draws(now, chosen))
    if options.quantiles:
        imagined = _imagine(now, stream.fork(3), particles, before.capacity)
        found = found._replace(quantiles=weighted_quantiles(imagined, weights, options.quantiles))
    return found


def _predictive_cloud(now: Now, before: PackedCloud, staged: Staged) -> tuple[Any, jax.Array, bool]:
    """Particles, their weights, and whether those are even.

    Any filter but the bootstrap may have looked at ``y`` in making its own. Then these are drawn anew.
    """
    filter = now.filter
    if filter._overrides("propagate") or not filter._resamples_evenly():

        def blind(x: Any, noise: Noise) -> Any:
            return filter._draw_next(now, x, noise)[0]

        particles = map_with_noise(blind, now.streams.assess.fork(0), before.particles, before.capacity)
        return particles, before.normalised, False
    particles = staged.propagate._axis_last
    if now.spec.options.always_resample:
        return particles, jnp.where(jnp.arange(before.capacity) < now.count, 1 / now.count, 0), True
    return particles, jnp.exp(staged.resample._log_weights), False


def _imagine(now: Now, stream: Stream, particles: Any, size: int) -> jax.Array:
    """A fictitious observation from each particle."""
    return map_with_noise(
        lambda x, noise: laws.draw(now.filter._predictive(now, x), noise).astype(now.row.dtype), stream, particles, size
    )


def _pit_given(now: Now, x: Any, value: jax.Array, ties: jax.Array) -> jax.Array:
    """One particle's cdf at ``value``. Where it jumps, the uniform ``ties`` choose a place within the jump."""
    law = now.filter._predictive(now, x)
    cdf = law.cdf(value)
    if now.shapes.discrete:
        return cdf - ties * jnp.exp(law.log_prob(value))
    if now.shapes.built_in:
        return cdf
    limits = jnp.finfo(value.dtype)
    below = law.cdf(value - jnp.maximum(jnp.abs(value) * limits.eps, limits.tiny**0.5))
    return cdf - ties * jnp.where(jnp.isnan(below), 0, cdf - below)


def _pit_of_draws(now: Now, particles: Any) -> jax.Array:
    def one(x: Any, noise: Noise) -> jax.Array:
        value = as_observed(now.shapes, laws.draw(now.filter._predictive(now, x), noise.fork(0)))
        return _pit_given(now, x, value, noise.fork(1).uniform(value.shape)).astype(now.row.dtype)

    return map_with_noise(one, now.streams.check_cdf.fork(0), particles, _CDF_CHECKS)
