"""The verdict's first question: is the Monte Carlo error small? One run answers from its weights and its diversity."""

from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxpf.assessment.thresholds import (
    COLLAPSED_ESS,
    FROZEN_STEPS,
    MAX_CARRY_OVER,
    MAX_IMBALANCE_GROWTH,
    MAX_LOG_LIKELIHOOD_VARIANCE,
    MAX_MEAN_ERROR,
    MEAN_VARIANCE_FACTOR,
    RENEWAL_STEPS,
    RESAMPLING_VARIANCE,
    SOUND_WORTH,
    UNEVEN_WEIGHTS,
)


def by_coordinate(tree: Any) -> np.ndarray:
    """Arrays with a row for each step as one matrix of floats, with a column for each coordinate."""
    return np.concatenate([np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)], axis=1)


def listed(rows: np.ndarray) -> str:
    """The first few rows, counted from 0, as step numbers in words."""
    numbers = ", ".join(str(row + 1) for row in rows[:5]) + ", ..." * (len(rows) > 5)
    return f"step{'s' * (len(rows) > 1)} {numbers}"


def tail_probabilities(pit: Any) -> np.ndarray:
    """For each step, how far out its most extreme coordinate lies, allowing for their number. 1 if all are missing."""
    pits = by_coordinate(pit)
    tails = np.nan_to_num(np.minimum(pits, 1 - pits), nan=1.0)
    return tails.min(axis=1) * np.maximum((pits >= 0).sum(axis=1), 1)


def recent(values: np.ndarray, length: int) -> np.ndarray:
    """A row for each step, with its value and those of the ``length - 1`` steps before. Zeros precede the first."""
    return sliding_window_view(np.pad(values, (length - 1, 0)), length)


def remembered(worth: np.ndarray, forgetting: np.ndarray) -> np.ndarray:
    """Solve W[t] = min(worth[t], W[t - 1] / (1 - forgetting[t])): an error fades no faster than the filter forgets."""
    forgotten = np.cumsum(-np.log1p(-forgetting))
    return np.exp(np.minimum.accumulate(np.log(worth) - forgotten) + forgotten)


class Health(NamedTuple):
    """For each step of one filter, how many particles it had and what they were worth, as a ``Result`` has them."""

    counts: np.ndarray
    ess: np.ndarray
    diversity: np.ndarray
    inheritance: np.ndarray
    frozen_at: int | None
    """The first row at which a coordinate had too few values left, with no noise to renew them."""
    imbalance: np.ndarray | None = None
    coordinates: int = 1
    """Of the state, if that is known."""
    frozen_for_good: bool = False
    """Whether that coordinate never recovered, as a constant cannot."""

    @property
    def worth(self) -> np.ndarray:
        """About how many independent draws each step's cloud stands for, by that step's records alone.

        Weights can be even and values different, and yet all descend from a few particles. The next resampling shows
        that: if W families share the weight, the relative variance of the offspring of the cloud's parts is 1 / W.
        """
        error = 1 / np.minimum(self.ess, self.diversity)
        if self.imbalance is not None:
            error[:-1] = np.fmax(error[:-1], self.imbalance[1:].max(axis=1))
        return 1 / error

    @property
    def forgetting(self) -> np.ndarray:
        """The share of a cloud's squared error that each step wipes out, in its slowest coordinate.

        That takes an observation that selects among the particles, 1 - ESS / N, and noise that gives it something new
        to select from, diversity / N. On linear models their product is near the rate of Kalman's filter, or below it.
        """
        selection = np.clip(1 - self.ess / self.counts, 0, 1 - 1 / self.counts)
        if self.imbalance is not None:  # weights that are not resampled pile up, and must count only once
            selection[:-1] *= self.imbalance[1:].max(axis=1) > 0
        return selection * recent(np.minimum(self.diversity / self.counts, 1), RENEWAL_STEPS).min(axis=1)

    @property
    def lasting_worth(self) -> np.ndarray:
        """The worth of each step's cloud, with what it has not yet forgotten of thinner ones."""
        return remembered(self.worth, self.forgetting)

    @property
    def _own_variances(self) -> np.ndarray:
        return np.maximum(1 / self.ess - 1 / self.counts, 0)

    @property
    def _carry_over(self) -> np.ndarray:
        """After uneven weights, neighbours are siblings, whose diversity shows how soon noise wipes out the past."""
        shown = np.isfinite(self.diversity[1:]) & (self.ess < UNEVEN_WEIGHTS * self.counts)[:-1]
        return np.where(shown, np.clip(self.counts / self.diversity, 1, MAX_CARRY_OVER)[1:], MAX_CARRY_OVER)

    @property
    def log_likelihood_variance(self) -> float:
        """Each step adds the variance of its mean weight, 1 / ESS - 1 / N, and later ones inherit some of its error.

        What they inherit is estimated in two ways, and the larger is taken: from ``inheritance``, which sees one step
        back, and from ``imbalance``, which sees whole families. That is estimated from 8 and from 32 parts of the
        cloud. If v₈ > v₃₂ families are larger than the parts, and we use v₈ (v₈ / v₃₂)².
        """
        own = self._own_variances
        inherited = max(own[:-1] @ (self._carry_over * self.inheritance[1:]), 0)
        if self.imbalance is None:
            return float(own.sum() + inherited + (RESAMPLING_VARIANCE / self.counts).sum())
        coarse, fine = self.imbalance.sum(axis=0)
        growth = np.clip(coarse / fine, 1, MAX_IMBALANCE_GROWTH) if fine > 0 else 1
        return float(max(own.sum() + inherited, coarse * growth**2 + own[-1]))

    @property
    def step_variances(self) -> np.ndarray:
        """The same step by step, which is noisier."""
        inherited = np.append(self._carry_over * np.maximum(self.inheritance[1:], 0), 0)
        return self._own_variances + inherited / self.ess + RESAMPLING_VARIANCE / self.counts

    @property
    def log_likelihood_error(self) -> float:
        """A rough root mean squared error: a log-likelihood of variance v is low by v / 2."""
        variance = self.log_likelihood_variance
        return float(np.sqrt(variance + variance**2 / 4))

    @property
    def mean_error(self) -> float:
        """The root mean squared error of the means over the steps, in posterior standard deviations."""
        return float(np.sqrt(MEAN_VARIANCE_FACTOR * np.mean(1 / self.lasting_worth)))

    @property
    def collapses(self) -> np.ndarray:
        """The rows at which one particle took nearly all the weight. There the error has no bound."""
        return np.flatnonzero(self.ess < COLLAPSED_ESS)


