"""The guided filter, with a proposal that the user writes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._kernels.noise import Noise
from jaxpf._kernels.particles import select
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in
from jaxpf.core.moves import move_each
from jaxpf.core.shapes import as_state
from jaxpf.distributions import laws


class Guided(Filter):
    """Draw x' from a proposal q that has seen y, and multiply its weight by f(x' | x) / q(x' | x, y).

    Here f is the transition, which needs a ``log_prob``. A step with a missing coordinate draws from f. The shorthand
    is ``proposal=function``.

    Args:
        proposal: ``(params, x, y, step) -> distribution``. If it is a pytree, as an Equinox module or a
            ``jax.tree_util.Partial`` is, its arrays are leaves of the filter and can be trained.
    """

    proposal: Callable[..., Any]

    _relies_on = ("propagate",)

    def __post_init__(self) -> None:
        if not callable(self.proposal):
            raise TypeError(f"proposal must be a function of (params, x, y, step), not {self.proposal!r:.40}.")

    @built_in
    def propagate(self, now: Now, cloud: Cloud) -> Cloud:
        """Draw each next state from the proposal."""
        return move_each(now, cloud, self._draw_guided)

    def _draw_guided(self, now: Now, x: Any, noise: Noise) -> tuple[Any, jax.Array]:
        law = self._proposal(now.params, x, now.hooks.filled(now.row), now.step)
        state, log_factor = now.hooks.draw(law, noise.fork(0))
        log_factor += laws.log_density(now.transition(x), state) - laws.log_density(law, state)
        guided = as_state(now.shapes, state), log_factor
        return select(jnp.isnan(now.row).any(), self._draw_next(now, x, noise), guided)

    def _proposal(self, params: Any, x: Any, y: jax.Array, step: Any) -> Any:
        return self.proposal(params, x, y, step)
