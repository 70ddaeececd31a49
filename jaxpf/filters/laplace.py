"""A proposal that is derived from the model: Laplace's approximation of the next state, given the observation.

It works on the standard normal numbers z behind the transition's Gaussian parts. So the state may be any function of
those, covariances may be singular, and the transition needs no density. Other parts are drawn as usual.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.covariance import factorise
from jaxpf._kernels.matrices import as_vector, log_diagonal, squared_length
from jaxpf._kernels.noise import Noise, any_noise
from jaxpf._kernels.vectors import elementwise, matvec
from jaxpf._tracing.linearity import Degree, degrees
from jaxpf.core.cloud import Cloud
from jaxpf.core.context import Now
from jaxpf.core.filter import Filter, built_in
from jaxpf.core.moves import Draw, move_each
from jaxpf.core.shapes import as_observed, as_state
from jaxpf.distributions import MultivariateNormal, laws
from jaxpf.distributions.base import Composite, DrawPart, plain_draw
from jaxpf.distributions.gaussian import (
    centre_and_spread,
    draw_given,
    gaussian_sizes,
    has_other_noise,
)
from jaxpf.filters.auxiliary import LooksAhead
from jaxpf.filters.laplace_search import Target, expanded, optimal_draw, searched_draw
from jaxpf.records import static

_MOST_NUMBERS = 32
_LINEAR_GAUSSIAN = (Degree.LINEAR, Degree.CONSTANT), (Degree.CONSTANT, Degree.CONSTANT)  # a mean and a spread


class Laplace(Filter):
    """Draw each next state from Laplace's approximation of p(x' | x, y), which jaxpf derives from the model.

    The transition's noise must be Gaussian. If the observation is Gaussian and linear in that noise, this is the
    optimal proposal. Otherwise the mode is found by Newton's method, and one draw in five comes from the transition.
    The shorthand is ``proposal="laplace"``.

    Args:
        guide_start: whether the first observation also guides x_0, which is then drawn again in the first step.

    Raises:
        ValueError: when it is run, if the transition has no Gaussian noise that it can reach.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> jaxpf.run(key, model, flow, 256, filter=jaxpf.filters.Laplace()).mean.shape
        (100,)
    """

    guide_start: bool = dataclasses.field(default=True, kw_only=True)

    _relies_on = ("propagate",)

    @property
    def _may_redraw_start(self) -> bool:
        """Not if the first particles are given, or if a user's stage could read them as ``cloud.previous``."""
        return self.guide_start and self.is_built_in and not self._overrides("start")

    @built_in
    def propagate(self, now: Now, cloud: Cloud) -> Cloud:
        """Draw each next state from the approximation."""
        if not guides_the_start(now):
            return move_each(now, cloud, next_draw)

        def moved(draw: Draw) -> tuple[Any, jax.Array]:
            found = move_each(now, cloud, draw)
            return found._particles, found._log_weights

        branches = [functools.partial(moved, draw) for draw in (next_draw, first_draw)]
        particles, log_weights = lax.switch((now.step.number == 1).astype(jnp.int32), branches)
        return cloud._with(_particles=particles, _log_weights=log_weights)


class LaplaceLookahead(LooksAhead):
    """Choose ancestors by p(y | x) itself, for an observation that is Gaussian and linear in the transition's noise.

    Combined with ``Laplace`` it is the fully adapted filter. The shorthand is ``lookahead="laplace"``.

    Raises:
        ValueError: when it is run, if the observation is of any other kind.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> jaxpf.run(key, model, flow, 256, filter=jaxpf.filters.LaplaceLookahead()).mean.shape
        (100,)
    """

    _relies_on = ("resample",)

    def _guess(self, now: Now, x: Any) -> jax.Array:
        return lookahead(now, x)


class _FromTheStart(Composite):
    """x_0 and then x_1."""

    initial: Any
    transition: Callable[[Any], Any] = static()

    def _assemble(self, draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
        first, before = draw_part(self.initial, noise.fork(0))
        state, after = draw_part(self.transition(first), noise.fork(1))
        return state, before + after


def guides_the_start(now: Now) -> bool:
    """Whether the first observation guides x_0 too, whose law must be Gaussian.

    An optimal proposal is not given up for a search, in which every particle would find the same one of x_0's modes.
    """
    if not now.filter._may_redraw_start:
        return False
    if not 0 < sum(gaussian_sizes(now.spec.model.initial(now.params)).values()) <= _MOST_NUMBERS:
        return False
    law = _from_the_start(now)
    return _is_linear(now, law, gaussian_sizes(law)) or not is_optimal(now)


def is_optimal(now: Now) -> bool:
    """Whether the observation is Gaussian and linear in the transition's Gaussian noise, of which there is some."""
    law = now.transition(jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), now.shapes.state))
    sizes = gaussian_sizes(law)
    return 0 < sum(sizes.values()) <= _MOST_NUMBERS and _is_linear(now, law, sizes)