def health_of(ess: Any, counts: Any, diversity: Any, inheritance: Any, variance: Any, imbalance: Any = None) -> Health:
    """Read a run's records. All but the first two may be None."""
    ess = np.maximum(np.nan_to_num(np.asarray(ess, float)), 1)
    counts = np.asarray(counts, float)
    diversity = np.full_like(ess, np.inf) if diversity is None else np.fmax(np.asarray(diversity, float), 1)
    inheritance = np.zeros_like(ess) if inheritance is None else np.asarray(inheritance, float)
    imbalance = None if imbalance is None else np.asarray(imbalance, float)
    spreads = np.empty((0, len(ess))) if variance is None else by_coordinate(variance).T
    health = Health(counts, ess, diversity, inheritance, None, imbalance, max(len(spreads), 1))
    few, lost = _few_values(health), _lost_spread(health, spreads)
    for_good = bool(lost) or len(ess) - FROZEN_STEPS in few
    return health._replace(frozen_at=min(few + lost, default=None), frozen_for_good=for_good)


def _few_values(health: Health) -> list[int]:
    """The rows from which a coordinate keeps few values for long, though the count and the weights allow more."""
    few = (health.diversity < np.minimum(SOUND_WORTH, UNEVEN_WEIGHTS * health.ess)) & (health.counts > SOUND_WORTH)
    return (np.flatnonzero(recent(few, FROZEN_STEPS).all(axis=1)) - FROZEN_STEPS + 1).tolist()


def _lost_spread(health: Health, spreads: np.ndarray) -> list[int]:
    """The rows from which a coordinate has no spread for good, after a thin cloud. Others may rightly die out."""
    thinned = (health.lasting_worth < SOUND_WORTH) & (health.counts > SOUND_WORTH)
    found = []
    for spread in spreads:
        varying = np.flatnonzero(spread > np.finfo(np.float32).eps ** 2 * spread.max())
        row = varying[-1] + 1 if varying.size else 0
        if 0 < row <= len(spread) - FROZEN_STEPS and thinned[max(row - RENEWAL_STEPS, 0) : row + 1].any():
            found.append(int(row))
    return found


def sign_of_error(health: Health) -> str:
    """The gravest sign that the Monte Carlo error is large, in words. Empty if there is none."""
    if health.collapses.size:
        return f"the weights collapsed on one particle at {listed(health.collapses)}"
    if health.frozen_at is not None:
        return (
            f"from step {health.frozen_at + 1} a coordinate of the state is frozen: it has few values left, and too "
            "little noise to renew them"
        )
    if health.log_likelihood_variance > MAX_LOG_LIKELIHOOD_VARIANCE:
        return f"the log-likelihood may be off by {float(f'{health.log_likelihood_error:.1g}'):,.0f}"
    if health.mean_error > MAX_MEAN_ERROR:
        return f"the means may be off by {health.mean_error:.1g} posterior standard deviations"
    return ""


def doubt(health: Health) -> str:
    """Why the Monte Carlo error may be large, with the setting to change. Empty if there is no sign of it."""
    if not (sign := sign_of_error(health)):
        return ""
    constant = health.frozen_for_good and not health.collapses.size
    return f"{sign}. {remedy(health)}" + " If it is a constant, make it a parameter and fit it." * constant


def remedy(health: Health) -> str:
    """What gives the weakest steps more particles. The counts show which kind of controller chose them."""
    counts, weakness = health.counts, 1 / health.worth**2
    if counts.min() == counts.max():
        setting = f"particles (a controller's maximum) above {counts[0]:,.0f}"
    elif weakness[counts == counts.max()].sum() > weakness.sum() / 2:
        setting = f"the controller's maximum above {counts.max():,.0f}"
    else:
        setting = "the controller's accuracy (for Alive its target, for a block rule its minimum)"
    return f"Raise {setting}, or use jaxpf.estimate."
