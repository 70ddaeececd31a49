"""One iteration of particle Gibbs: new states given the parameters, then new parameters given the states.

The parameters take Metropolis steps given the path. Where the model's noise is Gaussian they take as many again given
that noise, which moves the path with them (interweaving: Yu and Meng, 2011). One kind mixes well where the other
does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.particles import select
from jaxpf._kernels.random import key_words
from jaxpf._kernels.sums import pick
from jaxpf.core.state import advance, start
from jaxpf.filters.conditional import Conditional
from jaxpf.fitting.path_densities import NotGaussian, Series
from jaxpf.fitting.priors import Prior
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.sampling import FILTERS, MOVES, acceptance, iterated
from jaxpf.inference.arguments import shapes_and_data
from jaxpf.records import Record, static

_ACCEPTANCE = 0.3  # between the best for one coordinate, 0.44, and for many, 0.23 (Gelman, Roberts and Gilks, 1996)
_MOST_MOVES = 32  # of each kind in an iteration, which then cost a few times as much as its filter
_ROUNDING = 0.1
"""Judgement, in log-density: a path that its noise gives back less well than this is chaotic, and is not interwoven."""


class Chain(NamedTuple):
    """Where a chain is."""

    position: Any
    path: Any
    """With axes (series, step, ...), from x_0 on."""
    roots: Any
    """Of the covariances of the two kinds of step."""


class Target(Record):
    """What all chains share."""

    problem: Problem
    prior: Prior
    terms: int = static()
    keeps_paths: bool = static()

    def for_each_series(self, function: Callable[..., Any], position: jax.Array, values: Any) -> Any:
        """``function(spec, shapes, data, number, its values)``, along the first axis."""
        params = self.problem.params(position)

        def of_series(row: Any) -> Any:
            spec, data = self.problem.series.series(params, row[0])
            return function(spec, *shapes_and_data(spec, data, len(data.observations)), *row)

        if self.problem.series.names is None:
            return jax.tree.map(lambda leaf: leaf[None], of_series((0, jax.tree.map(lambda leaf: leaf[0], values))))
        return lax.map(of_series, (jnp.arange(len(self.problem.series.names)), values))

    def apply(self, method: Callable[[Series, Any], Any], position: jax.Array, values: Any) -> Any:
        """A method of ``Series``, for each series."""
        return self.for_each_series(
            lambda spec, shapes, data, _, own: method(Series(spec.model, shapes, data), own), position, values
        )

    def given_path(self, position: jax.Array, path: Any) -> tuple[jax.Array, jax.Array]:
        """The log prior, and the terms of log p(path, data)."""
        terms = self.apply(lambda series, path: series.of_states(path) + series.of_observations(path), position, path)
        return self.prior.log_density(self.problem.space, position), terms

    def given_noise(self, position: jax.Array, noise: Any) -> tuple[jax.Array, jax.Array]:
        """The log prior, and the terms of log p(data | noise)."""
        terms = self.apply(lambda series, noise: series.of_observations(series.path_of(noise)), position, noise)
        return self.prior.log_density(self.problem.space, position), terms


def _new_path(target: Target, key: jax.Array, chain: Chain, is_held: jax.Array) -> tuple[Any, jax.Array]:
    """A path from the conditional filter, and that filter's terms of the log-likelihood."""

    def of_series(spec: Any, shapes: Any, data: Any, number: Any, path: Any) -> tuple[Any, jax.Array]:
        spec = spec.replace(filter=Conditional(path, is_held)).with_options(history=True)
        of_filter, of_last = jax.random.split(jax.random.fold_in(key, number))
        first = start(spec, shapes, key_words(of_filter))
        last, records = lax.scan(
            lambda state, _: advance(spec, shapes, state, data), first, length=len(data.observations)
        )
        particles, _, ancestors = records["history"]

        def back(slot: jax.Array, row: Any) -> tuple[jax.Array, Any]:
            return row[1][slot], jax.tree.map(lambda leaf: leaf[..., slot], row[0])

        slot = pick(jax.random.uniform(of_last), last.cloud.slots.weights, last.cloud.total)
        slot, later = lax.scan(back, slot, (particles, ancestors), reverse=True)
        path = jax.tree.map(
            lambda own, rest: jnp.concatenate([own[..., slot][None], rest]), first.cloud.particles, later
        )
        return path, records["log_predictive"]

    return target.for_each_series(of_series, chain.position, chain.path)


