"""The move of particle marginal Metropolis-Hastings, for a batch of chains.

Each proposal gets a new filter, and a state keeps the estimate that it was accepted with. The estimate is unbiased, so
the chain has the exact posterior as its target whatever the count.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf._kernels.particles import select
from jaxpf._kernels.random import real_dtype
from jaxpf._runtime.batches import Batched
from jaxpf.fitting.priors import Prior
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.sampling import FILTERS, LONGEST, MOVES, Request, acceptance, filters_in_a_call, iterated


class Chains(NamedTuple):
    """Where the chains are, with the chain on the first axis."""

    position: Any
    log_density: Any
    born: Any
    """The iteration whose filter gave that density."""
    terms: Any


def _advance(shared: tuple[Problem, Prior], row: Any) -> tuple[Chains, jax.Array]:
    """A chain's state after each of ``length`` iterations from ``first`` on, and its chance of having moved."""
    (problem, prior), (chain, first, length, root, state) = shared, row

    def iterate(state: Chains, place: jax.Array) -> Any:
        number = first + place
        walk, coin = jax.random.split(problem.key_for(MOVES, chain, number))
        position = state.position + (root * jax.random.normal(walk, state.position.shape)).sum(1)
        terms = problem.series.log_predictive(problem.params(position), problem.key_for(FILTERS, chain, number))
        log_density = terms.sum() + prior.log_density(problem.space, position)
        log_density = jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
        proposed = Chains(position, log_density, number, terms.ravel()[: state.terms.size])
        chance = acceptance(proposed.log_density - state.log_density)
        state = select(jax.random.bernoulli(coin, chance), proposed, state)
        return state, (state, chance)

    return iterated(iterate, state, length, (state, state.log_density))[1]


def last_of(rows: Chains) -> Chains:
    """The states after the last iteration."""
    return Chains(*(leaf[:, -1] for leaf in rows))


class Kernel:
    """Moves any number of chains, with filters of ``count`` particles. ``most`` is the number that it is sized for."""

    def __init__(self, request: Request, count: int, most: int | None = None) -> None:
        problem, size, real = request.problem.with_count(count), len(request.problem.space.owners), real_dtype()
        state = Chains(np.zeros(size, real), real.type(0), np.int32(0), np.zeros(request.terms, real))
        example = *np.zeros(3, np.int32), np.zeros((size, size), real), state
        shared = problem, request.prior
        self._batched = Batched(_advance, shared, example, problem.capacity, most or request.chains, request.executor)
        self.request, self.count, self.longest = request, count, filters_in_a_call(problem, LONGEST)

    def advance(self, chains: Chains, first: Any, length: int, root: np.ndarray) -> tuple[Chains, np.ndarray]:
        """The states and the chances of moving, with axes (chain, iteration, ...). Steps are ``root @ normal``."""
        count, size = chains.position.shape
        numbers = np.arange(count), np.full(count, first), np.full(count, length)
        roots = np.broadcast_to(root.astype(real_dtype()), (count, size, size))
        found = self._batched((*(each.astype(np.int32) for each in numbers), roots, chains))
        return jax.tree.map(lambda leaf: leaf[:, :length].copy(), found)

    def estimated(self, positions: np.ndarray, number: Any) -> Chains:
        """Chains at these positions, with the filters of iteration ``number``.

        A chain without an estimate accepts any move, and a move of no length proposes its own position.
        """
        count, real = len(positions), real_dtype()
        terms = np.zeros((count, self.request.terms), real)
        blank = Chains(positions.astype(real), np.full(count, -np.inf, real), np.zeros(count, np.int32), terms)
        return last_of(self.advance(blank, number, 1, np.zeros(()))[0])
