"""Laplace's approximation of a log-density of standard normal numbers: its mode, its curvature, and a draw from it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels import matrices
from jaxpf._kernels.dispatch import computed_once
from jaxpf._kernels.lockstep import largest_in_batch, loop_while, on_each_device
from jaxpf._kernels.matrices import Diagonal, Matrix, as_matrix, as_vector, log_diagonal, squared_length
from jaxpf._kernels.particles import select
from jaxpf._kernels.vectors import apart, elementwise, together, total

_DEFENCE = 0.2  # the share of draws from the transition: no weight is more than its inverse times the bootstrap's
_MOST_STEPS = 16
_LONGEST_STEP = 2.0  # in standard deviations of the transition
_NEAR = 0.3  # in those of the proposal: so short a step is taken on trust, and is the last
_ROUNDING = 8.0  # of a pivot, in last digits of the curvature that it is taken from
_COUPLING = 1e-3  # of a curvature: a cross term this small changes the proposal's variance by about as little

Target = Callable[[jax.Array], jax.Array]
"""Minus half the squared length of the numbers, plus the log-density of the observation given them."""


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


def expanded(target: Target, z: jax.Array) -> _Expansion:
    """The target to second order around ``z``."""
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


def optimal_draw(target: Target, spread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A quadratic target is its own approximation, and needs neither a search nor a defence."""
    _, slope, root, inverse, _ = expanded(target, jnp.zeros(spread.shape, spread.dtype))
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
    small, expand = matrices.fits(size), expanded if coupled else _expanded_apart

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


def searched_draw(target: Target, spread: jax.Array, coin: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A draw around the mode, and the log of the factor that corrects its weight.

    Where each of n numbers has a sensor to itself, a Newton step costs n operations and not n³. Either search gives a
    valid proposal for any target, and for such a one they give the same.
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
