"""Distributions of pytree states, built from simpler ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise
from jaxpf._kernels.vectors import same_rank
from jaxpf.distributions.base import Composite, DrawPart
from jaxpf.distributions.elementary import Distribution
from jaxpf.distributions.invalid import all_only_if, any_undefined
from jaxpf.records import static


class Dirac(Distribution):
    """Always ``value``, which may be a pytree."""

    value: Any

    def _draw(self, noise: Noise) -> Any:
        return jax.tree.map(jnp.asarray, self.value)

    def log_prob(self, value: Any) -> Any:
        """0 at the value, and minus infinity elsewhere."""

        def at(own: Any, other: Any) -> jax.Array:
            with jax.numpy_dtype_promotion("standard"):  # a count may be given as a float
                return jnp.where(jnp.equal(*same_rank(own, other)), 0.0, -jnp.inf)

        return jax.tree.map(at, self.value, value)


class Transformed(Composite):
    """``function`` of a draw from ``base``, which is a distribution or a pytree of them.

    It has no density of its own, but gradients can use that of ``base``. So draw the random events of a count model
    as ``base``, and do the bookkeeping in ``function``. If the draw is invalid, as at a negative rate, then so is the
    result, whatever ``function`` makes of it.
    """

    base: Any
    function: Callable[[Any], Any] = static()

    def _assemble(self, draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
        value, number = draw_part(self.base, noise)
        return all_only_if(~any_undefined(value), self.function(value)), number
