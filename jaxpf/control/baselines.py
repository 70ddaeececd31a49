"""Other published ways to set the count, as baselines.

Each sets the next count from steps that are finished, so the likelihood stays unbiased. The originals of KLD sampling
and of the ESS target add particles within a step until their criterion is met.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxpf import checks
from jaxpf.control.base import Block, Decision, Evidence, Order
from jaxpf.control.block import Bounded


class _Rival(Bounded, kw_only=True):
    window: int = 20
    draws: int = 7
    uses_pit: ClassVar[bool | None] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.traced[2:]:
            value = getattr(self, name)
            checks.within(name, value, 1e-12, 1 - 1e-6 if name == "confidence" else jnp.inf)
            object.__setattr__(self, name, value if checks.is_traced(value) else float(value))


class KLD(_Rival, kw_only=True):
    """KLD sampling (Fox, 2003): enough particles for the number k of grid cells that the propagated ones occupy.

    The next number of particles is the ``confidence`` quantile of chi-square with k - 1 degrees of freedom, over 2
    ``error``.

    Args:
        error: the bound on the Kullback-Leibler divergence between the particles' histogram and the true one.
        confidence: the probability with which that bound is to hold.
        cell: a cell's width, in the units of the state.
        initial: the first number of particles; by default 128, or the nearer bound.
        minimum: the fewest; by default 16.
        maximum: the most; by default 16,384.
        window: the observations in a block, whose ranks are tested for the record.
        draws: the fictitious observations among which each real one is ranked.

    Raises:
        ValueError: if a setting is out of its range, or the bounds are in the wrong order.

    Examples:
        >>> KLD(cell=0.1).error
        0.05
    """

    error: float | jax.Array = 0.05
    confidence: float | jax.Array = 0.99
    cell: float | jax.Array = 0.5
    traced: ClassVar[tuple[str, ...]] = ("initial", "minimum", "error", "confidence", "cell")

    def watch(self, state: Any, evidence: Evidence) -> tuple[Any, Order]:
        """Count the occupied cells through a hash table, which needs no sort and no bounds on the state."""
        size = evidence.weights.size
        code = jnp.zeros(size, jnp.uint32)
        for leaf in jax.tree.leaves(evidence.particles):
            for row in jnp.floor(leaf.reshape(-1, size) / self.cell).astype(jnp.int32):
                code = (code ^ row.astype(jnp.uint32)) * np.uint32(0x9E3779B1)
                code = code ^ (code >> 15)
        slots = 4 * evidence.count
        place = jnp.where(jnp.arange(size) < evidence.count, code % slots.astype(jnp.uint32), 4 * size)
        filled = jnp.zeros(4 * size, jnp.int32).at[place].set(1, mode="drop").sum()
        freedom = jnp.maximum(-slots * jnp.log1p(-filled / slots) - 1, 1)  # corrected for collisions
        third = 2 / (9 * freedom)
        return state, Order(freedom / (2 * self.error) * (1 - third + jnp.sqrt(third) * ndtri(self.confidence)) ** 3)


class EssTarget(_Rival, kw_only=True):
    """Scale the number of particles by ``target`` / ESS after each step (Straka and Šimandl, 2006).

    Args:
        target: the effective sample size to aim at.
        initial: the first number of particles; by default 128, or the nearer bound.
        minimum: the fewest; by default 16.
        maximum: the most; by default 16,384.
        window: the observations in a block, whose ranks are tested for the record.
        draws: the fictitious observations among which each real one is ranked.

    Raises:
        ValueError: if a setting is out of its range, or the bounds are in the wrong order.

    Examples:
        >>> EssTarget(target=200).target
        200.0
    """

    target: float | jax.Array = 100.0
    traced: ClassVar[tuple[str, ...]] = ("initial", "minimum", "target")

    def watch(self, state: Any, evidence: Evidence) -> tuple[Any, Order]:
        """Scale the count by target / ESS, unless the observation was missing."""
        missing = jnp.isnan(evidence.observation).all()
        return state, Order(evidence.count * jnp.where(missing, 1, self.target / evidence.ess))


class VarianceTarget(_Rival, kw_only=True):
    """Set the number of particles from a one-run estimate of the variance, after Lee and Whiteley (2018).

    After each block it is scaled toward the tolerance, by a factor of at most 2. The estimate comes from which
    particles share ancestors. It is derived for multinomial resampling, and is only a guide otherwise.

    Args:
        tolerance: the Monte Carlo error of the filtered mean to aim at, in posterior standard deviations.
        initial: the first number of particles; by default 128, or the nearer bound.
        minimum: the fewest; by default 16.
        maximum: the most; by default 16,384.
        window: the observations in a block.
        draws: the fictitious observations among which each real one is ranked.

    Raises:
        ValueError: if a setting is out of its range, or the bounds are in the wrong order.

    Examples:
        >>> VarianceTarget(tolerance=0.05).window
        20
    """

    tolerance: float | jax.Array = 0.1
    traced: ClassVar[tuple[str, ...]] = ("initial", "minimum", "tolerance")
    uses_ancestry: ClassVar[bool] = True

    def init(self) -> jax.Array:
        """The block's sum of squared relative errors, and its number of steps."""
        return jnp.zeros(2)

    def watch(self, state: jax.Array, evidence: Evidence) -> tuple[jax.Array, Order]:
        """Note the error. Where one family is left it reads as 0, so 1 / ESS is its floor."""
        ratios = jax.tree.map(lambda e, v: jnp.where(v > 0, e * e / v, 0).max(), evidence.mean_error, evidence.variance)
        ratio = jnp.stack([*jax.tree.leaves(ratios), 1 / evidence.ess]).max()
        return state + jnp.stack([ratio, 1]), Order(evidence.count)

    def update(self, state: jax.Array, block: Block) -> tuple[jax.Array, Decision]:
        """Variance falls as 1 / count."""
        factor = jnp.clip(state[0] / state[1] / self.tolerance**2, 0.5, 2)
        return self.init(), super().update(state, block)[1]._replace(count=block.count * factor)
