"""A filter that starts from given particles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in
from jaxpf.records import PyTree


class StartFrom(Filter):
    """Start from these particles, as x_0, in place of draws from the model's initial distribution.

    If their number is not the first count, they are resampled to it. They are taken as given: no gradient reaches
    them.

    Args:
        particles: a pytree like the state, whose arrays have the shape ``(n, ...)``.
        log_weights: of shape ``(n,)``, and not necessarily normalised. By default the weights are even.

    Raises:
        ValueError: if the lengths differ, or there is NaN or infinity.

    >>> import jaxpf
    >>> known = StartFrom(jnp.full(100, 1100.0))
    >>> jaxpf.run(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile(), 256, filter=known).mean.shape
    (100,)
    """

    particles: PyTree
    log_weights: Any = None

    def __post_init__(self) -> None:
        particles, log_weights = checked_particles(self.particles, self.log_weights)
        object.__setattr__(self, "particles", particles)
        object.__setattr__(self, "log_weights", log_weights)

    @built_in
    def start(self, now: Now, cloud: Cloud) -> Cloud:
        """Put the given particles in the cloud."""
        if not self._has_whole_states:
            raise ValueError("A Rao-Blackwellised filter cannot start from given states. Leave one of the two out.")
        particles, log_weights = jax.lax.stop_gradient((self.particles, jnp.asarray(self.log_weights)))
        slot, size = jnp.arange(cloud.capacity), len(log_weights)
        cumulative = jnp.cumsum(jax.nn.softmax(log_weights))
        points = (slot + jax.random.uniform(now.key)) / cloud.count * cumulative[-1]
        last = size - 1 - jnp.argmax(log_weights[::-1] > -jnp.inf)  # which rounding must not pass
        drawn = jnp.minimum(jnp.searchsorted(cumulative, points, side="right"), last)
        chosen = jnp.where(cloud.count == size, jnp.minimum(slot, size - 1), drawn)
        return cloud.replace(
            particles=jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], particles),
            log_weights=jnp.where(cloud.count == size, log_weights[chosen], 0),
        )


def checked_particles(particles: Any, log_weights: Any) -> tuple[Any, Any]:
    """A user's particles and their log-weights, as arrays with the same number of rows."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, node))

    particles = jax.tree.map(lambda leaf: checks.array("particles", leaf), particles, is_leaf=is_numbers)
    rows = {leaf.shape[:1] for leaf in jax.tree.leaves(particles)}
    if len(rows) != 1 or rows & {(), (0,)}:
        raise ValueError(
            f"particles has the shape {jax.tree.map(np.shape, particles)}. Give a pytree like the state, with the "
            "same number of particles along the first axis of each array."
        )
    (shape,) = rows
    log_weights = checks.array("log_weights", np.zeros(shape) if log_weights is None else log_weights)
    if log_weights.shape != shape:
        raise ValueError(f"log_weights has the shape {log_weights.shape}. Give one for each of {shape[0]} particles.")
    if not checks.is_traced(log_weights) and not np.isfinite(np.max(np.asarray(log_weights))):
        raise ValueError("log_weights holds NaN or infinity, or is minus infinity throughout. Correct it.")
    if not checks.is_traced(particles) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(particles)):
        raise ValueError("particles holds NaN or infinity. Leave those particles out.")
    return particles, log_weights.astype(jnp.result_type(float))
