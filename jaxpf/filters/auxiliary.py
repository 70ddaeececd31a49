"""The auxiliary particle filter (Pitt and Shephard, 1999)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.particles import each, take
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in


class LooksAhead(Filter):
    """Resample by w g, where g guesses how well a particle will explain y. Each copy is then weighted by Σ w g / g."""

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Choose the ancestors by their weights and their lookahead together."""
        if now.stage != "resample":  # a later stage resamples particles that have met y already
            return super().resample(now, cloud)
        guesses = each(lambda x: self._guess(now, x))(cloud._axis_last).reshape(-1, cloud.capacity).sum(0)
        return self._resampled_by(now, cloud, jnp.where(jnp.isnan(now.row).any(), 0, lax.stop_gradient(guesses)))

    def _resampled_by(self, now: Now, cloud: Cloud, guesses: jax.Array) -> Cloud:
        """With these values of log g. Those that are of no use count as 0."""
        guesses = jnp.where(jnp.isnan(guesses) | (guesses == jnp.inf), 0, guesses)
        guesses = jnp.where((cloud._log_weights + guesses).max() > -jnp.inf, guesses, 0)  # some particle must be left
        tilted = cloud._with(_log_weights=lax.stop_gradient(cloud._log_weights) + guesses)._scaled()
        chosen = super().resample(now, Cloud._of(tilted.with_particles(cloud._axis_last)))
        corrected = chosen._times(tilted.log_total - take(guesses, chosen.ancestors))._log_weights
        if chosen.resampled is not True:
            carried = jnp.where(chosen._live, take(cloud._log_weights, chosen.ancestors), -jnp.inf)
            corrected = jnp.where(chosen.resampled, corrected, carried)
        return cloud._continued(chosen._with(_log_weights=corrected), chosen.ancestors)

    def _guess(self, now: Now, x: Any) -> jax.Array:
        raise NotImplementedError


class Auxiliary(LooksAhead):
    """The auxiliary particle filter (Pitt and Shephard, 1999).

    Ancestors are chosen by their weight times η(x), a guess of p(y | x), and η is divided out of the new weights. The
    likelihood is unbiased for any η that is positive wherever p(y | x) is. The shorthand is ``lookahead=function``.

    Args:
        lookahead: ``(params, x, y, step) -> log η``, where x is one particle's state one step before y.

    Raises:
        TypeError: if ``lookahead`` is not a function.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> guess = lambda p, x, y, step: jaxpf.distributions.Normal(x, 130.0).log_prob(y)
        >>> jaxpf.run(key, model, flow, 256, filter=jaxpf.filters.Auxiliary(guess)).mean.shape
        (100,)
    """

    lookahead: Callable[..., Any]

    _relies_on = ("resample",)

    def __post_init__(self) -> None:
        if not callable(self.lookahead):
            raise TypeError(f"lookahead must be a function of (params, x, y, step), not {self.lookahead!r:.40}.")

    def _guess(self, now: Now, x: Any) -> jax.Array:
        return self._lookahead(now.params, x, now.row, now.step)

    def _lookahead(self, params: Any, x: Any, y: jax.Array, step: Any) -> Any:
        return self.lookahead(params, x, y, step)
