"""Whole paths from a filter's history: by backward sampling (Godsill, Doucet and West, 2004), or by ancestry."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import contexts
from jaxpf._kernels.lockstep import largest_in_batch
from jaxpf._kernels.sums import pick
from jaxpf.core.data import Data
from jaxpf.core.ladder import rung_of
from jaxpf.core.shapes import probe
from jaxpf.core.spec import FilterSpec
from jaxpf.distributions import laws
from jaxpf.model import Model
from jaxpf.results.result import History

_PAIRS = 2**20  # of a path and a particle, at one time


def _choose(log_weights: jax.Array, uniform: jax.Array) -> jax.Array:
    weights = jnp.exp(log_weights - log_weights.max())
    return pick(uniform, weights, weights.sum())


@contexts.tracing()
def lacks_density(model: Model, data: Data, initial: bool = False) -> str:
    """Why the transition, or with ``initial`` the first law, has no density. Empty if they have one."""

    def densities(model: Model, data: Data, x: Any) -> Any:
        law = model.transition(model.params, x, data.at(jnp.int32(0))[1])
        return [laws.log_density(each, x) for each in ([law, model.initial(model.params)] if initial else [law])]

    try:
        jax.eval_shape(densities, model, data, probe(model, data).state)
    except TypeError as error:
        if "has no log_prob" not in str(error):
            raise
        return str(error)
    return ""


def trace_ancestry(key: jax.Array, history: History, paths: int) -> tuple[Any, jax.Array]:
    """As ``sample_backward``, by the lines of descent of last particles that are drawn by weight (Kitagawa, 1996)."""
    weights = jnp.exp(history.log_weights[-1])
    last = pick(jax.random.uniform(key, (paths,)), weights, weights.sum())
    _, slots = lax.scan(lambda slots, ancestors: (ancestors[slots], slots), last, history.ancestors, reverse=True)
    return jax.tree.map(lambda leaf: leaf[jnp.arange(len(slots)), slots.T], history.particles), slots.T


def sample_backward(
    spec: FilterSpec, key: jax.Array, data: Data, history: History, counts: jax.Array, paths: int
) -> tuple[Any, jax.Array]:
    """States with axes (path, step, ...), and their particles' slots with axes (path, step).

    Each step runs at the smallest capacity that holds its count.
    """
    model, capacities, steps = spec.model, spec.options.capacities, len(counts)
    uniforms = jax.random.uniform(key, (steps, paths))

    def states_at(position: Any, slots: jax.Array) -> Any:
        return jax.tree.map(lambda leaf: leaf[position, slots], history.particles)

    def parents(capacity: int, later: jax.Array, position: jax.Array) -> jax.Array:
        _, step = data.at(position + 1)
        particles, log_weights = jax.tree.map(
            lambda leaf: leaf[position, :capacity], (history.particles, history.log_weights)
        )

        def one_path(row: Any) -> jax.Array:
            target, ancestor, uniform = row
            links = jax.vmap(lambda x: laws.log_density(model.transition(model.params, x, step), target))(particles)
            joint = jnp.where(log_weights + links < jnp.inf, log_weights + links, -jnp.inf)
            # A transition with no noise, as when dt is 0, has no finite density: its one source is the ancestor.
            return jnp.where(joint.max() > -jnp.inf, _choose(joint, uniform), ancestor)

        ancestors = jnp.minimum(history.ancestors[position + 1, later], counts[position] - 1)
        rows = states_at(position + 1, later), ancestors, uniforms[position]
        return lax.map(one_path, rows, batch_size=min(max(_PAIRS // capacity, 1), paths))

    def back(later: jax.Array, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        branches = [functools.partial(parents, capacity) for capacity in capacities]
        slots = lax.switch(largest_in_batch(rung_of(capacities, counts[position])), branches, later, position)
        return slots, slots

    last = jax.vmap(_choose, (None, 0))(history.log_weights[-1], uniforms[-1])
    _, earlier = lax.scan(back, last, jnp.arange(steps - 1, dtype=jnp.int32), reverse=True)
    slots = jnp.concatenate([earlier, last[None]]).T
    return states_at(jnp.arange(steps), slots), slots


def effective_particles(slots: np.ndarray) -> np.ndarray:
    """For each step, the effective number of particles under the smoothing weights w, which is 1 / sum(w²).

    Given the filter the paths are independent, so two of them share a particle with the chance sum(w²). The share of
    all pairs that do estimates it. Where none does, the number is infinite.
    """
    ordered, places = np.sort(slots, axis=0), np.arange(len(slots))[:, None]
    starts_a_group = np.concatenate([np.ones_like(ordered[:1], bool), ordered[1:] != ordered[:-1]])
    sharing = (places - np.maximum.accumulate(places * starts_a_group, axis=0)).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return len(slots) * (len(slots) - 1) / 2 / sharing
