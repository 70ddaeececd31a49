"""From one starting point to a maximum that has been checked: get near, finish by scoring, survey, compare."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxpf.fitting import ascent, cooling, if2
from jaxpf.fitting.edges import leave_plateaus, survey
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.requests import Task
from jaxpf.fitting.scales import measure_scales
from jaxpf.fitting.scoring import TOLERANCE, Climbed, climb, newton_step
from jaxpf.fitting.surface import Level, Surface

MOST_COORDINATES = 2000
"""Scoring costs 4 filters a round for each, and the cube of their number in linear algebra."""
MOST_ERROR = 0.5
"""Judgement, for the final log-likelihood. One filter then varies by 1.5, whose bias can hide a gain of 1."""
_MOST_CLIMBS = 6
_CLEARLY = 2.0  # a gap in log-likelihood: two standard errors in one parameter
_FILTERS_TO_LOOK, _FILTERS_TO_REPORT = 6, 24


class Plan(NamedTuple):
    """How all the searches of one call proceed."""

    method: str
    iterations: int
    walk: cooling.Walk
    reach: if2.Reach | None
    swarm_count: int
    optimizer: Any
    differentiated: Problem


@dataclasses.dataclass
class State:
    """All that is known of one search, in the coordinates in use. Its fields are numbers, text and arrays.

    Attributes:
        stage: "start", "approach", "near", "scoring", "checking" or "done".
        start, point: where it began, and where it is.
        best, best_values: the highest point so far, and the filters that showed it. At the end, the result.
        path, values: each iteration's point, and one filter's log-likelihood there.
        particles, filters: the surface's count, and how many filters it has run.
        ending: as in scoring, or else "wandering", "too many", "evaluated" or "impossible".
        gain, rising: what the last quadratic promised, and the coordinate that would have moved most.
        sides, error_root, flat, on_plateau: as in ``Edges``.
        twisted: whether it finishes with the twisted filter. None until that has been decided.
    """

    start: np.ndarray
    point: np.ndarray
    best: np.ndarray
    best_values: np.ndarray = dataclasses.field(default_factory=lambda: np.full(2, -np.inf))
    stage: str = "start"
    path: list[np.ndarray] = dataclasses.field(default_factory=list)
    values: list[float] = dataclasses.field(default_factory=list)
    particles: int | None = None
    filters: int = 0
    ending: str = ""
    gain: float = 0.0
    rising: int = 0
    sides: np.ndarray | None = None
    error_root: np.ndarray | None = None
    flat: np.ndarray | None = None
    twisted: bool | None = None
    on_plateau: bool = False


class Search:
    """One start, or one value of a profile. ``approach`` and ``finish`` go on from whatever ``state`` holds."""

    def __init__(self, surface: Surface, plan: Plan, start: np.ndarray) -> None:
        self.surface, self.plan = surface, plan
        self.state = State(start, start, start, particles=surface.particles)
        self._last_scales: tuple[np.ndarray, np.ndarray] | None = None

    def approach(self) -> Task[None]:
        """Get near a maximum."""
        state, surface = self.state, self.surface
        surface.particles, surface.filters = state.particles, state.filters
        if state.stage == "start":
            yield from self._look(state.start)
            state.stage = "approach"
        if state.stage == "approach" and len(state.start):
            end = yield from self._get_near()
            yield from self._look(end)
            state.point = state.best if np.isfinite(state.best_values).any() else end
        if state.stage == "approach":
            state.stage = "near"

    def turn_to_twisted(self, particles: int) -> None:
        """Go on with another filter, whose log-likelihoods cannot be compared with those seen so far."""
        self.surface.particles = self.state.particles = particles
        self.state.best_values, self._last_scales = np.full(2, -np.inf), None

    def finish(self) -> Task[None]:
        """Take the search from there to its end."""
        state, surface = self.state, self.surface
        if state.stage == "near" and state.twisted:
            yield from self._look(state.point)
            yield from self._look(state.start)
            state.point = state.best
        if state.stage != "done":
            yield from self._climb_and_check() if 0 < len(state.start) <= MOST_COORDINATES else self._only_evaluate()
            state.ending = state.ending if np.isfinite(state.best_values).any() else "impossible"
            state.stage, state.particles = "done", surface.particles

    def _note(self, point: np.ndarray, value: float) -> None:
        state = self.state
        state.path.append(point)
        state.values.append(value)
        state.point, state.particles, state.filters = point, self.surface.particles, self.surface.filters

    def _scales(self, point: np.ndarray, guess: np.ndarray | None = None) -> Task[np.ndarray]:
        """Measured anew, unless this is the point at which they last were."""
        if self._last_scales is None or self._last_scales[0] is not point:
            self._last_scales = point, (yield from measure_scales(self.surface, point, guess))
        return self._last_scales[1]

    def _keep_if_best(self, point: np.ndarray, level: Level) -> None:
        best = Level(self.state.best_values)
        if level.mean - level.error > best.mean - best.error:
            self.state.best, self.state.best_values = point, level.values

    def _look(self, point: np.ndarray) -> Task[bool]:
        """Keep ``point`` if it is the best so far. True if the start still is, and clearly."""
        state, (level,) = self.state, (yield from self.surface.levels([point], _FILTERS_TO_LOOK))
        self._keep_if_best(point, level)
        return np.array_equal(state.best, state.start) and Level(state.best_values).exceeds(level, _CLEARLY)

    def _note_round(self, centre: np.ndarray, level: Level) -> bool:
        self._keep_if_best(centre, level)
        if allowed := len(self.state.path) < self.plan.iterations:
            self._note(centre, float(level.values[0]))
        return allowed

    def _get_near(self) -> Task[np.ndarray]:
        plan, surface, point, done = self.plan, self.surface, self.state.point, len(self.state.path)
        if plan.reach is not None:
            passes = range(done, min(plan.walk.passes, plan.iterations))
            settings = plan.reach, plan.walk, plan.swarm_count
            measure = len(passes) > 0 and plan.walk.needs_scales(surface)
            scales = (yield from self._scales(point)) if measure else np.ones(len(point))
            return (yield from cooling.iterate(surface, *settings, point, scales, passes, self._note, self._look))
        few = len(point) <= MOST_COORDINATES
        scales = (yield from self._scales(point)) if few else np.full(len(point), np.inf)
        optimizing, steps = (plan.differentiated, plan.optimizer), range(done, plan.iterations)
        return (yield from ascent.ascend(surface, *optimizing, point, scales, steps, self._note, self._look))

    def _only_evaluate(self) -> Task[None]:
        state, surface = self.state, self.surface
        while True:
            (level,) = yield from surface.levels([state.best], _FILTERS_TO_REPORT)
            excess = level.deviation**2 if np.isfinite(level.values).all() else 4
            if excess < 2 or not surface.grow(excess):
                break
        state.best_values, state.ending = level.values, "too many" if len(state.start) else "evaluated"

    def _climb_and_check(self) -> Task[None]:
        """Climb and check in turn. Whenever a check finds a better point, go on from there."""
        state, surface = self.state, self.surface
        generator = np.random.default_rng([*surface.problem.seed, surface.number, len(state.path)])
        scales = yield from self._scales(state.point)
        if state.stage == "near" and len(state.path) < self.plan.iterations:
            state.point = yield from leave_plateaus(surface, state.point, scales)
        for _ in range(_MOST_CLIMBS):
            state.stage, state.sides, state.error_root, state.flat = "scoring", None, None, None
            scales = yield from self._scales(state.point, scales)
            climbed = yield from climb(surface, state.point, scales, generator, self._note_round)
            state.stage, state.point, state.ending = "checking", climbed.point, climbed.ending
            improved = yield from self._survey(climbed)
            improved |= yield from self._compare()
            if state.ending == "iterations" or not (improved or self._grows()):
                return
        state.ending, state.sides, state.error_root, state.flat = "wandering", None, None, None

    def _grows(self) -> bool:
        """Raise the count if the result is too noisy to be called a maximum. False if it is not, or cannot be."""
        error = Level(self.state.best_values).estimate()[1]
        return bool(np.isfinite(self.state.best_values).any()) and error > MOST_ERROR and self.surface.grow(4)

    def _survey(self, climbed: Climbed) -> Task[bool]:
        """Whether a better point was found beyond the quadratic."""
        state, quadratic = self.state, climbed.quadratic
        if quadratic is None or climbed.scores is None:
            return False
        step = newton_step(quadratic)
        shares = quadratic.root @ step.move * np.linalg.solve(quadratic.root.T, quadratic.slope)
        state.gain, state.rising = step.gain if step.gain > 2 * step.error else 0.0, int(shares.argmax())
        if climbed.ending == "iterations":
            return False
        edges = yield from survey(self.surface, climbed.point, quadratic, climbed.scores)
        state.point, state.sides, state.error_root, state.flat = edges.point, edges.sides, edges.error_root, edges.flat
        state.on_plateau = edges.on_plateau
        return edges.improved

    def _compare(self) -> Task[bool]:
        """Settle the result between the end, the start and the best point on the way. True if the end has lost.

        All get fresh filters, since the best of many noisy values owes something to luck.
        """
        state, surface = self.state, self.surface
        (level,) = yield from surface.levels([state.point], _FILTERS_TO_REPORT)
        rivals, lost = [state.start, state.best], False
        for rival, glance in zip(rivals, (yield from surface.levels(rivals, 4)), strict=True):
            if glance.mean > level.mean:
                (there,) = yield from surface.levels([rival], _FILTERS_TO_REPORT)
                if there.exceeds(level, TOLERANCE / 2) or (state.error_root is None and there.mean > level.mean):
                    lost |= there.exceeds(level, TOLERANCE / 2)
                    state.point, level = rival, there
        state.best, state.best_values = state.point, level.values
        return lost
