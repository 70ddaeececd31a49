"""Terms that are zero going forward and carry the gradient that resampling and discrete draws would lose.

With them, the gradient of the log-likelihood is a weighted mean of the score over the particles' ancestral paths
(Ścibior and Wood, 2021). A discount below 1 lets old terms fade, as in MOP-α (Tan, Hooker and Ionides, 2024).
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxpf._autodiff import packing
from jaxpf._autodiff.primitives import gated, is_real, tangent_only
from jaxpf._kernels.covariance import factorise
from jaxpf._kernels.dispatch import computed_once
from jaxpf._kernels.noise import KeyNoise, Noise
from jaxpf._kernels.particles import take
from jaxpf._tracing.jumps import RANDOM, marker
from jaxpf.core.hooks import CHOSEN, Hooks
from jaxpf.core.packed import PackedCloud
from jaxpf.distributions import Dirac, MultivariateNormal, Rounded, laws
from jaxpf.distributions.base import Composite, Distribution, real


@dataclasses.dataclass(frozen=True)
class GradientTerms(Hooks):
    """The hooks of a step that is differentiated.

    One ``where`` does not stop a NaN gradient, so whatever the step discards must have finite derivatives too.
    """

    by_density: bool = dataclasses.field()
    discount: jax.Array
    stand_in: jax.Array
    """A plausible observation: 0 may lie outside the support."""
    padded: bool
    """Whether any count is below its capacity."""
    pack: bool
    """Whether to store the ancestors in the fewest bits, at some cost in time."""

    def noise_mask(self, count: jax.Array, capacity: int) -> jax.Array | None:
        """Padding is an exact copy of the first particle."""
        return jnp.arange(capacity) < count if self.padded else None

    def chosen(self, ancestors: jax.Array, resampled: Any, count: jax.Array) -> tuple[jax.Array, Any]:
        """Keep the choices for the backward pass."""
        stored = checkpoint_name(packing.pack(ancestors, self.pack), CHOSEN)
        resampled = resampled if resampled is True else checkpoint_name(resampled, CHOSEN)
        ancestors = packing.unpack(stored, ancestors.size)
        if self.padded:
            ancestors = jnp.where(jnp.arange(ancestors.size) < count, ancestors, ancestors[0])
        return computed_once(ancestors), resampled

    def chosen_order(self, order: jax.Array) -> jax.Array:
        """Keep the order for the backward pass."""
        return computed_once(packing.unpack(checkpoint_name(packing.pack(order, False), CHOSEN), order.size))

    def reweighted(
        self, before: PackedCloud, log_weights: jax.Array, ancestors: jax.Array, resampled: Any
    ) -> jax.Array:
        """A copy of particle a, chosen with chance q, has the weight w[a] / (count q). Only w[a] is differentiated."""
        change = self.inherited(before, ancestors)
        if resampled is not True:
            change = jnp.where(resampled, change, self.discount * tangent_only(log_weights))
        return lax.stop_gradient(log_weights) + change

    def inherited(self, cloud: PackedCloud, ancestors: jax.Array) -> jax.Array:
        """The derivative of the chance that the ancestor was chosen."""
        return self.discount * take(tangent_only(cloud.log_normalised), ancestors)

    def draw(self, law: Any, noise: Noise) -> tuple[Any, jax.Array]:
        """A draw, with the derivative of the log-density of its parts that are taken as given."""
        value, score = scored_draw(law, noise, self.by_density)
        return value, tangent_only(score)

    def filled(self, y: jax.Array) -> jax.Array:
        """The observation, with plausible values for what is missing."""
        return jnp.where(jnp.isnan(y), self.stand_in, y)

    def log_density(self, law: Any, value: jax.Array, observed: jax.Array) -> jax.Array:
        """The observation's log-density, with no derivative where it is ruled out."""
        return gated_log_density(law, value, observed)


def gated_log_density(law: Any, value: jax.Array, observed: jax.Array) -> jax.Array:
    """Other libraries can give infinite derivatives where they rule an observation out, so those are cut off."""
    density = functools.partial(laws.observed_log_density, law, value, observed)
    if isinstance(law.law if isinstance(law, Rounded) else law, Distribution):
        return density()
    return gated(density, passes=lambda found: observed.any() & (found != -jnp.inf))


def is_scored(law: Any, by_density: bool) -> bool:
    """Whether the gradient takes a draw from ``law`` as given, and goes through its density."""
    if not hasattr(law, "log_prob") or (not by_density and _is_reparameterised(law)):
        return False
    return not isinstance(law, Dirac) if isinstance(law, Distribution) else _uses_its_key(law)


def _is_reparameterised(law: Any) -> bool:
    if not all(map(is_real, jax.tree.leaves(laws.draw_shape(law)))):
        return False
    if "NOT_REPARAMETERIZED" in str(getattr(law, "reparameterization_type", "")):
        return False
    return bool(getattr(law, "reparameterised", getattr(law, "has_rsample", True)))


def _uses_its_key(law: Any) -> bool:
    """False for a point mass, by whatever name: its density says nothing of how its draw moves."""
    key = jax.random.key(0, impl="threefry2x32")
    marks = marker(lambda key: laws.draw(law, KeyNoise(key)), key)(frozenset([RANDOM]))
    return any(RANDOM in mark for mark in jax.tree.leaves(marks))


def scored_draw(law: Any, noise: Noise, by_density: bool) -> tuple[Any, jax.Array]:
    """A draw, and the log-density of those parts of it that the gradient cannot flow through.

    With ``by_density`` that is every part that has a density.
    """
    law = laws.as_law(law)
    if isinstance(law, Composite):
        return law._assemble(lambda part, noise: scored_draw(part, noise, by_density), noise)
    value = laws.draw(law, noise)
    if not is_scored(law, by_density):
        return value, jnp.zeros(())
    value = lax.stop_gradient(value)
    if by_density:  # the model jumps, so a draw that was off by a rounding error could lead anywhere
        value = checkpoint_name(value, CHOSEN)
    return value, laws.log_density(law, value) + tangent_only(_nan_if_flat(law))


def _nan_if_flat(law: Any) -> Any:
    """A law with no noise in some direction has a density only within a subspace, which misses how that moves."""
    law = laws.by_coordinate(law)
    if isinstance(law, MultivariateNormal):
        flat = (factorise(real(law.covariance)).outside != 0).any()
        return jnp.where(flat, jnp.nan, 0) * (real(law.loc).sum() + real(law.covariance).sum())
    if isinstance(law, Distribution) and hasattr(law, "loc") and hasattr(law, "scale"):
        return (jnp.where(real(law.scale) == 0, jnp.nan, 0) * real(law.loc)).sum()
    return 0.0
