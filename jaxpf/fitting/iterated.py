"""Iterated filtering: IF2 of Ionides, Nguyen, Atchadé, Stoev and King (2015).

Each particle carries parameters of its own, which take a random walk, so that resampling favours the better ones. The
swarm goes round the data again and again while the walk's steps shrink. It is the ordinary filter of a larger model,
and needs nothing of the user's but draws. A panel's series are visited in turn.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import contexts
from jaxpf._kernels.noise import Noise, any_noise
from jaxpf._kernels.particles import take
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf._kernels.resampling import draw_ancestors
from jaxpf._runtime.batches import Batched
from jaxpf._tracing.jumps import UNMARKED, marker
from jaxpf.core.context import streams_at
from jaxpf.core.filter import Filter
from jaxpf.core.shapes import fit_observations, probe
from jaxpf.core.state import advance, start
from jaxpf.distributions import Normal, laws
from jaxpf.distributions.base import Distribution
from jaxpf.fitting.coordinates import named
from jaxpf.fitting.problem import Problem
from jaxpf.model import Model, Step
from jaxpf.panel import is_panel
from jaxpf.records import static

ROUNDS = 60
_FIRST_WALK, _LAST_WALK = 0.5, 0.1  # the deviation of a coordinate's walk over all the data
_ROUNDS = 1  # the first number of the keys


class _Walked(Distribution):
    """A step of the parameters' walk, and then a draw of the state under the new parameters."""

    point: Any
    deviations: jax.Array
    law_at: Callable[[jax.Array], Any] = static()

    def _draw(self, noise: Noise) -> Any:
        # The first draw is given the whole swarm. A lone particle, which is traced for its shapes, has no index in it.
        point = self.point if self.point.ndim == 1 else self.point[:, getattr(noise, "index", 0)]
        point = laws.draw(Normal(point, self.deviations), noise.fork(0))
        return {"point": point, "state": laws.draw(self.law_at(point), noise.fork(1))}


class _Reach(NamedTuple):
    """For each series and coordinate, whether it enters the initial law alone, or the steps."""

    initial_only: Any
    steps: Any


def _walking_model(problem: Problem, reach: _Reach, number: jax.Array, swarm: jax.Array, walk: jax.Array) -> Model:
    series, model = problem.series, problem.series.spec.model
    per_step = walk / jnp.sqrt(jnp.maximum((reach.steps * series.lengths[:, None]).sum(0), 1))

    def params(point: jax.Array) -> Any:
        return series.own(problem.params(point), number)

    def initial(_: None) -> _Walked:
        deviations = jnp.where(reach.initial_only[number], walk, per_step * reach.steps[number])
        return _Walked(swarm, deviations, lambda point: model.initial(params(point)))

    def transition(_: None, x: Any, step: Step) -> _Walked:
        deviations = per_step * (reach.steps[number] & (step.number <= series.lengths[number]))
        return _Walked(x["point"], deviations, lambda point: model.transition(params(point), x["state"], step))

    return Model(initial, transition, lambda _, x, step: model.observation(params(x["point"]), x["state"], step))


def _round(shared: tuple[Problem, _Reach], row: Any) -> tuple[jax.Array, jax.Array]:
    """The swarm after one pass through the data, and that pass's log-likelihood."""
    (problem, reach), (numbers, swarm, walk) = shared, row

    def one_series(swarm: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        spec, data = problem.series.series(problem.series.spec.model.params, number)
        model = _walking_model(problem, reach, number, swarm, walk)
        spec = spec.replace(model=model, filter=Filter())
        shapes, key = probe(model, data), key_words(problem.key_for(_ROUNDS, *numbers, number))
        data, steps = fit_observations(shapes, data), len(data.observations)
        state, records = lax.scan(
            lambda state, _: advance(spec, shapes, state, data), start(spec, shapes, key), length=steps
        )
        cloud, stream = state.cloud, streams_at(key, steps).resample
        survivors = draw_ancestors("systematic", stream, cloud.slots.weights, cloud.total, cloud.count)
        real_steps = jnp.arange(steps) < problem.series.lengths[number]
        return take(cloud.particles["point"], survivors), jnp.where(real_steps, records["log_predictive"], 0).sum()

    swarm, terms = lax.scan(one_series, swarm, jnp.arange(len(problem.series.lengths)))
    return swarm, terms.sum()


@contexts.tracing()
def _reach(problem: Problem) -> _Reach:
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
    return _Reach(seen & ~later, seen & later)


class Swarms:
    """A swarm for each start, all run as one batch. Compiling begins when this is made."""

    def __init__(self, problem: Problem, starts: int) -> None:
        self._shape = len(problem.space.owners), problem.capacity
        self._count, self._calls = int(problem.series.spec.controller.initial), 0
        example = np.zeros(3, np.int32), np.zeros(self._shape, real_dtype()), real_dtype().type(0)
        self._batched = Batched(_round, (problem, _reach(problem)), example, problem.capacity, starts)

    def search(self, points: np.ndarray, rounds: int, report: Callable[[np.ndarray, np.ndarray], None]) -> np.ndarray:
        """The swarms' means over the last third of the rounds, which scatter less than those of any one round.

        Each round is reported with the means before it and its log-likelihoods.
        """
        swarms = np.broadcast_to(points[..., None], (len(points), *self._shape)).astype(real_dtype())
        self._calls += 1
        means = [points]
        for number, walk in enumerate(np.geomspace(_FIRST_WALK, _LAST_WALK, rounds, dtype=real_dtype())):
            numbers = np.array([(self._calls, number, start) for start in range(len(points))], np.int32)
            swarms, values = self._batched((numbers, swarms, np.full(len(points), walk)))
            report(means[-1], values)
            means.append(swarms[..., : self._count].mean(-1, float))
        return np.mean(means[-max(rounds // 3, 1) :], axis=0)
