"""Tables in which time runs across the columns, turned so that it runs down the rows."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpf.io.tables.cells import DATE, MISSING, MONTH, is_number
from jaxpf.io.tables.groups import select, separating, several_series
from jaxpf.io.tables.names import calendar_field, find, fold, names_time, placeholder

_YEAR = re.compile(r"[XY]?((?:1[6-9]|2[01])\d\d)(?: \[YR\d+\])?")  # Also as R, the FAO and the World Bank write it.


def times_across(names: Sequence[str]) -> dict[int, str]:
    """By position, the times among a row's cells: dates, years in order, or numbers after a word such as "time"."""
    dates = {at: name for at, name in enumerate(names) if DATE.fullmatch(name)}
    numbers = {at: year[1] for at, name in enumerate(names) if (year := _YEAR.fullmatch(name))}
    steps = np.diff([int(year) for year in numbers.values()])
    if names_time(names[0]) and len(names) > 3 and all(map(is_number, names[1:])):
        return dict(enumerate(names[1:], 1))
    in_order = len(steps) > 1 and abs(np.sign(steps).sum()) == len(steps) and (len(steps) > 4 or len(set(steps)) == 1)
    return dates if len(dates) > 1 else numbers if in_order else {}


def lengthen(frame: pd.DataFrame, groups: list[str], label: str | None = None) -> pd.DataFrame | None:
    """A wide table with a row for each value, in the columns "value", "time" and any groups. None for other tables.

    `label` picks a row by its name. A row for each year with a column for each month is one monthly series.
    """
    names, frame = list(frame), frame[(frame != "").any(axis=1)]
    months = {at: name[:3] for at, name in enumerate(names) if re.fullmatch(MONTH, fold(name))}
    years = [column for name, column in frame.items() if calendar_field(name) == "year" and len(months) == 12]
    times = months if years else times_across(names)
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
    clock = [f"{time} {year}".strip() for year in (years[0] if years else [""] * len(frame)) for time in times.values()]
    long.insert(0, "time", clock, allow_duplicates=True)
    long.insert(0, label or "value", pd.Series(frame.iloc[:, list(times)].to_numpy().ravel(), long.index, object), True)
    return long


def _runs_down(column: pd.Series) -> bool:
    first = column.iloc[0]
    return column.nunique() > 1 and bool(DATE.fullmatch(first) or (names_time(column.name) and is_number(first)))


def stand_up(frame: pd.DataFrame) -> pd.DataFrame:
    """A series that is written on one line, perhaps after its name, as a column. Any other table as it is."""
    cells = [cell or "NA" for cell in frame.iloc[0]]
    headerless = frame.columns[-1] == placeholder(len(cells) - 1)
    is_named = re.fullmatch(r"[^#\d]+", cells[0]) and not (cells[0] in MISSING or is_number(cells[0]))
    name = cells.pop(0) if is_named else "value"
    if len(frame) > 1 or not headerless or len(cells) < 3 or DATE.fullmatch(cells[0]):
        return frame
    return pd.DataFrame({name: cells}, index=frame.index.repeat(len(cells)), dtype=object)
