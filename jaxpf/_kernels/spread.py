"""Covariances held as factors, as in Thornton and Bierman's UD filter.

No variance is found by subtracting two others, so none is negative, and a sharp sensor can follow a vague prior.
Nor is any root taken, so derivatives are right at singular covariances too.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular

from jaxpf._kernels.covariance import log_volume, negligible
from jaxpf._kernels.lockstep import on_each_device


class Spread(NamedTuple):
    """The covariance of ``mix @ u``, where u has the covariance ``core``."""

    mix: jax.Array
    core: jax.Array

    def covariance(self) -> jax.Array:
        """As a plain matrix."""
        return _without_negative_diagonal(self.mix @ self.core @ self.mix.T)


def _without_negative_diagonal(matrix: jax.Array) -> jax.Array:
    """Rounding can take a variance of 0 just below it. Its derivative stays."""
    return matrix - jnp.diag(lax.stop_gradient(jnp.minimum(jnp.diagonal(matrix), 0)))


def _triangular(spread: Spread) -> tuple[Spread, jax.Array, jax.Array]:
    """The same covariance with a unit lower triangle as its mix, by Gram and Schmidt's method.

    Also gives which coordinates are not determined by those before them, and the variance that rounding could fake.
    """
    rows, core = spread
    order, tolerance = jnp.arange(len(rows)), negligible(len(core), core.dtype)
    variances = jnp.abs(jnp.diagonal(core))
    floors = 2 * tolerance**2 * (jnp.square(rows) @ variances)
    correlated = jnp.abs(core - jnp.diag(jnp.diagonal(core)))

    def eliminate(rows: jax.Array, place: jax.Array) -> tuple[jax.Array, Any]:
        row = rows[place]
        covariances = rows @ (core @ row)
        floor = lax.stop_gradient(floors[place] + tolerance * (jnp.abs(row) @ correlated @ jnp.abs(row)))
        free = covariances[place] > floor
        shares = jnp.where(free & (order > place), covariances, 0) / jnp.where(free, covariances[place], 1)
        return rows - jnp.outer(shares, row), (shares, free, floor)

    rows, (shares, free, floors) = lax.scan(eliminate, on_each_device(rows, core), order)
    independent = free[None] & free[:, None] & (order[None] != order[:, None])
    core = _without_negative_diagonal(jnp.where(independent, 0, rows @ core @ rows.T))
    return Spread(jnp.eye(len(rows)) + shares.T, core), free, floors


def summed(first: Spread, second: Spread) -> Spread:
    """Of the sum of two independent vectors."""
    return _triangular(Spread(jnp.hstack([first.mix, second.mix]), block_diag(first.core, second.core)))[0]


def propagated(spread: Spread, slope: jax.Array, noise: jax.Array) -> Spread:
    """Of ``slope @ x`` plus noise with the given covariance."""
    return summed(spread._replace(mix=slope @ spread.mix), Spread(jnp.eye(len(noise)), noise))


class Conditioned(NamedTuple):
    """What a measurement tells of x."""

    gain: jax.Array
    spread: Spread
    measurement: Spread
    whitener: jax.Array
    free: jax.Array
    floors: jax.Array

    def log_density(self, error: jax.Array, magnitude: jax.Array) -> jax.Array:
        """Of a measurement of this ``magnitude`` that is ``error`` from its mean, within the subspace that holds it."""
        news, variances = self.whitener @ error, jnp.where(self.free, jnp.diagonal(self.measurement.core), 1)
        terms = jnp.where(self.free, news * (news / variances) + jnp.log(2 * math.pi * variances), 0)
        rounding = negligible(error.size, error.dtype) * (jnp.abs(self.whitener) @ (magnitude + jnp.abs(error)))
        impossible = ~self.free & (jnp.abs(news) > rounding + 4 * jnp.sqrt(self.floors))
        return jnp.where(impossible.any(), -jnp.inf, -terms.sum() / 2 - self._log_stretch())

    def _log_stretch(self) -> jax.Array:
        """How much larger that subspace is than its shadow on the free coordinates."""
        return log_volume(jnp.where(self.free[:, None], 0, self.whitener).T, ~self.free)


def conditioned(spread: Spread, view: jax.Array, noise: jax.Array) -> Conditioned:
    """For a measurement ``view @ x`` plus noise with the given covariance."""
    size = len(noise)
    rows = jnp.block([[view @ spread.mix, jnp.eye(size)], [spread.mix, jnp.zeros((len(spread.mix), size))]])
    (mix, core), free, floors = _triangular(Spread(rows, block_diag(spread.core, noise)))
    whitener = solve_triangular(mix[:size, :size], jnp.eye(size), lower=True, unit_diagonal=True)
    after, measurement = Spread(mix[size:, size:], core[size:, size:]), Spread(mix[:size, :size], core[:size, :size])
    return Conditioned(mix[size:, :size] @ whitener, after, measurement, whitener, free[:size], floors[:size])