def _from_the_start(now: Now) -> _FromTheStart:
    return _FromTheStart(now.spec.model.initial(now.params), lambda x: now.transition(as_state(now.shapes, x)))


def first_draw(now: Now, _: Any, noise: Noise) -> tuple[Any, jax.Array]:
    """As ``next_draw``, from a new x_0."""
    return _guided_draw(now, _from_the_start(now), noise)


def next_draw(now: Now, x: Any, noise: Noise) -> tuple[Any, jax.Array]:
    """One particle's next state, and the log of the factor that corrects its weight."""
    return _guided_draw(now, _gaussian_transition(now, x), noise)


def lookahead(now: Now, x: Any) -> jax.Array:
    """The log-density of the observation given the last state, up to a constant."""
    law = _gaussian_transition(now, x)
    sizes = gaussian_sizes(law)
    if has_other_noise(law) or not _is_linear(now, law, sizes):
        raise ValueError(
            'lookahead="laplace" needs a transition whose noise is all Gaussian, and a Gaussian observation that is '
            'linear in that noise. Leave it out: proposal="laplace" needs neither.'
        )
    target = _target(now, law, sizes, any_noise())
    _, slope, root, inverse, whole = expanded(target, jnp.zeros(sum(sizes.values())))
    # Taken from the expansion, the value at the mode would be a difference of huge numbers if the sensor is sharp.
    evidence = target(as_vector(inverse.T @ slope)) - log_diagonal(root)
    starts_anew = isinstance(now.filter, Laplace) and guides_the_start(now)
    return jnp.where((starts_anew & (now.step.number == 1)) | ~whole, 0, evidence)


def _gaussian_transition(now: Now, x: Any) -> Any:
    law = now.transition(x)
    size = sum(gaussian_sizes(law).values())
    if size == 0:
        raise ValueError(
            'proposal="laplace" needs a Gaussian transition: dist.Normal, MultivariateNormal or LogNormal, alone or '
            "within a dict or a Transformed. It cannot see into a Simulator, Substeps or EulerMaruyama. Leave it out, "
            "or pass a proposal of your own."
        )
    if size > _MOST_NUMBERS:
        raise ValueError(
            f'proposal="laplace" serves up to {_MOST_NUMBERS} Gaussian coordinates, and the transition has {size}. '
            "Pass a proposal of your own, or marginalise those that are linear."
        )
    return law


def _observation(now: Now, law: Any, sizes: dict[int, int], z: jax.Array, others: Noise) -> Any:
    return now.observation(as_state(now.shapes, draw_given(law, sizes, z, others, plain_draw, plain_draw)[0]))


def _target(now: Now, law: Any, sizes: dict[int, int], others: Noise) -> Target:
    """The log-density of z and the observation together."""
    return lambda z: _log_density(now, _observation(now, law, sizes, z, others)) - squared_length(z) / 2


def _is_linear(now: Now, law: Any, sizes: dict[int, int]) -> bool:
    found = degrees(lambda z: centre_and_spread(_observation(now, law, sizes, z, any_noise())), sum(sizes.values()))
    return found in _LINEAR_GAUSSIAN


def _guided_draw(now: Now, law: Any, noise: Noise) -> tuple[Any, jax.Array]:
    sizes, others = gaussian_sizes(law), noise.fork(2)
    target, spread = _target(now, law, sizes, others), noise.fork(0).normal((sum(sizes.values()),))
    if _is_linear(now, law, sizes):
        z, log_factor = optimal_draw(target, spread)
        if now.hooks.by_density:
            z, log_factor = lax.stop_gradient((z, log_factor))
    else:  # the search jumps, so a gradient has to take the proposal as given
        z, log_factor = lax.stop_gradient(searched_draw(target, spread, noise.fork(1).uniform(())))
    state, term = draw_given(law, sizes, z, others, now.hooks.draw, now.hooks.draw)
    return as_state(now.shapes, state), log_factor + term


def _log_density(now: Now, law: Any) -> jax.Array:
    return smooth_log_density(law, as_observed(now.shapes, now.hooks.filled(now.row)), ~jnp.isnan(now.row))


def smooth_log_density(law: Any, value: jax.Array, observed: jax.Array) -> jax.Array:
    """Of the observed coordinates, up to a constant. A Gaussian's has no test of its support, which hides its shape."""
    if not isinstance(law, MultivariateNormal):
        return laws.observed_log_density(law, value, observed)
    centre, covariance = law._marginal(value, observed)._arguments()
    factors, gap = factorise(covariance), elementwise(jnp.subtract, value, centre)
    return -squared_length(matvec(factors.whitener, gap)) / 2 - factors.log_normaliser
