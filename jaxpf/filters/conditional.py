"""The conditional particle filter with ancestor sampling (Lindsten, Jordan and Schön, 2014)."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.particles import each
from jaxpf._kernels.sums import pick
from jaxpf._kernels.vectors import apart
from jaxpf.core.cloud import Cloud, even_log_weights
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in
from jaxpf.distributions import laws


class Conditional(Filter):
    """A bootstrap filter whose first particle follows ``path``, and is given a new ancestor at each step.

    If ``path`` is a draw of the states given the data, so is the ancestry of a last particle that is drawn by weight.

    Args:
        path: x_0, x_1, ..., as a pytree like the state with axes (step, ...).
        is_held: a traced boolean. If it is false the path is ignored, as when there is none yet.
    """

    path: Any
    is_held: Any

    unbiased = False
    resampling = "multinomial"

    @built_in
    def start(self, now: Now, cloud: Cloud) -> Cloud:
        """Put x_0 in the first slot."""
        return self._holding(cloud, cloud, 0)

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Draw ancestors independently: the first by its weight times the density of the path's next state."""
        uniforms, scaled = now._fresh("resample").uniform(1, cloud.capacity)[0], cloud._scaled()
        ancestors = pick(uniforms, scaled.slots.weights, scaled.total)
        target = self._at(now.step.number)
        joint = cloud.log_weights + each(lambda x: laws.log_density(now.transition(x), target))(cloud._axis_last)
        joint = jnp.where(joint < jnp.inf, joint, -jnp.inf)
        weights = jnp.exp(joint - joint.max())
        # A transition with no noise may have no finite density, by rounding. Its one source is the path's own past.
        first = jnp.where(joint.max() > -jnp.inf, pick(uniforms[0], weights, weights.sum()), 0)
        ancestors = jnp.where(self._is_first(cloud), first, ancestors)
        return cloud._copied(cloud._within_range(ancestors), now.count, even_log_weights(now.count))

    @built_in
    def propagate(self, now: Now, cloud: Cloud) -> Cloud:
        """Draw all next states but the first, which is the path's."""
        return self._holding(super().propagate(now, cloud), cloud, now.step.number)

    def _at(self, number: Any) -> Any:
        return jax.tree.map(lambda rows: rows[number], self.path)

    def _is_first(self, cloud: Cloud) -> jax.Array:
        return self.is_held & (jnp.arange(cloud.capacity) == 0)

    def _holding(self, drawn: Cloud, before: Cloud, number: Any) -> Cloud:
        """``drawn``, with the path's state in place of the first draw, whose weight it does not inherit."""
        is_first = self._is_first(drawn)
        particles = jax.tree.map(
            lambda held, own: jnp.where(is_first, held[..., None], own), self._at(number), drawn._axis_last
        )
        log_weights = jnp.where(is_first, before._log_weights, drawn._log_weights)
        return drawn._with(_particles=apart(particles), _log_weights=log_weights)
