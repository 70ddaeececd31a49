"""Fisher scoring on a noisy log-likelihood: the finishing method, for any number of parameters.

Each round measures a quadratic around the centre. If the gain that it predicts stands out from its Monte Carlo error,
the centre moves, by a line search. If an upper confidence bound on that gain is small, the search has converged.
Otherwise the next round adds filters at the same centre. This is the rule of ascent-based Monte Carlo EM (Caffo, Jank
and Jones, 2005). The curvature sets the spread of the next round's points, so nothing depends on units or offsets.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jaxpf.fitting.quadratic import FEWEST_PAIRS, Probe, Quadratic, fit_quadratic, nearby, probe
from jaxpf.fitting.requests import Task
from jaxpf.fitting.surface import Level, Surface

TOLERANCE = 0.3
"""Judgement: the most log-likelihood that may be left to gain: under one standard error in one parameter."""
FLAT = 0.25
"""Judgement: a whitened curvature below this is not told from 0. Steps and gains take it to be this much."""
_WORTH_A_STEP, _MOST_NOISE_LOSS = TOLERANCE / 2, TOLERANCE / 2.5
_NOISY = 1.25  # one filter's deviation s. Its mean is s²/2 too low, which draws a search towards where s is small
_WIDEST = 100.0  # a spread in units of the coordinate's scale. A ridge that is longer counts as endless
_LONGEST_UNITLESS_STEP = 2.0  # a factor of 7
_FAR = 2.0  # a predicted gain: two standard errors in one parameter
_PATIENCE = 50  # rounds without a better centre
_CURVATURE_ERROR = 0.15  # which leaves a standard error good to 7%
_MOST_PROBES, _MOST_WORK = 12, 2**28  # to reach that: rounds, and particle-steps

Ending = Literal["converged", "iterations", "stalled", "walled"]


class Step(NamedTuple):
    """Newton's step, whitened, and what it promises."""

    move: np.ndarray
    gain: float
    """Less what the slope's noise adds to it on average."""
    noise_loss: float
    """That addition, which is also what a full step would lose to the noise."""
    error: float
    """Of the gain, if there is truly none."""
    most_gain: float
    """A 95% upper bound."""

    @property
    def is_small(self) -> bool:
        """Whether little is left to gain, and the filters have been enough to tell."""
        return self.most_gain < TOLERANCE and self.noise_loss < _MOST_NOISE_LOSS


class Climbed(NamedTuple):
    """Where scoring ended, and why."""

    point: np.ndarray
    ending: Ending
    quadratic: Quadratic | None = None
    scores: np.ndarray | None = None
    """Of each step, with axes (coordinate, step)."""


def newton_step(quadratic: Quadratic) -> Step:
    """The step to the quadratic's top. It leaves out the flat directions in which no slope can be seen.

    A straight line leaves a curved ridge, so the falls overstate the curvature along it, which the scores do not.
    Where the falls show more than the scores, the mean of the two is taken.
    """
    excess, vectors = np.linalg.eigh(quadratic.curvature - quadratic.information)
    curvatures, vectors = np.linalg.eigh(quadratic.curvature - vectors * np.maximum(excess, 0) @ vectors.T / 2)
    flat, to_gains = curvatures < FLAT, vectors / np.maximum(curvatures, FLAT) ** 0.5
    slope, covariance = quadratic.slope @ to_gains, to_gains.T @ quadratic.slope_covariance @ to_gains
    noise_loss = float(np.trace(covariance) / 2)
    gain, error = float(slope @ slope / 2 - noise_loss), float(np.sum(covariance**2) / 2) ** 0.5
    share = max(gain, 0) / max(gain + noise_loss, 1e-12)  # James and Stein's
    most_gain = max(gain, 0) + 1.645 * (error**2 + share * slope @ covariance @ slope) ** 0.5
    unseen = flat & (slope**2 < np.maximum(4 * np.diag(covariance), TOLERANCE / 10))
    return Step(max(share, 0.5) * to_gains @ np.where(unseen, 0, slope), gain, noise_loss, error, most_gain)


def _reshaped(surface: Surface, quadratic: Quadratic, scales: np.ndarray) -> np.ndarray:
    """The root that whitens this curvature, as far as one round's evidence goes and a spread is allowed.

    Where the scores show far more than the falls, the pairs may reach over a peak on to a plateau, which would bias
    every slope. There the spread is narrowed, by at most √2, since outliers too raise the scores.
    """
    curvatures, vectors = np.linalg.eigh(quadratic.curvature)
    whitening = vectors / np.clip(curvatures, 0.3, 16) ** 0.5
    ratios, vectors = np.linalg.eigh(whitening.T @ quadratic.information @ whitening)
    root = quadratic.root @ whitening @ vectors / np.clip(ratios / 2, 1, 2) ** 0.5
    measured = 1 / np.linalg.norm(np.linalg.inv(root), axis=0)
    widest = np.where(surface.unitless, 1, _WIDEST * np.minimum(measured, 10 * scales))[:, None]
    left, spreads, _ = np.linalg.svd(root / widest)
    return widest * left * np.minimum(spreads, 1)


