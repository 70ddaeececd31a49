"""The twisted particle filter (Guarniero, Johansen and Lee, 2017; Vihola, Helske and Franks, 2020)."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxpf._kernels.matrices import squared_length
from jaxpf._kernels.noise import Noise
from jaxpf._kernels.particles import each
from jaxpf._kernels.vectors import elementwise, matvec, total
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.core.data import Data
from jaxpf.core.filter import built_in
from jaxpf.core.moves import move_each
from jaxpf.core.shapes import Shapes
from jaxpf.filters.auxiliary import LooksAhead
from jaxpf.filters.twist import Twist, Twists, drawn, twists_of
from jaxpf.model import Model


class Twisted(LooksAhead):
    """Draw and resample the particles with a view to all the observations to come.

    jaxpf finds the likeliest path, and expands the model around it into ψ_t(x) ≈ p(y_t, y_{t+1}, ... | x_t = x). Each
    state is drawn in proportion to the transition times ψ_t, and ancestors are chosen by the mean of ψ_t under the
    transition. For a linear Gaussian model the likelihood then has no Monte Carlo error at all.

    The weights take ψ out again. So the likelihood is unbiased, and means, ranks and PITs are given the past alone.
    ``ess`` is that of those weights. A result's ``extras["twisted_ess"]`` is that of the weights that are resampled by:
    where it is far below the count, the twist does not help.

    The noise of the initial law and of the transition must be Gaussian, and may be singular. The observation's
    ``log_prob`` must be smooth in the state. The filter needs the whole series, so it cannot be a stream.

    >>> import jaxpf
    >>> model, ys = jaxpf.models.local_level(), jaxpf.data.nile()[1:]
    >>> print(f"{jaxpf.log_likelihood(jax.random.key(0), model, ys, 16, filter=Twisted()):.1f}")
    -632.5
    """

    _twists: Twists | None = dataclasses.field(default=None, kw_only=True, repr=False)

    _needs_series = True
    _relies_on = ("resample", "propagate")

    def _for_series(self, model: Model, shapes: Shapes, data: Data) -> Self:
        return self.replace(
            _twists=lax.stop_gradient(twists_of(lax.stop_gradient(model), shapes, lax.stop_gradient(data)))
        )

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Choose ancestors by their weights times the lookahead."""
        chosen, ess = self._resampled_ahead(now, cloud)
        # The first cloud was drawn with the twist too, so its mean weight is a factor of the likelihood.
        log_factor = jnp.where(now.step.number == 1, cloud._scaled().log_total - jnp.log(cloud.count), 0)
        return chosen._times(log_factor).with_extras(twisted_ess=ess)

    @built_in
    def propagate(self, now: Now, cloud: Cloud) -> Cloud:
        """Draw each next state from the twisted transition."""
        twist = self._at(now)

        def draw(now: Now, x: Any, noise: Noise) -> tuple[Any, jax.Array]:
            return _twisted_draw(now, now.transition(x), twist, noise)

        return move_each(now, cloud, draw)

    def _draw_first(self, now: Now, noise: Noise) -> tuple[Any, jax.Array]:
        return _twisted_draw(now, now.model.initial(now.params), self._known().first, noise)

    def _guesses(self, now: Now, cloud: Cloud) -> jax.Array:
        twist = self._at(now)

        def guess(x: Any) -> jax.Array:
            offset = _offset(now, now.transition(x), twist)
            bent = matvec(twist.curvature, offset)
            return total(elementwise(lambda d, slope, bent: d * (slope - bent / 2), offset, twist.slope, bent))

        return each(guess)(cloud._axis_last)

    def _known(self) -> Twists:
        if self._twists is None:
            raise ValueError(
                "Twisted needs the whole series beforehand, which this call does not give it. Use it with run, "
                'log_likelihood, estimate or smooth, or use proposal="laplace", which sees one step ahead.'
            )
        return self._twists

    def _at(self, now: Now) -> Twist:
        return jax.tree.map(lambda rows: jnp.asarray(rows)[now.step.number - 1], self._known().steps)


def _offset(now: Now, law: Any, twist: Twist) -> jax.Array:
    """From the likeliest state to where the likeliest noise takes this particle."""
    return elementwise(jnp.subtract, ravel_pytree(drawn(now.shapes, law, twist.noise)[0])[0], twist.state)


def _twisted_draw(now: Now, law: Any, twist: Twist, noise: Noise) -> tuple[Any, jax.Array]:
    """A state, and the log of its noise's density under the model over that under the proposal."""
    if not twist.noise.size:
        return drawn(now.shapes, law, twist.noise)
    standard = noise.normal(twist.noise.shape)
    parts = twist.noise + twist.shift, matvec(twist.gain, _offset(now, law, twist)), matvec(twist.root, standard)
    z = elementwise(lambda centre, pull, spread: centre + pull + spread, *parts)
    z = lax.stop_gradient(z) if now.hooks.by_density else z
    state, term = drawn(now.shapes, law, z, now.hooks.draw)
    return state, term + (squared_length(standard) - squared_length(z)) / 2 + jnp.log(jnp.diagonal(twist.root)).sum()
