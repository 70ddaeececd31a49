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
    r"""Draw each particle from a proposal $q$ that has seen the observation, in place of the transition $f$.

    With $g$ the observation's density, the weight is multiplied by

    $$\frac{f(x_t \mid x_{t-1}) \, g(y_t \mid x_t)}{q(x_t \mid x_{t-1}, y_t)}.$$

    The likelihood is unbiased for any $q$ that is positive wherever $f g$ is. Both $f$ and $q$ need a ``log_prob``. A
    step with a missing coordinate draws from $f$. The shorthand is ``proposal=function``.

    Args:
        proposal: ``(params, x, y, step) -> distribution``, for one particle. ``x`` is the previous state, ``y`` is one
            row of the observations, and a draw has the state's shape. It may be a callable pytree, such as an Equinox
            or Flax NNX module or a ``jax.tree_util.Partial``. Its arrays, and nothing else in it, are then the leaves
            of this filter, which ``jax.jit``, ``jax.grad`` and optax can take as it is.

    Raises:
        TypeError: if ``proposal`` is not callable; and from the run, if $f$ or $q$ has no ``log_prob``.
        ValueError: from the run, if a draw from the proposal is not shaped like the state.

    Examples:
        >>> import jaxpf
        >>> def towards(gain, params, x, y, step):
        ...     return jaxpf.distributions.Normal(x + gain * (y - x), 0.7)
        >>> guided = Guided(jax.tree_util.Partial(towards, jnp.array(0.5)))  # for run(..., filter=guided)
        >>> [float(leaf) for leaf in jax.tree.leaves(guided)]  # what an optimiser would train
        [0.5]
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
        _check_shape(state, now.shapes.state)
        log_factor += laws.log_density(now.transition(x), state) - laws.log_density(law, state)
        guided = as_state(now.shapes, state), log_factor
        return select(jnp.isnan(now.row).any(), self._draw_next(now, x, noise), guided)

    def _proposal(self, params: Any, x: Any, y: jax.Array, step: Any) -> Any:
        return self.proposal(params, x, y, step)


def _check_shape(drawn: Any, state: Any) -> None:
    """A draw that was broadcast to the state's shape would be weighted by the wrong density."""

    def fits(leaf: Any, like: Any) -> bool:
        return jnp.shape(leaf) == like.shape or (jnp.ndim(leaf) == 0 and like.size == 1)

    same_form = jax.tree.structure(drawn) == jax.tree.structure(state)  # type: ignore[operator]
    if not (same_form and jax.tree.all(jax.tree.map(fits, drawn, state))):
        given, expected = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (drawn, state))
        raise ValueError(
            f"The proposal draws the shape {given}, but the state's is {expected}. Return a distribution over one "
            "whole state, as the transition does: reshape a network's outputs if need be."
        )
