"""Correlated normal coordinates."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxpf._kernels.covariance import factorise, negligible
from jaxpf._kernels.noise import Noise
from jaxpf._kernels.vectors import elementwise, matvec, total
from jaxpf._tracing.origins import smooth
from jaxpf.distributions.continuous import Normal
from jaxpf.distributions.elementary import Distribution, real


class MultivariateNormal(Distribution):
    """A normal vector with correlated coordinates. As an observation, any of its coordinates may be missing.

    Args:
        loc: the mean, with shape ``(d,)``.
        covariance: positive semidefinite, with shape ``(d, d)``. If it is singular, draws lie in a subspace, and the
            density is that within it.

    Raises:
        ValueError: when it is used, if the shapes are not those.

    Examples:
        >>> print(f"{MultivariateNormal(jnp.zeros(2), jnp.eye(2)).log_prob(jnp.zeros(2)):.3f}")
        -1.838
    """

    loc: ArrayLike
    covariance: ArrayLike

    def _arguments(self) -> tuple[jax.Array, jax.Array]:
        loc, covariance = real(self.loc), real(self.covariance)
        if loc.ndim != 1 or covariance.shape != 2 * loc.shape:
            raise ValueError(
                f"MultivariateNormal needs a vector loc and a square covariance of its length, but got shapes "
                f"{loc.shape} and {covariance.shape}. Use Normal for scalars and independent coordinates."
            )
        return loc, covariance

    def _draw(self, noise: Noise) -> jax.Array:
        loc, covariance = self._arguments()
        return elementwise(jnp.add, loc, matvec(factorise(covariance).root, noise.normal(loc.shape)))

    @smooth
    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The joint log-density: one number."""
        (loc, covariance), value = self._arguments(), real(value)
        factors, gap = factorise(covariance), elementwise(jnp.subtract, value, loc)
        inside = -0.5 * total(elementwise(jnp.square, matvec(factors.whitener, gap))) - factors.log_normaliser
        rounding = 4 * jnp.finfo(loc.dtype).eps * matvec(jnp.abs(factors.outside), elementwise(jnp.abs, value))
        slack = jnp.sqrt(negligible(loc.size, loc.dtype) * jnp.diagonal(covariance))
        beyond = elementwise(lambda a, b, c: jnp.abs(a) > b + c, matvec(factors.outside, gap), rounding, slack)
        return jnp.where(total(beyond).astype(bool), -jnp.inf, inside)

    def cdf(self, value: ArrayLike) -> jax.Array:
        """The marginal distribution function of each coordinate."""
        loc, covariance = self._arguments()
        return Normal(loc, jnp.sqrt(jnp.diagonal(covariance))).cdf(value)

    def _marginal(self, value: jax.Array, observed: jax.Array) -> Self:
        """A law whose density at ``value`` is that of the observed coordinates: the others get a density of 1."""
        loc, covariance = self._arguments()
        both, filler = observed[None] & observed[:, None], jnp.eye(loc.size) / (2 * math.pi)
        return self.replace(loc=jnp.where(observed, loc, real(value)), covariance=jnp.where(both, covariance, filler))
