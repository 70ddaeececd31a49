"""What every sampler of a posterior is given, and what it gives back."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf.filters.twisted import Twisted
from jaxpf.fitting.priors import Prior
from jaxpf.fitting.problem import Problem

FILTERS, MOVES, PATHS, PRIOR = 3, 4, 5, 6
"""The first numbers of the keys."""
LONGEST = 50
"""Iterations of a chain in one call of its program."""
_WORK = 2**25  # particle-steps in one call: a tenth of a second on a simple model, for which Ctrl-C can wait


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked arguments of ``sample_posterior``."""

    problem: Problem
    prior: Prior
    chains: int
    draws: int
    warmup: int
    particles: int | None
    starts: np.ndarray | int | None
    """The chains' coordinates, or how many points are to be tried for them."""
    paths: bool
    terms: int
    """How many terms of the log-likelihood are kept with each draw: all, or none."""
    executor: Any
    bar: Any
    may_twist: bool = False
    """Whether the user has left both the filter and the count to the sampler."""

    def twisted(self) -> "Request":
        """The same with the twisted filter."""
        return dataclasses.replace(self, problem=self.problem.with_filter(Twisted()), may_twist=False)


class Draws(NamedTuple):
    """A sampler's draws so far, with axes (chain, draw, ...), and all that it needs to go on."""

    position: np.ndarray
    terms: np.ndarray
    """Each observation's log-density given those before it, with the series end to end."""
    statistics: dict[str, np.ndarray]
    count: int  # type: ignore[assignment]
    state: dict[str, np.ndarray]
    """Whatever else the method needs, in any shapes."""
    paths: Any = None
    doubt: str = ""
    """Why the draws cannot be said to have converged, whatever their R-hat."""
    log_evidence: np.ndarray | None = None
    """Of the data up to each step."""
    log_evidence_error: float = np.nan
    filter: str = ""
    """The name of the filter, if the sampler has chosen it."""


Sampling = Iterator[Callable[[], Draws]]
"""A running sampler. After each piece of work it yields a function that gathers the draws as they then stood."""


def filters_in_a_call(problem: Problem, most: int) -> int:
    """How many filters make a call that is worth its cost, and still short."""
    return int(np.clip(_WORK // (problem.capacity * problem.steps), 1, most))


def acceptance(gain: jax.Array) -> jax.Array:
    """Metropolis' chance of a move that gains so much log-density. It is 0 from one impossible point to another."""
    return jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0)))


def iterated(iterate: Callable[[Any, jax.Array], tuple[Any, Any]], state: Any, length: jax.Array, like: Any) -> Any:
    """``lax.scan`` over 0, 1, ... for a traced ``length`` of up to ``LONGEST``, of rows ``like`` this one."""

    def turn(place: jax.Array, carried: Any) -> Any:
        state, row = iterate(carried[0], place)
        return state, jax.tree.map(
            lambda rows, new: lax.dynamic_update_index_in_dim(rows, new, place, 0), carried[1], row
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros((LONGEST, *leaf.shape), leaf.dtype), like)
    return lax.fori_loop(jnp.int32(0), length, turn, (state, blank))


def joined(parts: list[Any]) -> Any:
    """Pytrees with axes (chain, draw, ...), one after another."""
    return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)


def is_reproduced(again: np.ndarray, stored: np.ndarray) -> bool:
    """Whether some stored log-density is found again. Rounding may lead the other filters astray."""
    return bool(np.isclose(again, stored, rtol=1e-6, atol=1e-3).any())  # another filter would differ by about 1
