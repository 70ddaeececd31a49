"""The filters of SMC²'s particles, as one batch.

A filter's random numbers depend on its key and on the step alone. So a particle carries two numbers for a key in place
of a cloud, and its filter is taken further by running it again.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels.lockstep import largest_in_batch
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf._runtime.batches import Batched
from jaxpf._runtime.workers import workers_for
from jaxpf.core.state import advance, start
from jaxpf.fitting.priors import Prior
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.sampling import FILTERS, Request, filters_in_a_call
from jaxpf.inference.arguments import shapes_and_data

_MOST_IN_A_CALL = 128  # on a CPU, which takes them in turn. An accelerator takes all at once


def _first_terms(problem: Problem, params: Any, number: Any, key: jax.Array, stop: jax.Array) -> jax.Array:
    """The log-densities of the first ``stop`` observations of one series, and zeros after them."""
    spec, data = problem.series.series(params, number)
    shapes, data = shapes_and_data(spec, data, len(data.observations))

    def step(position: jax.Array, carried: Any) -> Any:
        state, record = advance(spec, shapes, carried[0], data)
        return state, lax.dynamic_update_index_in_dim(carried[1], record["log_predictive"], position, 0)

    blank = jnp.zeros(len(data.observations), real_dtype())
    stop = jnp.minimum(stop, jnp.asarray(problem.series.lengths)[number])
    return lax.fori_loop(jnp.int32(0), stop, step, (start(spec, shapes, key_words(key)), blank))[1]


def _of_group(shared: tuple[Problem, Prior], row: Any) -> tuple[jax.Array, jax.Array]:
    (problem, prior), (stop, positions, seeds) = shared, row

    def of_particle(particle: Any) -> tuple[jax.Array, jax.Array]:
        position, seed = particle
        params, key = problem.params(position), problem.key_for(FILTERS, seed[0], seed[1])
        steps, names = largest_in_batch(stop), problem.series.names
        if names is None:
            terms = _first_terms(problem, params, 0, key, steps)[None]
        else:
            numbers = jnp.arange(len(names))
            terms = lax.map(
                lambda each: _first_terms(problem, params, each, jax.random.fold_in(key, each), steps), numbers
            )
        return prior.log_density(problem.space, position), jnp.where(terms < jnp.inf, terms, -jnp.inf)

    return lax.map(of_particle, (positions, seeds))


class Filters:
    """Runs a filter of ``count`` particles for each of many values of the parameters."""

    def __init__(self, request: Request, count: int) -> None:
        problem, most = request.problem.with_count(count), request.chains * request.draws
        on_cpu = workers_for(request.executor).platform == "cpu"
        self.count, self._group = count, filters_in_a_call(problem, _MOST_IN_A_CALL) if on_cpu else 1
        positions = np.zeros((self._group, len(problem.space.owners)), real_dtype())
        example = np.int32(0), positions, np.zeros((self._group, 2), np.int32)
        self._batched = Batched(_of_group, (problem, request.prior), example, problem.capacity, most, request.executor)

    def __call__(self, positions: np.ndarray, seeds: np.ndarray, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the log prior; and the log-densities of the first ``stop`` steps, with axes (series, step)."""
        count, groups = len(positions), -(-len(positions) // self._group)
        places = np.minimum(np.arange(groups * self._group), count - 1).reshape(groups, -1)
        rows = np.full(groups, stop, np.int32), positions[places].astype(real_dtype()), seeds[places].astype(np.int32)
        log_prior, terms = (each.reshape(-1, *each.shape[2:])[:count] for each in self._batched(rows))
        return log_prior.astype(float), terms[..., :stop].copy()
