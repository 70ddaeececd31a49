"""Values of the log-likelihood, with their Monte Carlo errors."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf._kernels.random import real_dtype
from jaxpf._runtime.batches import Batched
from jaxpf.fitting.problem import Problem
from jaxpf.inference.pooling import deviation, pooled_error

FIRST_COUNT = 2048
_MOST_COUNT, _MOST_WORK = 2**15, 2**24  # particles, and particle-steps in one filter
_VALUES = 0  # the first number of the keys


class Value(NamedTuple):
    """The log of several filters' mean likelihood."""

    log_likelihood: float
    error: float
    deviation: float
    """Of one filter."""


def _value(problem: Problem, row: tuple[Any, jax.Array]) -> jax.Array:
    number, point = row
    return problem.log_likelihood(point, problem.key_for(_VALUES, number))


class Surface:
    """Each filter that it runs has random numbers of its own."""

    def __init__(self, problem: Problem) -> None:
        self._filters = 0
        self.use(problem)

    def use(self, problem: Problem) -> None:
        """Go on with this filter, or these fixed parameters."""
        example = np.int32(0), np.zeros(len(problem.space.owners), real_dtype())
        self.problem, self._batched = problem, Batched(_value, problem, example, problem.capacity, 64)

    def values(self, points: np.ndarray) -> np.ndarray:
        """One filter's log-likelihood at each point."""
        numbers = np.arange(self._filters, self._filters + len(points), dtype=np.int32)
        self._filters += len(points)
        return self._batched((numbers, points.astype(real_dtype()))).astype(float)

    def pooled(self, points: np.ndarray, filters: int) -> list[Value]:
        """The value of so many ``filters`` at each point."""
        found = self.values(np.repeat(points, filters, axis=0)).reshape(-1, filters)
        means = np.logaddexp.reduce(found, axis=1) - math.log(filters)
        return [Value(float(mean), pooled_error(row), deviation(row)) for mean, row in zip(means, found, strict=True)]

    def raise_count(self, point: np.ndarray) -> None:
        """Use more particles until one filter's deviation at ``point`` is about 1, or too many are needed."""
        most = max(min(_MOST_COUNT, 2 ** int(math.log2(_MOST_WORK / self.problem.steps))), FIRST_COUNT)
        while (count := int(self.problem.series.spec.controller.initial)) < most:
            excess = min(self.pooled(point[None], 24)[0].deviation, 8) ** 2
            if excess < 2:
                return
            self.use(self.problem.with_count(min(count * 2 ** math.ceil(math.log2(excess)), most)))
