"""The stochastic growth model."""

from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import distributions as dist
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Normal:
    return dist.Normal(0.0, 1.0)


def _transition(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(p["phi"] * step.time), p["sigma_u"])


def _observation(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(x * x / 20, p["sigma_v"])


def stochastic_growth(sigma_u: ArrayLike = 1.0, sigma_v: ArrayLike = 0.5, phi: ArrayLike = 0.4) -> Model:
    """A nonlinear benchmark whose observations hide the state's sign.

        x_t = x_{t-1} / 2 + 25 x_{t-1} / (1 + x_{t-1}²) + 8 cos(phi t) + sigma_u N(0, 1),   x_0 ~ N(0, 1)
        y_t = x_t² / 20 + sigma_v N(0, 1)

    The defaults are model 1 of Elvira, Míguez and Djurić (2021). Their model 2 has ``sigma_u=2.0, sigma_v=0.1``.

    Args:
        sigma_u: the standard deviation of the state's noise.
        sigma_v: the standard deviation of the observation's noise.
        phi: the angular frequency of the forcing.

    Returns:
        A ``Model`` whose state and observation are each one number.

    Examples:
        >>> stochastic_growth(sigma_v=0.1).params["sigma_v"]
        0.1
    """
    params = {"sigma_u": sigma_u, "sigma_v": sigma_v, "phi": phi}
    constraints = {"sigma_u": "positive", "sigma_v": "positive", "phi": "real"}
    return Model(_initial, _transition, _observation, params, constraints=constraints)
