"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön, 2014).

It needs no estimate of the likelihood, so its count need not grow with the length of the series.
"""

import functools
from typing import Any

import jax
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.random import real_dtype
from jaxpf._runtime.batches import Batched
from jaxpf.core.shapes import probe
from jaxpf.fitting.chain_starts import doubt_of_starts, find_starts
from jaxpf.fitting.gibbs_kernel import Chain, Target, advance_chain
from jaxpf.fitting.sampling import LONGEST, Draws, Request, Sampling, filters_in_a_call, is_reproduced, joined

DRAWS = 2000
_FIRST_COUNT, _MOST_COUNT = 16, 1024
_CLIMBING_COUNT = 128  # for the ordinary filters that find the starts
_LEAST_UPDATE_RATE = 0.5
"""Judgement: the share of the states that an iteration is to change. Above it, no count could double the rate."""
_STATISTICS = ("lp", "acceptance_rate", "update_rate")


def _blank_chain(request: Request) -> Chain:
    series, size = request.problem.series, len(request.problem.space.owners)
    spec, data = series.series(series.spec.model.params, 0)
    lead = len(series.lengths), len(data.observations) + 1
    path = jax.tree.map(lambda leaf: np.zeros(lead + leaf.shape, leaf.dtype), probe(spec.model, data).state)
    return Chain(np.zeros(size, real_dtype()), path, np.zeros((2, size, size), real_dtype()))


def _target(request: Request, count: int) -> Target:
    return Target(request.problem.with_count(count, exactly=True), request.prior, request.terms, bool(request.paths))


class _Kernel:
    """Moves all the chains, as one batch."""

    def __init__(self, request: Request, count: int) -> None:
        target, example = _target(request, count), (*np.zeros(4, np.int32), _blank_chain(request))
        self._batched = Batched(
            advance_chain, target, example, target.problem.capacity, request.chains, request.executor
        )
        self._request, self.count, self.longest = request, count, filters_in_a_call(target.problem, LONGEST)

    def advance(self, chains: Chain, first: int, length: int) -> tuple[Chain, dict[str, Any]]:
        count = self._request.chains
        numbers = np.arange(count), *(np.full(count, each) for each in (first, length, self._request.warmup))
        chains, rows = self._batched((*(each.astype(np.int32) for each in numbers), chains))
        self._request.bar.update(length)
        return chains, jax.tree.map(lambda leaf: leaf[:, :length].copy(), rows)


def _warm_up(request: Request) -> tuple[_Kernel, Chain, np.ndarray]:
    """The steps adapt throughout. After each quarter, the count is raised if too few states change."""
    kernel = _Kernel(request, request.particles or _FIRST_COUNT)
    positions, deviations, origins = find_starts(request, max(kernel.count, _CLIMBING_COUNT))
    chains = jax.tree.map(lambda leaf: np.repeat(leaf[None], request.chains, 0), _blank_chain(request))
    chains, done = chains._replace(position=positions, roots=chains.roots + np.diag(deviations).astype(real_dtype())), 0
    for quarter in range(1, 5):
        rates: list[float] = []
        while (left := request.warmup * quarter // 4 - done) > 0:
            chains, rows = kernel.advance(chains, done, min(kernel.longest, left))
            done, rates = done + min(kernel.longest, left), [*rates, rows["update_rate"].mean()]
        is_sticky = bool(rates) and np.mean(rates) < _LEAST_UPDATE_RATE
        if is_sticky and request.particles is None and kernel.count < _MOST_COUNT:
            kernel = _Kernel(request, 4 * kernel.count)
    return kernel, chains, origins


@jax.jit
@contexts.tracing()
def _log_densities(target: Target, chains: Chain) -> jax.Array:
    log_prior, terms = jax.vmap(target.given_path)(chains.position, chains.path)
    return log_prior + terms.sum((1, 2))


def _gathered(request: Request, count: int, chains: Chain, origins: np.ndarray, parts: list[Any]) -> Draws:
    rows = joined(parts)
    state = {"next": chains.position, "roots": chains.roots, "origins": origins}
    state |= {f"path_{number}": leaf for number, leaf in enumerate(jax.tree.leaves(chains.path))}
    state["next_lp"] = np.asarray(_log_densities(_target(request, count), chains))
    paths = jax.tree.map(lambda leaf: leaf[:, :, 0, 1:], rows["path"])
    statistics = {name: rows[name] for name in _STATISTICS}
    return Draws(
        rows["position"],
        rows["terms"],
        statistics,
        count,
        state,
        paths,
        doubt_of_starts(request, origins),
        filter="Conditional",
    )


def _resumed(request: Request, earlier: Draws) -> tuple[Chain, dict[str, Any]]:
    """The chains, and their records so far."""
    state = earlier.state
    form: Any = jax.tree.structure(_blank_chain(request).path)
    path = form.unflatten([state[f"path_{number}"] for number in range(form.num_leaves)])
    rows = earlier.statistics | {
        "position": earlier.position,
        "terms": earlier.terms[..., : request.terms],
        "path": None,
    }
    if request.paths:  # x_0 is in no result, and x_1 stands in for it
        rows["path"] = form.unflatten([np.concatenate([leaf[:, :, :1], leaf], 2)[:, :, None] for leaf in earlier.paths])
    return Chain(state["next"], path, state["roots"]), rows


def sample(request: Request, earlier: Draws | None) -> Sampling:
    """Warm up, or go on from ``earlier`` draws."""
    if request.particles == 1:
        raise ValueError('method="gibbs" holds one particle on the old path, and needs others. Raise particles.')
    if earlier is None:
        (kernel, chains, origins), parts, done = _warm_up(request), [], 0
    else:
        (chains, rows), kernel = _resumed(request, earlier), _Kernel(request, earlier.count)
        origins, parts, done = earlier.state["origins"], [rows], earlier.position.shape[1]
        request.bar.update(request.warmup + done)
        yield functools.partial(_gathered, request, kernel.count, chains, origins, parts)
    while done < request.draws:
        length = min(kernel.longest, request.draws - done)
        chains, rows = kernel.advance(chains, request.warmup + done, length)
        done, parts = done + length, [*parts, rows]
        yield functools.partial(_gathered, request, kernel.count, chains, origins, parts)


def reproduces(request: Request, earlier: Draws) -> bool:
    """Whether the chains' paths have their stored densities."""
    again = _log_densities(_target(request, earlier.count), _resumed(request, earlier)[0])
    return is_reproduced(np.asarray(again), earlier.state["next_lp"])
