"""What a fit of a built-in model holds fixed unless it is told otherwise, and whether the data contradict that."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import contexts, models
from jaxpf._kernels.noise import KeyNoise
from jaxpf._tracing.identity import unpinned
from jaxpf.distributions import laws
from jaxpf.inference.stacked import Stacked
from jaxpf.model import Model

# The prior of x_0, of which a series holds one draw, and whatever only sets a unit.
_HELD: dict[Any, tuple[str, ...]] = {
    models.local_level: ("initial_mean", "initial_variance"),
    models.linear_gaussian: ("initial_mean", "initial_covariance", "observation_matrix"),
    models.bearings_only: ("initial_mean", "initial_deviation"),
    models.lorenz63: ("interval",),
    models.sir: ("population",),
    models.seir: ("population",),
    models.flu: ("population", "discharge"),
}
_DRAWS, _FURTHEST = 256, 5.0  # the second in standard deviations: a right model goes beyond it once in a million


def _builder(model: Model) -> Any:
    return next((build for build in _HELD if build().initial is unpinned(model).initial), None)


def held_by_default(model: Model) -> tuple[str, ...]:
    """The names of those parameters. A user's own model has none."""
    return _HELD.get(_builder(model), ())


@jax.jit
@contexts.tracing()
def _first_observations(series: Stacked, params: Any) -> jax.Array:
    """Draws of them, with axes (series, draw, ...)."""

    def draw(number: Any, key: jax.Array) -> jax.Array:
        (spec, data), noise = series.series(params, number), KeyNoise(key)
        model, (_, step) = spec.model, data.at(jnp.int32(0))
        state = laws.draw(model.initial(model.params), noise.fork(0))
        state = laws.draw(model.transition(model.params, state, step), noise.fork(1))
        return laws.draw(model.observation(model.params, state, step), noise.fork(2))

    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _DRAWS)
    return jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(jnp.arange(len(series.lengths)), keys)


def contradicts_initial_mean(series: Stacked, params: Any) -> bool:
    """Whether the model is linear and a series starts far from its ``initial_mean``. A fit then serves that gap."""
    if _builder(series.spec.model) not in (models.local_level, models.linear_gaussian):
        return False
    drawn = np.asarray(_first_observations(series, params), float)
    for draws, rows in zip(drawn, np.asarray(series.data.observations, float), strict=True):
        draws, rows = draws.reshape(_DRAWS, -1), rows.reshape(len(rows), -1)
        first = np.isfinite(rows).argmax(0)
        distances = np.abs(rows[first, np.arange(len(first))] - draws.mean(0))
        if (distances > _FURTHEST * draws.std(0) * np.sqrt(first + 1)).any():
            return True
    return False
