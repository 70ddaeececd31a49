"""SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): particles of the parameters, each with a filter of its own.

They start from the prior, and are weighted by their filters' estimates of one observation after another. When the
effective sample size has halved, they are resampled and moved by particle marginal Metropolis-Hastings. An observation
that would cost more than that is taken in by powers. Each chain is weighted and resampled on its own, so the spread
between chains shows the Monte Carlo error. All arrays hold the chains end to end.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxpf._kernels.random import real_dtype
from jaxpf.fitting.mixture import Mixture, fit_mixture
from jaxpf.fitting.priors import draw_points
from jaxpf.fitting.sampling import PRIOR, Draws, Request, Sampling, is_reproduced
from jaxpf.fitting.smc2_filters import Filters
from jaxpf.fitting.state_paths import state_paths
from jaxpf.fitting.tempering import Time, log_likelihoods, next_time, running_log_weights

DRAWS = 500
_FIRST_COUNT, _MOST_COUNT = 128, 2**14
_MOST_VARIANCE = 2.5
"""Judgement, for a log-likelihood: 2Φ(-√(v / 2)) of perfect proposals are accepted, which at 2.5 is a quarter."""
_PAIRS = 128
"""Derived: so many pairs of filters measure that variance to about 20%."""
_RENEWED = 0.75
"""Judgement: the share of the particles that a stage's moves are to renew (after Drovandi and Pettitt, 2011)."""
_FEW_RENEWED = 0.3
"""Judgement: resampling turns about 0.4 of the particles into copies, so with fewer renewed the copies multiply."""
_MOST_MOVES = 30
_MOST_ERROR = 1.0
"""Judgement, for the log-evidence: beyond it, one chain outweighs all the others."""


class Population(NamedTuple):
    """Evenly weighted particles from the posterior at ``time``."""

    position: np.ndarray
    seeds: np.ndarray
    """The two numbers of each filter's key."""
    log_prior: np.ndarray
    terms: np.ndarray
    """With axes (particle, series, step), as far as the filters have run."""
    time: Time
    gains: np.ndarray
    """What each stage has added to each chain's log-evidence."""
    log_evidence: np.ndarray
    """With axes (step, chain), for the steps that are wholly taken in."""
    renewed: float = 1.0
    """The least share that a stage's moves have renewed."""


def _from_prior(request: Request, filters: Filters) -> Population:
    problem, size, empty = request.problem, request.chains * request.draws, np.zeros((0, request.chains))
    position = draw_points(request.prior, problem.space, problem.key_for(PRIOR), size)
    if position is None:
        raise ValueError('method="smc2" starts from the prior, which cannot be drawn from. Give proper distributions.')
    seeds = np.stack([np.arange(size), np.zeros(size, int)], 1)
    return Population(position, seeds, *filters(position, seeds, 1), Time(0, 0.0), empty, empty)


def _weighted(request: Request, filters: Filters, now: Population, steps: int) -> tuple[Population, np.ndarray]:
    """Go on until the effective sample size has halved. Gives the weights too, with axes (chain, draw)."""
    terms, ahead = now.terms, now.time.step + 8  # the gaps between stages grow in proportion to the time
    while (time := next_time(terms, now.time, request.chains)).step == terms.shape[-1] < steps:
        terms, ahead = filters(now.position, now.seeds, min(time.step + ahead, steps))[1], 2 * ahead

    running = running_log_weights(terms, now.time, time).reshape(request.chains, request.draws, -1)
    if not np.isfinite(running[..., -1]).any(1).all():
        step = now.time.step + 1 + int(np.isfinite(running).any(1).all(0).argmin())
        raise ValueError(
            f"No draw of the parameters explains the observation of step {step}. Check it, the model and the prior, or "
            "raise particles or draws."
        )
    gains = logsumexp(running, axis=1).T - math.log(request.draws)
    log_evidence = np.vstack([now.log_evidence, now.gains.sum(0) + gains[:-1]])
    weights = np.exp(running[..., -1] - gains[-1][:, None]) / request.draws
    later = now._replace(time=time, gains=np.vstack([now.gains, gains[-1]]), log_evidence=log_evidence)
    return later._replace(terms=terms[..., : time.reach]), weights