def _walk(key: jax.Array, density: Callable[..., Any], position: jax.Array, root: jax.Array, rate: jax.Array) -> Any:
    """Metropolis steps, whose ``root`` adapts at this ``rate`` (robust adaptive Metropolis: Vihola, 2012).

    Gives the position, the root, the mean chance of a move, and the density's parts at the start.
    """
    moves, (walks, coins) = min(4 + 2 * position.size, _MOST_MOVES), jax.random.split(key)
    normals = jax.random.normal(walks, (moves, position.size)) * (root != 0).any(0)

    def move(carried: Any, row: Any) -> Any:
        (position, parts, root), (normal, uniform) = carried, row
        step = (root * normal).sum(1)
        new = density(position + step)
        gain = new[0] - parts[0] + (new[1] - parts[1]).sum()  # term by term, or a long series would lose the digits
        chance = jnp.where(gain < jnp.inf, acceptance(gain), 0)
        stretch = jnp.sqrt(1 + rate * (chance - _ACCEPTANCE)) - 1
        root += stretch * step[:, None] * normal / jnp.maximum((normal**2).sum(), 1e-30)
        return (*select(uniform < chance, (position + step, new), (position, parts)), root), chance

    before = density(position)
    (position, _, root), chances = lax.scan(
        move, (position, before, root), (normals, jax.random.uniform(coins, (moves,)))
    )
    return position, root, chances.mean(), before


def _interwoven(target: Target, key: jax.Array, chain: Chain, rate: jax.Array) -> Chain:
    try:
        noise = target.apply(Series.noise_of, chain.position, chain.path)
    except NotGaussian:
        return chain
    position, root, _, before = _walk(
        key, lambda at: target.given_noise(at, noise), chain.position, chain.roots[1], rate
    )
    moved = Chain(position, target.apply(Series.path_of, position, noise), jnp.stack([chain.roots[0], root]))
    lost = (before[1] - target.apply(Series.of_observations, chain.position, chain.path)).sum()
    return select(jnp.abs(lost) < _ROUNDING, moved, chain)


def _share_changed(old: Any, new: Any) -> jax.Array:
    flags = [(a != b).reshape(*a.shape[:2], -1).any(-1) for a, b in zip(*map(jax.tree.leaves, (old, new)), strict=True)]
    return jnp.stack(flags).any(0).mean(dtype=float)


def advance_chain(target: Target, row: Any) -> tuple[Chain, dict[str, Any]]:
    """A chain after ``length`` iterations from ``first`` on, and a record of each. The steps adapt until ``warmup``."""
    number_of_chain, first, length, warmup, chain = row

    def iterate(chain: Chain, place: jax.Array) -> tuple[Chain, dict[str, Any]]:
        number = first + place
        rate = jnp.where(number < warmup, jnp.minimum(1, chain.position.size * (number + 1.0) ** (-2 / 3)), 0)
        path, terms = _new_path(target, target.problem.key_for(FILTERS, number_of_chain, number), chain, number > 0)
        # The draw is recorded here, where its parameters are those that the filter ran with.
        record = {"position": chain.position, "terms": terms.ravel()[: target.terms]}
        record |= {"update_rate": _share_changed(chain.path, path), "path": path if target.keeps_paths else None}

        centred, interwoven = jax.random.split(target.problem.key_for(MOVES, number_of_chain, number))
        position, root, chance, before = _walk(
            centred, lambda at: target.given_path(at, path), chain.position, chain.roots[0], rate
        )
        record |= {"lp": before[0] + before[1].sum(), "acceptance_rate": chance}
        return _interwoven(target, interwoven, Chain(position, path, jnp.stack([root, chain.roots[1]])), rate), record

    real, like = chain.position.dtype, {"position": chain.position, "path": chain.path if target.keeps_paths else None}
    like |= dict.fromkeys(("lp", "acceptance_rate", "update_rate"), jnp.zeros((), real))
    return iterated(iterate, chain, length, like | {"terms": jnp.zeros(target.terms, real)})
