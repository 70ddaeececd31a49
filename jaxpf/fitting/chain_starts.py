"""Start chains apart, so that R-hat can see a second mode (Gelman and Rubin, 1992).

More points than there are chains are taken from the prior, and each climbs on its own. Of those that arrive about as
high as the best, the chains get the ones that lie furthest apart.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpf.fitting.coordinates import named
from jaxpf.fitting.pmmh_kernel import Kernel, last_of
from jaxpf.fitting.priors import draw_points
from jaxpf.fitting.sampling import PRIOR, Request

CLIMBERS = 12
"""Derived: the 11 that come from the prior all miss one of two equal modes once in 2,000 times."""
_CANDIDATES = 8  # draws from the prior for each climber, which takes the likeliest
_TRIES = 3  # along one direction. After a new estimate, 36% of three short moves are accepted however noisy it is
_ACCEPTANCE = 0.25
"""Judgement: below those 36%, so that noise alone cannot shrink a step. A step is then about 4 standard deviations."""
_ITERATIONS_FOR_A_SWEEP = 40  # of warmup: by default 15 sweeps, over which a step can shrink by 10^5
_ROUNDS = 3  # of those sweeps, at most, while too few climbers have arrived
_FIRST_NUMBER = -(2**30)  # of their iterations, which no chain reaches

ONE_START = (
    "only one start reached this region, so R-hat could not have shown another mode. Pass starts that lie apart, or "
    "raise warmup."
)


class Starts(NamedTuple):
    """Where the chains begin."""

    position: np.ndarray
    deviations: np.ndarray
    """Roughly, each coordinate's under the posterior if the others are known."""
    origins: np.ndarray
    """The climber that each chain comes from."""


