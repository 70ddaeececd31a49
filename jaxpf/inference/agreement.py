"""Whether the filters of a level agree with each other and with the level below, and if not, where."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf import angles
from jaxpf.assessment.health import by_coordinate, listed, tail_probabilities
from jaxpf.core.spec import FilterSpec
from jaxpf.core.step import Records
from jaxpf.inference.pooling import deviation, log_likelihoods, pool
from jaxpf.results.result import Result

SURPRISE_LEVEL = 1e-3
"""Judgement: the probability that an exact filter meets a surprise anywhere in the series, and searches in vain."""
SURPRISE_DIP = 12.0
"""Judgement: without a cdf, a surprise is a log-density this far below the usual, as at 5 standard deviations."""
SEARCH = 2**18
"""Judgement: the particles that must have looked into a surprise. All miss an event of probability 1e-5 once in 14."""
LIKELIHOOD_SIGMAS = 3.0
"""Convention: the standard errors by which the log-likelihoods of two particle counts may differ."""
MEAN_SIGMAS = 4.0
"""Judgement: the same for a mean. It is larger, as there is one comparison for each step and coordinate."""
LIKELIHOOD_SLACK = 0.1
"""Judgement: a change in the log-likelihood of this share of its tolerance is always allowed."""
MEAN_SLACK = 3.0
"""Judgement: a mean may change by this many times its tolerance, beyond ``MEAN_SIGMAS`` standard errors."""


class Tolerances(NamedTuple):
    """Bounds on standard errors: the log-likelihood's, and the means' in posterior standard deviations."""

    log_likelihood: float
    mean: float


class Level(NamedTuple):
    """What independent filters of one count have shown."""

    particles: int
    result: Result
    deviation: float
    """Of one filter's log-likelihood."""
    step_variances: np.ndarray
    """Of each step's term of it."""
    scales: np.ndarray
    """One filter's deviation of the state, with axes (step, coordinate)."""

    @property
    def mean_errors(self) -> np.ndarray:
        """For each step, the largest standard error of a mean, in posterior standard deviations."""
        return (by_coordinate(self.result.mean_error) / self.scales).max(axis=1)

    def shortfall(self, tolerances: Tolerances) -> float:
        """The factor by which the variances exceed what is asked for."""
        errors = self.result.log_likelihood_error, self.mean_errors.max()
        return float(np.nan_to_num(np.max(np.divide(errors, tolerances)), nan=np.inf, posinf=np.inf)) ** 2


def level_of(spec: FilterSpec, records: Records) -> Level:
    """Pool the records of a level's filters."""
    result, terms = pool(spec, records), records["log_predictive"].astype(np.float64)
    within = by_coordinate(jax.tree.map(lambda leaf: leaf.mean(axis=0), records["variance"]))
    rounding = 32 * np.finfo(result.log_predictive.dtype).eps * np.abs(by_coordinate(result.mean)) + 1e-18
    finite = np.isfinite(terms)
    step_variances = np.where(finite.all(axis=0), np.where(finite, terms, 0).var(axis=0, ddof=1), np.inf)
    spread = deviation(log_likelihoods(records))
    return Level(int(spec.controller.initial), result, spread, step_variances, np.sqrt(within) + rounding)


def _worst_steps(sizes: np.ndarray, least: Any) -> np.ndarray:
    order = np.argsort(-sizes, kind="stable")[:5]
    return np.sort(order[sizes[order] >= least])


def _likelihood_doubt(level: Level, tolerance: float) -> str:
    error, variances = level.result.log_likelihood_error, level.step_variances
    if error <= tolerance:
        return ""
    if np.isinf(variances).any():
        return f"in some filters no particle could explain {listed(np.flatnonzero(np.isinf(variances)))}"
    doubt = f"the log-likelihood's error is {float(f'{error:.2g}'):,g}, above the tolerance of {tolerance:g}"
    steps = _worst_steps(variances, max(variances.sum() / 20, np.finfo(float).tiny))
    if steps.size:
        return f"{doubt}, with {variances[steps].sum() / variances.sum():.0%} of the variance from {listed(steps)}"
    return f"{doubt}, and comes from many steps, most from {listed(_worst_steps(variances, variances.max()))}"


def _mean_doubt(level: Level, tolerance: float) -> str:
    errors = level.mean_errors
    if errors.max() <= tolerance:
        return ""
    share, worst = np.mean(~(errors <= tolerance)), listed(_worst_steps(errors, tolerance))
    where = f"{share:.0%} of the steps, most at {worst}" if share * len(errors) > 5 else worst
    return f"the means' errors are above {tolerance:g} posterior standard deviations at {where}"


def disagreement(level: Level, below: Level | None, tolerances: Tolerances) -> str:
    """Why filters that agree with each other might all be wrong. Only a larger count can settle it."""
    if below is None:
        return "there was no second count to compare with"
    ours, theirs = level.result, below.result
    change = float(ours.log_likelihood) - float(theirs.log_likelihood)
    allowed = LIKELIHOOD_SIGMAS * np.hypot(ours.log_likelihood_error, theirs.log_likelihood_error)
    if abs(change) > max(allowed, LIKELIHOOD_SLACK * tolerances.log_likelihood):
        return f"the log-likelihood moved by {change:.2g} from {below.particles:,} to {level.particles:,} particles"
    errors = np.hypot(by_coordinate(ours.mean_error), by_coordinate(theirs.mean_error))
    moves = np.abs(by_coordinate(angles.difference(ours.circular, ours.mean, theirs.mean)))
    moved = np.flatnonzero((moves > MEAN_SIGMAS * errors + MEAN_SLACK * tolerances.mean * level.scales).any(axis=1))
    if moved.size:
        return f"the means at {listed(moved)} moved from {below.particles:,} to {level.particles:,} particles"
    if ours.num_particles[0] < SEARCH and (surprises := _surprises(ours)).size:
        return f"every particle may have missed what explains {listed(surprises)}"
    return ""


def _surprises(result: Result) -> np.ndarray:
    if result.pit is not None:
        return np.flatnonzero(tail_probabilities(result.pit) < SURPRISE_LEVEL / 2 / len(result.pit))
    observed = by_coordinate(result.rank).max(axis=1) >= 0
    usual = np.quantile(result.log_predictive[observed], 0.25, method="higher") if observed.any() else 0
    return np.flatnonzero(observed & (result.log_predictive < usual - SURPRISE_DIP))


def doubts(level: Level, below: Level | None, tolerances: Tolerances) -> list[str]:
    """Every reason not to call this level converged, in words."""
    spread = _likelihood_doubt(level, tolerances.log_likelihood), _mean_doubt(level, tolerances.mean)
    found = list(filter(None, spread))
    return found or list(filter(None, [disagreement(level, below, tolerances)]))
