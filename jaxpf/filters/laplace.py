"""A proposal that is derived from the model: Laplace's approximation of the next state, given the observation.

It works on the standard normal numbers z behind the transition's Gaussian parts. So the state may be any function of
those, covariances may be singular, and the transition needs no density. Other parts are drawn as usual.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels import matrices
from jaxpf._kernels.covariance import factorise
from jaxpf._kernels.dispatch import computed_once
from jaxpf._kernels.lockstep import largest_in_batch, loop_while, on_each_device
from jaxpf._kernels.matrices import Diagonal, Matrix, as_matrix, as_vector, log_diagonal, squared_length
from jaxpf._kernels.noise import Noise, any_noise
from jaxpf._kernels.particles import select
from jaxpf._kernels.vectors import apart, elementwise, matvec, together, total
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
from jaxpf.records import static

_MOST_NUMBERS = 32
_DEFENCE = 0.2  # the share of draws from the transition: no weight is more than its inverse times the bootstrap's
_MOST_STEPS = 16
_LONGEST_STEP = 2.0  # in standard deviations of the transition
_NEAR = 0.3  # in those of the proposal: so short a step is taken on trust, and is the last
_ROUNDING = 8.0  # of a pivot, in last digits of the curvature that it is taken from
_COUPLING = 1e-3  # of a curvature: a cross term this small changes the proposal's variance by about as little
_LINEAR_GAUSSIAN = (Degree.LINEAR, Degree.CONSTANT), (Degree.CONSTANT, Degree.CONSTANT)  # a mean and a spread

Target = Callable[[jax.Array], jax.Array]


class Laplace(Filter):
    """Draw each next state from Laplace's approximation of p(x' | x, y), which jaxpf derives from the model.

    The transition's noise must be Gaussian. If the observation is Gaussian and linear in that noise, this is the
    optimal proposal. Otherwise the mode is found by Newton's method, and one draw in five comes from the transition.
    The shorthand is ``proposal="laplace"``.

    Args:
        guide_start: whether the first observation also guides x_0, which is then drawn again in the first step.
    """

    guide_start: bool = dataclasses.field(default=True, kw_only=True)

    _relies_on = ("propagate",)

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
    if not now.filter.guide_start or now.filter._overrides("start"):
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
    _, slope, root, inverse, whole = _expanded(target, jnp.zeros(sum(sizes.values())))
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
        z, log_factor = _optimal(target, spread)
        if now.hooks.by_density:
            z, log_factor = lax.stop_gradient((z, log_factor))
    else:  # the search jumps, so a gradient has to take the proposal as given
        z, log_factor = lax.stop_gradient(_searched(target, spread, noise.fork(1).uniform(())))
    state, term = draw_given(law, sizes, z, others, now.hooks.draw, now.hooks.draw)
    return as_state(now.shapes, state), log_factor + term


def _log_density(now: Now, law: Any) -> jax.Array:
    """Of the observed coordinates, up to a constant. A Gaussian's has no test of its support, which hides its shape."""
    observed, value = ~jnp.isnan(now.row), as_observed(now.shapes, now.hooks.filled(now.row))
    if not isinstance(law, MultivariateNormal):
        return laws.observed_log_density(law, value, observed)
    centre, covariance = law._marginal(value, observed)._arguments()
    factors, gap = factorise(covariance), elementwise(jnp.subtract, value, centre)
    return -squared_length(matvec(factors.whitener, gap)) / 2 - factors.log_normaliser


class _Expansion(NamedTuple):
    """The target near a point."""

    value: jax.Array
    slope: Matrix
    """Whitened by ``inverse``."""
    root: Matrix
    """Of minus the curvature, which is at least the prior's."""
    inverse: Matrix
    whole: jax.Array
    """False if a sharp sensor has left too few digits for some numbers. Those keep their prior, and the rest adapt."""


def _expanded(target: Target, z: jax.Array) -> _Expansion:
    small = matrices.fits(z.size)
    slope, curvature, value = matrices.linearised(lambda z: jax.value_and_grad(target)(z)[::-1], z, small)
    rounding = _ROUNDING * float(jnp.finfo(z.dtype).eps)
    root, inverse = matrices.factorise(-curvature, 1.0, rounding)
    lost = elementwise(
        lambda root, bend: root**2 < -rounding * bend, *(as_vector(m.diagonal()) for m in (root, curvature))
    )
    whitened = elementwise(
        lambda lost, each: jnp.where(lost, 0, each), lost, as_vector(inverse @ as_matrix(slope, small))
    )
    return _Expansion(value, as_matrix(whitened, small), root, inverse, total(lost) == 0)


