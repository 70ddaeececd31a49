"""A weighted, padded set of particles in the fast layout, as it passes from one step to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.vectors import apart, together


class Slots(NamedTuple):
    """Arrays with an entry for each slot along their last axis."""

    particles: Any
    """With short vectors split into their coordinates."""
    log_weights: Any
    """Unnormalised, and minus infinity in padding. None where no step will read them."""
    weights: Any
    """The same weights, scaled so that the largest is 1."""
    families: jax.Array | None = None
    """Labels of common descent, if they are tracked."""
    trail: Any = None
    """For fixed-lag smoothing, the states and slots of each particle and of its ancestors, along a first axis."""


class PackedCloud(NamedTuple):
    """The particles of one moment, with the weights of that same moment."""

    slots: Slots
    count: jax.Array  # type: ignore[assignment]
    total: jax.Array
    """The sum of ``weights``."""
    log_total: jax.Array
    """The log of the sum of ``exp(log_weights)``."""

    @property
    def capacity(self) -> int:
        """The number of slots."""
        return self.slots.weights.shape[-1]

    @property
    def particles(self) -> Any:
        """The particles, as a pytree like the state."""
        return together(self.slots.particles)

    @property
    def normalised(self) -> jax.Array:
        """Weights that sum to 1."""
        return self.slots.weights * (1 / self.total)

    @property
    def log_normalised(self) -> jax.Array:
        """Their logs. Those that underflow are lost only in a cloud that is ``without_logs``."""
        if self.slots.log_weights is None:
            return jnp.log(self.normalised)
        return self.slots.log_weights - self.log_total

    @property
    def ess(self) -> jax.Array:
        """The effective sample size."""
        return self.total**2 / (self.slots.weights**2).sum()

    def with_particles(self, particles: Any) -> "PackedCloud":
        """Other particles, with the same weights."""
        return self._replace(slots=self.slots._replace(particles=apart(particles)))

    def narrow(self, capacity: int) -> "PackedCloud":
        """The first ``capacity`` slots."""
        return self._replace(slots=jax.tree.map(lambda leaf: leaf[..., :capacity], self.slots))

    def padded(self, capacity: int) -> "PackedCloud":
        """The cloud with slots added, up to ``capacity``."""

        def pad(leaf: jax.Array) -> jax.Array:
            return jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, capacity - self.capacity)])

        return self if capacity == self.capacity else self._replace(slots=jax.tree.map(pad, self.slots))

    def widen(self, wide: "PackedCloud") -> "PackedCloud":
        """This cloud, written over the first slots of ``wide``. What lies beyond is stale, and is never read."""

        def write(part: jax.Array, whole: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice(whole, part, (0,) * whole.ndim)

        return self._replace(slots=jax.tree.map(write, self.slots, wide.slots))

    def without_logs(self) -> "PackedCloud":
        """The cloud with less to move about, for a filter that resamples by weight at every step."""
        return self._replace(slots=self.slots._replace(log_weights=None))

    def masked(self) -> "PackedCloud":
        """The cloud with no weight in padding, whatever was left there."""
        live = jnp.arange(self.capacity) < self.count
        logs = jax.tree.map(lambda logs: jnp.where(live, logs, -jnp.inf), self.slots.log_weights)
        slots = self.slots._replace(log_weights=logs, weights=jnp.where(live, self.slots.weights, 0))
        return self._replace(slots=slots)


def weighted(particles: Any, log_weights: jax.Array, top: jax.Array, count: jax.Array) -> PackedCloud:
    """The cloud with these log-weights, whose finite maximum is ``top``."""
    top = lax.stop_gradient(top)
    weights = jnp.exp(log_weights - top)
    total = weights.sum()
    return PackedCloud(Slots(apart(particles), log_weights, weights), count, total, top + jnp.log(total))
