"""Factors of covariance matrices that may be singular. Whether one is singular does not depend on its units."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.lockstep import on_each_device


class Factors(NamedTuple):
    """Of a covariance C. All are NaN if C is not positive semidefinite."""

    root: jax.Array
    """``root @ root.T`` is C."""
    whitener: jax.Array
    """Takes ``root @ z`` back to the z that made it."""
    outside: jax.Array
    """Takes ``root @ z`` to 0, and other vectors to how far each coordinate is from where C's span would have it."""
    log_normaliser: jax.Array
    """Half the sum of log(2π λ) over the positive eigenvalues λ."""


def negligible(size: int, dtype: Any) -> float:
    """The share of a coordinate's variance that rounding can leave unexplained, when others determine it."""
    return float(jnp.finfo(dtype).eps) * (4 + 2 * math.sqrt(size))


def log_volume(columns: jax.Array, kept: jax.Array) -> jax.Array:
    """The log of the volume that the ``kept`` columns span, by Gram and Schmidt: a library's QR would slow a step."""
    padded = jnp.concatenate([jnp.where(kept[None], columns, 0), jnp.diag(~kept).astype(columns.dtype)])

    def remove(left: jax.Array, place: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = left[:, place, None]
        largest = lax.stop_gradient(jnp.abs(column).max())  # so that no square overflows
        length = largest * jnp.sqrt(((column / largest) ** 2).sum())
        return left - column / length * (column / length * left).sum(0, keepdims=True), jnp.log(length)

    return lax.scan(remove, padded, jnp.arange(len(kept), dtype=jnp.int32))[1].sum()


def _factorise(covariance: jax.Array) -> Factors:
    """Cholesky's method on the correlations, always taking the coordinate with the most variance left."""
    size, variances = len(covariance), jnp.abs(jnp.diagonal(covariance))
    identity, tolerance = jnp.eye(size, dtype=covariance.dtype), negligible(size, covariance.dtype)
    scale = lax.stop_gradient(jnp.sqrt(jnp.where(variances > 0, variances, 1)))
    earlier_wins_ties = 1 - jnp.arange(size, dtype=scale.dtype) / (4 * size)

    def eliminate(held: Any, _: None) -> Any:
        left, outside, free = held
        remaining = jnp.where(free, jnp.diagonal(left), 0)
        place = jnp.argmax(remaining * earlier_wins_ties)
        kept = remaining[place] > tolerance
        deviation = jnp.sqrt(jnp.where(kept, remaining[place], 1))
        column, row = jnp.where(kept & free, left[place], 0) / deviation, jnp.where(kept, outside[place], 0) / deviation
        free &= ~kept | (jnp.arange(size) != place)
        log_deviation = jnp.where(kept, jnp.log(deviation * scale[place] * math.sqrt(2 * math.pi)), 0)
        return (left - jnp.outer(column, column), outside - jnp.outer(column, row), free), (column, row, log_deviation)

    correlation = (covariance / 2 + covariance.T / 2) / scale[:, None] / scale[None]
    start = on_each_device((correlation, identity, jnp.ones(size, bool)), covariance)
    (left, outside, free), (columns, rows, log_deviations) = lax.scan(eliminate, start, length=size)
    outside = jnp.where(free[:, None], outside, 0) * scale[:, None] / scale[None]
    flaw = jnp.sqrt(lax.stop_gradient(jnp.minimum(64 * tolerance - jnp.abs(left).max(), 0)))
    log_normaliser = log_deviations.sum() + log_volume(outside.T, free)
    return Factors(columns.T * scale[:, None] + flaw, rows / scale[None] + flaw, outside + flaw, log_normaliser + flaw)


@jax.custom_jvp
def _continuous_factors(covariance: jax.Array) -> Factors:
    """Its own derivative rule tells the search for jumps that the choice of pivots makes none in the law."""
    return _factorise(covariance)


_continuous_factors.defjvp(lambda primals, tangents: jax.jvp(_factorise, primals, tangents))
factorise = jax.jit(_continuous_factors)
