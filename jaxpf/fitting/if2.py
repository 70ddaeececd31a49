"""Iterated filtering: IF2 of Ionides, Nguyen, Atchadé, Stoev and King (2015).

Each particle carries parameters of its own, which take a random walk, so that resampling favours the better ones. The
swarm goes round the data again and again while the walk's steps shrink. It is the ordinary filter of a larger model,
and needs nothing of the user's but draws. A panel's series are visited in turn. Under ``BlockParticle`` the swarm
is that of ``iterated_block``; under any other filter it is filtered by the bootstrap.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import contexts
from jaxpf._kernels.noise import Noise, any_noise, map_with_noise
from jaxpf._kernels.particles import take
from jaxpf._kernels.random import key_words
from jaxpf._kernels.resampling import draw_ancestors
from jaxpf._tracing.jumps import UNMARKED, marker
from jaxpf.core.context import streams_at
from jaxpf.core.data import Data
from jaxpf.core.filter import Filter
from jaxpf.core.shapes import as_state, fit_observations, probe
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import advance, start
from jaxpf.distributions import Normal, laws
from jaxpf.distributions.base import Distribution
from jaxpf.filters.block_particle import BlockParticle
from jaxpf.fitting.coordinates import named
from jaxpf.fitting.iterated_block import ByUnit
from jaxpf.fitting.problem import Problem
from jaxpf.model import Model, Step
from jaxpf.panel import is_panel
from jaxpf.records import static

_ROUNDS = 1  # the first number of the keys


class _Walked(Distribution):
    """A step of the parameters' walk, and then a draw of the state under the new parameters."""

    point: Any
    deviations: jax.Array
    law_at: Callable[[jax.Array], Any] = static()

    def _draw(self, noise: Noise) -> Any:
        point = laws.draw(Normal(self.point, self.deviations), noise.fork(0))
        return {"point": point, "state": laws.draw(self.law_at(point), noise.fork(1))}


class Reach(NamedTuple):
    """For each series and coordinate, whether it enters the initial law alone, or the steps."""

    initial_only: Any
    steps: Any
    copies: Any
    """For each coordinate, how many copies of it a particle carries. Each sees that much less of the data."""


class _Whole:
    """A swarm in which each particle carries one vector of coordinates. ``ByUnit`` is the other kind."""

    def __init__(self, problem: Problem) -> None:
        self.params, self.filter, self.copies = problem.params, Filter(), np.ones(len(problem.space.owners))

    def spread(self, vectors: jax.Array) -> jax.Array:
        return vectors

    gathered = spread


def _layout(problem: Problem, turn: Any) -> _Whole | ByUnit:
    return ByUnit(problem, turn) if isinstance(problem.series.spec.filter, BlockParticle) else _Whole(problem)


def _walking_model(
    problem: Problem, layout: _Whole | ByUnit, number: jax.Array, point: jax.Array, at_first: Any, per_step: Any
) -> Model:
    """The model whose state holds the parameters too. Its ``params`` are the point from which a particle starts."""
    series, model = problem.series, problem.series.spec.model

    def params(point: jax.Array) -> Any:
        return series.own(layout.params(point), number)

    def initial(point: jax.Array) -> _Walked:
        return _Walked(point, at_first, lambda point: model.initial(params(point)))

    def transition(_: Any, x: Any, step: Step) -> _Walked:
        deviations = per_step * (step.number <= series.lengths[number])
        return _Walked(x["point"], deviations, lambda point: model.transition(params(point), x["state"], step))

    def observation(_: Any, x: Any, step: Step) -> Any:
        return model.observation(params(x["point"]), x["state"], step)

    return Model(initial, transition, observation, point)


def _filter_swarm(spec: FilterSpec, data: Data, key: jax.Array, swarm: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Filter a walking model from ``swarm``. Gives the last swarm, resampled, and each step's log-density."""
    shapes, words = probe(spec.model, data), key_words(key)
    data, steps = fit_observations(shapes, data), len(data.observations)

    def first_particle(point: jax.Array, noise: Noise) -> Any:
        return as_state(shapes, laws.draw(spec.model.initial(point), noise))

    particles = map_with_noise(first_particle, streams_at(words, 0).start, swarm, swarm.shape[-1])
    state = start(spec, shapes, words)
    state = state._replace(cloud=state.cloud.with_particles(particles))
    state, records = lax.scan(lambda state, _: advance(spec, shapes, state, data), state, length=steps)
    cloud, stream = state.cloud, streams_at(words, steps).resample
    survivors = draw_ancestors("systematic", stream, cloud.slots.weights, cloud.total, cloud.count)
    return take(cloud.particles["point"], survivors), records["log_predictive"]


def one_pass(problem: Problem, row: Any) -> tuple[jax.Array, jax.Array]:
    """The swarm after one pass through the data, and that pass's log-likelihood."""
    numbers, space, swarm, at_first, per_step = row
    problem = problem.replace(space=space)
    layout = _layout(problem, numbers[1])

    def one_series(swarm: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        spec, data = problem.series.series(problem.series.spec.model.params, number)
        deviations = layout.spread(at_first[number]), layout.spread(per_step[number])
        model = _walking_model(problem, layout, number, swarm[..., 0], *deviations)
        spec = spec.replace(model=model, filter=layout.filter)
        swarm, terms = _filter_swarm(spec, data, problem.key_for(_ROUNDS, *numbers, number), swarm)
        return swarm, jnp.where(jnp.arange(len(terms)) < problem.series.lengths[number], terms, 0).sum()

    swarm, terms = lax.scan(one_series, layout.spread(swarm), jnp.arange(len(problem.series.lengths)))
    return layout.gathered(swarm), terms.sum()


@contexts.tracing()
def find_reach(problem: Problem) -> Reach:
    """Read from the model's functions. A parameter of the first state alone walks once in a pass, as pomp's ``ivp``."""
    series, owners = problem.series, problem.space.owners
    params, model = series.spec.model.params, series.spec.model

    def later_draws(params: Any, x: Any) -> Any:
        (spec, data), noise = series.series(params, 0), any_noise()
        _, step = data.at(jnp.int32(0))
        functions = enumerate((model.transition, model.observation))
        return [laws.draw(function(spec.model.params, x, step), noise.fork(place)) for place, function in functions]

    spec, data = jax.eval_shape(functools.partial(series.series, params, 0))
    state = probe(spec.model, data).state
    names = jax.tree.unflatten(jax.tree.structure(params), [frozenset([name]) for name in named(params)])
    marks = marker(later_draws, params, state)(names, jax.tree.map(lambda _: UNMARKED, state))
    sources = [getattr(entry, "source", entry) for mark in jax.tree.leaves(marks) for entry in mark]
    later = np.array([owner in sources for owner in owners])

    def seen_by(name: Any) -> np.ndarray:
        own = jax.tree.map(lambda node: node[name] if is_panel(node) else node, names, is_leaf=is_panel)
        return np.isin(owners, list(UNMARKED.union(*jax.tree.leaves(own))))

    seen = np.array([seen_by(name) for name in series.names or [None]]) & problem.space.in_use
    return Reach(seen & ~later, seen & later, _layout(problem, 0).copies)