def _within_reach(surface: Surface, centre: np.ndarray, move: np.ndarray) -> np.ndarray:
    longest = np.where(surface.unitless, _LONGEST_UNITLESS_STEP, np.inf)
    longest = np.where(surface.looped, np.minimum(longest, 2 * np.maximum(surface.sizes(centre), 1)), longest)
    return np.clip(centre + move / max(np.max(np.abs(move) / longest), 1), *surface.extent)


def _line_search(
    surface: Surface, quadratic: Quadratic, level: Level, move: np.ndarray, earlier: np.ndarray, filters: int
) -> Task[tuple[np.ndarray, float]]:
    """The next centre, and the multiple of ``move`` that it took. That is 1 unless another is clearly better.

    Points further along the way from an ``earlier`` centre are tried too. Steps zigzag along a curved ridge, and two
    in a row follow it (the method of parallel tangents: Shah, Buehler and Kempthorne, 1964).
    """
    centre, onward = quadratic.centre, quadratic.centre + move - earlier
    multiples = [1, 0.1, 0.4, 2, 4, 1, 1]
    moves = [multiple * move for multiple in multiples[:5]] + [move + onward / 2, move + 1.5 * onward]
    points = [_within_reach(surface, centre, each) for each in moves]
    heights = np.array([each.mean for each in (yield from surface.levels(points, filters))])
    error = quadratic.noise * (2 / filters) ** 0.5
    heights[0] += 1.5 * error
    best = int(heights.argmax())
    return (centre, 0) if heights[best] < level.mean - error / 2 else (points[best], multiples[best])


def _knows_curvature(surface: Surface, quadratic: Quadratic, probes: list[Probe]) -> bool:
    """Whether it is good enough for standard errors, or has had its share of the work."""
    filters = sum(2 * len(each.falls) + len(each.level.values) for each in probes)
    work = filters * (surface.particles or surface.problem.capacity) * surface.problem.steps
    return quadratic.curvature_error < _CURVATURE_ERROR or len(probes) >= _MOST_PROBES or work > _MOST_WORK


def climb(
    surface: Surface,
    centre: np.ndarray,
    scales: np.ndarray,
    generator: np.random.Generator,
    note: Callable[[np.ndarray, Level], bool],
) -> Task[Climbed]:
    """Climb from ``centre``. Each round is passed to ``note``, which returns False if it is one too many."""
    root = np.diag(scales)
    probes, centres = list[Probe](), [centre]
    noise, trust, record, patience = 1.0, 3 * len(centre) ** 0.5, -np.inf, _PATIENCE
    is_far = False
    while True:
        # Far from the top the slope stands out from the noise, so half the filters find the way as well.
        rough, is_far = is_far and len(centre) >= FEWEST_PAIRS, False
        latest, scores = yield from probe(surface, centre, root, noise, generator, rough)
        go_on, patience = note(centre, latest.level), patience - 1
        if go_on and not np.isfinite(latest.level.values).all() and surface.grow(4):
            probes = []
            continue
        if len(latest.falls) + rough <= len(centre):  # the model fails at most of the points around
            if not (go_on and patience > 0 and np.isfinite(latest.level.mean)):
                return Climbed(centre, "walled" if go_on else "iterations")
            root, patience = root / 4, patience - _PATIENCE // 5
            continue
        probes = nearby([*probes, latest], root)
        quadratic = fit_quadratic(probes, root, surface.steps)
        level = Level(np.concatenate([each.level.values for each in probes if each.centre is centre]))
        step, noise = newton_step(quadratic), quadratic.noise
        if level.mean - 2 * level.error > record + TOLERANCE:
            record, patience = level.mean - 2 * level.error, _PATIENCE
        if not go_on or patience <= 0:
            return Climbed(centre, "stalled" if go_on else "iterations", quadratic, scores)

        root = _reshaped(surface, quadratic, scales)
        stretches = np.linalg.svd(np.linalg.solve(quadratic.root, root), compute_uv=False)
        in_shape = len(probes) > 1 and stretches.min() > 0.6 and stretches.max() < 1.5
        # A single filter that falls far short does not decide the count.
        usual = np.quantile([each.level.deviation for each in probes], 0.5, method="lower") if len(probes) > 1 else 0
        promising = step.gain > max(_WORTH_A_STEP, 1.5 * step.error)
        # Few particles are cheap, so they serve for as long as the gain outweighs a quarter of their bias.
        exhausted = not rough and (not promising or step.gain < noise**2 / 8)
        if usual > _NOISY and exhausted and surface.grow(min(usual**2 / _NOISY**2, 16)):
            probes, noise, patience = [], noise / 2, _PATIENCE
            continue

        move = quadratic.root @ step.move * min(1, trust / max(np.linalg.norm(step.move), 1e-12))
        if promising:
            filters = 2 if rough else 2 + len(centre) // 8
            centre, multiple = yield from _line_search(surface, quadratic, level, move, centres[-2:][0], filters)
            is_far = multiple > 0 and step.gain > max(_FAR, 3 * step.noise_loss)
            centres += [centre] if multiple else []
            taken = min(trust, float(np.linalg.norm(step.move)))
            trust = max(trust, 2 * multiple * taken) if multiple >= 1 else max(taken / 2, 0.5)
        elif not rough and in_shape and step.is_small and _knows_curvature(surface, quadratic, probes):
            return Climbed(_within_reach(surface, centre, move), "converged", quadratic, scores)
        probes = [] if rough else probes