def _resampled(now: Population, weights: np.ndarray, generator: np.random.Generator) -> Population:
    """Systematically, within each chain. Copies stay neighbours, where ArviZ's effective sample size sees them."""
    chains, draws = weights.shape
    places = (np.arange(draws) + generator.uniform(size=(chains, 1))) / draws
    within = [np.searchsorted(row / row[-1], own, "right") for row, own in zip(weights.cumsum(1), places, strict=True)]
    chosen = (np.array(within) + draws * np.arange(chains)[:, None]).ravel()
    return now._replace(**{name: getattr(now, name)[chosen] for name in ("position", "seeds", "log_prior", "terms")})


def _proposals(points: np.ndarray, weights: np.ndarray) -> list[tuple[np.ndarray, Mixture]]:
    """Each half of the chains, and a mixture that is fitted to the other. Its own would bias the evidence upwards."""
    is_odd = np.repeat(np.arange(len(weights)) % 2 == 1, weights.shape[1])
    pairs = [(~is_odd, is_odd), (is_odd, ~is_odd)] if is_odd.any() else [(~is_odd, ~is_odd)]
    return [(np.flatnonzero(own), fit_mixture(points[other], weights.ravel()[other])) for own, other in pairs]


def _moved(
    filters: Filters,
    now: Population,
    used: np.ndarray,
    proposals: list[tuple[np.ndarray, Mixture]],
    generator: np.random.Generator,
) -> Population:
    """Move until most particles are new. Nine in ten get the kind of proposal that has lately renewed more.

    An accepted draw from the mixture renews a particle. A step of the random walk does so in part: its square is about
    4 in units of the covariance, and that between independent draws is twice the number of coordinates.
    """
    position, seeds, log_prior, terms = (each.copy() for each in now[:4])
    size, worth_of_a_step = len(position), min(0.5, 2 / used.sum())
    log_target, renewal, walking = log_prior + log_likelihoods(terms, now.time), np.zeros(size), 0.1
    for move in range(_MOST_MOVES):
        walks, proposed, correction = generator.uniform(size=size) < walking, position.copy(), np.zeros(size)
        for rows, mixture in proposals:
            old = position[np.ix_(rows, used)].astype(float)
            drawn, stepped = mixture.sample(generator, len(rows)), old + mixture.steps(generator, len(rows))
            proposed[np.ix_(rows, used)] = np.where(walks[rows, None], stepped, drawn)
            correction[rows] = np.where(walks[rows], 0, mixture.log_density(old) - mixture.log_density(drawn))
        new_seeds = np.stack([np.arange(size), np.full(size, len(now.gains) * _MOST_MOVES + move)], 1)
        new_prior, new_terms = filters(proposed, new_seeds, now.time.reach)
        new_target = new_prior + log_likelihoods(new_terms, now.time)
        with np.errstate(invalid="ignore"):
            accepted = -generator.exponential(size=size) < new_target - log_target + correction
        olds, news = (
            (position, seeds, log_prior, terms, log_target),
            (proposed, new_seeds, new_prior, new_terms, new_target),
        )
        for old, new in zip(olds, news, strict=True):
            old[accepted] = new[accepted]

        gained = accepted * np.where(walks, worth_of_a_step, 1)
        renewal = np.minimum(renewal + gained, 1)
        if renewal.mean() >= _RENEWED:
            break
        walking = 0.9 if gained[walks].sum() * (1 - walking) > gained[~walks].sum() * walking else 0.1
    return Population(position, seeds, log_prior, terms, *now[4:7], min(now.renewed, renewal.mean()))


