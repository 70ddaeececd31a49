"""Tune a sampler's count and its proposal."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpf._kernels.random import real_dtype
from jaxpf.fitting.chains import Chains, Sampler
from jaxpf.fitting.priors import Prior
from jaxpf.fitting.problem import Problem

_PILOT, _FEWEST, _MOST = 256, 16, 2**16
_DEVIATION = 1.1  # of the log-likelihood, near the best for the time spent (Doucet, Pitt, Deligiannidis and Kohn, 2015)
_WINDOW = 10


class Tuned(NamedTuple):
    """All that a chain needs to go on."""

    count: int  # type: ignore[assignment]
    root: np.ndarray
    """Of the proposal's covariance."""
    chains: Chains
    iteration: int


def _without_estimates(chains: Chains) -> Chains:
    """Such chains accept whatever is proposed next."""
    return chains._replace(log_density=np.full(len(chains.born), -np.inf, real_dtype()))


def _count_at(sampler: Sampler, tuned: Tuned) -> int:
    """Variance falls as 1 / count. A step of no length proposes a chain's own position, under a new filter."""
    numbers = [-1 - repeat - 16 * tuned.iteration for repeat in range(16)]
    repeats = [sampler.advance(_without_estimates(tuned.chains), number, 1, 0 * tuned.root)[0] for number in numbers]
    values = np.array([each.log_density[:, 0] for each in repeats], float)
    variance = np.where(np.isfinite(values).all(0), np.nan_to_num(values, neginf=0).var(0, ddof=1), np.inf)
    wanted = tuned.count * min(np.mean(np.minimum(variance, 2 * np.median(variance))) / _DEVIATION**2, 16)
    return int(np.clip(16 * math.ceil(wanted / 16), _FEWEST, _MOST))


def warm_up(
    problem: Problem,
    prior: Prior,
    start: np.ndarray,
    particles: int | None,
    chains: int,
    length: int,
    bar: Any,
    executor: Any,
) -> Tuned:
    """The proposal follows the later half of the draws so far, and its scale the share of moves that are accepted."""
    used, generator = problem.space.in_use, np.random.default_rng(problem.seed)
    count, size = particles or _PILOT, int(used.sum())
    sampler, shape, scale = Sampler(problem.with_count(count), prior, chains, executor), 0.1 * np.diag(used), 1.0
    positions = (start + 0.1 * used * generator.normal(size=(chains, len(start)))).astype(real_dtype())
    tuned = Tuned(
        count, shape, Chains(positions, np.full(chains, -np.inf, real_dtype()), np.zeros(chains, np.int32)), 0
    )
    seen, recounts = [positions[:, None]], [length // 3, 2 * length // 3] * (particles is None)

    while tuned.iteration < length:
        window = min(_WINDOW, sampler.longest, length - tuned.iteration)
        rows, chances = sampler.advance(tuned.chains, tuned.iteration, window, tuned.root)
        state, done = Chains(*(leaf[:, -1] for leaf in rows)), tuned.iteration + window
        seen.append(rows.position)
        bar.update(window)

        # A noisy likelihood accepts few moves however short they are, so the scale is free to fall only early on.
        scale = float(
            np.clip(scale * np.exp((np.nan_to_num(chances).mean() - 0.17) * 2), 0.02 if done < length / 2 else 0.7, 2)
        )
        later = np.concatenate(seen, axis=1)[:, (done + 1) // 2 :].astype(float)
        moves = np.any(np.diff(later, axis=1) != 0, axis=-1).sum()
        if moves > 3 * size:
            offsets = (later - later.mean(axis=1 if done < length / 2 else (0, 1), keepdims=True)).reshape(
                -1, len(start)
            )
            covariance = offsets.T @ offsets / len(offsets) * 2.4**2 / size
            covariance += np.diag(np.diag(covariance) * size / moves + 1e-12)
            shape = np.linalg.cholesky(covariance) * used[:, None]
        if done < 0.75 * length:  # a chain that is left far behind, or stuck on a lucky estimate, joins the others
            leader = np.argsort(state.log_density)[chains // 2]
            behind = state.log_density < state.log_density[leader] - 10 - 2 * size
            state = Chains(*(leaf[np.where(behind, leader, np.arange(chains))] for leaf in state))
        tuned = Tuned(tuned.count, scale * shape, state, done)

        if recounts and done >= recounts[0]:
            recounts.pop(0)
            wanted = _count_at(sampler, tuned)
            if not 0.7 < wanted / tuned.count < 1.4:
                sampler = Sampler(problem.with_count(wanted), prior, chains, executor)
                tuned = tuned._replace(count=wanted, chains=_without_estimates(state))
    return tuned
