"""A choice among labels."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxpf._kernels.noise import Noise
from jaxpf._kernels.vectors import same_rank
from jaxpf._tracing.origins import smooth
from jaxpf.distributions.elementary import Distribution, real
from jaxpf.distributions.invalid import only_if

_RARE = 2.0**-12  # of the largest weight


class Categorical(Distribution):
    """A choice among the labels 0, 1, 2...

    Args:
        probabilities: with shape ``(..., labels)``, which gives a draw of shape ``(...)``. They need not be normalised.

    Raises:
        ValueError: when it is used, if ``probabilities`` is a single number.

    Examples:
        >>> print(f"{Categorical(jnp.array([1.0, 1.0, 2.0])).cdf(1):.3f}")
        0.500
    """

    probabilities: ArrayLike
    reparameterised: ClassVar[bool] = False

    @smooth
    def _weights(self) -> tuple[jax.Array, jax.Array]:
        """Scaled so that their sum cannot overflow, and whether each row of them is valid."""
        table = real(self.probabilities)
        if table.ndim == 0:
            raise ValueError("Categorical needs a probability for each label. For a coin, use dist.Binomial(1, p).")
        largest = lax.stop_gradient(table.max(-1))
        valid = (table >= 0).all(-1) & (largest > 0) & (largest < jnp.inf)
        return table * jnp.where(largest > 1e20, 2.0**-40, jnp.where(largest < 1e-20, 2.0**40, 1))[..., None], valid

    def _draw(self, noise: Noise) -> jax.Array:
        # Floats are dense only near 0. So the rare labels are put first, and the point gets digits from two draws.
        weights, valid = self._weights()
        rare = weights < _RARE * weights.max(-1, keepdims=True)
        ordered = jnp.concatenate([jnp.where(rare, weights, 0), jnp.where(rare, 0, weights)], -1)
        cumulative = jnp.where(ordered > 0, jnp.cumsum(ordered, -1), 0)
        spacing = float(jnp.finfo(weights.dtype).epsneg)
        coarse, fine = noise.uniform((2, *valid.shape))
        point = jnp.minimum(coarse + spacing * fine, 1 - 2 * spacing) * cumulative.max(-1)
        place = lax.argmax(cumulative > point[..., None], weights.ndim - 1, jnp.int32)
        return only_if(valid, place % weights.shape[-1])

    def _weight_where(self, chosen: Any, value: Any) -> tuple[jax.Array, jax.Array]:
        """The weight of the labels for which ``chosen(label, value)``, and that of all."""
        weights, valid = self._weights()
        table, labels, value = same_rank(weights, jnp.arange(weights.shape[-1], dtype=float), real(value)[..., None])
        return jnp.where(chosen(labels, value), table, 0).sum(-1), only_if(valid, table.sum(-1))

    @smooth
    def log_prob(self, value: ArrayLike) -> jax.Array:
        """The log-probability of each coordinate."""
        weight, whole = self._weight_where(jnp.equal, value)
        return jnp.where(weight == 0, -jnp.inf, jnp.log(jnp.where(weight == 0, 1, weight))) - jnp.log(whole)

    def cdf(self, value: ArrayLike) -> jax.Array:
        """The probability that each coordinate is at most ``value``."""
        weight, whole = self._weight_where(jnp.less_equal, value)
        return weight / whole
