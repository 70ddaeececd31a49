"""The verdict's first question: is the Monte Carlo error small? One run answers from its weights and its diversity."""

from typing import Any, NamedTuple

import jax
import numpy as np

_CARRY_OVER = 3.0  # what an error in a cloud does to all later steps, over what it does to the next
_RESAMPLING = 0.3  # the variance that even weights leave, times the count
_MOSTLY_SIBLINGS = 0.1  # an effective sample size, as a share of the count
_MOST_GROWTH = 4.0  # of an imbalance, from 32 parts to 8
_MOST_VARIANCE = 3.5  # of the log-likelihood, which is then more than 5 off in 4 runs of 100
_COLLAPSED = 1.5  # an effective sample size
_FEW_VALUES, _LASTING = 20.0, 5  # a diversity, and the steps for which it must stay below that
_MOST_MEAN_ERROR = 0.3  # in filter deviations, as a root mean square over the steps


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


def ends_of_runs(flags: np.ndarray, length: int) -> np.ndarray:
    """Whether each step is flagged, and the ``length - 1`` before it too."""
    totals = np.cumsum(np.pad(flags, (length, 0)))
    return totals[length:] - totals[:-length] == length


class Health(NamedTuple):
    """For each step of one filter, how many particles it had and what they were worth."""

    counts: np.ndarray
    ess: np.ndarray
    diversity: np.ndarray
    inheritance: np.ndarray
    frozen_at: int | None
    """The first row at which a coordinate had too few values left, with no noise to renew them."""
    imbalance: np.ndarray | None = None

    @property
    def worth(self) -> np.ndarray:
        """About how many independent draws each step's cloud stands for."""
        return np.minimum(self.ess, self.diversity)

    @property
    def _own_variances(self) -> np.ndarray:
        return np.maximum(1 / self.ess - 1 / self.counts, 0)

    @property
    def _carry_over(self) -> np.ndarray:
        """After uneven weights, neighbours are siblings, whose diversity shows how soon noise wipes out the past."""
        shown = np.isfinite(self.diversity[1:]) & (self.ess < _MOSTLY_SIBLINGS * self.counts)[:-1]
        return np.where(shown, np.clip(self.counts / self.diversity, 1, _CARRY_OVER)[1:], _CARRY_OVER)

    @property
    def log_likelihood_variance(self) -> float:
        """Each step adds the variance of its mean weight, and the later ones inherit some of its error.

        Siblings show what is inherited from the step before, and the parts of a cloud what comes from further back.
        """
        own = self._own_variances
        inherited = max(own[:-1] @ (self._carry_over * self.inheritance[1:]), 0)
        if self.imbalance is None:
            return float(own.sum() + inherited + (_RESAMPLING / self.counts).sum())
        # What grows from small parts to large ones goes on growing, in families that are too large for either.
        coarse, fine = self.imbalance.sum(axis=0)
        growth = np.clip(coarse / fine, 1, _MOST_GROWTH) if fine > 0 else 1
        return float(max(own.sum() + inherited, coarse * growth**2 + own[-1]))

    @property
    def step_variances(self) -> np.ndarray:
        """The same step by step, which is noisier."""
        inherited = np.append(np.maximum(self.inheritance[1:], 0), 0)
        return self._own_variances + np.append(self._carry_over, 0) * inherited / self.ess + _RESAMPLING / self.counts

    @property
    def log_likelihood_error(self) -> float:
        """A rough root mean squared error: a log-likelihood of variance v is low by v / 2."""
        variance = self.log_likelihood_variance
        return float(np.sqrt(variance + variance**2 / 4))

    @property
    def mean_error(self) -> float:
        """The root mean squared error of the means, in filter deviations. Uneven families count double."""
        return float(np.sqrt(np.mean(1 / self.ess + 2 * np.maximum(1 / self.diversity - 1 / self.counts, 0))))

    @property
    def collapses(self) -> np.ndarray:
        """The rows at which one particle took nearly all the weight. There the error has no bound."""
        return np.flatnonzero(self.ess < _COLLAPSED)


def health_of(ess: Any, counts: Any, diversity: Any, inheritance: Any, variance: Any, imbalance: Any = None) -> Health:
    """Read a run's records. All but the first two may be None."""
    ess = np.maximum(np.nan_to_num(np.asarray(ess, float)), 1)
    counts = np.asarray(counts, float)
    diversity = np.full_like(ess, np.inf) if diversity is None else np.maximum(np.asarray(diversity, float), 1)
    frozen = list(np.flatnonzero(ends_of_runs(diversity < _FEW_VALUES, _LASTING))[:1] - _LASTING + 1)
    if variance is not None:
        frozen += _lost_spread(variance, np.minimum(ess, diversity))
    inheritance = np.zeros_like(ess) if inheritance is None else np.asarray(inheritance, float)
    imbalance = None if imbalance is None else np.asarray(imbalance, float)
    return Health(counts, ess, diversity, inheritance, int(min(frozen)) if frozen else None, imbalance)


def _lost_spread(variance: Any, worth: np.ndarray) -> list[int]:
    """The rows from which a coordinate has no spread for good, just after a thin cloud. Others may rightly die out."""
    found = []
    for spread in by_coordinate(variance).T:
        varying = np.flatnonzero(spread > 1e-20 * spread.max())
        row = varying[-1] + 1 if varying.size else 0
        if 0 < row <= len(worth) - _LASTING and worth[max(row - _LASTING, 0) : row + 1].min() < _FEW_VALUES:
            found.append(int(row))
    return found


def doubt(health: Health) -> str:
    """Why the Monte Carlo error may be large, with the setting to change. Empty if there is no sign of it."""
    if health.collapses.size:
        finding = f"the weights collapsed on one particle at {listed(health.collapses)}"
    elif health.frozen_at is not None:
        finding = (
            f"from step {health.frozen_at + 1} a coordinate of the state is frozen: it has few values left, and too "
            "little noise to renew them"
        )
        return f"{finding}. {remedy(health)} If it is a constant, make it a parameter and fit it."
    elif health.log_likelihood_variance > _MOST_VARIANCE:
        finding = f"the log-likelihood may be off by {float(f'{health.log_likelihood_error:.1g}'):,.0f}"
    elif health.mean_error > _MOST_MEAN_ERROR:
        finding = f"the means may be off by {health.mean_error:.1g} filter deviations"
    else:
        return ""
    return f"{finding}. {remedy(health)}"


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