def _wanted_count(filters: Filters, now: Population, steps: int, generator: np.random.Generator) -> int:
    """The variance of a log-likelihood grows as steps / count. From a quarter of the way on, its end is foreseen."""
    twice = np.tile(now.position[generator.choice(len(now.position), _PAIRS)], (2, 1))
    seeds = np.stack([np.arange(2 * _PAIRS), np.full(2 * _PAIRS, -len(now.gains))], 1)
    first, second = log_likelihoods(filters(twice, seeds, now.time.reach)[1], now.time).reshape(2, -1)
    with np.errstate(invalid="ignore"):
        squares = np.sort((first - second) ** 2)  # two failures give NaN, which sorts last
    variance = np.nan_to_num(squares[_PAIRS // 2], nan=1e9, posinf=1e9) / (2 * 0.455)  # the median of a chi-square
    variance *= steps / now.time.reach if 4 * now.time.reach >= steps else 1
    if variance <= _MOST_VARIANCE or filters.count >= _MOST_COUNT:
        return filters.count
    return min(2 ** round(math.log2(filters.count * min(variance, 8))), _MOST_COUNT)


def _evidence_error(gains: np.ndarray, draws: int) -> float:
    """The spread between chains. It has few degrees of freedom, so two bounds that have more are put under it.

    One takes the stages to be independent. The other takes the particles to be: each stage then adds 1 / draws.
    """
    stages, chains = gains.shape
    variances = [gains.sum(0).var(ddof=1), gains.var(1, ddof=1).sum()] if chains > 1 else []
    return math.sqrt(max([*variances, (stages - 1) / draws]) / chains)


def _gathered(request: Request, count: int, now: Population, with_paths: bool = False) -> Draws:
    shape, steps = (request.chains, request.draws), request.problem.series.data.observations.shape[1]
    position, seeds = now.position.reshape(*shape, -1), now.seeds.reshape(*shape, 2)
    error, doubt = _evidence_error(now.gains, request.draws), ""
    if now.time.step < steps:
        doubt = f"they have taken in only {now.time.step:,} of {steps:,} steps."
    elif now.renewed < _FEW_RENEWED:
        doubt = f"at one stage the moves renewed only {now.renewed:.0%} of the draws. Raise draws or particles."
    elif error > _MOST_ERROR:
        doubt = f"the chains disagree on the log-evidence, whose error is {error:.2g}. Raise draws."
    terms = now.terms.reshape(*shape, -1)[..., : request.terms * (now.time.step == steps)]
    statistics = {"lp": (now.log_prior + log_likelihoods(now.terms, now.time)).reshape(shape)}
    state: dict[str, Any] = {
        "seeds": seeds,
        "gains": now.gains,
        "log_evidence": now.log_evidence,
        "renewed": now.renewed,
    }
    state |= {"steps": steps, "step": now.time.step, "power": now.time.power}
    paths = state_paths(request, count, position, seeds[..., 0], seeds[..., 1]) if with_paths else None
    log_evidence = logsumexp(now.log_evidence, axis=1) - math.log(request.chains)
    return Draws(position, terms, statistics, count, state, paths, doubt, log_evidence, error)


def _resumed(filters: Filters, earlier: Draws) -> tuple[Population, np.ndarray]:
    """The population, with its filters run again; and the log-densities that those give."""
    state, position = earlier.state, earlier.position.reshape(-1, earlier.position.shape[-1]).astype(real_dtype())
    time, seeds = Time(int(state["step"]), float(state["power"])), state["seeds"].reshape(-1, 2)
    log_prior, terms = filters(position, seeds, time.reach)
    now = Population(
        position, seeds, log_prior, terms, time, state["gains"], state["log_evidence"], float(state["renewed"])
    )
    return now, log_prior + log_likelihoods(terms, time)


def sample(request: Request, earlier: Draws | None) -> Sampling:
    """From the prior, or from an ``earlier`` population, to the end of the data."""
    steps, used = request.problem.series.data.observations.shape[1], request.problem.space.in_use
    filters = Filters(request, (request.particles or _FIRST_COUNT) if earlier is None else earlier.count)
    now = _from_prior(request, filters) if earlier is None else _resumed(filters, earlier)[0]
    while now.time.step < steps:
        generator = np.random.default_rng([*request.problem.seed, filters.count, len(now.gains)])
        now, weights = _weighted(request, filters, now, steps)
        proposals = _proposals(now.position[:, used], weights)
        now = _resampled(now, weights, generator)
        if (count := _wanted_count(filters, now, steps, generator)) > filters.count:
            # The paper exchanges the filters by importance sampling, whose weights are worst just when that is needed.
            filters = Filters(request, count)
            now = _from_prior(request, filters)
        else:
            now = _moved(filters, now, used, proposals, generator)
            yield functools.partial(_gathered, request, filters.count, now)
        request.bar.update(now.time.step - request.bar.n)
    finished = _gathered(request, filters.count, now, request.paths)
    yield lambda: finished


def reproduces(request: Request, earlier: Draws) -> bool:
    """Whether the filters give their stored likelihoods when they are run again."""
    _, again = _resumed(Filters(request, earlier.count), earlier)
    return bool(
        np.mean([is_reproduced(*pair) for pair in zip(again, earlier.statistics["lp"].ravel(), strict=True)]) > 0.9
    )
