"""The local level model."""

from typing import Any

import jax.numpy as jnp

from jaxpf import distributions as dist
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Normal:
    return dist.Normal(p["initial_mean"], jnp.sqrt(p["initial_variance"]))


def _transition(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(x, jnp.sqrt(p["level_variance"]) * jnp.sqrt(step.dt))


def _observation(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(x, jnp.sqrt(p["observation_variance"]))


def local_level(
    level_variance: Any = 1469.1,
    observation_variance: Any = 15099.0,
    initial_mean: Any = 1120.0,
    initial_variance: Any = 15099.0,
) -> Model:
    """A random walk seen through noise. The defaults fit the Nile's flow (Durbin and Koopman, 2012).

    x_t ~ N(x_{t-1}, level_variance dt),   x_0 ~ N(initial_mean, initial_variance)
    y_t ~ N(x_t, observation_variance)
    """
    params = {
        "level_variance": level_variance,
        "observation_variance": observation_variance,
        "initial_mean": initial_mean,
        "initial_variance": initial_variance,
    }
    constraints = dict.fromkeys(params, "positive") | {"initial_mean": "real"}
    return Model(_initial, _transition, _observation, params, constraints=constraints)
