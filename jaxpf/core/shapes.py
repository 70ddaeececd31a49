"""What a model's functions return, found by tracing them once."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpf import contexts
from jaxpf._kernels.noise import any_noise
from jaxpf.core.data import Data
from jaxpf.distributions import MultivariateNormal, laws
from jaxpf.model import Model


class Shapes(NamedTuple):
    """Shapes and abilities of a model."""

    state: Any
    observation: Any
    has_cdf: bool
    discrete: bool
    separable: bool
    """Whether the observation's density can leave out missing coordinates."""
    built_in: bool
    """Whether the observation's law is jaxpf's own, whose cdf is known to be right and to jump only at counts."""


def as_state(shapes: Shapes, value: Any) -> Any:
    """A draw in the types of the state."""
    return jax.tree.map(lambda leaf, like: laws.cast(leaf, like.dtype), value, shapes.state)


def as_observed(shapes: Shapes, value: jax.Array) -> jax.Array:
    """An observation in the type that its law draws."""
    return value if jnp.issubdtype(shapes.observation.dtype, jnp.floating) else value.astype(int)


@contexts.tracing()
def probe(model: Model, data: Data) -> Shapes:
    """Trace one step of one particle, and check that the pieces fit together."""
    found: dict[str, Any] = {}

    def one_step(params: Any, data: Data) -> None:
        noise = any_noise()
        _, step = data.at(jnp.int32(0))
        first = laws.draw(model.initial(params), noise.fork(0))
        state = laws.draw(model.transition(params, first, step), noise.fork(1))
        before, after = (jax.tree.map(jnp.shape, value) for value in (first, state))
        if before != after:
            raise ValueError(
                f"initial gives states of shape {before}, but transition gives {after}. Make them agree: for a "
                "vector state, give initial a vector too."
            )
        law = laws.by_coordinate(model.observation(params, state, step))
        if not (hasattr(law, "sample") and hasattr(law, "log_prob")):
            raise TypeError(
                f"observation must return one distribution with sample and log_prob, not {type(law).__name__}. "
                "For several coordinates, give it array arguments."
            )
        value = laws.draw(law, noise.fork(2))
        if not isinstance(value, jax.Array):
            raise TypeError("observation must be a distribution of arrays, not of pytrees. Stack the coordinates.")
        elementwise = jnp.shape(law.log_prob(value)) == value.shape
        discrete = not jnp.issubdtype(value.dtype, jnp.floating) or getattr(law, "is_discrete", False) is True
        found.update(
            state=jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state),
            observation=jax.ShapeDtypeStruct(value.shape, value.dtype),
            has_cdf=_has_cdf(law, value) and (elementwise or not discrete),
            discrete=discrete,
            built_in=type(law).__module__.startswith("jaxpf."),
            separable=elementwise or isinstance(law, MultivariateNormal) or value.size == 1,
        )

    jax.make_jaxpr(one_step)(model.params, data)
    return Shapes(**found)


def _has_cdf(law: Any, value: jax.Array) -> bool:
    try:
        return hasattr(law, "cdf") and jnp.shape(law.cdf(value)) == value.shape
    except (NotImplementedError, ImportError):
        return False


def fit_observations(shapes: Shapes, data: Data) -> Data:
    """Check the observations' shape against the model's. A single column and a scalar stand for each other."""
    shape, expected = data.observations.shape, shapes.observation.shape
    if shape[1:] != expected and not math.prod(shape[1:]) == math.prod(expected) == 1:
        raise ValueError(
            f"observations has rows of shape {shape[1:]}, but the model's observation has shape {expected}. "
            "Put time on the first axis and the coordinates after it, or change the model."
        )
    return data._replace(observations=data.observations.reshape(shape[:1] + expected))
