"""One way to use any distribution: jaxpf's, NumPyro's, Distrax's or a user's own."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import KeyNoise
from jaxpf._kernels.vectors import elementwise, total
from jaxpf.distributions.base import Joint, as_law, draw, log_density
from jaxpf.distributions.elementary import Distribution, real
from jaxpf.distributions.foreign import by_coordinate
from jaxpf.distributions.invalid import cast, is_invalid, only_if
from jaxpf.distributions.multivariate import MultivariateNormal
from jaxpf.records import PyTree

__all__ = ["as_law", "by_coordinate", "cast", "draw", "draw_shape", "is_invalid", "log_density", "observed_log_density"]


def sample(key: jax.Array, law: Any) -> PyTree:
    """One draw from anything that a model's function returns.

    Args:
        key: One JAX key. For many draws, ``vmap`` over keys.
        law: A distribution of jaxpf, NumPyro, Distrax or your own; or a dict, tuple or other pytree of them, whose
            parts are then independent.

    Returns:
        An array, or a pytree of arrays in the form of ``law``.

    Raises:
        TypeError: If ``law`` is not a distribution.

    >>> from jaxpf import distributions as dist
    >>> x = dist.sample(jax.random.key(0), {"level": dist.Normal(jnp.zeros(3), 1.0), "count": dist.Poisson(4.0)})
    >>> x["level"].shape, x["count"].shape
    ((3,), ())
    """
    if hasattr(key, "sample") or not hasattr(key, "dtype"):
        raise TypeError(f"The first argument must be a JAX key, not {type(key).__name__}. Write dist.sample(key, law).")
    return draw(law, KeyNoise(key))


def log_prob(law: Any, value: Any) -> jax.Array:
    """The joint log-density of ``value`` under anything that a model's function returns.

    Args:
        law: A distribution, or a dict, tuple or other pytree of them. Each part needs a ``log_prob``.
        value: An array or a pytree, shaped like one draw. A count may be given as a float, as observations are. NaN
            is not read as missing.

    Returns:
        One number: the sum over all parts and coordinates.

    Raises:
        TypeError: If a part has no density, as a ``Simulator`` or a ``Transformed`` has none.

    >>> from jaxpf import distributions as dist
    >>> law = {"a": dist.Uniform(0.0, jnp.array([2.0, 4.0])), "b": dist.Dirac(1)}
    >>> round(float(jnp.exp(dist.log_prob(law, {"a": jnp.ones(2), "b": 1}))), 3)
    0.125
    """
    law = as_law(law)
    if isinstance(law, Joint):
        parts, form = law._flatten()
        return sum(map(log_prob, parts, form.flatten_up_to(value)), jnp.zeros(()))
    if isinstance(law, Distribution) or not hasattr(law, "log_prob"):
        return log_density(law, value)
    like = draw_shape(law)
    if not isinstance(like, jax.ShapeDtypeStruct):
        return log_density(law, value)
    if jnp.issubdtype(like.dtype, jnp.inexact):
        return log_density(law, jnp.asarray(value, like.dtype))
    whole, value = jnp.asarray(value).astype(like.dtype), real(value)  # other libraries index with a category
    return only_if(~jnp.isnan(value).any(), jnp.where((real(whole) == value).all(), log_density(law, whole), -jnp.inf))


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
