"""The order of the rows. Advice to sort them, or to take them as they come, is given only where it would be right."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxpf.io.tables.cells import is_date
from jaxpf.io.tables.errors import TableError, describe, listing, option, quote
from jaxpf.io.tables.grid import SAMPLE_ROWS, counts_rows
from jaxpf.io.tables.names import calendar_field, names_counter, names_time
from jaxpf.io.tables.options import as_texts

_CYCLIC = ("quarter", "month", "week", "day", "doy", "hour", "minute")
_RANGES = [(1600, 2199), (1, 12), (1, 31), (0, 24), (0, 59), (0, 60)]  # From the year to the second.


def direction(column: pd.Series) -> int:
    """1 if labels of any format count up, -1 if they count down, and otherwise 0.

    Neighbours that differ in one number vote. A majority of four to one allows for "Mar 31" before "Apr 1".
    """
    numbers = [[int(digits) for digits in re.findall(r"\d{1,18}", cell)] for cell in column.iloc[:SAMPLE_ROWS]]
    changes = [[new - old for old, new in zip(*pair, strict=False) if new != old] for pair in pairwise(numbers)]
    ups, downs = (sum(len(change) == 1 and sign * change[0] > 0 for change in changes) for sign in (1, -1))
    return 1 if ups > 4 * downs else -1 if downs > 4 * ups else 0


def calendar_run(columns: Sequence[pd.Series]) -> list[pd.Series]:
    """The first of the columns that could be a year, a month, a day and so on."""
    run: list[pd.Series] = []
    for column, (low, high) in zip(columns, _RANGES, strict=False):
        numbers = pd.to_numeric(column, errors="coerce")
        if not (numbers.between(low, high) & (numbers % 1 == 0)).all():
            break
        run.append(column)
    is_of_quarters = len(run) == 2 and run[0].nunique() > 1 and pd.to_numeric(run[1]).max() <= 4
    return [] if is_of_quarters else run


def as_they_come(column: pd.Series) -> str:
    """The advice to do without times, which shows what it assumes."""
    ends = f"from {quote(column.iloc[0])} to {quote(column.iloc[-1])}"
    return f"If the rows run forward in even steps, {ends}, take them as they come with {option('time', False)}."


def starts_anew(labels: pd.Index, name: str) -> bool:
    """Whether times fall only where a count starts again: at noon, midnight or New Year, or within a fiscal year."""
    if labels.is_monotonic_increasing or labels.is_monotonic_decreasing:
        return False
    if isinstance(labels, pd.DatetimeIndex) and (labels.year == 1900).all():  # As from a format without a year.
        labels = labels - labels.min()
    if isinstance(labels, pd.DatetimeIndex):
        months = np.diff(12 * labels.year + labels.month)
        in_step = len(set(months % 12)) == 1 and 0 < months[0] % 12 <= 3
        falls = labels[:-1][labels[1:] < labels[:-1]]
        lacks_pm = labels.normalize().is_monotonic_increasing and (falls.hour == 12).all() and labels.hour.max() == 12
        return bool(lacks_pm or ((labels.day == 1).all() and in_step and months.min() > -12))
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
            wraps = (labels[1:] - labels[:-1]).min() >= pd.Timedelta(hours=-1)
        if wraps:
            remedy += f" {as_they_come(column)}"
        earlier = column.index[(labels == labels[at]).argmax()]
        raise TableError(f"{describe(column, at)} repeats the time of row {earlier}. {remedy}")
    if labels.is_monotonic_increasing:
        return np.arange(len(labels)), None
    at = (labels[1:] < labels[:-1]).argmax() + 1
    problem = f"{describe(column, at)} is earlier than row {column.index[at - 1]}"
    if wraps and column.index[at] == column.index[at - 1]:
        problem = (
            f"the columns of row {column.index[at]} run past December, as in a financial or water year, and its label "
            "does not say in which calendar year they start. Write each year as both, such as 2020-21."
        )
    elif wraps:
        problem += f", as if the count started anew there. If so, give {option('time')} whole dates."
    if sort:
        return labels.argsort(), f"{problem} Sorting has moved those rows to the front." if wraps else None
    if wraps:
        raise TableError(f"{problem} {as_they_come(column)}")
    raise TableError(f"{problem}. Correct it, or order the rows with {option('sort', True)}.")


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
    guess: str | list[str] | None = labels[0].name if len(labels) == 1 and labels[0].is_unique else None
    run = [] if guess else calendar_run([column for column in filled if len(column) == len(spare)])
    for count in range(2, len(run) + 1):
        if (joined := run[0].str.cat(run[1:count], sep=" ")).is_unique:
            labels, guess = [joined], [column.name for column in run[:count]]
            break
    backward = [column for column in labels if direction(column) < 0]
    remedy = f"Name the column, or list the columns that make it up, with {option('time')}"
    remedy += f", from {listing([column.name for column in filled])}" if filled else ""
    if guess:
        remedy = f"If it is {listing(as_texts(guess))}, use {option('time', guess)}"
        remedy += f" and {option('sort', True)}, since that runs backwards" if backward and not sort else ""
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
