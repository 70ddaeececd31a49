"""The linear Gaussian model, in any dimension."""

from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import distributions as dist
from jaxpf.model import Model, Step


def _apply(matrix: Any, x: Any) -> Any:
    return matrix * x if jnp.ndim(matrix) == 0 else jnp.matmul(matrix, x, precision="highest")


def _gaussian(mean: Any, covariance: Any) -> Any:
    if jnp.ndim(covariance) == 2:
        return dist.MultivariateNormal(mean, covariance)
    return dist.Normal(mean, jnp.sqrt(covariance))


def _initial(p: Any) -> Any:
    return _gaussian(p["initial_mean"], p["initial_covariance"])


def _transition(p: Any, x: Any, step: Step) -> Any:
    return _gaussian(_apply(p["transition_matrix"], x), p["transition_covariance"])


def _observation(p: Any, x: Any, step: Step) -> Any:
    return _gaussian(_apply(p["observation_matrix"], x), p["observation_covariance"])


def linear_gaussian(
    transition_matrix: ArrayLike = 0.9,
    transition_covariance: ArrayLike = 0.5,
    observation_matrix: ArrayLike = 1.0,
    observation_covariance: ArrayLike = 1.0,
    initial_mean: ArrayLike = 0.0,
    initial_covariance: ArrayLike = 1.0,
) -> Model:
    """A model that ``jaxpf.kalman_filter`` solves exactly.

        x_t ~ N(transition_matrix x_{t-1}, transition_covariance),   x_0 ~ N(initial_mean, initial_covariance)
        y_t ~ N(observation_matrix x_t, observation_covariance)

    A number stands for that multiple of the identity, and a vector covariance for a diagonal one. With numbers alone,
    states and observations are scalars.

    Args:
        transition_matrix: with shape ``(d, d)``.
        transition_covariance: with shape ``(d, d)``.
        observation_matrix: with shape ``(m, d)``.
        observation_covariance: with shape ``(m, m)``.
        initial_mean: with shape ``(d,)``.
        initial_covariance: with shape ``(d, d)``.

    Returns:
        A ``Model`` whose state has shape ``(d,)``, and whose observation has shape ``(m,)``.

    Raises:
        ValueError: if the arguments disagree on d, or ``transition_matrix`` is a vector.

    Examples:
        >>> linear_gaussian([[1.0, 1.0], [0.0, 1.0]], observation_matrix=[[1.0, 0.0]]).params["initial_mean"].shape
        (2,)
    """
    given = {
        "transition_matrix": transition_matrix,
        "transition_covariance": transition_covariance,
        "observation_matrix": observation_matrix,
        "observation_covariance": observation_covariance,
        "initial_mean": initial_mean,
        "initial_covariance": initial_covariance,
    }
    params = {name: jnp.asarray(value, float) for name, value in given.items()}
    sizes = {name: value.shape[-1] for name, value in params.items() if value.ndim and name != "observation_covariance"}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The arguments disagree on the state's dimension: {sizes}. Give them all the same one.")
    if params["transition_matrix"].ndim == 1:
        raise ValueError("transition_matrix must be a number or a square matrix. For a diagonal one, use jnp.diag.")
    params["initial_mean"] = jnp.broadcast_to(params["initial_mean"], tuple(set(sizes.values())))
    constraints = {name: "covariance" if name.endswith("covariance") else "real" for name in params}
    return Model(_initial, _transition, _observation, params, constraints=constraints)
