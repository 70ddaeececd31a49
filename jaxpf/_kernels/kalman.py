"""The steps of the Kalman filter and smoother, on factored covariances.

``kalman_filter`` takes them for a whole state, and a marginalised filter for the linear part of each particle.
Vectors are columns, and matrices may be small or not: see ``matrices``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels import matrices
from jaxpf._kernels.matrices import Matrix, entrywise, is_small, joined, masked
from jaxpf._kernels.spread import Spread, beside, inverse_of_triangle, measured, tolerance_of, triangular

_DEVIATIONS = 4  # of the noise that rounding could hide, by which a determined coordinate may miss its value


class Gaussian(NamedTuple):
    """A normal law. Its mean is ``mean + remainder``, so that changes below the mean's last digit still add up."""

    mean: Matrix
    remainder: Matrix
    spread: Spread

    def moved(self, change: Matrix, spread: Spread) -> "Gaussian":
        """With ``change`` added to its mean, and another spread."""
        change = change + self.remainder
        mean = self.mean + change
        lost = change - (mean - self.mean)  # Kahan's compensation: exact unless the change is the larger of the two
        return Gaussian(mean, entrywise(lax.stop_gradient, lost), spread)


def start(mean: Matrix, spread: Spread) -> Gaussian:
    """The law with this mean, and a covariance in any factors."""
    return Gaussian(mean, matrices.zeros(len(mean), 1, is_small(mean)), triangular(spread).spread)


def predict(law: Gaussian, offset: Matrix, slope: Matrix, noise: Spread) -> Gaussian:
    """The law of ``offset + slope @ x`` plus noise, where x has the given law."""
    spread = triangular(beside(law.spread._replace(mix=slope @ law.spread.mix), noise)).spread
    # The change of a coordinate that mostly stays as it is has more digits than its new value has.
    stays = entrywise(lambda gain: jnp.where(gain > 0.5, 1.0, 0.0), slope.diagonal()[:, None])
    change = offset + (slope - matrices.identity(len(slope), is_small(slope)) * stays) @ law.mean
    mean = offset + slope @ law.mean
    lost = (change - (mean - stays * law.mean)) + slope @ law.remainder
    return Gaussian(mean, entrywise(lax.stop_gradient, lost), spread)


class _Conditioned(NamedTuple):
    """What a measurement tells of x. An innovation is the part of a coordinate that those before it leave open."""

    spread: Spread
    """Of x, given the measurement."""
    whitener: Matrix
    """From the measurement's error to its innovations."""
    gain: Matrix
    """From the innovations to the change in x's mean."""
    variances: Matrix
    free: Matrix
    """False for an innovation that has no variance."""
    hidden: Matrix
    """The variance that rounding could hide in one of those."""


def _conditioned(spread: Spread, view: Matrix, noise: Spread) -> _Conditioned:
    """For a measurement ``view @ x`` plus noise. Where the cores are diagonal, both mixes are unit lower triangles."""
    # Only a coordinate with no noise can be determined by others. However vague the prior, any other is news.
    own = noise.core_variances() if noise.is_diagonal else noise.variances()
    rounding = 2 * tolerance_of(len(spread.core) + len(noise.core)) ** 2
    terms = Spread(abs(view) @ abs(spread.mix), spread.core_variances()[:, 0]).variances()
    floors = entrywise(lambda terms, own: jnp.where(own > 0, 0, rounding * terms), terms, own)
    return (_one_at_a_time if spread.is_diagonal else _all_at_once)(spread, view, noise, floors)


def _one_at_a_time(spread: Spread, view: Matrix, noise: Spread, floors: Matrix) -> _Conditioned:
    """The measurement's coordinates are made independent, and taken in turn."""
    size, unmix = len(view), inverse_of_triangle(noise.mix)
    view, own = unmix @ view, noise.core_variances()

    def take(before: Spread, place: jax.Array) -> tuple[Spread, tuple[Matrix, Matrix]]:
        after, gain, variance = measured(before, view[place][None], own[place][None], floors[place][None])
        return after, (gain.T, variance)

    after, (gains, variances) = matrices.row_by_row(take, spread, size, (spread, view, own))
    explained = masked(np.tri(size, k=-1, dtype=bool), view @ gains.T)
    whitener = inverse_of_triangle(matrices.identity(size, is_small(view)) + explained) @ unmix
    free = entrywise(lambda variance: variance != 0, variances)
    return _Conditioned(after, whitener, gains.T, variances, free, floors)


