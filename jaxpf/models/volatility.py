"""The stochastic volatility model."""

from typing import Any

import jax.numpy as jnp

from jaxpf import distributions as dist
from jaxpf.model import Model, Step


def _initial(p: Any) -> dist.Normal:
    return dist.Normal(p["mu"], p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2))


def _transition(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(p["mu"] + p["rho"] * (x - p["mu"]), p["sigma"])


def _observation(p: Any, x: Any, step: Step) -> dist.Normal:
    return dist.Normal(0.0, jnp.exp(x / 2))


def stochastic_volatility(mu: Any = -1.0, rho: Any = 0.95, sigma: Any = 0.25) -> Model:
    """Returns whose log-variance x is autoregressive, and starts from its stationary law.

    x_t = mu + rho (x_{t-1} - mu) + sigma N(0, 1)
    y_t = exp(x_t / 2) N(0, 1)
    """
    constraints = {"mu": "real", "rho": (-1, 1), "sigma": "positive"}
    return Model(_initial, _transition, _observation, {"mu": mu, "rho": rho, "sigma": sigma}, constraints=constraints)
