"""What several experiments keep of a run. These go in a sweep's ``keep``."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

import jaxpf


def mean_p_value(result: jaxpf.Result, states: jax.Array) -> jax.Array:
    """Over the run's blocks."""
    return jnp.nanmean(result.p_value)


def lag_one(result: jaxpf.Result, states: jax.Array) -> jax.Array:
    """The correlation of neighbouring ranks over the whole run."""
    return jaxpf.assessment.autocorrelation(result.rank)


def second_half_mse(result: jaxpf.Result, states: jax.Array) -> jax.Array:
    """Against the true state, summed over its coordinates."""
    errors = (result.mean - states)[len(states) // 2 :]
    return (errors**2).sum() / len(errors)


def kalman_errors(model: jaxpf.Model) -> Callable[..., jax.Array]:
    """What keeps the filter's mean less the exact one, for each step."""
    return lambda result, states, observations: result.mean - jaxpf.kalman_filter(model, observations).mean
