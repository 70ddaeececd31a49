"""The places in a step where a derivative needs more than the value does."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise
from jaxpf.core.packed import PackedCloud
from jaxpf.distributions import laws

CHOSEN = "chosen"
"""The name of the values that a backward pass must be given: it could round otherwise, and so choose others."""


class Hooks:
    """As they are here they add nothing. ``_autodiff.terms`` overrides them, and leaves every value as it is."""

    by_density: bool = False
    """Whether draws are taken as given, and their densities differentiated."""

    def noise_mask(self, count: jax.Array, capacity: int) -> jax.Array | None:
        """The slots that get noise of their own; None for all."""
        return None

    def chosen(self, ancestors: jax.Array, resampled: Any, count: jax.Array) -> tuple[jax.Array, Any]:
        """The step's discrete choices, as the rest of it is to see them."""
        return ancestors, resampled

    def chosen_order(self, order: jax.Array) -> jax.Array:
        """The same for the order that the particles are sorted into."""
        return order

    def built_in(self, stage: Callable[[Any], Any], name: str, now: Any, cloud: Any) -> Any:
        """Call a stage of jaxpf's own. The search for jumps in a user's stages puts a stand-in here."""
        return stage(cloud)

    def reweighted(
        self, before: PackedCloud, log_weights: jax.Array, ancestors: jax.Array, resampled: Any
    ) -> jax.Array:
        """The log-weights after a resampler that may have chosen by more than the weights."""
        return log_weights

    def inherited(self, cloud: PackedCloud, ancestors: jax.Array) -> Any:
        """A term of each offspring's log-weight."""
        return 0.0

    def draw(self, law: Any, noise: Noise) -> tuple[Any, jax.Array]:
        """One particle's draw, and a term of its log-weight."""
        return laws.draw(law, noise), jnp.zeros(())

    def filled(self, y: jax.Array) -> jax.Array:
        """The observation with a stand-in for what is missing. The terms of a stand-in are discarded."""
        return jnp.where(jnp.isnan(y), 0, y)

    def log_density(self, law: Any, value: jax.Array, observed: jax.Array) -> jax.Array:
        """The log-density of the observed coordinates."""
        return laws.observed_log_density(law, value, observed)


NO_HOOKS = Hooks()
