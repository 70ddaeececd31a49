"""Numbers that stand for a missing value."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpf.io.tables.errors import TableError, describe, option

_CUSTOMARY = [float(f"{'9' * whole}.{'9' * decimals}") for whole in range(2, 11) for decimals in range(6)]
_CUSTOMARY += [888, 999.25, 6999, 7777, 8888, 9990, 9998, 32767, 32768, 65535]

# These are judgements, set so that measurements seldom meet them: those do not repeat an extreme value exactly.
_MOST_MARKERS = 3  # As in -777, -888 and -999, for different reasons.
_FEWEST_LEVELS = 3  # Fewer distinct values have no range to speak of. A lone marker needs twice as many.
_WIDE, _NARROW = 3, 0.5  # Gaps, in ranges of all the other values.
_SPACINGS = 10  # A gap, in typical distances between neighbouring values.


def as_numbers(markers: Sequence[str]) -> list[float]:
    """The markers as numbers, so that -999 also finds -999.0. Text gives NaN, which equals nothing."""
    return [float(pd.to_numeric(marker.replace(",", "."), errors="coerce")) for marker in markers]


def check_markers(values: np.ndarray, column: pd.Series, genuine: Sequence[str]) -> str | None:
    """Refuse a number that evidently marks a missing value, and give the doubt about one that may.

    Evident are a customary marker, such as -999.99, and a negative number that comes thrice, far outside the rest.
    """
    values = np.where(np.isin(values, as_numbers(genuine)), np.nan, values)
    size = np.abs(values)
    suspect = np.isin(size, _CUSTOMARY) | np.isin(values, [-9.9, -9.99, -9.999]) | (size >= 1e20)  # As netCDF fills.
    others = values[~suspect & ~np.isnan(values)]
    far = values <= -99
    if len(others):
        distance = np.maximum(others.min() - values, values - others.max())
        far = distance > np.where(size <= 99, 0.7, 0.25) * size  # 99 is often a true value.
    found = suspect & far
    levels, counts = np.unique(values[~found & ~np.isnan(values)], return_counts=True)
    low, high = _apart(levels, counts, signed=True), -_apart(-levels[::-1], counts[::-1], signed=False)
    found |= np.isin(values, low[(low < 0) & (counts[: len(low)] > 2)])
    if found.any():
        raise TableError(_advice(values, found, column))
    doubtful = np.isin(values, [*low, *high])
    return _advice(values, doubtful, column) if doubtful.any() else None


def _apart(levels: np.ndarray, counts: np.ndarray, signed: bool) -> np.ndarray:
    """The lowest of the sorted distinct values, if each recurs or looks chosen, and a gap parts them from the rest.

    With `signed`, a narrower gap will do for whole negative numbers that recur.
    """
    for number in range(_MOST_MARKERS, 0, -1):
        lowest, rest = levels[:number], levels[number:]
        looks_chosen = (counts[:number] > 1) | (lowest % 100 == 0)
        recur = (counts[:number] > 1).all()
        if len(rest) < _FEWEST_LEVELS * (1 if recur else 2) or not looks_chosen.all():
            continue
        gap, extent = rest[0] - lowest[-1], np.ptp(rest)
        if gap > _WIDE * extent:
            return lowest
        isolated = gap > _SPACINGS * np.median(np.diff(rest)) and (rest[0] >= 0 or gap > _NARROW * extent)
        if signed and isolated and lowest[-1] < 0 and (lowest % 1 == 0).all() and recur:
            return lowest
    return levels[:0]


def _advice(values: np.ndarray, found: np.ndarray, column: pd.Series) -> str:
    markers = [int(value) if f"{value}".endswith(".0") else value for value in np.unique(values[found]).tolist()]
    marker = markers[0] if len(markers) == 1 else markers
    choice = f"Use {option('missing', marker)}, or {option('not_missing', marker)} if it is a true value"
    return f"{describe(column, found.argmax())} is far from the rest, and may mean missing. {choice}."
