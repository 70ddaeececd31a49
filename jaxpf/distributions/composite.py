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
from jaxpf.records import PyTree, static


class Dirac(Distribution):
    """A point mass, for a state or a part of one that has no noise.

    Args:
        value: what every draw is: a number, an array or a pytree of them.

    Examples:
        >>> int(Dirac({"infected": 1}).sample(jax.random.key(0))["infected"])
        1
    """

    value: PyTree

    def _draw(self, noise: Noise) -> Any:
        return jax.tree.map(jnp.asarray, self.value)

    def log_prob(self, value: Any) -> Any:
        """0 at the value, and minus infinity elsewhere."""

        def at(own: Any, other: Any) -> jax.Array:
            with jax.numpy_dtype_promotion("standard"):  # a count may be given as a float
                return jnp.where(jnp.equal(*same_rank(own, other)), 0.0, -jnp.inf)

        return jax.tree.map(at, self.value, value)


class Transformed(Composite):
    """The distribution of a function of a draw.

    It has no density of its own, but gradients can use that of ``base``. So draw the random events of a count model as
    ``base``, and do the bookkeeping in ``function``. If the draw is invalid, as at a negative rate, then so is the
    result, whatever ``function`` makes of it.

    Args:
        base: a distribution, or a pytree of them.
        function: from one draw of ``base`` to an array or a pytree of arrays.

    Examples:
        >>> from jaxpf import distributions as dist
        >>> shares = Transformed(dist.Uniform(), lambda share: {"sick": share, "well": 1 - share})
        >>> print(f"{sum(shares.sample(jax.random.key(0)).values()):.3f}")
        1.000
    """

    base: Any
    function: Callable[[Any], Any] = static()

    def _assemble(self, draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
        value, number = draw_part(self.base, noise)
        return all_only_if(~any_undefined(value), self.function(value)), number


class Compound(Composite):
    """A draw from the distribution ``function(value)``, where ``value`` is drawn from ``base``.

    Both draws are made within the step, so copies of a resampled particle get a ``value`` each. It has no density of
    its own, but gradients can use those of its two stages. If ``value`` is invalid, then so is the result.

    Args:
        base: A distribution, or a pytree of them.
        function: From a draw of ``base`` to a distribution, or a pytree of them. To keep ``value`` in the state,
            return it within a ``Dirac``.

    Raises:
        TypeError: If ``function`` is not a function, or returns no distribution.

    >>> from jaxpf import distributions as dist
    >>> infected = Compound(dist.Gamma(20.0, 20.0), lambda noise: dist.Binomial(1000, 1 - jnp.exp(-0.1 * noise)))
    >>> bool(20 < infected.sample(jax.random.key(0)) < 250)
    True
    """

    base: Any
    function: Callable[[Any], Any] = static()

    def __post_init__(self) -> None:
        if not callable(self.function) or hasattr(self.function, "log_prob"):
            raise TypeError("Compound takes a function that returns a distribution. Write lambda value: ...")

    def _assemble(self, draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
        value, first = draw_part(self.base, noise.fork(0))
        law = self.function(value)
        if isinstance(law, jax.Array):
            raise TypeError(
                "The function of a Compound must return a distribution, but it returned an array. For a plain "
                "function of a draw, use dist.Transformed."
            )
        result, second = draw_part(law, noise.fork(1))
        return all_only_if(~any_undefined(value), result), first + second
