"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), on BlackJAX's random walk.

Each proposal gets a new filter, and a state keeps the estimate that it was accepted with. The estimate is unbiased, so
the chain has the exact posterior as its target whatever the count.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf._kernels.random import real_dtype
from jaxpf._kernels.sums import pick
from jaxpf._runtime.batches import Batched
from jaxpf.fitting.priors import Prior
from jaxpf.fitting.problem import Problem
from jaxpf.inference.run import filter_series

_FILTERS, _MOVES, _PATHS = 3, 4, 5  # the first numbers of the keys
_LONGEST, _WORK = 50, 2**25  # iterations, and particle-steps, in one call


class Chains(NamedTuple):
    """Where the chains are, with the chain on the first axis."""

    position: Any
    log_density: Any
    born: Any
    """The iteration whose filter gave that density."""


def _advance(shared: tuple[Problem, Prior], row: Any) -> tuple[Chains, jax.Array]:
    """A chain's state after each of ``length`` iterations from ``first`` on, and its chance of having moved."""
    from blackjax.mcmc import random_walk

    (problem, prior), (chain, first, length, root, state) = shared, row
    step = random_walk.build_additive_step()

    def iterate(place: jax.Array, carried: Any) -> Any:
        (state, rows), number = carried, first + place

        def log_density(position: jax.Array) -> jax.Array:
            value = problem.log_likelihood(position, problem.key_for(_FILTERS, chain, number))
            return value + prior.log_density(problem.space, position)

        def random_step(key: jax.Array, position: jax.Array) -> jax.Array:
            return (root * jax.random.normal(key, position.shape)).sum(1)

        before = random_walk.RWState(state.position, state.log_density)
        after, info = step(problem.key_for(_MOVES, chain, number), before, log_density, random_step)
        state = Chains(after.position, after.logdensity, jnp.where(info.is_accepted, number, state.born))
        row = state, info.acceptance_rate
        return state, jax.tree.map(
            lambda rows, value: lax.dynamic_update_index_in_dim(rows, value, place, 0), rows, row
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros((_LONGEST, *leaf.shape), leaf.dtype), (state, state.log_density))
    return lax.fori_loop(jnp.int32(0), length, iterate, (state, blank))[1]


class Sampler:
    """Moves all the chains, as one batch."""

    def __init__(self, problem: Problem, prior: Prior, chains: int, executor: Any = None) -> None:
        size, real = len(problem.space.owners), real_dtype()
        state = Chains(np.zeros(size, real), real.type(0), np.int32(0))
        example = *np.zeros(3, np.int32), np.zeros((size, size), real), state
        self._batched = Batched(_advance, (problem, prior), example, problem.capacity, chains, executor)
        self.longest = int(np.clip(_WORK // (problem.capacity * problem.steps), 1, _LONGEST))

    def advance(self, chains: Chains, first: int, length: int, root: np.ndarray) -> tuple[Chains, np.ndarray]:
        """The states and the chances of moving, with axes (chain, iteration, ...). Steps are ``root @ normal``."""
        count = len(chains.born)
        numbers = np.arange(count), np.full(count, first), np.full(count, length)
        roots = np.broadcast_to(root.astype(real_dtype()), (count, *root.shape))
        found = self._batched((*(each.astype(np.int32) for each in numbers), roots, chains))
        return jax.tree.map(lambda leaf: leaf[:, :length], found)


def _path(problem: Problem, row: Any) -> Any:
    """The filter that a state was accepted with, run again, and the ancestry of one of its last particles."""
    chain, born, position = row
    spec, data = problem.series.series(problem.params(position), 0)
    history: Any = filter_series(spec.with_options(history=True), problem.key_for(_FILTERS, chain, born), data).history
    weights = jnp.exp(history.log_weights[-1])
    last = pick(jax.random.uniform(problem.key_for(_PATHS, chain, born)), weights, weights.sum())
    _, slots = lax.scan(lambda slot, ancestors: (ancestors[slot], slot), last, history.ancestors, reverse=True)
    return jax.tree.map(lambda leaf: leaf[jnp.arange(len(slots)), slots], history.particles)


def state_paths(problem: Problem, draws: Chains, executor: Any = None) -> Any:
    """A path of the state for each draw, with axes (chain, draw, step, ...). A chain that stays keeps its path."""
    chains = np.broadcast_to(np.arange(len(draws.born), dtype=np.int32)[:, None], draws.born.shape)
    _, first, inverse = np.unique(
        np.stack([chains, draws.born], -1).reshape(-1, 2), axis=0, return_index=True, return_inverse=True
    )
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[first], (chains, draws.born, draws.position))
    paths = Batched(_path, problem, jax.tree.map(lambda leaf: leaf[0], rows), problem.capacity, 64, executor)(rows)
    return jax.tree.map(lambda leaf: leaf[inverse.reshape(chains.shape)], paths)
