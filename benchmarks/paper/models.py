"""The paper's models, and two variants of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxpf
from jaxpf import distributions as dist

GROWTH = {
    "model 1": jaxpf.models.stochastic_growth(sigma_u=1.0, sigma_v=0.5),
    "model 2": jaxpf.models.stochastic_growth(sigma_u=2.0, sigma_v=0.1),
}
UNDERFLOW = -745.0
"""The log of the smallest float64."""
_SUBSTEPS, _LUMP = 200, 10


class _Floored(NamedTuple):
    law: Any
    floor: Any

    def sample(self, key: jax.Array) -> jax.Array:
        return self.law.sample(key)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.maximum(self.law.log_prob(value), self.floor)


def _floored_observation(p: Any, x: Any, step: jaxpf.Step) -> _Floored:
    return _Floored(GROWTH["model 1"].observation(p, x, step), p["floor"])


def floored_growth(sigma_v: float, floor: float) -> jaxpf.Model:
    """The growth model with no log-weight below ``floor``: weights that all lie below it come out equal."""
    model = jaxpf.models.stochastic_growth(sigma_v=sigma_v)
    return model.replace(observation=_floored_observation, params=model.params | {"floor": floor})


def _lumped_transition(p: Any, x: Any, step: jaxpf.Step) -> dist.EulerMaruyama:
    dt = p["interval"] / _SUBSTEPS

    def euler(point: Any, _: None) -> tuple[Any, None]:
        u, v, w = point
        return (u + dt * p["s"] * (v - u), v + dt * (u * (p["r"] - w) - v), w + dt * (u * v - p["b"] * w)), None

    def mean_drift(x: jax.Array) -> jax.Array:
        return (jnp.stack(jax.lax.scan(euler, tuple(x), length=_LUMP)[0]) - x) / (_LUMP * dt)

    return dist.EulerMaruyama(x, mean_drift, p["sigma_x"], p["interval"], _SUBSTEPS // _LUMP)


def lorenz(sigma_y: float, lumped: bool) -> jaxpf.Model:
    """Lorenz 63. ``lumped`` keeps the 200 Euler steps but adds the noise of ten at once, for a fifth of the work."""
    model = jaxpf.models.lorenz63(sigma_y=sigma_y)
    return model.replace(transition=_lumped_transition) if lumped else model


def lorenz_work(lumped: bool) -> int:
    """About how many particle-steps of a scalar model cost as much as one of ``lorenz``."""
    return 15 if lumped else 75
