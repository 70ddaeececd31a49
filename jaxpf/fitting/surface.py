"""The log-likelihood as one search sees it: a noisy function of the coordinates that are in use."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf._kernels.random import real_dtype
from jaxpf.fitting.coordinates import Space, named, with_values
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.requests import Request, Task
from jaxpf.inference.pooling import pooled_error

COUNTS = (1024, 4096, 16_384, 32_768)
"""Each is compiled for, so there are few."""
_MOST_WORK = 2**24  # particle-steps in one filter: a few seconds for a model with sub-steps
_VALUES = 0  # the first number of the keys


class Level(NamedTuple):
    """Several filters' log-likelihoods at one point."""

    values: np.ndarray

    @property
    def mean(self) -> float:
        """Points are compared by this, which is steadier than the log of the mean likelihood."""
        finite = self.values[np.isfinite(self.values)]
        return float(finite.mean() + math.log(len(finite) / len(self.values))) if len(finite) else -np.inf

    @property
    def deviation(self) -> float:
        """Of one filter that does not fail."""
        finite = self.values[np.isfinite(self.values)]
        return float(finite.std(ddof=1)) if len(finite) > 1 else 0.0

    @property
    def error(self) -> float:
        """Of the mean."""
        return self.deviation / math.sqrt(len(self.values))

    def exceeds(self, other: "Level", margin: float) -> bool:
        """Whether this is higher by ``margin`` and two standard errors."""
        return self.mean > other.mean + margin + 2 * math.hypot(self.error, other.error)

    def estimate(self) -> tuple[float, float]:
        """The log of the mean likelihood, and its standard error."""
        return float(np.logaddexp.reduce(self.values) - math.log(len(self.values))), pooled_error(self.values)


def _log_predictive(problem: Problem, row: tuple[jax.Array, dict[str, jax.Array]]) -> jax.Array:
    numbers, values = row
    params = with_values(problem.series.spec.model.params, values)
    return problem.series.log_predictive(params, problem.key_for(_VALUES, *numbers)).ravel()


class Surface:
    """Each filter has random numbers of its own, which depend only on the key, ``number`` and the filters before it.

    Attributes:
        particles: the count, or None for the user's controller.
        extent: as ``Space.extent``, for those in use.
        unitless: which of them are logs, logits or the like, for which 1 is a large change in any model.
        looped: which of them reach a loop with no fixed end.
        steps: the number of observed steps.
    """

    def __init__(
        self, problem: Problem, space: Space, looped: frozenset[str], number: int, particles: int | None, may_grow: bool
    ) -> None:
        self.problem, self.space, self.number, self.particles = problem, space, number, particles
        self.used, self.filters, self._may_grow = space.in_use, 0, may_grow
        self.extent = space.extent[:, self.used]
        self.unitless, self.looped = np.isfinite(self.extent[0]), np.isin(space.owners[self.used], list(looped))
        observations = problem.series.data.observations
        self.steps = int(np.isfinite(observations).reshape(*observations.shape[:2], -1).any(-1).sum())
        self._no_terms = np.full(math.prod(observations.shape[:2]), -np.inf, real_dtype())

    def whole(self, points: np.ndarray) -> np.ndarray:
        """Points as whole vectors of coordinates."""
        vectors = np.zeros((*points.shape[:-1], len(self.used)))
        vectors[..., self.used] = points
        return vectors

    def sizes(self, point: np.ndarray) -> np.ndarray:
        """``Space.sizes`` of the coordinates in use."""
        return self.space.sizes(self.whole(point))[self.used]

    def terms(self, points: np.ndarray) -> Task[np.ndarray]:
        """One filter's log-density of each step, at each point. It is minus infinity where the model fails."""
        leaves, values = named(self.problem.series.spec.model.params), self.space.values(self.whole(points))
        with np.errstate(over="ignore"):
            values = {name: rows.astype(leaves[name].dtype) for name, rows in values.items()}
        numbers = np.array([(self.number, self.filters + place) for place in range(len(points))], np.int32)
        self.filters += len(points)
        found = yield Request(_log_predictive, self.particles, (numbers, values), self._no_terms)
        return np.where(np.isfinite(found), found, -np.inf).astype(float)

    def levels(self, points: Any, filters: int) -> Task[list[Level]]:
        """So many ``filters`` at each point."""
        terms = yield from self.terms(np.repeat(np.asarray(points), filters, axis=0))
        return [Level(row) for row in terms.sum(1).reshape(-1, filters)]

    def grow(self, factor: float) -> bool:
        """Go on with about ``factor`` times the particles. False if the count is the user's, or at its limit."""
        if not self._may_grow or self.particles is None:
            return False
        most = max(_MOST_WORK // self.problem.steps, COUNTS[1])
        larger = [count for count in COUNTS if self.particles < count <= most]
        if larger:
            self.particles = next((count for count in larger if count >= factor * self.particles), larger[-1])
        return bool(larger)
