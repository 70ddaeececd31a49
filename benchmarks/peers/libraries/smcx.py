"""smcx: ``bootstrap_filter`` under ``jit``, without its history."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import smcx

from benchmarks.peers.libraries.common import JaxDraws, equations_of, over_runs, transition
from benchmarks.peers.workloads import Workload


def build(workload: Workload, observations: np.ndarray, mapping: str) -> Callable[[int], Any]:
    model = equations_of(workload)

    def log_likelihood(p: Any, key: jax.Array) -> jax.Array:
        def first(key: jax.Array, count: int, t: jax.Array) -> Any:  # smcx observes its initial state, so that is x_1
            start, move = jax.random.split(key)
            x = model.initial(p, JaxDraws(start, (count,)))
            return jax.vmap(lambda key, x: transition(model, p, key, x, t[0]))(jax.random.split(move, count), x)

        return smcx.bootstrap_filter(
            key,
            first,
            lambda key, x, t: transition(model, p, key, x, t[0]),
            lambda y, x, t: model.log_density(p, x, y),
            jnp.asarray(observations),
            workload.particles,
            resampling_fn=smcx.systematic,
            resampling_threshold=2.0,  # above 1 is every step
            inputs=jnp.arange(1.0, workload.steps + 1),
            store_history=False,
        ).marginal_loglik

    return over_runs(log_likelihood, workload, mapping)
