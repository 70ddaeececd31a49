"""Propagate: draw each particle's first state, or its next."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.dispatch import computed_once
from jaxpf._kernels.lattice import Lattice
from jaxpf._kernels.noise import Noise, map_with_noise
from jaxpf._kernels.particles import select, take
from jaxpf._kernels.vectors import apart, elementwise, together, total
from jaxpf.core import ancestry
from jaxpf.core.cloud import Cloud, weighted
from jaxpf.core.context import StepContext, streams_at
from jaxpf.core.hooks import NO_HOOKS, Hooks
from jaxpf.core.shapes import Shapes, as_state
from jaxpf.core.spec import FilterSpec
from jaxpf.distributions import laws
from jaxpf.filters import laplace
from jaxpf.filters.linear_part import LinearPart

_NO_LATTICE = (
    "quasi=True spreads the transition's noise evenly, but this transition has none that it can reach: its draws come "
    "from a key, as in a Simulator, or from a loop, as in Substeps and EulerMaruyama. Return jaxpf's own "
    "distributions, or leave quasi out."
)


def first_cloud(
    spec: FilterSpec, shapes: Shapes, key: jax.Array, count: jax.Array, capacity: int, hooks: Hooks = NO_HOOKS
) -> Cloud:
    """``count`` equally weighted draws from the initial law."""

    def draw(_: None, noise: Noise) -> tuple[Any, jax.Array]:
        law = spec.model.initial(spec.model.params)
        if spec.options.marginalise:
            return LinearPart(spec.options.marginalise, shapes).predict(lambda _: law, None, hooks.draw, noise)
        value, log_weight = hooks.draw(law, noise)
        return as_state(shapes, value), log_weight

    mask, lattice = hooks.noise_mask(count, capacity), Lattice() if spec.options.quasi else None
    particles, log_weights = map_with_noise(draw, streams_at(key, 0).start, None, capacity, mask, lattice)
    log_weights = jnp.where(jnp.arange(capacity) < count, log_weights, -jnp.inf)
    tracked = spec.options.error_bars or spec.controller.uses_ancestry
    return weighted(particles, log_weights, jnp.zeros(()), count, ancestry.founders(capacity) if tracked else None)


def propagate(now: StepContext, cloud: Cloud, ancestors: jax.Array) -> tuple[Any, jax.Array]:
    """The ancestors' next states, and the log of the factor by which drawing them changes their weights.

    A particle for which the model gives NaN keeps its old state, and its factor is NaN.
    """
    mask, parents = now.hooks.noise_mask(now.count, cloud.capacity), take(cloud.particles, ancestors)

    def all_by(draw: Callable[[StepContext, Any, Noise], tuple[Any, jax.Array]]) -> tuple[Any, jax.Array]:
        def advance(x: Any, noise: Noise) -> tuple[Any, jax.Array]:
            new, log_factor = draw(now, x, noise)
            broken = computed_once(_is_invalid(new))
            return _mended(broken, x, new), jnp.where(broken, jnp.nan, log_factor)

        lattice = Lattice() if now.spec.options.quasi else None
        moved, log_factor = map_with_noise(advance, now.streams.propagate, parents, cloud.capacity, mask, lattice)
        if lattice is not None and not lattice.used and not now.spec.options.marginalise:
            raise ValueError(_NO_LATTICE)
        return apart(moved), log_factor

    if now.spec.options.proposal == "laplace" and laplace.guides_the_start(now):
        branches = (functools.partial(all_by, draw) for draw in (_next, laplace.first_draw))
        moved, log_factor = lax.switch((now.step.number == 1).astype(jnp.int32), list(branches))
    else:
        moved, log_factor = all_by(_next)
    return together(moved), log_factor


def _next(now: StepContext, x: Any, noise: Noise) -> tuple[Any, jax.Array]:
    """One particle's next state, by the filter's method."""
    options = now.spec.options
    if options.marginalise:
        return now.linear_part.predict(now.transition, x, now.hooks.draw, noise)
    if options.proposal == "laplace":
        return laplace.next_draw(now, x, noise)
    guided = None if options.proposal is None else _guided(now, x, noise.fork(0))
    drawn = now.hooks.draw(now.transition(x), noise)
    new, log_factor = drawn if guided is None else select(jnp.isnan(now.y).any(), drawn, guided)
    return as_state(now.shapes, new), log_factor


def _guided(now: StepContext, x: Any, noise: Noise) -> tuple[Any, jax.Array]:
    """A draw from the proposal, weighted by the transition's density over the proposal's."""
    proposal: Any = now.spec.options.proposal
    law = proposal(now.params, x, now.hooks.filled(now.y), now.step)
    new, log_factor = now.hooks.draw(law, noise)
    return new, log_factor + (laws.log_density(now.transition(x), new) - laws.log_density(law, new))


def _is_invalid(x: Any) -> jax.Array:
    flags = [total(elementwise(laws.is_invalid, leaf)).astype(bool) for leaf in jax.tree.leaves(x)]
    return functools.reduce(jnp.logical_or, flags)


def _mended(broken: jax.Array, old: Any, new: Any) -> Any:
    def mend(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(broken, jnp.where(laws.is_invalid(old), jnp.zeros_like(old), old), new)

    return jax.tree.map(functools.partial(elementwise, mend), old, new)
