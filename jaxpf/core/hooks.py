"""The places in a step where a derivative needs more than the value does."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise
from jaxpf.core.cloud import Cloud
from jaxpf.distributions import laws


class Hooks:
    """As they are here they add nothing. ``gradients.terms`` overrides them, and leaves every value as it is."""

    by_density: bool = False
    """Whether draws are taken as given, and their densities differentiated."""

    def noise_mask(self, count: jax.Array, capacity: int) -> jax.Array | None:
        """The slots that get noise of their own; None for all."""
        return None

    def chosen(self, ancestors: jax.Array, resampled: Any, count: jax.Array) -> tuple[jax.Array, Any]:
        """The step's discrete choices, as the rest of it is to see them."""
        return ancestors, resampled

    def inherited(self, cloud: Cloud, ancestors: jax.Array) -> Any:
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
