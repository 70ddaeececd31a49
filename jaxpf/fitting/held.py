"""Whether the data contradict the mean of x_0 that a built-in model holds fixed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.noise import KeyNoise
from jaxpf._kernels.random import real_dtype
from jaxpf.distributions import laws
from jaxpf.fitting.domain import convention
from jaxpf.fitting.problem import Problem

_DRAWS, _FURTHEST = 256, 5.0  # the second in standard deviations


@jax.jit
@contexts.tracing()
def _first_observations(problem: Problem, point: jax.Array) -> jax.Array:
    """Draws of them, with axes (series, draw, ...)."""

    def draw(number: Any, key: jax.Array) -> jax.Array:
        (spec, data), noise = problem.series.series(problem.params(point), number), KeyNoise(key)
        model, (_, step) = spec.model, data.at(jnp.int32(0))
        state = laws.draw(model.initial(model.params), noise.fork(0))
        state = laws.draw(model.transition(model.params, state, step), noise.fork(1))
        return laws.draw(model.observation(model.params, state, step), noise.fork(2))

    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _DRAWS)
    return jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(len(problem.series.lengths)), keys)


def contradicted_start(problem: Problem, point: np.ndarray) -> str | None:
    """The name of that mean, if a series' first observation is far from it. The fit then serves that gap."""
    name = convention(problem.series.spec.model).location
    if name is None or not any(held.partition(".")[0] == name for held in problem.space.held):
        return None
    drawn = np.asarray(_first_observations(problem, point.astype(real_dtype())), float)
    for draws, rows in zip(drawn, np.asarray(problem.series.data.observations, float), strict=True):
        draws, rows = draws.reshape(_DRAWS, -1), rows.reshape(len(rows), -1)
        first = np.isfinite(rows).argmax(0)
        distances = np.abs(rows[first, np.arange(len(first))] - draws.mean(0))
        if (distances > _FURTHEST * draws.std(0) * np.sqrt(first + 1)).any():
            return name
    return None