def _all_at_once(spread: Spread, view: Matrix, noise: Spread, floors: Matrix) -> _Conditioned:
    """The joint covariance is factored, with the measurement first. That keeps the derivatives of a square core."""
    size, rest = len(view), len(spread.mix)
    signal = spread._replace(mix=joined([[view @ spread.mix], [spread.mix]]))
    padded = noise._replace(mix=jnp.pad(noise.mix, ((0, rest), (0, 0))))
    joint, free, hidden = triangular(beside(signal, padded), jnp.pad(floors, ((0, rest), (0, 0))))
    after, variances = Spread(joint.mix[size:, size:], joint.core[size:, size:]), joint.core_variances()[:size]
    whitener = inverse_of_triangle(joint.mix[:size, :size])
    return _Conditioned(after, whitener, joint.mix[size:, :size], variances, free[:size], hidden[:size])


def _log_density(given: _Conditioned, innovations: Matrix, magnitude: Matrix) -> jax.Array:
    """Of a measurement within the subspace that holds it. ``magnitude`` is that of the numbers behind its error."""
    size, small = len(innovations), is_small(innovations)
    slack = abs(given.whitener) @ magnitude

    # The subspace is larger than its shadow on the free coordinates, by the volume that its normals span.
    stretches = ones = matrices.ones(size, small)
    if size > 1:
        normals = entrywise(lambda entry, free: jnp.where(free, 0, entry), given.whitener, given.free, keeps_zeros=True)
        stretches = triangular(Spread(normals, ones)).spread.core

    def term(*entries: jax.Array) -> jax.Array:
        innovation, variance, free, hidden, slack, stretch = entries
        variance = jnp.where(free, variance, stretch / (2 * math.pi))
        excess = jnp.abs(innovation) - tolerance_of(size) * slack
        impossible = excess * jnp.abs(excess) > _DEVIATIONS**2 * hidden
        square = jnp.where(free, innovation * (innovation / variance), jnp.where(impossible, jnp.inf, 0))
        return square + jnp.log(2 * math.pi * variance)

    return -entrywise(term, innovations, given.variances, given.free, given.hidden, slack, stretches[:, None]).sum() / 2


def _only_where(seen: Matrix, matrix: Matrix) -> Matrix:
    """The matrix with 0 wherever ``seen`` is false, whatever was there."""
    return entrywise(lambda entry, seen: jnp.where(seen, entry, 0), matrix, seen, keeps_zeros=True)


def noise_of_seen(seen: Matrix, noise: Spread) -> Spread:
    """A measurement's noise, whose ``mix`` is the identity, with none in the coordinates that are missing."""
    if noise.is_diagonal:
        return noise._replace(core=_only_where(seen[:, 0], noise.core))
    return noise._replace(core=_only_where(seen.T, _only_where(seen, noise.core)))


def update(
    law: Gaussian, y: Matrix, seen: Matrix, guess: Matrix, view: Matrix, noise: Spread
) -> tuple[Gaussian, jax.Array]:
    """Take in a measurement ``guess + view @ (x - law.mean)`` plus noise.

    Args:
        law: Of x, with n coordinates.
        y: The measured values, of shape (m, 1).
        seen: Which of them are not missing.
        guess: The measurement's mean at ``law.mean``.
        view: Its slopes, of shape (m, n).
        noise: From ``noise_of_seen``.

    Returns:
        The law of x given the coordinates that were seen, and their log-density.
    """
    y, guess, view = (_only_where(seen, each) for each in (y, guess, view))
    given = _conditioned(law.spread, view, noise)
    error = (y - guess) - view @ law.remainder
    innovations = given.whitener @ error
    return law.moved(given.gain @ innovations, given.spread), _log_density(given, innovations, abs(y) + abs(error))


def smooth(law: Gaussian, slope: Matrix, noise: Spread, ahead: Gaussian, later: Gaussian) -> tuple[Gaussian, Matrix]:
    """Rauch, Tung and Striebel's step back, from the ``later`` smoothed law. ``predict`` took ``law`` to ``ahead``.

    Returns:
        The smoothed law, and a column with the variance that rounding could hide in each later coordinate that was
        passed over, as determined by the others.
    """
    given = _conditioned(law.spread, slope, noise)
    gain = given.gain @ given.whitener
    surprise = (later.mean - ahead.mean) + (later.remainder - ahead.remainder)
    spread = triangular(beside(given.spread, later.spread._replace(mix=gain @ later.spread.mix))).spread
    hidden = entrywise(lambda free, hidden: jnp.where(free, 0, hidden), given.free, given.hidden)
    return law.moved(gain @ surprise, spread), hidden
