"""The density of a whole path of the states, and the path as a function of its noise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf import distributions as dist
from jaxpf._kernels.vectors import same_rank
from jaxpf.core.data import Data
from jaxpf.core.hooks import NO_HOOKS
from jaxpf.core.shapes import Shapes, as_observed, as_state
from jaxpf.distributions import laws
from jaxpf.distributions.foreign import twin
from jaxpf.model import Model


def _rows(path: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], path)


def _with_first(first: Any, later: Any) -> Any:
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, later)


class NotGaussian(Exception):
    """A law is neither normal nor certain."""


def _by_part(function: Any, law: Any, value: Any) -> Any:
    """``function(part, its value)`` for each part of a law that is made of ``Normal`` and ``Dirac``."""
    law = twin(laws.as_law(law))
    if isinstance(law, dist.Joint):
        parts, form = law._flatten()
        return form.unflatten(
            [_by_part(function, *pair) for pair in zip(parts, form.flatten_up_to(value), strict=True)]
        )
    if type(law) is dist.Dirac:
        return jax.tree.map(lambda own, given: jnp.broadcast_to(own, given.shape).astype(given.dtype), law.value, value)
    if type(law) is not dist.Normal:
        raise NotGaussian
    return function(*same_rank(law.loc, law.scale, value))


def _noise(loc: jax.Array, scale: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.where(scale == 0, 0, (x - loc) / scale)


def _state(loc: jax.Array, scale: jax.Array, noise: jax.Array) -> jax.Array:
    return jnp.where(scale >= 0, loc + scale * noise, jnp.nan)


class Series:
    """A model and one series. A path is x_0, x_1, ..., as a pytree like the state with axes (step, ...)."""

    def __init__(self, model: Model, shapes: Shapes, data: Data) -> None:
        self._model, self._shapes = model, shapes
        self._ys, self._steps = jax.vmap(data.at)(jnp.arange(len(data.observations), dtype=jnp.int32))

    def _initial(self) -> Any:
        return self._model.initial(self._model.params)

    def _transition(self, x: Any, step: Any) -> Any:
        return self._model.transition(self._model.params, x, step)

    def _over_steps(self, function: Any, path: Any) -> tuple[Any, Any]:
        """``function(law, state)`` for x_0, and for all later states."""
        earlier, later = _rows(path, slice(-1)), _rows(path, slice(1, None))
        of_later = jax.vmap(lambda x, new, step: function(self._transition(x, step), new))(earlier, later, self._steps)
        return function(self._initial(), _rows(path, 0)), of_later

    def of_states(self, path: Any) -> jax.Array:
        """The terms of log p(x_0, x_1, ...)."""
        return _with_first(*self._over_steps(laws.log_density, path))

    def of_observations(self, path: Any) -> jax.Array:
        """The terms of log p(y_1, y_2, ... | path), with 0 for x_0. A state that is NaN is impossible."""

        def term(x: Any, y: jax.Array, step: Any) -> jax.Array:
            law = laws.by_coordinate(self._model.observation(self._model.params, x, step))
            return laws.observed_log_density(law, as_observed(self._shapes, NO_HOOKS.filled(y)), ~jnp.isnan(y))

        is_broken = sum(laws.is_invalid(leaf).any() for leaf in jax.tree.leaves(path)) > 0
        terms = jax.vmap(term)(_rows(path, slice(1, None)), self._ys, self._steps)
        return _with_first(jnp.where(is_broken, -jnp.inf, 0).astype(terms.dtype), terms)

    def noise_of(self, path: Any) -> Any:
        """The standard normal numbers that give this path. Raises ``NotGaussian`` if there are none."""
        return _with_first(*self._over_steps(lambda law, x: _by_part(_noise, law, x), path))

    def path_of(self, noise: Any) -> Any:
        """The inverse of ``noise_of``."""

        def step(x: Any, row: Any) -> tuple[Any, Any]:
            new = as_state(self._shapes, _by_part(_state, self._transition(x, row[1]), row[0]))
            return new, new

        first = as_state(self._shapes, _by_part(_state, self._initial(), _rows(noise, 0)))
        return _with_first(first, lax.scan(step, first, (_rows(noise, slice(1, None)), self._steps))[1])
