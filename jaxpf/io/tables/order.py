"""The order of the rows. Advice to sort them, or to take them as they come, is given only where it would be right."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf.io.tables.cells import is_date
from jaxpf.io.tables.errors import TableError, describe, listing, option, quote
from jaxpf.io.tables.grid import SAMPLE_ROWS, counts_rows
from jaxpf.io.tables.names import calendar_field, names_counter, names_time

_CYCLIC = ("quarter", "month", "week", "day", "doy", "hour", "minute")


def direction(column: pd.Series) -> int:
    """1 if labels of any format count up, -1 if they count down, and otherwise 0.

    Neighbours that differ in one number vote. A majority of four to one allows for "Mar 31" before "Apr 1".
    """
    numbers = [[int(digits) for digits in re.findall(r"\d{1,18}", cell)] for cell in column.iloc[:SAMPLE_ROWS]]
    changes = [[new - old for old, new in zip(*pair, strict=False) if new != old] for pair in pairwise(numbers)]
    ups, downs = (sum(len(change) == 1 and sign * change[0] > 0 for change in changes) for sign in (1, -1))
    return 1 if ups > 4 * downs else -1 if downs > 4 * ups else 0


def as_they_come(column: pd.Series) -> str:
    """The advice to do without times, which shows what it assumes."""
    ends = f"from {quote(column.iloc[0])} to {quote(column.iloc[-1])}"
    return f"If the rows run forward in even steps, {ends}, take them as they come with {option('time', False)}."


def starts_anew(labels: pd.Index, name: str) -> bool:
    """Whether the times fall only because a count starts again: at midnight, at New Year, or within a fiscal year."""
    if labels.is_monotonic_increasing or labels.is_monotonic_decreasing:
        return False
    if isinstance(labels, pd.DatetimeIndex):
        months = np.diff(12 * labels.year + labels.month)
        in_step = len(set(months % 12)) == 1 and 0 < months[0] % 12 <= 3
        return bool((labels.day == 1).all() and in_step and months.min() > -12)
    if not isinstance(labels, pd.TimedeltaIndex) and calendar_field(name) not in _CYCLIC:
        return False
    steps = np.diff(labels.to_numpy()) / (labels.max() - labels.min())
    return bool((steps > 0).sum() > (steps < 0).sum() and steps[steps < 0].max() < -0.5)


def time_order(labels: pd.Index, column: pd.Series, sort: bool) -> tuple[NDArray[np.intp], str | None]:
    """The positions of the rows in order of time, and any doubt about it. Without `sort`, disorder is an error."""
    wraps = starts_anew(labels, column.name)
    if (repeated := labels.duplicated()).any():
        at, remedy = repeated.argmax(), "Keep one row for each time."
        if isinstance(labels, pd.DatetimeIndex) and labels.hour.any() and (labels[repeated].hour < 4).all():
            remedy = "If daylight saving ends there, write the times in UTC or with offsets. Else keep one of the rows."
        if wraps or labels[~repeated].is_monotonic_increasing and direction(column) >= 0 and _stay_close(labels):
            remedy += f" {as_they_come(column)}"
        earlier = column.index[(labels == labels[at]).argmax()]
        raise TableError(f"{describe(column, at)} repeats the time of row {earlier}. {remedy}")
    if labels.is_monotonic_increasing:
        return np.arange(len(labels)), None
    at = (labels[1:] < labels[:-1]).argmax() + 1
    problem = f"{describe(column, at)} is earlier than row {column.index[at - 1]}"
    if wraps:
        problem += f", as if the count started anew there. If so, give {option('time')} whole dates."
    if sort:
        return labels.argsort(), f"{problem} Sorting has moved those rows to the front." if wraps else None
    if wraps:
        raise TableError(f"{problem} {as_they_come(column)}")
    raise TableError(f"{problem}. Correct it, or order the rows with {option('sort', True)}.")


def _stay_close(labels: pd.Index) -> bool:
    """Whether the times never fall, or only by the hour that the clocks go back."""
    if isinstance(labels, pd.DatetimeIndex):
        return bool((labels[1:] - labels[:-1]).min() >= pd.Timedelta(hours=-1))
    return labels.is_monotonic_increasing


def without_time(spare: pd.DataFrame, by_choice: bool, sort: bool) -> str | None:
    """What to tell the reader of a table that has no time. `spare` has the columns without a role.

    Raises:
        TableError: If `sort` is set, since there is nothing to sort by.
    """
    if sort and by_choice:
        raise TableError(
            f"{option('sort')} orders the rows by their time, and none is read. Leave it out, or name one."
        )
    filled = [column[column != ""] for _, column in spare.items() if (column != "").any()]
    labels = [column for column in filled if _could_be_time(column, first=column.name == spare.columns[0])]
    backward = [column for column in labels if direction(column) < 0]
    remedy = f"Name the column, or list the columns that make it up, with {option('time')}"
    if filled:
        remedy += f", from {listing([column.name for column in filled])}"
    if len(labels) == 1 and labels[0].is_unique:
        remedy = f"If it is {quote(labels[0].name)}, use {option('time', labels[0].name)}"
        remedy += f" and {option('sort', True)}, since that runs backwards" * (bool(backward) and not sort)
    if sort:
        raise TableError(f"{option('sort')} orders the rows by their time, and no time column was found. {remedy}.")
    if by_choice:
        dated = [column for column in backward if is_date(column.iloc[0]) or names_time(column.name)]
        return f"the rows are taken as they come, but {quote(dated[0].name)} runs backwards." if dated else None
    if not filled:
        return None
    otherwise = "" if backward else f" If there is none, say so with {option('time', False)}."
    return f"no time column was found, so the rows are taken as even steps, first to last. {remedy}.{otherwise}"


def _could_be_time(column: pd.Series, first: bool) -> bool:
    """Whether the column counts steadily, and has the place, the name or the look of a time."""
    likely = first or names_time(column.name) or names_counter(column.name) or is_date(column.iloc[0])
    numbers = pd.to_numeric(column.iloc[:SAMPLE_ROWS], errors="coerce") if likely else None
    if numbers is None or not (numbers.hasnans or numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing):
        return False
    return direction(column) != 0 and not counts_rows(list(column.iloc[:SAMPLE_ROWS]), column.index)
