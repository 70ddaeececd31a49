"""The twisted particle filter (Guarniero, Johansen and Lee, 2017; Vihola, Helske and Franks, 2020)."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxpf import checks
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

DEFENCE = 0.1
"""No weight is then over ten times the bootstrap filter's, and at most a tenth of the particles are wasted."""


class Twisted(LooksAhead):
    """Draw and resample the particles with a view to all the observations to come.

    jaxpf finds the likeliest path, and expands the model around it into ψ_t(x) ≈ p(y_t, y_{t+1}, ... | x_t = x). Each
    state is drawn in proportion to the transition times ψ_t, and ancestors are chosen by the mean of ψ_t under the
    transition. For a linear Gaussian model the likelihood then has no Monte Carlo error at all.

    The weights take ψ out again. So the likelihood is unbiased, and means, ranks and PITs are given the past alone.
    ``ess`` is that of those weights. A result's ``extras["twisted_ess"]``, of shape ``(steps,)``, is that of the
    weights that are resampled by. Where it is far below the count the twist does not help, and there is a warning.

    The noise of the initial law and of the transition must be Gaussian, and may be singular. The observation's
    ``log_prob`` must be smooth in the state. States and observations may have any shape. The filter needs the whole
    series, so it cannot be a stream; for d coordinates it holds a few arrays of shape ``(steps, d, d)``.

    Args:
        defence: the share of particles that are chosen and drawn as the bootstrap filter does it. They reach states
            that the twist has ruled out, which the means need, and so does the likelihood if the twist is poor. By
            default it is 0.1; but 0 if only the likelihood is asked for, the transition is linear and the observation's
            log-density is concave along the path.
        foresight: from 0 to 1: the density of an observation k steps ahead enters ψ to the power ``foresight**k``.
            The likelihood is most accurate at 1. The filtered means are so near 0, where a draw sees only its own
            observation.

    Raises:
        ValueError: if an argument is outside [0, 1]. When it is run: if the state holds integers, if the noise of the
            initial law or of the transition is not Gaussian, or if there is no whole series.

    Examples:
        >>> import jaxpf
        >>> model, ys = jaxpf.models.local_level(), jaxpf.data.nile()[1:]
        >>> print(f"{jaxpf.log_likelihood(jax.random.key(0), model, ys, 16, filter=Twisted()):.1f}")
        -632.5
    """

    defence: float | None = None
    foresight: Any = 1.0
    _twists: Twists | None = dataclasses.field(default=None, kw_only=True, repr=False)

    traced = ("foresight",)
    _needs_series = True
    _relies_on = ("resample", "propagate")

    def __post_init__(self) -> None:
        if self.defence is not None:
            checks.within("defence", self.defence, 0, 1)
        checks.within("foresight", self.foresight, 0, 1)
        if not checks.is_traced(self.foresight):
            object.__setattr__(self, "foresight", float(self.foresight))

    def _for_series(self, model: Model, shapes: Shapes, data: Data, reports_states: bool) -> Self:
        model, data, foresight = lax.stop_gradient((model, data, self.foresight))
        twists = lax.stop_gradient(twists_of(model, shapes, data, foresight))
        if self.defence is not None:
            defence = jnp.asarray(self.defence, float)
        else:
            defence = jnp.where(twists.is_concave & (not reports_states), 0, DEFENCE)
        return self.replace(_twists=twists._replace(defence=defence))

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Choose ancestors by their weights times the lookahead g, or with the chance ``defence`` by weight alone."""
        if now.stage != "resample":
            return super().resample(now, cloud)
        twist = self._at(now)
        guesses = lax.stop_gradient(
            each(lambda x: _guess(twist, _offset(now, now.transition(x), twist)))(cloud._axis_last)
        )
        guesses = jnp.where(jnp.isfinite(guesses), guesses, -jnp.inf)
        tilted = lax.stop_gradient(cloud._times(guesses)._scaled())
        chosen = self._resampled_by(now, cloud, jnp.logaddexp(*self._log_shares(guesses - tilted.log_total)))
        # The first cloud was drawn with the twist too, so its mean weight is a factor of the likelihood.
        log_factor = jnp.where(now.step.number == 1, cloud._scaled().log_total - jnp.log(cloud.count), 0)
        extras = {"twisted_ess": tilted.ess, "foresight": self.foresight, "_log_mean_guess": tilted.log_total}
        return chosen._times(log_factor).with_extras(**extras)

    @built_in
    def propagate(self, now: Now, cloud: Cloud) -> Cloud:
        """Draw each next state from the twisted transition or the plain one, as its ancestor was chosen."""
        twist = self._at(now)

        def draw(now: Now, x: Any, noise: Noise) -> tuple[Any, jax.Array]:
            law = now.transition(x)
            offset = _offset(now, law, twist)
            shares = self._log_shares(_guess(twist, offset) - cloud._extras["_log_mean_guess"])
            return _twisted_draw(now, law, twist, offset, lax.stop_gradient(shares[0] - shares[1]), noise)

        return move_each(now, cloud, draw)

    def _draw_first(self, now: Now, noise: Noise) -> tuple[Any, jax.Array]:
        twist, (twisted, plain) = self._known().first, self._log_shares(jnp.zeros(()))
        law = now.model.initial(now.params)
        return _twisted_draw(now, law, twist, _offset(now, law, twist), twisted - plain, noise)

    def _log_shares(self, log_ratio: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What each way of choosing adds to a particle's chance. ``log_ratio`` is the log of its g over g's mean."""
        defence = self._known().defence
        return jnp.log1p(-defence) + log_ratio, jnp.log(defence)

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


def _guess(twist: Twist, offset: jax.Array) -> jax.Array:
    """log g, the mean of ψ under the transition, up to a constant."""
    bent = matvec(twist.curvature, offset)
    return total(elementwise(lambda d, slope, bent: d * (slope - bent / 2), offset, twist.slope, bent))


def _twisted_draw(
    now: Now, law: Any, twist: Twist, offset: jax.Array, log_odds: jax.Array, noise: Noise
) -> tuple[Any, jax.Array]:
    """A state, twisted with these odds; and the log of its noise's density under the model over that of the mixture."""
    if not twist.noise.size:
        return drawn(now.shapes, law, twist.noise)
    standard, is_twisted = noise.normal(twist.noise.shape), noise.fork(1).uniform(()) < jax.nn.sigmoid(log_odds)
    centre = elementwise(jnp.add, twist.noise + twist.shift, matvec(twist.gain, offset))
    z = elementwise(jnp.where, is_twisted, elementwise(jnp.add, centre, matvec(twist.root, standard)), standard)
    if now.hooks.by_density:
        z, centre = lax.stop_gradient((z, centre))
    whitened = elementwise(
        jnp.where, is_twisted, standard, matvec(twist.whitener, elementwise(jnp.subtract, z, centre))
    )
    log_ratio = (squared_length(z) - squared_length(whitened)) / 2 + jnp.log(jnp.diagonal(twist.whitener)).sum()
    state, term = drawn(now.shapes, law, z, now.hooks.draw)
    return state, term - jnp.logaddexp(jax.nn.log_sigmoid(log_odds) + log_ratio, jax.nn.log_sigmoid(-log_odds))
