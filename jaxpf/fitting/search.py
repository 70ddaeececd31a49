"""From starting points to a maximum that has been checked."""

import dataclasses
from typing import Any

import numpy as np

from jaxpf.fitting import ascent, iterated
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.quadratic import Climb
from jaxpf.fitting.scrutiny import RESOLUTION, Findings, scrutinise
from jaxpf.fitting.surface import FIRST_COUNT, Surface, Value

FEW_COORDINATES = 12
"""Up to this many, a quadratic through values of the likelihood finds the top, and its curvature the errors."""
_MOST_CLIMBS, _MOST_RESTARTS = 12, 5
_LAST_PAIRS = 128  # of values, since a curvature needs more of them than a top does


@dataclasses.dataclass
class Attempt:
    """The progress of one start."""

    point: np.ndarray
    path: list[np.ndarray] = dataclasses.field(default_factory=list)
    values: list[float] = dataclasses.field(default_factory=list)
    settled: bool = False
    findings: Findings | None = None
    covariance: np.ndarray | None = None

    @property
    def value(self) -> Value:
        """At the end."""
        assert self.findings is not None
        return self.findings.value

    @property
    def converged(self) -> bool:
        """Whether it came to rest, no point is better, and a better one could have been seen."""
        return (
            self.settled
            and self.findings is not None
            and self.findings.better is None
            and self.value.error <= RESOLUTION
        )


class Search:
    """Get near by iterated filtering or by gradients, then finish and check on values. ``bar`` counts iterations."""

    def __init__(self, problem: Problem, particles: Any, method: str, optimizer: Any, starts: int, bar: Any) -> None:
        spec, self._bar = problem.series.spec, bar
        self._own_count, self._few = particles is not None, problem.space.in_use.sum() <= FEW_COORDINATES
        count = int(spec.controller.initial) if self._own_count else FIRST_COUNT
        self._adaptive = spec.options.assess
        self._optimizer = optimizer
        self._gradients = problem if self._adaptive else problem.with_count(count, exactly=True)
        self.method = self._choose(method)
        fixed = problem.with_count(max(count, FIRST_COUNT) if self._adaptive else count)
        self._swarms = iterated.Swarms(fixed, starts) if self.method == "iterated" else None
        self.surface = Surface(problem if self._adaptive else fixed)
        self._generator = np.random.default_rng(problem.seed)

    def _choose(self, method: str) -> str:
        """Gradients help where values cannot tell, as there are too many parameters. An optimiser asks for them."""
        if method == "iterated" or (method == "auto" and self._few and self._optimizer is None):
            return "iterated"
        try:
            ascent.require_gradient(self._gradients)
        except ValueError as error:
            if method == "auto" and self._optimizer is None:
                return "iterated"
            raise ValueError(f'{error} Or pass method="iterated", which needs no gradient.') from None
        return "gradient"

    def run(self, points: np.ndarray, iterations: int) -> list[Attempt]:
        """An attempt from each of ``points``, of at most so many ``iterations``."""
        attempts = [Attempt(point) for point in points]
        self._approach(attempts, iterations)
        if not self._own_count:
            values = self.surface.pooled(np.array([each.point for each in attempts]), 4)
            self.surface.raise_count(attempts[np.argmax([each.log_likelihood for each in values])].point)
        for attempt in attempts:
            self._finish(attempt, iterations)
        return attempts

    def _note(self, attempts: list[Attempt], points: Any, values: Any) -> None:
        for attempt, point, value in zip(attempts, points, values, strict=True):
            attempt.path.append(np.asarray(point, float))
            attempt.values.append(float(value))
        self._bar.set_postfix_str(f"log-likelihood {max(values):.2f}", refresh=False)
        self._bar.update(max(len(attempt.path) for attempt in attempts) > self._bar.n)

    def _approach(self, attempts: list[Attempt], iterations: int) -> None:
        points, done = np.array([each.point for each in attempts]), len(attempts[0].path)

        def report(points: np.ndarray, values: np.ndarray) -> None:
            self._note(attempts, points, values)

        if self._swarms is not None:
            wanted = iterated.ROUNDS * (1 if self._few else 4)
            points = self._swarms.search(points, min(wanted, iterations - done), report)
            settled = [wanted <= iterations - done] * len(attempts)
        else:
            optimizer = self._optimizer or ascent.default_optimizer()
            points, settling = ascent.ascend(self._gradients, points, optimizer, range(done, iterations), report)
            settled = [each.converged for each in settling]
        for attempt, point, flag in zip(attempts, points, settled, strict=True):
            attempt.point, attempt.settled = point, flag

    def _finish(self, attempt: Attempt, iterations: int) -> None:
        """Climb and check in turn. Whenever the check finds a better point, go on from there."""

        def check() -> Findings:
            attempt.findings = scrutinise(self.surface, attempt.point, np.array(attempt.path), self._generator)
            return attempt.findings

        findings, climbed = check(), False
        for _ in range(_MOST_RESTARTS):
            if len(attempt.path) >= iterations or not np.isfinite(max(attempt.values + [attempt.value.log_likelihood])):
                attempt.settled &= climbed or not self._few
                return
            if findings.better is not None:
                far = np.abs(findings.better - attempt.point).max() > 1
                attempt.point, attempt.covariance = findings.better, None
                if far or not self._few:
                    self._approach([attempt], iterations)
                    findings, climbed = check(), False
                    continue
            elif climbed or not self._few:
                return
            self._climb(attempt, findings.axes, iterations)
            findings, climbed = check(), True
        attempt.settled &= climbed or not self._few

    def _climb(self, attempt: Attempt, axes: np.ndarray, iterations: int) -> None:
        climb = Climb(self.surface, attempt.point, axes, self._generator)
        for _ in range(min(_MOST_CLIMBS, iterations - len(attempt.path))):
            self._note([attempt], [climb.centre], [climb.advance()])
            if climb.settled:
                break
        attempt.settled = climb.settled
        if climb.settled:
            climb.advance(_LAST_PAIRS)
        attempt.point, attempt.covariance = climb.centre, climb.covariance
