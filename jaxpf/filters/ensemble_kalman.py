"""The ensemble Kalman filter (Evensen, 1994)."""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg

from jaxpf import checks
from jaxpf._kernels.random import Stream
from jaxpf._kernels.spectral import shrinkage
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import STAGES, Now
from jaxpf.core.filter import Filter, built_in
from jaxpf.distributions.gaussian import centre_and_spread
from jaxpf.filters.localisation import Localisation
from jaxpf.filters.rows import as_rows

_UPDATES = ("perturbed", "square root")


class _Forecast(NamedTuple):
    """An ensemble before the update. Deviations are from the mean, over √(N - 1), and 0 in padding."""

    mean: jax.Array
    deviations: jax.Array
    """X, with axes (member, coordinate of the state)."""
    seen: jax.Array
    """Y: those of the predicted observations, in units of the noise. They are 0 where the observation is missing."""
    innovation: jax.Array
    """d: the observation less the mean prediction, in the same units."""
    log_normaliser: jax.Array
    """Of the noise's density."""


class EnsembleKalman(Filter):
    """Move equally weighted members toward each observation, by the Kalman gain of their sample covariance.

    It serves many coordinates with few members, and is exact only for a linear Gaussian model and endless members. The
    state must be real, and the observation a ``Normal`` or ``MultivariateNormal`` around any function of the state.
    Both may have any shape: with n and m coordinates in all, a step works on matrices of the shapes ``(members, n)``,
    ``(n, m)`` and ``(m, m)``. Missing coordinates are left out.

    A step's likelihood is the normal density with the mean and covariance of the predictions. It is biased, and its
    gradient is that of its value.

    Args:
        inflation: multiplies the members' deviations from their mean, after each update. It may be traced.
        update: "perturbed" shows each member the observation plus noise (Burgers, van Leeuwen and Evensen, 1998).
            "square root" is the ensemble transform filter, which adds no noise (Bishop, Etherton and Majumdar, 2001).
        rotate: whether to mix the members by a random rotation that keeps their mean and covariance (Sakov and Oke,
            2008). This costs the cube of their number.
        localisation: a ``Localisation``, or just its radius. With "square root" this is the local ensemble transform
            filter, LETKF (Hunt, Kostelich and Szunyogh, 2007).

    Raises:
        ValueError: if ``inflation`` is not between 0.001 and 1,000, or ``update`` is unknown. When it is run: if the
            state holds integers, if the observation is not normal, or if a localisation meets correlated noise or has
            the wrong number of positions.

    Examples:
        >>> import jaxpf
        >>> model = jaxpf.models.lorenz96()
        >>> _, ys = jaxpf.simulate(jax.random.key(0), model, 20)
        >>> jaxpf.run(jax.random.key(1), model, ys, 40, filter=EnsembleKalman(inflation=1.06)).mean.shape
        (20, 40)
    """

    inflation: Any = 1.0
    update: Literal["perturbed", "square root"] = "perturbed"
    rotate: bool = False
    localisation: Any = None

    unbiased = False
    handles_missing = True
    traced = ("inflation",)
    _keeps_paths = False
    _differentiates_its_value = True

    def __post_init__(self) -> None:
        checks.within("inflation", self.inflation, 1e-3, 1e3)
        if not checks.is_traced(self.inflation):
            object.__setattr__(self, "inflation", float(self.inflation))
        if self.update not in _UPDATES:
            raise ValueError(f'update must be "perturbed" or "square root", not {self.update!r}.')
        if not (self.localisation is None or isinstance(self.localisation, Localisation)):
            object.__setattr__(self, "localisation", Localisation(self.localisation))

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Keep the members. If the count rises, each new one mixes two deviations, which keeps the covariance."""
        members, as_states = as_rows(self, cloud)
        mean, deviations = _centred(members, cloud)
        slots, (picks, turns) = jnp.arange(cloud.capacity), now._fresh("resample").uniform(2, cloud.capacity)
        own, other = slots % cloud.count, jnp.minimum((picks * cloud.count).astype(int), cloud.count - 1)
        angles = 2 * jnp.pi * turns[:, None]
        mixed = mean + _scale(cloud) * (jnp.cos(angles) * deviations[own] + jnp.sin(angles) * deviations[other])
        members = jnp.where(cloud._live[:, None], members, mixed)
        return cloud.take(own, now.count).replace(particles=as_states(members))

    @built_in
    def weigh(self, now: Now, cloud: Cloud) -> Cloud:
        """Update the members, and give all the same weight."""
        members, as_states = as_rows(self, cloud)
        forecast, stream = self._forecast(now, cloud, members), now.streams.keys.fork(len(STAGES))
        to_state, between = (1.0, 1.0) if self.localisation is None else self.localisation.tapers(now.shapes)
        root = jnp.linalg.cholesky(between * (forecast.seen.T @ forecast.seen) + jnp.eye(len(forecast.innovation)))
        whitened = linalg.solve_triangular(root, forecast.innovation, lower=True)
        log_density = -whitened @ whitened / 2 - jnp.log(jnp.diagonal(root)).sum() - forecast.log_normaliser

        if self.update == "perturbed":
            _, noise = _centred(stream.fork(0).normal(len(root), cloud.capacity).T, cloud)
            change, deviations = _perturbed(forecast, to_state, root, noise)
        elif self.localisation is None:
            change, deviations = _transformed(forecast.seen, forecast.innovation, forecast.deviations)
        else:
            change, deviations = _locally_transformed(forecast, to_state)
        if self.rotate:
            deviations = _rotation(stream.fork(1), cloud) @ deviations
        updated = forecast.mean + change + self.inflation * _scale(cloud) * deviations
        updated = jnp.where(jnp.isnan(now.y).all(), members, updated)
        return cloud.replace(particles=as_states(updated), log_weights=log_density - jnp.log(cloud.count))

    def _forecast(self, now: Now, cloud: Cloud, members: jax.Array) -> _Forecast:
        def moments(x: Any) -> tuple[jax.Array, jax.Array]:
            if (found := centre_and_spread(now.observation(x))) is None:
                raise ValueError(
                    "EnsembleKalman needs an observation that is a dist.Normal or dist.MultivariateNormal. Give the "
                    "model one with the same mean and variance, or use filters.BlockParticle."
                )
            return found

        (centres, spreads), y = jax.vmap(moments)(cloud.particles), now.y.ravel()
        observed, (centre, predicted) = ~jnp.isnan(y), _centred(centres, cloud)
        gaps = jnp.where(observed, jnp.vstack([predicted, jnp.where(observed, y, 0) - centre]), 0)
        weights = cloud._live / cloud.count
        if spreads.ndim == 2:
            scales = jnp.where(observed, jnp.sqrt(weights @ spreads**2), 1)
            gaps = gaps / scales
        elif self.localisation is not None:
            raise ValueError("localisation needs independent noise in each coordinate. Return a dist.Normal.")
        else:
            both = observed[:, None] & observed
            root = jnp.linalg.cholesky(jnp.where(both, jnp.tensordot(weights, spreads, 1), jnp.eye(len(y))))
            scales, gaps = jnp.diagonal(root), linalg.solve_triangular(root, gaps.T, lower=True).T
        log_normaliser = jnp.log(scales).sum() + observed.sum() * math.log(2 * math.pi) / 2
        return _Forecast(*_centred(members, cloud), gaps[:-1], gaps[-1], log_normaliser)


def _perturbed(forecast: _Forecast, taper: Any, root: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The change in the mean and the new deviations, with the gain K = XᵀY (YᵀY + I)⁻¹."""
    gain = linalg.cho_solve((root, True), (taper * (forecast.deviations.T @ forecast.seen)).T)
    return forecast.innovation @ gain, forecast.deviations + (noise - forecast.seen) @ gain


