"""Whether any other point is better than a fit's end, judged by values of the likelihood and their errors."""

from typing import NamedTuple

import numpy as np

from jaxpf.fitting.quadratic import WIDEST
from jaxpf.fitting.surface import Surface, Value

_SCALES = np.array([0.03, 0.15, 0.6, 2.0, 5.0, 9.0, 14.0])  # the largest free a parameter that starts far too small
_MOST_AXES, _FINALISTS, _FILTERS = 24, 6, 16
_MATTERS = 0.15  # a smaller gain in log-likelihood does not
RESOLUTION = 0.5
"""With a larger standard error at the end, the comparison could not have seen a better point."""


class Findings(NamedTuple):
    """``better`` is None if no point was, and ``where`` says which it is."""

    value: Value
    better: np.ndarray | None
    where: str
    axes: np.ndarray
    """Along each axis that was tried, about one standard error."""


def _directions(surface: Surface, generator: np.random.Generator) -> tuple[np.ndarray, list[str]]:
    """Each coordinate's axis. If there are many, those of the smallest parameters, and a random one within each."""
    space = surface.problem.space
    owners, used = space.owners, np.flatnonzero(space.in_use)
    if len(used) > _MOST_AXES:
        used = np.array(sorted(used, key=lambda entry: np.sum(owners == owners[entry])))[: _MOST_AXES // 2]
    axes, names = np.zeros((len(used), len(owners))), list(owners[used])
    axes[np.arange(len(used)), used] = 1
    if len(used) < space.in_use.sum():
        larger = [name for name, _ in space.shapes if np.sum(owners == name) > 1][: _MOST_AXES // 2]
        mixed = np.array([generator.normal(size=len(owners)) * (owners == name) for name in larger]).reshape(
            -1, len(owners)
        )
        axes, names = np.concatenate([axes, mixed / np.linalg.norm(mixed, axis=1, keepdims=True)]), names + larger
    return axes, names


def _widths(drops: np.ndarray, noise: float) -> np.ndarray:
    """From the falls at each scale on either side, with axes (direction, side, scale)."""
    steeper = np.minimum(drops.max(axis=1), 1e12)
    tells = steeper > 2 + 2 * noise
    first = tells.argmax(axis=1)
    width = _SCALES[first] / np.sqrt(2 * np.maximum(steeper[np.arange(len(drops)), first], 1))
    floor = np.where(first > 0, _SCALES[first - 1] / 3, 1e-4)
    return np.where(tells.any(axis=1), np.clip(width, floor, WIDEST), WIDEST)


def scrutinise(surface: Surface, end: np.ndarray, path: np.ndarray, generator: np.random.Generator) -> Findings:
    """Compare ``end`` with the start, with points on the ``path``, and with its neighbours at several scales.

    One filter screens each. The most promising get more filters, which know nothing of the screening's luck.
    """
    directions, names = _directions(surface, generator)
    moves = directions[:, None, None] * np.array([-1, 1])[:, None, None] * _SCALES[:, None]
    on_the_way = path[np.unique(np.linspace(0, len(path) - 1, 12).astype(int))]
    points = np.concatenate([(end + moves).reshape(-1, len(end)), on_the_way])
    places = [f"along {name}" for name in names for _ in range(2 * len(_SCALES))]
    places += ["back at the start"] + ["at a point on the way"] * (len(on_the_way) - 1)

    (value,), screened = surface.pooled(end[None], 2 * _FILTERS), surface.values(points)
    noise = min(value.deviation, 10)
    typical = value.log_likelihood - min(noise**2 / 2, noise) if np.isfinite(value.log_likelihood) else -1e30
    axes = directions.T * _widths((typical - screened[: -len(on_the_way)]).reshape(moves.shape[:3]), noise)

    # A neighbour that is much nearer than the noise can tell would only take the place of one that might be better.
    reach = np.linalg.norm((points - end) @ np.linalg.pinv(axes).T, axis=1)
    promise = np.where((reach > 0.25) | (screened > typical + 3 * noise), screened, -np.inf)
    finalists = [each for each in np.argsort(-promise)[:_FINALISTS] if promise[each] > typical - 2 * noise]
    if finalists:
        found = surface.pooled(points[finalists], _FILTERS)
        lower = [each.log_likelihood - 3 * np.hypot(min(each.error, 3), min(value.error, 3)) for each in found]
        best = max(range(len(found)), key=lower.__getitem__)
        if lower[best] > value.log_likelihood and found[best].log_likelihood > value.log_likelihood + _MATTERS:
            return Findings(value, points[finalists[best]], places[finalists[best]], axes)
    return Findings(value, None, "", axes)
