"""Tables in which time runs across the columns, turned so that it runs down the rows."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpf.io.tables.cells import MISSING, is_date, is_number
from jaxpf.io.tables.errors import TableError, option, quote
from jaxpf.io.tables.fiscal import first_year
from jaxpf.io.tables.grid import SAMPLE_ROWS
from jaxpf.io.tables.groups import select, separating, several_series
from jaxpf.io.tables.names import calendar_field, find, fold, names_time, placeholder
from jaxpf.io.tables.seasons import month_of

ACROSS = {"months": 12, "quarters": 4}
_YEAR = re.compile(r"[XY]?((?:1[6-9]|2[01])\d\d)(?: \[YR\d+\])?")  # Also as R, the FAO and the World Bank write it.


def times_across(names: Sequence[str]) -> dict[int, str]:
    """By position, the times among a row's cells: dates, years in order, or numbers after a word such as "time"."""
    dates = {at: name for at, name in enumerate(names) if is_date(name)}
    numbers = {at: year[1] for at, name in enumerate(names) if (year := _YEAR.fullmatch(name))}
    steps = np.diff([int(year) for year in numbers.values()])
    if names_time(names[0]) and len(names) > 3 and all(map(is_number, names[1:])):
        return dict(enumerate(names[1:], 1))
    in_order = len(steps) > 1 and abs(np.sign(steps).sum()) == len(steps) and (len(steps) > 4 or len(set(steps)) == 1)
    return dates if len(dates) > 1 else numbers if in_order else {}


def _year_column(frame: pd.DataFrame) -> pd.Series | None:
    """The column that is named as the year, or else a first column of years."""
    named = [column for name, column in frame.items() if calendar_field(name) == "year"]
    first = frame.iloc[:SAMPLE_ROWS, 0]
    are_years = all(_YEAR.fullmatch(cell) or first_year(cell) for cell in first if cell)
    return named[0] if named else frame.iloc[:, 0] if are_years else None


def may_be_months(frame: pd.DataFrame) -> bool:
    """Whether a column of years, each once, is followed by twelve others, and perhaps by the year's mean or total."""
    years = _year_column(frame) if len(frame.columns) in (13, 14) else None
    return years is not None and years.name == frame.columns[0] and years[years != ""].is_unique


def _parts_of_year(frame: pd.DataFrame, across: str | None) -> dict[int, int]:
    """By position, the month that dates each column, if the columns are the months or the quarters of a year."""
    names = list(frame)
    named = _named_parts(names)
    if across is None:
        return named if named and _year_column(frame) is not None else {}
    count = ACROSS[across]
    if len(names) <= count or (years := _year_column(frame)) is None or years.name != names[0]:
        raise TableError(f"{option('across', across)} needs a first column of years, and {count} columns after it.")
    if len(named) == count:
        return named
    by_place = {1 + part: 1 + part * 12 // count for part in range(count)}
    for at, start in by_place.items():
        month = month_of(re.split(r"[-/_ ]", names[at])[0])
        if month and not start <= month < start + 12 // count:
            raise TableError(
                f"{option('across', across)} counts from January, which does not fit the column {quote(names[at])}. "
                "Name each column by its first month, in English."
            )
    return by_place


def _named_parts(names: list[str]) -> dict[int, int]:
    """The same, where the names give all the months or quarters."""
    dated = {at: month for at, name in enumerate(names) if (month := month_of(name))}
    numbered = {at: int(name) for at, name in enumerate(names) if name.isdecimal()}
    for months in (dated, numbered):  # Seasons may follow the months.
        for count in (12, 4) if months is dated else (12,):
            first = dict(list(months.items())[:count])
            ordered = sorted(first.values())
            if len(first) == count and ordered == list(range(ordered[0], 13, 12 // count)):
                return first
    return {}


def _dates_in(year: str, months: list[str]) -> list[str]:
    """A row's dates, from months such as "-04". Those of a year such as 2020-21 pass into the second at January."""
    if (start := first_year(year)) is None:
        return [year + month for month in months]
    if months == sorted(months) or months[0] == "-01":
        raise TableError(
            f"{quote(year)} is two years, and the columns do not show where one ends. Name each column by its first "
            "month, in order of time."
        )
    return [f"{start + (month < months[0])}{month}" for month in months]


def guess_across(frame: pd.DataFrame) -> bool:
    """Whether a table has no names and the shape of a climate index: years in a row, each with twelve numbers."""
    if list(frame) != list(map(placeholder, range(13))) or not may_be_months(frame):
        return False
    years = [int(year[1]) for cell in frame.iloc[:, 0] if (year := _YEAR.fullmatch(cell))]
    return set(np.diff(years)) in ({1}, {-1})


def lengthen(frame: pd.DataFrame, groups: list[str], label: str | None, across: str | None) -> pd.DataFrame | None:
    """A wide table with a row for each value, in the columns "value", "time" and any groups. None for other tables.

    `label` picks a row by its name. A row for each year with a column for each month or quarter is one series.
    """
    names, frame = list(frame), frame[(frame != "").any(axis=1)]
    months = {at: f"-{month:02}" for at, month in _parts_of_year(frame, across).items()}
    years = [column] if months and (column := _year_column(frame)) is not None else []
    times = months or times_across(names)
    holders = [name for name, column in frame.items() if label and times and fold(label) in map(fold, column)]
    if not times or (label and years):
        return None
    frame = select(frame, {holders[0]: label} if label and holders else {})
    labels = frame.iloc[:, [at for at in range(len(names)) if at not in times]]
    if not years and any(_runs_down(column) for _, column in labels.items()):
        return None
    keys = frame.iloc[:, [find(name, names, "group") for name in groups]]
    if not years and (more := separating([np.zeros(len(frame)), *keys.to_numpy().T], labels)):
        raise several_series(more, " Each row is one, as time runs across the columns.")
    long = (labels if years else keys).iloc[np.arange(len(frame)).repeat(len(times))].astype(object)
    clock = [time for year in (years[0] if years else [""] * len(frame)) for time in _dates_in(year, [*times.values()])]
    long.insert(0, "time", clock, allow_duplicates=True)
    long.insert(0, label or "value", pd.Series(frame.iloc[:, list(times)].to_numpy().ravel(), long.index, object), True)
    return long


def _runs_down(column: pd.Series) -> bool:
    first = column.iloc[0]
    return column.nunique() > 1 and bool(is_date(first) or (names_time(column.name) and is_number(first)))


def stand_up(frame: pd.DataFrame) -> pd.DataFrame:
    """A series that is written on one line, perhaps after its name, as a column. Any other table as it is."""
    cells = [cell or "NA" for cell in frame.iloc[0]]
    headerless = frame.columns[-1] == placeholder(len(cells) - 1)
    is_named = re.fullmatch(r"[^#\d]+", cells[0]) and not (cells[0] in MISSING or is_number(cells[0]))
    name = cells.pop(0) if is_named else "value"
    if len(frame) > 1 or not headerless or len(cells) < 3 or is_date(cells[0]):
        return frame
    return pd.DataFrame({name: cells}, index=frame.index.repeat(len(cells)), dtype=object)