def _transformed(seen: jax.Array, innovation: jax.Array, deviations: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same with X' = (I + YYᵀ)^(-1/2) X, worked out from the smaller of YYᵀ and YᵀY."""
    if len(seen) <= len(innovation):
        inverse, shrink = shrinkage(gram := seen @ seen.T)
        return seen @ innovation @ inverse @ deviations, deviations - gram @ (shrink @ deviations)
    (inverse, shrink), cross = shrinkage(seen.T @ seen), seen.T @ deviations
    return innovation @ inverse @ cross, deviations - seen @ (shrink @ cross)


def _locally_transformed(forecast: _Forecast, tapers: Any) -> tuple[jax.Array, jax.Array]:
    """Each coordinate has a transform of its own, from its nearest observations with their precisions tapered."""
    nearest = np.argsort(-tapers, axis=1, kind="stable")[:, : max((tapers > 0).sum(axis=1).max(), 1)]

    def one(near: Any, root: Any, deviations: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _transformed(forecast.seen[:, near] * root, forecast.innovation[near] * root, deviations)

    roots = np.sqrt(np.take_along_axis(tapers, nearest, axis=1))
    return jax.vmap(one, (0, 0, 1), (0, 1))(nearest, roots, forecast.deviations)


def _scale(cloud: Cloud) -> jax.Array:
    return jnp.sqrt(jnp.maximum(cloud.count - 1, 1).astype(float))


def _centred(rows: jax.Array, cloud: Cloud) -> tuple[jax.Array, jax.Array]:
    """The mean, and the deviations from it over √(N - 1). Taking the first row off keeps the digits of a large mean."""
    live = cloud._live[:, None]
    offsets = jnp.where(live, rows - rows[0], 0)
    mean = offsets.sum(0) / cloud.count
    return rows[0] + mean, jnp.where(live, offsets - mean, 0) / _scale(cloud)


def _rotation(stream: Stream, cloud: Cloud) -> jax.Array:
    """A uniformly random orthogonal matrix that leaves the vector of ones, and the padding, as they are."""
    live, slots = cloud._live, jnp.arange(cloud.capacity)
    turned = live & (slots > 0)
    drawn = jnp.where(turned[:, None] & turned, stream.normal(len(live), len(live)), jnp.eye(len(live)))
    orthogonal, triangle = jnp.linalg.qr(drawn)
    normal = live / jnp.sqrt(cloud.count) + (slots == 0)  # of the mirror that swaps the first axis and the ones
    mirror = jnp.eye(len(live)) - 2 * jnp.outer(normal, normal) / (normal @ normal)
    return mirror @ (orthogonal * jnp.sign(jnp.diagonal(triangle))) @ mirror
