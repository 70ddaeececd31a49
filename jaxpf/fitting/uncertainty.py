"""A search's covariance, bounds and flat directions, in terms of the parameters' own entries."""

from typing import NamedTuple

import numpy as np

from jaxpf.fitting.search import State
from jaxpf.fitting.surface import Surface

_STEP = 0.01  # of a standard error, for the delta method's differences


class Uncertainty(NamedTuple):
    """Entries are in the order of ``Space.by_entry``."""

    covariance: np.ndarray
    """NaN in the rows and columns of those that are at a bound or not identified."""
    at_bound: dict[str, float]
    """The bound of each that is at one. It is infinite if the range has no end there, or a joint constraint ends it."""
    unidentified: list[tuple[str, ...]]
    """Sets of entries that can change together with no effect on the likelihood."""
    combinations: list[str]
    """For each such set, what of it is identified, if that is simple; or else nothing."""


def _changes(surface: Surface, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Of each entry along each column of ``directions``, to first order, with axes (entry, direction)."""
    if not directions.size:
        return np.zeros((len(surface.space.entry_names), 0))
    ahead, behind = (surface.space.entry_values(surface.whole(point + side * directions.T)) for side in (_STEP, -_STEP))
    return (ahead - behind).T / (2 * _STEP)


def _at_bound(surface: Surface, point: np.ndarray, sides: np.ndarray) -> dict[int, float]:
    """The entries that near a bound as these coordinates go to their ends."""
    space, found = surface.space, dict[int, float]()
    bounds = [space.by_entry(lambda _, each, side=side: each.bounds[side]) for side in (0, 1)]  # type: ignore[misc]
    for axis in np.flatnonzero(sides):
        inward = point - 3 * sides[axis] * np.eye(len(point))[axis]
        here, before = space.entry_values(surface.whole(np.array([point, inward])))
        nearing = {
            int(entry): float(bound[entry])
            for bound in bounds
            for entry in np.flatnonzero(np.abs(here - bound) < np.abs(before - bound) / 3)
        }
        moved = int(np.argmax(np.abs(here - before) / (np.abs(here) + np.abs(before) + 1e-300)))
        found |= nearing or {moved: float(np.sign(here[moved] - before[moved]) * np.inf)}
    return found


def _combination(names: np.ndarray, values: np.ndarray, along: np.ndarray, changes: np.ndarray, in_logs: bool) -> str:
    """What stays the same as two entries change by ``along``. ``changes`` is a root of their covariance."""
    ratio = float(f"{-along[0] / along[1] * (values[1] / values[0] if in_logs else 1):.2g}")
    ratio = float(np.sign(ratio)) if abs(abs(ratio) - 1) < 0.15 else ratio
    if in_logs:
        value = values[0] * values[1] ** ratio
        slopes = value * np.array([1, ratio]) / values
        text = {1.0: "their product", -1.0: "their ratio"}.get(ratio, f"{names[0]} * {names[1]} ** {ratio:g}")
    else:
        value, slopes = values[0] + ratio * values[1], np.array([1, ratio])
        formula = f"{names[0]} {'+' if ratio > 0 else '-'} {abs(ratio):g} * {names[1]}"
        text = {1.0: "their sum", -1.0: "their difference"}.get(ratio, formula)
    return f"{text}, {value:.4g} +/- {np.linalg.norm(slopes @ changes):.2g}"


def _linked(involved: np.ndarray, along: np.ndarray) -> list[np.ndarray]:
    """The involved entries in sets, such that no flat direction has to span two sets."""
    from scipy.sparse import csgraph

    rows = along[involved] / np.linalg.norm(along[involved], axis=1, keepdims=True)
    count, labels = csgraph.connected_components(np.abs(rows @ np.linalg.pinv(rows)) > 0.15)
    return [involved[labels == label] for label in range(count)]


def uncertainty(surface: Surface, state: State) -> Uncertainty | None:
    """By the delta method. None if the search did not get as far as a curvature."""
    if state.error_root is None or state.flat is None or state.sides is None:
        return None
    space, point = surface.space, state.best
    names, values = space.entry_names, space.entry_values(surface.whole(point))
    changes, along = _changes(surface, point, state.error_root), _changes(surface, point, state.flat)
    at_bound = _at_bound(surface, point, state.sides)
    # An entry takes part if the walk along the flat directions moved it by two of its errors, or the most of all.
    moved = np.linalg.norm(along, axis=1) / np.maximum(np.linalg.norm(changes, axis=1), 1e-300)
    takes_part = (moved > 2) | ((moved > 0) & (moved == moved.max()))
    takes_part[list(at_bound)] = False
    groups = _linked(np.flatnonzero(takes_part), along) if takes_part.any() else []
    combinations, lows = [], space.by_entry(lambda _, each: each.bounds[0])
    for group in groups:
        is_pair = len(group) == 2 and len(set(lows[group])) == 1 and lows[group[0]] in (0, -np.inf)
        direction = along[group, np.abs(along[group[0]]).argmax()]
        parts = names[group], values[group], direction, changes[group], lows[group[0]] == 0
        combinations.append(_combination(*parts) if is_pair else "")
    changes[[*at_bound, *np.flatnonzero(takes_part)]] = np.nan
    return Uncertainty(
        changes @ changes.T if changes.size else np.full((len(names), len(names)), np.nan),
        {str(names[entry]): bound for entry, bound in at_bound.items()},
        [tuple(map(str, names[group])) for group in groups],
        combinations,
    )