def _expanded_apart(target: Target, z: jax.Array) -> _Expansion:
    """For a target that is a sum of one term for each number. One derivative along (1, 1, ...) gives all curvatures."""
    (value, slope), (_, curvatures) = jax.jvp(jax.value_and_grad(target), (z,), (jnp.ones_like(z),))
    roots = jnp.sqrt(jnp.maximum(-curvatures, 1))
    return _Expansion(value, as_matrix(slope / roots, False), Diagonal(roots), Diagonal(1 / roots), jnp.array(True))


def _is_coupled(target: Target, size: int) -> jax.Array:
    """Whether the curvature has cross terms: without any, it scales each coordinate alike in every direction.

    The point is an arbitrary one, since at 0 they may cancel by symmetry.
    """
    point, direction = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (2, size)), float)
    _, bend = jax.linearize(jax.grad(target), point)
    alone = bend(jnp.ones(size))
    return (jnp.abs(bend(direction) - alone * direction) > _COUPLING * jnp.maximum(jnp.abs(alone), 1)).any()


def _optimal(target: Target, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A quadratic target is its own approximation, and needs neither a search nor a defence."""
    _, slope, root, inverse, _ = _expanded(target, jnp.zeros(spread.shape, spread.dtype))
    z = as_vector(inverse.T @ (slope + as_matrix(spread, matrices.is_small(slope))))
    return z, (squared_length(spread) - squared_length(z)) / 2 - log_diagonal(root)


class _Search(NamedTuple):
    """The best point so far, and what is known there."""

    value: jax.Array
    z: jax.Array
    step: jax.Array
    roots: Any
    done: jax.Array
    turns: jax.Array


def _search(target: Target, size: int, coupled: bool) -> tuple[Matrix, Matrix, Matrix]:
    """The mode and the two roots there, by Newton's method from 0. A step that does not climb is cut to a third."""
    small, expand = matrices.fits(size), _expanded if coupled else _expanded_apart

    def newton(held: Any, _: jax.Array) -> Any:
        best: _Search = together(held)
        tried = elementwise(jnp.add, best.z, best.step)
        value, whitened, root, inverse, _ = expand(target, tried)
        step = as_vector(inverse.T @ whitened)
        length = jnp.sqrt(squared_length(step))
        step = elementwise(jnp.multiply, step, jnp.minimum(1, _LONGEST_STEP / length))
        roots = [matrices.as_tree(root), matrices.as_tree(inverse)]
        found = _Search(value, tried, step, roots, squared_length(as_vector(whitened)) < _NEAR**2, best.turns)
        shorter = elementwise(jnp.divide, best.step, jnp.where(best.done, 1.0, 3.0))
        kept = best._replace(step=shorter, done=best.done | (squared_length(shorter) < 1e-12))
        climbs = computed_once(~best.done & (value >= best.value) & (length + log_diagonal(root) < jnp.inf))
        return select(climbs, apart(found, 0), apart(kept, 0))._replace(turns=best.turns + 1)

    def unfinished(held: Any) -> jax.Array:
        return largest_in_batch(~held.done & (held.turns < _MOST_STEPS))

    zeros = jnp.zeros(size)
    unit = matrices.as_tree(matrices.identity(size, small)) if coupled else Diagonal(jnp.ones(size))
    first = _Search(jnp.array(-jnp.inf, zeros.dtype), zeros, zeros, [unit, unit], jnp.array(False), jnp.int32(0))
    start = on_each_device(apart(first, 0), target(zeros))
    end = together(loop_while(unfinished, unfinished, newton, start, _MOST_STEPS))
    mode = elementwise(lambda z, step: z + jnp.where(end.done, step, 0), end.z, end.step)
    return as_matrix(mode, small), *map(matrices.from_tree, end.roots)


def _searched(target: Target, spread: jax.Array, coin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As ``_defended``. Where each of n numbers has a sensor to itself, a Newton step costs n operations and not n³.

    Either search gives a valid proposal for any target, and for such a one they give the same.
    """
    whole, by_number = (functools.partial(_defended, target, spread, coin, coupled) for coupled in (True, False))
    if matrices.fits(spread.size):
        return whole()
    return lax.cond(largest_in_batch(_is_coupled(target, spread.size)), whole, by_number)


def _defended(target: Target, spread: jax.Array, coin: jax.Array, coupled: bool) -> tuple[jax.Array, jax.Array]:
    """A draw from a mixture of the approximation and the prior, which still reaches modes that the search missed."""
    mode, root, inverse = _search(target, spread.size, coupled)
    small = matrices.is_small(mode)
    z = elementwise(jnp.where, coin < _DEFENCE, spread, as_vector(mode + inverse.T @ as_matrix(spread, small)))
    whitened = as_vector(root.T @ (as_matrix(z, small) - mode))
    log_ratio = log_diagonal(root) + (squared_length(z) - squared_length(whitened)) / 2
    return z, -jnp.logaddexp(math.log(_DEFENCE), math.log(1 - _DEFENCE) + log_ratio)
