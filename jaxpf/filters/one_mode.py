"""Whether a model has just one likeliest path, so that a twist around it can miss no other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxpf import contexts
from jaxpf._kernels.random import Stream
from jaxpf.core.data import Data
from jaxpf.core.shapes import probe
from jaxpf.filters.twist import ROUNDING, InVectors
from jaxpf.model import Model

_DISTANCES = (0.0, 1.0, 3.0, 3.0, 10.0, 10.0, 30.0, 30.0)  # in filter deviations
# In filter deviations too. With a ratio below 2, one of them lies between a fold and a mode's mirror image.
_ALONG_AXES = 1.5 ** np.arange(-12, 48)
_LEAST_SPREAD = 1e-4  # as a share of the mean, for a filter that has collapsed
_MOST_ENTRIES = 2**25  # Judgement: steps x d². The search holds about eight such arrays, or 1 GB in float32
_UNSUITED = ValueError, TypeError, NotImplementedError  # what tracing raises for a model that cannot be twisted


@contexts.tracing()
def has_linear_states(model: Model, data: Data) -> bool:
    """Whether the states are linear in Gaussian noise, and few enough to be twisted unasked. Nothing is compiled."""
    found = []

    def ask(model: Model, data: Data) -> None:
        flat = InVectors(model, probe(model, data), data)
        is_small = len(flat.positions) * max(flat.size, flat.noises) ** 2 <= _MOST_ENTRIES
        found.append(is_small and flat.noises > 0 and flat.is_linear())

    try:
        jax.eval_shape(ask, model, data)
    except _UNSUITED:
        return False
    return found[0]


def has_one_mode(model: Model, data: Data, mean: Any, variance: Any) -> bool:
    """Whether the states are linear in Gaussian noise, and the observations' log-densities are concave and curved.

    Then there is just one likeliest path. The curvature is tried at points around a filter's ``mean``. A kink has no
    curvature, and another mode may be far away, so each axis through that mean is also searched for a valley.
    """
    try:
        return has_linear_states(model, data) and bool(_is_log_concave(model, data, mean, variance))
    except _UNSUITED:
        return False


@jax.jit
@contexts.tracing()
def _is_log_concave(model: Model, data: Data, mean: Any, variance: Any) -> Any:
    flat = InVectors(model, probe(model, data), data)

    def curvatures(row: Any) -> jax.Array:
        """Their eigenvalues at each point, with the state in filter deviations."""
        position, centre, spread = row
        directions = Stream(jnp.zeros(2, jnp.uint32), position).normal(flat.size, len(_DISTANCES)).T
        hessian = jax.hessian(lambda offset: -flat.log_density(position, centre + spread * offset))
        return jnp.linalg.eigvalsh(jax.vmap(hessian)(jnp.asarray(_DISTANCES)[:, None] * directions))

    def has_a_valley(row: Any) -> jax.Array:
        position, centre, spread = row
        axes = jnp.diag(jnp.maximum(spread, _LEAST_SPREAD * jnp.abs(centre)))

        def slope(axis: jax.Array, distance: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: flat.log_density(position, x), (centre + distance * axis,), (axis,))[1]

        distances = jnp.asarray(np.concatenate([-_ALONG_AXES[::-1], _ALONG_AXES]), centre.dtype)
        slopes = jax.vmap(jax.vmap(slope, (None, 0)), (0, None))(axes, distances)
        left, right = slopes[:, :-1], slopes[:, 1:]
        return ((left < 0) & (right > 0)).any()

    in_vectors = jax.vmap(lambda state: ravel_pytree(state)[0])
    rows = flat.positions, in_vectors(mean), jnp.sqrt(in_vectors(variance))
    found = lax.map(curvatures, rows)
    is_concave = ~(found < -ROUNDING * jnp.maximum(found.max(-1, keepdims=True), 1)).any()
    return is_concave & (found > 0).any() & ~lax.map(has_a_valley, rows).any()
