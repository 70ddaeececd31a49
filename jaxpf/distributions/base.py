"""How to draw from any distribution: jaxpf's, NumPyro's, Distrax's, a user's own, or a tree of them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise
from jaxpf._kernels.vectors import total
from jaxpf.distributions.elementary import Distribution, real
from jaxpf.distributions.foreign import twin
from jaxpf.records import PyTree

DrawPart = Callable[[Any, Noise], tuple[Any, Any]]
"""Gives a draw from one part of a law, and a real number that goes with it, such as its log-density."""


class Composite(Distribution):
    """A distribution that is built from others."""

    def _assemble(self, draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
        """A draw whose parts come from ``draw_part``, and the sum of their numbers."""
        raise NotImplementedError

    def _draw(self, noise: Noise) -> Any:
        return self._assemble(plain_draw, noise)[0]


class Joint(Composite):
    """Several independent distributions as one. A model's function may return the bare dict or tuple instead.

    Args:
        parts: a pytree of distributions. A draw is a pytree of the same form.

    Examples:
        >>> from jaxpf import distributions as dist
        >>> sorted(Joint({"level": dist.Normal(), "day": dist.Dirac(0)}).sample(jax.random.key(0)))
        ['day', 'level']
    """

    parts: PyTree

    def _flatten(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self.parts, is_leaf=lambda part: hasattr(part, "sample"))

    def _assemble(self, draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
        parts, form = self._flatten()
        drawn = [draw_part(part, noise.fork(number)) for number, part in enumerate(parts)]
        return form.unflatten([value for value, _ in drawn]), sum((number for _, number in drawn), 0.0)

    def log_prob(self, value: Any) -> jax.Array:
        """The joint log-density: one number."""
        parts, form = self._flatten()
        return sum(map(log_density, parts, form.flatten_up_to(value)), jnp.zeros(()))


def as_law(law: Any) -> Any:
    """``law`` itself, or the ``Joint`` of a container of distributions."""
    if hasattr(law, "sample"):
        return law
    if law is None or jax.tree_util.all_leaves([law]):
        raise TypeError(
            f"A model's functions must return distributions, but one returned {type(law).__name__}. Wrap a value in "
            "dist.Dirac(value), or a function of a key in dist.Simulator(lambda key: ...)."
        )
    return Joint(law)


def draw(law: Any, noise: Noise) -> Any:
    """One draw from ``law``."""
    law = twin(as_law(law))
    if isinstance(law, Distribution):
        return law._draw(noise)
    by_name = "seed" in inspect.signature(law.sample).parameters
    return jax.tree.map(jnp.asarray, law.sample(seed=noise.key()) if by_name else law.sample(noise.key()))


def plain_draw(law: Any, noise: Noise) -> tuple[Any, Any]:
    """A draw, with no number to go with it."""
    return draw(law, noise), 0.0


def log_density(law: Any, value: Any) -> jax.Array:
    """The joint log-density of a whole draw."""
    law = as_law(law)
    if not hasattr(law, "log_prob"):
        raise TypeError(
            f"This needs a density, and {type(law).__name__} has no log_prob. Return a distribution that has one, "
            "such as dist.Normal."
        )
    terms = [total(real(leaf)) for leaf in jax.tree.leaves(law.log_prob(value))]
    return sum(terms[1:], terms[0])
