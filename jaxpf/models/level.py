"""The local level model."""

from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import distributions as dist
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Normal:
    return dist.Normal(p["initial_mean"], jnp.sqrt(p["initial_variance"]))


def _transition(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(x, jnp.sqrt(p["level_variance"]) * jnp.sqrt(step.dt))


def _observation(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(x, jnp.sqrt(p["observation_variance"]))


def local_level(
    level_variance: ArrayLike = 1469.1,
    observation_variance: ArrayLike = 15099.0,
    initial_mean: ArrayLike = 1120.0,
    initial_variance: ArrayLike = 15099.0,
) -> Model:
    """A random walk seen through noise. The defaults fit the Nile's flow (Durbin and Koopman, 2012).

        x_t ~ N(x_{t-1}, level_variance dt),   x_0 ~ N(initial_mean, initial_variance)
        y_t ~ N(x_t, observation_variance)

    Args:
        level_variance: of the walk, for each unit of time.
        observation_variance: of the noise.
        initial_mean: of x_0.
        initial_variance: of x_0.

    Returns:
        A ``Model`` whose state and observation are each one number.

    Examples:
        >>> local_level(level_variance=500.0).params["level_variance"]
        500.0
    """
    params = {
        "level_variance": level_variance,
        "observation_variance": observation_variance,
        "initial_mean": initial_mean,
        "initial_variance": initial_variance,
    }
    constraints = dict.fromkeys(params, "positive") | {"initial_mean": "real"}
    return Model(_initial, _transition, _observation, params, constraints=constraints)
