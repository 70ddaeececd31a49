"""cuthbert: its particle filter under ``jit``, with stop-gradient resampling for the gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import autodiff, systematic

from benchmarks.peers.libraries.common import JaxDraws, equations_of, over_runs, transition
from benchmarks.peers.workloads import Workload


def build(workload: Workload, observations: np.ndarray, mapping: str) -> Callable[[int], Any]:
    model = equations_of(workload)
    resampling = autodiff.stop_gradient_decorator(systematic.resampling) if workload.gradient else systematic.resampling

    def log_likelihood(p: Any, key: jax.Array) -> jax.Array:
        method = particle_filter.build_filter(
            init_sample=lambda key: model.initial(p, JaxDraws(key)),
            propagate_sample=lambda key, x, inputs: transition(model, p, key, x, inputs[0]),
            log_potential=lambda before, x, inputs: model.log_density(p, x, inputs[1]),
            n_filter_particles=workload.particles,
            resampling_fn=resampling,
        )

        # Step by step, because cuthbert.filter stacks the particles of every step.
        def step(state: Any, row: Any) -> Any:
            state = method.filter_combine(state, method.filter_prepare(row[0], key=row[1]))
            return state._replace(model_inputs=None), None

        keys = jax.random.split(key, workload.steps + 2)
        inputs = jnp.arange(1.0, workload.steps + 1), jnp.asarray(observations)
        # A key of its own for the first move, which would else split the key that drew x_0.
        start = method.init_prepare(key=keys[0])._replace(key=keys[1])
        return jax.lax.scan(step, start, (inputs, keys[2:]))[0].log_normalizing_constant

    return over_runs(log_likelihood, workload, mapping)
