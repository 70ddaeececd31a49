"""Look beyond the quadratic where the likelihood is flat: for a bound, an endless ridge, or a better point.

In a log or a logit a bound lies at the end of a plateau, and so does a variance that starts a million times too small.
A slope tells neither from a maximum. Values further out do.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxpf.fitting.quadratic import LONGEST_UNITLESS, Quadratic
from jaxpf.fitting.requests import Task
from jaxpf.fitting.scoring import FLAT, TOLERANCE
from jaxpf.fitting.surface import Level, Surface

_WEAK = 0.5  # a standard error in a log. Below it, the bound is over 2 standard errors away
_FEWEST_STRIDES, _MOST_STRIDES, _MOST_LOOPED_STRIDES = 3, 18, 7  # of 1 in a log: factors of 20, 10⁸ and 1,000
_PLUNGE = 3.0  # a fall in log-likelihood that ends a scan
_MOST_DIRECTIONS, _CORRECTIONS = 6, 6
_REACH = 2.0  # along a direction, in whitened units. A parabola of curvature 1 falls by 2 there
_LEVEL_FALL = 0.5  # judgement: a parameter that stays within this of the top is within one standard error
_TELLING = 0.12  # a whitened unit in a log. Along a shorter one a log is as good as straight


class Edges(NamedTuple):
    """What lies around a maximum. If ``improved``, ``point`` is a better one and nothing else is known."""

    point: np.ndarray
    improved: bool = False
    sides: np.ndarray | None = None
    """For each coordinate, -1 or 1 if the likelihood is no lower at that end of its range, and else 0."""
    error_root: np.ndarray | None = None
    """A root of the covariance, without those coordinates and the flat directions."""
    flat: np.ndarray | None = None
    """The directions that the data do not identify, as columns."""
    on_plateau: bool = False
    """Whether some coordinate can go far towards a bound at little cost, whether or not it is at that bound."""


def _filters(noise: float) -> int:
    """Enough to measure a difference to about 0.15."""
    return int(np.clip(90 * noise**2, 6, 48))


class _Scan(NamedTuple):
    """Points along one coordinate, with a rough height for each."""

    points: np.ndarray
    strides: np.ndarray
    heights: np.ndarray
    level_side: int
    """-1 or 1 if the likelihood plunges on the other side alone, and else 0."""


def _scan(surface: Surface, point: np.ndarray, level: Level, axis: int) -> Task[_Scan]:
    """Stride both ways, on each side until the likelihood plunges, or has done so on the other."""
    unit, going, rows = np.eye(len(point))[axis], [-1, 1], list[tuple[np.ndarray, int, float]]()
    floor = level.mean - _PLUNGE - 2 * level.deviation
    for stride in range(1, 1 + (_MOST_LOOPED_STRIDES if surface.looped[axis] else _MOST_STRIDES)):
        points = [np.clip(point + side * stride * unit, *surface.extent) for side in going]
        heights = [each.mean for each in (yield from surface.levels(points, 2))]
        rows += zip(points, [side * stride for side in going], heights, strict=True)
        going = [side for side, height in zip(going, heights, strict=True) if height > floor]
        if not going or (len(going) == 1 and stride >= _FEWEST_STRIDES):
            break
    points_seen, strides, heights_seen = map(np.array, zip(*rows, strict=True))
    return _Scan(points_seen, strides, heights_seen, going[0] if len(going) == 1 else 0)


def leave_plateaus(surface: Surface, point: np.ndarray, scales: np.ndarray) -> Task[np.ndarray]:
    """Move each coordinate that lies on a plateau to its edge, where a slope can be seen.

    IF2 drifts onto plateaus. The way up from one may need other parameters to change too, which no scan would find.
    """
    for axis in np.flatnonzero(surface.unitless & (scales > _WEAK / 2)).tolist():
        (level,) = yield from surface.levels([point], 6)
        scan = yield from _scan(surface, point, level, axis)
        outward, high = scan.strides * scan.level_side, scan.heights > level.mean - _PLUNGE / 2 - level.deviation
        if scan.level_side and high[outward.argmax()] and (inward := np.flatnonzero(high & (outward < 0))).size:
            risen = scan.heights[inward].max() > level.mean + _PLUNGE
            point = scan.points[inward[scan.heights[inward].argmax() if risen else -1]]
    return point


def _along_ridge(
    surface: Surface, point: np.ndarray, move: np.ndarray, across: np.ndarray, scores: np.ndarray, filters: int
) -> Task[tuple[np.ndarray, Level]]:
    """The best of ``point + move`` and its corrections, which lie in the span of ``across``.

    Off a curved ridge each step's log-density changes as its score predicts, so a regression of the changes on the
    scores gives the way back (geodesic acceleration: Transtrum and Sethna, 2012).
    """
    own = (yield from surface.terms(np.tile(point, (filters, 1)))).mean(0)
    regressors, tried = across.T @ scores, list[tuple[np.ndarray, Level]]()
    trial, last, gain = point + move, None, 1.0
    for _ in range(_CORRECTIONS):
        terms = yield from surface.terms(np.tile(trial, (filters, 1)))
        tried.append((trial, Level(terms.sum(1))))
        if not np.isfinite(terms).all() or not np.isfinite(own).all() or tried[-1][1].mean > own.sum() - TOLERANCE:
            break
        changes = terms.mean(0) - own
        gram = regressors @ regressors.T + FLAT * np.eye(len(regressors))
        back = np.linalg.solve(gram, regressors @ (changes - changes.mean()))
        # Away from the point the scores may be of another size. The last correction has shown by how much (secant).
        if last is not None and (removed := last @ (last - back) / (last @ last)) > 0:
            gain *= np.clip(1 / removed, 0.25, 4)
        if np.linalg.norm(back) < 0.5:  # which could gain no more than 1/8
            break
        last, back = back, gain * back
        trial = trial - across @ back * min(1, 2 * _REACH / np.linalg.norm(back))
    return max(tried, key=lambda each: each[1].mean)


class _Ridge(NamedTuple):
    """What a walk both ways along one direction has shown."""

    curvature: float
    """That of a parabola with the same falls. It is 0 if the likelihood stayed level all the way."""
    higher: np.ndarray | None = None
    chord: np.ndarray | None = None
    """Where it stayed level: half the way from one end of the walk to the other."""


def _walk_ridge(
    surface: Surface, point: np.ndarray, level: Level, stride: np.ndarray, across: np.ndarray, scores: np.ndarray
) -> Task[_Ridge]:
    """Go twice as far each time, until the likelihood has clearly fallen or the parameters have changed greatly.

    ``stride`` is one whitened unit. On a curved ridge that is too short, so a small fall there proves nothing.
    """
    in_logs, filters = np.abs(stride * surface.unitless).max(), len(level.values)
    furthest = LONGEST_UNITLESS / in_logs if in_logs > _TELLING else _REACH
    # Outside logs a ridge may bend sharply, as that of a product does near 0. Shorter walks then show the way.
    reach, moves = min(_REACH, furthest) if in_logs > _TELLING else _REACH / 4, [stride, -stride]
    while True:
        falls = []
        for side, move in enumerate(moves):
            trial, there = yield from _along_ridge(surface, point, reach * move, across, scores, max(filters // 2, 6))
            if there.exceeds(level, TOLERANCE / 2):
                (there,) = yield from surface.levels([trial], filters)
                if there.exceeds(level, 0):
                    return _Ridge(0, trial)
            moves[side] = (trial - point) / reach
            falls.append(level.mean - there.mean)
        if reach >= furthest and max(falls) < _LEVEL_FALL:
            return _Ridge(0, chord=reach * (moves[0] - moves[1]) / 2)
        if reach >= furthest or sum(falls) > 3 * _LEVEL_FALL:
            return _Ridge(max(sum(falls), _LEVEL_FALL) / reach**2)
        reach = min(2 * reach, furthest)


def _suspects(curvature: np.ndarray, information: np.ndarray, relative: np.ndarray) -> np.ndarray:
    """Orthonormal columns: the flat directions, then those in which the scores show less than the falls.

    That is so along a curved ridge. ``relative`` is the root in shares of each parameter, since only long ridges bend.
    """
    values, vectors = np.linalg.eigh(curvature)
    flat, rest = vectors[:, values < 1.6 * FLAT], vectors[:, values >= 1.6 * FLAT]
    values, vectors = np.linalg.eigh(rest.T @ information @ rest)
    long = np.abs(relative @ rest @ vectors).max(0, initial=0) > _TELLING
    return np.hstack([flat, (rest @ vectors[:, values < np.where(long, 0.7, FLAT / 2)])[:, :_MOST_DIRECTIONS]])


def _bounds(surface: Surface, point: np.ndarray, level: Level, quadratic: Quadratic) -> Task[Edges]:
    curvatures, vectors = np.linalg.eigh(quadratic.curvature)
    errors = np.linalg.norm(quadratic.root @ vectors / np.maximum(curvatures, FLAT) ** 0.5, axis=1)
    sides, moved, filters = np.zeros(len(point), int), point.copy(), len(level.values)
    on_plateau = False
    for axis in np.flatnonzero(surface.unitless & (errors > _WEAK)).tolist():
        scan = yield from _scan(surface, point, level, axis)
        if scan.heights.max() > level.mean + TOLERANCE:
            highest = scan.points[scan.heights.argmax()]
            if (yield from surface.levels([highest], filters))[0].exceeds(level, TOLERANCE):
                return Edges(highest, improved=True)
        if side := scan.level_side:
            far = np.clip(point + 2 * _FEWEST_STRIDES * side * np.eye(len(point))[axis], *surface.extent)
            far = (point + far) / 2 if surface.looped[axis] else far
            (there,) = yield from surface.levels([far], filters)
            on_plateau |= not level.exceeds(there, _LEVEL_FALL)
            if there.mean > level.mean - TOLERANCE / 6 - np.hypot(there.error, level.error):
                sides[axis], moved[axis] = side, far[axis] if there.mean > level.mean else point[axis]
    return Edges(moved, sides=sides, on_plateau=on_plateau)


def survey(surface: Surface, point: np.ndarray, quadratic: Quadratic, scores: np.ndarray) -> Task[Edges]:
    """Find which coordinates are at a bound and which directions are flat, and the covariance of the rest."""
    filters = _filters(quadratic.noise)
    (level,) = yield from surface.levels([point], filters)
    bounds = yield from _bounds(surface, point, level, quadratic)
    if bounds.sides is None:
        return bounds
    held = quadratic.root[bounds.sides != 0]
    inside = linalg.null_space(held) if len(held) else np.eye(len(point))
    sizes = np.where(surface.unitless, 1, np.maximum(surface.sizes(point), np.finfo(np.float32).tiny))
    chords = list[np.ndarray]()
    while True:
        root, curvature = quadratic.root @ inside, inside.T @ quadratic.curvature @ inside
        suspects = _suspects(curvature, inside.T @ quadratic.information @ inside, root / sizes[:, None])
        measured, chord = np.zeros(suspects.shape[1]), None
        for place, direction in enumerate(suspects.T):
            stride, across = root @ direction, root @ linalg.null_space(direction[None])
            measured[place], higher, chord = yield from _walk_ridge(surface, point, level, stride, across, scores)
            if higher is not None:
                return Edges(higher, improved=True)
            if chord is not None:
                break
        if chord is None:
            break
        # Any later walk could slide along this ridge, and seem level too. So the ridge is taken out of the space.
        chords.append(chord)
        inside = inside @ linalg.null_space(np.linalg.lstsq(root, chord)[0][None])

    # A walk lets the other directions adapt, so it gives its own direction's whole variance.
    rest = linalg.null_space(suspects.T) if suspects.size else np.eye(len(curvature))
    values, vectors = np.linalg.eigh(rest.T @ curvature @ rest)
    walked = suspects / np.minimum(measured, 1) ** 0.5
    error_root = root @ np.hstack([rest @ vectors / values**0.5, walked])
    return bounds._replace(error_root=error_root, flat=np.reshape(chords, (len(chords), len(point))).T)
