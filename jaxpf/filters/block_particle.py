"""The block particle filter (Rebeschini and van Handel, 2015)."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks
from jaxpf._kernels.particles import each, plain_gather
from jaxpf._kernels.random import Stream
from jaxpf._kernels.resampling import draw_ancestors
from jaxpf._kernels.vectors import apart
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in
from jaxpf.core.shapes import Shapes, as_observed


class BlockParticle(Filter):
    """Propagate all units together, and then weigh and resample each block of units by its own observations alone.

    Units, such as towns, are the first axis of every array of the state and of the observation. The error in each unit
    then depends on the size of its block and not on the number of units. The price is a bias, as the dependence between
    blocks is cut at every step. So put units that are strongly coupled in one block.

    The step's likelihood is the product of the blocks' mean weights. A result's ``extras`` have "block_log_predictive"
    and "block_ess", with axes (step, block), and its ``ess`` is that of the weakest block. There is no gradient.

    Under ``fit``, a parameter of shape ``(units, ...)`` is unit-specific, and any other is shared by all units.

    Args:
        blocks: a size, for blocks of so many neighbouring units; or a list of each block's units, numbered from 0.
            Every array of the state, and the observation, must have a shape ``(units, ...)``.

    Raises:
        TypeError: if ``blocks`` is neither of those.
        ValueError: if a size is below 1. When it is run: if the arrays differ in their first axis, if the blocks do not
            hold each unit once, or if the observation has only a joint ``log_prob``.

    Examples:
        >>> import jaxpf
        >>> model = jaxpf.models.linear_gaussian(initial_mean=jnp.zeros(6))
        >>> _, ys = jaxpf.simulate(jax.random.key(0), model, 20)
        >>> jaxpf.run(jax.random.key(1), model, ys, 256, filter=BlockParticle(2)).extras["block_ess"].shape
        (20, 3)
    """

    blocks: Any

    unbiased = False
    _keeps_paths = False
    _no_gradient = (
        "BlockParticle has no gradient, as each particle is pieced together from many ancestors. jaxpf.fit needs only "
        "values."
    )

    def __post_init__(self) -> None:
        if isinstance(self.blocks, numbers.Real) or getattr(self.blocks, "ndim", 1) == 0:
            object.__setattr__(self, "blocks", checks.whole("blocks", self.blocks))
            return
        try:
            blocks = tuple(tuple(checks.whole("a unit", unit, 0) for unit in block) for block in self.blocks)
        except TypeError:
            raise TypeError("blocks must be a size, or a list of each block's units, as in [[0, 1], [2]].") from None
        object.__setattr__(self, "blocks", blocks)

    @built_in
    def weigh(self, now: Now, cloud: Cloud) -> Cloud:
        """Weigh and resample block by block."""
        members, block_of_unit = self._layout(now.shapes)
        by_unit = jnp.pad(_log_densities(now, cloud), ((0, 1), (0, 0)))  # a row of zeros fills the smaller blocks
        log_weights = by_unit[members].sum(1) + cloud._log_weights
        invalid = cloud._live & jnp.isnan(log_weights).any(0)
        log_weights = jnp.where(cloud._live & (log_weights < jnp.inf), log_weights, -jnp.inf)

        top = log_weights.max(1, keepdims=True)
        weights = jnp.where(top > -jnp.inf, jnp.exp(log_weights - top), cloud._live)
        totals = weights.sum(1)
        log_predictive, ess = top[:, 0] + jnp.log(totals), totals**2 / (weights**2).sum(1)

        words = jax.random.key_data(now.key)

        def resampled(block: jax.Array, weights: jax.Array, total: jax.Array) -> jax.Array:
            return draw_ancestors(self.resampling, Stream(words, block), weights, total, cloud.count)

        ancestors = jax.vmap(resampled)(jnp.arange(len(members)), weights, totals)[block_of_unit]
        particles = jax.tree.map(lambda leaf: jax.vmap(plain_gather)(leaf, ancestors), cloud._axis_last)
        even = jnp.where(cloud._live, log_predictive.sum() - jnp.log(cloud.count), -jnp.inf)
        joined = cloud._with(_particles=apart(particles), _log_weights=jnp.where(invalid, jnp.nan, even))
        return joined.with_extras(block_log_predictive=log_predictive, block_ess=ess, ess=ess.min())

    def _layout(self, shapes: Shapes) -> tuple[np.ndarray, np.ndarray]:
        """Each block's units, filled up with the number of units; and each unit's block."""
        units, blocks = count_units(shapes), self.blocks
        if isinstance(blocks, int):
            blocks = [range(first, min(first + blocks, units)) for first in range(0, units, blocks)]
        if sorted(unit for block in blocks for unit in block) != list(range(units)) or not all(blocks):
            raise ValueError(f"blocks must hold each of the units 0 to {units - 1} once, and no empty block.")
        members, block_of_unit = np.full((len(blocks), max(map(len, blocks))), units), np.zeros(units, int)
        for number, block in enumerate(blocks):
            members[number, : len(block)], block_of_unit[list(block)] = block, number
        return members, block_of_unit


def count_units(shapes: Shapes) -> int:
    """The length of the first axis, which all arrays of the state and of the observation must share."""
    firsts = {leaf.shape[:1] for leaf in jax.tree.leaves((shapes.state, shapes.observation))}
    if len(firsts) > 1 or firsts == {()}:
        raise ValueError(
            "BlockParticle needs the units on the first axis of every array of the state and of the observation, "
            f"but their shapes are {jax.tree.map(np.shape, shapes.state)} and {shapes.observation.shape}. Give "
            "each unit its own copy of what they share."
        )
    return firsts.pop()[0]


def _log_densities(now: Now, cloud: Cloud) -> jax.Array:
    """Of each unit's observed coordinates, with axes (unit, slot)."""
    observed, value = ~jnp.isnan(now.row), as_observed(now.shapes, now.hooks.filled(now.row))

    def of_units(x: Any) -> jax.Array:
        terms = now.observation(x).log_prob(value)
        if jnp.shape(terms) != value.shape:
            raise ValueError(
                "BlockParticle needs a log_prob for each coordinate of the observation, and this law has only a joint "
                "one. Return a distribution with array arguments, such as dist.Poisson(rates)."
            )
        terms = jnp.where(observed, jnp.where(value == now.row, terms, -jnp.inf), 0)  # a fraction is no count
        return terms.reshape(len(terms), -1).sum(1)

    return each(of_units)(cloud._axis_last)
