"""What a model's functions return, found by tracing them once."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.noise import any_noise
from jaxpf._kernels.random import real_dtype
from jaxpf.core.data import Data
from jaxpf.distributions import MultivariateNormal, laws
from jaxpf.model import Model, Step

_MOST_GUESSED = 16  # coordinates of an observation, where there are no data to show its shape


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
    reads_previous: bool


def as_state(shapes: Shapes, value: Any) -> Any:
    """A draw in the types of the state."""
    return jax.tree.map(lambda leaf, like: laws.cast(leaf, like.dtype), value, shapes.state)


def as_observed(shapes: Shapes, value: jax.Array) -> jax.Array:
    """An observation in the type that its law draws."""
    return value if jnp.issubdtype(shapes.observation.dtype, jnp.floating) else value.astype(int)


def any_step(shapes: Shapes, data: Data) -> Step:
    """The first step, with a ``previous`` of the right shape even if the data have no observations yet."""
    return data.at(jnp.int32(0))[1]._replace(previous=jnp.full(shapes.observation.shape, jnp.nan, real_dtype()))


@contexts.tracing()
def probe(model: Model, data: Data) -> Shapes:
    """Trace one step of one particle, and check that the pieces fit together.

    A model may read ``step.previous``, whose shape is that of its own observation. So shapes are tried in turn.
    """
    if data.observations is None:
        guesses = [(), *((size,) for size in range(1, _MOST_GUESSED + 1))]
    else:
        row = data.observations.shape[1:]
        guesses = [(), (1,)] if math.prod(row) == 1 else [row]
    errors = []
    for guess in guesses:
        try:
            shapes = _probe(model, data, guess)
            if shapes.reads_previous and shapes.observation.shape != guess:
                shapes = _probe(model, data, shapes.observation.shape)
            return shapes
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
    raise errors[0]


def _probe(model: Model, data: Data, previous_shape: tuple[int, ...]) -> Shapes:
    found: dict[str, Any] = {}

    def one_step(previous: jax.Array, params: Any, data: Data) -> None:
        noise = any_noise()
        step = data.at(jnp.int32(0))[1]._replace(previous=previous)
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

    previous = jax.ShapeDtypeStruct(previous_shape, real_dtype())
    traced = jax.make_jaxpr(one_step)(previous, model.params, data._replace(observations=None)).jaxpr
    reads_previous = any(given is traced.invars[0] for equation in traced.eqns for given in equation.invars)
    return Shapes(**found, reads_previous=reads_previous)


def _has_cdf(law: Any, value: jax.Array) -> bool:
    try:
        return hasattr(law, "cdf") and jnp.shape(law.cdf(value)) == value.shape
    except (NotImplementedError, ImportError):
        return False


def fit_observations(shapes: Shapes, data: Data) -> Data:
    """Check the observations' shape against the model's. A single column and a scalar stand for each other.

    Data that are yet to be simulated get one row of NaN.
    """
    if data.observations is None:
        return data._replace(observations=np.full((1, *shapes.observation.shape), np.nan, real_dtype()))
    shape, expected = data.observations.shape, shapes.observation.shape
    if shape[1:] != expected and not math.prod(shape[1:]) == math.prod(expected) == 1:
        raise ValueError(
            f"observations has rows of shape {shape[1:]}, but the model's observation has shape {expected}. "
            "Put time on the first axis and the coordinates after it, or change the model."
        )
    return data._replace(observations=data.observations.reshape(shape[:1] + expected))
