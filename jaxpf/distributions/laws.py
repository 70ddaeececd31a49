"""One way to use any distribution: jaxpf's, NumPyro's, Distrax's or a user's own."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import KeyNoise
from jaxpf._kernels.vectors import elementwise, total
from jaxpf.distributions.base import as_law, draw, log_density
from jaxpf.distributions.elementary import real
from jaxpf.distributions.foreign import by_coordinate
from jaxpf.distributions.invalid import cast, is_invalid, only_if
from jaxpf.distributions.multivariate import MultivariateNormal

__all__ = ["as_law", "by_coordinate", "cast", "draw", "draw_shape", "is_invalid", "log_density", "observed_log_density"]


def draw_shape(law: Any) -> Any:
    """The shapes and types of a draw."""
    return jax.eval_shape(lambda key: draw(law, KeyNoise(key)), jax.random.key(0, impl="threefry2x32"))


def observed_log_density(law: Any, value: jax.Array, observed: jax.Array) -> jax.Array:
    """The log-density of the ``observed`` coordinates of ``value``; NaN if ``law`` cannot leave the others out."""
    if isinstance(law, MultivariateNormal):
        return law._marginal(value, observed).log_prob(value)
    terms = real(law.log_prob(value))
    if terms.shape == value.shape:
        return total(elementwise(jnp.where, observed, terms, jnp.zeros((), terms.dtype)))
    return only_if(observed.all() | ~observed.any(), jnp.where(observed.all(), terms.sum(), 0))