def is_far_behind(log_densities: np.ndarray, size: int) -> np.ndarray:
    """Which rows of recent log-densities lie too far below the best row to be in a mode that has any mass.

    A factor of e^-10 is negligible. A draw lies size / 2 below its mode on average, and a lower mode may be wider.
    """
    levels = np.sort(log_densities, axis=1)[:, log_densities.shape[1] // 2]
    best = log_densities[levels.argmax()]
    noise = best[np.isfinite(best)].std() if np.isfinite(best).any() else 0
    return ~(levels > levels.max() - 10 - 2 * size - 2 * noise)


def _first_points(request: Request, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
    """The climbers, and the step of each along each coordinate. Those that the user placed begin with short steps."""
    problem, space, starts = request.problem, request.problem.space, request.starts
    is_given = isinstance(starts, np.ndarray)
    own: Any = starts if is_given else space.joined(space.point(named(problem.series.spec.model.params)))[None]
    others = 0 if is_given else (starts or max(CLIMBERS, request.chains)) - 1
    drawn = draw_points(request.prior, space, problem.key_for(PRIOR), _CANDIDATES * max(others, CLIMBERS))
    if drawn is None:
        sizes = np.where(np.isfinite(space.extent[0]), 1, np.maximum(np.abs(own[0]), 1)) * space.in_use
        drawn = own[0] + 2 * sizes * np.random.default_rng(problem.seed).normal(
            size=(_CANDIDATES * max(others, CLIMBERS), len(sizes))
        )
    spreads = np.subtract(*np.quantile(drawn, (0.75, 0.25), axis=0))
    spreads = np.where(spreads > 0, spreads, 1) * space.in_use
    points, steps = [own], [np.tile(spreads / 50, (len(own), 1))]
    if others:
        candidates = drawn[: _CANDIDATES * others]
        heights = kernel.estimated(candidates, _FIRST_NUMBER - 1).log_density.reshape(others, _CANDIDATES)
        points.append(candidates.reshape(others, _CANDIDATES, -1)[np.arange(others), heights.argmax(1)])
        steps.append(np.tile(spreads / 2, (others, 1)))
    return np.concatenate(points), np.concatenate(steps)


class _Climbers:
    """Metropolis moves along each coordinate in turn, then along the way that the last two sweeps have gone.

    Each direction's step follows the share of its moves that are accepted (Roberts and Rosenthal, 2009). The estimate
    is renewed before each direction, as far from a mode a lucky one would hold a climber for ever.
    """

    def __init__(self, request: Request, kernel: Kernel) -> None:
        self._kernel, self._number = kernel, _FIRST_NUMBER
        self._used = np.flatnonzero(request.problem.space.in_use)
        self.position, self.steps = _first_points(request, kernel)
        self._trail, self._stride = [self.position], np.ones(len(self.position))
        self.heights: list[np.ndarray] = []

    def sweep(self) -> None:
        for entry in self._used:
            self.steps[:, entry] *= self._move_along(self.steps * (np.arange(self.steps.shape[1]) == entry))
        if len(self._used) > 1:
            way = self.position - self._trail[-2:][0]
            self._stride = np.clip(self._stride * self._move_along(self._stride[:, None] * way), 0.3, 5)
        self._trail.append(self.position)

    def _move_along(self, directions: np.ndarray) -> np.ndarray:
        """Gives the factor by which each climber's step should change."""
        chains = self._kernel.estimated(self.position, self._number)
        roots = directions[:, :, None] * (np.arange(directions.shape[1]) == 0)
        rows, chances = self._kernel.advance(chains, self._number + 1, _TRIES, roots)
        self.position, self._number = last_of(rows).position, self._number + 1 + _TRIES
        self.heights.append(chains.log_density.astype(float))
        return np.where(np.isfinite(rows.log_density[:, -1]), np.exp(3 * (chances.mean(1) - _ACCEPTANCE)), 1)


def _furthest_apart(points: np.ndarray, count: int) -> np.ndarray:
    """The first point, and then always the one that is furthest from those taken. If they run out, they repeat."""
    taken, distances = [0], np.full(len(points), np.inf)
    while len(taken) < min(count, len(points)):
        distances = np.minimum(distances, ((points - points[taken[-1]]) ** 2).sum(1))
        distances[taken] = -1
        taken.append(int(distances.argmax()))
    return np.resize(taken, count)


def find_starts(request: Request, count: int) -> Starts:
    """Climb with filters of ``count`` particles. Starts that the user has listed are all kept."""
    size, is_given = int(request.problem.space.in_use.sum()), isinstance(request.starts, np.ndarray)
    climbers = _Climbers(request, Kernel(request, count, max(CLIMBERS, request.chains)))
    # A sweep's cost grows with the number of coordinates, and beyond 20 there are fewer sweeps.
    sweeps = max(request.warmup // max(_ITERATIONS_FOR_A_SWEEP, 2 * size), 1)
    request.bar.set_description("starting")
    for _ in range(_ROUNDS):
        for _ in range(sweeps):
            climbers.sweep()
        heights = np.array(climbers.heights[-5:]).T
        arrived = np.flatnonzero(is_given | ~is_far_behind(heights, size))
        if len(arrived) >= min(max(request.chains, len(heights) // 2), len(heights)):
            break
    request.bar.set_description("")
    if is_given and not (is_possible := np.isfinite(heights).any(1)).all():
        raise ValueError(f"The posterior has no density at or near start {is_possible.argmin()}. Start it elsewhere.")
    if not len(arrived):
        raise ValueError("The log-likelihood is not finite where the chains went. Start from a fitted model.")
    deviations = np.median(climbers.steps[arrived], axis=0) / 4
    if not is_given:
        scaled = climbers.position[arrived] / np.where(deviations > 0, deviations, 1)
        arrived = arrived[_furthest_apart(scaled, request.chains)]
    return Starts(climbers.position[arrived], deviations, arrived)


def doubt_of_starts(request: Request, origins: np.ndarray) -> str:
    """Whether the chains have one origin, which the user did not ask for."""
    asked = isinstance(request.starts, int) and request.starts == 1
    return ONE_START if len(origins) > 1 and len(set(origins)) == 1 and not asked else ""
