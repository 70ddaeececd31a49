"""The stochastic volatility model."""

from typing import Any

import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpf import distributions as dist
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Normal:
    return dist.Normal(p["mu"], p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2))


def _transition(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(p["mu"] + p["rho"] * (x - p["mu"]), p["sigma"])


def _observation(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(0.0, jnp.exp(x / 2))


def stochastic_volatility(mu: ArrayLike = -1.0, rho: ArrayLike = 0.95, sigma: ArrayLike = 0.25) -> Model:
    """Returns whose log-variance x is autoregressive, and starts from its stationary distribution.

        x_t = mu + rho (x_{t-1} - mu) + sigma N(0, 1)
        y_t = exp(x_t / 2) N(0, 1)

    Args:
        mu: the mean of the log-variance.
        rho: its autocorrelation, between -1 and 1.
        sigma: the standard deviation of its innovations.

    Returns:
        A ``Model`` whose state and observation are each one number.

    Examples:
        >>> stochastic_volatility(rho=0.9).params["rho"]
        0.9
    """
    constraints = {"mu": "real", "rho": (-1, 1), "sigma": "positive"}
    return Model(_initial, _transition, _observation, {"mu": mu, "rho": rho, "sigma": sigma}, constraints=constraints)
